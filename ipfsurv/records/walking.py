"""Records on dates or on several clocks, followed along each life line from break to break.

`walk` adds the pieces up in the cells of a cube, and a `Splitter` hands them to a fit, a few records at a time.

A small job steps all its records forward together in NumPy, and never waits for a compiler. A large one takes the
compiled walk of `life_lines`, on every core. Tests hold the two to the same cells and the same ledger.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import prod

import numpy as np

from ipfsurv.cube.ledger import AFTER, BEFORE, part_of
from ipfsurv.io.progress import progress_bar
from ipfsurv.records.binning import COPIED_CELLS, Binned, Limit, trim
from ipfsurv.records.clocks import FIRST_MONTH, AnniversaryClock, Clock, in_months, month_starts
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.solvers.arrays import Floats, Ints, Mask, blocks, cores, in_threads
from ipfsurv.solvers.piecewise import life_lines
from ipfsurv.solvers.piecewise.life_lines import Split

_NUMPY_ROWS = 1 << 15
"""Rows stepped together: their working arrays stay in the cache."""
_COMPILED_ROWS = 1 << 18
"""Rows sorted by group together: enough that a group's cells are used many times while they are in the cache."""
_CACHED_CELLS = 1 << 17
"""A cube this small stays in the cache whatever the order of the rows, so they are not sorted."""
_SMALL_JOB = 500_000
"""Steps that NumPy takes in a tenth of a second. A job below this never counts towards compiling."""
_NUMPY_STEP = 0.2
"""What a step costs in NumPy, in the interpreted steps by which a kernel judges whether compiling pays."""
_SAMPLE = 1000
"""Records from which the work of the whole walk is judged."""

Step = tuple[Ints, Ints, Floats, Mask]
"""The rows still running, their cells, their time there, and whether they end there."""


@dataclass(frozen=True)
class Batch:
    """Some rows, with their clocks by name, their places among the groups, and their causes of death."""

    rows: FollowUp
    clocks: Mapping[str, Clock]
    groups: Ints
    causes: Ints | None

    @property
    def entry(self) -> Floats:
        return np.zeros(len(self.rows.exit)) if self.rows.entry is None else self.rows.entry

    @property
    def weights(self) -> Floats:
        return np.ones(len(self.rows.exit)) if self.rows.weights is None else self.rows.weights

    @property
    def shape(self) -> list[int]:
        return [len(clock.breaks) - 1 for clock in self.clocks.values()]

    def intervals_met(self) -> Ints:
        """For each row, added over the clocks: no fewer than the cells that it passes through."""
        clocks = self.clocks.values()
        return np.sum([c.interval_from(self.rows.exit) - c.interval_from(self.entry) + 1 for c in clocks], axis=0)

    def take(self, rows: Ints) -> "Batch":
        clocks = {name: clock.take(rows) for name, clock in self.clocks.items()}
        return Batch(self.rows.take(rows), clocks, self.groups[rows], part_of(self.causes, rows))

    def reasons(self) -> list[tuple[str, str]]:
        """What the ledger calls the follow-up before and after each clock's range."""
        return [(f"{BEFORE} of {name}", f"{AFTER} of {name}") for name in self.clocks]


def walk(
    batch: Callable[[slice], Batch], count: int, window: Sequence[Limit], closed: str, into: Binned, *, continued: bool
) -> None:
    """Add `count` rows to the arrays, and what falls outside them to the rows' account.

    Rows that have `continued` from earlier ones, such as the next block of a file, are not a small job by themselves.
    """
    compiled = _compiling_pays(batch, count, continued)
    with progress_bar("Binning") as update:
        for part in blocks(count, _COMPILED_ROWS if compiled else _NUMPY_ROWS):
            update(part.start / count, "")
            if not compiled:
                _add_by_numpy(batch(part), window, closed, into)
            elif into.deaths.size <= _CACHED_CELLS:
                edges = np.linspace(part.start, part.stop, cores() + 1).astype(int).tolist()
                lanes = [partial(batch, slice(start, stop)) for start, stop in pairwise(edges)]
                _add_compiled(lanes, True, window, closed, into)
            else:
                _add_compiled(*_lanes_by_group(batch(part), into.deaths.size), window, closed, into)


def _compiling_pays(batch: Callable[[slice], Batch], count: int, continued: bool) -> bool:
    """Judged by the breaks that the first rows cross."""
    if not count:
        return False
    steps = count * float(batch(slice(0, min(count, _SAMPLE))).intervals_met().mean())
    return (continued or steps > _SMALL_JOB) and life_lines.walk.pays(steps * _NUMPY_STEP)


def _add_by_numpy(batch: Batch, window: Sequence[Limit], closed: str, into: Binned) -> None:
    rows, (died, steps) = batch.rows, stepped(batch, window, closed)
    base, weights = batch.groups.astype(np.intp) * prod(batch.shape), batch.weights
    deaths, exposure = into.deaths.reshape(-1), into.exposure.reshape(-1)
    for at, cells, spans, ends in steps:
        np.add.at(exposure, base[at] + cells, spans * weights[at] * rows.unit)
        dead = ends & died[at]
        cause = 0 if batch.causes is None else exposure.size * batch.causes[at[dead]].astype(np.intp)
        np.add.at(deaths, base[at[dead]] + cells[dead] + cause, weights[at[dead]])


def stepped(batch: Batch, window: Sequence[Limit], closed: str) -> tuple[Mask, Iterator[Step]]:
    """The walk in NumPy: who dies within the window and the breaks, and the steps."""
    rows, clocks, limits = batch.rows, list(batch.clocks.values()), list(window)
    for (before, after), clock in zip(batch.reasons(), clocks, strict=True):
        low, high = (_snap(clock.reaches(end), rows, clock) for end in (0, len(clock.breaks) - 1))
        limits.append((before, after, low, high))
    entry, exit, died, gone = trim(rows, limits, closed)
    chosen = np.arange(len(exit)) if gone is None else np.flatnonzero(~gone)
    start = np.zeros(len(exit)) if entry is None else entry
    return died, _steps(clocks, batch.shape, chosen, start, exit, closed)


def _snap(edge: Floats, rows: FollowUp, clock: Clock) -> Floats:
    """An edge within rounding of a record's entry or exit is on it."""
    for times in (0.0 if rows.entry is None else rows.entry, rows.exit):
        edge = np.where(np.abs(edge - times) <= clock.slack, times, edge)
    return edge


def _steps(
    clocks: Sequence[Clock], shape: Sequence[int], at: Ints, start: Floats, exit: Floats, closed: str
) -> Iterator[Step]:
    now, exit, clocks = start[at], exit[at], [clock.take(at) for clock in clocks]
    places = [np.clip(clock.interval_from(now), 0, n - 1) for clock, n in zip(clocks, shape, strict=True)]
    slack = np.max([np.broadcast_to(clock.slack, now.shape) for clock in clocks], axis=0)
    while len(at):
        nexts = [
            np.where(place < n - 1, clock.reaches(place + 1), np.inf)
            for clock, place, n in zip(clocks, places, shape, strict=True)
        ]
        soonest = np.minimum.reduce(nexts)
        soonest = np.where(np.abs(soonest - exit) <= slack, exit, soonest)
        ends = soonest >= exit if closed == "right" else soonest > exit
        yield at, np.ravel_multi_index(tuple(places), shape), np.minimum(soonest, exit) - now, ends
        go = np.flatnonzero(~ends)
        places = [(place + (reach <= soonest + 2 * slack))[go] for place, reach in zip(places, nexts, strict=True)]
        at, now, exit, slack, clocks = at[go], soonest[go], exit[go], slack[go], [clock.take(go) for clock in clocks]


def _add_compiled(
    lanes: Sequence[Callable[[], Batch]], share_groups: bool, window: Sequence[Limit], closed: str, into: Binned
) -> None:
    """Each thread fetches its own rows. Threads that `share_groups` need arrays of their own."""
    count, cells, kernel = len(into.exposure), prod(into.exposure.shape[1:]), life_lines.walk.compiled
    deaths, exposure = into.deaths.reshape(len(into.deaths), count, cells), into.exposure.reshape(count, cells)

    def lane(place: int) -> tuple[Batch, Floats, Floats, Floats]:
        batch = lanes[place]()
        own = (np.zeros_like(deaths), np.zeros_like(exposure)) if share_groups and place else (deaths, exposure)
        left_out = np.zeros((1 + len(batch.clocks), 2, 3))
        kernel(lines_of(batch), grid_of(batch, window, closed), *own, left_out)
        return batch, *own, left_out

    batches, more_deaths, more_exposure, amounts = zip(*in_threads(lane, range(len(lanes))), strict=True)
    if share_groups:
        deaths += sum(more_deaths[1:])
        exposure += sum(more_exposure[1:])
    note_left_out(batches[0], window, np.sum(amounts, axis=0))


def note_left_out(batch: Batch, window: Sequence[Limit], left_out: Floats) -> None:
    """From a kernel's array to the rows' account."""
    reasons = [(before, after) for before, after, _, _ in window] + batch.reasons()
    for pair, sides in zip(reasons, left_out if window else left_out[1:], strict=True):
        for reason, (rows, dead, time) in zip(pair, sides, strict=True):
            batch.rows.account.note(reason, rows, dead, time)


def _lanes_by_group(batch: Batch, cells: int) -> tuple[list[Callable[[], Batch]], bool]:
    """The rows of each thread, sorted by group, and whether threads share a group.

    Whole groups are dealt out where that is even enough, or where the cube is too large to copy.
    """
    sizes = np.bincount(batch.groups)
    order = np.argsort(batch.groups.astype(np.int16) if len(sizes) < 2**15 else batch.groups, kind="stable")
    even = np.arange(1, cores()) * len(order) // cores()
    edges = np.append(0, np.cumsum(sizes))
    whole = edges[np.abs(edges[:, None] - even).argmin(axis=0)]
    share_groups = cells <= COPIED_CELLS and bool(np.any(np.abs(whole - even) > 0.05 * len(order)))
    return [partial(batch.take, rows) for rows in np.split(order, even if share_groups else whole)], share_groups


def lines_of(batch: Batch) -> life_lines.Lines:
    """Always contiguous and writeable, since numba would compile the kernel again for each other kind of array."""
    count, plain = len(batch.groups), partial(np.require, requirements=["C", "A", "W"])
    origins, days = np.zeros((2, len(batch.clocks), count))
    for k, clock in enumerate(batch.clocks.values()):
        if isinstance(clock, AnniversaryClock):
            origins[k], days[k] = clock.origin - FIRST_MONTH, clock.day
        else:
            origins[k] = clock.origin
    return life_lines.Lines(
        entry=plain(batch.entry),
        exit=plain(batch.rows.exit),
        died=plain(batch.rows.died),
        weights=plain(batch.weights),
        groups=batch.groups.astype(np.int32),
        causes=np.zeros(count, np.int32) if batch.causes is None else batch.causes.astype(np.int32),
        origins=origins,
        days=days,
    )


def grid_of(batch: Batch, window: Sequence[Limit], closed: str) -> life_lines.Grid:
    intervals = np.array([len(clock.breaks) - 1 for clock in batch.clocks.values()], np.int64)
    breaks = np.zeros((len(intervals), intervals.max() + 1))
    for k, clock in enumerate(batch.clocks.values()):
        breaks[k, : len(clock.breaks)] = clock.breaks
    months, shares = in_months(breaks)
    return life_lines.Grid(
        intervals=intervals,
        strides=np.array([prod(intervals[k + 1 :]) for k in range(len(intervals))], np.int64),
        breaks=breaks,
        months=months.astype(np.int64),
        shares=shares,
        month_starts=month_starts() if batch.rows.dated else np.zeros(0),
        window=(float(window[0][2]), float(window[0][3])) if window else (-np.inf, np.inf),
        closed_right=closed == "right",
        unit=batch.rows.unit,
    )


PIECES = 1 << 17
"""In one part: a few megabytes, which stay in the cache. No more than a part for each core exists at any time."""


class Splitter:
    """`parts` are runs of the rows in `order`. What falls outside the clocks goes to the rows' account, once."""

    def __init__(self, batch: Callable[[Ints], Batch], order: Ints, window: Sequence[Limit], closed: str) -> None:
        met = np.concatenate([batch(order[rows]).intervals_met() + 1 for rows in blocks(len(order))])
        ends = np.cumsum(met)
        cuts = np.unique(np.searchsorted(ends, np.arange(PIECES, ends[-1], PIECES)))
        cuts = cuts[cuts > 0]
        self.parts: list[Ints] = np.split(order, cuts)
        if len(self.parts) == 1:
            self._only = _by_numpy(batch(order), window, closed)
            return
        self._room = [int(part.sum()) for part in np.split(met, cuts)]
        self._lines = [lines_of(batch(part)) for part in self.parts]
        self._first, self._window = batch(order[:1]), window
        self._grid = grid_of(self._first, window, closed)
        self._accounted: set[int] = set()

    def split(self, part: int) -> Split:
        """A part's first call must not run beside another's, since it writes to the account."""
        if len(self.parts) == 1:
            return self._only
        count, left_out = len(self.parts[part]), np.zeros((1 + len(self._first.clocks), 2, 3))
        while True:
            room = self._room[part]
            into = Split(np.zeros(count + 1, np.int64), np.empty(room, np.int64), np.empty(room), np.empty(count, bool))
            if life_lines.split.compiled(self._lines[part], self._grid, into, left_out):
                break
            self._room[part], left_out = 2 * room, np.zeros_like(left_out)  # breaks within rounding of each other
        if part not in self._accounted:
            self._accounted.add(part)
            note_left_out(self._first, self._window, left_out)
        return into._replace(cells=into.cells[: into.starts[-1]], spans=into.spans[: into.starts[-1]])


def _by_numpy(batch: Batch, window: Sequence[Limit], closed: str) -> Split:
    died, steps = stepped(batch, window, closed)
    nothing = (np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
    rows, cells, spans = map(np.concatenate, zip(nothing, *(step[:3] for step in steps), strict=True))
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=len(died))
    return Split(np.append(0, np.cumsum(counts)), cells[order], spans[order] * batch.rows.unit, died & (counts > 0))
