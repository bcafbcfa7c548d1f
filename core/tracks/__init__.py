"""Tracks: objects with names, from the evidence of many frames. See docs/tracks.md."""
