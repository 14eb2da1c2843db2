"""Counts and life tables that are already grouped, as a cube."""
