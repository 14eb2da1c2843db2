"""Choosing among fits of any kind: comparison, tests of single terms, and stepwise search."""
