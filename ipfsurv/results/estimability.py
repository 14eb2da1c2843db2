"""The one check that every ratio and curve goes through: do the data determine it?"""

from typing import Any

import numpy as np
from scipy import sparse

from ipfsurv.errors import EstimateWarning, warn
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.regression.estimate import Estimate

_ROUNDING = 1e-12
"""A standardised covariate that is no further than this from another value is the same value."""


def marks(estimate: Estimate, gradients: Any, rounding: float = _ROUNDING) -> Floats:
    """For log hazards or log ratios, given their gradients by the parameters: 0 for each that is finite, else −inf,
    inf or NaN. Add it to the value."""
    if estimate.limit.determines_all:
        return np.zeros(gradients.shape[0])
    gradients = sparse.csr_array(gradients)
    gradients = sparse.csr_array(gradients.multiply(abs(gradients) > rounding))
    if estimate.limit.rests_on_aliased(gradients).any():
        warn(
            "The model has aliased columns, which vary together in the data and do not in what was asked for. Their "
            "separate effects are unknown, so the result is NaN there. Leave out those in fit.aliased.",
            EstimateWarning,
        )
    return estimate.marks(gradients)
