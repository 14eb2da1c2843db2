"""Product-limit curves, their errors and the log-rank test."""
