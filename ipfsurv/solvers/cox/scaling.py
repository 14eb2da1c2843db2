"""Risk sets that one scale cannot serve.

A risk set far below the largest risk underflows, and one whose covariates are far from zero loses its variance to
rounding. Neither is real, since a constant cancels from each risk set. So death times are cut into runs, and each run
becomes a stratum that is measured from one of its own rows, its *origin*. A row is copied into each run in which it
has a risk that counts.

The best origin is a risk set's *leader*, the row of highest risk: it has at least its share of the weight, so the
mean is never many standard deviations from it.
"""

from dataclasses import dataclass

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.cox.risk_sets import RiskSets

NEGLIGIBLE = 50.0
"""A gap in log risk beyond which the smaller risk is lost in the rounding of a sum, however many rows have it."""

_BAND = 2 * NEGLIGIBLE
"""The leaders of one run are within this of each other, in log risk. Rows more than a band below are left out."""
_COPIES_OF_A_ROW = 4
_COPIES_OF_ANY_DATA = 200_000
"""Each leader has a run of its own if that makes no more copies than this, or than so many of each row."""
_OUTLYING = 100.0
"""A standardised covariate above this gets its leader a run of its own in any case."""


@dataclass(frozen=True, eq=False)
class Runs:
    """The same death times, in strata that are runs."""

    sets: RiskSets
    rows: Ints
    """The row behind each copy."""
    origins: Ints
    """For each death time, the row from which its run is measured."""
    lone: Mask
    """Tied times at which risks above the origin's are certain deaths. Each is a run by itself."""


def in_runs(sets: RiskSets, x: Floats, eta: Floats, ties: str) -> Runs:
    """`x` is rows × coefficients, and `eta` the log risk of each row."""
    leaders = _leaders(sets, eta)
    lone = np.zeros(sets.size, bool)
    if ties in ("discrete", "marginal"):
        lone[sets.death_time[eta[sets.dead] < eta[leaders][sets.death_time] - NEGLIGIBLE]] = True
        lone &= sets.counts > 1
    bands = np.floor(eta / _BAND)
    needed = _unspanned(sets) | _changes(bands[leaders]) | lone | np.roll(lone, 1)
    cut = _Cut(sets, needed | _changes(leaders), bands, leaders, lone)
    if cut.copies > max(_COPIES_OF_A_ROW * len(eta), _COPIES_OF_ANY_DATA):
        outlying = np.abs(x[leaders]).max(axis=1, initial=0) > _OUTLYING
        cut = _Cut(sets, needed | _changes(np.where(outlying, leaders, -1)), bands, leaders, lone)
    rows, runs = cut.members()
    origins = leaders[cut.starts][cut.run_of]
    if lone.any():
        times = np.flatnonzero(lone)
        members, place = sets.members(times)
        origins[times] = _deciders(sets, eta, members, times[place], ties)
        rows, runs = np.append(rows, members), np.append(runs, cut.run_of[times[place]])
    first, last = np.maximum(sets.first[rows], cut.starts[runs]), np.minimum(sets.last[rows], cut.ends[runs])
    died = sets.died[rows] & (last == sets.last[rows])
    return Runs(RiskSets(sets.times, cut.run_of, first, last, died, sets.weights[rows]), rows, origins, lone)


class _Cut:
    """Runs that begin where `opens` is set, and the rows that count in each, other than in those of lone times."""

    def __init__(self, sets: RiskSets, opens: Mask, bands: Floats, leaders: Ints, lone: Mask) -> None:
        self.starts, self.run_of = np.flatnonzero(opens), np.cumsum(opens) - 1
        self.ends, count = np.append(self.starts[1:], sets.size) - 1, len(self.starts)
        ordinary = np.flatnonzero(~lone[self.starts])
        known, band_of_run = np.unique(bands[leaders[self.starts[ordinary]]], return_inverse=True)
        self._keys, self._count = np.sort(band_of_run * count + ordinary), count
        # A row counts in the runs of its own band and of the next, which are two ranges among the keys.
        rows = np.flatnonzero(sets.last >= sets.first)
        own, beyond = np.searchsorted(known, bands[rows]), np.searchsorted(known, bands[rows] + 1, side="right")
        self._rows = np.concatenate([rows[own < beyond], rows[own + 1 < beyond]])
        base = np.concatenate([own[own < beyond], own[own + 1 < beyond] + 1]) * count
        self._low = np.searchsorted(self._keys, base + self.run_of[sets.first[self._rows]])
        self._lengths = np.searchsorted(self._keys, base + self.run_of[sets.last[self._rows]], "right") - self._low
        self.copies = int(self._lengths.sum())
        # A death counts at its own time, however small its risk.
        unlikely = (bands[leaders][sets.death_time] > bands[sets.dead] + 1) & ~lone[sets.death_time]
        self._unlikely = sets.dead[unlikely], self.run_of[sets.death_time[unlikely]]

    def members(self) -> tuple[Ints, Ints]:
        """Each copy's row and run."""
        before = np.cumsum(self._lengths) - self._lengths
        runs = self._keys[np.arange(self.copies) + np.repeat(self._low - before, self._lengths)] % self._count
        return np.append(np.repeat(self._rows, self._lengths), self._unlikely[0]), np.append(runs, self._unlikely[1])


def _changes(values: Floats) -> Mask:
    return np.append(True, values[1:] != values[:-1])


def _unspanned(sets: RiskSets) -> Mask:
    """The times whose risk set shares no row with the one before."""
    long = sets.last > sets.first
    joined = np.bincount(sets.first[long] + 1, minlength=sets.size + 1)
    return np.cumsum(joined - np.bincount(sets.last[long] + 1, minlength=sets.size + 1))[:-1] == 0


def _leaders(sets: RiskSets, eta: Floats) -> Ints:
    """The row of highest risk at each time. Two stretches of a power of two cover a span, and are halved in turn."""
    rows = np.flatnonzero(sets.last >= sets.first)
    rows = rows[np.argsort(eta[rows], kind="stable")]
    first, last = sets.first[rows], sets.last[rows]
    powers = np.frexp(last - first + 1)[1] - 1
    best = np.zeros(sets.size, np.intp)
    for power in range(powers.max(), -1, -1):
        length, ranks = 1 << power, np.flatnonzero(powers == power)
        best[length:] = np.maximum(best[length:], best[:-length])
        np.maximum.at(best, first[ranks], ranks)
        np.maximum.at(best, last[ranks] - length + 1, ranks)
    return rows[best]


def _deciders(sets: RiskSets, eta: Floats, rows: Ints, times: Ints, ties: str) -> Ints:
    """At each of some tied times, the row on whose scale it is decided who dies.

    Of d deaths, that is the row of the d-th highest risk; under marginal ties, the highest survivor if that is higher.
    """
    order = np.lexsort([-eta[rows], times])
    rows, times = rows[order], times[order]
    starts = np.flatnonzero(_changes(times))
    places = starts + sets.counts[times[starts]] - 1
    if ties == "marginal":
        dies = sets.died[rows] & (sets.last[rows] == times)
        places = np.minimum(places, np.minimum.reduceat(np.where(dies, len(rows), np.arange(len(rows))), starts))
    return rows[places]
