"""A log-linear fit to cells, and what it says of each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ipfsurv.cube.dimension import Levels, labelled
from ipfsurv.errors import DataError, ModelError, check_dimensions
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.pairs import Pairing
from ipfsurv.formula.parsing import Formula, term_columns, term_text
from ipfsurv.formula.transforms import Columns
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.goodness import Goodness
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.loglinear.cells import Cells, DerivedCells, GridCells
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.loglinear.fitting import CellSolution, Start, fit_cells
from ipfsurv.solvers.regression.design import Data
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
            if len(word.columns) > 1 and not word.pairing:
                raise ModelError(f"{word.text} mixes dimensions. Write it as an interaction, like score(a):score(b).")
        if not data.seed.any():
            raise DataError("No cell has any exposure, so there is nothing to fit.")
        levels = {name: Levels(dim, np.arange(len(dim))) for name, dim in dims.items()}
        coding = Coding(formula, dims, levels, str, used=data.used, stratify=True, pairings=_pairings(data, formula))
        scores = _scores(coding, lambda columns: coding.standardise(coding.raw_to_fit(columns)))
        model = _on_cells(coding, data.cells, scores)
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
        data = self.data
        fitted = np.where(self.solution.exposed.cells, divide(self.solution.expected, data.exposure), np.nan)
        hazard = data.on_grid(fitted, np.nan).values
        if (empty := np.flatnonzero(np.isnan(hazard))).size:
            # Scores are worked out again, to be NaN or to warn at the levels that had no part in the fit.
            whole = _on_cells(self.coding, GridCells(hazard.shape), _scores(self.coding, self.coding.data))
            for positions, rows in whole.rows(empty):
                with np.errstate(over="ignore", invalid="ignore"):
                    scale = 1.0 if data.standard is None else data.standard.flat[positions]
                    hazard.flat[positions] = np.exp(self.estimate.values(rows)) * scale
        return labelled(hazard, data.dims, "hazard")


def _pairings(data: CellData, formula: Formula) -> list[Pairing]:
    """The factors that the formula derives with `diag` and `symm`."""
    if not formula.pairs:
        return []
    for term in formula.terms:
        for word in (word for word in term if word.pairing):
            if shared := sorted(set(word.columns) & term_columns(tuple(set(term) - {word}))):
                raise ModelError(
                    f"In {term_text(term)}: {word.text} already depends on {shared[0]!r}. Join the two with +."
                )
    pairings = [Pairing.of(word, dict(zip(data.names, data.dims, strict=True))) for word in formula.pairs]
    cells = _with_pairings(data.cells, data.names, pairings)
    return [
        pairing.with_data(cells.margin(data.deaths, (axis,)).ravel(), cells.margin(data.seed, (axis,)).ravel())
        for axis, pairing in enumerate(pairings, len(data.dims))
    ]


def _with_pairings(cells: Cells, names: Sequence[str], pairings: Sequence[Pairing]) -> Cells:
    derived = [(tuple(map(names.index, pairing.word.columns)), pairing.codes) for pairing in pairings]
    return DerivedCells(cells, derived) if derived else cells


def _scores(coding: Coding, code: Callable[[Columns], Data]) -> dict[int, Floats]:
    """Each numeric variable at the levels of its dimension."""
    scores: dict[int, Floats] = {}
    for name in dict.fromkeys(numeric.word.columns[0] for numeric in coding.numerics):
        coded = code({name: Levels(coding.dims[name], np.arange(len(coding.dims[name])))})
        scores |= {v: values for v, values in coded.items() if v >= coding.design.factors}
    return scores


def _on_cells(coding: Coding, cells: Cells, scores: Mapping[int, Floats]) -> CellDesign:
    """Each pairing gets an axis of its own, after those of the table."""
    names, paired = list(coding.dims), list(coding.pairings)
    axes = [len(names) + paired.index(word) if word.pairing else names.index(word.columns[0]) for word in coding.words]
    return CellDesign(coding.design, _with_pairings(cells, names, list(coding.pairings.values())), tuple(axes), scores)
