"""The robust variance of a cumulative hazard, from the influence of each cluster on it.

At fixed coefficients a row's influence at time t is its death, less its risk times G(t) − G(entry), where G sums a
function of time. So between the entries and exits of its rows, a cluster's influence is A − R × G(t) with A and R
constant. Sums over clusters of A², AR and R² then give every time at once, in rows × log(rows).
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.cox.partial import PartialLikelihood, Piece
from ipfsurv.solvers.cox.spans import Segments, Spans
from ipfsurv.solvers.cox.ties import Breslow


class Sweep:
    """One piece's changes of A and R, in order of stratum, cluster and time.

    Each row makes a change as it enters and another as it leaves. Each cluster also has one at the piece's first
    time, which brings in its influence from the pieces before.
    """

    def __init__(self, piece: Piece, state: Breslow, clusters: Ints, count: int, strata: Ints) -> None:
        self.sets = sets = piece.sets
        self.times, self.strata, self.count = piece.times, strata[piece.times], count
        self.rows = np.flatnonzero(sets.last >= sets.first)
        self.risk, self.slopes = state.risk[self.rows], state.hazard_slopes()
        self.first, self.beyond = sets.first[self.rows], (sets.last + 1 - sets.died)[self.rows]
        cluster, stratum = clusters[piece.rows][self.rows], self.strata[self.first]
        cluster = np.concatenate([np.arange(count), cluster, cluster])
        stratum = np.concatenate([np.full(count, self.strata[0]), stratum, stratum])
        place = np.concatenate([np.zeros(count, np.intp), self.first, self.beyond])
        self.order = np.lexsort([place, cluster, stratum])
        self.cluster, self.stratum, place = cluster[self.order], stratum[self.order], place[self.order]
        opens = np.diff(self.stratum.astype(np.int64) * count + self.cluster, prepend=-1) != 0
        self.histories = Segments(np.flatnonzero(opens), len(place))
        until = np.where(np.roll(opens, -1), np.searchsorted(self.strata, self.stratum, "right"), np.roll(place, -1))
        self.spans = Spans(place, until - 1, sets.size)
        ones = np.ones(len(self.rows))
        present = self._running(np.zeros(count), ones, -ones)
        self.at_risk = np.where(present > 0, self._running(np.zeros(count), self.risk, -self.risk), 0)

    def _running(self, brought: Floats, entering: Floats, leaving: Floats) -> Floats:
        return self.histories.cumsum(np.concatenate([brought, entering, leaving])[self.order])

    def sums(self, steps: Floats, brought: Floats, scores: Floats) -> tuple[Floats, Floats, Floats]:
        """By time, Σ influence² and Σ influence × score; and by cluster, the influence at the last time."""
        sets, (surviving, dying) = self.sets, self.slopes
        through = sets.segments.cumsum(steps * surviving)
        before = np.roll(through, 1)
        before[sets.segments.starts] = 0
        last, died = sets.last[self.rows], sets.died[self.rows]
        death = steps[last] * (sets.weights[self.rows] / sets.deaths[last] - self.risk * dying[last])
        leaving = np.where(died, death - self.risk * before[last], -self.risk * through[last])
        a, r = self._running(brought, self.risk * before[self.first], leaving), self.at_risk
        own = scores[self.cluster]
        of_a, of_r = (self.spans.accumulate(weights, np.column_stack([weights, r, own])) for weights in (a, r))
        squares = of_a[:, 1] - 2 * through * of_a[:, 2] + through**2 * of_r[:, 2]
        final = np.append(self.histories.starts[1:], len(a)) - 1
        final = final[self.stratum[final] == self.strata[-1]]
        carried = np.bincount(self.cluster[final], a[final], self.count)
        return squares, of_a[:, 3:] - through[:, None] * of_r[:, 3:], carried


def sweeps(likelihood: PartialLikelihood, beta: Floats, clusters: Ints) -> Iterator[Sweep]:
    count = int(clusters.max()) + 1
    return (Sweep(*evaluation, clusters, count, likelihood.sets.strata) for evaluation in likelihood.evaluations(beta))


def influence_sums(pieces: Iterable[Sweep], steps: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """At each death time, Σ influence² and Σ influence × score over the clusters, within that time's stratum.

    `steps` are those of the cumulative hazard at every death time, and `scores` is clusters × parameters.
    """
    squares, products = np.empty(len(steps)), np.empty((len(steps), scores.shape[1]))
    carried, stratum = np.zeros(len(scores)), -1
    for sweep in pieces:
        brought = carried if sweep.strata[0] == stratum else np.zeros(len(scores))
        squares[sweep.times], products[sweep.times], carried = sweep.sums(steps[sweep.times], brought, scores)
        stratum = sweep.strata[-1]
    return squares, products


def influence_of_rows(likelihood: PartialLikelihood, beta: Floats, by_step: Floats) -> Floats:
    """At fixed coefficients, each row's influence on some quantities: rows × quantities.

    `by_step` is death times × quantities: their derivatives by the log of each step of the baseline hazard.
    """
    total = np.zeros((len(likelihood.sets.died), by_step.shape[1]))
    for piece, state in likelihood.evaluations(beta):
        sets, own, (surviving, dying) = piece.sets, by_step[piece.times], state.hazard_slopes()
        influence = -state.risk[:, None] * sets.spread(own * surviving[:, None], own * dying[:, None])
        influence[sets.dead] += own[sets.death_time] * (sets.weights[sets.dead] / sets.deaths[sets.death_time])[:, None]
        np.add.at(total, piece.rows, influence)
    return total
