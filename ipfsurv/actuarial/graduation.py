"""`graduation_tests`: does a fitted or smoothed table stay true to the deaths?"""

from dataclasses import astuple, dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.actuarial import deviations
from ipfsurv.actuarial.deviations import Tally
from ipfsurv.actuarial.experience import Experience
from ipfsurv.actuarial.lives_and_amounts import LivesAndAmounts
from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.arguments import public
from ipfsurv.cube.amounts import has_amounts
from ipfsurv.cube.breaks import check_breaks
from ipfsurv.cube.dimension import labelled
from ipfsurv.cube.schema import Intervals
from ipfsurv.cube.standards import standard_rates
from ipfsurv.errors import DataError, ModelError, plural, warn
from ipfsurv.hazard.result import HazardFit
from ipfsurv.results.protocols import internals
from ipfsurv.results.summary import Result, Summary, number
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.distributions import chi_square_tail, poisson_limits
from ipfsurv.types import Edges, Standard


@dataclass(frozen=True, eq=False, repr=False)
class GraduationTests(Result):
    """The tests of a table against the deaths, as `graduation_tests` gives them.

    Attributes
    ----------
    tests : pandas.DataFrame
        By name: `statistic`, `p_value`, and the `meaning` of the statistic.
    bands : pandas.DataFrame
        By band of age: `actual`, `expected`, and their `ratio` with `lower` and `upper`. With amounts these are by
        amounts, and the same five by lives follow, with `_lives` after their names.
    deviations : numpy.ndarray
        The standardised deviations, group after group.
    df : float
        Their number, less the parameters that the table spent.
    by_amounts : bool
        Whether the tests are of the claims, rather than of the deaths.
    """

    tests: pd.DataFrame
    bands: pd.DataFrame
    deviations: Floats
    df: float
    by_amounts: bool = False

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        facts = {"Deviations": f"{len(self.deviations):,}, none beyond ±{np.abs(self.deviations).max():.2f}"}
        tables = {"Tests (a small p-value speaks against the table)": self.tests, "Actual to expected": self.bands}
        return Summary("Graduation tests by amounts" if self.by_amounts else "Graduation tests", facts, tables)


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
    With amounts they are of the claims, over the root of their variance.

    Parameters
    ----------
    source : cube, HazardFit or Smoothed
        A result of `fit` or `smooth`; or a cube, with `standard`.
    standard : DataArray, Series or cube, optional
        The hazards to test against a cube.
    bands : list, optional
        Breaks for the table of actual to expected.
    min_expected : float, default 5.0
        Neighbouring cells are first merged until each expects this many deaths; with amounts, until its claims are as
        certain as so many deaths.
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
    lives, amounts = _tallies(source, data)
    tested = lives if amounts is None else amounts
    series = tested.deviations(min_expected)
    if sum(map(len, series)) < 3:
        raise DataError("There are too few expected deaths for graduation tests. Lower min_expected, or merge groups.")
    z = np.concatenate(series)
    df = len(z) - (data.parameters or 0.0)
    ages = np.flatnonzero(tested.expected.any(axis=0))
    middle, names = ages[len(ages) // 2], data.time.labels
    tests = {
        "chi-square": (
            float(z @ z),
            chi_square_tail(float(z @ z), df if df > 1e-6 else 0),
            f"on {number(round(df, 2))} df",
        ),
        "standardised deviations": deviations.normality(z),
        "signs": deviations.signs(z),
        "grouping of signs": deviations.runs(series),
        "cumulative deviations": tested.cumulative(slice(None), "z, over the whole range"),
        "cumulative, first half": tested.cumulative(slice(middle), f"z, before {names[middle]}"),
        "cumulative, second half": tested.cumulative(slice(middle, None), f"z, from {names[middle]}"),
        "serial correlation": deviations.serial(series, z),
    }
    table = pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="test"), ["statistic", "p_value", "meaning"])
    return GraduationTests(table, _bands(data.intervals, bands, lives, amounts), z, df, amounts is not None)


def _tallies(source: xr.Dataset | HazardFit | Smoothed, data: Experience) -> tuple[Tally, Tally | None]:
    """By lives, and by amounts if there are any. Cells in which the table has no rate are left out."""
    unknown = np.isnan(data.hazard) & (data.exposure > 0)
    hazard = np.where((data.exposure > 0) & ~unknown, data.hazard, 0)
    if (cube := _with_amounts(source)) is None:
        deaths, exposure, amounts = data.deaths, data.exposure, None
    else:
        both = LivesAndAmounts.of(cube, data.dims, every_death=cube is source)
        deaths, exposure, claims, exposed, squared = (values.reshape(hazard.shape) for values in astuple(both))
        amounts = Tally(np.where(unknown, 0, claims), hazard * exposed, hazard * squared)
    if lost := float(deaths[unknown].sum()):
        warn(f"The tests leave out {plural(lost, 'death')} where the table has no rate, at {data.name(unknown)}.")
    return Tally(np.where(unknown, 0, deaths), hazard * exposure, hazard * exposure), amounts


def _with_amounts(source: xr.Dataset | HazardFit | Smoothed) -> xr.Dataset | None:
    if isinstance(source, xr.Dataset):
        cube: object = source
    elif isinstance(source, Smoothed):
        cube = internals(source).data.source
    else:
        cube = internals(source).cell_fit.data.source
    return cube if isinstance(cube, xr.Dataset) and has_amounts(cube) else None


def _bands(span: Intervals, breaks: Edges | None, lives: Tally, amounts: Tally | None) -> pd.DataFrame:
    step = next(step for step in (1, 2, 5, 10, 20, len(span) // 10 + 1) if len(span) <= 12 * step)
    edges = np.append(span.starts[::step], span.ends[-1]) if breaks is None else check_breaks(breaks, "bands")
    inside = np.array([(span.starts >= low) & (span.starts < high) for low, high in pairwise(edges)])
    columns = _ratios(lives if amounts is None else amounts, inside)
    if amounts is not None:
        columns |= {f"{name}_lives": values for name, values in _ratios(lives, inside).items()}
    return pd.DataFrame(columns, pd.Index(Intervals.between(span.name, edges).names(), name=span.name))


def _ratios(tally: Tally, inside: Mask) -> dict[str, Floats]:
    """The limits are Poisson's, for claims of the size at which the band's total would vary as it does."""
    actual, expected, variance = (inside @ values.sum(axis=0) for values in astuple(tally))
    size = divide(variance, expected, 1.0)
    lower, upper = (limit * size for limit in poisson_limits(actual / size, 0.95))
    ratios = {"ratio": actual, "lower": lower, "upper": upper}
    return {"actual": actual, "expected": expected} | {k: divide(v, expected, np.nan) for k, v in ratios.items()}
