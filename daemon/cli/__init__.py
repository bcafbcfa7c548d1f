"""The `thetamle` command, one module to a subcommand."""
