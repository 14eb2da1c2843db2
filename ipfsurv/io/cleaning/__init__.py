"""From a frame of text to a clean one: gaps, types, totals, and wide tables made long."""
