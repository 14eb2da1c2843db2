"""Newton's method row by row: the piecewise-exponential model with continuous covariates."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import Ledger
from ipfsurv.errors import ModelError
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Formula
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.cell_fit import CellFit
from ipfsurv.hazard.goodness import Goodness
from ipfsurv.hazard.model import HazardModel, Settings, is_positive
from ipfsurv.hazard.row_data import RowData
from ipfsurv.results.coefficients import cluster_notes, estimate_notes
from ipfsurv.results.convergence import unfinished
from ipfsurv.results.identity import Identity
from ipfsurv.results.protocols import FittedModel
from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.piecewise.profiled import HazardLikelihood
from ipfsurv.solvers.regression.estimate import Estimate
from ipfsurv.solvers.regression.existence import Limit
from ipfsurv.solvers.regression.fitting import Regression, regress
from ipfsurv.solvers.regression.gram import Gram
from ipfsurv.solvers.regression.information import Information


class ModelOnRecords(HazardModel):
    """`cells` are those of the same records, where they make any. `reason` says why the records are fitted instead."""

    _at_the_boundary = "some groups have no deaths"

    def __init__(
        self,
        data: RowData,
        formula: Formula,
        settings: Settings,
        cells: CellData | None,
        reason: str,
        start: "ModelOnRecords | None" = None,
    ) -> None:
        self.data, self.settings, self._cells, self._reason = data, settings, cells, reason
        self.coding = data.coding(formula)
        self.regression, self._structure = self._solve(start)
        self.dependent: Mask = ~self._structure.free
        """The parameters that no data could determine, whatever the deaths."""
        data.detach()

    @cached_property
    def likelihood(self) -> HazardLikelihood:
        """Made again when a result needs it, since it is as large as the data."""
        return self.data.likelihood(self.coding)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "likelihood"}

    def _solve(self, start: "ModelOnRecords | None") -> tuple[Regression, Information]:
        """The fit; and the information at zero, where even the levels without deaths have their parameters."""
        likelihood = self.data.likelihood(self.coding)
        regression = regress(
            likelihood.profiled,
            self.coding.design.width,
            None if start is None else warm_start(start.coding, start.regression, self.coding),
            self.settings.max_iterations or newton.MAX_ITERATIONS,
            self.settings.tolerance or newton.TOLERANCE,
            likelihood.unit,
        )
        design, null = self.coding.design, regression.null
        assert null is not None
        if null.information.free[: design.absorbed].all():
            return regression, null.information
        level = np.zeros(design.width)
        level[: design.absorbed] = null.at[: design.absorbed].max()
        return regression, likelihood.information(likelihood.derivatives(level)[2], np.zeros(design.width))

    def trial(self, formula: Formula) -> "ModelOnRecords":
        return type(self)(self.data, formula, self.settings, self._cells, self._reason, self)

    def refitted_to(self, data: RowData) -> "ModelOnRecords":
        """The same model of another table, with the usual tolerance."""
        return type(self)(data, self.coding.formula, Settings(excess=self.settings.excess), None, self._reason)

    @property
    def method(self) -> str:
        return "newton"

    @property
    def cell_data(self) -> CellData | None:
        return self._cells

    @cached_property
    def cell_fit(self) -> CellFit:
        if self._cells is None:
            raise ModelError(
                f"This exists only for a table of cells, and {self.text!r} was fitted row by row, "
                f"{self._reason}. Use coefficients(), loglik, compare(), residuals('martingale') and "
                "curves(at=...), or band the covariates."
            )
        return CellFit.of(self._cells, self.coding.formula, "newton")

    @property
    def has_goodness(self) -> bool:
        return self.has_cells or self.data.is_table

    @cached_property
    def goodness(self) -> Goodness:
        if not self.data.is_table:
            return self.cell_fit
        expected = self.likelihood.expected(self.regression.run.last.at)
        return self.data.goodness(expected, self._positive_rows(), self.finite_rank, self.n_parameters)

    def _positive_rows(self) -> Mask:
        return np.concatenate([is_positive(self, columns, count) for columns, count in self.data.exposed()])

    @property
    def iterations(self) -> int:
        return self.regression.run.iterations

    @property
    def n_parameters(self) -> int:
        return int((~self.dependent).sum())

    @property
    def deaths(self) -> float:
        return self.data.deaths

    @property
    def ledger(self) -> Ledger:
        return self.data.ledger

    @property
    def robust(self) -> bool:
        return self.data.clusters is not None

    @property
    def standard(self) -> Floats | None:
        return self.data.standard

    @property
    def kind(self) -> str:
        return self.data.kind

    @property
    def finite_rank(self) -> int:
        return self.regression.run.last.information.rank

    def rank_where_positive(self, smaller: FittedModel) -> int:
        design, gram = self.coding.design, Gram(self.coding.design)
        for columns, count in self.data.exposed():
            weights = is_positive(smaller, columns, count).astype(float)
            gram.add_rows(design.blocks(self.coding.standardise(self.coding.raw_to_fit(columns))), weights)
        return Information.of(gram, unit=1e-6).rank

    @property
    def identity(self) -> Identity:
        return self.data.identity

    @property
    def aliased(self) -> Mask:
        return self.dependent & self.coding.design.numeric_columns()

    @property
    def runaway(self) -> Mask:
        """Parameters on their way to infinity, among them the absorbed levels that have exposure and no deaths."""
        empty = self.regression.dependent & ~self.dependent
        empty[self.coding.design.absorbed :] = False
        return self.regression.drifted | empty

    @property
    def status(self) -> str:
        if (self.runaway & self.coding.design.numeric_columns()).any():
            return "infinite"
        if self.regression.run.status != "converged":
            return self.regression.run.status
        if self.runaway.any():
            return "boundary"
        return "aliased" if self.aliased.any() else "converged"

    @property
    def loglik(self) -> float:
        return self.regression.run.last.value + self.data.constant

    @cached_property
    def unscaled_estimate(self) -> Estimate:
        last, clusters = self.regression.run.last, self.data.clusters
        limit = Limit.after_newton(last.information, last.at, self.runaway, self.aliased)
        estimate = Estimate(last.at, limit.with_aliased(self._structure, self.aliased), self._information())
        return estimate if clusters is None else replace(estimate, meat=self.likelihood.meat(last.at, clusters))

    def _information(self) -> Information:
        return self.regression.run.last.information

    def notes(self) -> list[str]:
        notes = unfinished(self.status, self.iterations)
        if self.status == "boundary":
            notes.append(f"The estimate is on the boundary: {self._at_the_boundary}.")
        if self.status != "converged":
            notes += estimate_notes(self)
        return notes + cluster_notes(self) + self.risk_set_notes()

    def describe_size(self) -> str:
        return self.data.describe_size()

    def describe_method(self) -> str:
        return f"Newton's method ({self._reason})" if self._reason else "Newton's method"

    def record_residuals(self, kind: str) -> pd.Series:
        return self.data.residuals(kind, self.likelihood.expected(self.regression.run.last.at))


def warm_start(old: Coding, found: Regression, new: Coding) -> Floats:
    """The finite parameters of the terms that two models share."""
    known = np.where(found.run.last.information.free, found.run.last.at, 0)
    if found.drifted.any():
        known[:] = 0
    terms = {
        (tuple(old.words[v] for v in term), old.design.skips(t)): known[old.design.span(t)]
        for t, term in enumerate(old.design.terms)
    }
    start = np.zeros(new.design.width)
    for t, term in enumerate(new.design.terms):
        start[new.design.span(t)] = terms.get((tuple(new.words[v] for v in term), new.design.skips(t)), 0)
    return start
