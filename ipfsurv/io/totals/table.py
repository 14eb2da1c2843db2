"""A frame as the search for totals sees it: keys that tell its rows apart, and amounts that may add up."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.io.columns import patterns
from ipfsurv.labels.totals import Says, what_it_says
from ipfsurv.solvers.arrays import Floats, Ints, Mask

SAMPLE_ROWS = 5000
"""The first rows of a longer frame show whether it can be a table of counts."""
_LIKELY_COUNTS = 4


class Table:
    """If `counts` are given, they are the amounts and every column of the frame holds labels.

    Otherwise the amounts are the frame's numbers that are not needed as keys, and any of them may be a rate.
    `intervals` names the columns whose numbers are known to be ages or times.
    """

    def __init__(
        self, frame: pd.DataFrame, counts: Mapping[str, Floats] | None = None, intervals: Collection[str] = ()
    ) -> None:
        self.frame, self.counts, self.intervals = frame, counts, intervals
        self.numeric = [name for name, kind in frame.dtypes.items() if kind.kind in "iuf"]
        self.texts = [name for name, kind in frame.dtypes.items() if kind.kind not in "iuf"]
        self._levels: dict[str, tuple[Ints, list[Any]]] = {}
        self._groups: dict[tuple[str, ...], Ints] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def _coded(self, name: str) -> tuple[Ints, list[Any]]:
        if name not in self._levels:
            column = self.frame[name]
            try:
                codes, labels = pd.factorize(column, use_na_sentinel=False)
            except TypeError:  # cells that hold lists
                codes, labels = pd.factorize(column.astype(str), use_na_sentinel=False)
            self._levels[name] = codes, labels.astype(object).where(labels.notna(), None).tolist()
        return self._levels[name]

    def codes(self, name: str) -> Ints:
        """Give each row's level, in order of appearance. A blank is a level too."""
        return self._coded(name)[0]

    def labels(self, name: str) -> list[Any]:
        """Give each level's label, with None for a blank."""
        return self._coded(name)[1]

    def groups(self, names: Iterable[str]) -> Ints:
        """Number each row's combination of these columns. Some numbers may go unused."""
        names = tuple(names) if len(self) else ()
        if names not in self._groups:
            codes, sizes = [self.codes(name) for name in names], [len(self.labels(name)) for name in names]

            # In a grid, a row's place serves, and is far quicker to find.
            is_grid = 0 < len(names) < 32 and prod(sizes) <= 4 * len(self)
            self._groups[names] = np.ravel_multi_index(codes, sizes) if is_grid else patterns(codes, len(self))[0]
        return self._groups[names]

    def count_groups(self, names: Iterable[str]) -> int:
        return int(np.count_nonzero(np.bincount(self.groups(names))))

    def blank(self, name: str) -> Mask:
        return self.frame[name].isna().to_numpy()

    @cached_property
    def words(self) -> dict[str, Ints]:
        """What each row's label says, in the columns that have both a word for a total and something else."""
        found = {}
        for name in self.texts:
            if self.frame[name].dtype.kind == "O":
                says = np.array([what_it_says(label) for label in self.labels(name)], np.int8)
                if says.any() and not says.all():
                    found[name] = says[self.codes(name)]
        return found

    @cached_property
    def says_total(self) -> Mask:
        """Mark the rows that have a word such as "Total" in any column."""
        return np.any([np.zeros(len(self), bool), *(says == Says.TOTAL for says in self.words.values())], axis=0)

    def is_marked(self, name: str) -> Mask:
        """Mark the rows that may be sums over a column, since it is blank in them or has a word for a total."""
        return self.blank(name) | (self.words.get(name, 0) > 0)

    def tells_apart(self, names: Iterable[str]) -> bool:
        """Say whether no two rows have the same labels. Rows such as "Subtotal" may, and do not count."""
        groups = self.groups(names)[~self.says_total]
        return bool(np.bincount(groups).max(initial=0) <= 1)

    @cached_property
    def keys(self) -> list[str]:
        """The fewest columns that tell the rows apart; or if none do, as with most records, all that hold text."""
        # A column that is mostly blank holds notes.
        texts = [name for name in self.texts if self.blank(name)[~self.says_total].sum() <= len(self) / 2]
        keys = list(texts)
        for name in self._numbers_that_may_be_labels(texts):
            if self.tells_apart(keys):
                break
            keys.append(name)
        if not self.tells_apart(keys):
            return texts

        # A code beside its label, or a flag, would only split the groups.
        distinct = self.count_groups(keys)
        for name in reversed(keys):
            rest = [key for key in keys if key != name]
            if rest and self.count_groups(rest) == distinct:
                keys = rest
        return keys

    @cached_property
    def has_distinct_rows(self) -> bool:
        return self.tells_apart(self.keys)

    def _numbers_that_may_be_labels(self, texts: list[str]) -> list[str]:
        """List the numbers that recur, with those first that recur evenly, as years and ages do and counts do not."""
        whole = [
            name for name in self.numeric if self.frame[name].dtype.kind != "f" or _is_whole(_floats(self.frame[name]))
        ]
        if self.counts is None and whole == self.numeric:
            whole = whole[:-1]  # something must be left to add up

        times = {name: np.bincount(self.codes(name)[~self.says_total]) for name in whole}
        times = {name: found[found > 0] for name, found in times.items()}
        recurring = [name for name in whole if 1 < len(times[name]) <= times[name].sum() / 2]
        recurring.sort(key=lambda name: times[name].min() < times[name].max() / 2)

        # Numbers that do not recur are labels only if the rows have no others, as with a list of ages or of ids.
        varying = [name for name in whole if len(times[name]) > 1]
        is_unlabelled = all(len(self.labels(name)) == 1 for name in texts)
        return list(dict.fromkeys([*recurring, *varying[: int(is_unlabelled)]]))

    @cached_property
    def amounts(self) -> Floats:
        """These have a row for each of the frame's, and NaN for what is missing or infinite."""
        if self.counts is not None:
            columns = list(self.counts.values())
        else:
            names = [name for name in self.numeric if name not in self.keys and not self._is_code(name)]
            columns = [_floats(self.frame[name]) for name in names]

        amounts = np.array(columns, float).reshape(len(columns), len(self)).T
        amounts[np.isinf(amounts)] = np.nan
        return amounts

    def _is_code(self, name: str) -> bool:
        """Say whether a column merely numbers the levels of a key, as 1, 2 and 9 do for the sexes and their total."""
        values = _floats(self.frame[name])
        for key in self.keys:
            codes = self.codes(key)
            by_level = np.empty(len(self.labels(key)))
            by_level[codes] = values
            if len(by_level) <= len(self) / 2 and np.array_equal(by_level[codes], values, equal_nan=True):
                return _is_whole(values) and np.nanmax(values, initial=0) < 100
        return False

    @cached_property
    def units(self) -> Floats:
        return np.array([_unit_of(values) for values in self.amounts.T])

    @cached_property
    def likely_counts(self) -> list[Floats]:
        """These are the few amounts that are likeliest to be counts, as they are whole and large, with 0 for NaN."""
        amounts = self.amounts
        if amounts.shape[1] > _LIKELY_COUNTS:
            amounts = amounts[:, np.lexsort((-np.nansum(amounts, axis=0), self.units < 1))[:_LIKELY_COUNTS]]
        return [np.where(np.isnan(values), 0, values) for values in amounts.T]

    @cached_property
    def holds_people(self) -> bool:
        """Say whether an amount is coded 0 and 1, or 1 and 2, in every row. That of a total would be more."""
        coded = (set(pd.unique(values[~np.isnan(values)])) for values in self.amounts.T)
        return len(self) > 3 and any(codes in ({0, 1}, {1, 2}) for codes in coded)


def could_be_counts(sample: pd.DataFrame, *, numbers_are_labels: bool = False) -> bool:
    """Return False if the first rows of a long frame show that it holds records."""
    has_many_dates = [column.dtype.kind == "M" and column.nunique() > len(sample) / 20 for _, column in sample.items()]
    if sum(has_many_dates) > 1:
        return False

    # With an empty set of counts, every column is taken as labels.
    table = Table(sample, {} if numbers_are_labels else None)
    has_ids = any(len(table.labels(key)) > 0.9 * len(sample) for key in table.keys)
    return table.has_distinct_rows and len(table.keys) > 1 and not has_ids


def _floats(column: pd.Series) -> Floats:
    return column.to_numpy(float, na_value=np.nan)


def _is_whole(values: Floats) -> bool:
    return bool(np.all(np.isnan(values) | (values == np.floor(values))))


def _unit_of(values: Floats) -> float:
    """Find what an amount is rounded to: 0.25 for 1.25 and 3.5, and 100 for 200 and 700."""
    sample = np.abs(values[np.isfinite(values) & (values != 0)][:2000])
    for decimals in range(7):
        scaled = sample * 10.0**decimals
        if len(sample) and scaled.max() < 2**53 and np.allclose(scaled, scaled.round(), rtol=1e-12, atol=0):
            return float(np.gcd.reduce(scaled.round().astype(np.int64))) / 10.0**decimals

    # The numbers were not rounded, but they may have been stored with seven digits.
    return float(sample.max(initial=1e-300)) * 1e-7
