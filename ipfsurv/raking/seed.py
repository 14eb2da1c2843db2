"""The seed: the cells to be raked, and the way back from them to the form in which the user gave it."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError
from ipfsurv.grouped.cross_forms import determines, is_frame, is_matrix, levels_kept, long_frame, read_cross_table
from ipfsurv.grouped.cross_table import Axis, CrossTable
from ipfsurv.grouped.cross_totals import without_totals
from ipfsurv.solvers.arrays import Floats, Ints, divide
from ipfsurv.solvers.loglinear.cells import is_quicker_listed
from ipfsurv.wording import named

_SMALL_TABLE = 100_000
"""A table of up to this many cells is raked whole, however few rows it came in."""


@dataclass(frozen=True, eq=False)
class Seed:
    """A seed is read, and then `prepared` for its margins. Until then its `cells` are its `table`."""

    table: CrossTable
    """This is an array, or the list of the rows that came in."""
    cells: CrossTable
    """These are what is raked, as floats: an array, or a list with one row for each cell that occurs."""
    cell_of_row: Ints | None = None
    """If the table is a list, this is the position of each of its rows among the flattened cells."""
    array: xr.DataArray | None = None
    """If the seed came as a DataArray, this has its coordinates and attributes."""
    frame: pd.DataFrame | None = None
    """If it came as a frame, this has its rows."""
    is_wide: bool = False
    """This says whether that frame is a matrix."""

    @classmethod
    def read(cls, seed: Any, value: Hashable | None, variables: Collection[Hashable], keep_totals: bool) -> "Seed":
        """Read a seed in any form. `value` and `variables` are as in `read_cross_table`."""
        if value is not None and not is_frame(seed):
            raise DataError(
                f"{named('value')} names a column of a long frame, but the seed is of the type {type(seed).__name__}."
            )

        frame = None
        is_wide = value is None and is_matrix(seed, variables)
        if is_frame(seed):
            frame = seed if is_wide else long_frame(seed, "the seed")

        table = read_cross_table(seed if frame is None else frame, "the seed", value=value, variables=variables)
        table, kept = (table, None) if keep_totals else without_totals(table, "the seed")
        table.check_numbers("The seed")

        if frame is not None:
            frame = _rows_kept(frame, kept, is_wide)
        if table.codes is not None and not is_wide:
            table = _with_groupings(table).in_order_given()

        array = levels_kept(seed, table).copy(deep=False) if isinstance(seed, xr.DataArray) else None
        return cls(table, table, None, array, frame, is_wide)

    def prepared(self, table: CrossTable, zones: Sequence[Axis], margins: Sequence[CrossTable]) -> "Seed":
        """Take the `table` with the names that its margins lent it, repeat it in each zone, and lay out its cells."""
        seed = Seed(table, table, None, self.array, self.frame, self.is_wide)
        if zones:
            seed = seed._spread_over(zones)

        table = seed.table
        cell_of_row = None
        if table.codes is None:
            values = np.ascontiguousarray(table.values, float)
            cells = table if values is table.values else replace(table, values=values)
        else:
            table = replace(table, values=np.array(table.values, float))
            cells, cell_of_row = _cells_of(table, margins)
        return Seed(table, cells, cell_of_row, seed.array, seed.frame, seed.is_wide)

    def _spread_over(self, zones: Sequence[Axis]) -> "Seed":
        """Repeat the seed for each combination of the zones, which become its first axes."""
        table = self.table
        of_zones = CrossTable(tuple(zones), np.zeros(0))
        check_size(
            {"rows of the seed": table.values.size, **{str(zone.name): zone.size for zone in zones}},
            "The table",
            "Rake fewer zones at once.",
        )

        if table.codes is None:
            values = np.broadcast_to(table.values, (*of_zones.shape, *table.shape))
            spread = CrossTable((*zones, *table.axes), values, name=table.name)
            return Seed(spread, spread, array=None if self.array is None else _with_zones(self.array, of_zones))

        zone, row = np.divmod(np.arange(prod(of_zones.shape) * len(table.values)), len(table.values))
        codes = (*of_zones.levels_at(zone), *table.levels_at(row))
        spread = CrossTable((*zones, *table.axes), table.values[row], codes, table.name)

        # A matrix has no room for the zones, so its rows will be made from the table's labels.
        if self.frame is None or self.is_wide:
            return Seed(spread, spread)
        rows = [of_zones.labels_at(zone, groupings=True), self.frame.iloc[row].reset_index(drop=True)]
        return Seed(spread, spread, frame=pd.concat(rows, axis=1))

    @property
    def is_listed(self) -> bool:
        """Say whether only the cells that occur are held, and not every cell of the table."""
        return self.table.codes is not None and is_sparse(len(self.table.values), prod(self.table.shape))

    def labels_at(self, cells: Ints, *, groupings: bool = False) -> pd.DataFrame:
        """Return the labels of some cells, given by their positions, with a column for each dimension."""
        if self.cell_of_row is None:
            return self.table.labels_at(cells, groupings=groupings)

        a_row_of_each = np.zeros(self.cells.values.size, np.intp)
        a_row_of_each[self.cell_of_row] = np.arange(len(self.cell_of_row))
        return self.table.labels_at(a_row_of_each[cells], groupings=groupings)

    def as_array(self, values: Floats) -> xr.DataArray:
        """Label a value for each cell as the seed is labelled."""
        if self.array is not None:
            return self.array.copy(deep=False, data=values)
        if not self.is_listed:
            return CrossTable(self.table.axes, values, name=self.table.name).to_xarray()
        return replace(self.table, values=self._in_rows(values)).to_xarray()

    def as_frame(self, values: Floats) -> pd.DataFrame:
        """Put a value for each cell into the frame that came in; or, if none did, into a long one."""
        numbers = self._in_rows(values)
        if self.frame is not None and self.is_wide:
            return pd.DataFrame(numbers.reshape(self.frame.shape), self.frame.index, self.frame.columns, copy=True)

        frame = (
            self.table.labels_at(np.arange(len(numbers)), groupings=True) if self.frame is None else self.frame.copy()
        )
        name = self.table.name
        if self.frame is None and (name is None or name in frame):
            name = "value" if "value" not in frame else "raked"
        frame[name] = numbers
        return frame

    def _in_rows(self, values: Floats) -> Floats:
        """Share out each cell among the rows that repeat it, in proportion to their seeds. Whole numbers stay whole."""
        if self.cell_of_row is None:
            return values.ravel()

        cell = self.cell_of_row
        shares = divide(self.table.values, self.cells.values.ravel()[cell])
        if values.dtype.kind == "f":
            return values.ravel()[cell] * shares

        # Rounding the running total within each cell keeps the cell's sum, and moves no row by as much as 1.
        running = pd.Series(values.ravel()[cell] * shares).groupby(cell).cumsum().round()
        return (running - running.groupby(cell).shift(fill_value=0)).to_numpy(values.dtype)


def is_sparse(rows: int, cells: int) -> bool:
    return cells > _SMALL_TABLE and is_quicker_listed(rows, cells)


def _with_zones(array: xr.DataArray, zones: CrossTable) -> xr.DataArray:
    """Put the dimensions of some zones before those of a DataArray."""
    coords = replace(zones, values=np.zeros(zones.shape)).to_xarray().coords
    return array.expand_dims(dict(zip(zones.dims, zones.shape, strict=True))).assign_coords(coords)


def _rows_kept(frame: pd.DataFrame, kept: Ints | None, is_wide: bool) -> pd.DataFrame:
    """Copy a frame without its totals. `kept` has the positions of all its other numbers, read row by row."""
    if kept is None:
        return frame.copy(deep=not is_wide)
    if not is_wide:
        return frame.iloc[kept].copy()
    down, across = np.divmod(kept, frame.shape[1])
    return frame.iloc[np.unique(down), np.unique(across)]


def _with_groupings(table: CrossTable) -> CrossTable:
    """Find the columns that only group the levels of another, as a band does ages, and make them its groupings."""
    assert table.codes is not None
    axes, codes = list(table.axes), table.codes
    if any(axis.name is None for axis in axes):
        return table

    finest_first = sorted(range(len(axes)), key=lambda number: -axes[number].size)
    kept = []
    for coarse in range(len(axes)):
        finer = [fine for fine in finest_first if 1 < axes[coarse].size < axes[fine].size]
        fine = next((fine for fine in finer if determines(codes[fine], codes[coarse])), None)
        if fine is None:
            kept.append(coarse)
            continue

        groupings = {**axes[fine].groupings, axes[coarse].name: table.groups_of(fine, coarse)}
        axes[fine] = replace(axes[fine], groupings=groupings)
    return replace(table, axes=tuple(axes[number] for number in kept), codes=tuple(codes[number] for number in kept))


def _cells_of(rows: CrossTable, margins: Sequence[CrossTable]) -> tuple[CrossTable, Ints]:
    """Choose the cells on which a list of rows is raked, and return each row's position among them."""
    if not is_sparse(len(rows.values), prod(rows.shape)):
        return rows.as_array(), rows.places_in_array()

    cells, cell_of_row = rows.added_up()
    if not any(is_sparse(margin.values.size, prod(margin.shape)) for margin in margins):
        return cells, cell_of_row

    # A margin is laid out on the seed's axes. For one that is sparse too, the cells become the levels of a single axis.
    groupings: dict[Hashable, pd.Index] = {}
    for dim, axis, codes in zip(cells.dims, cells.axes, cells.levels_at(np.arange(len(cells.values))), strict=True):
        groupings |= {name: labels[codes] for name, labels in {dim: axis.index, **axis.groupings}.items()}
    return CrossTable((Axis(len(cells.values), groupings=groupings),), cells.values), cell_of_row
