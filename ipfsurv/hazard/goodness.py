"""Observed against fitted counts, whichever solver fitted them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ipfsurv.hazard.cells import CellData
from ipfsurv.hazard.solution import CellSolution, Solution
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.distributions import chi_square_tail


@dataclass(frozen=True, eq=False)
class Goodness:
    """The fit of a model to a table of counts. Every array is laid out as `data.deaths` is."""

    data: CellData
    expected: Floats
    positive: int
    """How many cells are not forced to zero."""
    solution: Solution
    variance_ratios: Floats | None = None
    """By amounts, the deaths and the expected are in the currency, and these turn them into effective deaths."""

    @cached_property
    def in_model(self) -> Mask:
        """The cells that could have had deaths."""
        return self.data.seed > 0

    @property
    def df(self) -> int:
        """The cells that are not forced to zero, less the parameters that were spent on them."""
        return self.positive - self.solution.finite_rank

    @property
    def df_nominal(self) -> int:
        """The cells in the model, less all its parameters, as if none were infinite."""
        return int(np.count_nonzero(self.in_model)) - self.solution.rank

    @cached_property
    def counts(self) -> tuple[Floats, Floats]:
        """The observed and the fitted counts, on the scale on which they vary as Poisson counts."""
        if self.variance_ratios is None:
            return self.data.deaths, self.expected
        return self.data.deaths / self.variance_ratios, self.expected / self.variance_ratios

    @cached_property
    def g2(self) -> float:
        """The deviance, 2 Σ (d log(d / m) − d + m), for d deaths where m are expected."""
        if isinstance(self.solution, CellSolution) and self.solution.cells is self.data:
            return self.solution.deviance  # which the log-likelihood shares
        return poisson.deviance(*self.counts)

    @cached_property
    def pearson(self) -> float:
        """Σ (d − m)² / m."""
        return poisson.sum_of_squares("pearson", *self.counts, self.in_model)

    @cached_property
    def freeman_tukey(self) -> float:
        """Σ (√d + √(d + 1) − √(4m + 1))²."""
        return poisson.sum_of_squares("freeman-tukey", *self.counts, self.in_model)

    def p_value(self, statistic: float) -> float:
        return chi_square_tail(statistic, self.df)

    def deviates(self, kind: str) -> Floats:
        """A deviate for each cell, with NaN in those that are out of the model."""
        return np.where(self.in_model, poisson.deviates(kind, *self.counts), np.nan)

    def frame(self) -> pd.DataFrame:
        """A row for each cell in the model."""
        positions = np.flatnonzero(self.in_model)
        expected = self.expected.take(positions)
        exposure = self.data.exposure.take(positions)
        columns = {"deaths": self.data.deaths.take(positions), "exposure": exposure, "expected": expected}
        columns["hazard"] = expected / exposure

        counts = [values.take(positions) for values in self.counts]
        for kind in poisson.DEVIATES:
            columns[kind.replace("-", "_")] = poisson.deviates(kind, *counts)
        return pd.DataFrame(columns, self.data.index(positions) if self.data.dims else None)
