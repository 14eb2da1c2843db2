"""Rows that are totals of other rows: the table in which they are sought, the rule, the search, and what is done."""
