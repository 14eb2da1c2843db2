"""Whittaker-Henderson smoothing, and the banded algebra under it."""
