"""`fit`: piecewise-exponential hazard models, on the cells of a cube or on records."""
