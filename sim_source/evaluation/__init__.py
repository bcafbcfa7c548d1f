"""Monte Carlo studies of the detector: false-alarm rates and detection curves."""
