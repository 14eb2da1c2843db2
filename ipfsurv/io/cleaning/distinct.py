"""A column held as its distinct values, so that each is cleaned once however many rows have it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ipfsurv.solvers.arrays import Ints, Mask

TEXT = "string[pyarrow]"

_SAMPLE = 20_000
"""Cells that show whether a column repeats its values enough to be worth coding."""
_NEARLY_ALL = 0.95
"""If this share of a sample is distinct, as in a column of ids, looking for repeats costs more than it saves."""


def as_arrow(cells: pd.Series) -> pa.ChunkedArray:
    """Without a copy."""
    array = pa.array(cells)
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def to_numpy(array: pa.ChunkedArray) -> np.ndarray:
    """One that the user may write to."""
    return np.require(array.to_numpy(), requirements="W")


@dataclass(frozen=True, eq=False)
class Distinct:
    """`values` are in order of first appearance, and indexed by the line of that, so a message can point to it.

    `codes` gives each of the `lines` its place among the values, or −1 where it is missing. Values may repeat.
    """

    values: pd.Series
    codes: Ints
    lines: pd.Index

    @classmethod
    def of(cls, cells: pd.Series) -> "Distinct":
        """From cells of type TEXT, none of them null."""
        array = as_arrow(cells)
        if not len(cells) or len(compute.unique(array[:_SAMPLE])) > _NEARLY_ALL * _SAMPLE:
            return cls.row_by_row(cells)
        encoded = compute.dictionary_encode(array).combine_chunks()
        codes = encoded.indices.to_numpy()
        lines = cells.index[_first_places(codes, len(encoded.dictionary))]
        return cls(pd.Series(pd.arrays.ArrowStringArray(encoded.dictionary), lines), codes, cells.index)

    @classmethod
    def row_by_row(cls, cells: pd.Series) -> "Distinct":
        """Without looking for repeats."""
        return cls(cells, np.arange(len(cells), dtype=np.int32 if len(cells) < 2**31 else np.int64), cells.index)

    def __len__(self) -> int:
        """The number of values."""
        return len(self.values)

    def read_as(self, values: pd.Series) -> "Distinct":
        """With each value replaced: by another spelling, a number or a date."""
        return replace(self, values=values)

    def where(self, keep: Any) -> "Distinct":
        """With only some of the values. The rows of the others become missing."""
        keep = np.asarray(keep, bool)
        if keep.all():
            return self
        kept, places = self.values[keep], np.full(len(self) + 1, -1, self.codes.dtype)
        places[:-1][keep] = np.arange(len(kept), dtype=places.dtype)
        return Distinct(kept, places[:-1] if len(self) == len(self.lines) else places[self.codes], self.lines)

    def without_blanks(self) -> "Distinct":
        lengths = compute.binary_length(as_arrow(self.values))
        return self if compute.min(lengths).as_py() else self.where(lengths.to_numpy() > 0)

    def on_rows(self, rows: Mask | Ints | slice) -> "Distinct":
        """Only some of the rows, and the values that they have."""
        codes, lines = self.codes[rows].copy(), self.lines[rows]
        present = np.flatnonzero(codes >= 0)
        codes[present], used = pd.factorize(codes[present])
        first = present[_first_places(codes[present], len(used))]

        # Arrow joins all of a long column's chunks before it takes any value, so those past the last go first.
        values = self.values.iloc[: used.max(initial=0) + 1].iloc[used]
        return Distinct(values.set_axis(lines[first]), codes, lines)

    def head(self, count: int) -> "Distinct":
        """The first rows that have a value."""
        present = np.flatnonzero(self.codes[: 4 * count] >= 0)
        if len(present) < count:
            present = np.flatnonzero(self.codes >= 0)
        return self.on_rows(present[:count])

    def counts(self) -> Ints:
        """How many rows have each value."""
        return np.bincount(self.codes + 1, minlength=len(self) + 1)[1:]

    def share(self, matches: Any) -> float:
        """Of the rows that have a value, the share whose value matches; 0 if there are none."""
        matches = np.asarray(matches, bool)
        if not matches.any():
            return 0.0
        return 1.0 if matches.all() else float(np.average(matches, weights=self.counts()))

    def rows(self) -> pd.Series:
        """A value for each line."""
        values = self.values
        if len(values) == len(self.lines):
            return values
        gaps = bool(self.codes.min(initial=0) < 0)
        if gaps and values.dtype.kind == "i" and values.abs().max() > 2**53:
            values = values.astype("Int64")  # as floats, which could hold NaN, they would be rounded
        if isinstance(values.dtype, np.dtype):
            taken = pd.api.extensions.take(values.to_numpy(), self.codes, allow_fill=gaps)
        else:
            taken = values.array.take(self.codes, allow_fill=gaps)
        return pd.Series(taken, self.lines, dtype=taken.dtype, copy=False)


def _first_places(codes: Ints, count: int) -> Ints:
    """Where each of the codes 0, 1, 2, ... first appears, given that they first appear in that order."""
    if count and len(codes) > _SAMPLE and codes[:_SAMPLE].max() == count - 1:
        codes = codes[:_SAMPLE]
    return np.searchsorted(np.maximum.accumulate(codes), np.arange(count, dtype=codes.dtype))
