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

    def values(self, functionals: Any) -> Floats:
        return functionals @ self.parameters + self.limit.marks(functionals)

    def variance(self, functionals: Any) -> Floats:
        """Meaningful only for the rows whose value is finite."""
        if self.meat is None:
            return self.information.variance(functionals) * self.dispersion
        out = np.empty(functionals.shape[0])
        for rows in blocks(len(out), 4_000_000 // max(len(self.parameters), 1)):
            bread = self.information.apply_inverse(sparse.csr_array(functionals[rows]).toarray().T)
            out[rows] = np.einsum("ij,ij->j", bread, self.meat @ bread)
        return np.maximum(out, 0) * self.dispersion

    def covariance(self, functionals: Any) -> Floats:
        bread = self.information.apply_inverse(sparse.csr_array(functionals).toarray().T)
        return (functionals @ bread if self.meat is None else bread.T @ (self.meat @ bread)) * self.dispersion

    def errors(self, functionals: Any, values: Floats) -> Floats:
        return np.where(np.isfinite(values), np.sqrt(self.variance(functionals)), np.nan)
