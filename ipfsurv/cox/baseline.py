"""Cumulative hazards of a Cox model, for given covariates and strata."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from ipfsurv.cox.data import CoxData
from ipfsurv.cube import columns as checks
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError, ModelError
from ipfsurv.formula.coding import Coding, as_frame
from ipfsurv.formula.transforms import Levels
from ipfsurv.io.options import match_name
from ipfsurv.results.curves import beyond, curve_layout, log_band
from ipfsurv.results.protocols import Accumulated
from ipfsurv.solvers.arrays import Floats, Ints, divide
from ipfsurv.solvers.cox.influence import Sweep, influence_sums, sweeps
from ipfsurv.solvers.cox.maximum import Maximum
from ipfsurv.solvers.cox.partial import PartialLikelihood
from ipfsurv.solvers.regression.estimate import Estimate, unless_degenerate

_MEANS_WITHIN = 1e-8
"""On the way to an infinite estimate, the mean covariates of a risk set are about this near their limit."""

Covariates = Callable[[int, Floats], Floats]
"""A curve's coded covariates at the given death times; one row may stand for all."""


class AtMaximum(Protocol):
    """What curves need of a fitted Cox model."""

    @property
    def data(self) -> CoxData: ...
    @property
    def coding(self) -> Coding: ...
    @property
    def likelihood(self) -> PartialLikelihood: ...
    @property
    def maximum(self) -> Maximum: ...
    @property
    def beta(self) -> Floats: ...
    @property
    def plain_estimate(self) -> Estimate: ...
    @property
    def estimate(self) -> Estimate: ...
    @property
    def robust(self) -> bool: ...
    @property
    def clusters(self) -> Ints: ...
    @property
    def cluster_scores(self) -> Floats: ...
    def marks(self, gradients: Floats, rounding: float) -> Floats: ...


class Baseline:
    def __init__(self, model: AtMaximum) -> None:
        self.model, self.data, self.likelihood, self.coding = model, model.data, model.likelihood, model.coding
        self.log_hazard, self.variance, self.means = model.likelihood.baseline(model.beta)
        self.varying = self.data.time in self.coding.formula.columns
        self.time_name, self.change_times, self.jumps = self.data.time, np.unique(self.data.sets.times), True

    @cached_property
    def _covariances(self) -> tuple[Floats, Floats]:
        """Of the parameters: by the model, and as the fit reports it, which with clusters is robust."""
        every = np.eye(self.coding.design.width)
        return self.model.plain_estimate.covariance(every), self.model.estimate.covariance(every)

    @cached_property
    def _kept_sweeps(self) -> list[Sweep]:
        return list(sweeps(self.likelihood, self.model.beta, self.model.clusters))

    def crossings(self, target: float, at: Any, z: float, extrapolate: bool) -> tuple[Any, Floats, Floats, Floats]:
        times = self.change_times
        found = self.accumulate(times, at, True, True)
        low, high = log_band(found.cumulative, divide(found.se, found.cumulative), z)
        reached = [values >= target for values in (found.cumulative, high, low)]
        estimate, lower, upper = (np.where(hit.any(axis=1), times[hit.argmax(axis=1)], np.nan) for hit in reached)
        return found.dims, estimate, lower, upper

    def accumulate(self, times: Floats, at: Any, extrapolate: bool, errors: bool) -> Accumulated:
        """If `at` has the strata, each curve is in its own; otherwise each is given in every stratum."""
        data, at = self.data, as_frame(at)
        given = [] if at is None else checks.column_names(at)
        named = [name for word in self.coding.words for name in word.columns if name != data.time]
        placed = any(name in named or match_name(name, given) for name in data.strata_names)
        names = list(dict.fromkeys([*named, *(data.strata_names if placed else [])]))
        offset = [data.offset_name] if data.offset_name and match_name(data.offset_name, given) else []
        dims, columns = curve_layout(
            self.coding, at, [*names, *offset], [data.dims[n] for n in names if n in data.dims]
        )
        count = int(np.prod([len(dim) for dim in dims]))
        fixed = None if self.varying else self.coding.design.dense(self.coding.data(columns), count)

        def covariates(curve: int, when: Floats) -> Floats:
            if fixed is not None:
                return fixed[[curve]]
            rows = {name: values[np.full(len(when), curve)] for name, values in columns.items()}
            return self.coding.design.dense(self.coding.data({**rows, data.time: when}), len(when))

        offsets: Any = columns[offset[0]] if offset else np.zeros(count)
        return self._curves(
            dims,
            self._strata(columns, at is not None) if placed else None,
            covariates,
            offsets,
            times,
            extrapolate,
            errors,
        )

    def at_origin(self, times: Floats, origin: str, extrapolate: bool) -> Accumulated:
        """With every column of the model at zero (factors at their reference level), or at its mean."""
        if self.varying:
            raise ModelError(
                "With effects that change over time there is no one baseline. Use survival(times, at=...)."
            )
        design, likelihood = self.coding.design, self.likelihood
        if origin == "means":
            row = np.average(next(likelihood.pieces()).x, axis=0, weights=likelihood.sets.weights)[None]
        else:
            first = len(self.coding.factors)
            raw = {v: np.zeros(1, int) if v < first else np.zeros((size, 1)) for v, size in enumerate(design.sizes)}
            row = design.dense(self.coding.standardise(raw), 1)
        return self._curves([], None, lambda *_: row, np.zeros(1), times, extrapolate, False)

    def _strata(self, columns: Any, must_exist: bool) -> Ints:
        data = self.data
        known = zip(*(data.columns[name].codes[data.members] for name in data.strata_names), strict=True)
        places = {codes: place for place, codes in enumerate(known)}
        wanted: list[Levels] = [columns[name] for name in data.strata_names]
        found = np.array([places.get(codes, -1) for codes in zip(*(levels.codes for levels in wanted), strict=True)])
        if must_exist and (found < 0).any():
            raise DataError(f"Row {found.argmin() + 1} of at= is in a combination of strata that the data lack.")
        return found

    def _curves(
        self,
        dims: Sequence[Dimension],
        strata: Ints | None,
        covariates: Covariates,
        offsets: Floats,
        times: Floats,
        extrapolate: bool,
        errors: bool,
    ) -> Accumulated:
        data, sets, curves = self.data, self.data.sets, np.arange(len(offsets))
        if strata is None:
            dims = [*dims, *([] if data.strata is None else [data.strata])]
            curves, strata = np.divmod(np.arange(len(curves) * len(data.members)), len(data.members))
        check_size({"curves": len(curves), data.time: len(times)}, "Ask for fewer curves or times: the result")
        cumulative, se = np.zeros((2, len(curves), len(times)))
        for curve, rows in groupby(range(len(curves)), curves.__getitem__):
            spans = {row: slice(*np.searchsorted(sets.strata, [strata[row], strata[row] + 1])) for row in rows}
            reach = slice(min(own.start for own in spans.values()), max(own.stop for own in spans.values()))
            if reach.start == reach.stop:
                continue
            steps, gradients = self._steps(int(curve), covariates, offsets[curve], reach)
            influence = self._influence(steps) if errors and self.model.robust else None
            for row, own in spans.items():
                passed = np.searchsorted(sets.times[own], times, side="right")
                cumulative[row] = _running(steps[own])[passed]
                if errors:
                    se[row] = self._errors(steps, gradients, influence, own, passed)
        unknown = beyond(times, data.follow_up_ends[strata, None], extrapolate) | (strata < 0)[:, None]
        no_error = unknown | ~np.isfinite(cumulative) | (self.model.maximum.status == "boundary")
        return Accumulated(dims, np.where(unknown, np.nan, cumulative), np.where(no_error, np.nan, se))

    def _steps(self, curve: int, covariates: Covariates, offset: float, reach: slice) -> tuple[Floats, Floats]:
        """One curve's hazard at each death time, and the gradient of its logarithm; zero outside `reach`."""
        steps, gradients = np.zeros(len(self.means)), np.zeros(self.means.shape)
        with np.errstate(all="ignore"):
            x = covariates(curve, self.data.sets.times[reach])
            eta, gradient = self.likelihood.risk_function(x, self.model.beta)
            if np.isnan(eta).any():
                raise DataError(f"The linear risk 1 + β′z is negative for curve {curve + 1}, so it has no survival.")
            gradients[reach] = gradient - self.means[reach]
            marks = self.model.marks(gradients[reach], _MEANS_WITHIN)
            steps[reach] = np.exp(self.log_hazard[reach] + eta + offset + marks)
        return steps, gradients

    def _influence(self, steps: Floats) -> tuple[Floats, Floats]:
        model = self.model
        pieces = sweeps(self.likelihood, model.beta, model.clusters) if self.varying else self._kept_sweeps
        with np.errstate(all="ignore"):
            return influence_sums(pieces, np.where(np.isfinite(steps), steps, 0), model.cluster_scores)

    def _errors(
        self, steps: Floats, gradients: Floats, influence: tuple[Floats, Floats] | None, own: slice, passed: Ints
    ) -> Floats:
        """Of the cumulative hazard in one stratum, after `passed` of its death times."""
        by_model, reported = self._covariances
        with np.errstate(all="ignore"):
            moved = _running(steps[own, None] * gradients[own])[passed]
            plain = _running(steps[own] ** 2 * self.variance[own])[passed] + _inner(moved @ by_model, moved)
            if influence is None:
                return np.sqrt(plain)
            squares, products = (np.insert(sums[own], 0, 0, axis=0)[passed] for sums in influence)
            robust = squares + 2 * _inner(moved @ by_model, products) + _inner(moved @ reported, moved)
            return np.sqrt(unless_degenerate(robust, plain))


def _inner(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)


def _running(values: Floats) -> Floats:
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
