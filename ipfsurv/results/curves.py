"""Survival curves with bands, built one way for every kind of fit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import Dimension, check_dimension_names, dataset, labelled
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError, EstimateWarning, ModelError, listing, show, warn
from ipfsurv.formula.coding import Coding, as_frame
from ipfsurv.formula.transforms import Columns, Levels
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.solvers.loglinear.cells import grid


@dataclass(frozen=True, eq=False)
class Accumulated:
    """Arrays of curves × times. `dims` lay out the curves."""

    dims: Sequence[Dimension]
    cumulative: Floats
    se: Floats | None = None
    hazard: tuple[Floats, Floats] | None = None
    """The hazard itself, and the standard error of its logarithm."""


def curve_layout(
    coding: Coding, at: Any, names: Sequence[str], groups: Sequence[Dimension]
) -> tuple[list[Dimension], Columns]:
    """The dimensions of some curves, and their covariates `names`: from the rows of `at`, or for all `groups`."""
    if at is not None:
        columns, index = coding.read(as_frame(at), names)
        return [
            Dimension("curve", index if index.nlevels == 1 and index.is_unique else pd.RangeIndex(len(index)))
        ], columns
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


class Curves(ABC):
    """`at` is a table of covariates, with one curve for each row; without it, every group gets one."""

    @property
    @abstractmethod
    def _clock(self) -> tuple[str, Floats]:
        """The name of time, and the times at which the hazard changes."""

    @abstractmethod
    def _accumulate(self, times: Floats, at: Any, extrapolate: bool, errors: bool) -> Accumulated: ...

    def _evaluate(self, times: Any, at: Any, extrapolate: bool, errors: bool) -> tuple[Accumulated, list[Dimension]]:
        name, changes = self._clock
        values = changes if times is None else check_times(times)
        found = self._accumulate(values, at, extrapolate, errors)
        check_dimension_names(dims := [*found.dims, Dimension(name, pd.Index(values))])
        return found, dims

    def cumulative_hazard(self, times: Any = None, *, at: Any = None, extrapolate: bool = False) -> xr.DataArray:
        found, dims = self._evaluate(times, at, extrapolate, False)
        return labelled(found.cumulative, dims, "cumulative_hazard")

    def survival(self, times: Any = None, *, at: Any = None, extrapolate: bool = False) -> xr.DataArray:
        """The chance of surviving each time. Past the end of follow-up it is NaN, unless you `extrapolate`."""
        found, dims = self._evaluate(times, at, extrapolate, False)
        return labelled(np.exp(-found.cumulative), dims, "survival")

    def curves(
        self, times: Any = None, *, at: Any = None, level: float = 0.95, extrapolate: bool = False
    ) -> xr.Dataset:
        """`survival`, `cumulative_hazard` and, where there is one, `hazard`, each with `_lower` and `_upper`.

        The bands are pointwise, and symmetric in the logarithm of the hazard or cumulative hazard.
        """
        z = critical_value(level)
        found, dims = self._evaluate(times, at, extrapolate, True)
        low, high = log_band(found.cumulative, divide(found.se, found.cumulative), z)
        bands: dict[str, Any] = {
            "survival": np.exp([-found.cumulative, -high, -low]),
            "cumulative_hazard": (found.cumulative, low, high),
        }
        if found.hazard is not None:
            bands["hazard"] = (found.hazard[0], *log_band(*found.hazard, z))
        ends = ("", "_lower", "_upper")
        variables = {name + end: v for name, band in bands.items() for end, v in zip(ends, band, strict=True)}
        return dataset(variables | {"cumulative_hazard_se": found.se}, dims, {"level": level})

    def quantile(self, q: float, *, at: Any = None, level: float = 0.95, extrapolate: bool = False) -> xr.Dataset:
        """The time by which the share `q` has died: `estimate`, `lower`, `upper`. NaN if not reached in follow-up."""
        if not 0 < q < 1:
            raise ModelError(f"q must be between 0 and 1, but is {q}.")
        dims, *values = self._crossings(float(-np.log1p(-q)), at, critical_value(level), extrapolate)
        return dataset(dict(zip(("estimate", "lower", "upper"), values, strict=True)), dims, {"level": level})

    def median(self, *, at: Any = None, level: float = 0.95, extrapolate: bool = False) -> xr.Dataset:
        return self.quantile(0.5, at=at, level=level, extrapolate=extrapolate)

    @abstractmethod
    def _crossings(self, target: float, at: Any, z: float, extrapolate: bool) -> tuple[Any, Floats, Floats, Floats]:
        """The curves' dimensions; and when the cumulative hazard, and then each of its bands, reach a target."""
