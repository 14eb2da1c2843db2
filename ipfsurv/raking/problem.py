"""A user's seed and margins, in whatever forms, are read as one raking problem."""

from collections.abc import Collection, Hashable, Sequence
from math import prod
from typing import Any

import pandas as pd
import xarray as xr

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, plural, warn
from ipfsurv.grouped.cross_forms import is_frame, is_matrix, read_cross_table
from ipfsurv.grouped.cross_table import CrossTable
from ipfsurv.grouped.cross_totals import without_totals
from ipfsurv.io import columns
from ipfsurv.labels.names import match_name
from ipfsurv.raking.binding import Given, with_dimensions, with_keys
from ipfsurv.raking.margins import Margin, lined_up
from ipfsurv.raking.seed import Seed
from ipfsurv.raking.zones import zones_of
from ipfsurv.types import Table, TableMargins
from ipfsurv.wording import option


def read_problem(
    seed: Table,
    margins: TableMargins,
    *,
    value: Hashable | None = None,
    free: bool = False,
    keep_totals: bool = False,
    zones: bool = True,
) -> tuple[Seed, list[Margin]]:
    """Read a seed, and line its margins up with it.

    With `free`, a target may be NaN. With `zones`, the seed is repeated along any dimension that only the margins have.
    """
    keyed = with_keys(margins)
    tables = [_read_margin(margin, number, value, seed) for number, (_, margin) in enumerate(keyed, 1)]

    # What the margins are by tells which columns of a frame are the seed's dimensions.
    variables = {axis.name for table in tables for axis in table.axes if axis.name is not None}
    for key, _ in keyed:
        variables.update(key or ())

    start = Seed.read(seed, value, variables, keep_totals)
    if not tables or not start.table.axes:
        raise DataError("Raking takes a seed with at least one dimension, and a list or a dict of at least one margin.")

    if value is None:
        _warn_if_other_numbers_were_meant(start, tables, variables)

    given = []
    for number, ((key, _), table) in enumerate(zip(keyed, tables, strict=True), 1):
        if not keep_totals:
            table = without_totals(table, f"margin {number}", start.table.has_label)[0]
        if free:
            _warn_of_absent_rows(table, number)
        given.append(Given(number, table, key))

    named_seed, tables = with_dimensions(start.table, given)
    start = start.prepared(named_seed, zones_of(named_seed, tables, allowed=zones), tables)
    return start, [lined_up(start.cells, table, number, free) for number, table in enumerate(tables, 1)]


def _read_margin(margin: Any, number: int, value: Hashable | None, seed: Table) -> CrossTable:
    """Read a margin. If it is a long frame without the seed's column of numbers, its numbers are last."""
    own_value = None
    if is_frame(margin) and not is_matrix(margin, _variables_of(seed)):
        names = columns.column_names(margin)
        own_value = None if value is None else match_name(value, names)
        if own_value is None and names:
            own_value = names[-1]
    return read_cross_table(margin, f"margin {number}", value=own_value)


def _variables_of(seed: Table) -> list[Hashable]:
    """List what a seed may be by, before it is read. A margin that has any of these as a column is no matrix."""
    if isinstance(seed, xr.DataArray):
        return [*seed.dims, *seed.coords]

    in_index = list(seed.index.names) if isinstance(seed, pd.Series | pd.DataFrame) else []
    if is_frame(seed) and not is_matrix(seed, ()):
        return [*in_index, *columns.column_names(seed)]
    return in_index


def _warn_of_absent_rows(margin: CrossTable, number: int) -> None:
    if margin.codes is None or len(margin.axes) < 2:
        return

    absent = prod(margin.shape) - len(margin.added_up()[0].values)
    if absent:
        warn(
            f"In margin {number}, {plural(absent, 'absent row')} taken as 0. To leave a target free, give its row no "
            "number."
        )


def _warn_if_other_numbers_were_meant(
    seed: Seed, margins: Sequence[CrossTable], variables: Collection[Hashable]
) -> None:
    """Warn of a long seed that has a column named as the numbers of a margin are, but not in the last place."""
    if seed.frame is None or seed.is_wide:
        return

    for name in dict.fromkeys(margin.name for margin in margins):
        if name in seed.frame.columns[:-1] and name not in variables and columns.is_numeric(seed.frame[name]):
            assumed = f"The seed's numbers are taken from {seed.table.name!r}, although a margin's are called {name!r}"
            assume(assumed, "that is its last column", option("value", name), warning=True)
