"""A log-linear fit to cells, and what it says of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ipfsurv.cube.dimension import labelled
from ipfsurv.errors import DataError, ModelError, check_dimensions
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Formula
from ipfsurv.formula.transforms import Levels
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.goodness import Goodness
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.loglinear.cells import GridCells
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.loglinear.fitting import CellSolution, Start, fit_cells
from ipfsurv.solvers.regression.estimate import Estimate


@dataclass(frozen=True, eq=False)
class CellFit(Goodness):
    coding: Coding
    solution: CellSolution

    @classmethod
    def of(
        cls,
        data: CellData,
        formula: Formula,
        method: str,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        start: Start | None = None,
    ) -> "CellFit":
        dims = {dim.name: dim for dim in data.dims}
        for word in formula.words:
            check_dimensions(word.columns, dims, ModelError)
            if len(word.columns) > 1:
                raise ModelError(f"{word.text} mixes dimensions. Write it as an interaction, like score(a):score(b).")
        if not data.seed.any():
            raise DataError("No cell has any exposure, so there is nothing to fit.")
        levels = {name: Levels(dim, np.arange(len(dim))) for name, dim in dims.items()}
        coding = Coding(formula, dims, levels, str, used=data.used, stratify=True)
        coded = coding.standardise(coding.raw_to_fit(levels))
        scores = {v: values for v, values in coded.items() if v >= len(coding.factors)}
        axes = tuple(data.names.index(word.columns[0]) for word in coding.words)
        model = CellDesign(coding.design, data.cells, axes, scores)
        solution = fit_cells(
            model,
            data.deaths,
            data.seed,
            method=method,
            tolerance=tolerance,
            max_iterations=max_iterations,
            start=start,
        )
        return cls(data, coding, solution)

    @cached_property
    def estimate(self) -> Estimate:
        return self.solution.estimate()

    @property
    def expected(self) -> Floats:
        return self.solution.expected

    @property
    def in_model(self) -> Mask:
        return self.solution.exposed.cells

    @property
    def df(self) -> int:
        return self.solution.support.count - self.solution.support.rank

    @property
    def df_nominal(self) -> int:
        return self.solution.exposed.count - self.solution.exposed.rank

    @property
    def forced_zeros(self) -> Mask:
        return self.solution.exposed.cells & ~self.solution.support.cells

    def hazard(self) -> xr.DataArray:
        """In a cell without exposure: the model's hazard if the other cells determine it, else NaN."""
        data, model = self.data, self.solution.model
        fitted = np.where(self.solution.exposed.cells, divide(self.solution.expected, data.exposure), np.nan)
        hazard = data.on_grid(fitted, np.nan).values
        if (empty := np.flatnonzero(np.isnan(hazard))).size:
            # Scores are worked out again, to be NaN or to warn at the levels that had no part in the fit.
            coded = self.coding.data({dim.name: Levels(dim, np.arange(len(dim))) for dim in data.dims})
            whole = CellDesign(
                model.design, GridCells(hazard.shape), model.axis_of, {v: coded[v] for v in model.scores}
            )
            for positions, rows in whole.rows(empty):
                with np.errstate(over="ignore", invalid="ignore"):
                    scale = 1.0 if data.standard is None else data.standard.flat[positions]
                    hazard.flat[positions] = np.exp(self.estimate.values(rows)) * scale
        return labelled(hazard, data.dims, "hazard")
