"""Putting what a user has declared onto dimensions, cubes and arrays of rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import xarray as xr

from ipfsurv.cube import evidence
from ipfsurv.cube.amounts import EXPOSED, INITIAL, INITIAL_AMOUNT, SQUARED
from ipfsurv.cube.dimension import Dimension, unit_among
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.meaning import COUNT, EXPOSURE, IN_YEARS, Declared, Meaning, time_unit_of, unit_factor
from ipfsurv.errors import DataError, show
from ipfsurv.wording import option

Table = TypeVar("Table", xr.Dataset, xr.DataArray)

_TIMES = ("exposure", EXPOSED, SQUARED, INITIAL, INITIAL_AMOUNT)
"""These variables of a cube are in its unit of time."""


def declared_dimension(
    dim: Dimension, declared: Declared, time_unit: str | None, *, is_axis: bool = False
) -> Dimension:
    """Give a dimension the meaning that was declared for it, and settle its unit beside that of its table.

    `is_axis` says that time runs along it, although it is not marked as a clock.
    """
    kind = declared.kind_of(dim.name) or dim.meaning.kind
    if kind == COUNT:
        raise DataError(f"In {option('meanings')}: only weights can be a count, and {dim.name!r} is a dimension.")

    own_unit = declared.own_unit_of(dim.name)
    if dim.meaning.time_unit is not None:
        _refuse_another_unit(dim.meaning.unit, own_unit)
    time_unit = time_unit or dim.meaning.time_unit
    dim = replace(dim, meaning=replace(dim.meaning, kind=kind, unit=own_unit or dim.meaning.unit, time_unit=time_unit))
    _check_policy_years(dim)

    # Where columns have units of their own, nothing says that this one has the exposure's.
    is_clock = dim.is_clock or is_axis
    is_left_out = declared.units and declared.unit is None and dim.meaning.unit is None and kind not in IN_YEARS
    if is_left_out and (is_clock or evidence.weigh(dim).kind == "duration"):
        declared.refuse_lack_of(dim.name)

    # The unit is kept, so that it stays the same when levels are selected or merged.
    if is_clock or kind in IN_YEARS:
        unit = evidence.settle_unit_of_clock(dim)
    elif time_unit not in (None, "years"):
        unit = evidence.settle_unit_of_group(dim)
    else:
        return dim
    return replace(dim, meaning=replace(dim.meaning, unit=unit))


def _check_policy_years(dim: Dimension) -> None:
    starts = evidence.starts_of(dim) if dim.meaning.kind == "policy year" else None
    if starts is not None and starts.min() < 1:
        remedy = option("meanings", {dim.name: "duration"})
        raise DataError(
            f"Policy years count from 1, but {dim.name!r} has {show(starts.min())}. If it counts from 0, give {remedy}."
        )


def declared_dimensions(dims: Sequence[Dimension], declared: Declared) -> list[Dimension]:
    """Declare the dimensions of a table that exists. Its unit of time can be stated, but not changed."""
    if not declared:
        return list(dims)
    declared.check_names([dim.name for dim in dims])

    known = unit_among(dims)
    _refuse_another_unit(known, declared.unit_of(EXPOSURE))
    time_unit = known or declared.time_unit()

    # A cube that was built by hand marks no clock.
    axis = evidence.time_axis(dims)
    return [
        declared_dimension(dim, declared, time_unit, is_axis=dim is axis and dim.intervals is not None) for dim in dims
    ]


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


def declared_in_one_unit(table: Table, declared: Declared, figures: Sequence[str | None]) -> Table:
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
    return replace(declared, units={**declared.units, clock.name: unit, EXPOSURE: unit})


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
    new = evidence.unit_as_axis(next(dim for dim in dims if dim.name == axis))
    if new is None or new == old:
        return table

    # Each dimension keeps its own unit, which until now may have followed from that of the table.
    meanings = [replace(dim.meaning, unit=evidence.implied_unit(dim), time_unit=new) for dim in dims]
    dims = [replace(dim, meaning=meaning) for dim, meaning in zip(dims, meanings, strict=True)]
    if isinstance(table, xr.DataArray):
        return marked(table.copy(data=table.values / unit_factor(old, new)), dims, new)

    times = {
        name: table[name].copy(data=table[name].values * unit_factor(old, new)) for name in _TIMES if name in table
    }
    ledger = Ledger.of(table).with_time_scaled(unit_factor(old, new))
    return marked(table.assign(times).assign_attrs(ledger.attrs()), dims, new)
