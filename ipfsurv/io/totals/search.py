"""Where totals stand in a table, and which rows are their siblings. `rule.py` judges each that is found here."""

import re
from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.io.totals.rule import SLACK, Sums, Verdict, verdict
from ipfsurv.io.totals.table import Table
from ipfsurv.labels.bands import are_bands, could_be_interval, nested_intervals, read_label
from ipfsurv.labels.levels import digits_as_numbers
from ipfsurv.labels.totals import Says, names_no_ages, says_all
from ipfsurv.solvers.arrays import Floats, Ints, Mask

SECTION = "section"
"""This column keeps the labels of totals that headed sections, without which the other rows would be alike."""

_MOST_INTERVALS = 300
"""A key with more levels does not hold ages."""
_CAUSES = re.compile(r"[A-XZ][0-9]{2}(\.[0-9])? ?[-–] ?[A-Z][0-9]{2}")
"""Ranges of ICD codes, such as I00-I25, are names. Their numbers start again with each letter."""
_MOST_IN_RUNS = 5000
"""A key with more levels is not searched for unlabelled subtotals."""
_MOST_WORDED = 20
"""More labels than this, in one key, are not each the sum of all the others."""


@dataclass(frozen=True)
class Finding:
    """These rows are totals, or may be. A reader knows them by their label in `column`."""

    column: str
    rows: Ints
    verdict: Verdict
    within: Any = None
    """If the rows are no total but a part of another, as 80+ is of 65+, this is the label of that other."""
    short_of_parts: int = 0


def search(table: Table, searched: Collection[str]) -> list[Finding]:
    """Find the totals that are marked in the `searched` columns, and the rows that may be."""
    if not len(table):
        return []

    # Where the counts are known, the keys need not be: most tables show without them that they have no total.
    findings: list[Finding] = []
    for key in table.keys if table.counts is None else table.frame.columns:
        if key in searched and table.frame[key].dtype.kind != "M" and table.amounts.size:
            findings += _Levels(table, key).findings()

    # A row that is still called a total may be one of several, such as "Subtotal". If not, it is in doubt.
    # Proof prevails over doubt, so all such rows can be listed as doubtful.
    for name, says in table.words.items():
        rows = np.flatnonzero((says == Says.TOTAL) & ~proved_rows(table, findings))
        if name in searched and len(rows):
            is_part = ~proved_rows(table, findings) & ~table.says_total
            findings.append(Finding(name, _beside_their_parts(table, name, rows, is_part, Says.TOTAL), Verdict.TOTAL))
            findings.append(Finding(name, rows, Verdict.DOUBT))
    return findings


def proved_rows(table: Table, findings: Sequence[Finding]) -> Mask:
    is_total = np.zeros(len(table), bool)
    for finding in findings:
        is_total[finding.rows] |= finding.verdict is Verdict.TOTAL
    return is_total


@dataclass(frozen=True)
class Sections:
    """In `column`, each head is the total of a section whose labels repeat, as "Men" and "Women" are of the ages."""

    column: str
    is_head: Mask
    labels: pd.Series
    """This gives every row the label of its section's head."""


def find_sections(table: Table) -> Sections | None:
    if table.has_distinct_rows or not table.amounts.size or table.holds_people or SECTION in table.frame:
        return None

    has_numbers = ~np.isnan(table.amounts).all(axis=1)
    for name in table.keys:
        codes = table.codes(name)
        times = np.bincount(codes, has_numbers)
        is_rare = has_numbers & (times[codes] <= times.max() / 2)
        heads = _beside_their_parts(table, name, np.flatnonzero(is_rare), has_numbers & ~is_rare, Says.PERHAPS)
        if len(set(codes[heads])) < 2:
            continue

        # A total may close its section, and not head it.
        is_head = np.isin(np.arange(len(table)), heads)
        labels = table.frame[name].where(is_head)
        return Sections(name, is_head, labels.bfill() if is_head[has_numbers][-1] else labels.ffill())
    return None


def _beside_their_parts(table: Table, name: str, rows: Ints, is_part: Mask, says: Says) -> Ints:
    """Return those of some rows that are proved to be the totals of the parts just above each, or just below."""
    parts = np.flatnonzero(is_part)
    other_keys = [key for key in table.keys if key != name]

    # Other keys, such as years, may run through each block of parts. Then a total belongs with its own year.
    for groups in (table.groups([]), table.groups(other_keys))[: 2 if other_keys else 1]:
        places = groups * len(table) + np.arange(len(table))
        ordered = rows[np.argsort(places[rows])]
        following = np.searchsorted(places[ordered], places[parts])

        for owners in (following, following - 1):
            # The place past the last row, and the place −1, are both in no group.
            is_owned = np.append(groups[ordered], -1)[owners] == groups[parts]
            sums = Sums.of(table, ordered, parts, np.where(is_owned, owners, -1), SLACK)
            if verdict(sums, says) is Verdict.TOTAL:
                return sums.replaceable
    return rows[:0]


class _Levels:
    """The levels of one column, each compared with others in the groups that the other keys make."""

    def __init__(self, table: Table, key: str) -> None:
        self.table, self.key = table, key
        self.codes, self.labels = table.codes(key), table.labels(key)
        self.standing = np.ones(len(self.labels), bool)
        """This marks the levels that have not been found to be totals."""

    def findings(self) -> Iterator[Finding]:
        """Take the narrowest totals first, so that each wider one is the sum of the levels that are left."""
        if self._are_intervals:
            yield from self._wider_intervals()
        elif self._numbers is None and len(self.labels) <= _MOST_IN_RUNS:
            for step in (1, -1):
                yield from self._subtotals(np.flatnonzero(self.standing)[::step].tolist())

        for level in self._supposed_grand_totals():
            if self.key in self.table.keys:  # the keys are slow to find, so they wait for a suspect
                yield self._settled(level, *self._as_grand_total(level))

    @cached_property
    def _numbers(self) -> list[Any] | None:
        """These are the labels as numbers, if they are numbers or padded codes, with None for a blank."""
        if self.key in self.table.numeric:
            return self.labels
        if digits_as_numbers(label for label in self.labels if label is not None) is None:
            return None
        return [None if label is None else int(label) for label in self.labels]

    @cached_property
    def _are_intervals(self) -> bool:
        if self._numbers is not None or len(self.labels) > _MOST_INTERVALS:
            return False
        texts = [str(label) for label in self.labels if label is not None]
        if any(map(_CAUSES.match, texts)):
            return False
        return are_bands(texts) or 2 * sum(map(could_be_interval, texts)) > len(texts)

    @cached_property
    def _says(self) -> list[tuple[Says, str]]:
        """This has what each level's rows all say, and the column that says it: the key, its code, or some notes."""
        said = [(Says.PERHAPS if label is None else Says.NOTHING, self.key) for label in self.labels]
        for name in sorted(self.table.words, key=lambda name: name != self.key):
            least = np.full(len(said), Says.TOTAL, np.int8)
            np.minimum.at(least, self.codes, self.table.words[name])
            for level in np.flatnonzero(least):
                if least[level] > said[level][0] and (name == self.key or name not in self.table.keys):
                    said[level] = Says(least[level]), name
        return said

    @cached_property
    def _level_sums(self) -> Floats:
        """These are each level's sums, over all groups, which suggest the levels that are worth comparing."""
        return np.column_stack([np.bincount(self.codes, values) for values in self.table.likely_counts])

    @cached_property
    def _rows(self) -> list[Ints]:
        """These are the rows of each level."""
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(np.bincount(self.codes))[:-1])

    @cached_property
    def _marks(self) -> dict[str, Mask]:
        return {key: self.table.is_marked(key) for key in self.table.keys if key != self.key}

    @cached_property
    def _groups(self) -> Ints:
        return self.table.groups(self._marks)

    def _sums(self, level: int, siblings: Sequence[int], says: Says) -> Sums:
        rows = self._rows[level]
        parts = np.concatenate([rows[:0], *(self._rows[sibling] for sibling in siblings)])

        slack = SLACK if says else 0.0
        sums = Sums.in_groups(self.table, rows, parts, self._groups, slack)

        # A row such as ("Total", "") may be a sum over several keys at once.
        summed = [key for key, is_marked in self._marks.items() if is_marked[rows].all()]
        if sums.has_siblings or not summed:
            return sums
        is_detail = ~np.any([self._marks[key][parts] for key in summed], axis=0)
        groups = self.table.groups(key for key in self._marks if key not in summed)
        return Sums.in_groups(self.table, rows, parts[is_detail], groups, slack)

    def _settled(self, level: int, sums: Sums, found: Verdict) -> Finding:
        column = self._says[level][1] if self.labels[level] is None else self.key
        if found is Verdict.TOTAL:
            self.standing[level] = False
            return Finding(column, sums.replaceable, found, short_of_parts=sums.short_of_parts)
        return Finding(column, self._rows[level], found)

    def _wider_intervals(self) -> Iterator[Finding]:
        """Judge the levels such as 15-64 or 75+, among the finer ages that they contain."""
        nested = nested_intervals(self.labels)
        if not nested or self.key not in self.table.keys:
            return

        are_counts = self.table.has_distinct_rows and not self.table.holds_people
        for level, inside in nested.items():
            sums = self._sums(level, inside, Says.TOTAL)
            if verdict(sums, Says.TOTAL) is Verdict.TOTAL:
                yield self._settled(level, sums, Verdict.TOTAL)
            elif are_counts and (sums.siblings == 1 or sums.exceed_their_sums):
                yield from self._of_which(level, inside, sums.rows)
            elif are_counts and sums.has_siblings:
                yield self._settled(level, sums, Verdict.DOUBT)

    def _of_which(self, level: int, inside: list[int], rows: Ints) -> Iterator[Finding]:
        """Doubt the intervals that stand beside a wider one and make up only part of it, as 80+ does of 65+."""
        for part in inside:
            is_beside = np.isin(self._groups[self._rows[part]], self._groups[rows])
            if is_beside.any():
                # Its people are counted in the wider one, so it is no sibling of the others.
                self.standing[part] &= not is_beside.all()
                yield Finding(self.key, self._rows[part], Verdict.DOUBT, within=self.labels[level])

    def _supposed_grand_totals(self) -> list[int]:
        """List the levels whose labels suggest a total, and any that is about as large as all the others together."""
        standing = np.flatnonzero(self.standing)
        if len(standing) < 3:
            return []

        worded = [level for level in standing.tolist() if self._says[level][0]][:_MOST_WORDED]
        sums = self._level_sums[standing]
        is_large = sums.max(axis=0) >= 0.4 * sums.sum(axis=0)
        largest = standing[sums.argmax(axis=0)[is_large]].tolist()
        return list(dict.fromkeys([*worded, *largest]))

    def _as_grand_total(self, level: int) -> tuple[Sums, Verdict]:
        # A label that says nothing may stand where another key is blank.
        lacks_a_key = any(self.table.blank(key)[self._rows[level]].all() for key in self._marks)
        says = max(self._says[level][0], Says.PERHAPS if lacks_a_key else Says.NOTHING)
        others = [other for other in np.flatnonzero(self.standing).tolist() if other != level]

        # A sibling such as "Both" may be an ordinary level, or a total that could not be proved.
        siblings = [other for other in others if self._says[other][0] < Says.TOTAL]
        unworded = [other for other in others if not self._says[other][0]]
        sums = self._sums(level, siblings, says)
        if unworded != siblings and (sums.deny or not sums.has_siblings):
            sums = self._sums(level, unworded, says)

        # Where the labels repeat, the rows may be people, and a bare sum shows nothing.
        if says < Says.TOTAL and not self.table.has_distinct_rows:
            return sums, Verdict.LEVEL
        if says and not (lacks_a_key and self._may_be_an_age(level)):
            return sums, self._verdict_with_label(level, sums, says, lacks_a_key)
        return sums, self._verdict_on_sums(level, sums)

    def _verdict_with_label(self, level: int, sums: Sums, says: Says, lacks_a_key: bool) -> Verdict:
        """Judge a level such as "Total" or "Both", or a blank."""
        label = self.labels[level]
        if label is None:
            cannot_be_a_level = says is Says.TOTAL  # a column of notes says so
        else:
            cannot_be_a_level = self._are_intervals and not lacks_a_key and names_no_ages(label)
        found = verdict(sums, says, cannot_be_a_level=cannot_be_a_level)

        # "All causes" above some chosen causes is not their sum, but it counts their people again.
        may_hold_more = (cannot_be_a_level or says_all(label)) and sums.exceed_each_part
        if found is Verdict.LEVEL and may_hold_more and not self.table.holds_people:
            return Verdict.DOUBT
        return found

    def _verdict_on_sums(self, level: int, sums: Sums) -> Verdict:
        """Judge a level such as "Isles" or 99, whose label says nothing."""
        found = verdict(sums, Says.NOTHING)

        # A band is never the total of bands beside it. A bare number may be a code, so proof makes it a doubt.
        if self._may_be_an_age(level):
            is_a_band = self.key in self.table.intervals or are_bands(self.labels)
            return Verdict.DOUBT if found is Verdict.TOTAL and not is_a_band else Verdict.LEVEL
        if found is Verdict.DOUBT and self._numbers is not None and sums.telling < 2:
            return Verdict.LEVEL
        return found

    def _may_be_an_age(self, level: int) -> bool:
        """Say whether a level is an interval, or a number in step with the others. Neither contains its siblings."""
        if self.labels[level] is None:
            return False
        if self._numbers is None:
            return self._are_intervals and read_label(self.labels[level]) is not None

        # Three numbers are rather codes, as 1, 2 and 3 are for men, women and both.
        own = self._numbers[level]
        standing = [self._numbers[other] for other in np.flatnonzero(self.standing)]
        others = np.sort([number for number in standing if number not in (None, own)])
        if len(others) < 3:
            return self.key in self.table.intervals

        # A code such as 99 or −1 stands further from the others than any of them does from the next.
        distance = max(others[0] - own, own - others[-1])
        return bool(distance <= np.diff(others).max())

    def _subtotals(self, levels: Sequence[int]) -> Iterator[Finding]:
        """Judge the levels that are the sum of a run just before them. Each then stands for its run, so they nest."""
        found: list[tuple[int, Sums | None, Verdict]] = []
        run = _Run(self._level_sums.shape[1])
        for level in levels:
            level_sums, says = self._level_sums[level].tolist(), self._says[level][0]
            for start in run.starts(level_sums):
                if self.key not in self.table.keys or not self.table.has_distinct_rows:
                    return
                sums = self._sums(level, run.levels[start:], says)

                # Among so many runs, some add up by chance. So even a label needs a sum that tells something.
                if sums.telling and (judged := verdict(sums, says)) is not Verdict.LEVEL:
                    found.append((level, sums, judged))
                    run.cut(start)
                    break
            else:
                # A district may be the whole of its region. That proves nothing, but it must count only once.
                if run.levels and level_sums == self._level_sums[run.levels[-1]].tolist() and max(level_sums) >= 1000:
                    found.append((level, None, Verdict.DOUBT))
                    run.cut(len(run.levels) - 1)
            run.add(level, level_sums)

        # A lone doubt is likely to be chance. Those of a hierarchy take in most of the levels.
        is_hierarchy = any(sums for _, sums, _ in found) and 2 * len(run.levels) <= len(levels)
        for level, found_sums, judged in found:
            if found_sums is not None and judged is Verdict.TOTAL:
                yield self._settled(level, found_sums, judged)
            elif is_hierarchy:
                yield Finding(self.key, self._rows[level], Verdict.DOUBT)


class _Run:
    """The levels that stand so far, with the running totals of their level_sums."""

    def __init__(self, level_sums: int) -> None:
        self.levels: list[int] = []
        self._totals = [[0.0] for _ in range(level_sums)]

    def add(self, level: int, level_sums: Sequence[float]) -> None:
        self.levels.append(level)
        for totals, value in zip(self._totals, level_sums, strict=True):
            totals.append(totals[-1] + value)

    def cut(self, start: int) -> None:
        del self.levels[start:]
        for totals in self._totals:
            del totals[start + 1 :]

    def starts(self, level_sums: Sequence[float]) -> list[int]:
        """List the places from which the last two levels or more add up to about one of these sums."""
        starts = set()
        for totals, value in zip(self._totals, level_sums, strict=True):
            start = bisect_left(totals, totals[-1] - value * (1 + SLACK))
            end = bisect_left(totals, totals[-1] - value * (1 - SLACK), start)
            nearest = min(range(start, end), key=lambda place: abs(totals[-1] - totals[place] - value), default=None)
            if nearest is not None and nearest <= len(self.levels) - 2:
                starts.add(nearest)
        return sorted(starts)
