"""One group's deaths and numbers at risk: its cube, with one interval for each of its own death times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints, Mask, in_threads, running
from ipfsurv.solvers.times import are_whole, just_after, just_before

THREADED_ROWS = 50_000
"""In a group. With fewer, threads only wait for the interpreter."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Spells, each at risk in (entry, exit]. Weights are positive, and a field is None where it does not apply."""

    entry: Floats | None
    exit: Floats
    died: Mask
    weights: Floats | None
    causes: Ints | None
    clusters: Ints | None

    def __len__(self) -> int:
        return len(self.exit)

    def take(self, rows: Ints | slice) -> "Rows":
        def part(values: Floats | None) -> Floats | None:
            return None if values is None else values[rows]

        exit, died = self.exit[rows], self.died[rows]
        return Rows(part(self.entry), exit, died, part(self.weights), part(self.causes), part(self.clusters))

    def count_clusters(self) -> int:
        """Without clusters, each row is one."""
        return len(self) if self.clusters is None else int(np.count_nonzero(np.bincount(self.clusters)))

    def censored(self) -> Mask:
        """The rows that end alive, other than the spells from which another of the same cluster goes straight on."""
        if self.clusters is None or self.entry is None:
            return ~self.died

        # A complex number holds a cluster and a moment together, so that both can be looked up at once.
        later = (self.entry < self.exit) & np.isfinite(self.entry)
        beginnings = self.clusters[later] + 1j * self.entry[later]
        return ~self.died & ~np.isin(self.clusters + 1j * self.exit, beginnings)

    def weights_or_ones(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights


@dataclass(frozen=True, eq=False)
class Tally:
    """Distinct times in rising order, with the weight at each."""

    times: Floats
    weights: Floats

    @classmethod
    def of(cls, times: Floats, weights: Floats | None) -> "Tally":
        if (whole := _as_whole_numbers(times)) is not None:
            totals = np.bincount(whole, weights)
            present = np.flatnonzero(totals)
            return cls(present.astype(float), totals[present].astype(float))
        if weights is None:
            distinct, counts = np.unique(times, return_counts=True)
            return cls(distinct, counts.astype(float))
        distinct, place = np.unique(times, return_inverse=True)
        return cls(distinct, np.bincount(place, weights, len(distinct)).astype(float))

    def reaching(self, times: Floats) -> Floats:
        """The weight at or after each of some rising times. As in the cube: bin the ends, and sum from the last."""
        times_passed = np.searchsorted(times, self.times, side="right")
        ending = np.bincount(times_passed, self.weights, len(times) + 1)
        return np.cumsum(ending[:0:-1], dtype=float)[::-1]


def _as_whole_numbers(times: Floats) -> Ints | None:
    """Days or months that are fewer than the rows can be counted, with no sorting."""
    if not len(times) or not are_whole(times) or times.min() < 0 or times.max() > len(times):
        return None
    return times.astype(np.intp)


class RiskTable:
    """`deaths`, `survivors` and `at_risk` have a value for each of the death `times`. `end` is the last exit.

    The rows must have the censored first, and then the deaths.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        censored = len(rows) - np.count_nonzero(rows.died)
        living, self._dead = rows.take(slice(censored)), rows.take(slice(censored, None))
        self.censorings, dying = in_threads(
            lambda part: Tally.of(part.exit, part.weights), [living, self._dead], worthwhile=len(rows) > THREADED_ROWS
        )
        self.entries = None if rows.entry is None else Tally.of(rows.entry, rows.weights)
        self.times, self.deaths = dying.times, dying.weights
        self.end = float(max([*self.times[-1:], *self.censorings.times[-1:]]))
        survivors = self._censored_less_entering(self.times)
        survivors[:-1] += np.cumsum(self.deaths[:0:-1])[::-1]
        if self._unweighted is not None:
            survivors[self._unweighted.survivors == 0] = 0
        self.survivors: Floats = survivors
        self.at_risk = survivors + self.deaths

    @cached_property
    def _unweighted(self) -> "RiskTable | None":
        """Weights that enter and leave need not cancel exactly, but counts do, so they say when nobody is left."""
        rows = self.rows
        if rows.entry is None or rows.weights is None:
            return None
        return RiskTable(Rows(rows.entry, rows.exit, rows.died, None, None, None))

    def _censored_less_entering(self, times: Floats) -> Floats:
        censored = self.censorings.reaching(times)
        return censored if self.entries is None else censored - self.entries.reaching(times)

    def at_risk_at(self, times: Floats) -> Floats:
        """At any times, in any order."""
        rising, place = np.unique(just_before(times), return_inverse=True)
        at_risk = (self._censored_less_entering(rising) + Tally(self.times, self.deaths).reaching(rising))[place]
        if self._unweighted is not None:
            at_risk[self._unweighted.at_risk_at(times) == 0] = 0
        return at_risk

    def deaths_by(self, times: Floats) -> Floats:
        return running(self.deaths)[np.searchsorted(self.times, just_after(times), side="right")]

    def deaths_of(self, cause: int) -> Floats:
        dead = self._dead.take(np.flatnonzero(self._dead.causes == cause))
        tally, deaths = Tally.of(dead.exit, dead.weights), np.zeros(len(self.times))
        deaths[np.searchsorted(self.times, tally.times)] = tally.weights
        return deaths
