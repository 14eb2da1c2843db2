"""A cross table holds a number for each combination of the levels of some axes: as an array, or as a list of rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.errors import DataError, SizeError, listing, plural, show
from ipfsurv.io.columns import patterns
from ipfsurv.labels.matching import match_labels
from ipfsurv.solvers.arrays import Floats, Ints, Mask, extremes
from ipfsurv.wording import either

_MOST_CELLS = 500_000_000
"""One copy of an array this large takes 4 GB."""


@dataclass(frozen=True, eq=False)
class Axis:
    """An axis has some levels. That of a plain array has no name, and its levels have no labels."""

    size: int
    name: Hashable | None = None
    labels: pd.Index | None = None
    groupings: Mapping[Hashable, pd.Index] = field(default_factory=dict)
    """By the name of each coarser variable, such as a band of ages, this gives the group of each level."""

    @classmethod
    def labelled(cls, name: Hashable | None, labels: pd.Index) -> "Axis":
        return cls(len(labels), name, labels)

    @property
    def is_plain(self) -> bool:
        return self.name is None and self.labels is None

    @property
    def index(self) -> pd.Index:
        """Return the labels, or else the numbers from 0."""
        return pd.RangeIndex(self.size) if self.labels is None else self.labels

    def taken(self, levels: Ints) -> "Axis":
        """Keep only some of the levels, in the order given."""
        groupings = {name: groups[levels] for name, groups in self.groupings.items()}
        return Axis(len(levels), self.name, self.index[levels], groupings)


@dataclass(frozen=True, eq=False)
class CrossTable:
    """These are numbers by the levels of some axes. In a list, rows that repeat a cell add, and absent cells are 0."""

    axes: tuple[Axis, ...]
    values: Floats
    """This is an array of the table's shape; or, if there are `codes`, a number for each row. It may be the user's."""
    codes: tuple[Ints, ...] | None = None
    """For each axis, these are the levels of the rows."""
    name: Hashable | None = None
    """This says what the numbers are, such as "trips"."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def dims(self) -> list[Hashable]:
        """Name the axes. One that has no name is called dim_0, dim_1 and so on, as in xarray."""
        return [f"dim_{number}" if axis.name is None else axis.name for number, axis in enumerate(self.axes)]

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        return extremes(self.values)

    @property
    def least(self) -> float:
        return self._extremes[0]

    def axis_numbers(self) -> dict[Hashable, int]:
        """Return the axis of each dimension, and of each grouping."""
        numbers = {dim: number for number, dim in enumerate(self.dims)}
        for number, axis in enumerate(self.axes):
            numbers |= dict.fromkeys(axis.groupings, number)
        return numbers

    def has_label(self, label: str) -> bool:
        """Say whether any axis or grouping has a label."""
        indexes = [index for axis in self.axes for index in (axis.labels, *axis.groupings.values())]
        return any(match_labels([label], index.unique())[0] >= 0 for index in indexes if index is not None)

    def check_numbers(self, what: str) -> None:
        """Refuse the table unless its names and labels are distinct, and its values finite and not negative."""
        if len(set(self.dims)) < len(self.dims):
            raise DataError(f"{what} has two dimensions of one name, among {listing(self.dims)}. Rename one.")
        if self.values.dtype.kind not in "biuf":
            raise DataError(f"{what} must be numbers, but holds {self.values.dtype} values.")

        for dim, axis in zip(self.dims, self.axes, strict=True):
            if axis.size == 0:
                raise DataError(f"{what} is empty: the dimension {dim!r} has no levels.")
            if axis.labels is not None and not axis.labels.is_unique:
                repeated = listing(axis.labels[axis.labels.duplicated()])
                raise DataError(f"{what} repeats {repeated} in {dim!r}. Add those cells up.")
        if self.values.size == 0:
            raise DataError(f"{what} is empty: it has no rows.")

        least, greatest = self._extremes
        if not (least >= 0 and greatest < np.inf):
            bad = ~((self.values >= 0) & (self.values < np.inf))
            raise DataError(
                f"{what} must be finite and not negative, but is {show(self.values[bad][0])} at "
                f"{self.first_cell(bad)}. Correct it, or use 0 for an empty cell."
            )

    def levels_at(self, positions: Ints) -> tuple[Ints, ...]:
        """Return, for each axis, the levels at some positions in the flattened values."""
        if self.codes is not None:
            return tuple(codes[positions] for codes in self.codes)
        return np.unravel_index(positions, self.shape) if self.axes else ()

    def labels_at(self, positions: Ints, *, groupings: bool = False) -> pd.DataFrame:
        """Return the labels at some positions in the flattened values: a column for each axis, or grouping too."""
        found = {}
        for dim, axis, codes in zip(self.dims, self.axes, self.levels_at(positions), strict=True):
            found[dim] = np.asarray(axis.index)[codes]
            if groupings:
                found |= {name: np.asarray(groups)[codes] for name, groups in axis.groupings.items()}
        return pd.DataFrame(found)

    def first_cell(self, where: Mask) -> str:
        """Name the first of the values that a mask marks, as "(sex='F', age=40)"."""
        levels = zip(self.dims, self.axes, self.levels_at(np.array([where.argmax()])), strict=True)
        return f"({', '.join(f'{dim}={show(axis.index[codes[0]])}' for dim, axis, codes in levels)})"

    def as_list(self) -> "CrossTable":
        """Return the same table as a list. An array gives a row for every cell."""
        if self.codes is not None:
            return self
        return replace(self, values=self.values.ravel(), codes=self.levels_at(np.arange(self.values.size)))

    def as_array(self) -> "CrossTable":
        """Return the same table as an array. A NaN stays, and so does its sum with any rows that repeat it."""
        if self.codes is None:
            return self
        values = np.bincount(self.places_in_array(), self.values, prod(self.shape))
        return replace(self, values=values.astype(self.values.dtype, copy=False).reshape(self.shape), codes=None)

    def places_in_array(self) -> Ints:
        """Return the position of each row of a list in the flattened array, unless that would be too large."""
        assert self.codes is not None
        check_array_size(self)
        if not self.axes:
            return np.zeros(len(self.values), np.intp)
        return np.asarray(np.ravel_multi_index(self.codes, self.shape))

    def in_order_given(self) -> "CrossTable":
        """Put the levels of a list in the order in which they first appear, if its rows run through them in turn.

        Rows in any other order, such as a shuffle, give the levels no order of their own, and those stay as they are.
        """
        if not self.codes:
            return self

        axes, codes = [], []
        for axis, own in zip(self.axes, self.codes, strict=True):
            order = pd.unique(np.concatenate([own, np.arange(axis.size)]))
            axes.append(axis if axis.labels is None else axis.taken(order))
            codes.append(own if axis.labels is None else np.argsort(order)[own])

        # The first column may change slowest, as in pandas, or fastest, as in R.
        rows = np.arange(len(self.values))
        if any(np.array_equal(np.lexsort(keys), rows) for keys in (codes[::-1], codes)):
            return replace(self, axes=tuple(axes), codes=tuple(codes))
        return self

    def groups_of(self, fine: int, coarse: int) -> pd.Index:
        """Return, for each level of one axis of a list, the label that its rows have on another."""
        assert self.codes is not None
        groups = np.zeros(self.axes[fine].size, int)
        groups[self.codes[fine]] = self.codes[coarse]
        return self.axes[coarse].index[groups]

    def added_up(self) -> tuple["CrossTable", Ints]:
        """Return a list that has one row for each cell that occurs in this one, and the new place of each old row."""
        assert self.codes is not None
        cell, members = patterns(self.codes, len(self.values))
        codes = tuple(own[members] for own in self.codes)
        return replace(self, values=np.bincount(cell, self.values), codes=codes), cell

    def to_xarray(self) -> xr.DataArray:
        """Lay the table out as a DataArray, in which each grouping is a coordinate."""
        coords: dict[Hashable, object] = {}
        for dim, axis in zip(self.dims, self.axes, strict=True):
            if axis.labels is not None:
                coords[dim] = axis.labels.rename(dim)
        for dim, axis in zip(self.dims, self.axes, strict=True):
            coords |= {name: (dim, np.asarray(groups)) for name, groups in axis.groupings.items()}
        return xr.DataArray(self.as_array().values, coords, self.dims, name=self.name)


def check_array_size(table: CrossTable) -> None:
    """Refuse to lay out an array that would fill the memory."""
    cells = prod(table.shape)
    if cells > _MOST_CELLS:
        advice = either("A raked list of rows comes back from to_frame(); or leave", "Leave")
        raise SizeError(f"As an array, {table.dims} would cross in {plural(cells, 'cell')}. {advice} some out.")
