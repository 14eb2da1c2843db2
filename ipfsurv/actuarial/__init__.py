"""Smoothing, life tables and graduation tests."""
