"""Hold a column as its distinct values, so that each is cleaned once however many rows have it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ipfsurv.solvers.arrays import Ints, Mask

TEXT = "string[pyarrow]"
TRIAL_CELLS = 100
"""Arrow is slow to refuse a cast of many values, so this many are tried first."""

_SAMPLE = 20_000
"""This many cells show whether a column repeats its values enough to be worth coding."""
_NEARLY_ALL = 0.95
"""If this share of a sample is distinct, as in a column of ids, looking for repeats costs more than it saves."""


def as_arrow(cells: pd.Series) -> pa.ChunkedArray:
    """Return the Arrow array that holds the cells, without a copy."""
    array = pa.array(cells)
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def to_numpy(array: pa.ChunkedArray) -> np.ndarray:
    """Convert to a NumPy array that the user may write to."""
    return np.require(array.to_numpy(), requirements="W")


@dataclass(frozen=True, eq=False)
class Distinct:
    """This holds a column as some values, and a code for each row.

    `values` are in order of first appearance, and indexed by the line of that, so a message can point to it. They may
    repeat. `codes` gives each of the `lines` its place among the values, or −1 where it is missing.
    """

    values: pd.Series
    codes: Ints
    lines: pd.Index

    @classmethod
    def of(cls, cells: pd.Series) -> "Distinct":
        """Find the distinct values among cells of type TEXT, none of them null."""
        array = as_arrow(cells)
        if not len(cells) or len(compute.unique(array[:_SAMPLE])) > _NEARLY_ALL * _SAMPLE:
            return cls.row_by_row(cells)

        encoded = compute.dictionary_encode(array).combine_chunks()
        codes = encoded.indices.to_numpy()
        first_lines = cells.index[_first_places(codes, len(encoded.dictionary))]
        values = pd.Series(pd.arrays.ArrowStringArray(encoded.dictionary), first_lines)
        return cls(values, codes, cells.index)

    @classmethod
    def row_by_row(cls, cells: pd.Series) -> "Distinct":
        """Give each row a value of its own, without looking for repeats."""
        dtype = np.int32 if len(cells) < 2**31 else np.int64
        return cls(cells, np.arange(len(cells), dtype=dtype), cells.index)

    def __len__(self) -> int:
        """Count the values, not the rows."""
        return len(self.values)

    def read_as(self, values: pd.Series) -> "Distinct":
        """Replace each value by another spelling, a number or a date."""
        return replace(self, values=values)

    def where(self, keep: Any) -> "Distinct":
        """Keep only some of the values. The rows of the others become missing."""
        keep = np.asarray(keep, bool)
        if keep.all():
            return self

        kept = self.values[keep]
        renumbered = np.full(len(self) + 1, -1, self.codes.dtype)  # the code −1 picks the last entry, and so stays −1
        renumbered[:-1][keep] = np.arange(len(kept), dtype=renumbered.dtype)

        if len(self) == len(self.lines):  # the codes are 0, 1, 2, ..., and need no looking up
            return Distinct(kept, renumbered[:-1], self.lines)
        return Distinct(kept, renumbered[self.codes], self.lines)

    def without_blanks(self) -> "Distinct":
        lengths = compute.binary_length(as_arrow(self.values))
        return self if compute.min(lengths).as_py() else self.where(lengths.to_numpy() > 0)

    def on_rows(self, rows: Mask | Ints | slice) -> "Distinct":
        """Keep only some of the rows, and the values that they have."""
        codes, lines = self.codes[rows].copy(), self.lines[rows]
        present = np.flatnonzero(codes >= 0)
        codes[present], used = pd.factorize(codes[present])
        first = present[_first_places(codes[present], len(used))]

        # Arrow joins all of a long column's chunks before it takes any value, so those past the last go first.
        values = self.values.iloc[: used.max(initial=0) + 1].iloc[used]
        return Distinct(values.set_axis(lines[first]), codes, lines)

    def head(self, count: int) -> "Distinct":
        """Keep the first `count` rows that have a value."""
        present = np.flatnonzero(self.codes[: 4 * count] >= 0)  # most columns have enough near the top
        if len(present) < count:
            present = np.flatnonzero(self.codes >= 0)
        return self.on_rows(present[:count])

    def counts(self) -> Ints:
        """Count the rows that have each value."""
        return np.bincount(self.codes + 1, minlength=len(self) + 1)[1:]

    def share(self, matches: Any) -> float:
        """Return the share of rows whose value matches, among those that have a value. It is 0 if none has."""
        matches = np.asarray(matches, bool)
        if not matches.any():
            return 0.0
        if matches.all():
            return 1.0
        return float(np.average(matches, weights=self.counts()))

    def rows(self) -> pd.Series:
        """Return the full column, with a value for each line."""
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
    """Return where each of the codes 0, 1, 2, ... first appears, given that they first appear in that order."""
    if count and len(codes) > _SAMPLE and codes[:_SAMPLE].max() == count - 1:
        codes = codes[:_SAMPLE]  # every code has appeared by then

    # The running maximum steps up at each first appearance.
    return np.searchsorted(np.maximum.accumulate(codes), np.arange(count, dtype=codes.dtype))
