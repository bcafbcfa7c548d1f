"""The engines that find the statistic's maximum over a sector, given each cell's whitener."""
