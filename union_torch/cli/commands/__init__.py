"""One module for each command, with a ``run`` that takes the parsed arguments and returns the exit status or None."""
