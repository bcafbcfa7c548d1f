"""Ways to find the statistic's maximum over a sector, given each cell's whitener."""
