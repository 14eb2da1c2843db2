"""The piecewise-constant hazard of a fit, for any curves, and what follows from it by the delta method."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import Intervals, check_size, check_time_at_risk
from ipfsurv.errors import ModelError
from ipfsurv.formula.coding import Coding, place
from ipfsurv.formula.transforms import Columns, Levels
from ipfsurv.results.curves import beyond, curve_layout, log_band
from ipfsurv.results.protocols import Accumulated, marks
from ipfsurv.solvers.arrays import Floats, Ints, blocks, divide
from ipfsurv.solvers.loglinear.cells import grid
from ipfsurv.solvers.regression.estimate import Estimate

ENTRIES = 2_000_000
"""Of the arrays for one batch of curves: 16 MB each."""
_EVEN_STEPS = 500
_GROWTH = 1.03
"""Past the data, so many intervals are as wide as the last, and as many more each this much wider than the one before.
Together they reach 90 million widths."""
_FOR_EVER = 1e100
"""A finite time that stands for an open end in the search for a quantile."""
_PROBES = np.append(0, np.geomspace(0.05, 500, 30))
"""In log time past the end of follow-up: close together at first, and in the end beyond any time."""
_CERTAIN_DEATH = 1e100
"""Stands for a hazard that a law has taken past the range of a float."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Some curves: their hazards as curves × causes × intervals, and the design rows behind them."""

    by_cause: Floats
    rows: sparse.csr_array
    estimate: Estimate

    @cached_property
    def hazard(self) -> Floats:
        return self.by_cause.sum(axis=1)

    def se(self, gradient: Floats) -> Floats:
        """Of quantities whose gradient by the total hazard of each interval is curves × quantities × intervals."""
        return self.se_by_logs(self.by_logs(gradient))

    def by_logs(self, gradient: Floats) -> Floats:
        """The same gradient by the log hazards: curves × quantities × causes × intervals."""
        return gradient[:, :, None] * np.nan_to_num(self.by_cause)[:, None]

    def se_by_logs(self, gradient: Floats) -> Floats:
        curves, count = gradient.shape[:2]
        weights = gradient.reshape(curves * count, -1)
        row, column = np.nonzero(np.nan_to_num(weights))
        where = (row, row // count * weights.shape[1] + column)
        spread = sparse.csr_array((weights[row, column], where), shape=(len(weights), self.rows.shape[0]))
        return np.sqrt(self.estimate.variance(spread @ self.rows)).reshape(curves, count)


@dataclass(frozen=True, eq=False)
class PiecewiseHazard:
    """`standard` holds reference rates on the grid of `coding.dims`."""

    coding: Coding
    estimate: Estimate
    kind: str
    """What exposure measures, as in `exposure_kind`."""
    standard: Floats | None = None
    along_name: str | None = None
    """The dimension to follow, if not the one that is marked as time."""

    def along(self, name: str) -> "PiecewiseHazard":
        return replace(self, along_name=name)

    def continued(self, until: float) -> "PiecewiseHazard":
        """Where the hazard is a function of time, such as a Gompertz law: the same, with intervals on to `until`.

        Any other hazard stays as it is, since its last interval runs on. A standard's last rates run on too.
        """
        time, span, coding = self.time, self.intervals, self.coding
        smooth = time.name in coding.formula.columns and time.name not in coding.by_level
        if not smooth or span.risk_sets or until <= span.ends[-1]:
            return self
        widths = span.widths[-1] * _GROWTH ** np.arange(-_EVEN_STEPS, _EVEN_STEPS).clip(0)
        ends = span.ends[-1] + np.cumsum(widths)
        ends = ends[: np.searchsorted(ends, until) + 1]
        assert time.intervals is not None
        edges = np.append(span.breaks, ends) - time.intervals.shift
        longer = Dimension.spanning(replace(time.intervals, starts=edges[:-1], ends=edges[1:]), time.role)
        standard = self.standard
        if standard is not None:
            standard = standard.take(np.arange(len(longer)), list(coding.dims).index(time.name), mode="clip")
        return replace(self, coding=coding.with_more_levels(longer), standard=standard)

    def _role(self, role: str) -> Dimension | None:
        if role == "time" and self.along_name is not None:
            return self.coding.dims[self.along_name]
        return next((dim for dim in self.coding.dims.values() if dim.role == role), None)

    @property
    def cause(self) -> Dimension | None:
        return self._role("cause")

    @property
    def time(self) -> Dimension:
        if (dim := self._role("time")) is None:
            raise ModelError(
                "Curves need a dimension of time intervals. Build the cube with time=, or name the dimension to "
                "follow with fit(cube, model, time=...)."
            )
        return dim

    @property
    def intervals(self) -> Intervals:
        span = self.time.intervals
        assert span is not None
        if not span.contiguous:
            raise ModelError(f"The intervals of {span.name!r} have gaps, across which survival is unknown.")
        return span.exact

    @property
    def time_name(self) -> str:
        return self.intervals.name

    @property
    def change_times(self) -> Floats:
        span = self.intervals
        return span.ends if span.risk_sets else span.breaks[np.isfinite(span.breaks)]

    @property
    def jumps(self) -> bool:
        return self.intervals.risk_sets

    @property
    def origin(self) -> float:
        return float(self.intervals.starts[0])

    @property
    def _groups(self) -> list[Dimension]:
        return [dim for dim in self.coding.dims.values() if dim not in (self.time, self.cause)]

    def covariates(self) -> list[str]:
        """Those that a curve depends on."""
        if not getattr(self.time.intervals, "risk_sets", False):
            check_time_at_risk(self.kind, f"A curve along {self.time.name!r}")
        groups = [dim.name for dim in self._groups]
        named = [name for name in self.coding.formula.columns if name not in self.coding.dims or name in groups]
        return named if self.standard is None else list(dict.fromkeys([*groups, *named]))

    def layout(self, at: Any) -> tuple[list[Dimension], Columns]:
        """The dimensions of the curves, and their covariates."""
        dims, columns = curve_layout(self.coding, at, self.covariates(), self._groups)
        check_size({dim.name: len(dim) for dim in (*dims, self.time)}, "Choose fewer curves with at=: their table")
        return dims, columns

    def log_standard(self, columns: Mapping[str, Any]) -> Any:
        if self.standard is None:
            return 0.0
        for name, dim in self.coding.dims.items():
            if (points := columns[name].points) is not None:  # refuses those for which there is no rate
                place(dim, pd.Series(points, name=name), exact=True, by_level=True)
        with np.errstate(divide="ignore"):
            return np.log(self.standard[tuple(columns[name].codes for name in self.coding.dims)])

    def batches(self, dims: Sequence[Dimension], columns: Columns, width: int = 1) -> Iterator[Batch]:
        inner = [dim for dim in (self.cause, self.time) if dim is not None]
        each = prod(map(len, inner))
        levels = grid([len(dim) for dim in inner], tuple(range(len(inner))))
        for part in blocks(prod(map(len, dims)), ENTRIES // (each * max(width, 20))):
            count = part.stop - part.start
            curve = np.repeat(np.arange(part.start, part.stop), each)
            cells = {name: values[curve] for name, values in columns.items()}
            cells |= {dim.name: Levels(dim, np.tile(levels[axis], count)) for axis, dim in enumerate(inner)}
            rows = self.coding.design.rows(self.coding.data(cells), len(curve))
            with np.errstate(over="ignore", invalid="ignore"):
                limits = marks(self.estimate, rows)
                hazard = np.exp(rows @ self.estimate.parameters + limits + self.log_standard(cells))
            hazard = np.where(limits == np.inf, np.nan, np.minimum(hazard, _CERTAIN_DEATH))
            yield Batch(hazard.reshape(count, -1, len(self.time)), rows, self.estimate)

    def spent(self, times: Floats) -> Floats:
        """Times × intervals: how much of each interval has passed. The last interval runs on."""
        span = self.intervals
        if span.risk_sets:
            return (times[:, None] >= span.ends).astype(float)
        return np.clip(times[:, None] - span.starts, 0, np.append(span.widths[:-1], np.inf))

    def passed(self, times: Floats) -> tuple[Ints, Floats, Floats]:
        """Each time's interval and how much of it has passed; and how much of each interval passes before the next."""
        span = self.intervals
        current = np.searchsorted(span.starts[1:], times, side="left" if span.closed == "right" else "right")
        inside = (times >= span.ends[current]) * 1.0 if span.risk_sets else np.maximum(times - span.starts[current], 0)
        return current, inside, np.append(np.ones(len(span) - 1) if span.risk_sets else span.widths[:-1], 0)

    def cumulative(self, batch: Batch, times: Floats) -> Floats:
        """Curves × times."""
        (current, inside, whole), hazard = self.passed(times), batch.hazard
        return sums_before(hazard * whole)[:, current] + np.where(inside > 0, hazard[:, current], 0) * inside

    def too_late(self, dims: Sequence[Dimension], times: Floats, extrapolate: bool) -> Floats:
        """NaN for each time that is past the end, and 0 for the others."""
        check_size({"curves": prod(map(len, dims)), "times": len(times)}, "Ask for fewer curves or times: the result")
        return np.where(beyond(times, self.intervals.ends[-1], extrapolate), np.nan, 0)

    def check_bands(self, times: Floats) -> None:
        check_size({"times": len(times), self.time_name: len(self.time)}, "Ask for bands at fewer times: their weights")

    def accumulate(self, times: Floats, at: Any, extrapolate: bool, errors: bool) -> Accumulated:
        return (self.continued(times.max()) if extrapolate else self).accumulated(times, at, extrapolate, errors)

    def accumulated(self, times: Floats, at: Any, extrapolate: bool, errors: bool) -> Accumulated:
        (dims, columns), span = self.layout(at), self.intervals
        late = self.too_late(dims, times, extrapolate)
        if errors:
            self.check_bands(times)
        current = self.passed(times)[0]
        found: list[list[Floats]] = []
        for batch in self.batches(dims, columns, len(times) if errors else len(times) // len(span)):
            hazard = batch.hazard[:, current]
            found.append([self.cumulative(batch, times) + late])
            if errors:
                se = np.empty((2, *hazard.shape))
                for some in blocks(len(times), ENTRIES // len(span)):
                    own = current[some, None] == np.arange(len(span))
                    for out, weights in zip(se, (self.spent(times[some]), own), strict=True):
                        out[:, some] = batch.se(np.broadcast_to(weights, (len(hazard), *weights.shape)))
                hazard = hazard + late + np.where(times < span.starts[0], np.nan, 0)
                found[-1] += [se[0] + 0 * found[-1][0], hazard, divide(se[1], hazard, np.nan)]
        cumulative, *rest = map(np.vstack, zip(*found, strict=True))
        if not errors:
            return Accumulated(dims, cumulative)
        return Accumulated(dims, cumulative, rest[0], None if span.risk_sets else (rest[1], rest[2]))

    def crossings(self, target: float, at: Any, z: float, extrapolate: bool) -> tuple[Any, Floats, Floats, Floats]:
        span = self.intervals
        reach = np.log(min(span.ends[-1] - span.starts[0], _FOR_EVER) * (1 + 1e-12))
        if not extrapolate:
            return self.bisected(target, at, z, np.array([reach]))
        return self.continued(np.inf).bisected(target, at, z, np.minimum(reach + _PROBES, np.log(_FOR_EVER)))

    def bisected(self, target: float, at: Any, z: float, probes: Floats) -> tuple[Any, Floats, Floats, Floats]:
        """When the cumulative hazard, its upper band and its lower band reach a target: by bisection in log time.

        Far from the data a band can turn back, so a search ends at the first of the `probes` past its target.
        """
        (dims, columns), span = self.layout(at), self.intervals
        origin, sides = span.starts[0], np.array([0, z, -z])
        found = []
        for batch in self.batches(dims, columns, 3):

            def reached(logs: Floats, batch: Batch = batch) -> Floats:
                """1 or 0, and NaN where the hazard is unknown."""
                spent = self.spent(origin + np.exp(logs.ravel())).reshape(*logs.shape, -1)
                total = (np.where(spent > 0, batch.hazard[:, None], 0) * spent).sum(axis=-1)
                return np.heaviside(log_band(total, divide(batch.se(spent), total), sides)[1] - target, 1)

            low, high = np.full((len(batch.hazard), 3), -230.0), np.full((len(batch.hazard), 3), probes[-1])
            for probe in probes[-2::-1]:
                high = np.where(reached(np.full(high.shape, probe)) == 1, probe, high)
            for _ in range(58):
                late = reached(middle := (low + high) / 2) != 0
                low, high = np.where(late, low, middle), np.where(late, middle, high)
            found.append(np.where(reached(high) == 1, origin + np.exp(high), np.nan))
        times = np.concatenate(found)
        if span.risk_sets:  # bisection stops just past the step
            times = span.ends[np.searchsorted(span.ends, times, side="right") - 1] + 0 * times
        estimate, lower, upper = times.T
        return dims, estimate, lower, upper


def sums_before(values: Floats) -> Floats:
    return np.concatenate([np.zeros_like(values[..., :1]), np.cumsum(values[..., :-1], axis=-1)], axis=-1)


def mean_survival(x: Floats) -> tuple[Floats, Floats]:
    """(1 − exp(−x)) / x, the mean survival across an interval of cumulative hazard x, and its derivative."""
    mean = divide(-np.expm1(-x), x, 1.0)
    return mean, np.where(x < 1e-5, x / 3 - 0.5, divide(np.exp(-x) - mean, x))
