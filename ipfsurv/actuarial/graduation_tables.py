"""The tables of `graduation_tests`, for all groups together or for one."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from itertools import pairwise

import numpy as np
import pandas as pd

from ipfsurv.actuarial import deviations
from ipfsurv.actuarial.deviations import Tally, Test
from ipfsurv.cube.breaks import check_breaks
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import Intervals
from ipfsurv.results.labels import level_names
from ipfsurv.results.summary import number
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.distributions import chi_square_tail, poisson_limits
from ipfsurv.types import Edges

_FORCED = 1e-4
"""In a fitted table, a deviation below this is what convergence leaves of zero."""


def tests_table(
    tally: Tally, series: Sequence[Floats], time: Dimension, df: float, *, fitted: bool, own_level: bool
) -> pd.DataFrame:
    """`fitted` says that the table comes from the deaths, and `own_level` that its level comes from just these."""
    z = np.concatenate(series)
    ages = np.flatnonzero(tally.expected.any(axis=0))
    middle, squares = ages[len(ages) // 2], float(z @ z)

    def cumulative(part: slice, meaning: str, forced: bool = False) -> Test:
        test = tally.cumulative(part, meaning)
        if fitted and abs(test[0]) < _FORCED:
            return 0.0, np.nan, f"{meaning}; zero by construction"
        return (test[0], np.nan, f"{meaning}; near zero by construction") if forced else test

    tests = {
        "chi-square": (squares, chi_square_tail(squares, df if df > 1e-6 else 0), f"on {number(round(df, 2))} df"),
        "standardised deviations": deviations.normality(z),
        "signs": deviations.signs(z),
        "grouping of signs": deviations.runs(series),
        "cumulative deviations": cumulative(slice(None), "z, over the whole range", own_level),
        "cumulative, first half": cumulative(slice(middle), f"z, before {time.labels[middle]}"),
        "cumulative, second half": cumulative(slice(middle, None), f"z, from {time.labels[middle]}"),
        "serial correlation": deviations.serial(series, z),
    }
    if fitted and np.abs(z).max() < _FORCED:
        tests = dict.fromkeys(tests, (0.0, np.nan, "every deviation is zero by construction"))
    return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="test"), ["statistic", "p_value", "meaning"])


def band_edges(span: Intervals, breaks: Edges | None) -> Floats:
    step = next(step for step in (1, 2, 5, 10, 20, len(span) // 10 + 1) if len(span) <= 12 * step)
    return np.append(span.starts[::step], span.ends[-1]) if breaks is None else check_breaks(breaks, "bands")


def bands_table(span: Intervals, edges: Floats, lives: Tally, amounts: Tally | None) -> pd.DataFrame:
    """Actual to expected in each band, over all groups."""
    inside = _inside(span, edges)
    columns = _columns(lives, amounts, lambda values: inside @ values.sum(axis=0))
    return pd.DataFrame(columns, pd.Index(level_names(bands_of(span, edges)), name=span.name))


def group_bands(span: Intervals, edges: Floats, lives: Tally, amounts: Tally | None) -> dict[str, Floats]:
    """The same columns, for group after group."""
    inside = _inside(span, edges)
    return _columns(lives, amounts, lambda values: (values @ inside.T).ravel())


def group_totals(lives: Tally, amounts: Tally | None) -> dict[str, Floats]:
    """The same columns, for the whole range of each group."""
    return _columns(lives, amounts, lambda values: values.sum(axis=1))


def bands_of(span: Intervals, edges: Floats) -> Dimension:
    return Dimension.spanning(Intervals.between(span.name, edges))


def _inside(span: Intervals, edges: Floats) -> Mask:
    return np.array([(span.starts >= low) & (span.starts < high) for low, high in pairwise(edges)])


def _columns(lives: Tally, amounts: Tally | None, total: Callable[[Floats], Floats]) -> dict[str, Floats]:
    by_lives = _ratios(*map(total, astuple(lives)))
    if amounts is None:
        return by_lives
    return _ratios(*map(total, astuple(amounts))) | {f"{name}_lives": values for name, values in by_lives.items()}


def _ratios(actual: Floats, expected: Floats, variance: Floats) -> dict[str, Floats]:
    """The limits are Poisson's, for claims of the size at which the band's total would vary as it does."""
    size = divide(variance, expected, 1.0)
    lower, upper = (limit * size for limit in poisson_limits(actual / size, 0.95))
    ratios = {"ratio": actual, "lower": lower, "upper": upper}
    return {"actual": actual, "expected": expected} | {k: divide(v, expected, np.nan) for k, v in ratios.items()}
