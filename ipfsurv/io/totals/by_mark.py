"""Totals that stand outside the grid of levels: marked by a word or by blanks, in any number of columns."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from ipfsurv.io.labels import interval_order
from ipfsurv.io.numbers import NUMBER
from ipfsurv.io.totals.evidence import Parts, weigh
from ipfsurv.io.totals.table import Finding, Table
from ipfsurv.io.totals.words import Support
from ipfsurv.solvers.arrays import Ints, Mask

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
