"""Messages in and out: sockets, keys, the events of an input, and the detector's queue."""
