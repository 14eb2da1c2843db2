"""Turn a frame of text into a clean one: find its gaps and types, drop its totals, and make a wide table long."""
