"""Mean survival over people, and the area under survival curves, for a Cox model.

Each is a function of the coefficients and of the steps of the baseline hazard. Its variance follows from its
derivatives by both, as that of a single curve does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ipfsurv.cox.baseline import Baseline, Covariates
from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import DataError, plural, silenced
from ipfsurv.formula.coding import as_frame
from ipfsurv.io.columns import column_names
from ipfsurv.labels.names import match_name
from ipfsurv.results.curves import Population, beyond, of_mean_survival
from ipfsurv.results.protocols import Accumulated
from ipfsurv.solvers.arrays import Floats, Ints, blocks, running, summed
from ipfsurv.solvers.cox.influence import influence_of_rows
from ipfsurv.solvers.regression.estimate import unless_degenerate

_ENTRIES = 4_000_000
"""Of death times or records × the times asked about: 32 MB."""
_IN_CACHE = 1 << 17
"""People × times whose survival is worked out together."""


@dataclass(frozen=True, eq=False)
class _Mix:
    """The people behind one curve. `rows` are their places in `covariates` and `offsets`."""

    covariates: Covariates
    offsets: Floats
    rows: Ints
    strata: Ints
    counts: Floats


@dataclass(frozen=True, eq=False)
class _Family:
    """People of one stratum whose hazards are multiples of the first one's."""

    own: slice
    """The stratum's death times."""
    steps: Floats
    """The first person's hazard at each."""
    gradients: Floats
    """Of its logarithm."""
    counts: Floats
    risks: Floats
    """Each person's multiple."""
    shifts: Floats
    """People × coefficients: the gradient of its logarithm."""

    def sums(self, cumulative: Floats) -> tuple[Floats, Floats, Floats]:
        """Given the first one's cumulative hazard: Σ survival, Σ risk × survival, and Σ risk × survival × shift."""
        weighted = self.counts * self.risks
        weights = np.column_stack([self.counts, weighted, weighted[:, None] * self.shifts])

        def of(people: slice) -> Floats:
            return np.exp(np.outer(cumulative, -self.risks[people])) @ weights[people]

        total = summed(of, len(weights), max(_IN_CACHE // len(cumulative), 16))
        return total[:, 0], total[:, 1], total[:, 2:]


def _families(baseline: Baseline, mix: _Mix) -> Iterator[_Family]:
    """Usually one for each stratum. Effects that change with time, or are infinite, set people apart."""
    order = np.argsort(mix.strata, kind="stable")
    for left in np.split(order, np.flatnonzero(np.diff(mix.strata[order])) + 1):
        own = baseline.span(mix.strata[left[0]])
        while len(left):
            rows = mix.rows[left]
            if own.start == own.stop:
                steps, gradients = np.zeros(0), baseline.means[own]
            else:
                steps, gradients = baseline.steps(int(rows[0]), mix.covariates, mix.offsets[rows[0]], own)
            alike, risks, shifts = _like_the_first(baseline, mix, rows)
            yield _Family(own, steps, gradients, mix.counts[left[alike]], risks, shifts)
            left = np.delete(left, alike)


def _like_the_first(baseline: Baseline, mix: _Mix, rows: Ints) -> tuple[Ints, Floats, Floats]:
    """Which rows have a hazard that is a known, finite multiple of the first one's; and their risks and shifts."""
    if baseline.varying:
        return np.zeros(1, int), np.ones(1), np.zeros((1, baseline.coding.design.width))
    eta, gradients = baseline.log_risks(mix.covariates(rows, np.zeros(0)), "a row of average_over=")
    eta, shifts = eta + mix.offsets[rows], gradients - gradients[0]
    with silenced():  # those who are left get their own turn, and their warning then
        alike = np.union1d(0, np.flatnonzero(baseline.model.marks(shifts, 1e-12) == 0))
    return alike, np.exp(eta[alike] - eta[0]), shifts[alike]


def _survival(baseline: Baseline, mix: _Mix, times: Floats, errors: bool) -> tuple[Floats, Floats]:
    sets, total = baseline.data.sets, np.zeros(len(times))
    by_step, moved = np.zeros((sets.size, len(times) * errors)), np.zeros((len(times), baseline.coding.design.width))
    for family in _families(baseline, mix):
        passed = np.searchsorted(sets.times[family.own], times, side="right")
        cumulative = running(family.steps)[passed]
        alive, risk, shift = family.sums(cumulative)
        total += alive
        if errors:
            by_step[family.own] -= np.outer(family.steps, risk) * (np.arange(len(family.steps))[:, None] < passed)
            moved -= risk[:, None] * running(family.steps[:, None] * family.gradients)[passed]
            moved -= cumulative[:, None] * shift
    se = _errors(baseline, by_step, moved) if errors else np.zeros(len(times))
    return total / mix.counts.sum(), se / mix.counts.sum()


def _time_lived(baseline: Baseline, mix: _Mix, horizon: float) -> tuple[float, float]:
    sets, total = baseline.data.sets, 0.0
    by_step, moved = np.zeros(sets.size), np.zeros(baseline.coding.design.width)
    for family in _families(baseline, mix):
        times = sets.times[family.own]
        count = int(np.searchsorted(times, horizon))
        lengths = np.diff([baseline.origin, *times[:count], max(horizon, baseline.origin)])
        cumulative = running(family.steps[:count])
        alive, risk, shift = family.sums(cumulative)
        total += lengths @ alive
        own = -family.steps[:count] * np.cumsum((lengths * risk)[::-1])[::-1][1:]
        by_step[family.own][:count] += own
        moved += own @ family.gradients[:count] - (lengths * cumulative) @ shift
    return total / mix.counts.sum(), _errors(baseline, by_step[:, None], moved[None])[0] / mix.counts.sum()


def _errors(baseline: Baseline, by_step: Floats, moved: Floats) -> Floats:
    """Of some quantities, from their derivatives by the log of each step (death times × quantities), and by the
    coefficients when the baseline follows them (quantities × coefficients)."""
    model, by_model = baseline.model, baseline.covariances[0]
    if model.maximum.status == "boundary":
        return np.full(len(moved), np.nan)
    plain = baseline.variance @ by_step**2 + np.einsum("ij,ij->i", moved @ by_model, moved)
    if not model.robust:
        return np.sqrt(plain)
    influence = model.cluster_scores @ by_model @ moved.T
    np.add.at(influence, model.clusters, influence_of_rows(baseline.likelihood, model.beta, by_step))
    return np.sqrt(unless_degenerate((influence**2).sum(axis=0), plain))


def _mixes_of(baseline: Baseline, at: Any, people: Population) -> tuple[Sequence[Dimension], Iterator[_Mix]]:
    """Everybody is in their own stratum, unless `at` sets it."""
    data, given = baseline.data, [] if at is None else column_names(as_frame(at))
    names = [*baseline.covariates, *data.strata_names]
    if data.offset_name and (people.has(data.offset_name) or match_name(data.offset_name, given)):
        names.append(data.offset_name)
    patterns = people.patterns(baseline.coding, at, list(dict.fromkeys(names)))
    counts, rows = patterns.counts, np.arange(len(patterns.counts))

    def mixes() -> Iterator[_Mix]:
        for columns in patterns.by_curve():
            strata = baseline.strata_of(columns) if data.strata_names else np.zeros_like(rows)
            if (strata < 0).any():
                lacking = plural(counts[strata < 0].sum(), "row")
                raise DataError(f"The average puts {lacking} in a combination of strata that the data lack.")
            yield _Mix(*baseline.coded(columns, len(rows)), rows, strata, counts)

    return patterns.dims, mixes()


def _single_curves(baseline: Baseline, at: Any) -> tuple[Sequence[Dimension], Iterator[_Mix]]:
    dims, columns, placed = baseline.layout(at)
    coded = baseline.coded(columns, count := prod(map(len, dims)))
    every, curves, strata = baseline.in_strata(dims, placed, count)
    return every, (_Mix(*coded, curves[[row]], strata[[row]], np.ones(1)) for row in range(len(curves)))


def _end(baseline: Baseline, mix: _Mix) -> float:
    """When follow-up ends in the first of its strata to run out."""
    return float(baseline.data.follow_up_ends[mix.strata].min())


def averaged(
    baseline: Baseline, times: Floats, at: Any, people: Population, extrapolate: bool, errors: bool
) -> Accumulated:
    (dims, mixes), sets = _mixes_of(baseline, at, people), baseline.data.sets
    at_once = _ENTRIES // (len(sets.died) if baseline.model.robust else sets.size) if errors else len(times)
    found, ends = [], []
    for mix in mixes:
        with np.errstate(invalid="ignore", over="ignore"):
            found.append(
                np.hstack([_survival(baseline, mix, times[some], errors) for some in blocks(len(times), at_once)])
            )
        ends.append([_end(baseline, mix)])
    survival, se = np.where(beyond(times, np.array(ends), extrapolate), np.nan, np.stack(found, axis=1))
    return of_mean_survival(dims, survival, se if errors else None)


def time_lived(
    baseline: Baseline, horizon: Floats, at: Any, people: Population | None, extrapolate: bool
) -> tuple[Sequence[Dimension], Floats, Floats]:
    dims, mixes = _single_curves(baseline, at) if people is None else _mixes_of(baseline, at, people)
    found, ends = [], []
    for mix in mixes:
        known = mix.strata.min() >= 0
        with np.errstate(invalid="ignore", over="ignore"):
            found.append(_time_lived(baseline, mix, horizon[0]) if known else (np.nan, np.nan))
        ends.append(_end(baseline, mix) if known else np.inf)
    mean, se = np.where(beyond(horizon, np.array(ends), extrapolate), np.nan, np.transpose(found))
    return dims, mean, se
