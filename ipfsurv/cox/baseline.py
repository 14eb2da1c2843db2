"""Cumulative hazards of a Cox model, for given covariates and strata."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ipfsurv.cox.data import CoxData
from ipfsurv.cube import columns as checks
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError, ModelError
from ipfsurv.formula.coding import as_frame
from ipfsurv.formula.transforms import Levels
from ipfsurv.io.options import match_name
from ipfsurv.results.curves import beyond, curve_layout, log_band
from ipfsurv.results.protocols import Accumulated, FittedModel
from ipfsurv.solvers.arrays import Floats, Ints, divide
from ipfsurv.solvers.cox.maximum import Maximum
from ipfsurv.solvers.cox.partial import PartialLikelihood

Covariates = Callable[[int, Floats], Floats]
"""A curve's coded covariates at the given death times; one row may stand for all."""


class Baseline:
    def __init__(self, data: CoxData, likelihood: PartialLikelihood, maximum: Maximum, model: FittedModel) -> None:
        self.data, self.likelihood, self.model, self.coding = data, likelihood, model, model.coding
        self.beta, self.on_boundary = maximum.regression.run.last.at, maximum.status == "boundary"
        self.log_hazard, self.variance, self.means = likelihood.baseline(self.beta)
        self.varying = data.time in self.coding.formula.columns
        self.time_name, self.change_times, self.jumps = data.time, np.unique(data.sets.times), True

    @cached_property
    def covariance(self) -> Floats:
        return self.model.estimate.covariance(np.eye(self.coding.design.width))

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
        for row, (curve, stratum) in enumerate(zip(curves, strata, strict=True)):
            own = slice(*np.searchsorted(sets.strata, [stratum, stratum + 1]))
            if own.start == own.stop:
                continue
            passed = np.searchsorted(sets.times[own], times, side="right")
            with np.errstate(all="ignore"):
                eta, gradient = self.likelihood.risk_function(covariates(int(curve), sets.times[own]), self.beta)
                steps = np.exp(self.log_hazard[own] + eta + offsets[curve])
                if np.isnan(eta).any():
                    raise DataError(
                        f"The linear risk 1 + β′z is negative for curve {curve + 1}, so it has no survival."
                    )
                cumulative[row] = _running(steps)[passed]
                if errors:
                    moved = _running(steps[:, None] * (gradient - self.means[own]))[passed]
                    spread = _running(steps**2 * self.variance[own])[passed]
                    se[row] = np.sqrt(spread + np.einsum("ij,ij->i", moved @ self.covariance, moved))
        unknown = beyond(times, data.follow_up_ends[strata, None], extrapolate) | (strata < 0)[:, None]
        return Accumulated(
            dims, np.where(unknown, np.nan, cumulative), np.where(unknown | self.on_boundary, np.nan, se)
        )


def _running(values: Floats) -> Floats:
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
