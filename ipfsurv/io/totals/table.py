"""A frame as the search for totals sees it: the keys that tell its rows apart, and the amounts beside them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ipfsurv.io.totals.evidence import unit_of
from ipfsurv.io.totals.words import Support, support_of
from ipfsurv.solvers.arrays import Floats, Ints, Mask

SAMPLE_ROWS = 5000
"""The first rows of a longer frame show whether it can be a table of counts."""


@dataclass(frozen=True)
class Finding:
    """Rows that are totals over a column or, if not `proved`, may be."""

    column: str
    rows: Ints
    proved: bool


class Table:
    """Without `counts`, the amounts are the frame's numbers that are not needed to tell its rows apart."""

    def __init__(self, frame: pd.DataFrame, counts: Mapping[str, Floats] | None = None) -> None:
        self.frame, self.has_counts = frame, counts is not None
        self.numeric = [name for name, column in frame.items() if column.dtype.kind in "iuf"]
        self.texts = [name for name in frame if name not in self.numeric]
        self._codes: dict[str, Ints] = {}
        self.support = {name: found for name in self.texts if (found := self._support(name)) is not None}
        """Of each row, in the columns that have a word for a total and some other label or blank."""
        self.keys = self._find_keys()
        """Empty if nothing tells the rows apart, as with most records."""
        self.marks = {name: support for name, support in self.support.items() if self._speaks_of_rows(name)}
        """The support that bears on whether a row is a total."""
        if counts is None:
            counts = {name: _floats(frame[name]) for name in self.numeric if name not in self.keys}
        columns = [np.where(np.isfinite(values), values, np.nan) for values in counts.values()]
        self.amounts: Floats = np.column_stack(columns) if columns else np.zeros((len(frame), 0))

    def codes(self, name: str) -> Ints:
        """Levels in order of appearance. A blank is a level too."""
        if name not in self._codes:
            column = self.frame[name]
            try:
                self._codes[name] = pd.factorize(column, use_na_sentinel=False)[0]
            except TypeError:  # cells that hold lists
                self._codes[name] = pd.factorize(column.astype(str), use_na_sentinel=False)[0]
        return self._codes[name]

    def groups(self, names: Iterable[str]) -> Ints:
        """Each row's combination of these columns, from 0."""
        groups = np.zeros(len(self.frame), np.intp)
        for name in names:
            codes = self.codes(name)
            groups = pd.factorize(groups * (codes.max(initial=0) + 1) + codes)[0]
        return groups

    def blank(self, name: str) -> Mask:
        return self.frame[name].isna().to_numpy()

    @cached_property
    def units(self) -> Floats:
        return np.array([unit_of(values) for values in self.amounts.T])

    @cached_property
    def has_indicator(self) -> bool:
        """Whether an amount is 0, 1 or 2 in every row, as the event of a record is. A total's would be more."""
        worded = self.strongest(self.marks) == Support.PLAIN
        return len(self.frame) > 3 and any(
            _is_indicator(values) and np.isin(values[worded], values[~worded]).all() and not self._codes_a_key(values)
            for values in self.amounts.T
        )

    def _codes_a_key(self, values: Floats) -> bool:
        """Whether the values follow from a key whose levels recur, as a code for sex does."""
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        recurring = [levels for key in self.keys if (levels := self.codes(key)).max() < len(levels) / 2]
        return any(len(np.unique(levels * 4 + codes)) == levels.max() + 1 for levels in recurring)

    def marking_column(self, finding: Finding) -> str:
        """The column in which a reader sees that these rows are totals."""
        if self.blank(finding.column)[finding.rows].all():
            for name, support in self.marks.items():
                if support[finding.rows].all():
                    return name
        return finding.column

    def strongest(self, supports: Mapping[str, Ints]) -> Ints:
        return np.max([np.zeros(len(self.frame), np.int8), *supports.values()], axis=0)

    def _speaks_of_rows(self, name: str) -> bool:
        """A key does, and so does a column of notes. Where ids tell rows apart, a "Total" gastrectomy does not."""
        is_notes = self.blank(name)[self.support[name] == Support.NONE].mean() > 0.5
        levels = self.codes(name).max()
        renames_a_key = any(self.groups([name, key]).max() == levels for key in self.keys)
        lacks_a_key = any(self.blank(key)[self.support[name] == Support.PLAIN].any() for key in self.keys)
        return not self.keys or is_notes or renames_a_key or lacks_a_key

    def _support(self, name: str) -> Ints | None:
        if self.frame[name].dtype.kind != "O":
            return None
        codes = self.codes(name)
        labels = self.frame[name].iloc[np.unique(codes, return_index=True)[1]]
        support = np.array([support_of(label) for label in labels.tolist()], np.int8)
        return support[codes] if support.any() and not support.all() else None

    def _find_keys(self) -> list[str]:
        """Labels first, then whole numbers, until no two rows are alike; less those that prove to be needless."""
        detail = self.strongest(self.support) < Support.PLAIN

        def distinct(names: Iterable[str]) -> int:
            return len(pd.unique(self.groups(names)[detail]))

        labels = [name for name in self.texts if self.blank(name)[detail].sum() <= detail.sum() / 2]
        whole = [name for name in self.numeric if _is_whole(_floats(self.frame[name]))]
        if not self.has_counts and whole == self.numeric:
            whole = whole[:-1]  # something must be left to add up
        whole.sort(key=lambda name: not _is_balanced(self.codes(name)[detail]))
        keys: list[str] = []
        found = min(1, int(detail.sum()))
        for name in (*labels, *whole):
            if found < detail.sum() and (more := distinct([*keys, name])) > found:
                keys, found = [*keys, name], more
        if found < detail.sum():
            return []
        for name in reversed(keys):
            if distinct(rest := [key for key in keys if key != name]) == found:
                keys = rest
        return keys


def could_be_counts(sample: pd.DataFrame, *, numbers_are_labels: bool = False) -> bool:
    """False if the first rows of a long frame show that it holds records."""
    if sum(column.dtype.kind == "M" and column.nunique() > len(sample) / 20 for _, column in sample.items()) > 1:
        return False
    table = Table(sample, {} if numbers_are_labels else None)
    return len(table.keys) > 1 and all(table.codes(key).max() < 0.9 * len(sample) for key in table.keys)


def _floats(column: pd.Series) -> Floats:
    return column.to_numpy(float, na_value=np.nan)


def _is_whole(values: Floats) -> bool:
    return bool(np.all(np.isnan(values) | (values == np.floor(values))))


def _is_indicator(values: Floats) -> bool:
    codes = set(pd.unique(values[~np.isnan(values)]))
    return len(codes) > 1 and codes <= {0, 1, 2} and np.nansum(values) > 2 * max(codes) - 1


def _is_balanced(codes: Ints) -> bool:
    """Whether levels come about equally often, as years and ages do and counts do not."""
    times = np.bincount(codes)
    times = times[times > 0]
    return len(times) > 0 and times.min() >= max(2, times.max() / 2)
