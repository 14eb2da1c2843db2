"""A cube as a table with a row for each cell, and back, with its amounts and census conventions."""

from typing import Any

import pandas as pd
import xarray as xr

from ipfsurv.cube.amounts import CLAIMS, EXPOSED, SQUARED
from ipfsurv.cube.census import INITIAL, INITIAL_AMOUNT
from ipfsurv.cube.schema import dimensions, intervals_of, long_table
from ipfsurv.cube.tables import from_counts
from ipfsurv.errors import DataError, listing, silenced
from ipfsurv.io import columns

_EXPOSURES = (EXPOSED, SQUARED, INITIAL, INITIAL_AMOUNT)
FURTHER_COLUMNS = (CLAIMS, *_EXPOSURES)


def cells_table(cube: xr.Dataset) -> pd.DataFrame:
    """A table has no attributes, so the shift of a dimension becomes the column `<dim>_shift`."""
    spans = [span for dim in dimensions(cube) if (span := intervals_of(cube, dim)) is not None and span.shift]
    return long_table(cube.assign_coords({f"{span.name}_shift": span.shift for span in spans}))


def with_further_columns(cube: xr.Dataset, table: pd.DataFrame, options: dict[str, Any]) -> xr.Dataset:
    """Add what `cells_table` wrote beside deaths and exposure to the cube that `from_counts` made with `options`."""
    if (options["deaths"], options.get("exposure")) == ("deaths", "exposure"):
        if CLAIMS in table:
            cube[CLAIMS] = _summed(cube, table, options | {"deaths": CLAIMS})["deaths"]
        for name in _EXPOSURES:
            if name in table:
                cube[name] = _summed(cube, table, options | {"exposure": name})["exposure"]
    for dim in dimensions(cube):
        if f"{dim}_shift" in table and intervals_of(cube, dim) is not None:
            cube[dim].attrs["shift"] = _shift(table[f"{dim}_shift"])
    return cube


def _summed(cube: xr.Dataset, table: pd.DataFrame, options: dict[str, Any]) -> xr.Dataset:
    """On the cells of the cube, whose making has given any warning about the rows."""
    with silenced():
        return from_counts(table, **options).reindex_like(cube, fill_value=0)


def _shift(column: pd.Series) -> float:
    shifts = pd.unique(columns.numbers(column.dropna()))
    if len(shifts) != 1:
        raise DataError(f"Column {column.name!r} must hold one number, but has {listing(shifts)}. Use one age basis.")
    return float(shifts[0])
