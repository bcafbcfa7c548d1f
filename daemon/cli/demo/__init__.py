"""`thetamle demo`."""
