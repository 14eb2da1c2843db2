"""What the curves of every kind of fit share: their layout, their times and their bands."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError, EstimateWarning, ModelError, listing, show, warn
from ipfsurv.formula.coding import Coding, as_frame, wanted_columns
from ipfsurv.formula.transforms import Columns, Levels
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.loglinear.cells import grid

_TAKEN = re.compile(
    "curve|(curve_)?end|estimate|se|lower|upper|(survival|hazard|cumulative_(hazard|incidence))(_se|_lower|_upper)?"
)
"""Names that mean something else in a set of curves, so that a covariate cannot lend one to a coordinate."""


@dataclass(frozen=True, eq=False)
class _Curves(Dimension):
    """The rows of `at`. Each covariate is a further coordinate along them."""

    covariates: Mapping[str, Any] = field(default_factory=dict)

    def coords(self) -> dict[str, Any]:
        named = {name: (self.name, values) for name, values in self.covariates.items() if not _TAKEN.fullmatch(name)}
        return super().coords() | named


def curve_layout(
    coding: Coding, at: Any, names: Sequence[str], groups: Sequence[Dimension]
) -> tuple[list[Dimension], Columns]:
    """The dimensions of some curves, and their covariates `names`: from the rows of `at`, or for all `groups`."""
    if at is not None:
        frame = wanted_columns(as_frame(at), names)
        columns, index = coding.read(as_frame(at), names)
        labels = index if index.nlevels == 1 and index.is_unique else pd.RangeIndex(len(index))
        return [_Curves("curve", labels, covariates={name: frame[name].to_numpy() for name in names})], columns
    if continuous := [name for name in names if name not in coding.dims]:
        raise ModelError(f"Curves depend on the continuous {listing(continuous)}. Give covariates with at=.")
    check_size({dim.name: len(dim) for dim in groups}, "Choose curves with at=: the set of all groups")
    levels = grid([len(dim) for dim in groups], tuple(range(len(groups))))
    return list(groups), {dim.name: Levels(dim, levels[axis]) for axis, dim in enumerate(groups)}


def check_times(times: Any) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError(f"Times must be a finite number or a list of them, but are {times!r}.")
    return values


def beyond(times: Floats, ends: Any, extrapolate: bool) -> Mask:
    """The times that would need extrapolation and were not given leave, which are warned of."""
    late = (times > ends) & (not extrapolate)
    if late.any():
        warn(
            f"Follow-up ends at {show(float(np.min(ends)))}, so later times are NaN. Pass extrapolate=True to go on.",
            EstimateWarning,
        )
    return late


def log_band(values: Floats, se_of_log: Floats, z: Floats | float) -> tuple[Floats, Floats]:
    with np.errstate(over="ignore", invalid="ignore"):
        return values * np.exp(-z * se_of_log), values * np.exp(z * se_of_log)


def log_log_band(chances: Floats, se: Floats, z: float) -> tuple[Floats, Floats]:
    """Limits that are symmetric in log(−log chance). A chance of 0 or 1 is its own limits."""
    inside = (chances > 0) & (chances < 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = -np.log(chances)
        low, high = log_band(logs, se / (chances * logs), z)
    return np.where(inside, np.exp(-high), chances), np.where(inside, np.exp(-low), chances)
