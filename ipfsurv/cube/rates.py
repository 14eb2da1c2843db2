"""Crude rates, and observed against expected deaths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.columns import spelling
from ipfsurv.cube.schema import (
    cause_dimension,
    check_names,
    check_time_at_risk,
    cube_arrays,
    exposure_kind,
    intervals_of,
    name_cells,
    refuse_numbers_at_risk,
)
from ipfsurv.errors import DataError, check_dimensions, listing, plural, unknown, warn
from ipfsurv.io.options import as_names
from ipfsurv.solvers.arrays import Ints, divide
from ipfsurv.solvers.distributions import poisson_limits
from ipfsurv.types import Names, Standard


def standard_dimensions(standard: Any) -> list[str]:
    names = standard.index.names if isinstance(standard, pd.Series) else getattr(standard, "dims", ())
    return [str(name) for name in names]


def standard_rates(standard: Any, exposure: xr.DataArray) -> xr.DataArray:
    """A table of rates (or a cube's crude rates) on the cells of `exposure`, matched by label.

    An interval takes the rate of the standard's interval that contains it. Cells without exposure may be NaN.
    """
    if isinstance(standard, xr.Dataset):
        top, bottom = cube_arrays(standard)
        refuse_numbers_at_risk(exposure_kind(standard), "A standard")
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
    if bottom.values.min() == 0 and (stray := (bottom.values == 0) & (top.values > 0)).any():
        where = f"at {name_cells(top, stray)}" if kept else "in total"
        warn(
            f"The {names[2]} is NaN {where}, for {plural(float(top.values[stray].sum()), 'death')} without "
            f"{'exposure' if names[1] == 'exposure' else 'any expected'}. They count in any total that has some."
        )
    values = [
        top.copy(data=divide(v * scale, bottom.values, np.nan))
        for v in (top.values, *poisson_limits(top.values, level))
    ]
    return xr.Dataset(
        dict(zip([*names, "lower", "upper"], [top, bottom, *values], strict=True)), attrs={"level": level}
    )


@public
def rates(cube: xr.Dataset, by: Names | None = None, *, per: float = 1.0, level: float = 0.95) -> xr.Dataset:
    """Crude rates, with exact Poisson intervals.

    Parameters
    ----------
    cube : xarray.Dataset
        Deaths and exposure.
    by : str or list, optional
        The dimensions to keep; the others are summed. By default all are kept.
    per : float, default 1.0
        The exposure that a rate is for, such as 1000.
    level : float, default 0.95
        The coverage of intervals.

    Returns
    -------
    xarray.Dataset
        `deaths`, `exposure`, `rate`, `lower` and `upper`.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> table = ips.load_dataset("valve")
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="exposure", by=["age", "valve"])
    >>> ips.rates(cube, by=["valve"], per=1000)["rate"].values.round(2)
    array([4.11, 2.68])
    """
    deaths, exposure = cube_arrays(cube)
    check_time_at_risk(exposure_kind(cube), "A rate")
    if (cause := cause_dimension(cube)) is not None:
        exposure = exposure.isel({cause: 0}, drop=True)
    return _ratios(deaths, exposure, by, ["deaths", "exposure", "rate"], per, level)


@public
def smr(cube: xr.Dataset, standard: Standard, by: Names = (), *, level: float = 0.95) -> xr.Dataset:
    """Observed against expected deaths: the standardised mortality ratio, or actual to expected.

    Parameters
    ----------
    cube : xarray.Dataset
        Deaths and exposure.
    standard : DataArray, Series or cube
        Reference hazards, matched by label. They may have fewer dimensions or wider intervals than the cube.
    by : str or list, optional
        The dimensions to keep. By default there is one ratio for the whole cube.
    level : float, default 0.95
        The coverage of intervals.

    Returns
    -------
    xarray.Dataset
        `observed`, `expected`, `ratio`, and its exact Poisson limits `lower` and `upper`.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> table = ips.load_dataset("valve")
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="exposure", by=["age", "valve"])
    >>> by_age = ips.rates(cube, by=["age"])["rate"]
    >>> ips.smr(cube, by_age, by=["valve"])["ratio"].values.round(2)
    array([1.18, 0.85])
    """
    deaths, exposure = cube_arrays(cube)
    refuse_numbers_at_risk(exposure_kind(cube), "The number of deaths expected")
    cause = cause_dimension(cube)
    if cause is not None and cause not in getattr(standard, "dims", ()) and cause not in as_names(by):
        deaths, exposure = deaths.sum(cause), exposure.isel({cause: 0}, drop=True)
    expected = (exposure * standard_rates(standard, exposure)).fillna(0)
    return _ratios(deaths, expected, as_names(by), ["observed", "expected", "ratio"], 1.0, level)
