"""Many models on one small table, by Newton's method on dense columns.

IPF spends its time in Python there, once for every margin and sweep. This takes a few products for each model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats

_MOST_ITERATIONS = 15
"""A finite maximum is reached in half as many, and a limit on the boundary in twice as many."""
_WELL_DETERMINED = 1e-7
"""The least 1 − R² of any column on those before it."""


@dataclass(frozen=True)
class _Factored:
    lower: Floats

    def solve(self, score: Floats) -> Floats:
        return lapack.dpotrs(self.lower, score, lower=True)[0]


def _information(columns: Floats, weights: Floats) -> _Factored | None:
    matrix = (columns * weights) @ columns.T
    lower, failed = lapack.dpotrf(matrix, lower=True)
    sound = not failed and np.all(lower.diagonal() ** 2 > _WELL_DETERMINED * matrix.diagonal())
    return _Factored(lower) if sound else None


def fit_interior(columns: Floats, deaths: Floats, seed: Floats, near: Floats) -> Floats | None:
    """The expected deaths; or None, unless the model has full rank and a finite maximum.

    `columns` is parameters × cells. `seed`, and `near`, the expected deaths of a related fit, are positive.
    """

    def objective(parameters: Floats) -> newton.Point[_Factored] | None:
        logs = parameters @ columns
        if not logs.max() < 700:  # exp would overflow
            return None
        expected = seed * np.exp(logs)
        if (information := _information(columns, expected)) is None:
            return None
        return newton.Point(parameters, deaths @ logs - expected.sum(), columns @ (deaths - expected), information)

    if (at_near := _information(columns, near)) is None:
        return None
    if (start := objective(at_near.solve(columns @ (near * np.log(near / seed) + deaths - near)))) is None:
        return None
    tolerance = newton.TOLERANCE * newton.unit_of(deaths)
    run = newton.maximise(objective, start, max_iterations=_MOST_ITERATIONS, tolerance=tolerance)
    return seed * np.exp(run.last.at @ columns) if run.status == "converged" else None
