"""`thetamle bench`: start a real daemon as a child process, and measure what it sustains."""
