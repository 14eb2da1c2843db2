"""The compiled walk along each record's life line, through the cells of several clocks."""

from typing import NamedTuple

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.kernel import Kernel, called_by_kernels
from ipfsurv.solvers.times import ROUNDING

_MONTH = 365.2425 / 12
"""In days, on average."""
_NEAR = 0.03
"""Years. A clock read by average months is out by less than a week, so further from a break it needs no calendar."""


class Lines(NamedTuple):
    """The life lines of n records on k clocks."""

    entry: Floats  # n
    exit: Floats  # n
    died: Mask  # n
    weights: Floats  # n
    groups: Ints  # n
    causes: Ints  # n; read only where the record died
    origins: Floats  # k × n: the clock's reading at time 0 or, with dates, its month as a place in `month_starts`
    days: Floats  # k × n: with dates, how far into that month the clock starts


class Grid(NamedTuple):
    """The cells of k clocks. Rows of breaks are padded to the longest, b."""

    intervals: Ints  # k
    strides: Ints  # k: how many cells apart neighbouring intervals are
    breaks: Floats  # k × b
    months: Ints  # k × b: with dates, the whole months to each break
    shares: Floats  # k × b: with dates, the share of a further month
    month_starts: Floats  # the first day of each month; empty without dates
    window: tuple[float, float]  # the study's start and end, or ∓inf
    closed_right: bool
    unit: float  # exposure for each unit of time


class Split(NamedTuple):
    """The pieces of n life lines, in order, as the arrays of a sparse matrix of records × cells."""

    starts: Ints  # n + 1, from 0
    cells: Ints
    spans: Floats
    died: Mask  # n: whether the record dies, at the end of its last piece


class _Scratch(NamedTuple):
    """Room for the breaks that one record crosses."""

    times: Floats  # when it crosses a break of any clock, in order
    moves: Ints  # by how many cells each of those moves it
    own: Floats  # when it crosses those of one clock
    cells: Ints  # the cells that it passes through
    spans: Floats  # its time in each


@called_by_kernels
def _anniversary(month_starts: Floats, month: int, day: float) -> float:
    """A day that the month lacks falls on its last."""
    month = min(max(month, 0), len(month_starts) - 3)
    return min(month_starts[month] + day, month_starts[month + 1] - 1 + (day - np.floor(day)))


@called_by_kernels
def _reaches(grid: Grid, k: int, edge: int, origin: float, day: float) -> float:
    """When clock k, started at this origin, reaches one of its breaks."""
    if len(grid.month_starts) == 0:
        return grid.breaks[k, edge] - origin
    month, share = int(origin) + grid.months[k, edge], grid.shares[k, edge]
    first = _anniversary(grid.month_starts, month, day)
    if share == 0:
        return first
    return first + share * (_anniversary(grid.month_starts, month + 1, day) - first)


@called_by_kernels
def _slack(grid: Grid, origin: float) -> float:
    """The distance within which a time counts as on a break of a clock with this origin. Dates are exact."""
    return 0.0 if len(grid.month_starts) else ROUNDING * abs(origin)


@called_by_kernels
def _snapped(edge: float, entry: float, exit: float, slack: float) -> float:
    """An edge within rounding of the entry or the exit is on it."""
    if abs(edge - entry) <= slack:
        edge = entry
    return exit if abs(edge - exit) <= slack else edge


@called_by_kernels
def _reading(grid: Grid, time: float, origin: float, day: float) -> float:
    """What a clock shows; with dates, roughly."""
    if len(grid.month_starts):
        return ((time - day - grid.month_starts[0]) * (1 / _MONTH) - origin) * (1 / 12)
    return time + origin


@called_by_kernels
def _well_within(grid: Grid, first: float, last: float, low: float, high: float) -> bool:
    """Whether rough readings show that dates lie between two breaks."""
    return len(grid.month_starts) > 0 and low + _NEAR < first and last < high - _NEAR


@called_by_kernels
def _interval_from(grid: Grid, k: int, time: float, origin: float, day: float) -> int:
    """The interval of clock k in which a record runs on. Bisection comes within one, and the exact times settle it."""
    reading = _reading(grid, time, origin, day)
    found, span = 0, grid.intervals[k]
    while span > 1:
        half = span // 2
        found = found + half if grid.breaks[k, found + half] <= reading else found
        span -= half
    if _well_within(grid, reading, reading, grid.breaks[k, found], grid.breaks[k, found + 1]):
        return found
    time += _slack(grid, origin)
    while found < grid.intervals[k] - 1 and _reaches(grid, k, found + 1, origin, day) <= time:
        found += 1
    while found > 0 and _reaches(grid, k, found, origin, day) > time:
        found -= 1
    return found


@called_by_kernels
def _trimmed(lines: Lines, row: int, grid: Grid, left_out: Floats) -> tuple[float, float, bool]:
    """A record's entry, exit and death within the window and the range of every clock. NaN if nothing is left."""
    entry, exit, died, weight = lines.entry[row], lines.exit[row], lines.died[row], lines.weights[row]
    for limit in range(len(left_out)):
        low, high = grid.window
        if limit > 0:
            k = limit - 1
            origin, day = lines.origins[k, row], lines.days[k, row]
            first, last = _reading(grid, entry, origin, day), _reading(grid, exit, origin, day)
            if _well_within(grid, first, last, grid.breaks[k, 0], grid.breaks[k, grid.intervals[k]]):
                continue
            low, high = _reaches(grid, k, 0, origin, day), _reaches(grid, k, grid.intervals[k], origin, day)
            low = _snapped(low, lines.entry[row], lines.exit[row], _slack(grid, origin))
            high = _snapped(high, lines.entry[row], lines.exit[row], _slack(grid, origin))
        if low <= entry and exit < high:
            continue
        early = exit < low or (exit == low and entry < exit and (grid.closed_right or not died))
        late = entry >= high and not early
        outlasts = exit > high or (exit == high and not grid.closed_right) or late
        left_out[limit, 0, 0] += early
        left_out[limit, 0, 1] += weight if died and early else 0.0
        left_out[limit, 0, 2] += weight * max(min(exit, low) - entry, 0.0) * grid.unit
        left_out[limit, 1, 0] += late
        left_out[limit, 1, 1] += weight if died and outlasts else 0.0
        left_out[limit, 1, 2] += weight * max(exit - max(entry, high), 0.0) * grid.unit
        if early or late:
            return np.nan, np.nan, False
        entry, exit, died = min(max(entry, low), high), min(max(exit, low), high), died and not outlasts
    return entry, exit, died


@called_by_kernels
def _crossings(grid: Grid, k: int, place: int, origin: float, day: float, until: float, times: Floats) -> int:
    """Put in `times` when clock k, from the interval `place`, reaches each inner break up to `until`. How many."""
    count = 0
    for edge in range(place + 1, grid.intervals[k]):
        time = _reaches(grid, k, edge, origin, day)
        if time > until:
            break
        times[count] = time
        count += 1
    return count


@called_by_kernels
def _merge(times: Floats, moves: Ints, count: int, more: Floats, added: int, move: int) -> None:
    """Merge `added` sorted times, each with the same move, into the `count` that are there. Latest first, in place."""
    while added > 0 and count > 0:
        old, new = times[count - 1], more[added - 1]
        later = old > new
        times[count + added - 1] = old if later else new
        moves[count + added - 1] = moves[count - 1] if later else move
        count -= later
        added -= not later
    for i in range(added):
        times[i], moves[i] = more[i], move


@called_by_kernels
def _pieces(lines: Lines, row: int, grid: Grid, left_out: Floats, scratch: _Scratch) -> tuple[int, bool]:
    """Fill the scratch with a record's cells and its time in each. Returns how many, and whether it dies."""
    times, moves, own, cells, spans = scratch
    now, exit, died = _trimmed(lines, row, grid, left_out)
    if np.isnan(now):
        return 0, False
    slack = 0.0
    for k in range(len(grid.intervals)):
        slack = max(slack, _slack(grid, lines.origins[k, row]))
    cell = count = found = 0
    for k in range(len(grid.intervals)):
        origin, day = lines.origins[k, row], lines.days[k, row]
        place = _interval_from(grid, k, now, origin, day)
        added = _crossings(grid, k, place, origin, day, exit + 2 * slack, own)
        _merge(times, moves, count, own, added, grid.strides[k])
        cell += place * grid.strides[k]
        count += added
    for i in range(count):
        if i == 0 or times[i] > now + 2 * slack:  # or else this break falls together with the last
            time = exit if abs(times[i] - exit) <= slack else times[i]
            if time > exit or (time == exit and grid.closed_right):
                break
            cells[found], spans[found] = cell, time - now
            found += 1
            now = time
        cell += moves[i]
    cells[found], spans[found] = cell, exit - now
    return found + 1, died


@called_by_kernels
def _walk_rows(lines: Lines, grid: Grid, deaths: Floats, exposure: Floats, left_out: Floats, scratch: _Scratch) -> None:
    for row in range(len(lines.exit)):
        count, died = _pieces(lines, row, grid, left_out, scratch)
        group, weight = lines.groups[row], lines.weights[row]
        for i in range(count):
            exposure[group, scratch.cells[i]] += scratch.spans[i] * weight * grid.unit
        if died:
            deaths[lines.causes[row], group, scratch.cells[count - 1]] += weight


@called_by_kernels
def _split_rows(lines: Lines, grid: Grid, into: Split, left_out: Floats, scratch: _Scratch) -> bool:
    end = 0
    for row in range(len(lines.exit)):
        count, died = _pieces(lines, row, grid, left_out, scratch)
        if end + count > len(into.cells):
            return False
        for i in range(count):
            into.cells[end + i], into.spans[end + i] = scratch.cells[i], scratch.spans[i] * grid.unit
        end += count
        into.starts[row + 1], into.died[row] = end, died
    return True


@Kernel
def walk(lines: Lines, grid: Grid, deaths: Floats, exposure: Floats, left_out: Floats) -> None:
    """Add the records to `exposure` (groups × cells) and `deaths` (causes × groups × cells).

    What falls outside is added to `left_out`: (the window and k clocks) × (before, after) × (rows, deaths, time).
    No value may be missing, and no exit before its entry.
    """
    most = grid.breaks.size
    scratch = _Scratch(
        np.empty(most), np.empty(most, np.int64), np.empty(most), np.empty(most, np.int64), np.empty(most)
    )
    _walk_rows(lines, grid, deaths, exposure, left_out, scratch)


@Kernel
def split(lines: Lines, grid: Grid, into: Split, left_out: Floats) -> bool:
    """As `walk`, but each record's pieces are kept apart, and unweighted. False if there was no room for them."""
    most = grid.breaks.size
    scratch = _Scratch(
        np.empty(most), np.empty(most, np.int64), np.empty(most), np.empty(most, np.int64), np.empty(most)
    )
    return _split_rows(lines, grid, into, left_out, scratch)
