"""Tail areas and quantiles, from scipy.special: importing scipy.stats would double the command's start-up time."""

from typing import Any

import numpy as np
from scipy import special

from ipfsurv.errors import ModelError
from ipfsurv.wording import named


def chi_square_tail(statistic: float, df: float) -> float:
    return float(special.chdtrc(df, max(statistic, 0))) if df > 0 else np.nan


def two_sided(z: Any, df: float | None = None) -> Any:
    return 2 * (special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z)))


def critical_value(level: float, df: float | None = None) -> float:
    if not 0 < level < 1:
        raise ModelError(f"{named('level')} must be between 0 and 1, such as 0.95, but is {level}.")
    return float(special.ndtri((1 + level) / 2) if df is None else special.stdtrit(df, (1 + level) / 2))


def poisson_limits(count: Any, level: float) -> tuple[Any, Any]:
    """Garwood's exact interval for the mean of a Poisson count."""
    critical_value(level)
    count = np.asarray(count, float)
    some = count != 0
    distinct, place = np.unique(count[some], return_inverse=True)  # each quantile is costly, and counts repeat
    lower, upper = np.zeros(count.shape), np.full(count.shape, special.gammaincinv(1, (1 + level) / 2))
    lower[some] = special.gammaincinv(distinct, (1 - level) / 2)[place]
    upper[some] = special.gammaincinv(distinct + 1, (1 + level) / 2)[place]
    return lower, upper
