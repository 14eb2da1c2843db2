"""Log-linear models on cells: margins, iterative proportional fitting, and cells forced to zero."""
