"""Follow-up over the intervals of one clock, summed without splitting a record."""

from dataclasses import dataclass

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.times import just_after, just_before


def locate(breaks: Floats, times: Floats, closed: str) -> Ints:
    """The interval of each time, for times within the breaks. Evenly spaced breaks need no search."""
    count = len(breaks) - 1
    width = breaks[1] - breaks[0]
    if len(times) > 1000 and count > 2 and np.ptp(breaks[1:] - breaks[:-1]) < 1e-9 * width:
        # Half an interval early, so that one exact comparison settles it.
        scaled = times - (breaks[0] + width / 2)
        guess = np.multiply(scaled, 1 / width, out=np.empty(len(times), np.intp), casting="unsafe")
        edge = np.append(breaks[1:-1], np.inf).take(guess, mode="clip", out=scaled)
        guess += times > edge if closed == "right" else times >= edge
        return guess
    return np.searchsorted(breaks[1:-1], times, side="left" if closed == "right" else "right")


@dataclass(frozen=True)
class Spells:
    """Each record is exposed from `head` into interval `first` up to `tail` into interval `last`.

    `first` and `head` are None if every record starts with the first interval.
    """

    widths: Floats
    """Of the intervals."""
    last: Ints
    tail: Floats
    first: Ints | None = None
    head: Floats | None = None

    @classmethod
    def of(cls, breaks: Floats, entry: Floats | None, exit: Floats, closed: str) -> "Spells":
        """The spells of times that are already clipped to the breaks.

        An entry, or an exit from intervals that are closed on the right, may have missed a break by rounding.
        """
        widths = np.append(np.diff(breaks[:-1]), 0.0)  # nobody outlasts the last interval

        def into(places: Ints, times: Floats) -> Floats:
            starts = breaks.take(places, mode="clip")
            return np.subtract(times, starts, out=starts)

        last = locate(just_after(breaks) if closed == "right" else breaks, exit, closed)
        if entry is None:
            return cls(widths, last, into(last, exit))
        first = locate(just_before(breaks), entry, "left")
        last = np.maximum(first, last)  # a death at time 0 belongs where follow-up begins
        return cls(widths, last, into(last, exit), first, into(first, entry))

    @classmethod
    def at_risk(cls, times: Floats, entry: Floats | None, exit: Floats) -> "Spells":
        """One unit of exposure at each of the times in (entry, exit]."""
        passed = np.searchsorted(times, exit, side="right")
        last, widths = np.maximum(passed - 1, 0), np.ones(len(times))
        if entry is None:
            return cls(widths, last, (passed > 0).astype(float))
        missed = np.searchsorted(times, entry, side="right")
        return cls(widths, last, (passed > missed).astype(float), np.minimum(missed, last), np.zeros(len(last)))

    def exposure(self, groups: Ints | int, count: int, weights: Floats) -> Floats:
        """Weighted exposure, as weights × groups × intervals."""
        size, base = count * len(self.widths), groups * len(self.widths)
        ends, parts = np.empty((2, len(weights), size))
        last = base + self.last
        for k, weight in enumerate(weights):
            ends[k], parts[k] = np.bincount(last, weight, size), np.bincount(last, weight * self.tail, size)
        if self.first is not None and self.head is not None:
            first = base + self.first
            for k, weight in enumerate(weights):
                ends[k] -= np.bincount(first, weight, size)
                parts[k] -= np.bincount(first, weight * self.head, size)
        shape = (len(weights), count, len(self.widths))
        return add_whole_intervals(parts.reshape(shape), ends.reshape(shape), self.widths)

    def integrate(self, groups: Ints | int, hazard: Floats) -> Floats:
        """Each record's cumulative hazard, from an array of groups × intervals."""
        before = np.zeros_like(hazard)
        np.cumsum(hazard[:, :-1] * self.widths[:-1], axis=1, out=before[:, 1:])
        base = groups * len(self.widths)
        last = base + self.last
        if self.first is None or self.head is None:
            return before.take(last) + hazard.take(last) * self.tail
        first = base + self.first
        partial = hazard.take(last) * self.tail - hazard.take(first) * self.head
        return np.maximum(before.take(last) - before.take(first) + partial, 0)


def add_whole_intervals(parts: Floats, ends: Floats, widths: Floats) -> Floats:
    """Whoever ends in a later interval passed through the whole of this one: a reverse cumulative sum."""
    parts[..., :-1] += np.cumsum(ends[..., :0:-1], axis=-1)[..., ::-1] * widths[:-1]
    return parts
