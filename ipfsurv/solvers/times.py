"""Times that differ only by the rounding of doubles, which are one time.

A time that is worked out, such as an age at exit less an age at entry, is seldom the double nearest to its true value:
50.8 − 50.1 and 62.0 − 61.3 differ in their fifteenth digit. Left so, they would part a tie, or put a death on the wrong
side of a break.
"""

from collections.abc import Sequence

import numpy as np

from ipfsurv.solvers.arrays import Floats, blocks

ROUNDING = 1e-12
"""Two times are the same if they differ by no more than this share of their size."""

_GLANCE = 100
"""So many times are looked at first, so that continuous ones are spared a pass over all."""
_FEW_POINTS = 4
"""Up to this many points are compared with the times one by one, which is quicker than a search."""


def just_after(times: Floats) -> Floats:
    """The latest time that is the same as each of these."""
    return times * np.where(times > 0, 1 + ROUNDING, 1 - ROUNDING)


def just_before(times: Floats | float) -> Floats:
    """The earliest time that is the same as each of these."""
    return times * np.where(times > 0, 1 - ROUNDING, 1 + ROUNDING)


def are_whole(times: Floats) -> bool:
    """Whether all are whole numbers, or infinite. Their sums and differences are then exact."""
    parts = (times[part] for part in (slice(_GLANCE), *blocks(len(times))))
    return all(np.array_equal(np.floor(part), part) for part in parts)


def snapped(times: Floats, points: Floats) -> Floats:
    """The times, with each that is the same as one of some rising points made exactly that point."""
    earliest, latest = just_before(points), just_after(points)
    if len(points) <= _FEW_POINTS:
        for point, low, high in zip(points, earliest, latest, strict=True):
            moves = (times >= low) & (times <= high) & (times != point)
            if moves.any():
                times = np.where(moves, point, times)
        return times

    nearest = np.minimum(np.searchsorted(latest, times), len(points) - 1)
    moves = (times >= earliest[nearest]) & (times <= latest[nearest])
    return np.where(moves, points[nearest], times)


def snapped_to_own(times: Floats, own: Floats) -> Floats:
    """The times, with each that is the same as its counterpart in `own` made exactly that."""
    moved = [np.zeros(0, np.intp)]
    for part in blocks(len(times)):
        gaps = np.abs(times[part] - own[part])
        moved.append(part.start + np.flatnonzero((gaps <= ROUNDING * np.abs(own[part])) & (gaps > 0)))

    rows = np.concatenate(moved)
    if len(rows):
        times = times.copy()
        times[rows] = own[rows]
    return times


def tied(arrays: Sequence[Floats], size: float = 0.0) -> list[Floats]:
    """Some arrays of times, in which each run of times that are the same has become its earliest.

    If the times are differences of larger numbers, `size` is the size of those, whose rounding they have inherited.
    An array is copied only if one of its times moves.
    """
    if all(are_whole(times) for times in arrays):
        return list(arrays)

    ordered = np.concatenate(arrays)
    ordered.sort()
    ordered = ordered[np.searchsorted(ordered, -np.inf, side="right") : np.searchsorted(ordered, np.inf)]

    # One bound for all the gaps leaves a few, and only those are held to the size of their own times.
    gaps = np.diff(ordered)
    largest = max(size, -ordered[0], ordered[-1])
    near = np.flatnonzero((gaps <= ROUNDING * largest) & (gaps > 0))
    near = near[gaps[near] <= ROUNDING * np.maximum(np.abs(ordered[near]), size)]
    if not len(near):
        return list(arrays)

    earlier, later = ordered[near], ordered[near + 1]
    opens_a_run = np.append(True, earlier[1:] != later[:-1])
    earliest = earlier[opens_a_run][np.cumsum(opens_a_run) - 1]
    return [_replaced(times, later, earliest) for times in arrays]


def _replaced(times: Floats, old: Floats, new: Floats) -> Floats:
    """The times, with each that is among the rising values `old` changed to its counterpart in `new`."""
    moves = np.flatnonzero(np.isin(times, old))
    if not len(moves):
        return times
    times = times.copy()
    times[moves] = new[np.searchsorted(old, times[moves])]
    return times
