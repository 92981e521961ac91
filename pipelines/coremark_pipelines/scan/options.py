"""What a user may choose about a scan. This module imports nothing heavy, so the command line can use it."""

MAX_P = 1e-6  # the accepted chance, for each suspect file, of naming someone whose copy it is not
LOOSEST_MAX_P = 0.01  # past this, a name is a guess
