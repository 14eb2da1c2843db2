"""The log-rank test, with Harrington and Fleming's weights S(t−)^ρ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ipfsurv.errors import ModelError
from ipfsurv.solvers.arrays import Floats, Ints, blocks, divide, renumber, running
from ipfsurv.solvers.cox.risk_sets import RiskSets
from ipfsurv.solvers.nonparametric.risk_table import Rows
from ipfsurv.wording import named

_BLOCK_CELLS = 1 << 20
"""Of death times × groups, held at once."""
_NO_VARIANCE = 1e-10
"""A contrast with less variance than this, for each death that is expected, has only rounding error."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """By group, the weighted deaths observed and expected; and χ², which is NaN with no degrees of freedom."""

    observed: Floats
    expected: Floats
    statistic: float
    df: int


def compare_groups(rows: Rows, groups: Ints, count: int, strata: Ints | None, rho: float, robust: bool) -> Comparison:
    """The variance is hypergeometric or, if `robust`, that of the clusters' scores. There must be a death."""
    sets = RiskSets.of(rows.entry, rows.exit, rows.died, rows.weights_or_ones(), strata)
    emphasis = _emphasis(sets, rho)
    observed = np.bincount(groups[sets.dead], sets.weights[sets.dead] * emphasis[sets.death_time], count)
    exposed = running(emphasis * sets.deaths / sets.at_risk)
    expected = np.bincount(groups, sets.weights * (exposed[sets.last + 1] - exposed[sets.first]), count)
    if robust:
        clusters = np.arange(len(rows)) if rows.clusters is None else rows.clusters
        variance, scale = _robust_variance(sets, groups, count, emphasis, clusters), expected * sets.weights.mean()
    else:
        variance, scale = _hypergeometric_variance(sets, groups, count, emphasis), expected
    return Comparison(observed, expected, *_chi_square(observed - expected, variance, scale))


def _emphasis(sets: RiskSets, rho: float) -> Floats:
    """The pooled survival of each stratum just before each death time, to the power ρ."""
    if rho == 0:
        return np.ones(sets.size)
    emptied = sets.sizes() == sets.counts
    steps = np.column_stack([np.log1p(-np.where(emptied, 0, sets.deaths / sets.at_risk)), emptied])
    log_survival, times_emptied = (sets.segments.cumsum(steps) - steps).T
    if rho < 0 and times_emptied.any():
        raise ModelError(
            f"Pooled survival is 0 before the last death, so {named('rho')} of {rho} gives no weight. Use rho >= 0."
        )
    return np.where(times_emptied > 0, 0, np.exp(rho * log_survival))


def _changes(sets: RiskSets, groups: Ints, count: int) -> sparse.coo_array:
    """In each group's number at risk, at each death time and after the last."""
    places = np.concatenate([sets.first, sets.last + 1]), np.tile(groups, 2)
    return sparse.coo_array((np.concatenate([sets.weights, -sets.weights]), places), (sets.size + 1, count))


def _shares(sets: RiskSets, groups: Ints, count: int) -> Iterator[tuple[slice, Floats]]:
    """Runs of death times, with each group's share of those at risk."""
    changes, before = _changes(sets, groups, count).tocsr(), np.zeros(count)
    for part in blocks(sets.size, _BLOCK_CELLS // count):
        at_risk = before + np.cumsum(changes[part].toarray(), axis=0)
        before = at_risk[-1]
        yield part, at_risk / sets.at_risk[part, None]


def _hypergeometric_variance(sets: RiskSets, groups: Ints, count: int, emphasis: Floats) -> Floats:
    spread = emphasis**2 * sets.deaths * divide(sets.at_risk - sets.deaths, sets.at_risk - 1)
    variance = np.zeros((count, count))
    for part, shares in _shares(sets, groups, count):
        variance += np.diag(spread[part] @ shares) - (shares.T * spread[part]) @ shares
    return variance


def _robust_variance(sets: RiskSets, groups: Ints, count: int, emphasis: Floats, clusters: Ints) -> Floats:
    """A row's score for a group is Σ emphasis × (whether it is in the group − the group's share) × (death − hazard)."""
    hazard, changes = sets.deaths / sets.at_risk, _changes(sets, groups, count).tocsc()
    distinct, clusters = renumber(clusters, int(clusters.max()) + 1)

    def residuals(jump: Floats) -> Floats:
        drifted = running(jump * hazard)
        return sets.weights * (sets.died * jump[sets.last] - (drifted[sets.last + 1] - drifted[sets.first]))

    own, scores = residuals(emphasis), np.empty((count, len(distinct)))
    for group in range(count):
        share = np.cumsum(changes[:, [group]].toarray())[:-1] / sets.at_risk
        scores[group] = np.bincount(clusters, own * (groups == group) - residuals(emphasis * share))
    return scores @ scores.T


def _chi_square(excess: Floats, variance: Floats, scale: Floats) -> tuple[float, int]:
    """On the contrasts that vary: groups that are never at risk together cannot be compared."""
    unit = divide(1.0, np.sqrt(scale))
    sizes, contrasts = np.linalg.eigh(variance * np.outer(unit, unit))
    varies = sizes > _NO_VARIANCE
    if not varies.any():
        return np.nan, 0
    return float(np.sum(((excess * unit) @ contrasts[:, varies]) ** 2 / sizes[varies])), int(varies.sum())
