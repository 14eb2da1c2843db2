"""Putting what a user has declared onto dimensions, cubes and arrays of rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import xarray as xr

from ipfsurv.cube import evidence
from ipfsurv.cube.amounts import EXPOSED, INITIAL, INITIAL_AMOUNT, SQUARED
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.meaning import COUNT, EXPOSURE, IN_YEARS, Declared, Meaning, first_known, per, time_unit_of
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

    # Where columns have units of their own, nothing says that this one has the exposure's.
    is_left_out = declared.units and declared.unit is None and unit is None and kind not in IN_YEARS
    if is_left_out and (dim.is_clock or evidence.weigh(dim).kind == "duration"):
        declared.refuse_lack_of(dim.name)

    starts = evidence.starts_of(dim) if kind == "policy year" else None
    if starts is not None and starts.min() < 1:
        remedy = option("meanings", {dim.name: "duration"})
        raise DataError(
            f"Policy years count from 1, but {dim.name!r} has {show(starts.min())}. If it counts from 0, give {remedy}."
        )

    if dim.is_clock or kind in IN_YEARS:
        return replace(dim, meaning=replace(meaning, unit=evidence.unit_of_clock(dim)))
    return dim


def declared_dimensions(dims: Sequence[Dimension], declared: Declared) -> list[Dimension]:
    """Declare the dimensions of a table that exists. Its unit of time can be stated, but not changed."""
    if not declared:
        return list(dims)
    declared.check_names([dim.name for dim in dims])

    time_unit = first_known(dim.meaning.time_unit for dim in dims) if EXPOSURE not in declared.units else None
    time_unit = declared.unit or time_unit or declared.time_unit()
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
    time_unit = declared.unit_of(EXPOSURE)
    _refuse_another_unit(time_unit_of(table), time_unit)
    return on_its_clock(marked(table, dims, time_unit))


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
    time_unit = declared.time_unit(*figures)
    dims = [declared_dimension(dim, declared, time_unit) for dim in Dimension.all_of(table)]
    return on_its_clock(marked(table, dims, time_unit))


def in_unit_of_widths(declared: Declared, clock: Dimension) -> Declared:
    """Add the unit of exposure, or of rates, that were worked out from the widths of a clock's intervals."""
    unit = declared.own_unit_of(clock.name) or clock.meaning.unit or declared.unit
    if unit is None or not (declared.unit or declared.units):
        return declared
    return replace(declared, unit=declared.unit and unit, units={**declared.units, clock.name: unit, EXPOSURE: unit})


def on_its_clock(table: Table) -> Table:
    """Put exposure or rates into the unit of the clock that the table was made along, if it has one."""
    clock = next((str(name) for name in table.dims if table[name].attrs.get("role") == "time"), None)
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
