"""Putting what a user has declared onto dimensions, cubes and arrays of rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import xarray as xr

from ipfsurv.cube import evidence
from ipfsurv.cube.amounts import EXPOSED, INITIAL, INITIAL_AMOUNT, SQUARED
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.meaning import COUNT, IN_YEARS, Declared, Meaning, per, time_unit_of
from ipfsurv.errors import DataError, show
from ipfsurv.wording import option

Table = TypeVar("Table", xr.Dataset, xr.DataArray)

_TIMES = ("exposure", EXPOSED, SQUARED, INITIAL, INITIAL_AMOUNT)
"""These variables of a cube are in its unit of time."""


def declared_dimension(
    dim: Dimension, declared: Declared, time_unit: str | None, *other_names: str | None
) -> Dimension:
    """Give a dimension the meaning that was declared for it, under its own name or another, and its table's unit."""
    kind = declared.kind_of(dim.name, *other_names) or dim.meaning.kind
    if kind == COUNT:
        raise DataError(f"In {option('meanings')}: only weights can be a count, and {dim.name!r} is a dimension.")
    unit = declared.own_unit_of(dim.name) or dim.meaning.unit
    meaning = replace(dim.meaning, kind=kind, unit=unit, time_unit=time_unit or dim.meaning.time_unit)
    dim = replace(dim, meaning=meaning)

    starts = evidence.starts_of(dim) if kind == "policy year" else None
    if starts is not None and starts.min() < 1:
        remedy = option("meanings", {dim.name: "duration"})
        raise DataError(
            f"Policy years count from 1, but {dim.name!r} has {show(starts.min())}. If it counts from 0, give {remedy}."
        )

    if dim.is_clock or kind in IN_YEARS:
        return replace(dim, meaning=replace(meaning, unit=evidence.known_unit(dim)))
    return dim


def declared_dimensions(dims: Sequence[Dimension], declared: Declared) -> list[Dimension]:
    """Declare the dimensions of a table that exists. Its unit of time can be stated, but not changed."""
    if not declared:
        return list(dims)
    declared.check_names([*(dim.name for dim in dims), "exposure"])

    time_unit = declared.unit_of("exposure")
    for dim in dims:
        _refuse_another_unit(dim.meaning.time_unit, time_unit)
    return [declared_dimension(dim, declared, time_unit) for dim in dims]


def _refuse_another_unit(known: str | None, declared: str | None) -> None:
    if known and declared and known != declared:
        raise DataError(
            f"The table's time is in {known}, but {option('unit', declared)} says otherwise. That option states a "
            "unit, and converts nothing, so leave it out."
        )


def with_declarations(table: Any, meanings: Any, unit: Any) -> Any:
    """Return a cube or an array with the arguments `meanings` and `unit` of a call that was given one ready made."""
    declared = Declared.of(meanings, unit)
    if not declared or not hasattr(table, "coords"):
        return table

    dims = declared_dimensions(Dimension.all_of(table), declared)
    _refuse_another_unit(time_unit_of(table), declared.unit_of("exposure"))
    return marked(table, dims, declared.unit_of("exposure"))


def marked(table: Table, dims: Sequence[Dimension], time_unit: str | None) -> Table:
    """Write the meanings of some dimensions, and the unit of time, into a table's attributes."""
    coords = {dim.name: table[dim.name].assign_attrs(dim.meaning.attributes()).variable for dim in dims}
    table = table.assign_coords(coords)
    if time_unit is None:
        return table

    mark = Meaning(time_unit=time_unit).attributes()
    if isinstance(table, xr.DataArray):
        return table.assign_attrs(mark)
    return table.assign(exposure=table["exposure"].assign_attrs(mark)) if "exposure" in table else table


def declared_table(table: Table, declared: Declared, figures: Sequence[str | None]) -> Table:
    """Declare a cube or an array of rates that has just been made, from the columns of exposure or rates `figures`.

    Those are put into the unit of the time axis, if theirs is another.
    """
    if not declared:
        return table
    dims = Dimension.all_of(table)
    clock = next((dim.name for dim in dims if dim.role == "time"), None)
    time_unit = declared.unit_of(*figures, clock)

    table = marked(table, [declared_dimension(dim, declared, time_unit) for dim in dims], time_unit)
    return table if clock is None else in_unit_of(table, clock)


def in_unit_of(table: Table, axis: str) -> Table:
    """Put exposure or rates into the unit of the axis that curves run along, if both units are known and differ."""
    old = time_unit_of(table)
    if old is None:
        return table
    dims = Dimension.all_of(table)
    new = evidence.known_unit(next(dim for dim in dims if dim.name == axis))
    if new is None or new == old:
        return table

    # Each dimension keeps its own unit, which until now may have followed from that of the table.
    meanings = [replace(dim.meaning, unit=evidence.known_unit(dim), time_unit=new) for dim in dims]
    dims = [replace(dim, meaning=meaning) for dim, meaning in zip(dims, meanings, strict=True)]
    if isinstance(table, xr.DataArray):
        return marked(table.copy(data=table.values / per(old, new)), dims, new)

    times = {name: table[name].copy(data=table[name].values * per(old, new)) for name in _TIMES if name in table}
    ledger = Ledger.of(table).with_time_scaled(per(old, new))
    return marked(table.assign(times).assign_attrs(ledger.attrs()), dims, new)
