"""What actuaries and demographers make of a cube or a fit: smoothing, life tables and graduation tests."""
