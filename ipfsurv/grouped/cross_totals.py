"""The totals in a cross table, such as the row and column "All" of a crosstab, which are not levels.

A level is left out only if its label says that it is a total, and it is the sum of two or more others in every cell.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ipfsurv.assumed import assume
from ipfsurv.errors import show
from ipfsurv.grouped.cross_table import Axis, CrossTable
from ipfsurv.io.columns import patterns
from ipfsurv.io.totals.rule import SLACK
from ipfsurv.labels.totals import Says, what_it_says
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.wording import option, takes

_USUAL_LABELS = ("All", "Total")
"""These are what pandas and spreadsheets write. Others, such as "Both", are as often ordinary levels."""
_NEAR = 0.25
"""A level with a usual label may be a total if it is within this share of the sum of the others."""


def without_totals(
    table: CrossTable, what: str, is_level: Callable[[str], bool] | None = None
) -> tuple[CrossTable, Ints | None]:
    """Return a table without its totals, and the positions of the flattened values that stay; or None, if all do.

    `is_level` says whether a label is known from other data to be a level, whatever it says and adds up to.
    """
    if not any(_says_total(axis).any() for axis in table.axes if _has_text(axis)):
        return table, None

    rows = table.as_list()
    assert rows.codes is not None
    says_total = [_says_total(axis) for axis in table.axes]
    candidates = []
    for number, axis in enumerate(table.axes):
        for level in map(int, np.flatnonzero(says_total[number])):
            if is_level is None or not is_level(axis.index[level]):
                candidates.append((number, level))

    # A subtotal may be proved only once the grand total is out of the way, so each gets a second turn.
    stays = np.ones(len(rows.values), bool)
    proved: list[tuple[int, int]] = []
    for number, level in candidates * 2:
        if (number, level) in proved:
            continue

        # One sum can hold by chance. It will not do for a label such as "Both", unless other data lack that level.
        label = table.axes[number].index[level]
        one_sum_will_do = is_level is not None or label in _USUAL_LABELS or what_it_says(label) is Says.TOTAL
        comparison = _compared(rows, stays, says_total, number, level)
        if comparison.proves_a_total and (one_sum_will_do or np.count_nonzero(comparison.own) > 1):
            proved.append((number, level))
            stays &= rows.codes[number] != level

    for number, level in candidates:
        axis = table.axes[number]
        label = axis.index[level]
        where = f"In {what}, {show(label)}" if axis.name is None else f"In {what}, {show(label)} of {axis.name!r}"
        if (number, level) in proved:
            settled_by = option("keep_totals", True) if takes("keep_totals") else "under another label it would stay"
            assume(f"{where} is left out as a total", "it is the sum of the other levels", settled_by)
        elif label in _USUAL_LABELS:
            comparison = _compared(rows, stays, says_total, number, level)
            if comparison.suggests_a_total or _ends_two_axes(table, label):
                _warn_that_it_is_kept(comparison, where)

    if not proved:
        return table, None
    return _only(table, rows, stays), np.flatnonzero(stays)


def _has_text(axis: Axis) -> bool:
    return axis.labels is not None and axis.labels.dtype.kind in "OUT"


def _says_total(axis: Axis) -> Mask:
    """Mark the levels whose label could be that of a total."""
    if not _has_text(axis):
        return np.zeros(axis.size, bool)
    return np.array([what_it_says(label) > Says.NOTHING for label in axis.index.tolist()], bool)


class _Comparison(NamedTuple):
    """This sets one level of an axis against the other levels, with an entry for each combination of the other axes."""

    own: Floats
    sums: Floats
    largest: Floats
    """This is the largest value among the other levels."""
    siblings: int
    """This counts the other levels."""

    @property
    def proves_a_total(self) -> bool:
        return self.siblings >= 2 and bool(self.own.any()) and np.allclose(self.own, self.sums, rtol=SLACK, atol=0)

    @property
    def suggests_a_total(self) -> bool:
        """Say whether the level is never below another, nor far below their sum. A flat table suggests nothing."""
        if not (self.own >= self.largest).all() or np.ptp(np.append(self.own, self.largest)) == 0:
            return False

        # A total is over its parts if some were taken out. But of two ordinary levels, one is often the larger.
        most = np.inf if self.siblings > 1 else (1 + _NEAR) * self.sums.sum()
        return bool((1 - _NEAR) * self.sums.sum() <= self.own.sum() <= most)


def _compared(rows: CrossTable, stays: Mask, says_total: list[Mask], number: int, level: int) -> _Comparison:
    """Compare one level of an axis with the others, in the rows that stay."""
    assert rows.codes is not None
    is_own = stays & (rows.codes[number] == level)
    is_part = stays & ~is_own

    # A row such as ("All", "") or ("Total", "Total") is a total over several axes at once.
    keys = []
    for other, (axis, codes) in enumerate(zip(rows.axes, rows.codes, strict=True)):
        if other == number:
            continue
        is_mark = says_total[other] | (np.asarray(axis.index == "") if _has_text(axis) else False)
        if is_mark[codes[is_own]].all():
            is_part &= ~is_mark[codes]
        else:
            keys.append(codes)

    group, members = patterns(keys, len(stays))
    values = np.nan_to_num(rows.values.astype(float))
    largest = np.zeros(len(members))
    np.maximum.at(largest, group[is_part], values[is_part])

    own, sums = (np.bincount(group, values * chosen) for chosen in (is_own, is_part))
    return _Comparison(own, sums, largest, len(np.unique(rows.codes[number][is_part])))


def _ends_two_axes(table: CrossTable, label: str) -> bool:
    """Say whether a label is last on two axes, as "All" is in a pivot table of means, whose margins are no sums."""
    return sum(axis.index[-1] == label for axis in table.in_order_given().axes) > 1


def _warn_that_it_is_kept(comparison: _Comparison, where: str) -> None:
    reason = (
        f"it is not the sum of the others in every cell ({comparison.own.sum():.6g} against "
        f"{comparison.sums.sum():.6g} in all)"
    )
    if comparison.siblings == 1:
        reason = "one other level cannot show that it is their sum"

    kept, advice = f"{where} is kept as a level", "If it is a total, leave it out; if not, relabel it."
    assume(kept, reason, "leave it out, or relabel it", warning=f"{kept}, since {reason}. {advice}")


def _only(table: CrossTable, rows: CrossTable, stays: Mask) -> CrossTable:
    """Keep the rows that stay, and drop each level that only the others had."""
    assert rows.codes is not None
    axes, codes = [], []
    for axis, own in zip(rows.axes, rows.codes, strict=True):
        is_kept = np.ones(axis.size, bool)
        is_kept[own[~stays]] = False
        is_kept[own[stays]] = True
        axes.append(axis if is_kept.all() else axis.taken(np.flatnonzero(is_kept)))
        codes.append((np.cumsum(is_kept) - 1)[own[stays]])

    shorter = replace(rows, axes=tuple(axes), values=rows.values[stays], codes=tuple(codes))
    return shorter.as_array() if table.codes is None else shorter
