"""Standardised deviations of actual from expected deaths or claims, and the classical tests of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from ipfsurv.errors import plural
from ipfsurv.solvers.arrays import Floats, Ints, divide
from ipfsurv.solvers.distributions import chi_square_tail, two_sided

Test = tuple[float, float, str]
"""A statistic, its p-value, and what the statistic is."""

_ROUNDING = 1e-12
"""Relative differences below this are none: a cell that keeps its own rate has a deviation with no sign."""


@dataclass(frozen=True, eq=False)
class Tally:
    """Groups × intervals. By lives, the variance is the number expected."""

    actual: Floats
    expected: Floats
    variance: Floats

    def of_group(self, group: int) -> "Tally":
        return Tally(self.actual[[group]], self.expected[[group]], self.variance[[group]])

    def deviations(self, least: float) -> dict[int, Floats]:
        """For each group that has any, in cells that are merged until they are as certain as `least` deaths."""
        series = {}
        for group, rows in enumerate(zip(self.actual, self.expected, self.variance, strict=True)):
            if starts := _merged(rows[1], rows[2], least):
                actual, expected, variance = (np.add.reduceat(row, starts) for row in rows)
                excess = np.where(np.isclose(actual, expected, _ROUNDING, 0), 0, actual - expected)
                series[group] = excess / np.sqrt(variance)
        return series

    def intervals_behind(self, group: int, place: int, least: float) -> Ints:
        """Those that were merged into one of a group's deviations, and in which anything is expected."""
        edges = [*_merged(self.expected[group], self.variance[group], least), self.expected.shape[1]]
        merged = np.arange(edges[place], edges[place + 1])
        return merged[self.expected[group, merged] > 0]

    def cumulative(self, ages: slice, meaning: str) -> Test:
        actual, expected, variance = (values[:, ages].sum() for values in (self.actual, self.expected, self.variance))
        z = round(float(divide(actual - expected, np.sqrt(variance), np.nan)), 6) + 0.0
        return z, float(two_sided(z)), meaning


def _merged(expected: Floats, variance: Floats, least: float) -> list[int]:
    """Where merged cells start. What is left over joins the last."""
    starts, mean, spread = [0], 0.0, 0.0
    for place in range(len(expected)):
        mean, spread = mean + expected[place], spread + variance[place]
        if spread > 0 and mean / spread * mean >= least * (1 - _ROUNDING):
            starts.append(place + 1)
            mean, spread = 0.0, 0.0
    return starts[:-1]


def normality(z: Floats) -> Test:
    cuts = np.array([-2, -1, 0, 1, 2] if len(z) >= 220 else [-1, 0, 1] if len(z) >= 32 else [-2 / 3, 0, 2 / 3])
    wanted = len(z) * np.diff(special.ndtr(cuts), prepend=0, append=1)
    statistic = float(((np.bincount(np.searchsorted(cuts, z), minlength=len(wanted)) - wanted) ** 2 / wanted).sum())
    return (
        statistic,
        chi_square_tail(statistic, len(cuts)),
        f"χ² on {len(cuts)} df; {(np.abs(z) > 2).mean():.1%} beyond ±2",
    )


def signs(z: Floats) -> Test:
    positive, count = int((z > 0).sum()), int((z != 0).sum())
    return positive, min(1.0, 2 * special.bdtr(min(positive, count - positive), count, 0.5)), f"positive, of {count:,}"


def runs(series: Sequence[Floats]) -> Test:
    """Stevens' test. The number of positive runs is hypergeometric in each group; the groups' are convolved."""
    from scipy.stats import hypergeom

    count, laws = 0, []
    for z in series:
        positive = z[z != 0] > 0
        count += int((np.diff(positive.astype(int), prepend=0) == 1).sum())
        up, down = int(positive.sum()), int((~positive).sum())
        laws.append(hypergeom.pmf(np.arange(min(up, down + 1) + 1), up + down, down + 1, up) if up else np.ones(1))
    law = reduce(np.convolve, laws)
    return count, min(1.0, float(law[: count + 1].sum())), f"positive runs; {law @ np.arange(len(law)):.1f} expected"


def serial(series: Sequence[Floats], z: Floats) -> Test:
    products = np.concatenate([(own[1:] - z.mean()) * (own[:-1] - z.mean()) for own in series])
    r = float(divide(products.sum(), len(products) * z.var(), np.nan))
    return r, float(special.ndtr(-r * np.sqrt(len(products) + 1))), f"at lag 1, from {plural(len(products), 'pair')}"
