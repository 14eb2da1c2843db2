"""The function `fit`: hierarchical log-linear models of a piecewise-constant hazard.

A call passes through these files, in order:

- `fitting.py` has the function itself.
- `routes.py` has the table that says whether to bin the data and which solver to use.
- `data.py` reads a cube, records or grouped rows, as the cells of `cells.py`, the rows of `rows.py`, or both.
- `solution.py` hands them to the solver, and holds the maximum that it finds.
- `model.py` adds the variance that the data and the options call for. Everything else is worked out from that model.
- `result.py` is what the user sees of it.
"""
