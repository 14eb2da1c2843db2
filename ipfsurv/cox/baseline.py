"""Cumulative hazards of a Cox model, for given covariates and strata."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby
from math import prod
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ipfsurv.cox.data import CoxData
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError, ModelError
from ipfsurv.formula.coding import Coding, as_frame
from ipfsurv.formula.transforms import Columns
from ipfsurv.io import columns as checks
from ipfsurv.labels.names import match_name
from ipfsurv.results.curves import beyond, curve_layout, log_band
from ipfsurv.results.protocols import Accumulated
from ipfsurv.solvers.arrays import Floats, Ints, divide, running
from ipfsurv.solvers.cox.influence import Sweep, influence_sums, sweeps
from ipfsurv.solvers.cox.maximum import Maximum
from ipfsurv.solvers.cox.partial import PartialLikelihood
from ipfsurv.solvers.regression.estimate import Estimate, unless_degenerate

_MEANS_WITHIN = 1e-8
"""On the way to an infinite estimate, the mean covariates of a risk set are about this near their limit."""

Covariates = Callable[[Any, Floats], Floats]
"""A curve's coded covariates at the given death times. If they are fixed, one row for each curve asked for."""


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
    def covariances(self) -> tuple[Floats, Floats]:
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

    @property
    def origin(self) -> float:
        entry = self.data.rows.entry
        return 0.0 if entry is None else min(0.0, float(entry.min()))

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(n for word in self.coding.words for n in word.columns if n != self.data.time))

    def layout(self, at: Any) -> tuple[list[Dimension], Columns, Ints | None]:
        """The curves' dimensions, covariates and strata. Unless `at` has the strata, they are None."""
        data, at = self.data, as_frame(at)
        given = [] if at is None else checks.column_names(at)
        placed = any(name in self.covariates or match_name(name, given) for name in data.strata_names)
        names = list(dict.fromkeys([*self.covariates, *(data.strata_names if placed else [])]))
        offset = [data.offset_name] if data.offset_name and match_name(data.offset_name, given) else []
        groups = [data.dims[name] for name in names if name in data.dims]
        dims, columns = curve_layout(self.coding, at, [*names, *offset], groups)
        strata = self.strata_of(columns) if placed else None
        if at is not None and strata is not None and (strata < 0).any():
            raise DataError(f"Row {strata.argmin() + 1} of at= is in a combination of strata that the data lack.")
        return dims, columns, strata

    def coded(self, columns: Columns, count: int) -> tuple[Covariates, Floats]:
        """The covariates of some curves, and their offsets."""
        design = self.coding.design
        fixed = None if self.varying else design.dense(self.coding.data(columns), count)

        def covariates(curves: Any, when: Floats) -> Floats:
            if fixed is not None:
                return np.atleast_2d(fixed[curves])
            rows = {name: values[np.full(len(when), curves)] for name, values in columns.items()}
            return design.dense(self.coding.data({**rows, self.data.time: when}), len(when))

        offsets: Any = columns.get(self.data.offset_name or "", np.zeros(count))
        return covariates, offsets

    def accumulate(self, times: Floats, at: Any, extrapolate: bool, errors: bool) -> Accumulated:
        """If `at` has the strata, each curve is in its own; otherwise each is given in every stratum."""
        dims, columns, strata = self.layout(at)
        return self._curves(dims, strata, *self.coded(columns, prod(map(len, dims))), times, extrapolate, errors)

    def at_origin(self, times: Floats, origin: str, extrapolate: bool) -> Accumulated:
        """With every column of the model at zero (factors at their reference level), or at its mean at entry."""
        if self.varying:
            raise ModelError(
                "With effects that change over time there is no one baseline. Use survival(times, at=...)."
            )
        design, likelihood = self.coding.design, self.likelihood
        if origin == "means":
            x = next(likelihood.pieces()).x[self.data.firsts][self.data.openings]
            row = np.average(x, axis=0, weights=self.data.records.weights)[None]
        else:
            row = design.dense(self.coding.at_zero(1), 1)
        return self._curves([], None, lambda *_: row, np.zeros(1), times, extrapolate, False)

    def strata_of(self, columns: Any) -> Ints:
        """Of each row; −1 for a combination that the data lack."""
        data = self.data
        known = pd.MultiIndex.from_arrays([data.factors[name].codes[data.members] for name in data.strata_names])
        return known.get_indexer(pd.MultiIndex.from_arrays([columns[name].codes for name in data.strata_names]))

    def in_strata(
        self, dims: Sequence[Dimension], strata: Ints | None, count: int
    ) -> tuple[Sequence[Dimension], Ints, Ints]:
        """The dimensions of a result, and the curve and stratum of each row. Without `strata`, curves are in all."""
        if strata is not None:
            return dims, np.arange(count), strata
        data = self.data
        curves, strata = np.divmod(np.arange(count * len(data.members)), len(data.members))
        return [*dims, *([] if data.strata is None else [data.strata])], curves, strata

    def span(self, stratum: int) -> slice:
        """A stratum's death times, among all."""
        return slice(*np.searchsorted(self.data.sets.strata, [stratum, stratum + 1]))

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
        data, sets = self.data, self.data.sets
        dims, curves, strata = self.in_strata(dims, strata, len(offsets))
        check_size({"curves": len(curves), data.time: len(times)}, "Ask for fewer curves or times: the result")
        cumulative, se = np.zeros((2, len(curves), len(times)))
        for curve, rows in groupby(range(len(curves)), curves.__getitem__):
            spans = {row: self.span(strata[row]) for row in rows}
            reach = slice(min(own.start for own in spans.values()), max(own.stop for own in spans.values()))
            if reach.start == reach.stop:
                continue
            steps, gradients = np.zeros(len(self.means)), np.zeros(self.means.shape)
            steps[reach], gradients[reach] = self.steps(int(curve), covariates, offsets[curve], reach)
            influence = self._influence(steps) if errors and self.model.robust else None
            for row, own in spans.items():
                passed = np.searchsorted(sets.times[own], times, side="right")
                cumulative[row] = running(steps[own])[passed]
                if errors:
                    se[row] = self._errors(steps, gradients, influence, own, passed)
        unknown = beyond(times, data.follow_up_ends[strata, None], extrapolate) | (strata < 0)[:, None]
        no_error = unknown | ~np.isfinite(cumulative) | (self.model.maximum.status == "boundary")
        return Accumulated(dims, np.where(unknown, np.nan, cumulative), np.where(no_error, np.nan, se))

    def steps(self, curve: int, covariates: Covariates, offset: float, reach: slice) -> tuple[Floats, Floats]:
        """One curve's hazard at each of some death times, and the gradient of its logarithm."""
        with np.errstate(all="ignore"):
            eta, gradient = self.log_risks(covariates(curve, self.data.sets.times[reach]), f"curve {curve + 1}")
            gradients = gradient - self.means[reach]
            marks = self.model.marks(gradients, _MEANS_WITHIN)
            return np.exp(self.log_hazard[reach] + eta + offset + marks), gradients

    def log_risks(self, x: Floats, whose: str) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            eta, gradient = self.likelihood.risk_function(x, self.model.beta)
        if np.isnan(eta).any():
            raise DataError(f"The linear risk 1 + β′z is negative for {whose}, so it has no survival.")
        return eta, gradient

    def _influence(self, steps: Floats) -> tuple[Floats, Floats]:
        model = self.model
        pieces = sweeps(self.likelihood, model.beta, model.clusters) if self.varying else self._kept_sweeps
        with np.errstate(all="ignore"):
            return influence_sums(pieces, np.where(np.isfinite(steps), steps, 0), model.cluster_scores)

    def _errors(
        self, steps: Floats, gradients: Floats, influence: tuple[Floats, Floats] | None, own: slice, passed: Ints
    ) -> Floats:
        """Of the cumulative hazard in one stratum, after `passed` of its death times."""
        by_model, reported = self.covariances
        with np.errstate(all="ignore"):
            moved = running(steps[own, None] * gradients[own])[passed]
            plain = running(steps[own] ** 2 * self.variance[own])[passed] + _inner(moved @ by_model, moved)
            if influence is None:
                return np.sqrt(plain)
            squares, products = (np.insert(sums[own], 0, 0, axis=0)[passed] for sums in influence)
            robust = squares + 2 * _inner(moved @ by_model, products) + _inner(moved @ reported, moved)
            return np.sqrt(unless_degenerate(robust, plain))


def _inner(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
