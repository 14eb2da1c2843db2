"""Numerical methods on plain arrays; no labels."""
