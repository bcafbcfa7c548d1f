"""The detection methods, the passes that they share, and the state of a stream of frames."""
