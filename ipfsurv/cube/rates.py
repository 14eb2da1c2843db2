"""Crude rates, and observed against expected deaths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.columns import spelling
from ipfsurv.cube.schema import cause_dimension, check_names, cube_arrays, intervals_of, name_cells
from ipfsurv.errors import DataError, check_dimensions, listing, plural, unknown, warn
from ipfsurv.io.options import as_names
from ipfsurv.solvers.arrays import Ints, divide
from ipfsurv.solvers.distributions import poisson_limits


def exposed_arrays(cube: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, float]:
    """Deaths and exposure, less the deaths in cells without exposure; and how many those were."""
    deaths, exposure = cube_arrays(cube)
    if exposure.values.min() > 0 or not (stray := (exposure.values == 0) & (deaths.values > 0)).any():
        return deaths, exposure, 0.0
    lost = float(deaths.values[stray].sum())
    warn(f"Left out {plural(lost, 'death')} without exposure, at {name_cells(deaths, stray)}.")
    return deaths.where(~stray, 0.0), exposure, lost


def standard_rates(standard: Any, exposure: xr.DataArray) -> xr.DataArray:
    """A table of rates (or a cube's crude rates) on the cells of `exposure`, matched by label.

    An interval takes the rate of the standard's interval that contains it. Cells without exposure may be NaN.
    """
    if isinstance(standard, xr.Dataset):
        top, bottom = cube_arrays(standard)
        standard = top.copy(data=divide(top.values, bottom.values, np.nan))
    elif isinstance(standard, pd.Series):
        standard = standard.to_xarray()
    if not isinstance(standard, xr.DataArray) or standard.dtype.kind not in "iuf":
        raise DataError(f"standard must be a DataArray of rates, or a cube, but is {type(standard).__name__}.")
    values = np.pad(standard.values.astype(float), (0, 1), constant_values=np.nan) if standard.ndim else standard.values
    for axis, dim in enumerate(map(str, standard.dims)):
        if dim not in exposure.dims:
            raise DataError(
                f"The standard has a dimension that the cube lacks. {unknown('dimension', dim, exposure.dims)}"
            )
        values = values.take(_places(standard, exposure, dim), axis)
    rates = exposure.copy(data=xr.Variable(standard.dims, values).set_dims(dict(exposure.sizes)).values)
    if (bad := (exposure.values > 0) & ~((rates.values >= 0) & (rates.values < np.inf))).any():
        raise DataError(
            f"The standard has no usable rate for {name_cells(exposure, bad)}. Extend it, or leave those cells out."
        )
    return rates


def _places(standard: xr.DataArray, exposure: xr.DataArray, dim: str) -> Ints:
    if dim not in standard.indexes or not standard.indexes[dim].is_unique:
        raise DataError(
            f"The standard needs distinct labels on {dim!r}: rates are matched by label, never by position."
        )
    theirs, ours = intervals_of(standard, dim), intervals_of(exposure, dim)
    if theirs is not None and exposure[dim].dtype.kind in "iuf":
        starts = exposure[dim].values
        order = np.argsort(theirs.starts)
        place = order[np.searchsorted(theirs.starts[order], starts, side="right") - 1]
        inside = (theirs.starts[place] <= starts) & (starts < theirs.ends[place])
        if ours is not None and (across := inside & (ours.ends > theirs.ends[place])).any():
            raise DataError(_too_fine(dim, starts[across]))
        return np.where(inside, place, -1)
    if ours is not None and standard[dim].dtype.kind in "iuf":
        labels = standard[dim].values
        if (within := (labels > ours.starts[:, None]) & (labels < ours.ends[:, None])).any():
            raise DataError(_too_fine(dim, ours.starts[within.any(axis=1)]))
    known = {spelling(label): place for place, label in enumerate(standard[dim].values)}
    exact = standard.indexes[dim].get_indexer(exposure.get_index(dim))
    return np.where(exact >= 0, exact, [known.get(spelling(label), -1) for label in exposure[dim].values])


def _too_fine(dim: str, starts: Any) -> str:
    return (
        f"The intervals of {dim!r} that start at {listing(starts)} span several of the standard's. Tabulate with the "
        "standard's breaks, or collapse the standard's cube to these."
    )


def _ratios(
    top: xr.DataArray, bottom: xr.DataArray, by: Any, names: Sequence[str], scale: float, level: float
) -> xr.Dataset:
    kept = [*map(str, top.dims)] if by is None else as_names(by)
    check_dimensions(kept, top.dims)
    check_names(kept, [*names, "lower", "upper"])
    top, bottom = (v.sum([dim for dim in v.dims if dim not in kept], skipna=False) for v in (top, bottom))
    top, bottom = (v.transpose(*kept) for v in xr.broadcast(top, bottom))
    values = [
        top.copy(data=divide(v * scale, bottom.values, np.nan))
        for v in (top.values, *poisson_limits(top.values, level))
    ]
    return xr.Dataset(
        dict(zip([*names, "lower", "upper"], [top, bottom, *values], strict=True)), attrs={"level": level}
    )


def rates(cube: xr.Dataset, by: Sequence[str] | None = None, *, per: float = 1.0, level: float = 0.95) -> xr.Dataset:
    """Crude rates with exact Poisson intervals, in every cell or on the margin `by`: `deaths`, `exposure`, `rate`,
    `lower` and `upper`."""
    deaths, exposure, _ = exposed_arrays(cube)
    if (cause := cause_dimension(cube)) is not None:
        exposure = exposure.isel({cause: 0}, drop=True)
    return _ratios(deaths, exposure, by, ["deaths", "exposure", "rate"], per, level)


def smr(cube: xr.Dataset, standard: Any, by: Sequence[str] = (), *, level: float = 0.95) -> xr.Dataset:
    """Observed against expected deaths (the SMR, or actual-to-expected), in total or on the margin `by`: `observed`,
    `expected`, `ratio`, `lower` and `upper`."""
    deaths, exposure, _ = exposed_arrays(cube)
    cause = cause_dimension(cube)
    if cause is not None and cause not in getattr(standard, "dims", ()) and cause not in as_names(by):
        deaths, exposure = deaths.sum(cause), exposure.isel({cause: 0}, drop=True)
    expected = (exposure * standard_rates(standard, exposure)).fillna(0)
    return _ratios(deaths, expected, as_names(by), ["observed", "expected", "ratio"], 1.0, level)
