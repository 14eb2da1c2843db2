"""From the flags to the data that a command works on."""
