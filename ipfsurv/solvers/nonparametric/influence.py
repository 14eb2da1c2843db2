"""Robust variances, by the infinitesimal jackknife, in time that grows as rows and not as rows × death times.

Every estimate here is moved by a row through a sum over the death times s at which that row is at risk:

    Σ jump(s) × [the row dies at s] − drift(s)

A cluster's influence is the weighted sum of its rows', and the variance is the sum of the clusters' squares.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints, running
from ipfsurv.solvers.cox.risk_sets import RiskSets
from ipfsurv.solvers.nonparametric.risk_table import Rows


class Influence:
    """Of the rows of one group. Without clusters each row is one or, if weights are `counts`, as many as its weight.

    Arrays over time have a value for each count of death times passed, from none to all.
    """

    def __init__(self, rows: Rows, counts: bool) -> None:
        self.rows, self.weights = rows, rows.weights_or_ones()
        if counts and rows.clusters is None:
            self.weights = np.sqrt(self.weights)  # w people add w squares, and not the square of w
        self.clusters: Ints = np.arange(len(rows)) if rows.clusters is None else rows.clusters
        self.entered = self.left = np.zeros(len(rows), np.intp)
        """How many death times have passed when each row enters, and when it has left."""
        if rows.died.any():
            sets = RiskSets.of(rows.entry, rows.exit, rows.died, self.weights, None)
            self.entered, self.left = sets.first, sets.last + 1

    def at_death(self, values: Floats) -> Floats:
        """For each row, the value of the time at which it dies, or 0."""
        return np.append(0, values)[self.left] * self.rows.died

    def totals(self, jumps: Floats, drift: Floats) -> tuple[Ints, Floats]:
        """The clusters, and the influence of each after the last death. `jumps` are by row."""
        drifted = running(drift)
        of_rows = self.weights * (jumps - (drifted[self.left] - drifted[self.entered]))
        clusters, place = np.unique(self.clusters, return_inverse=True)
        return clusters, np.bincount(place, of_rows)

    def variance(self, terms: Sequence[tuple[Floats | float, Floats, Floats]]) -> Floats:
        """Over time, of a sum of terms, each a factor over time, jumps by row, and a drift by death time.

        Between one entry or exit of a cluster and its next, a term is a constant less the cluster's weight at risk ×
        the summed drift. So it is enough to follow the products of those constants and that weight.
        """
        size = len(terms[0][2]) + 1
        factors: list[Floats | float] = []
        states, slope = [], np.zeros(size)
        for factor, jumps, drift in terms:
            drifted = running(drift)
            states.append(self._state(drifted[self.entered], jumps - drifted[self.left]))
            factors.append(factor)
            slope -= factor * drifted
        states.append(self._state(1.0, -1.0))
        factors.append(slope)
        variance = np.zeros(size)
        for i, j in combinations_with_replacement(range(len(states)), 2):
            (before, after), (other_before, other_after) = states[i], states[j]
            products = np.cumsum(np.bincount(self._moves[1], after * other_after - before * other_before, size))
            variance += (1 if i == j else 2) * factors[i] * factors[j] * products
        return np.maximum(variance, 0)

    @cached_property
    def _moves(self) -> tuple[Ints, Ints, Ints]:
        """Entries and exits, by cluster and then time: their order, their times, and their cluster's first move."""
        times = np.column_stack([self.entered, self.left]).ravel()
        clusters = np.repeat(self.clusters.astype(np.int64), 2)
        order = np.argsort(clusters * (times.max() + 1) + times, kind="stable")
        opens = np.diff(clusters[order], prepend=-1) > 0
        return order, times[order], np.flatnonzero(opens)[np.cumsum(opens) - 1]

    def _state(self, on_entry: Floats | float, on_exit: Floats | float) -> tuple[Floats, Floats]:
        """A cluster's sum of weighted changes, before and after each of its moves."""
        order, _, first = self._moves
        sums = running(np.column_stack([self.weights * on_entry, self.weights * on_exit]).ravel()[order])
        earlier = sums[first]
        return sums[:-1] - earlier, sums[1:] - earlier
