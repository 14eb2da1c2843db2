"""A standard's rates, looked up for the cells of a cube."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.columns import spelling
from ipfsurv.cube.schema import (
    cube_arrays,
    exposure_kind,
    intervals_of,
    name_cells,
    refuse_numbers_at_risk,
)
from ipfsurv.errors import DataError, listing, unknown
from ipfsurv.solvers.arrays import Ints, divide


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
