"""Records to arrays of deaths and exposure, by group and by the intervals of one clock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import iadd
from typing import Any

import numpy as np

from ipfsurv.cube.ledger import AFTER, BEFORE, part_of
from ipfsurv.cube.schema import Intervals
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.solvers.arrays import Floats, Ints, Mask, blocks, cores, in_threads
from ipfsurv.solvers.piecewise.spells import Spells, add_whole_intervals

Groups = Callable[[slice], Ints]
Limit = tuple[str, str, Any, Any]
"""The reasons for leaving out what is before and after a range, and its two ends."""

_SUMMED_ROWS = 1 << 19
"""Rows in a part. Each part has a table of its own, whose cost so many rows repay."""
COPIED_CELLS = 4_000_000
"""Up to this size, each thread can afford arrays of its own."""


@dataclass(frozen=True)
class Binned:
    """Arrays of groups × intervals of each clock; deaths have causes first. `exits` counts rows as they leave."""

    deaths: Floats
    exposure: Floats
    exits: Floats | None = None


def trim(rows: FollowUp, limits: Sequence[Limit], closed: str) -> tuple[Floats | None, Floats, Mask, Mask | None]:
    """Cut follow-up down to each range in turn, and account for what falls before and after it.

    Returns the entries, the exits, the deaths that remain, and the rows of which nothing does (None if none).
    """
    entry, exit, died, account = rows.entry, rows.exit, rows.died, rows.account
    gone, latest = None, rows.exit_range[1]
    for before, after, low, high in limits:
        lowest = 0.0 if entry is None else entry.min(initial=np.inf)
        if np.max(low, initial=-np.inf) <= lowest and latest < np.min(high, initial=np.inf):
            continue
        start = np.zeros(len(exit)) if entry is None else entry
        early = (exit < low) | ((exit == low) & (start < exit) & ((closed == "right") | ~died))
        late = (start >= high) & ~early
        outlasts = (exit > high) | ((exit == high) & (closed == "left")) | late
        weights = np.ones(len(exit)) if rows.weights is None else rows.weights
        weights, fresh = (weights, True) if gone is None else (weights * ~gone, ~gone)
        head, tail = np.maximum(np.minimum(exit, low) - start, 0), np.maximum(exit - np.maximum(start, high), 0)
        account.note(before, (early & fresh).sum(), weights[died & early].sum(), (weights * head).sum() * rows.unit)
        account.note(after, (late & fresh).sum(), weights[died & outlasts].sum(), (weights * tail).sum() * rows.unit)
        gone = early | late if gone is None else gone | early | late
        latest = np.inf
        died, exit = died & ~early & ~outlasts, np.clip(exit, low, high)
        entry = None if entry is None and np.ndim(low) == 0 and low == 0 else np.clip(start, low, high)
    return entry, exit, died, gone if gone is not None and gone.any() else None


def spells_in(
    intervals: Intervals, rows: FollowUp, limits: Sequence[Limit] = ()
) -> tuple[Callable[[slice], Spells], Mask]:
    """On one clock that reads 0 at time 0: the spells of any run of rows, and the deaths that fall inside."""
    if intervals.risk_sets:
        return partial(_spells, partial(Spells.at_risk, intervals.ends), rows.risk_entry(), rows.exit), rows.died
    breaks = intervals.breaks
    entry, exit, died, _ = trim(rows, [*limits, (BEFORE, AFTER, breaks[0], breaks[-1])], intervals.closed)
    if entry is None and breaks[0] < 0:
        entry = np.zeros(len(exit))
    return partial(_spells, partial(Spells.of, breaks, closed=intervals.closed), entry, exit), died


def _spells(make: Callable[..., Spells], entry: Floats | None, exit: Floats, part: slice) -> Spells:
    return make(part_of(entry, part), exit[part])


def _lanes(count: int, cells: int) -> list[list[slice]]:
    """Runs of blocks, one for each thread; each needs arrays of its own, so a large cube gets one."""
    parts = blocks(count, max(_SUMMED_ROWS, cells)) or [slice(0, 0)]
    return [parts[run] for run in blocks(len(parts), -(-len(parts) // (cores() if cells <= COPIED_CELLS else 1)))]


def bin_one_clock(
    spells_of: Callable[[slice], Spells],
    died: Mask,
    weights: Floats | None,
    groups: Groups,
    count: int,
    causes: tuple[Ints, int] | None,
) -> Binned:
    """A record adds to its last interval only; a reverse cumulative sum gives the whole intervals before it."""
    widths = spells_of(slice(0)).widths
    size, kinds = count * len(widths), causes[1] if causes else 1

    def sums(part: slice, weight: Floats | None) -> list[Any]:
        """By cell: the exits of the censored and then of each cause, less the entries; and the odd parts of time."""
        spells, base = spells_of(part), groups(part) * len(widths)
        last = np.add(spells.last, base, out=spells.last)
        parts = np.bincount(last, spells.tail if weight is None else spells.tail * weight, size)
        last += died[part] * (size * (1 + causes[0][part].astype(np.int32)) if causes else np.int32(size))
        ends = np.bincount(last, weight, size * (kinds + 1))
        if spells.first is not None and spells.head is not None:
            parts -= np.bincount(base + spells.first, spells.head if weight is None else spells.head * weight, size)
            ends[:size] -= np.bincount(base + spells.first, weight, size)
        return [ends, parts]

    def binned(weights: Floats | None) -> Binned:
        def lane(parts: list[slice]) -> list[Any]:
            return reduce(_add, (sums(part, part_of(weights, part)) for part in parts))

        ends, parts = reduce(_add, in_threads(lane, _lanes(len(died), size)))
        ends = ends.astype(float, copy=False).reshape(kinds + 1, count, len(widths))
        exits = ends.sum(axis=0)
        return Binned(
            ends[1:].copy(), add_whole_intervals(parts.astype(float).reshape(exits.shape), exits, widths), exits
        )

    found = binned(weights)
    if weights is not None and spells_of(slice(0)).first is not None:
        # Weights that enter and leave need not cancel exactly, but counts do.
        found.exposure[(binned((weights > 0).astype(float)).exposure <= 0) | (found.exposure < 0)] = 0
    return found


def _add(totals: list[Any], more: list[Any]) -> list[Any]:
    return list(map(iadd, totals, more))
