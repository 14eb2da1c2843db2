"""The people over whom curves are averaged, as their distinct patterns of covariates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import DataError, ModelError, listing, plural, unknown, warn
from ipfsurv.formula.coding import Coding, as_frame
from ipfsurv.formula.transforms import Columns, Levels
from ipfsurv.io import columns as checks
from ipfsurv.labels.names import match_name
from ipfsurv.results.curves import curve_layout
from ipfsurv.results.protocols import Accumulated
from ipfsurv.solvers.arrays import Floats, divide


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
