"""Tables of counts that have no exposure: as a labelled array, and as a cube in which each cell is exposed once."""

from collections.abc import Hashable
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.schema import check_counts, dimensions, exposure_kind, intervals_of, name_cells
from ipfsurv.errors import DataError, plural, warn

ALIASES: dict[Hashable, str] = {"deaths": "deaths_", "exposure": "exposure_"}
"""A cube needs these names for its variables, so its dimensions cannot have them."""


def is_table(data: Any) -> TypeGuard[xr.Dataset | xr.DataArray]:
    """Whether the data are cells, as opposed to rows."""
    return isinstance(data, xr.Dataset | xr.DataArray)


def is_contingency(cube: xr.Dataset) -> bool:
    """Whether it is marked as having no exposure; or, with no intervals, has none but 0 and 1."""
    if (kind := exposure_kind(cube)) != "time":
        return kind == "unit"
    exposure = cube["exposure"].values
    timeless = all(intervals_of(cube, dim) is None for dim in dimensions(cube))
    return timeless and exposure.max() == 1 and bool(np.isin(exposure, (0, 1)).all())


def cube_of_counts(counts: xr.DataArray) -> xr.Dataset:
    """A NaN is a structural zero. Dimensions take their `ALIASES`."""
    if strays := [dim for dim in counts.dims if not isinstance(dim, str)]:
        raise DataError(f"A model needs dimensions that are named in text, but one is {strays[0]!r}. Rename it.")
    if stacked := [dim for dim in counts.dims if isinstance(counts.indexes.get(dim), pd.MultiIndex)]:
        raise DataError(f"The dimension {stacked[0]!r} holds several variables. Take it apart with counts.unstack().")
    present = counts.notnull()
    check_counts(counts.fillna(0), "The table of counts")
    if not present.all() and "ledger" not in counts.attrs:
        warn(
            f"The table is NaN in {plural(int((~present).sum()), 'cell')}, at {name_cells(counts, ~present.values)}. "
            "Those are taken as structural zeros, which are out of the model. If nobody was seen there, use fillna(0)."
        )
    names = {name: alias for name, alias in ALIASES.items() if name in counts.dims or name in counts.coords}
    deaths, exposure = (array.astype(float).drop_attrs(deep=False).rename(names) for array in (counts, present))
    ledger = {"ledger": counts.attrs["ledger"]} if "ledger" in counts.attrs else {}
    return xr.Dataset({"deaths": deaths.fillna(0), "exposure": exposure.assign_attrs(kind="unit")}, attrs=ledger)
