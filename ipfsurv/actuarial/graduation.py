"""`graduation_tests`: does a fitted or smoothed table stay true to the deaths?"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.actuarial.deviations import Tally
from ipfsurv.actuarial.experience import Experience
from ipfsurv.actuarial.graduation_tables import (
    band_edges,
    bands_of,
    bands_table,
    group_bands,
    group_totals,
    tests_table,
)
from ipfsurv.actuarial.lives_and_amounts import LivesAndAmounts
from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.arguments import public
from ipfsurv.cube.amounts import has_amounts
from ipfsurv.cube.dimension import labelled
from ipfsurv.errors import DataError, ModelError, plural, warn
from ipfsurv.hazard.result import HazardFit
from ipfsurv.results.labels import group_index
from ipfsurv.results.protocols import internals
from ipfsurv.results.summary import Result, Summary, number
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.standards.lookup import standard_rates
from ipfsurv.types import Edges, Standard

_FEWEST = 3
"""Deviations that can be tested."""
_SHORT_NAMES = {
    "chi-square": "chi-square",
    "standardised deviations": "deviations",
    "signs": "signs",
    "grouping of signs": "grouping",
    "cumulative deviations": "cumulative",
    "cumulative, first half": "first half",
    "cumulative, second half": "second half",
    "serial correlation": "serial",
}
"""Of the tests, as the heads of columns."""


@dataclass(frozen=True, eq=False, repr=False)
class GraduationTests(Result):
    """The tests of a table against the deaths, as `graduation_tests` gives them.

    Attributes
    ----------
    tests : pandas.DataFrame
        By name: `statistic`, `p_value`, and the `meaning` of the statistic. One that the fit forces to zero has no
        p-value.
    bands : pandas.DataFrame
        By band of age: `actual`, `expected`, and their `ratio` with `lower` and `upper`. With amounts these are by
        amounts, and the same five by lives follow, with `_lives` after their names.
    deviations : numpy.ndarray
        The standardised deviations, group after group.
    df : float
        Their number, less the parameters that the table spent on the groups that have any.
    by_amounts : bool
        Whether the tests are of the claims, rather than of the deaths.
    groups : pandas.DataFrame or None
        By group, if there are several: the columns of `bands` over the whole range, the number of `deviations`, and
        `df`. Parameters that groups share are divided among them by leverage.
    group_tests : pandas.DataFrame or None
        As `tests`, for each group that has at least three deviations.
    group_bands : pandas.DataFrame or None
        As `bands`, for each group.
    """

    tests: pd.DataFrame
    bands: pd.DataFrame
    deviations: Floats
    df: float
    by_amounts: bool = False
    groups: pd.DataFrame | None = None
    group_tests: pd.DataFrame | None = None
    group_bands: pd.DataFrame | None = None
    _worst: str = ""

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        count = f"{len(self.deviations):,}, each (actual − expected) / its standard deviation"
        facts = {"Deviations": count} | ({"Worst": self._worst} if self._worst else {})
        counted = self.tests.index.isin(["signs", "grouping of signs"])
        statistics = [int(x) if whole else x for x, whole in zip(self.tests["statistic"], counted, strict=True)]
        tests = self.tests.assign(statistic=np.array(statistics, object))
        tables = {"Tests (a small p-value speaks against the table)": tests}
        tables |= self._ratio_tables("Actual to expected", self.bands)
        notes = []
        if self.groups is not None:
            observed = self.groups[(self.groups[["actual", "expected"]] != 0).any(axis=1)]
            tables |= self._ratio_tables("Actual to expected in each group", observed)
            if thin := int((observed["deviations"] < _FEWEST).sum()):
                notes.append(f"Too few deaths are expected in {plural(thin, 'group')} for separate tests.")
        if self.group_tests is not None:
            tables["Tests in each group: p-values"] = _p_values(self.group_tests)
        return Summary("Graduation tests by amounts" if self.by_amounts else "Graduation tests", facts, tables, notes)

    def _ratio_tables(self, caption: str, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        names = ["actual", "expected", "ratio", "lower", "upper"]
        if not self.by_amounts:
            return {caption: table[names]}
        lives = table[[f"{name}_lives" for name in names]].set_axis(names, axis=1)
        return {f"{caption}, by amounts": table[names], f"{caption}, by lives": lives}


def _p_values(tests: pd.DataFrame) -> pd.DataFrame:
    """A row for each group, and a column for each test that any of them has."""
    columns = {short: tests["p_value"].xs(name, level=-1) for name, short in _SHORT_NAMES.items()}
    table = pd.DataFrame(columns).dropna(axis=1, how="all")
    return table.rename_axis(columns="p_value")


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
        The `tests`, and actual against expected deaths by `bands`: pooled, and for each group.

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
    if sum(map(len, series.values())) < _FEWEST:
        raise DataError("There are too few expected deaths for graduation tests. Lower min_expected, or merge groups.")
    z, spent, fitted = np.concatenate(list(series.values())), _spent(source, data), standard is None
    df = len(z) - (data.parameters or 0.0) + float(np.delete(spent, list(series)).sum())
    edges = band_edges(data.intervals, bands)
    result = GraduationTests(
        tests_table(tested, list(series.values()), data.time, df, fitted=fitted, own_level=fitted),
        bands_table(data.intervals, edges, lives, amounts),
        z,
        df,
        amounts is not None,
        _worst=_worst(data, tested, series, min_expected),
    )
    if len(data.deaths) == 1:
        return result
    index = group_index(data.groups)
    counts = np.array([len(series.get(group, ())) for group in range(len(index))])
    group_df = np.where(counts > 0, np.round(counts - spent, 6), np.nan)
    alone = isinstance(source, Smoothed) and source.over == (data.time.name,)
    tests = {
        index[group]: tests_table(
            tested.of_group(group), [own], data.time, group_df[group], fitted=fitted, own_level=alone
        )
        for group, own in series.items()
        if len(own) >= _FEWEST
    }
    by_band = group_index([*data.groups, bands_of(data.intervals, edges)])
    return replace(
        result,
        groups=pd.DataFrame(group_totals(lives, amounts) | {"deviations": counts, "df": group_df}, index),
        group_tests=pd.concat(tests, names=index.names) if tests else None,
        group_bands=pd.DataFrame(group_bands(data.intervals, edges, lives, amounts), by_band),
    )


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


def _spent(source: xr.Dataset | HazardFit | Smoothed, data: Experience) -> Floats:
    """The parameters that each group takes up: the sum of its cells' leverages."""
    if isinstance(source, xr.Dataset) or len(data.deaths) == 1:
        return np.full(len(data.deaths), data.parameters)
    if isinstance(source, HazardFit):
        leverage = source.leverage
    else:
        smoothing = internals(source)
        weights = smoothing.expected * np.nan_to_num(smoothing.variance, posinf=0)
        rows = smoothing.by_rows(np.nan_to_num(weights))
        shares = divide(rows, rows.sum(axis=1, keepdims=True) * np.ones_like(rows))
        leverage = labelled(smoothing.on_grid(shares * np.array(smoothing.edf)[:, None]), smoothing.dims)
    names = [dim.name for dim in data.groups]
    return leverage.sum([name for name in leverage.dims if name not in names]).transpose(*names).values.ravel()


def _worst(data: Experience, tested: Tally, series: Mapping[int, Floats], least: float) -> str:
    """The largest deviation, and where it is."""
    group = max(series, key=lambda each: np.abs(series[each]).max())
    place = int(np.abs(series[group]).argmax())
    cells, span = tested.intervals_behind(group, place, least), data.intervals
    merged = bands_of(span, np.array([span.starts[cells[0]], span.ends[cells[-1]]]))
    single = len(cells) == 1 and span.widths[cells[0]] == 1
    where = [f"{span.name} {data.time.labels[cells[0]] if single else merged.names()[0]}"]
    if data.groups:
        where += [f"{dim.name} {name}" for dim, name in zip(data.groups, group_index(data.groups)[group], strict=True)]
    totals = (each[group, cells].sum() for each in (tested.actual, tested.expected))
    actual, expected = (number(round(total, 2 if total < 100 else 0)) for total in totals)
    return f"{series[group][place]:+.2f} at {', '.join(where)}: {actual} actual against {expected} expected"
