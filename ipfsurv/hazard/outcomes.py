"""What follows from a piecewise hazard, for single curves or as a mean over people: survival, time lived, incidence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.formula.transforms import Columns
from ipfsurv.hazard.piecewise import ENTRIES, Batch, PiecewiseHazard, mean_survival, sums_before
from ipfsurv.results.curves import Population, of_mean_survival
from ipfsurv.results.protocols import Accumulated
from ipfsurv.solvers.arrays import Floats, blocks, divide


class Outcome(Protocol):
    """A function of each curve of a batch, at some times."""

    @property
    def kinds(self) -> int:
        """How many values it has at each time."""

    def values(self, batch: Batch, times: Floats) -> Floats:
        """Curves × kinds × times."""

    def gradient(self, batch: Batch, times: Floats) -> Floats:
        """By the log hazards: curves × (kinds × times) × causes × intervals."""


@dataclass(frozen=True)
class _Survival:
    """The chance of being alive, and the density of death."""

    source: PiecewiseHazard
    kinds: int = 2

    def values(self, batch: Batch, times: Floats) -> Floats:
        alive = np.exp(-self.source.cumulative(batch, times))
        return np.stack([alive, alive * batch.hazard[:, self.source.passed(times)[0]]], axis=1)

    def gradient(self, batch: Batch, times: Floats) -> Floats:
        values = np.nan_to_num(self.values(batch, times))
        gradient = values[..., None] * -self.source.spent(times)
        gradient[:, 1, np.arange(len(times)), self.source.passed(times)[0]] += values[:, 0]
        return batch.by_logs(gradient.reshape(len(values), -1, gradient.shape[-1]))


@dataclass(frozen=True)
class _TimeLived:
    """The area under the survival curve, up to a single time."""

    source: PiecewiseHazard
    kinds: int = 1

    def _by_interval(self, batch: Batch, horizon: Floats) -> tuple[Floats, Floats]:
        """The time lived in each interval and then after the last, and its derivative by that interval's step."""
        span, spent = self.source.intervals, self.source.spent(horizon)[0]
        steps = np.pad(np.where(spent > 0, batch.hazard, 0) * spent, [(0, 0), (0, 1)])
        alive = np.exp(-sums_before(steps))
        if span.risk_sets:
            lived = alive * np.clip(horizon - span.breaks, 0, np.append(span.widths, np.inf))
            return lived, np.zeros_like(lived)
        mean, slope = mean_survival(steps)
        return alive * np.append(spent, 0) * mean, alive * np.append(spent, 0) * slope

    def values(self, batch: Batch, times: Floats) -> Floats:
        return self._by_interval(batch, times)[0].sum(axis=1)[:, None, None]

    def gradient(self, batch: Batch, times: Floats) -> Floats:
        lived, own = self._by_interval(batch, times)
        return batch.by_logs((own - _sums_after(lived))[:, None, :-1] * self.source.spent(times))


@dataclass(frozen=True)
class _Incidence:
    """The chance of having died of each cause."""

    source: PiecewiseHazard
    kinds: int

    def values(self, batch: Batch, times: Floats) -> Floats:
        (current, inside, whole), hazard = self.source.passed(times), batch.hazard[:, None]
        share = divide(batch.by_cause, hazard) * np.exp(-sums_before(hazard * whole))
        before = sums_before(share * -np.expm1(-hazard * whole))
        now = np.where(inside > 0, share[..., current] * -np.expm1(-hazard[..., current] * inside), 0)
        return before[..., current] + now

    def gradient(self, batch: Batch, times: Floats) -> Floats:
        """A cause's hazard adds to its own deaths; any hazard takes from all deaths in its interval, and from later."""
        steps = np.nan_to_num(batch.by_cause)[:, :, None] * self.source.spent(times)
        total = steps.sum(axis=1, keepdims=True)
        exposed, (mean, slope) = np.exp(-sums_before(total)) * steps, mean_survival(total)
        dying = exposed * mean
        by_total = exposed * slope - _sums_after(dying)
        gradient = by_total[:, :, :, None] * steps.swapaxes(1, 2)[:, None]
        for cause in range(self.kinds):
            gradient[:, cause, :, cause] += dying[:, cause]
        return gradient.reshape(len(steps), -1, *batch.by_cause.shape[1:])


def _sums_after(values: Floats) -> Floats:
    return sums_before(values[..., ::-1])[..., ::-1]


def _gradients(outcome: Outcome, batch: Batch, times: Floats) -> Iterator[tuple[slice, Floats]]:
    """For as many times at once as fit in memory."""
    for some in blocks(len(times), ENTRIES // (outcome.kinds * batch.by_cause.size)):
        yield some, outcome.gradient(batch, times[some])


def _of_each(
    source: PiecewiseHazard, outcome: Outcome, times: Floats, at: Any, errors: bool
) -> tuple[Sequence[Dimension], Floats, Floats]:
    """The curves' dimensions; and values and standard errors, as curves × kinds × times."""
    (dims, columns), values, ses = source.layout(at), [], []
    for batch in source.batches(dims, columns, len(times) * (outcome.kinds if errors else 1)):
        values.append(outcome.values(batch, times))
        ses.append(se := np.zeros_like(values[-1]))
        for some, gradient in _gradients(outcome, batch, times) if errors else ():
            se[..., some] = batch.se_by_logs(gradient).reshape(len(se), outcome.kinds, -1)
    return dims, np.concatenate(values), np.concatenate(ses)


def _mean(
    source: PiecewiseHazard, outcome: Outcome, times: Floats, columns: Columns, counts: Floats, errors: bool
) -> tuple[Floats, Floats]:
    """Over some people: the mean as kinds × times, and its gradient by the parameters along a further axis."""
    total = np.zeros((outcome.kinds, len(times)))
    gradients = np.zeros((*total.shape, source.coding.design.width if errors else 0))
    people, done = Dimension("people", pd.RangeIndex(len(counts))), 0
    for batch in source.batches([people], columns, len(times) * outcome.kinds if errors else 1):
        own = counts[done : (done := done + len(batch.by_cause))]
        total += np.tensordot(own, outcome.values(batch, times), 1)
        weighted = batch.rows.T.multiply(np.repeat(own, batch.by_cause[0].size)) if errors else None
        for some, gradient in _gradients(outcome, batch, times) if errors else ():
            by_row = np.moveaxis(gradient, 1, -1).reshape(-1, gradient.shape[1])
            gradients[:, some] += (weighted @ by_row).T.reshape(outcome.kinds, -1, gradients.shape[-1])
    return total / counts.sum(), gradients / counts.sum()


def _means(
    source: PiecewiseHazard, outcome: Outcome, times: Floats, at: Any, people: Population, errors: bool
) -> tuple[Sequence[Dimension], Floats, Floats]:
    """As `_mean`, with curves as a first axis, and their dimensions."""
    patterns = people.patterns(source.coding, at, source.covariates())
    found = [_mean(source, outcome, times, columns, patterns.counts, errors) for columns in patterns.by_curve()]
    values, gradients = map(np.stack, zip(*found, strict=True))
    return patterns.dims, values, gradients


def _se(source: PiecewiseHazard, gradients: Floats) -> Floats:
    flat = np.nan_to_num(gradients).reshape(-1, gradients.shape[-1])
    return np.sqrt(source.estimate.variance(flat)).reshape(gradients.shape[:-1])


def _estimated(
    source: PiecewiseHazard, outcome: Outcome, times: Floats, at: Any, people: Population | None, errors: bool
) -> tuple[Sequence[Dimension], Floats, Floats]:
    """As `_of_each`, or the same of means over people. Without `errors`, they are zero."""
    if people is None:
        return _of_each(source, outcome, times, at, errors)
    dims, values, gradients = _means(source, outcome, times, at, people, errors)
    return dims, values, _se(source, gradients) if errors else np.zeros_like(values)


def _reaching(source: PiecewiseHazard, times: Floats, extrapolate: bool) -> PiecewiseHazard:
    return source.continued(times.max()) if extrapolate else source


def averaged(
    source: PiecewiseHazard, times: Floats, at: Any, people: Population, extrapolate: bool, errors: bool
) -> Accumulated:
    """The hazard of a mean survival curve is the mean hazard of those still alive."""
    source = _reaching(source, times, extrapolate)
    dims, values, gradients = _means(source, _Survival(source), times, at, people, errors)
    alive, dying = np.moveaxis(values + source.too_late(dims, times, extrapolate), 1, 0)
    if not errors:
        return of_mean_survival(dims, alive, None)
    of_logs = divide(gradients, values[..., None], np.nan)
    hazard = divide(dying, alive, np.nan) + np.where(times < source.origin, np.nan, 0)
    log_se = np.where(hazard > 0, _se(source, of_logs[:, 1] - of_logs[:, 0]), np.nan)
    return of_mean_survival(dims, alive, _se(source, gradients[:, 0]), None if source.jumps else (hazard, log_se))


def time_lived(
    source: PiecewiseHazard, horizon: Floats, at: Any, people: Population | None, extrapolate: bool
) -> tuple[Sequence[Dimension], Floats, Floats]:
    source = _reaching(source, horizon, extrapolate)
    dims, mean, se = _estimated(source, _TimeLived(source), horizon, at, people, True)
    mean = mean + source.too_late(dims, horizon, extrapolate)
    return dims, mean, np.where(np.isnan(mean), np.nan, se)


def incidence(
    source: PiecewiseHazard, times: Floats, at: Any, people: Population | None, extrapolate: bool, errors: bool
) -> tuple[list[Dimension], Floats, Floats]:
    """The dimensions, which end in cause and time; and the cumulative incidence, with its standard error."""
    source, cause = _reaching(source, times, extrapolate), source.cause
    assert cause is not None
    dims, values, se = _estimated(source, _Incidence(source, len(cause)), times, at, people, errors)
    values = values + source.too_late(dims, times, extrapolate)
    return [*dims, cause, Dimension(source.time_name, pd.Index(times))], values, np.where(np.isnan(values), np.nan, se)
