"""The function `kaplan_meier`: curves and tests that assume no model."""
