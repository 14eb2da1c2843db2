"""Observed against fitted counts, whichever solver fitted them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.hazard.cell_data import CellData
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.distributions import chi_square_tail


@dataclass(frozen=True, eq=False)
class Goodness(ABC):
    """Arrays are like `data.deaths`."""

    data: CellData

    @property
    @abstractmethod
    def expected(self) -> Floats: ...

    @property
    @abstractmethod
    def in_model(self) -> Mask:
        """The cells that have exposure."""

    @property
    @abstractmethod
    def df(self) -> int: ...

    @property
    @abstractmethod
    def df_nominal(self) -> int: ...

    @abstractmethod
    def hazard(self) -> xr.DataArray: ...

    @property
    def counts(self) -> tuple[Floats, Floats]:
        """Observed and fitted, on the scale on which they vary as Poisson counts."""
        return self.data.deaths, self.expected

    @cached_property
    def g2(self) -> float:
        return poisson.deviance(*self.counts)

    def p_value(self, statistic: float) -> float:
        return chi_square_tail(statistic, self.df)

    def deviates(self, kind: str) -> Floats:
        """NaN in cells that are out of the model."""
        values = poisson.deviates(kind, *self.counts)
        return np.where(self.in_model, values, np.nan)

    @cached_property
    def pearson(self) -> float:
        return self._sum_of_squares("pearson")

    @cached_property
    def freeman_tukey(self) -> float:
        return self._sum_of_squares("freeman-tukey")

    def _sum_of_squares(self, kind: str) -> float:
        return poisson.sum_of_squares(kind, *self.counts, self.in_model)

    def frame(self) -> pd.DataFrame:
        positions = np.flatnonzero(self.in_model)
        deaths, exposure, expected = (
            values.ravel()[positions] for values in (self.data.deaths, self.data.exposure, self.expected)
        )
        values = {"deaths": deaths, "exposure": exposure, "expected": expected, "hazard": expected / exposure}
        counts = [part.ravel()[positions] for part in self.counts]
        values |= {kind.replace("-", "_"): poisson.deviates(kind, *counts) for kind in poisson.DEVIATES}
        return pd.DataFrame(values, self.data.index(positions) if self.data.dims else None)


@dataclass(frozen=True, eq=False)
class GoodnessOfRows(Goodness):
    """After Newton's method on the cells or rows that have exposure. `positive` of them are not fitted as zero."""

    fitted: Floats
    positive: int
    rank: int
    nominal_rank: int

    @property
    def expected(self) -> Floats:
        return self.fitted

    @property
    def in_model(self) -> Mask:
        return self.data.exposure > 0

    @property
    def df(self) -> int:
        return self.positive - self.rank

    @property
    def df_nominal(self) -> int:
        return int(self.in_model.sum()) - self.nominal_rank

    def hazard(self) -> xr.DataArray:
        return self.data.on_grid(divide(self.fitted, self.data.exposure, np.nan), np.nan, "hazard")
