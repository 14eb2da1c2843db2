"""Bases that learn from data. Each gives the function that makes columns × rows.

They take the values, and `counts`: how many people have each, or None for one each.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ipfsurv.errors import EstimateWarning, show, warn
from ipfsurv.solvers.arrays import Floats

Basis = Callable[[Floats], Floats]
Knots = Sequence[float] | None

_MOST_COLUMNS = 200
"""Of one basis. More is a slip, and would cost rows × that in memory."""


def _whole(name: str, value: float, least: int) -> int:
    if value != int(value) or not least <= value <= _MOST_COLUMNS:
        raise ValueError(f"{name} must be a whole number from {least} to {_MOST_COLUMNS}")
    return int(value)


def _quantiles(x: Floats, counts: Floats | None, shares: Floats) -> Floats:
    """Those of the values repeated by their counts."""
    if counts is None:
        return np.quantile(x, shares)
    order = np.argsort(x)
    ends = np.cumsum(counts[order])
    below, part = np.divmod(shares * (ends[-1] - 1), 1)
    low, high = (x[order][np.searchsorted(ends, place, "right").clip(max=len(x) - 1)] for place in (below, below + 1))
    return low + part * (high - low)


def _knots(x: Floats, counts: Floats | None, count: int, knots: Knots, boundary: Knots, degree: int) -> Floats:
    """As R's splines places them: outer knots at the ends of the data, and inner ones at quantiles between those."""
    if boundary is None:
        low, high = x.min(), x.max()
    else:
        if np.shape(boundary) != (2,) or not -np.inf < boundary[0] < boundary[1] < np.inf:
            raise ValueError("boundary_knots must be two rising numbers, like [40, 90]")
        low, high = boundary
        inside = (x >= low) & (x <= high)
        if not inside.any():
            raise ValueError(f"the data run from {show(x.min())} to {show(x.max())}, outside the boundary knots")
        x, counts = x[inside], None if counts is None else counts[inside]
    inner = _quantiles(x, counts, np.arange(1, count + 1) / (count + 1)) if knots is None else np.sort(knots, axis=None)
    if not low < high or not np.all((inner > low) & (inner < high)):
        where = "the range of the data, which may have too few distinct values" if boundary is None else "the boundary"
        raise ValueError(f"the knots must lie inside {where}")
    return np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)])


class _Spline:
    def __init__(self, knots: Floats, degree: int, mix: Floats, straight: bool) -> None:
        from scipy.interpolate import BSpline

        self.spline, self.straight = BSpline(knots, mix, degree), straight

    def __call__(self, x: Floats) -> Floats:
        low, high = self.spline.t[[0, -1]]
        inside = np.clip(x, low, high)
        if np.array_equal(x, inside):
            return self.spline(x).T
        if self.straight:
            return self.spline(inside).T + self.spline(inside, nu=1).T * (x - inside)
        warn(f"A spline fitted from {show(low)} to {show(high)} is being used outside that range.", EstimateWarning)
        return self.spline(x).T


def b_spline(
    x: Floats,
    counts: Floats | None,
    /,
    df: int | None = None,
    knots: Knots = None,
    degree: int = 3,
    boundary_knots: Knots = None,
) -> Basis:
    degree = _whole("degree", degree, 1)
    every = _knots(
        x, counts, _whole("df", degree if df is None else df, degree) - degree, knots, boundary_knots, degree
    )
    return _Spline(every, degree, np.eye(len(every) - degree - 1)[:, 1:], straight=False)


def natural_spline(
    x: Floats, counts: Floats | None, /, df: int = 1, knots: Knots = None, boundary_knots: Knots = None
) -> Basis:
    """Cubic between the boundary knots, and straight beyond them."""
    every = _knots(x, counts, _whole("df", df, 1) - 1, knots, boundary_knots, 3)
    plain = np.eye(len(every) - 4)[:, 1:]
    bends = _Spline(every, 3, plain, straight=True).spline(every[[0, -1]], nu=2)
    return _Spline(every, 3, plain @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:], straight=True)


class _Polynomial:
    """Orthonormal on the data, by the three-term recurrence."""

    def __init__(self, x: Floats, counts: Floats | None, /, degree: int = 1) -> None:
        self.steps: list[tuple[float, float, float]] = []
        if len(np.unique(x)) <= _whole("degree", degree, 1):
            raise ValueError("the degree must be less than the number of distinct values")
        counts = np.ones(len(x)) if counts is None else counts
        self.first = 1 / np.sqrt(counts.sum())
        before, now, norm = np.zeros(len(x)), np.full(len(x), self.first), 0.0
        for _ in range(int(degree)):
            centre = float((counts * x) @ now**2)
            following = (x - centre) * now - norm * before
            self.steps.append((centre, norm, norm := float(np.sqrt(counts @ following**2))))
            before, now = now, following / norm

    def __call__(self, x: Floats) -> Floats:
        rows = [np.zeros(len(x)), np.full(len(x), self.first)]
        for centre, back, norm in self.steps:
            rows.append(((x - centre) * rows[-1] - back * rows[-2]) / norm)
        return np.array(rows[2:])


polynomial = _Polynomial


class _Shifted:
    def __init__(self, centre: float, unit: float) -> None:
        self.centre, self.unit = centre, unit

    def __call__(self, x: Floats) -> Floats:
        return (x - self.centre) / self.unit


def centred(x: Floats, counts: Floats | None, /) -> Basis:
    return _Shifted(float(np.average(x, weights=counts)), 1.0)


def scaled(x: Floats, counts: Floats | None, /) -> Basis:
    mean, people = float(np.average(x, weights=counts)), len(x) if counts is None else counts.sum()
    variance = np.average((x - mean) ** 2, weights=counts) * people / max(people - 1, 1)
    return _Shifted(mean, float(np.sqrt(variance)) or 1.0)
