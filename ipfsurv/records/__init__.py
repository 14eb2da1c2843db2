"""Individual records: reading them once, putting them on their clocks, and binning them into a cube."""
