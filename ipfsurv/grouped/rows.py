"""The rows of a table that is already grouped: which are totals, and the cell of each of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension, intervals_of_rows, with_unit_of_labels
from ipfsurv.cube.ledger import TOTALS, Account, gaps, report
from ipfsurv.cube.meaning import Meaning
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError, silenced
from ipfsurv.io import columns
from ipfsurv.io.totals.choice import choosing_totals
from ipfsurv.io.totals.table import SAMPLE_ROWS, Table, could_be_counts
from ipfsurv.labels.bands import unknown_ages
from ipfsurv.labels.names import find_name
from ipfsurv.labels.totals import any_says_total
from ipfsurv.solvers.arrays import Floats, Ints, Mask

_LABEL_TYPES = ("string", "integer", "boolean", "date", "datetime", "mixed-integer", "empty")


@dataclass(frozen=True, eq=False)
class Key:
    """A dimension, and each row's place along it: −1 for a total, or where the label is missing."""

    dim: Dimension
    codes: Ints
    unknown: Sequence[Any] = ()
    """Labels that count as missing, such as the age "Not Stated"."""


class GroupedRows:
    """A user's table: the columns that were named, its `other` columns of labels, and which rows are `totals`."""

    def __init__(
        self,
        table: Any,
        amounts: Sequence[str | None],
        keys: Sequence[str | None],
        end: str | None,
        keep_totals: bool,
        time: str | None = None,
    ) -> None:
        self.frame = columns.select(table, [*amounts, *keys, end])
        self.end = end
        self.amounts = {name: columns.numbers(self.frame[name], negative=False) for name in columns.named(amounts)}
        self.other = _other_labels(table, list(self.frame), self.frame.index)
        labels = {name: self.frame[name] for name in columns.named(keys)} | dict(self.other.items())
        keyed = pd.DataFrame(labels, self.frame.index, copy=False)

        self.totals: Mask = np.zeros(len(self.frame), bool)
        with choosing_totals() as choice:
            if choice.named is not None:
                self.totals = choice.named_rows(keyed)
            elif labels and not keep_totals and _may_have_totals(keyed):
                self.totals = choice.found_rows(Table(keyed, self.amounts, columns.named([time])), keyed.columns)

    def __len__(self) -> int:
        return len(self.frame)

    def labels(self, name: str) -> pd.Series:
        """A column without its totals."""
        column = self.frame[name] if name in self.frame else self.other[name]
        return column.mask(self.totals) if self.totals.any() else column

    def group(self, name: str, role: str | None = None) -> Key:
        found = columns.factor(self.labels(name))
        found = found.used() if self.totals.any() else found
        return Key(Dimension(name, found.labels, role=role), found.codes)

    def ages(self, name: str) -> tuple[pd.Series, list[Any]]:
        """The column of time without its totals and unknown ages; and the labels of those ages."""
        column = self.labels(name)
        unknown = [] if columns.is_numeric(column) else unknown_ages(list(column.dropna().unique()))
        return column.mask(column.isin(unknown)) if unknown else column, unknown

    def time(self, name: str, open_from: float = np.inf) -> Key:
        column, unknown = self.ages(name)
        intervals, codes = intervals_of_rows(column, None if self.end is None else self.labels(self.end), open_from)
        meaning = with_unit_of_labels(Meaning(), [] if columns.is_numeric(column) else column.dropna().unique())
        return Key(Dimension.spanning(intervals, "time", meaning), codes, unknown)

    def keys(self, by: Sequence[str], time: str | None) -> list[Key]:
        groups = [self.group(name) for name in by]
        for key in groups:
            columns.warn_of_lookalikes(key.dim.name, key.dim.labels)
        return groups if time is None else [*groups, self.time(time)]

    def exclude_gaps(self, account: Account, keys: Sequence[Key], counted: str = "death") -> None:
        """Leave out totals, and rows that lack a label or an amount, with a warning."""
        account.drop(TOTALS, self.totals)
        labels = {key.dim.name: (key.codes < 0) & ~self.totals for key in keys}
        account.drop_missing(labels | {name: gaps(np.where(self.totals, 0, v)) for name, v in self.amounts.items()})
        report(account.ledger(0, 0), {key.dim.name: key.unknown for key in keys}, counted)


def _may_have_totals(labels: pd.DataFrame) -> bool:
    """Return False for a long table of records that has no word for a total."""
    if len(labels) <= SAMPLE_ROWS or could_be_counts(labels.iloc[:SAMPLE_ROWS], numbers_are_labels=True):
        return True
    texts = (pd.Series(column.dropna().unique()) for _, column in labels.items() if column.dtype.kind == "O")
    return any(any_says_total(distinct.astype(str)) for distinct in texts)


def _other_labels(table: Any, named: Sequence[str], index: pd.Index) -> pd.DataFrame:
    """The columns that were not named and could be labels. They can mark totals, and tell rows apart."""
    available = columns.column_names(table)
    used = {*named, *(find_name(name, available) for name in named)}
    names = [name for name in available if isinstance(name, str) and name not in used and available.count(name) == 1]
    try:
        with silenced():
            other = columns.select(table, names) if names else pd.DataFrame()
    except DataError:  # a column that nobody asked for must not stop the job
        other = pd.DataFrame()
    return pd.DataFrame({name: column for name, column in other.items() if _holds_labels(column)}, index, copy=False)


def _holds_labels(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind == "O":
        return pd.api.types.infer_dtype(column) in _LABEL_TYPES
    return column.dtype.kind in "biuMU"


class Cells:
    """The cell of each row that an account has kept."""

    def __init__(self, keys: Sequence[Key], account: Account) -> None:
        self.dims, self.account = [key.dim for key in keys], account
        check_size({dim.name: len(dim) for dim in self.dims})
        self.places = account.kept(np.zeros(len(account.index), np.intp))
        for key in keys:
            self.places = self.places * len(key.dim) + account.kept(key.codes)

    def add_up(self, values: Floats) -> Floats:
        shape = [len(dim) for dim in self.dims]
        return np.bincount(self.places, self.account.kept(values), prod(shape)).reshape(shape).astype(float)

    def have_rows(self) -> Mask:
        return self.add_up(np.ones(len(self.account.index))) > 0
