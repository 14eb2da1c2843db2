"""Likelihood intervals: how far a linear function of the parameters can go before the best fit has fallen so much."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.regression.fitting import Regression
from ipfsurv.solvers.regression.information import Information, floors_of

_ITERATIONS = 30
"""For one point of a profile, from its nearest neighbour. One that needs more is far beyond the limit."""


@dataclass(frozen=True)
class _Sideways:
    """The information in the directions that leave one linear function of the parameters unchanged."""

    information: Information
    basis: Floats

    def solve(self, score: Floats) -> Floats:
        return self.basis @ self.information.solve(self.basis.T @ score)


@dataclass(frozen=True, eq=False)
class Profile:
    """`objective` profiles no parameter out, and its information is a plain matrix. `found` is its maximum."""

    objective: Callable[..., newton.Point[Information] | None]
    found: Regression
    unit: float
    """What one death weighs."""

    def interval(self, functional: Floats, value: float, drop: float) -> tuple[float, float]:
        """Where the profile log-likelihood of `functional @ parameters`, estimated as `value`, has fallen by `drop`."""
        from scipy.linalg import null_space

        if np.isnan(value):
            return value, value
        basis = null_space(np.vstack([functional, np.eye(len(functional))[self.found.dependent]]))
        lower, upper = (
            value if value * side == np.inf else self._limit(functional, basis, drop, side) for side in (-1, 1)
        )
        return lower, upper

    def _sideways(self, parameters: Floats, basis: Floats) -> newton.Point[_Sideways] | None:
        point = self.objective(parameters, self.found.dependent)
        if point is None:
            return None
        matrix = basis.T @ point.information.schur @ basis
        floors = floors_of(matrix.diagonal(), basis.T @ point.score, self.unit)
        return newton.Point(parameters, point.value, point.score, _Sideways(Information.plain(matrix, floors), basis))

    def _stride(self, functional: Floats) -> Floats:
        """One standard error along the ridge of the likelihood; or, from a limit at infinity, a plain step."""
        lean = self.found.run.last.information.apply_inverse(functional)
        if self.found.drifted.any() or functional @ lean <= 0:
            lean = functional * ~self.found.dependent
        return lean / np.sqrt(functional @ lean)

    def _limit(self, functional: Floats, basis: Floats, drop: float, side: int) -> float:
        from scipy.optimize import brentq

        top, stride = self.found.run.last, side * self._stride(functional)
        solved = {0.0: top.at}

        def objective(parameters: Floats) -> newton.Point[_Sideways] | None:
            return self._sideways(parameters, basis)

        def excess(distance: float) -> float:
            near = min(solved, key=lambda known: abs(known - distance))
            start = objective(solved[near] + (distance - near) * stride)
            if start is None:
                return drop
            best = newton.maximise(objective, start, max_iterations=_ITERATIONS, tolerance=1e-12 * self.unit).last
            solved[distance] = best.at
            return top.value - best.value - drop

        inner, outer = 0.0, 1.0
        while excess(outer) < 0:
            inner, outer = outer, 1.5 * outer
            if outer > 1e5 * max(1.0, np.abs(top.at).max()):
                return side * np.inf
        distance = brentq(excess, inner, outer, xtol=1e-9)
        return float(functional @ (top.at + distance * stride))
