"""Support for TI's mmWave radars: their profiles, the DCA1000 capture card, and its files."""
