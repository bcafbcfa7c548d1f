"""The joint detector, which weighs the paper's statistic by the cell's power (docs/joint.md)."""
