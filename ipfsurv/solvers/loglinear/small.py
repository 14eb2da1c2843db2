"""Fit many models to one small table, by Newton's method on dense columns.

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
"""For each column regressed on those before it, 1 − R² must be above this."""
_LARGEST_LOG = 700
"""A little above this, exp overflows."""


@dataclass(frozen=True)
class _Factored:
    """An information matrix is held as its lower Cholesky factor."""

    lower: Floats

    def solve(self, score: Floats) -> Floats:
        return lapack.dpotrs(self.lower, score, lower=True)[0]


def _information(columns: Floats, weights: Floats) -> _Factored | None:
    """Factor columns × diag(weights) × columnsᵀ, or return None if it is singular or nearly so."""
    matrix = (columns * weights) @ columns.T
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return None

    pivots = lower.diagonal() ** 2
    if not np.all(pivots > _WELL_DETERMINED * matrix.diagonal()):
        return None
    return _Factored(lower)


def fit_interior(columns: Floats, deaths: Floats, seed: Floats, near: Floats) -> Floats | None:
    """Return the expected deaths, seed × exp(Xβ); or None, unless the model has full rank and a finite maximum.

    β maximises the Poisson log-likelihood, Σ deaths × Xβ − Σ expected. `columns` is Xᵀ, parameters × cells. The other
    arguments have a value for each cell. `seed`, and `near`, the expected deaths of a related fit, are positive.
    """

    def objective(parameters: Floats) -> newton.Point[_Factored] | None:
        logs = parameters @ columns
        if not logs.max() < _LARGEST_LOG:
            return None

        expected = seed * np.exp(logs)
        information = _information(columns, expected)
        if information is None:
            return None

        loglik = deaths @ logs - expected.sum()
        score = columns @ (deaths - expected)
        return newton.Point(parameters, loglik, score, information)

    # The start is one step of iteratively reweighted least squares from the related fit.
    information_near = _information(columns, near)
    if information_near is None:
        return None
    weighted_response = near * np.log(near / seed) + deaths - near
    start = objective(information_near.solve(columns @ weighted_response))
    if start is None:
        return None

    tolerance = newton.TOLERANCE * newton.unit_of(deaths)
    run = newton.maximise(objective, start, max_iterations=_MOST_ITERATIONS, tolerance=tolerance)
    if run.status != "converged":
        return None
    return seed * np.exp(run.last.at @ columns)
