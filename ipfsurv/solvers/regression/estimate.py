"""Fitted parameters, as the value and variance of any linear function of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, blocks
from ipfsurv.solvers.regression.existence import Limit
from ipfsurv.solvers.regression.information import Information

DEGENERATE = 1e-10
"""A robust variance below this share of the model's is what convergence leaves of zero: the scores of the clusters
sum to nothing, and where a single cluster decides an estimate, so does its own."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """`parameters` are finite stand-ins; `limit` knows which functions of them are infinite or not estimable.

    If the information is costly, it comes as a function. `meat`, the sum of squares of the clusters' scores, makes
    variances robust, and `dispersion` scales them.
    """

    parameters: Floats
    limit: Limit
    source: Information | Callable[[], Information]
    meat: Any = None
    dispersion: float = 1.0

    @cached_property
    def information(self) -> Information:
        return self.source() if callable(self.source) else self.source

    def marks(self, functionals: Any) -> Floats:
        """0 for each row that the data determine, else −inf, inf or NaN: add it to the row's value."""
        return np.where(self.limit.rests_on_aliased(functionals), np.nan, self.limit.marks(functionals))

    def values(self, functionals: Any) -> Floats:
        return functionals @ self.parameters + self.marks(functionals)

    def coefficients(self, functionals: Any) -> Floats:
        """As `values`, but in the model without its aliased columns, which is how coefficients are reported."""
        return functionals @ self.parameters + self.limit.marks(functionals)

    def variance(self, functionals: Any) -> Floats:
        """Meaningful only for the rows whose value is finite. NaN where the clusters are too few to show any."""
        plain = self.information.variance(functionals)
        if self.meat is None:
            return plain * self.dispersion
        robust = np.empty(functionals.shape[0])
        for rows in blocks(len(robust), 4_000_000 // max(len(self.parameters), 1)):
            bread = self.information.apply_inverse(sparse.csr_array(functionals[rows]).toarray().T)
            robust[rows] = np.einsum("ij,ij->j", bread, self.meat @ bread)
        return unless_degenerate(robust, plain) * self.dispersion

    def covariance(self, functionals: Any) -> Floats:
        bread = self.information.apply_inverse(sparse.csr_array(functionals).toarray().T)
        return (functionals @ bread if self.meat is None else bread.T @ (self.meat @ bread)) * self.dispersion

    def errors(self, functionals: Any, values: Floats) -> Floats:
        return np.where(np.isfinite(values), np.sqrt(self.variance(functionals)), np.nan)


def unless_degenerate(robust: Floats, plain: Floats) -> Floats:
    """Robust variances, with NaN for each that is zero by construction."""
    return np.where(robust < DEGENERATE * plain, np.nan, robust)
