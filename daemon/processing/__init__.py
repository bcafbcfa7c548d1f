"""Turns frames into reports, in this process or on a cluster."""
