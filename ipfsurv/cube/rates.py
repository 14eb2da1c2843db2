"""Crude rates, and observed against expected deaths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.schema import (
    cause_dimension,
    check_names,
    check_time_at_risk,
    cube_arrays,
    exposure_kind,
    name_cells,
    refuse_numbers_at_risk,
)
from ipfsurv.cube.standards import standard_rates
from ipfsurv.errors import check_dimensions, plural, warn
from ipfsurv.io.options import as_names
from ipfsurv.solvers.arrays import divide
from ipfsurv.solvers.distributions import poisson_limits
from ipfsurv.types import Names, Standard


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
