"""What the curves of every kind of fit share: their layout, times and bands, and the people they are averaged over."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError, EstimateWarning, ModelError, listing, plural, show, unknown, warn
from ipfsurv.formula.coding import Coding, as_frame, wanted_columns
from ipfsurv.formula.transforms import Columns, Levels
from ipfsurv.io import columns as checks
from ipfsurv.labels.names import match_name
from ipfsurv.results.protocols import Accumulated
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.loglinear.cells import grid

_TAKEN = re.compile(
    "curve|(curve_)?end|estimate|se|lower|upper|(survival|hazard|cumulative_(hazard|incidence))(_se|_lower|_upper)?"
)
"""Names that mean something else in a set of curves, so that a covariate cannot lend one to a coordinate."""


@dataclass(frozen=True, eq=False)
class _Curves(Dimension):
    """The rows of `at`. Each covariate is a further coordinate along them."""

    covariates: Mapping[str, Any] = field(default_factory=dict)

    def coords(self) -> dict[str, Any]:
        named = {name: (self.name, values) for name, values in self.covariates.items() if not _TAKEN.fullmatch(name)}
        return super().coords() | named


def curve_layout(
    coding: Coding, at: Any, names: Sequence[str], groups: Sequence[Dimension]
) -> tuple[list[Dimension], Columns]:
    """The dimensions of some curves, and their covariates `names`: from the rows of `at`, or for all `groups`."""
    if at is not None:
        frame = wanted_columns(as_frame(at), names)
        columns, index = coding.read(as_frame(at), names)
        labels = index if index.nlevels == 1 and index.is_unique else pd.RangeIndex(len(index))
        return [_Curves("curve", labels, covariates={name: frame[name].to_numpy() for name in names})], columns
    if continuous := [name for name in names if name not in coding.dims]:
        raise ModelError(f"Curves depend on the continuous {listing(continuous)}. Give covariates with at=.")
    check_size({dim.name: len(dim) for dim in groups}, "Choose curves with at=: the set of all groups")
    levels = grid([len(dim) for dim in groups], tuple(range(len(groups))))
    return list(groups), {dim.name: Levels(dim, levels[axis]) for axis, dim in enumerate(groups)}


def check_times(times: Any) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError(f"Times must be a finite number or a list of them, but are {times!r}.")
    return values


def beyond(times: Floats, ends: Any, extrapolate: bool) -> Mask:
    """The times that would need extrapolation and were not given leave, which are warned of."""
    late = (times > ends) & (not extrapolate)
    if late.any():
        warn(
            f"Follow-up ends at {show(float(np.min(ends)))}, so later times are NaN. Pass extrapolate=True to go on.",
            EstimateWarning,
        )
    return late


def log_band(values: Floats, se_of_log: Floats, z: Floats | float) -> tuple[Floats, Floats]:
    with np.errstate(over="ignore", invalid="ignore"):
        return values * np.exp(-z * se_of_log), values * np.exp(z * se_of_log)


def log_log_band(chances: Floats, se: Floats, z: float) -> tuple[Floats, Floats]:
    """Limits that are symmetric in log(−log chance). A chance of 0 or 1 is its own limits."""
    inside = (chances > 0) & (chances < 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = -np.log(chances)
        low, high = log_band(logs, se / (chances * logs), z)
    return np.where(inside, np.exp(-high), chances), np.where(inside, np.exp(-low), chances)


@dataclass(frozen=True, eq=False)
class Patterns:
    """The people behind each of some curves, which `dims` lay out."""

    dims: Sequence[Dimension]
    own: Columns
    """The covariates that people bring, with a row for each pattern."""
    counts: Floats
    """How many people have each pattern."""
    fixed: Columns
    """The covariates that are set for everyone, with a row for each curve."""

    def by_curve(self) -> Iterator[Columns]:
        for curve in range(len(self.dims[0]) if self.dims else 1):
            rows = np.full(len(self.counts), curve)
            yield {**self.own, **{name: values[rows] for name, values in self.fixed.items()}}


@dataclass(frozen=True, eq=False)
class Population:
    """The arguments `average_over` and `weights`."""

    records: Any
    weights: str | None

    @classmethod
    def of(cls, records: Any, weights: str | None) -> "Population | None":
        if records is None and weights is not None:
            raise DataError("weights= names a column of average_over=, which was not given.")
        return None if records is None else cls(as_frame(records), weights)

    def has(self, name: str) -> bool:
        return match_name(name, checks.column_names(self.records)) is not None

    def patterns(self, coding: Coding, at: Any, names: Sequence[str]) -> Patterns:
        """Of the covariates `names`. Each row of `at` makes a curve, and its columns replace the people's own."""
        given = [] if at is None else checks.column_names(at := as_frame(at))
        known = list(dict.fromkeys([*names, *coding.dims]))
        if strays := [name for name in given if match_name(name, known) is None]:
            raise DataError(f"In at=: {unknown('covariate', strays[0], known)}")
        brought = [name for name in names if match_name(name, given) is None]
        _refuse_running_clocks(coding, brought)
        if absent := [name for name in brought if not self.has(name)]:
            raise DataError(f"average_over= has no column {listing(absent)}. Add it, or set it for everyone with at=.")
        dims, fixed = ([], {}) if at is None else curve_layout(coding, at, [n for n in names if n not in brought], [])
        frame, weights = self._complete_rows(brought)
        columns = coding.read(frame, brought, exact=())[0]
        codes = [each.codes if isinstance(each, Levels) else pd.factorize(each)[0] for each in columns.values()]
        pattern, members = checks.patterns(codes, len(frame))
        own = {name: values[members] for name, values in columns.items()}
        return Patterns(dims, own, np.bincount(pattern, weights), fixed)

    def _complete_rows(self, names: Sequence[str]) -> tuple[pd.DataFrame, Floats]:
        """Those that stand for somebody and lack no value, and their weights."""
        frame = checks.select(self.records, [*names, self.weights])
        weights = np.ones(len(frame)) if self.weights is None else checks.numbers(frame[self.weights], negative=False)
        gaps = frame.isna()
        incomplete = gaps.any(axis=1).to_numpy()
        kept = ~incomplete & (weights > 0)
        if not kept.any():
            raise DataError("average_over= has no complete row that stands for anybody.")
        if incomplete.any():
            lacking = listing(frame.columns[gaps.any()])
            warn(f"The average leaves out {plural(incomplete.sum(), 'row')} with a missing value of {lacking}.")
        return frame[kept], weights[kept]


def _refuse_running_clocks(coding: Coding, brought: Sequence[str]) -> None:
    """A person's age at entry, held for all of follow-up, would pass for the curve of someone who grows older."""
    for dim in (coding.dims[name] for name in brought if name in coding.dims):
        if dim.intervals is not None and dim.measures:
            raise ModelError(
                f"{dim.name!r} is a clock ({dim.measures}), but a curve follows one clock and holds the others still. "
                f"Set {dim.name!r} for everyone with at=, or model its value at entry as an ordinary covariate."
            )


def of_mean_survival(
    dims: Sequence[Dimension], survival: Floats, se: Floats | None, hazard: tuple[Floats, Floats] | None = None
) -> Accumulated:
    """The cumulative hazard that a mean survival implies."""
    with np.errstate(divide="ignore"):
        cumulative = np.abs(np.log(survival))
    return Accumulated(dims, cumulative, None if se is None else divide(se, survival, np.nan), hazard)
