"""A dimension of a table, and arrays labelled by several; and the intervals that starts or labels imply."""

# xarray imports Dask with its first array, and Dask this module, which cannot load once the main thread has ended.
import concurrent.futures.process  # noqa: F401
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.assumed import assume
from ipfsurv.cube.meaning import IN_A_YEAR, Meaning, first_known
from ipfsurv.cube.schema import Intervals, check_intervals, check_names, intervals_of
from ipfsurv.errors import DataError, show, unknown
from ipfsurv.io import columns
from ipfsurv.io.columns import plain_labels
from ipfsurv.labels.bands import parse_intervals, unit_of_labels
from ipfsurv.labels.levels import digits_as_numbers
from ipfsurv.labels.matching import match_labels
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.wording import option, option_of, takes


@dataclass(frozen=True, eq=False)
class Dimension:
    """`role` is "time" for the dimension along which survival runs, and "cause" for competing causes."""

    name: str
    labels: pd.Index
    intervals: Intervals | None = None
    role: str | None = None
    meaning: Meaning = field(default_factory=Meaning)

    @classmethod
    def spanning(cls, intervals: Intervals, role: str | None = None, meaning: Meaning | None = None) -> "Dimension":
        return cls(intervals.name, plain_labels(intervals.starts), intervals, role, meaning or Meaning())

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray, name: str, role: str | None = None) -> "Dimension":
        labels = pd.Index(data[name].values, tupleize_cols=False)
        return cls(name, labels, intervals_of(data, name), role, Meaning.of(data[name].attrs))

    @classmethod
    def all_of(cls, data: xr.Dataset | xr.DataArray, names: Iterable[Any] | None = None) -> list["Dimension"]:
        """The dimensions of a table, or some of them. One that is marked as its time has that role."""
        names = [str(name) for name in (data.dims if names is None else names)]
        return [cls.of(data, name, "time" if data[name].attrs.get("role") == "time" else None) for name in names]

    def over(self, intervals: Intervals) -> "Dimension":
        """The same dimension, with its role and meaning, on other intervals."""
        return Dimension.spanning(intervals, self.role, self.meaning)

    @property
    def is_clock(self) -> bool:
        """Whether time runs along it, as opposed to its being a group or a band."""
        return self.role == "time" or (self.intervals is not None and self.meaning.description is not None)

    def __len__(self) -> int:
        return len(self.labels)

    def names(self) -> list[str]:
        return [str(label) for label in self.labels] if self.intervals is None else self.intervals.names()

    def position(self, label: Any) -> int:
        """Where a level is; an interval is named by its start."""
        try:
            return int(self.labels.get_loc(label))
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            for spellings in (self.names(), [str(known) for known in self.labels]):
                if str(label) in spellings:
                    return spellings.index(str(label))

        if digits_as_numbers(self.labels) and (place := match_labels([label], self.labels)[0]) >= 0:
            return int(place)
        raise DataError(f"In {self.name!r}: {unknown('level', label, self.labels)}")

    def coords(self) -> dict[str, Any]:
        """The marks sit on the index, where `sel`, `sum` and NetCDF keep them."""
        marks = self.meaning.attributes()
        if self.intervals is None:
            return {self.name: (self.name, self.labels.to_numpy(), marks)}
        marks["closed"] = self.intervals.closed
        marks |= ({"role": "time"} if self.role == "time" else {}) | (
            {"risk_sets": 1} if self.intervals.risk_sets else {}
        )
        if self.intervals.shift:
            marks["shift"] = self.intervals.shift
        return {
            self.name: (self.name, self.labels.to_numpy(), marks),
            f"{self.name}_end": (self.name, self.intervals.ends),
        }


def unit_among(dims: Iterable[Dimension]) -> str | None:
    """The unit of time of the table that has these dimensions, if it is known."""
    return first_known(dim.meaning.time_unit for dim in dims)


def labelled(values: Any, dims: Sequence[Dimension], name: str | None = None) -> xr.DataArray:
    coords = {key: coord for dim in dims for key, coord in dim.coords().items()}
    values = np.reshape(values, [len(dim) for dim in dims])
    return xr.DataArray(values, coords, [dim.name for dim in dims], None if name in coords else name)


def dataset(
    variables: Mapping[str, Any], dims: Sequence[Dimension], attrs: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Variables are arrays on all the dimensions, or DataArrays."""
    check_dimension_names(dims, list(variables))
    arrays = {name: v if isinstance(v, xr.DataArray) else labelled(v, dims) for name, v in variables.items()}
    return xr.Dataset(arrays, attrs=attrs)


def check_dimension_names(dims: Sequence[Dimension], variables: Sequence[str] = ()) -> None:
    check_names([dim.name for dim in dims], [*variables, *(f"{dim.name}_end" for dim in dims if dim.intervals)])


def with_intervals(dim: Dimension) -> Dimension:
    """A dimension that has only starts, or labels such as 1-4, with the intervals that they imply."""
    if dim.intervals is not None:
        return dim
    intervals, places = intervals_of_rows(pd.Series(dim.labels, name=dim.name), None)
    if not np.array_equal(places, np.arange(len(dim))):
        raise DataError(
            f"The levels of {dim.name!r} must rise. Sort them, or build the cube with {option('time', dim.name)}."
        )
    return replace(dim, intervals=intervals, meaning=with_unit_of_labels(dim.meaning, dim.labels))


def with_unit_of_labels(meaning: Meaning, labels: Iterable[Any]) -> Meaning:
    """Labels such as "12-23 months" make the unit of their dimension evident."""
    unit = f"{unit_of_labels([label for label in labels if isinstance(label, str)])}s"
    return replace(meaning, unit=unit) if unit in IN_A_YEAR else meaning


def are_starts(time: pd.Series) -> bool:
    """Whether the column is bare numbers, rather than labels."""
    if columns.is_numeric(time):
        return True
    return bool(pd.to_numeric(time.dropna().drop_duplicates().astype(str), errors="coerce").notna().all())


def intervals_of_rows(time: pd.Series, end: pd.Series | None, open_from: float = np.inf) -> tuple[Intervals, Ints]:
    """The distinct intervals, and each row's place among them or −1.

    With starts alone, the last interval is open if it starts at `open_from` or later.
    """
    name, closed = str(time.name), "right"
    if end is not None:
        starts, ends = columns.numbers(time), columns.numbers(end, infinite=True)
        is_last = starts == np.nanmax(starts, initial=-np.inf)
        ends = np.where(np.isnan(ends) & is_last, np.inf, ends)
        columns.refuse(end, ~(ends > starts) & ~np.isnan(starts), f"must be later than the start {name!r}")
    elif are_starts(time):
        starts = columns.numbers(time)
        ends = _next_starts(starts, name, open_from)
    else:
        codes, labels = pd.factorize(time)
        first, last, closed = parse_intervals(list(labels), name)
        starts, ends = np.array([*first, np.nan])[codes], np.array([*last, np.nan])[codes]
    present = ~np.isnan(starts)
    pairs, rows, places = np.unique(np.column_stack([starts, ends])[present], True, True, axis=0)
    intervals = Intervals(name, pairs[:, 0], pairs[:, 1], closed)
    try:
        check_intervals(intervals)
    except DataError as error:
        clash = np.flatnonzero(pairs[:-1, 1] > pairs[1:, 0])[0]
        where = np.isin(np.arange(len(time)), np.flatnonzero(present)[rows[clash : clash + 2]])
        raise DataError(f"{error} See {columns.name_rows(time.index, where)}.") from None
    codes = np.full(len(time), -1)
    codes[present] = places.ravel()
    return intervals, codes


def _next_starts(starts: Floats, name: str, open_from: float) -> Floats:
    distinct = np.unique(starts[~np.isnan(starts)])
    if len(distinct) and distinct[-1] >= open_from:
        last = np.inf
    elif len(distinct) < 2:
        how = f"Give {option('end')}" if takes("end") else "Label it with its span, like 60-64"
        raise DataError(f"Column {name!r} has no second start from which to tell where intervals end. {how}.")
    else:
        last = 2 * distinct[-1] - distinct[-2]
        assumed = f"The last interval of {name!r} is taken to end at {show(last)}"
        remedy = option_of("from_counts", "end")
        warning = (
            f"{assumed}, as wide as the one before it. To set its end give {remedy}, or to leave it open label it "
            f"'{show(distinct[-1])}+'."
        )
        assume(assumed, "the one before it is as wide", remedy, warning=warning)
    return np.append(distinct[1:], [last, np.nan])[np.searchsorted(distinct, starts)]


@dataclass(frozen=True, eq=False)
class Levels:
    """Rows on a dimension. As numbers they are its labels, or the midpoints of its intervals (NaN if open)."""

    dim: Dimension
    codes: Ints
    points: Floats | None = None
    """For a prediction between levels: the numbers themselves. `codes` are then of the intervals that hold them."""

    @classmethod
    def of(cls, column: pd.Series, role: str | None = None) -> "Levels":
        """A column as a factor. A row whose value is missing has the code −1."""
        found = columns.factor(column)
        return cls(Dimension(str(column.name), found.labels, role=role), found.codes)

    def used(self) -> "Levels":
        """The same rows, without the levels that none of them has. Intervals all stay, so that they leave no gap."""
        if self.dim.intervals is not None:
            return self
        found = columns.Factor(self.dim.labels, self.codes).used()
        return Levels(replace(self.dim, labels=found.labels), found.codes)

    def __getitem__(self, rows: slice | Ints | list[int]) -> "Levels":
        return Levels(self.dim, self.codes[rows], None if self.points is None else self.points[rows])

    def numbers(self) -> Floats | None:
        if self.points is not None:
            return self.points
        if self.dim.intervals is None:
            labels = self.dim.labels
            numbers = labels if labels.dtype.kind in "biuf" else digits_as_numbers(labels)
            return None if numbers is None else np.asarray(numbers, float)[self.codes]
        points = self.dim.intervals.points
        return np.where(np.isfinite(points), points, np.nan)[self.codes]
