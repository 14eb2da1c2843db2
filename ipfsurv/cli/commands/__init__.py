"""One thin module for each command, whose `run` takes the flags and gives an outcome. Each loads when it is run."""
