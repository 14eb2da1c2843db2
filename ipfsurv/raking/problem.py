"""A user's seed and margins, in whatever forms, are read as one raking problem."""

from collections.abc import Hashable, Sequence
from math import prod
from typing import Any

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, plural, unknown, warn
from ipfsurv.grouped.cross_forms import is_frame, read_cross_table
from ipfsurv.grouped.cross_table import Axis, CrossTable
from ipfsurv.grouped.cross_totals import without_totals
from ipfsurv.io import columns
from ipfsurv.labels.matching import are_same_levels
from ipfsurv.labels.names import match_name
from ipfsurv.raking.binding import Given, bound, with_keys
from ipfsurv.raking.margins import Margin, lined_up, margin_name
from ipfsurv.raking.seed import Seed
from ipfsurv.types import Table, TableMargins
from ipfsurv.wording import either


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
    tables = [_read_margin(margin, number, value) for number, (_, margin) in enumerate(keyed, 1)]

    # What the margins are by tells which columns of a frame are the seed's dimensions.
    variables = {axis.name for table in tables for axis in table.axes} | {
        part for key, _ in keyed for part in key or ()
    }
    start = Seed.read(seed, value, variables - {None}, keep_totals)
    if not tables or not start.table.axes:
        raise DataError("Raking takes a seed with at least one dimension, and a list or a dict of at least one margin.")

    given = []
    for number, ((key, _), table) in enumerate(zip(keyed, tables, strict=True), 1):
        if not keep_totals:
            table = without_totals(table, f"margin {number}", start.table.has_label)[0]
        if free:
            _warn_of_absent_rows(table, number)
        given.append(Given(number, table, key))

    named_seed, tables = bound(start.table, given)
    start = start.prepared(named_seed, _zones(named_seed, tables, zones), tables)
    return start, [lined_up(start.cells, table, number, free) for number, table in enumerate(tables, 1)]


def _read_margin(margin: Any, number: int, value: Hashable | None) -> CrossTable:
    """Read a margin. If it is a frame without the seed's column of numbers, its numbers are last."""
    own_value = None
    if value is not None and is_frame(margin):
        own_value = match_name(value, columns.column_names(margin))
    return read_cross_table(margin, f"margin {number}", value=own_value)


def _warn_of_absent_rows(margin: CrossTable, number: int) -> None:
    if margin.codes is None or len(margin.axes) < 2:
        return

    absent = prod(margin.shape) - len(margin.added_up()[0].values)
    if absent:
        warn(
            f"In margin {number}, {plural(absent, 'absent row')} taken as 0. To leave a target free, give its row no "
            "number."
        )


def _zones(seed: CrossTable, margins: Sequence[CrossTable], allowed: bool) -> list[Axis]:
    """List the dimensions that only the margins have. The seed is repeated for each of their levels."""
    known = seed.axis_numbers()
    zones: dict[Hashable, Axis] = {}
    for number, margin in enumerate(margins, 1):
        for place, axis in enumerate(margin.axes):
            if axis.name not in known and axis.name not in zones:
                if not (allowed and _could_be_zones(axis, seed, margins)):
                    raise _lacking(axis, margin_name(margin, number), seed)
                _note_zones(axis, margins)
                zones[axis.name] = margin.in_order_given().axes[place]
    return list(zones.values())


def _could_be_zones(own: Axis, seed: CrossTable, margins: Sequence[CrossTable]) -> bool:
    """Say whether a dimension that the seed lacks is crossed with some of the seed's, and is none of them misnamed."""
    known = seed.axis_numbers()
    having = [margin.dims for margin in margins if own.name in margin.dims]
    beside_it = {dim for dims in having for dim in dims if dim in known}

    is_shared_by_all = len(having) == len(margins) > 1
    has_a_double = any(axis.name not in beside_it and _has_same_levels(own, axis) for axis in seed.axes)
    return bool(beside_it) and (is_shared_by_all or not has_a_double)


def _lacking(own: Axis, where: str, seed: CrossTable) -> DataError:
    known = seed.axis_numbers()
    message = f"The seed lacks a dimension of {where}. {unknown('dimension', own.name, known)}"
    if own.labels is not None and any(str(label) in known for label in own.labels):
        message += either(" If it is a matrix, put its labels in its index.", " If it is a matrix, add --wide NAME.")
    return DataError(message)


def _note_zones(own: Axis, margins: Sequence[CrossTable]) -> None:
    """Record that the seed is repeated. Where just one of several margins asks for that, it may be a mistake."""
    having = sum(own.name in margin.dims for margin in margins)
    assume(
        f"The seed is repeated for each of the {own.size:,} levels of {own.name!r}",
        f"it lacks that dimension, which is in {having} of {plural(len(margins), 'margin')}",
        f"a seed that has {own.name!r}",
        warning=having == 1 < len(margins),
    )


def _has_same_levels(own: Axis, axis: Axis) -> bool:
    if own.size != axis.size or (own.labels is None) != (axis.labels is None):
        return False
    return own.labels is None or are_same_levels(own.labels, axis.index)
