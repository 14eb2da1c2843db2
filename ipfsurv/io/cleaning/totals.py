"""Rows that are totals of other rows. Arithmetic decides, and a word such as "Total" only lowers the bar."""

import re
from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from math import log10

import numpy as np
import pandas as pd

from ipfsurv.errors import listing, plural, warn
from ipfsurv.io import findings
from ipfsurv.io.cleaning.numbers import NUMBER
from ipfsurv.labels.bands import interval_order, nested_intervals
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.wording import option


class Support(IntEnum):
    """What a row's label says for its being a total."""

    NONE = 0
    LOOSE = 1
    """Such as "Both", which can as well be the arm of a trial."""
    PLAIN = 2
    """Such as "Total"."""


_TOTAL = (
    "((grand|sub)[ -]?)?(total[eist]?|totaal)( .{1,40})?|.{1,40} total|sum|overall|(ins)?gesamt|zusammen"
    "|summ[ae]|ensemble|i alt|yhteensä|ogółem|razem|celkem|spolu|összesen|ukupno|skupaj|kokku|toplam|σύνολο|всего"
    "|итого|合計|合计"
)
_PLAIN = f"(?i)({_TOTAL}):?"
_EVERYONE = "persons|combined|_?t|btsx|(alle|tous|toutes|todos|todas|ambos)( .+)?"
_LOOSE = rf"(?i)all( \w+){{0,2}}|both( \w+)?|{_EVERYONE}"


def support_of(label: object) -> Support:
    if not isinstance(label, str):
        return Support.NONE
    if re.fullmatch(_PLAIN, label.strip()):
        return Support.PLAIN
    return Support.LOOSE if re.fullmatch(_LOOSE, label.strip()) else Support.NONE


def has_plain_word(labels: pd.Series) -> bool:
    """A quick look at many labels."""
    return bool(labels.str.contains(f"(?i)^ *(?:{_TOTAL.replace('(', '(?:')}):? *$").any())


SLACK = 2e-3
"""Official totals often hold a few deaths of unknown age or sex, which no row shows."""


class Others(IntEnum):
    """What the columns that do not add up say."""

    AGREE = 0
    """There are none, or they repeat the parts' value, as the population of several causes does."""
    BETWEEN = 1
    """They lie among the parts' values, as a rate does."""
    DISAGREE = 2
    OUTNUMBER = 3
    """More of them disagree than add up, as among the many measurements of a record."""


_DIGITS_NEEDED = {
    Support.PLAIN: (0.0, 0.5, 2.5, 9.0),
    Support.LOOSE: (0.0, 2.5, 7.0, 12.0),
    Support.NONE: (4.0, 4.0, 9.0, 15.0),
}
"""By what the other columns say. Four digits mean that chance would do as well once in 10,000 tables."""
_DOUBT = 3.0
"""Evidence within this many digits of proof is worth a warning."""


@dataclass(frozen=True)
class Parts:
    """The rows that may make up a total. Each array has a row for each group, and a column for each amount."""

    sums: Floats
    least: Floats
    greatest: Floats
    count: Ints
    nonzero: Ints
    incomplete: Mask
    """Whether a part is suppressed or absent, so that a true total may exceed the sum."""

    @classmethod
    def stacked(cls, values: Floats) -> "Parts":
        """From an array of parts × groups × amounts."""
        missing, filled = np.isnan(values), np.nan_to_num(values)
        return cls(
            filled.sum(axis=0),
            np.fmin.reduce(values),
            np.fmax.reduce(values),
            (~missing).sum(axis=0),
            (filled != 0).sum(axis=0),
            missing.sum(axis=0) > 0,
        )

    @classmethod
    def grouped(cls, values: Floats, groups: Ints, size: int) -> "Parts":
        """From rows × amounts, and the group of each row."""

        def by_group(reduce: np.ufunc, start: float, cells: np.ndarray) -> np.ndarray:
            result = np.full((size, values.shape[1]), start)
            reduce.at(result, groups, cells)
            return result

        missing, filled = np.isnan(values), np.nan_to_num(values)
        return cls(
            by_group(np.add, 0.0, filled),
            by_group(np.fmin, np.nan, values),
            by_group(np.fmax, np.nan, values),
            by_group(np.add, 0, ~missing),
            by_group(np.add, 0, filled != 0),
            by_group(np.add, 0, missing) > 0,
        )


@dataclass(frozen=True)
class Evidence:
    """`digits` is −log10 of the chance of such sums, in the amounts that add up in every group.

    `nearly` is the same, with the amounts that add up in most groups.
    """

    digits: float
    nearly: float
    others: Others
    support: Support

    def proves(self, handicap: float) -> bool:
        """`handicap` is more digits to find: for the number of candidates that were tried, for instance."""
        return self.digits > _DIGITS_NEEDED[self.support][self.others] + handicap

    def raises_doubt(self, handicap: float) -> bool:
        if self.support > Support.NONE:
            return self.nearly > 0
        return self.nearly > _DIGITS_NEEDED[self.support][self.others] + handicap - _DOUBT


def weigh(
    totals: Floats, parts: Parts, units: Floats, support: Support, *, counts: bool, alone: bool = False
) -> Evidence:
    """`units` are what each amount is rounded to. With `counts`, no amount can be a rate.

    A sum of one number is no evidence, unless a word supports it or the part stands `alone`.
    """
    known = ~np.isnan(totals) & (parts.count > 0)
    gaps = np.abs(totals - parts.sums)
    rounded = (units != 1) & (np.abs(totals) >= 20 * units)
    equal = known & (gaps <= np.maximum(SLACK * np.abs(totals), rounded * units * np.sqrt(parts.count)))
    possible = equal | ~known | (parts.incomplete & (totals > parts.sums))
    informative = known & (parts.sums != 0)
    share = (equal & informative).sum(axis=0) / np.maximum(informative.sum(axis=0), 1)
    adds_up = possible.all(axis=0) & ((share >= 0.5) | (support == Support.PLAIN))
    nearly = adds_up | (share >= 0.75)

    telling = equal & (parts.nonzero >= (1 if alone or support > Support.NONE else 2))
    digits = np.zeros(len(units))
    for amount in np.flatnonzero(nearly):
        rows = telling[:, amount]
        sizes, first = np.unique(np.abs(totals[rows, amount]), return_index=True)  # a repeated sum tells nothing new
        odds = sizes / (2 * gaps[rows, amount][first] + units[amount])
        digits[amount] = np.log10(np.maximum(odds, 1)).sum()

    repeats = (~known | ((totals == parts.least) & (totals == parts.greatest))).all(axis=0)
    between = ~known | ((totals >= parts.least - units) & (totals <= parts.greatest + units))
    unexplained = ~(nearly | repeats | possible.all(axis=0))
    if not unexplained.any():
        others = Others.AGREE
    elif not counts and not (outside := unexplained & (~between).any(axis=0)).any():
        others = Others.BETWEEN
    else:
        others = Others.OUTNUMBER if not counts and outside.sum() > (digits > 0).sum() else Others.DISAGREE
    failed = counts and (unexplained | (nearly & ~adds_up & ~repeats)).any()
    return Evidence(0.0 if failed else float(digits[adds_up].sum()), float(digits.sum()), others, support)


def unit_of(values: Floats) -> float:
    """What an amount is rounded to: 0.01 for 1.25 and 3.5, and 100 for 200 and 700."""
    sample = np.abs(values[np.isfinite(values) & (values != 0)][:2000])
    for decimals in range(7):
        scaled = sample * 10.0**decimals
        if len(sample) and scaled.max() < 2**53 and np.allclose(scaled, scaled.round(), rtol=1e-12, atol=0):
            return float(np.gcd.reduce(scaled.round().astype(np.int64))) / 10.0**decimals
    return float(sample.max(initial=1e-300)) * 1e-7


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


_MOST_CELLS = 50_000_000
"""Of levels × groups × amounts: 400 MB."""
_FOR_A_NUMBER = 3.0
"""More digits of evidence, since a label such as 62 is seldom a total."""
_FOR_RECORDS = 12.0
"""More digits, where the rows look like people."""
_MOST_INTERVALS = 300
"""A key with more levels does not hold ages."""
_GUIDES = 4
"""Amounts whose sums over all groups suggest which levels to test."""


def totals_among_levels(table: Table, key: str) -> list[Finding]:
    codes, groups = table.codes(key), _groups(table, key)
    shape = (int(codes.max()) + 1, int(groups.max()) + 1, table.amounts.shape[1])
    if shape[0] < 2 or shape[1] > 0.75 * len(codes) or not 0 < np.prod(shape, dtype=float) <= _MOST_CELLS:
        return []
    siblings = _Siblings(table, key, groups, shape)
    if not table.has_indicator and table.frame[key].dtype.kind == "O":
        siblings.find_wider_intervals()
        levels = [level for level in range(shape[0]) if level not in siblings.totals]
        siblings.find_subtotals(levels)
        siblings.find_subtotals([level for level in reversed(levels) if level not in siblings.totals])
    siblings.find_grand_totals()
    return siblings.findings()


def _groups(table: Table, key: str) -> Ints:
    """By the other keys, but for those that follow from this one, as a region does from its district."""
    levels = table.codes(key).max()
    return table.groups(name for name in table.keys if table.groups([key, name]).max() > levels)


class _Siblings:
    def __init__(self, table: Table, key: str, groups: Ints, shape: tuple[int, int, int]) -> None:
        self.table, self.key, self.groups, self.codes = table, key, groups, table.codes(key)
        self.values = np.full(shape, np.nan)
        self.values[self.codes, groups] = table.amounts
        self.present = np.zeros(shape[:2], int)
        np.add.at(self.present, (self.codes, groups), 1)
        self.values[self.present > 1] = np.nan  # several rows called "Subtotal" are told apart by their place
        self.support = np.full(shape[0], int(Support.PLAIN))
        np.minimum.at(self.support, self.codes, table.strongest(table.marks))
        sums = np.nansum(self.values, axis=1)
        whole_first = np.lexsort((-sums.sum(axis=0), table.units < 1))
        self.guides = sums[:, whole_first[:_GUIDES]]
        self.totals: dict[int, Sequence[int]] = {}
        """The parts of each."""
        self.doubts: list[int] = []

    def _weigh(self, level: int, parts: Sequence[int]) -> Evidence:
        support = Support.NONE if len(parts) == 1 else Support(self.support[level])
        found, table = Parts.stacked(self.values[list(parts)]), self.table
        return weigh(self.values[level], found, table.units, support, counts=table.has_counts, alone=len(parts) == 1)

    def _handicap(self, evidence: Evidence, tries: float) -> float:
        digits = _FOR_RECORDS if self.table.has_indicator else 0.0
        if evidence.support == Support.NONE:
            digits += log10(tries) + (_FOR_A_NUMBER if self.key in self.table.numeric else 0.0)
        return digits

    def find_wider_intervals(self) -> None:
        """Levels such as 15-64 or 75+, among the finer ages that they span."""
        if len(self.values) > _MOST_INTERVALS:
            return
        labels = self.table.frame[self.key].iloc[np.unique(self.codes, return_index=True)[1]].tolist()
        for level, parts in nested_intervals(labels).items():
            self.support[level] = max(self.support[level], Support.LOOSE)
            if len(parts) > 1 and self._weigh(level, parts).proves(0):
                self.totals[level] = parts

    def find_subtotals(self, levels: Sequence[int]) -> None:
        """Levels that are the sum of a run just before them. A subtotal then stands for its run, so they may nest."""
        found: dict[int, Sequence[int]] = {}
        standing: list[int] = []
        running = [[0.0] for _ in self.guides.T]
        for level in levels:
            sums = self.guides[level].tolist()
            for start in _starts_of_runs(running, sums):
                evidence = self._weigh(level, standing[start:])
                if evidence.proves(self._handicap(evidence, len(levels)) + log10(len(levels))):
                    found[level] = standing[start:]
                    del standing[start:]
                    for cumulative in running:
                        del cumulative[start + 1 :]
                    break
            standing.append(level)
            for cumulative, value in zip(running, sums, strict=True):
                cumulative.append(cumulative[-1] + value)
        nested = any(len(parts) > 1 for parts in found.values())
        for level, parts in found.items():
            # Two equal levels are a total and its only part, like a city and its state, only in a hierarchy.
            if len(parts) > 1 or self.support[level] or (nested and not self.support[parts[0]]):
                self.totals[level] = parts

    def find_grand_totals(self) -> None:
        """Levels that are the sum of all the others, wherever they stand."""
        left = np.setdiff1d(np.arange(len(self.values)), list(self.totals))
        worded = left[self.support[left] > Support.NONE]
        largest = left[self.guides[left].argmax(axis=0)]
        for level in dict.fromkeys([*worded[:20].tolist(), *largest.tolist()]):
            others = left[(left != level) & ~np.isin(left, list(self.totals))]
            unworded = others[self.support[others] == Support.NONE]
            for parts in (others.tolist(), *([unworded.tolist()] if len(unworded) < len(others) else [])):
                if len(parts) < (1 if self.support[level] else 2):
                    continue
                evidence = self._weigh(level, parts)
                handicap = self._handicap(evidence, len(left))
                if evidence.proves(handicap):
                    self.totals[level] = parts
                    break
                if self.table.has_indicator:  # people are not suspected on a word
                    evidence, handicap = replace(evidence, support=Support.NONE), _FOR_A_NUMBER
                if len(parts) > 1 and evidence.raises_doubt(handicap):
                    self.doubts.append(level)

    def findings(self) -> list[Finding]:
        """A total stays in a group that has none of its parts, since there it is all that is known."""
        found = []
        for level, parts in self.totals.items():
            has_parts = self.present[list(parts)].sum(axis=0) > 0
            found.append(Finding(self.key, np.flatnonzero((self.codes == level) & has_parts[self.groups]), True))
        doubts = [level for level in dict.fromkeys(self.doubts) if level not in self.totals]
        return found + [Finding(self.key, np.flatnonzero(self.codes == level), False) for level in doubts]


def _starts_of_runs(running: Sequence[Sequence[float]], sums: Sequence[float]) -> list[int]:
    """Where a run must start to come to one of these sums, given the running totals of each guide."""
    starts = set()
    for cumulative, value in zip(running, sums, strict=True):
        target = cumulative[-1] - value
        place = bisect_left(cumulative, target)
        near = [start for start in (place - 1, place) if 0 <= start < len(cumulative) - 1]
        nearest = min(near, key=lambda start: abs(cumulative[start] - target), default=None)
        if value > 0 and nearest is not None and abs(cumulative[nearest] - target) <= SLACK * value:
            starts.add(nearest)
    return sorted(starts)


_FOR_A_RUN = 1.0
"""More digits of evidence, where only their place says which rows are the parts."""
_MOST_PATTERNS = 64
"""Of marked columns. A table with more is merely full of gaps."""


def totals_by_mark(table: Table, searched: Collection[str], known: Mask) -> list[Finding]:
    """Marked rows that are the sum of those with the same other labels, or of the run above or below them."""
    keys = table.keys or table.texts
    worded = np.zeros(len(known), bool)
    for name, support in table.marks.items():
        if name in searched:
            worded |= support == Support.PLAIN
    marked = worded.copy()
    for name in table.keys:
        if name in searched:
            marked |= table.blank(name)
    marked &= ~known
    if table.has_indicator or not table.amounts.size or not marked.any():
        return []
    found, known = [], known.copy()
    for rows, summed in _patterns(table, keys, marked):
        if known[rows].any() or (len(rows) == 1 and worded[rows[0]] and _is_one_of_many(table, rows[0], known)):
            continue
        detail = ~known & ~worded
        detail[rows] = False
        word = Support.PLAIN if worded[rows].all() else Support.NONE
        for places, parts, handicap in _possible_parts(table, rows, detail, [key for key in keys if key not in summed]):
            sums = Parts.grouped(table.amounts[parts], places[parts], len(rows))
            evidence = weigh(table.amounts[rows], sums, table.units, word, counts=table.has_counts)
            if (
                np.isin(np.arange(len(rows)), places[parts]).all()
                and parts.sum() > len(rows)
                and evidence.proves(handicap)
            ):
                found.append(Finding(_marking(table, rows, summed), rows, True))
                known[rows] = True
                break
    return found


def _patterns(table: Table, keys: list[str], marked: Mask) -> Iterator[tuple[Ints, list[str]]]:
    """Marked rows, by the keys in which they have no label that an unmarked row has. Subtotals come first."""
    rows = np.flatnonzero(marked)
    foreign = np.zeros((len(rows), len(keys)), bool)
    for place, key in enumerate(keys):
        foreign[:, place] = ~np.isin(table.codes(key)[rows], table.codes(key)[~marked])
    patterns, kinds = np.unique(foreign, axis=0, return_inverse=True)
    for kind in np.argsort(patterns.sum(axis=1), kind="stable")[:_MOST_PATTERNS]:
        alike = rows[kinds.ravel() == kind]
        summed = [key for key, is_summed in zip(keys, patterns[kind], strict=True) if is_summed]
        yield alike, summed
        if len(alike) > 1:  # a grand total may look just like the subtotals above it
            yield alike[:-1], summed
            yield alike[-1:], summed


def _possible_parts(table: Table, rows: Ints, detail: Mask, shared: list[str]) -> Iterator[tuple[Ints, Mask, float]]:
    """For each way to choose: the total to which every row would belong, which rows do, and a handicap."""
    groups = table.groups(shared)
    if len(np.unique(groups[rows])) == len(rows):
        places = pd.Index(groups[rows]).get_indexer(groups)
        yield places, detail & (places >= 0), 0.0
    following = np.searchsorted(rows, np.arange(len(detail)))
    yield following, detail & (following < len(rows)), _FOR_A_RUN
    yield following - 1, detail & (following > 0), _FOR_A_RUN


def _is_one_of_many(table: Table, row: int, known: Mask) -> bool:
    """Whether other rows with the same word, and no more blanks, have failed to add up."""
    names = [name for name, support in table.marks.items() if support[row]]
    alike = np.ones(len(known), bool)
    for name in table.frame:
        alike &= (
            table.codes(name) == table.codes(name)[row]
            if name in names
            else table.blank(name) == table.blank(name)[row]
        )
    return (alike & ~known).sum() > 1


def _marking(table: Table, rows: Ints, summed: list[str]) -> str:
    worded = [name for name, support in table.marks.items() if support[rows].any()]
    return (worded or summed or table.keys)[0]


def totals_by_place(table: Table, searched: Collection[str], known: Mask) -> list[Finding]:
    """Rows called a total that can be nothing else, even if hidden parts or rates keep them from adding up.

    They are the only word among ages or years, or they lack a label that every other row has.
    """
    found = []
    for name, support in table.marks.items():
        if name not in searched or table.has_indicator:
            continue
        column = table.frame[name]
        others = column[(support == Support.NONE) & ~known].dropna()
        labels = [str(label) for label in others.unique()]
        if labels and interval_order(labels):
            rows = support > Support.NONE
        elif labels and all(re.fullmatch(NUMBER, label) for label in labels):
            rows = (support == Support.PLAIN) & ((support == Support.PLAIN).sum() <= others.value_counts().max())
        elif not labels:
            lacking = [table.blank(key) for key in table.keys if not table.blank(key)[support == Support.NONE].any()]
            rows = (support == Support.PLAIN) & np.any(lacking, axis=0)
        else:
            continue
        if (rows := rows & ~known).any():
            found.append(Finding(name, np.flatnonzero(rows), True))
    return found


def total_rows(keys: pd.DataFrame, amounts: Mapping[str, Floats]) -> Mask:
    """The totals of a table whose `amounts` are known to be counts. Warns of them, and of those in doubt."""
    if len(keys) > SAMPLE_ROWS and not could_be_counts(keys.iloc[:SAMPLE_ROWS], numbers_are_labels=True):
        texts = (pd.Series(column.dropna().unique()) for _, column in keys.items() if column.dtype.kind == "O")
        if not any(has_plain_word(labels.astype(str)) for labels in texts):
            return np.zeros(len(keys), bool)
    return _settle(Table(keys, amounts), keys.columns)


def totals_in(frame: pd.DataFrame, searched: Collection[str]) -> Mask:
    """The same, where any column of numbers may be a label, a count or a rate.

    Only the `searched` columns can mark a total.
    """
    return _settle(Table(frame), searched)


def _settle(table: Table, searched: Collection[str]) -> Mask:
    found = [finding for key in table.keys if key in searched for finding in totals_among_levels(table, key)]
    for step in (totals_by_mark, totals_by_place):
        found += step(table, searched, _proved_rows(table, found))
    totals = _proved_rows(table, found)
    _announce_totals(table, [finding for finding in found if finding.proved], totals)
    _announce_doubts(table, [finding for finding in found if not finding.proved], totals, searched)
    return totals


def _proved_rows(table: Table, found: list[Finding]) -> Mask:
    rows = np.zeros(len(table.frame), bool)
    for finding in found:
        if finding.proved:
            rows[finding.rows] = True
    return rows


def _marks(table: Table, found: list[Finding]) -> str:
    """Such as: 'T' in column 'sex', and blanks in column 'age'."""
    labels: dict[str, list[object]] = {}
    for finding in found:
        column = table.marking_column(finding)
        labels.setdefault(column, []).extend(table.frame[column].iloc[finding.rows].drop_duplicates())
    phrases = []
    for column, values in labels.items():
        named = pd.Series(values, dtype=object).dropna().unique()
        phrases.append(f"{listing(named, 5) if len(named) else 'by a blank'} in column {column!r}")
    return ", and ".join(phrases)


def _announce_totals(table: Table, proved: list[Finding], totals: Mask) -> None:
    if not proved:
        return
    warn(
        f"Left out {plural(totals.sum(), 'row')} of totals, marked {_marks(table, proved)}. To keep such rows, pass "
        f"{option('keep_totals', True)}."
    )
    if findings.wanted():
        for finding in proved:
            reason = f"a total, marked {_marks(table, [finding])}"
            for line, row in table.frame.iloc[finding.rows].iterrows():
                findings.left_out(line, reason, [findings.as_text(cell) for cell in row.dropna()])


def _announce_doubts(table: Table, doubts: list[Finding], totals: Mask, searched: Collection[str]) -> None:
    doubts = [finding for finding in doubts if not totals[finding.rows].all()]
    if doubts:
        warn(
            f"The rows marked {_marks(table, doubts)} may be totals: their numbers add up in part, or too few do to "
            "prove it. They are kept as a level of their own. If they are totals, remove them."
        )
    told = {table.marking_column(finding) for finding in doubts}
    for name, support in table.support.items():
        kept = (support == Support.PLAIN) & ~totals
        if name in searched and name not in told and kept.any():
            warn(
                f"Column {name!r} has the level {listing(table.frame[name][kept].unique())}. It does not add up to "
                "the other rows, so it is kept as a level of its own. If it is a total, remove those rows."
            )
