"""The cells with a positive fitted value as a Poisson regression, for the checks that need its design."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ipfsurv.hazard.cell_fit import CellFit
from ipfsurv.hazard.goodness import Goodness
from ipfsurv.hazard.model import HazardModel
from ipfsurv.hazard.on_records import ModelOnRecords
from ipfsurv.hazard.table_data import TableData
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats, Ints, blocks, divide
from ipfsurv.solvers.loglinear.cells import Axes, Cells, margin_shape
from ipfsurv.solvers.loglinear.leverage import variances_of
from ipfsurv.solvers.regression.information import Information

CELL_RESIDUALS = (*poisson.DEVIATES, "adjusted")

_EXACTLY_FITTED = 1e-9
"""A leverage this near to 1 is 1 but for rounding."""


class FittedCells(ABC):
    """Vectors have an entry for each of the `positions`, which are places in the flattened arrays of `goodness`."""

    def __init__(self, goodness: Goodness) -> None:
        self.goodness = goodness
        self.positions = np.flatnonzero(goodness.expected > 0)
        self.expected = goodness.expected.ravel()[self.positions]

    @abstractmethod
    def rows(self, part: slice) -> sparse.csr_array:
        """Of the design."""

    @property
    @abstractmethod
    def information(self) -> Information: ...

    @property
    def modelled(self) -> Floats:
        """The part of `expected` that is in proportion to the exponential of the linear predictor."""
        return self.expected

    @abstractmethod
    def margins(self) -> list[Ints]:
        """Each cell's place in each margin that the model fixes; or nothing, if IPF cannot fit it."""

    @abstractmethod
    def refit(self, deaths: Floats) -> Floats:
        """The fitted values for other deaths: NaN, if the fit does not converge."""

    def among_all(self, values: Floats, fill: float) -> Floats:
        whole = np.full(self.goodness.data.deaths.shape, fill)
        whole.flat[self.positions] = values
        return whole

    def leverage(self) -> Floats:
        """The diagonal of the hat matrix, in all the cells. It has no limit in one that is fitted as zero."""
        variances = [variances_of(self.rows(part), self.information) for part in blocks(len(self.positions))]
        weights = self.modelled * (self.modelled / self.expected)
        return self.among_all(_rounded(weights * np.concatenate([np.zeros(0), *variances])), np.nan)

    def leverage_of_margin(self, axes: Axes) -> Floats:
        """The variance of each fitted total, as a share of that of the observed one."""
        cells = self.goodness.data.cells
        shape, places = margin_shape(cells.shape, axes), _places_in_margin(cells, self.positions, axes)
        sums = sparse.csc_array((self.modelled, (places, np.arange(len(places)))), (prod(shape), len(places)))
        gradients = sum(sums[:, part] @ self.rows(part) for part in blocks(len(places)))
        totals = np.bincount(places, self.expected, prod(shape))
        return _rounded(divide(self.information.variance(gradients), totals, np.nan)).reshape(shape)


def _rounded(leverage: Floats) -> Floats:
    return np.where(leverage > 1 - _EXACTLY_FITTED, 1.0, leverage)


def _places_in_margin(cells: Cells, positions: Ints, axes: Axes) -> Ints:
    levels, places = cells.levels(positions), np.zeros(len(positions), np.intp)
    for axis in axes:
        places = places * cells.shape[axis] + levels[axis]
    return places


class _OfCube(FittedCells):
    def __init__(self, fit: CellFit, method: str) -> None:
        super().__init__(fit)
        self._fit, self._model, self._method = fit, fit.solution.model, method

    def rows(self, part: slice) -> sparse.csr_array:
        return sparse.vstack([rows for _, rows in self._model.rows(self.positions[part])], format="csr")

    @property
    def information(self) -> Information:
        return self._fit.estimate.information

    def margins(self) -> list[Ints]:
        if self._model.scores:
            return []
        return [_places_in_margin(self._model.cells, self.positions, axes) for axes in self._model.generators]

    def refit(self, deaths: Floats) -> Floats:
        data = replace(self._fit.data, deaths=self.among_all(deaths, 0.0))
        fit = CellFit.of(data, self._fit.coding.formula, self._method)
        return np.where(fit.solution.status == "converged", fit.expected.ravel()[self.positions], np.nan)


class _OfRows(FittedCells):
    def __init__(self, model: ModelOnRecords, table: TableData) -> None:
        super().__init__(model.goodness)
        self._model, self._table = model, table
        self._places = np.searchsorted(table.positions, self.positions)
        """Among the rows that have exposure."""

    @cached_property
    def _raw(self) -> Any:
        return self._model.coding.raw_to_fit(self._table.columns)

    @cached_property
    def _background(self) -> Floats:
        """The deaths that the model leaves to the standard."""
        if not self._model.settings.excess:
            return np.zeros(len(self._places))
        assert self._table.rates is not None
        return (self._table.rates * self._table.exposure)[self._places]

    def rows(self, part: slice) -> sparse.csr_array:
        coding, places = self._model.coding, self._places[part]
        return coding.design.rows(coding.standardise(self._raw, places), len(places))

    @property
    def information(self) -> Information:
        return self._model.unscaled_estimate.information

    @property
    def modelled(self) -> Floats:
        return self.expected - self._background

    def margins(self) -> list[Ints]:
        return []

    def refit(self, deaths: Floats) -> Floats:
        if not deaths.any():
            return self._background
        model = self._model.refitted_to(self._table.with_deaths(self.among_all(deaths, 0.0)))
        finished = model.regression.run.status == "converged"
        return np.where(finished, model.goodness.expected.ravel()[self.positions], np.nan)


def fitted_cells(model: HazardModel) -> FittedCells:
    """Raises ModelError unless the data are a table. Amounts are in the units that they were fitted in."""
    if isinstance(model, ModelOnRecords) and isinstance(model.data, TableData):
        return _OfRows(model, model.data)
    return _OfCube(model.cell_fit, model.method)


def cell_residuals(model: HazardModel, kind: str) -> Floats:
    """In all the cells. The adjusted are Pearson's over their standard errors (Haberman, 1973)."""
    if kind != "adjusted":
        return model.goodness.deviates(kind)
    return _adjusted(model.goodness.deviates("pearson"), fitted_cells(model).leverage(), model.dispersion)


def adjusted_residuals_of_margin(model: HazardModel, axes: Axes) -> Floats:
    deaths, expected = (model.goodness.data.cells.margin(values, axes) for values in model.goodness.counts)
    leverage = fitted_cells(model).leverage_of_margin(axes)
    return _adjusted(poisson.deviates("pearson", deaths, expected), leverage, model.dispersion)


def _adjusted(pearson: Floats, leverage: Floats, dispersion: float) -> Floats:
    return divide(pearson, np.sqrt(dispersion * (1 - leverage)), np.nan)
