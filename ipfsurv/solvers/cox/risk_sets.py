"""Who is at risk, and who dies, at each death time of each stratum."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.cox.spans import Segments, Spans


def _ranks(times: Floats, values: Floats) -> Ints:
    """How many of the sorted times are at or before each value."""
    low, high = times[0], times[-1]
    if high - low < 4 * len(values) and not (times % 1).any() and max(abs(low), abs(high)) < 1e15:
        table = np.searchsorted(times, np.arange(low - 1, high + 1), side="right")
        return table.take((np.floor(np.clip(values, low - 1, high)) - (low - 1)).astype(np.intp))
    order = np.argsort(values)
    ranks = np.empty(len(values), np.intp)
    ranks[order] = np.searchsorted(times, values[order], side="right")
    return ranks


class RiskSets:
    """Death times are numbered within strata, one stratum after another. Row i is at risk from `first` to `last`."""

    def __init__(self, times: Floats, strata: Ints, first: Ints, last: Ints, died: Mask, weights: Floats) -> None:
        self.times, self.strata = times, strata
        self.first, self.last, self.died, self.weights = first, last, died, weights
        self.size = len(times)
        self.segments = Segments(np.flatnonzero(np.diff(strata, prepend=-1)), self.size)
        self.dead = np.flatnonzero(died)
        self.death_time = last[self.dead]
        self.counts = np.bincount(self.death_time, minlength=self.size)
        self.deaths = self.by_time(weights[self.dead])
        self.survivors = Spans(first, last - died, self.segments)

    @classmethod
    def of(cls, entry: Floats | None, exit: Floats, died: Mask, weights: Floats, strata: Ints | None) -> "RiskSets":
        """Rows are at risk in (entry, exit]; each death must be in its own span."""
        times = np.unique(exit[died])
        last = _ranks(times, exit) - 1
        first = np.zeros(len(exit), np.intp) if entry is None else _ranks(times, entry)
        if strata is None:
            return cls(times, np.zeros(len(times), np.intp), first, last, died, weights)
        base = strata.astype(np.int64) * len(times)
        keys = np.unique((base + last)[died])
        first, last = np.searchsorted(keys, base + first), np.searchsorted(keys, base + last, side="right") - 1
        return cls(times[keys % len(times)], keys // len(times), first, last, died, weights)

    def by_time(self, values: Floats) -> Floats:
        """Sum a value of each death at each death time."""
        return np.bincount(self.death_time, values, self.size).astype(float, copy=False)

    @cached_property
    def at_risk(self) -> Floats:
        return self.survivors.accumulate(self.weights, np.zeros((len(self.weights), 0)))[:, 0] + self.deaths

    @cached_property
    def efron_steps(self) -> tuple[Ints, Floats, Floats]:
        """For each death: its time, the share of that time's deaths still at risk, and their mean weight."""
        time = np.repeat(np.arange(self.size), self.counts)
        left = np.cumsum(self.counts)[time] - np.arange(len(time))
        return time, left / self.counts[time], (self.deaths / self.counts)[time]

    def members(self, times: Ints) -> tuple[Ints, Ints]:
        """Every pair of a row and a place in `times` at which it is at risk, in order of time."""
        low, high = np.searchsorted(times, self.first), np.searchsorted(times, self.last, side="right")
        lengths = np.maximum(high - low, 0)
        rows = np.repeat(np.arange(len(low)), lengths)
        place = np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths - low, lengths)
        order = np.argsort(place.astype(np.int16) if len(times) < 2**15 else place, kind="stable")
        return rows[order], place[order]

    def sizes(self) -> Ints:
        """The number of rows in each risk set."""
        rows = self.last >= self.first
        changes = np.bincount(self.first[rows], minlength=self.size + 1)
        return np.cumsum(changes - np.bincount(self.last[rows] + 1, minlength=self.size + 1))[:-1]

    def one_by_one(self, most: int) -> Iterator[tuple[Ints, Ints, "RiskSets"]]:
        """Batches of about `most` rows, with each death time a stratum: the times, the rows, and their risk sets."""
        batch = np.cumsum(self.sizes()) // most
        for times in np.split(np.arange(self.size), np.flatnonzero(np.diff(batch)) + 1):
            rows, place = self.members(times)
            died = self.died[rows] & (self.last[rows] == times[place])
            yield (
                times,
                rows,
                RiskSets(self.times[times], np.arange(len(times)), place, place, died, self.weights[rows]),
            )
