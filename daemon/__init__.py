"""The daemon and the command line. Front ends and readers use `thetamle.daemon.client`."""

# Nothing is imported here: `cli.entry` has to run before NumPy starts its threads.
