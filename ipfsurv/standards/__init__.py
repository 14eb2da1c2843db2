"""Crude and standardised rates, and the published tables that they are set against."""
