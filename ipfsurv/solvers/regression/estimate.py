"""Fitted parameters, as the value and variance of any linear function of them.

In the formulas, β is the parameters, I their information, and φ the dispersion. L is `functionals`, a matrix of
functions × parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, blocks
from ipfsurv.solvers.regression.existence import Functionals, Limit
from ipfsurv.solvers.regression.information import Information

DEGENERATE = 1e-10
"""A robust variance below this share of the model's is what convergence leaves of zero: the scores of the clusters
sum to nothing, and where a single cluster decides an estimate, so does its own."""

_BLOCK_ENTRIES = 4_000_000
"""Robust variances are found a block of functions at a time, so that a dense matrix has about this many entries."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate holds a fit's parameters, and all that is needed to draw inferences from them."""

    parameters: Floats
    """These are all finite. Where the true estimate is not, they are stand-ins."""
    limit: Limit
    """This knows which functions of the parameters are infinite or not estimable."""
    source: Information | Callable[[], Information]
    """This is the information or, if that is costly, a function that gives it."""
    meat: Any = None
    """If given, this makes variances robust. It is M = Σ u u′ over the clusters' scores u, dense or sparse."""
    dispersion: float = 1.0
    """Every variance is multiplied by this."""

    @cached_property
    def information(self) -> Information:
        return self.source() if callable(self.source) else self.source

    def estimability(self, functionals: Functionals) -> Floats:
        """Return what to add to each row's value: 0 if the data determine it, and otherwise −inf, inf or NaN.

        This is `Limit.estimability`, except that a row that rests on an aliased column is NaN.
        """
        return np.where(self.limit.rests_on_aliased(functionals), np.nan, self.limit.estimability(functionals))

    def values(self, functionals: Functionals) -> Floats:
        """Return Lβ, with ±inf for a row that is infinite and NaN for one that is not estimable."""
        return functionals @ self.parameters + self.estimability(functionals)

    def coefficients(self, functionals: Functionals) -> Floats:
        """Return the `values` in the model without its aliased columns, which is how coefficients are reported."""
        return functionals @ self.parameters + self.limit.estimability(functionals)

    def variance(self, functionals: Functionals) -> Floats:
        """Return the diagonal of `covariance`, without making the whole matrix.

        It means something only for the rows whose value is finite. It is NaN where the clusters are too few to show
        any variance.
        """
        model_based = self.information.variance(functionals)
        if self.meat is None:
            return model_based * self.dispersion

        robust = np.empty(functionals.shape[0])
        for rows in blocks(len(robust), _BLOCK_ENTRIES // max(len(self.parameters), 1)):
            bread = self._bread(functionals[rows])
            robust[rows] = np.einsum("ij,ij->j", bread, self.meat @ bread)
        return unless_degenerate(robust, model_based) * self.dispersion

    def covariance(self, functionals: Functionals) -> Floats:
        """Return φ L I⁻¹ L′, as functions × functions. With clusters it is the sandwich, φ L I⁻¹ M I⁻¹ L′."""
        bread = self._bread(functionals)
        if self.meat is None:
            return (functionals @ bread) * self.dispersion
        return (bread.T @ (self.meat @ bread)) * self.dispersion

    def errors(self, functionals: Functionals, values: Floats) -> Floats:
        """Return the standard error of each row, or NaN where its value is not finite."""
        return np.where(np.isfinite(values), np.sqrt(self.variance(functionals)), np.nan)

    def _bread(self, functionals: Functionals) -> Floats:
        """Return I⁻¹ L′, as parameters × functions."""
        return self.information.apply_inverse(sparse.csr_array(functionals).toarray().T)


def unless_degenerate(robust: Floats, plain: Floats) -> Floats:
    """Return the robust variances, with NaN for each that is zero by construction. `plain` are the model's own."""
    return np.where(robust < DEGENERATE * plain, np.nan, robust)
