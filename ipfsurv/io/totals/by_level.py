"""Levels of one key that are the sum of their siblings in every group, whatever they are called."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from math import log10

import numpy as np

from ipfsurv.io.labels import nested_intervals
from ipfsurv.io.totals.evidence import SLACK, Evidence, Parts, weigh
from ipfsurv.io.totals.table import Finding, Table
from ipfsurv.io.totals.words import Support
from ipfsurv.solvers.arrays import Ints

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
