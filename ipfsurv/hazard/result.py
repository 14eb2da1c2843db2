"""The result of `fit`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import Dimension, dataset, labelled
from ipfsurv.errors import ModelError, check_choice, listing
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Formula, term_columns
from ipfsurv.formula.transforms import Levels
from ipfsurv.hazard import summary as hazard_summary
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.cell_fit import CellFit
from ipfsurv.hazard.on_records import RESIDUALS, RecordData, RecordFit
from ipfsurv.hazard.piecewise import PiecewiseHazard
from ipfsurv.hazard.u_terms import UTerms
from ipfsurv.results.coefficients import ModelFit
from ipfsurv.results.curves import Accumulated, Curves, check_times
from ipfsurv.results.identity import Identity
from ipfsurv.results.summary import Summary
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.distributions import chi_square_tail, critical_value
from ipfsurv.solvers.regression.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Problem:
    """Data and options, for any model. With both a table and records, the records are fitted."""

    table: CellData | None
    records: RecordData | None = None
    identity: Identity | None = None
    method: str = "auto"
    dispersion: Any = None
    tolerance: float | None = None
    max_iterations: int | None = None
    reason: str = ""

    def solve(self, formula: Formula, start: "HazardFit | None" = None) -> "HazardFit":
        if self.records is not None:
            earlier = start._core if start is not None and isinstance(start._core, RecordFit) else None
            return HazardFit(
                "newton", self, RecordFit.of(self.records, formula, self.tolerance, self.max_iterations, earlier)
            )
        assert self.table is not None
        scored = [word.text for word in formula.words if not word.factor]
        if scored and self.method == "ipf":
            raise ModelError(f"IPF fits factors only, but the model has {listing(scored)}. Use method='auto'.")
        method = "newton" if scored or self.method == "newton" else "ipf"
        tables = [] if start is None else start._cells.solution.model.term_arrays(start._cells.solution.parameters)
        return HazardFit(
            method, self, CellFit.of(self.table, formula, method, self.tolerance, self.max_iterations, tables)
        )


@dataclass(frozen=True, eq=False, repr=False)
class HazardFit(ModelFit, Curves):
    """A piecewise-exponential hazard model. `method` is "ipf" or "newton". Costly results come on first use."""

    method: str
    _problem: Problem
    _core: CellFit | RecordFit

    # How the fit went

    @property
    def status(self) -> str:
        if isinstance(self._core, RecordFit):
            return self._core.status
        solution = self._core.solution
        if solution.status == "converged" and solution.support is not solution.exposed:
            return "boundary"
        return "aliased" if solution.status == "converged" and solution.aliased.any() else solution.status

    @property
    def converged(self) -> bool:
        """Whether every margin, or the score, is within tolerance. True also of a limit with cells fitted as zero."""
        return self.status in ("converged", "boundary", "aliased")

    @property
    def iterations(self) -> int:
        return (self._core.regression.run if isinstance(self._core, RecordFit) else self._core.solution).iterations

    @cached_property
    def loglik(self) -> float:
        """Σ deaths × log hazard − expected deaths, which does not depend on how records are grouped into cells."""
        core = self._core
        if isinstance(core, RecordFit):
            return core.regression.run.last.value + core.constant
        return poisson.log_likelihood(core.table.deaths, core.solution.expected, core.table.exposure)

    @property
    def n_parameters(self) -> int:
        return (
            int((~self._core.dependent).sum())
            if isinstance(self._core, RecordFit)
            else self._core.solution.exposed.rank
        )

    @property
    def deaths(self) -> float:
        return self._core.data.deaths if isinstance(self._core, RecordFit) else float(self._core.table.deaths.sum())

    @property
    def ledger(self) -> pd.DataFrame:
        return (self._core.data if isinstance(self._core, RecordFit) else self._core.table).ledger.frame("in the fit")

    # Cells

    @cached_property
    def _cells(self) -> CellFit:
        if isinstance(self._core, CellFit):
            return self._core
        if self._problem.table is None:
            raise ModelError(
                f"This exists only for a table of cells, and {self.model!r} was fitted to records, "
                f"{self._problem.reason}. Use coefficients(), loglik, compare(), residuals('martingale') and "
                "curves(at=...), or band the covariates."
            )
        return CellFit.of(self._problem.table, self._coding.formula, "newton")

    @property
    def _has_cells(self) -> bool:
        return self._problem.table is not None

    @property
    def g2(self) -> float:
        return self._cells.g2

    @property
    def pearson(self) -> float:
        return self._cells.pearson

    @property
    def freeman_tukey(self) -> float:
        return self._cells.freeman_tukey

    @property
    def df(self) -> int:
        """Cells with a positive fitted value, less the rank of the model on them."""
        return self._cells.df

    @property
    def df_nominal(self) -> int:
        return self._cells.df_nominal

    @property
    def p_value(self) -> float:
        """Of G²; NaN with no degrees of freedom."""
        return chi_square_tail(self.g2, self.df)

    @property
    def pearson_p_value(self) -> float:
        return chi_square_tail(self.pearson, self.df)

    @property
    def freeman_tukey_p_value(self) -> float:
        return chi_square_tail(self.freeman_tukey, self.df)

    @cached_property
    def dispersion(self) -> float:
        """The factor on every variance: 1, unless `dispersion=` was given."""
        asked = self._problem.dispersion
        if not isinstance(asked, str):
            return 1.0 if asked is None else float(asked)
        if self.df == 0:
            raise ModelError("Dispersion cannot be estimated with no degrees of freedom. Fit a smaller model.")
        return (self.pearson if asked == "pearson" else self.g2) / self.df

    @property
    def cube(self) -> xr.Dataset:
        return self._cells.table.cube()

    @property
    def expected(self) -> xr.DataArray:
        return self._cells.table.on_grid(self._cells.solution.expected.copy(), 0.0, "expected")

    @property
    def hazard(self) -> xr.DataArray:
        """In a cell without exposure: the model's hazard if the other cells determine it, else NaN."""
        return self._cells.hazard()

    @property
    def u_terms(self) -> UTerms:
        own = self._core is self._cells
        return UTerms(self._cells, self._estimate if own else replace(self._cells.estimate, dispersion=self.dispersion))

    def cells(self) -> pd.DataFrame:
        """Each cell that has exposure, as a row: its data, fitted values and three deviates."""
        return self._cells.cells()

    def residuals(self, kind: str = "deviance", *, per: str | None = None) -> xr.DataArray | pd.Series:
        """Per "cell": "freeman-tukey", "pearson" or "deviance". Per "record", after Newton's method on records:
        "martingale", "cox-snell", "deviance" or "pearson". The default is per cell, where there are cells."""
        check_choice("per", per, (None, "cell", "record"))
        check_choice("residual", kind, list(dict.fromkeys([*poisson.DEVIATES, *RESIDUALS])))
        per = per or ("cell" if kind not in RESIDUALS or (kind in poisson.DEVIATES and self._has_cells) else "record")
        check_choice(f"per-{per} residual", kind, poisson.DEVIATES if per == "cell" else RESIDUALS)
        if per == "cell":
            return self._cells.table.on_grid(self._cells.deviates(kind), np.nan, kind)
        if not isinstance(self._core, RecordFit):
            raise ModelError("Residuals per record need the records. Fit them with method='newton'.")
        return self._core.residuals(kind)

    # Curves

    @cached_property
    def _piecewise(self) -> PiecewiseHazard:
        return PiecewiseHazard(
            self._coding, self._estimate, self._core.table.standard if isinstance(self._core, CellFit) else None
        )

    @property
    def _clock(self) -> tuple[str, Floats]:
        span = self._piecewise.intervals
        return span.name, span.ends if span.risk_sets else span.breaks[np.isfinite(span.breaks)]

    def _accumulate(self, times: Floats, at: Any, extrapolate: bool, errors: bool) -> Accumulated:
        return self._piecewise.accumulate(times, at, extrapolate, errors)

    def _crossings(self, target: float, at: Any, z: float, extrapolate: bool) -> tuple[Any, Floats, Floats, Floats]:
        return self._piecewise.crossings(target, at, z, extrapolate)

    def restricted_mean(
        self, horizon: float, *, at: Any = None, level: float = 0.95, extrapolate: bool = False
    ) -> xr.Dataset:
        """The mean time lived from the first break to `horizon`: `estimate`, `se`, `lower`, `upper`."""
        if len(until := check_times(horizon)) > 1:
            raise ModelError("restricted_mean takes one horizon.")
        dims, mean, se = self._piecewise.restricted_mean(until, at, extrapolate)
        reach, longest = critical_value(level) * se, max(until[0] - self._piecewise.intervals.starts[0], 0)
        limits = {"lower": np.maximum(mean - reach, 0), "upper": np.minimum(mean + reach, longest)}
        return dataset({"estimate": mean, "se": se} | limits, dims, {"level": level})

    def cumulative_incidence(self, times: Any = None, *, at: Any = None, extrapolate: bool = False) -> xr.DataArray:
        """The chance of having died of each cause by each time. Over causes it adds up to 1 − survival."""
        if (cause := self._piecewise.cause) is None:
            raise ModelError("Cumulative incidence needs competing causes. Tabulate or fit with cause=.")
        values = self._clock[1] if times is None else check_times(times)
        dims, incidence = self._piecewise.incidence(values, at, extrapolate)
        return labelled(incidence, [*dims, cause, Dimension(self._clock[0], pd.Index(values))], "cumulative_incidence")

    # What Regression asks for

    @property
    def _coding(self) -> Coding:
        return self._core.coding

    @cached_property
    def _estimate(self) -> Estimate:
        return self._core.estimate if self.dispersion == 1 else replace(self._core.estimate, dispersion=self.dispersion)

    @property
    def _aliased_columns(self) -> Mask:
        return (self._core if isinstance(self._core, RecordFit) else self._core.solution).aliased

    @property
    def _robust(self) -> bool:
        return isinstance(self._core, RecordFit) and self._core.data.covariates.clusters is not None

    @property
    def _error_df(self) -> float | None:
        return self.df if isinstance(self._problem.dispersion, str) else None

    @cached_property
    def _identity(self) -> Identity:
        if isinstance(self._core, RecordFit):
            return self._core.data.identity
        table = self._core.table
        sample = {dim.name: Levels(dim, np.arange(len(dim))) for dim in table.dims}
        known = self._problem.identity or table.identity()
        return Identity(known.settings, {**known.sums, "standards": table.seed.sum() / table.exposure.sum()}, sample)

    def _refit(self, formula: Formula) -> "HazardFit":
        return self._problem.solve(formula, self)

    def _log_ratio(self, columns: Mapping[str, Levels | Floats], given: set[str]) -> tuple[Floats, Any]:
        value, functional = super()._log_ratio(columns, given)
        if self._piecewise.standard is None:
            return value, functional
        if absent := [name for name in self._coding.dims if name not in given]:
            raise ModelError(
                f"Against a standard, the ratio of hazards needs whole cells. Also give {listing(absent)}."
            )
        return value - np.diff(self._piecewise.log_standard(columns)), functional

    def _baseline_rows(self, reference: Mapping[str, Any] | None) -> Mask:
        """The coefficients of the intercept and of time alone."""
        clock = {dim.name for dim in self._coding.dims.values() if dim.role == "time"}
        return np.array([term_columns(term) <= clock for term in self._coding.terms])[self._against(reference).terms]

    def summary(self, *, reference: Mapping[str, Any] | None = None, level: float = 0.95) -> Summary:
        return hazard_summary.summarise(self, reference, level)
