"""What hazard models have in common, whether they were fitted to cells or to records."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import ModelError, listing
from ipfsurv.formula.parsing import term_columns
from ipfsurv.formula.transforms import Columns
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.cell_fit import CellFit
from ipfsurv.hazard.goodness import Goodness
from ipfsurv.hazard.piecewise import PiecewiseHazard
from ipfsurv.results.identity import Identity
from ipfsurv.results.protocols import FittedModel
from ipfsurv.results.ratios import differ
from ipfsurv.solvers.arrays import Floats, Mask, blocks
from ipfsurv.solvers.regression.estimate import Estimate


@dataclass(frozen=True)
class Settings:
    """What every model of one call of `fit` or `select` shares, beside the data."""

    method: str = "auto"
    dispersion: str | float | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    ordered: Collection[str] = ()
    """The columns of the records that declare the order of their levels."""
    excess: bool = False
    """Whether the model is of the hazard in excess of a standard's."""


class HazardModel(FittedModel):
    settings: Settings

    @property
    @abstractmethod
    def method(self) -> str:
        """Either "ipf" or "newton"."""

    @property
    @abstractmethod
    def cell_data(self) -> CellData | None:
        """None where a covariate or an offset differs within cells."""

    @property
    @abstractmethod
    def cell_fit(self) -> CellFit:
        """Raises ModelError where there are no cells."""

    @property
    @abstractmethod
    def unscaled_estimate(self) -> Estimate:
        """Before any dispersion."""

    @property
    @abstractmethod
    def standard(self) -> Floats | None:
        """Reference rates on the whole grid, if hazards are fitted as ratios to them."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """What exposure measures, as in `exposure_kind`."""

    @abstractmethod
    def record_residuals(self, kind: str) -> pd.Series:
        """Raises ModelError where there are no records."""

    @abstractmethod
    def describe_size(self) -> str: ...

    @abstractmethod
    def describe_method(self) -> str: ...

    @property
    def has_cells(self) -> bool:
        return self.cell_data is not None

    @property
    def has_goodness(self) -> bool:
        return self.has_cells

    @property
    def is_contingency(self) -> bool:
        return self.cell_data is not None and self.cell_data.is_contingency and self.standard is None

    @property
    def goodness(self) -> Goodness:
        """Raises ModelError unless the data are a table."""
        return self.cell_fit

    @property
    def converged(self) -> bool:
        return self.status in ("converged", "boundary", "aliased")

    @cached_property
    def dispersion(self) -> float:
        asked = self.settings.dispersion
        if not isinstance(asked, str):
            return 1.0 if asked is None else float(asked)
        if self.goodness.df == 0:
            raise ModelError("Dispersion cannot be estimated with no degrees of freedom. Fit a smaller model.")
        return (self.goodness.pearson if asked == "pearson" else self.goodness.g2) / self.goodness.df

    @property
    def error_df(self) -> float | None:
        return self.goodness.df if isinstance(self.settings.dispersion, str) else None

    @cached_property
    def estimate(self) -> Estimate:
        return self._dispersed(self.unscaled_estimate)

    @property
    def cell_estimate(self) -> Estimate:
        """In the parameters of `cell_fit`."""
        return self._dispersed(self.cell_fit.estimate)

    def _dispersed(self, estimate: Estimate) -> Estimate:
        return estimate if self.dispersion == 1 else replace(estimate, dispersion=self.dispersion)

    @cached_property
    def curves(self) -> PiecewiseHazard:
        return PiecewiseHazard(self.coding, self.estimate, self.kind, self.standard)

    def clock_facts(self) -> dict[str, str]:
        """What each clock or state measures, and from when."""
        clocks = [f"{dim.name} is {dim.measures}" for dim in self.coding.dims.values() if dim.measures]
        return {"Clocks": "; ".join(clocks)} if clocks else {}

    def risk_set_notes(self) -> list[str]:
        """Numbers at risk give the partial likelihood only if each death time has a hazard of its own."""
        spans = [self.coding.dims[word.key].intervals for word in self.coding.factors]
        if self.kind != "at risk" or any(span is not None and span.risk_sets for span in spans):
            return []
        return [
            "Exposure counts those at risk at each death, and is not time, so without the death times as a factor "
            "this is no model of the hazard. Add that term, or tabulate with a list of breaks."
        ]

    def goodness_of_fit(self) -> dict[str, float]:
        if not self.has_goodness:
            return {}
        cells = self.goodness
        return {"g2": cells.g2, "df": cells.df, "p_value": cells.p_value(cells.g2)}

    def cell_identity(self) -> Identity | None:
        return None if self.cell_data is None else self.cell_data.identity()

    def log_ratios(self, cells: Columns, against: Columns, count: int, given: set[str]) -> tuple[Floats, Any]:
        values, gradients = super().log_ratios(cells, against, count, given)
        if self.standard is None:
            return values, gradients
        by = [name for axis, name in enumerate(self.coding.dims) if _varies(self.standard, axis)]
        if not any(differ(cells[name], against[name]) for name in by):
            return values, gradients
        if absent := [name for name in by if name not in given]:
            raise ModelError(f"The standard differs between the sides of the ratio. Also give {listing(absent)}.")
        with np.errstate(invalid="ignore"):
            return values + self.curves.log_standard(cells) - self.curves.log_standard(against), gradients

    def baseline_rows(self, reference: Mapping[str, Any] | None) -> Mask:
        """Which coefficients are of the intercept, or of time alone; in a contingency table, of any one variable."""
        if self.is_contingency:
            return np.array([len(term_columns(term)) < 2 for term in self.coding.terms])[self.against(reference).terms]
        clock = {dim.name for dim in self.coding.dims.values() if dim.role == "time"}
        return np.array([term_columns(term) <= clock for term in self.coding.terms])[self.against(reference).terms]


def _varies(rates: Floats, axis: int) -> bool:
    return bool(np.any(np.fmin.reduce(rates, axis) < np.fmax.reduce(rates, axis)))


def is_positive(model: FittedModel, columns: Columns, count: int) -> Mask:
    """At some exposed covariates of another fit to the same data: whether this one has not forced the hazard to 0."""
    coding = model.coding
    raw, found = coding.raw_to_fit(coding.translated(columns)), np.empty(count, bool)
    estimate = model.unscaled_estimate if isinstance(model, HazardModel) else model.estimate
    for part in blocks(count):
        rows = coding.design.rows(coding.standardise(raw, part), part.stop - part.start)
        found[part] = np.isfinite(estimate.limit.marks(rows))
    return found
