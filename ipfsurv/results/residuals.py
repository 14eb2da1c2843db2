"""Residuals of single records."""

import numpy as np
import pandas as pd

from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats, Mask


def record_residuals(kind: str, died: Mask, expected: Floats, weights: Floats | None, index: pd.Index) -> pd.Series:
    """Unweighted, as R gives them, from each row's weighted expected deaths."""
    if weights is not None:
        expected = expected / np.where(weights > 0, weights, np.nan)
    if kind in ("deviance", "pearson"):
        values = poisson.deviates(kind, died.astype(float), expected)
    else:
        values = expected if kind == "cox-snell" else died - expected
    return pd.Series(values, index, name=kind)
