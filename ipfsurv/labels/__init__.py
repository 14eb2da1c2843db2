"""The names of columns, the levels of a column, and labels that stand for intervals."""
