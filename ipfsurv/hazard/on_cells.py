"""A hazard model fitted to cells: by IPF, or by Newton's method where it has scores."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Levels
from ipfsurv.cube.ledger import Ledger
from ipfsurv.errors import ModelError, listing, plural
from ipfsurv.formula.contrasts import Contrasts, contrasts_of
from ipfsurv.formula.overlap import without_overlap
from ipfsurv.formula.parsing import Formula
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.cell_fit import CellFit
from ipfsurv.hazard.model import HazardModel, Settings, is_positive
from ipfsurv.hazard.trials import SMALL_CELLS, SmallTable
from ipfsurv.results.coefficients import estimate_notes
from ipfsurv.results.convergence import unfinished
from ipfsurv.results.identity import Identity
from ipfsurv.results.protocols import Candidate, FittedModel
from ipfsurv.results.summary import size_text
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.loglinear.fitting import Start
from ipfsurv.solvers.regression.design import predictor
from ipfsurv.solvers.regression.estimate import Estimate


class ModelOnCells(HazardModel):
    """`records` identifies the rows that the cells were binned from, if any."""

    def __init__(
        self,
        data: CellData,
        formula: Formula,
        settings: Settings,
        records: Identity | None = None,
        start: Start | None = None,
    ) -> None:
        scored = [word.text for word in formula.words if not word.factor]
        if scored and settings.method == "ipf":
            raise ModelError(f"IPF fits factors only, but the model has {listing(scored)}. Use method='auto'.")
        self._method = "newton" if scored or settings.method == "newton" else "ipf"
        self._fit = CellFit.of(data, formula, self._method, settings.tolerance, settings.max_iterations, start)
        self._data, self._records, self._solution = data, records, self._fit.solution
        self.settings, self.coding = settings, self._fit.coding

    def trial(self, formula: Formula) -> Candidate:
        settings = self.settings
        if self._data.deaths.size > SMALL_CELLS or settings.max_iterations or isinstance(settings.dispersion, str):
            return self._refit(formula)
        table = self._small_table
        return table.fit(formula, self._solution.expected.flat[table.places])

    @cached_property
    def _small_table(self) -> SmallTable:
        return SmallTable(self._data, self.dispersion, self._refit)

    def _refit(self, formula: Formula) -> "ModelOnCells":
        solution = self._solution
        within = self.status == "converged" and all(map(self.formula.has, formula.terms))
        same_axes = self.formula.pairs == formula.pairs
        start = Start(solution.model.term_arrays(solution.parameters) if same_axes else [], within)
        return ModelOnCells(self._data, formula, self.settings, self._records, start)

    @property
    def method(self) -> str:
        return self._method

    @property
    def cell_data(self) -> CellData:
        return self._data

    @property
    def cell_fit(self) -> CellFit:
        return self._fit

    @property
    def status(self) -> str:
        solution = self._solution
        if solution.status != "converged":
            return solution.status
        if solution.support is not solution.exposed:
            return "boundary"
        return "aliased" if solution.aliased.any() else "converged"

    @property
    def iterations(self) -> int:
        return self._solution.iterations

    @cached_property
    def loglik(self) -> float:
        return self._data.saturated_loglik - self._fit.g2 / 2

    @property
    def n_parameters(self) -> int:
        return self._solution.exposed.rank

    @property
    def deaths(self) -> float:
        return self._data.total_deaths

    @property
    def ledger(self) -> Ledger:
        return self._data.ledger

    @property
    def unscaled_estimate(self) -> Estimate:
        return self._fit.estimate

    @property
    def cell_estimate(self) -> Estimate:
        return self.estimate

    @property
    def aliased(self) -> Mask:
        return self._solution.aliased

    @cached_property
    def contrasts(self) -> Contrasts:
        return self._contrasts(None)

    def against(self, reference: Mapping[str, Any] | None) -> Contrasts:
        return self._contrasts(reference) if reference else self.contrasts

    def _contrasts(self, reference: Mapping[str, Any] | None) -> Contrasts:
        contrasts = contrasts_of(self.coding, reference)
        if not self.coding.pairings:
            return contrasts
        return without_overlap(self.coding, contrasts, self._solution.null_space(self._solution.exposed))

    @property
    def robust(self) -> bool:
        return False

    @property
    def standard(self) -> Floats | None:
        return self._data.standard

    @property
    def kind(self) -> str:
        return self._data.kind

    @property
    def finite_rank(self) -> int:
        return self._solution.support.rank

    def rank_where_positive(self, smaller: FittedModel) -> int:
        exposed = self._solution.exposed
        if isinstance(smaller, ModelOnCells) and smaller.cell_data is self._data:
            return exposed.narrowed(smaller.cell_fit.solution.support.cells).rank
        places, cells = np.flatnonzero(exposed.cells), exposed.cells.copy()
        cells.flat[places] = is_positive(smaller, self._levels(places), len(places))
        return exposed.narrowed(cells).rank

    def _levels(self, places: Ints) -> dict[str, Levels]:
        codes = self._data.cells.levels(places)
        return {dim.name: Levels(dim, codes[axis]) for axis, dim in enumerate(self._data.dims)}

    def spans(self, other: FittedModel) -> bool:
        """Whether, on these cells, a log hazard drawn at random from another model is also one of this model."""
        coding, exposed, model = other.coding, self._solution.exposed, self._solution.model
        if not set(coding.formula.columns) <= set(self._data.names):
            return False
        places, drawn = np.flatnonzero(exposed.cells), np.zeros(exposed.cells.shape)
        data = coding.standardise(coding.raw_to_fit(coding.translated(self._levels(places))))
        parameters = np.random.default_rng(0).uniform(1, 2, coding.design.width)
        drawn.flat[places] = predictor(coding.design.blocks(data), parameters, len(places))
        nearest = exposed.structure.apply_inverse(model.totals(drawn))
        miss = max(np.abs(rows @ nearest - drawn.flat[at]).max() for at, rows in model.rows(places))
        return bool(miss <= 1e-8 * np.abs(drawn).max())

    @cached_property
    def identity(self) -> Identity:
        data = self._data
        sample = {dim.name: Levels(dim, np.flatnonzero(self.coding.used[dim.name])) for dim in data.dims}
        known = self._records or data.identity()
        return Identity(known.settings, {**known.sums, "standards": data.seed.sum() / data.exposure.sum()}, sample)

    def record_residuals(self, kind: str) -> pd.Series:
        raise ModelError("Residuals per record need the records. Fit them with method='newton'.")

    def notes(self) -> list[str]:
        """Nothing here is costly, however many the cells."""
        notes = unfinished(self.status, self.iterations)
        if self._solution.support is not self._solution.exposed:
            cells = np.flatnonzero(self._fit.forced_zeros)
            levels = zip(self._data.dims, self._data.cells.levels(cells[:1]).values(), strict=False)
            first = ", ".join(f"{dim.name} {dim.names()[codes[0]]}" for dim, codes in levels)
            notes.append(
                f"The estimate is on the boundary: {plural(len(cells), 'cell')} with exposure must be fitted as "
                f"exactly zero (the first: {first or 'the only cell'}). The fit is the limit, in which some terms are "
                "infinite; df leaves those cells out."
            )
        if self.aliased.any():
            notes += estimate_notes(self)[:1]
        notes += [note for pairing in self.coding.pairings.values() for note in pairing.notes]
        return notes + self.risk_set_notes()

    def describe_size(self) -> str:
        return size_text(self._solution.exposed.count, self._data.dims)

    def describe_method(self) -> str:
        text = "iterative proportional fitting" if self._method == "ipf" else "Newton's method"
        if self._solution.finished_by_newton:
            text += ", finished by Newton's method"
        if self.coding.numerics:
            text += " (because the model has numeric terms)"
        return text
