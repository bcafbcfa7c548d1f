"""A TI board and its capture card in software: on a pseudo-terminal, and on loopback UDP."""
