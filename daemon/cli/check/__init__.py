"""`thetamle check`: capture a few seconds of an input, and report on it and on this machine."""
