"""A hazard model of the claims in a cube with amounts.

The estimates make fitted and actual amounts agree on each margin of the model. Their errors are a sandwich, in which a
cell's claims vary by its own variance ratio. The likelihood counts in one unit, the variance ratio of the whole cube.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.cube.amounts import by_amounts, variance_ratio
from ipfsurv.cube.schema import cube_arrays
from ipfsurv.errors import DataError
from ipfsurv.formula.parsing import Formula
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.cell_fit import CellFit
from ipfsurv.hazard.goodness import Goodness
from ipfsurv.hazard.model import Settings
from ipfsurv.hazard.on_cells import ModelOnCells
from ipfsurv.solvers.arrays import Floats, Mask, blocks
from ipfsurv.solvers.regression.estimate import Estimate


@dataclass(frozen=True, eq=False)
class AmountCells:
    """`money` and `variance_ratios` are in the currency, and `in_units` is the same amounts over `unit`."""

    lives: CellData
    money: CellData
    in_units: CellData
    variance_ratios: Floats
    unit: float

    @classmethod
    def of(cls, lives: CellData, standard: Any) -> "AmountCells":
        cube = lives.source
        assert isinstance(cube, xr.Dataset)
        claims, exposed = (np.ascontiguousarray(array.values) for array in cube_arrays(by_amounts(cube)))
        if not exposed.any():
            raise DataError("Every amount is zero. To fit by lives, use cube[['deaths', 'exposure']].")
        ratios = cube_arrays(by_amounts(cube).assign(exposure=variance_ratio(cube)))[1].values
        unit = float(np.average(ratios, weights=exposed))
        lives = lives.relative_to(standard)
        money = replace(lives, deaths=np.where(exposed > 0, claims, 0), exposure=exposed)
        return cls(lives, money, replace(money, deaths=money.deaths / unit, exposure=exposed / unit), ratios, unit)


@dataclass(frozen=True, eq=False)
class GoodnessByAmounts(Goodness):
    """The data and the expected claims are in the currency. Deviates are of each cell's effective number of deaths."""

    fit: CellFit
    amounts: AmountCells

    @property
    def expected(self) -> Floats:
        return self.fit.expected * self.amounts.unit

    @cached_property
    def counts(self) -> tuple[Floats, Floats]:
        return self.data.deaths / self.amounts.variance_ratios, self.expected / self.amounts.variance_ratios

    @property
    def in_model(self) -> Mask:
        return self.fit.in_model

    @property
    def df(self) -> int:
        return self.fit.df

    @property
    def df_nominal(self) -> int:
        return self.fit.df_nominal

    def hazard(self) -> xr.DataArray:
        return self.fit.hazard()


class ModelOnAmounts(ModelOnCells):
    def __init__(self, amounts: AmountCells, formula: Formula, settings: Settings) -> None:
        super().__init__(amounts.in_units, formula, settings)
        self.amounts = amounts

    def trial(self, formula: Formula) -> "ModelOnAmounts":
        return ModelOnAmounts(self.amounts, formula, self.settings)

    @cached_property
    def by_lives(self) -> ModelOnCells:
        return ModelOnCells(self.amounts.lives, self.formula, self.settings)

    @property
    def deaths(self) -> float:
        return self.amounts.lives.total_deaths

    @cached_property
    def goodness(self) -> Goodness:
        return GoodnessByAmounts(self.amounts.money, self.cell_fit, self.amounts)

    @cached_property
    def unscaled_estimate(self) -> Estimate:
        variances = self.cell_fit.expected * self.amounts.variance_ratios / self.amounts.unit
        return replace(self.cell_fit.estimate, meat=self.cell_fit.solution.model.gram(variances).whole())

    @cached_property
    def effective_parameters(self) -> float:
        """The trace of information⁻¹ × meat, with one more for each parameter that is infinite."""
        estimate, trace = self.unscaled_estimate, 0.0
        for part in blocks(len(estimate.parameters), 500):
            trace += np.trace(estimate.information.apply_inverse(estimate.meat[:, part].toarray())[part])
        return trace + self.n_parameters - self.finite_rank
