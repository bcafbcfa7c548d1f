"""Checks that give advice on the settings and the data. Nothing here changes a result."""
