"""Likelihood intervals: how far a linear function of the parameters can go before the best fit has fallen so much.

The search follows the ridge of the likelihood outwards from its maximum, in steps that grow while they stay near it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.regression.fitting import Regression, regress
from ipfsurv.solvers.regression.gram import Gram
from ipfsurv.solvers.regression.information import Information, floors_of

_LONGEST_STEP = 10.0
"""Of Newton's method, in standardised covariates. Where the likelihood is a straight slope, it would have no end."""
_ASTRAY = 20
"""A step that lands this many times the wanted fall below the maximum has left the ridge, and is halved."""
_FAR = 100.0
"""In standardised covariates. A ridge that is level this far out stays level for ever."""
_LEVEL = 1e-7
"""The change of the log-likelihood in a step, in deaths, below which a ridge is level."""
_PRECISION = 1e-10
"""Of the log-likelihood at each point, in deaths; and of a limit, as a share of the step that passed it."""
_MOST_STEPS = 500
"""A finite limit takes under ten, and one at infinity or at the edge of the model some tens."""


@dataclass(frozen=True)
class _Sideways:
    """The information in the directions that leave one linear function of the parameters unchanged."""

    information: Information
    basis: Floats
    whole: Floats
    """The information in all directions."""

    def solve(self, score: Floats) -> Floats:
        return self.basis @ self.information.solve(self.basis.T @ score)


_Point = newton.Point[_Sideways]


@dataclass(frozen=True, eq=False)
class Profile:
    """`objective` profiles no parameter out, and its information is a plain matrix. `found` is its maximum."""

    objective: Callable[..., newton.Point[Information] | None]
    found: Regression
    unit: float
    """What one death weighs."""
    restart: Floats | None = None
    """If the likelihood is not concave: parameters far from any boundary, from which to look for a higher ridge."""

    def interval(self, functional: Floats, value: float, drop: float) -> tuple[float, float]:
        """Where the profile log-likelihood of `functional @ parameters`, estimated as `value`, has fallen by `drop`."""
        from scipy.linalg import null_space

        if np.isnan(value):
            return value, value
        basis = null_space(np.vstack([functional, np.eye(len(functional))[self.found.dependent]]))
        lower, upper = (
            value if value * side == np.inf else side * _Ridge(self, side * functional, basis, drop).upper_limit()
            for side in (-1, 1)
        )
        return lower, upper


class _Ridge:
    """The best fits as `functional @ parameters` rises. `basis` spans the moves that leave it unchanged."""

    def __init__(self, profile: Profile, functional: Floats, basis: Floats, drop: float) -> None:
        self.profile, self.functional, self.basis, self.drop = profile, functional, basis, drop
        self.top = profile.found.run.last
        free = functional * ~profile.found.dependent
        self.across = free / (free @ free)
        """The shortest move that raises the function by 1."""

    def upper_limit(self) -> float:
        """NaN if the ridge is lost."""
        inner = self._point(self.top.at)
        assert inner is not None
        step = first = self._first_step(inner)
        for _ in range(_MOST_STEPS):
            start = self._point(inner.at + step * self._heading(inner))
            if start is None or self._fall(start) > _ASTRAY * self.drop:
                step /= 2
                if step < _PRECISION * first:  # the edge of the model, beyond which some hazard is negative
                    return float(self.functional @ inner.at)
            elif self._fall(outer := self._climb(start)) < self.drop:
                if self._has_levelled_off(inner, outer):
                    return np.inf
                inner, step = outer, 2 * step
            elif (higher := self._higher_ridge(limit := self._crossing(inner, outer))) is not None:
                inner = higher
            else:
                return float(self.functional @ limit)
        return np.nan

    def _point(self, parameters: Floats) -> _Point | None:
        """Its information is damped in proportion to its score, which shortens only the steps that would be long."""
        point = self.profile.objective(parameters, self.profile.found.dependent)
        if point is None:
            return None
        whole, score = point.information.schur, self.basis.T @ point.score
        matrix = self.basis.T @ whole @ self.basis + np.eye(len(score)) * np.abs(score).max(initial=0) / _LONGEST_STEP
        information = Information.plain(matrix, floors_of(matrix.diagonal(), score, self.profile.unit))
        return newton.Point(parameters, point.value, point.score, _Sideways(information, self.basis, whole))

    def _fall(self, point: _Point) -> float:
        return self.top.value - point.value

    def _climb(self, start: _Point) -> _Point:
        return newton.maximise(self._point, start, tolerance=_PRECISION * self.profile.unit).last

    def _heading(self, point: _Point) -> Floats:
        """The move along the ridge that raises the function by 1."""
        return self.across - point.information.solve(point.information.whole @ self.across)

    def _first_step(self, top: _Point) -> float:
        """To the Wald limit, unless that is far."""
        heading = self._heading(top)
        longest, curvature = _LONGEST_STEP / np.abs(heading).max(), heading @ top.information.whole @ heading
        return float(min(longest, np.sqrt(2 * self.drop / curvature)) if curvature > 0 else longest)

    def _has_levelled_off(self, inner: _Point, outer: _Point) -> bool:
        far = self.functional @ inner.at > _FAR * np.linalg.norm(self.functional)
        return bool(far and abs(inner.value - outer.value) < _LEVEL * self.profile.unit)

    def _crossing(self, inner: _Point, outer: _Point) -> Floats:
        """Parameters at which the function has its limit, which lies between two points of the ridge."""
        from scipy.optimize import brentq

        def between(share: float) -> Floats:
            return inner.at + share * (outer.at - inner.at)

        def overshoot(share: float) -> float:
            if share in (0, 1):
                return self._fall(outer if share else inner) - self.drop
            start = self._point(between(share))
            return self.drop if start is None else self._fall(self._climb(start)) - self.drop

        return between(brentq(overshoot, 0, 1, xtol=_PRECISION))

    def _higher_ridge(self, parameters: Floats) -> _Point | None:
        """A fit with the same value of the function that has clearly not fallen so far."""
        if (restart := self.profile.restart) is None:
            return None
        start = self._point(restart + self.across * (self.functional @ (parameters - restart)))
        if start is None or self._fall(best := self._climb(start)) > (1 - 1e-6) * self.drop:
            return None
        return best


class Likelihood(Protocol):
    """The likelihood of a hazard model, on cells or on rows."""

    @property
    def unit(self) -> float:
        """What one death weighs."""

    def derivatives(self, parameters: Floats) -> tuple[float, Floats, Gram]:
        """The log-likelihood, its score and its information."""


def profile_of(likelihood: Likelihood, width: int, start: Floats | None, restart: Floats | None) -> Profile:
    """The profile of a likelihood in `width` parameters, whose maximum is found again from `start` or from zero."""
    unit = likelihood.unit

    def objective(parameters: Floats, skip: Mask | None) -> newton.Point[Information] | None:
        with np.errstate(all="ignore"):
            value, score, gram = likelihood.derivatives(parameters)
            matrix = gram.whole().toarray()
        if not (np.isfinite(value) and np.isfinite(matrix).all()):
            return None
        information = Information.plain(matrix, floors_of(matrix.diagonal(), score, unit), skip)
        return newton.Point(parameters, value, score, information)

    found = regress(objective, width, start, newton.MAX_ITERATIONS, newton.TOLERANCE, unit)
    return Profile(objective, found, unit, restart)
