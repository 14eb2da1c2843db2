"""Residuals of single records."""

import numpy as np
import pandas as pd

from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats, Mask


def record_residuals(kind: str, died: Mask, expected: Floats, weights: Floats | None, index: pd.Index) -> pd.Series:
    """Return each record's residual, from its weighted expected deaths. Residuals are unweighted, as R gives them.

    With e = expected / weight, the Cox–Snell residual is e, and the martingale residual is died − e. The deviance and
    Pearson residuals are those of a Poisson count with mean e.
    """
    if weights is not None:
        expected = expected / weights

    if kind in ("deviance", "pearson"):
        values = poisson.deviates(kind, died.astype(float), expected)
        # A death at time 0 has no exposure, so its expected count is 0 and its residual is infinite.
        values[died & (expected == 0)] = np.inf
    elif kind == "cox-snell":
        values = expected
    else:
        values = died - expected
    return pd.Series(values, index, name=kind)
