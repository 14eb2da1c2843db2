"""Find the table among lines of text, or the rows of a sheet: its cells, its header and its data."""
