"""One group's curves: Kaplan-Meier survival, the Nelson-Aalen hazard and Aalen-Johansen incidence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints, Mask, divide, running
from ipfsurv.solvers.nonparametric.influence import Influence
from ipfsurv.solvers.nonparametric.risk_table import RiskTable, Rows
from ipfsurv.solvers.times import just_after

_ON_THE_LEVEL = float(np.sqrt(np.finfo(float).eps))
"""A curve this near to a level sits on it. A product of fractions is seldom exact, and this is R's allowance."""


@dataclass(frozen=True, eq=False)
class RestrictedMean:
    """With clusters it has each one's influence, since a cluster may have rows in other groups too."""

    estimate: float
    variance: float
    influence: tuple[Ints, Floats] | None = None

    def covariance(self, other: "RestrictedMean") -> float:
        if self.influence is None or other.influence is None:
            return 0.0
        _, own, theirs = np.intersect1d(self.influence[0], other.influence[0], assume_unique=True, return_indices=True)
        return float(self.influence[1][own] @ other.influence[1][theirs])


class ProductLimit:
    """A curve has a value before the first death time, and then one from each death time on.

    `counts` says whether weights count people. Errors are robust if they do not, or if there are clusters.
    """

    def __init__(self, rows: Rows, counts: bool) -> None:
        self.table, self._counts = RiskTable(rows), counts
        self.robust = rows.clusters is not None or not counts
        self.one_cluster = rows.clusters is not None and bool(np.all(rows.clusters == rows.clusters[0]))
        self.survival = np.ones(len(self.table.times) + 1)
        np.cumprod(self.table.survivors / self.table.at_risk, out=self.survival[1:])

    def steps_at(self, times: Floats) -> Ints:
        return np.searchsorted(self.table.times, just_after(times), side="right")

    @cached_property
    def _influence(self) -> Influence:
        return Influence(self.table.rows, self._counts)

    @cached_property
    def _hazard(self) -> Floats:
        return self.table.deaths / self.table.at_risk

    @cached_property
    def _per_survivor(self) -> Floats:
        """Where nobody survives the curve is 0 whatever the weights, so that time adds no error."""
        return divide(1.0, self.table.survivors)

    def _robust_se(self, *terms: tuple[Floats | float, Floats, Floats]) -> Floats:
        if self.one_cluster:
            return np.full(len(self.survival), np.nan)
        return np.sqrt(self._influence.variance(terms))

    def _martingale(self, jump: Floats) -> tuple[Floats, Floats]:
        """The jumps and drift of Σ jump × (death − hazard)."""
        return self._influence.at_death(jump), jump * self._hazard

    @cached_property
    def survival_se(self) -> Floats:
        """Greenwood's is undefined once the curve is 0."""
        if self.robust:
            return self.survival * self._robust_se((1.0, *self._martingale(self._per_survivor)))
        se = self.survival * np.sqrt(running(self._hazard * self._per_survivor))
        se[self.survival == 0] = np.nan
        return se

    @cached_property
    def cumulative_hazard(self) -> Floats:
        return running(self._hazard)

    @cached_property
    def cumulative_hazard_se(self) -> Floats:
        if self.robust:
            return self._robust_se((1.0, *self._martingale(1 / self.table.at_risk)))
        return np.sqrt(running(self._hazard / self.table.at_risk))

    def incidence(self, cause: int) -> Floats:
        """F(t) = Σ S(s−) × the cause's hazard at s. It is exactly 1 once all have died of this one cause."""
        deaths = self.table.deaths_of(cause)
        only_cause = running(deaths != self.table.deaths) == 0
        return np.where(only_cause, 1 - self.survival, running(self.survival[:-1] * deaths / self.table.at_risk))

    def incidence_se(self, cause: int) -> Floats:
        """A row moves F(t) through the cause's hazard at each s, and through survival to s, by F(t) − F(s)."""
        table, influence, incidence = self.table, self._influence, self.incidence(cause)
        share = self.survival[:-1] / table.at_risk
        own_jumps = influence.at_death(share) * (table.rows.causes == cause)
        own_drift = share * table.deaths_of(cause) / table.at_risk
        se = self._robust_se(
            (1.0, own_jumps, own_drift),
            (1.0, *self._martingale(incidence[1:] * self._per_survivor)),
            (-incidence, *self._martingale(self._per_survivor)),
        )
        return se * ((incidence > 0) & (incidence < 1))

    def restricted_mean(self, horizon: float) -> RestrictedMean:
        """The mean of the earlier of death and the horizon, which is the area under the curve from time 0."""
        times = np.append(np.minimum(self.table.times, horizon), horizon)
        area_after = np.cumsum((self.survival[1:] * np.diff(times))[::-1])[::-1]
        mean, jump = float(times[0] + area_after[:1].sum()), area_after * self._per_survivor
        if not self.robust:
            return RestrictedMean(mean, float((jump * area_after) @ self._hazard))
        clusters, totals = self._influence.totals(*self._martingale(jump))
        variance = np.nan if self.one_cluster else float(totals @ totals)
        return RestrictedMean(mean, variance, None if self.table.rows.clusters is None else (clusters, totals))

    def falls_to(self, curve: Floats, level: float) -> float:
        """When a curve first reaches a level. If it sits on it: midway until it leaves, or until follow-up ends."""
        times = self.table.times
        reached, passed = curve[1:] <= level + _ON_THE_LEVEL, has_passed(curve[1:], level)
        if not reached.any():
            return np.nan
        return float(times[reached.argmax()] + (times[passed.argmax()] if passed.any() else self.table.end)) / 2


def has_passed(curve: Floats, level: float) -> Mask:
    return curve < level - _ON_THE_LEVEL
