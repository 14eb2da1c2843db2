"""Formulas, fits and their comparison."""
