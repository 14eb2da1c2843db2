"""`graduation_tests`: does a fitted or smoothed table stay true to the deaths?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ipfsurv.actuarial.experience import Experience
from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.arguments import public
from ipfsurv.cube.breaks import check_breaks
from ipfsurv.cube.dimension import labelled
from ipfsurv.cube.schema import Intervals
from ipfsurv.cube.standards import standard_rates
from ipfsurv.errors import DataError, ModelError, plural
from ipfsurv.hazard.result import HazardFit
from ipfsurv.results.summary import Result, Summary, number
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.solvers.distributions import chi_square_tail, poisson_limits, two_sided
from ipfsurv.types import Edges, Standard

_Test = tuple[float, float, str]
"""A statistic, its p-value, and what the statistic is."""


@dataclass(frozen=True, eq=False, repr=False)
class GraduationTests(Result):
    """The tests of a table against the deaths, as `graduation_tests` gives them.

    Attributes
    ----------
    tests : pandas.DataFrame
        By name: `statistic`, `p_value`, and the `meaning` of the statistic.
    bands : pandas.DataFrame
        By band of age: `actual`, `expected`, and their `ratio` with `lower` and `upper`.
    deviations : numpy.ndarray
        The standardised deviations, group after group.
    df : float
        Their number, less the parameters that the table spent.
    """

    tests: pd.DataFrame
    bands: pd.DataFrame
    deviations: Floats
    df: float

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        facts = {"Deviations": f"{len(self.deviations):,}, none beyond ±{np.abs(self.deviations).max():.2f}"}
        tables = {"Tests (a small p-value speaks against the table)": self.tests, "Actual to expected": self.bands}
        return Summary("Graduation tests", facts, tables)


@public
def graduation_tests(
    source: xr.Dataset | HazardFit | Smoothed,
    *,
    standard: Standard | None = None,
    bands: Edges | None = None,
    min_expected: float = 5.0,
    time: str | None = None,
) -> GraduationTests:
    """Test whether a fitted, smoothed or standard table stays true to the deaths.

    Deviations (actual − expected) / √expected run along age or time in each group, and the groups' evidence is pooled.

    Parameters
    ----------
    source : cube, HazardFit or Smoothed
        A result of `fit` or `smooth`; or a cube, with `standard`.
    standard : DataArray, Series or cube, optional
        The hazards to test against a cube.
    bands : list, optional
        Breaks for the table of actual to expected.
    min_expected : float, default 5.0
        Neighbouring cells are first merged until each expects this many deaths.
    time : str, optional
        The dimension of age or time, if the cube has several.

    Returns
    -------
    GraduationTests
        The `tests`, and actual against expected deaths by `bands`.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> columns = dict(time="time", end="end", entered="entered", deaths="deaths", withdrawn="withdrawn")
    >>> cube = ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["donor"])
    >>> result = ips.graduation_tests(ips.fit(cube, "weibull(time) + donor"))
    >>> bool(result.tests.loc["chi-square", "p_value"] < 0.01)
    True
    """
    data = Experience.of(source, time)
    if (standard is None) == (data.parameters is None):
        raise ModelError("Give a result of fit or smooth; or else a cube, and the rates to test as standard=.")
    if standard is not None:
        rates = standard_rates(standard, labelled(data.exposure, data.dims)).values.reshape(data.exposure.shape)
        data = replace(data, hazard=rates, parameters=0.0)
    expected = data.expected
    series = [z for z in map(_deviations, data.deaths, expected, [min_expected] * len(expected)) if len(z)]
    if sum(map(len, series)) < 3:
        raise DataError("There are too few expected deaths for graduation tests. Lower min_expected, or merge groups.")
    z = np.concatenate(series)
    df = len(z) - (data.parameters or 0.0)
    ages = np.flatnonzero(expected.any(axis=0))
    middle, names = ages[len(ages) // 2], data.time.labels
    tests = {
        "chi-square": (
            float(z @ z),
            chi_square_tail(float(z @ z), df if df > 1e-6 else 0),
            f"on {number(round(df, 2))} df",
        ),
        "standardised deviations": _normality(z),
        "signs": _signs(z),
        "grouping of signs": _runs(series),
        "cumulative deviations": _cumulative(data.deaths, expected, "z, over the whole range"),
        "cumulative, first half": _cumulative(
            data.deaths[:, :middle], expected[:, :middle], f"z, before {names[middle]}"
        ),
        "cumulative, second half": _cumulative(
            data.deaths[:, middle:], expected[:, middle:], f"z, from {names[middle]}"
        ),
        "serial correlation": _serial(series, z),
    }
    table = pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="test"), ["statistic", "p_value", "meaning"])
    return GraduationTests(table, _bands(data, bands), z, df)


def _deviations(deaths: Floats, expected: Floats, least: float) -> Floats:
    starts, running = [0], 0.0
    for place, value in enumerate(expected):
        running += value
        if running > 0 and running >= least:
            starts.append(place + 1)
            running = 0.0
    if len(starts) == 1:
        return np.zeros(0)
    actual, wanted = np.add.reduceat(deaths, starts[:-1]), np.add.reduceat(expected, starts[:-1])
    return (actual - wanted) / np.sqrt(wanted)


def _normality(z: Floats) -> _Test:
    cuts = np.array([-2, -1, 0, 1, 2] if len(z) >= 220 else [-1, 0, 1] if len(z) >= 32 else [-2 / 3, 0, 2 / 3])
    wanted = len(z) * np.diff(special.ndtr(cuts), prepend=0, append=1)
    statistic = float(((np.bincount(np.searchsorted(cuts, z), minlength=len(wanted)) - wanted) ** 2 / wanted).sum())
    return (
        statistic,
        chi_square_tail(statistic, len(cuts)),
        f"χ² on {len(cuts)} df; {(np.abs(z) > 2).mean():.1%} beyond ±2",
    )


def _signs(z: Floats) -> _Test:
    positive, count = int((z > 0).sum()), int((z != 0).sum())
    return positive, min(1.0, 2 * special.bdtr(min(positive, count - positive), count, 0.5)), f"positive, of {count:,}"


def _runs(series: Sequence[Floats]) -> _Test:
    """Stevens' test. The number of positive runs is hypergeometric in each group; the groups' are convolved."""
    from scipy.stats import hypergeom

    runs, laws = 0, []
    for z in series:
        positive = z > 0
        runs += int((np.diff(positive.astype(int), prepend=0) == 1).sum())
        up, down = int(positive.sum()), int((~positive).sum())
        laws.append(hypergeom.pmf(np.arange(min(up, down + 1) + 1), up + down, down + 1, up) if up else np.ones(1))
    law = reduce(np.convolve, laws)
    return runs, min(1.0, float(law[: runs + 1].sum())), f"positive runs; {law @ np.arange(len(law)):.1f} expected"


def _cumulative(deaths: Floats, expected: Floats, meaning: str) -> _Test:
    z = round(float(divide(deaths.sum() - expected.sum(), np.sqrt(expected.sum()), np.nan)), 6) + 0.0
    return z, float(two_sided(z)), meaning


def _serial(series: Sequence[Floats], z: Floats) -> _Test:
    products = np.concatenate([(own[1:] - z.mean()) * (own[:-1] - z.mean()) for own in series])
    r = float(divide(products.sum(), len(products) * z.var(), np.nan))
    return r, float(special.ndtr(-r * np.sqrt(len(products) + 1))), f"at lag 1, from {plural(len(products), 'pair')}"


def _bands(data: Experience, breaks: Edges | None) -> pd.DataFrame:
    span = data.intervals
    step = next(step for step in (1, 2, 5, 10, 20, len(span) // 10 + 1) if len(span) <= 12 * step)
    edges = np.append(span.starts[::step], span.ends[-1]) if breaks is None else check_breaks(breaks, "bands")
    inside = np.array([(span.starts >= low) & (span.starts < high) for low, high in pairwise(edges)])
    actual, expected = inside @ data.deaths.sum(axis=0), inside @ data.expected.sum(axis=0)
    ratios = (divide(count, expected, np.nan) for count in (actual, *poisson_limits(actual, 0.95)))
    columns = {"actual": actual, "expected": expected} | dict(zip(("ratio", "lower", "upper"), ratios, strict=True))
    return pd.DataFrame(columns, pd.Index(Intervals.between(span.name, edges).names(), name=span.name))
