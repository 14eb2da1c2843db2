"""`cox`: regression by partial likelihood, with its baseline, residuals and tests."""
