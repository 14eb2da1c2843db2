"""Zones are the levels of a dimension that the margins have and the seed lacks. The seed is repeated for each.

A misnamed dimension of the seed looks just the same, so one that could be such is refused or warned of.
"""

from collections.abc import Sequence
from dataclasses import replace

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, plural, unknown
from ipfsurv.grouped.cross_forms import determines
from ipfsurv.grouped.cross_table import Axis, CrossTable
from ipfsurv.io.columns import patterns
from ipfsurv.labels.names import match_name
from ipfsurv.raking.binding import fits
from ipfsurv.raking.margins import margin_name
from ipfsurv.wording import either


def zones_of(seed: CrossTable, margins: Sequence[CrossTable], *, allowed: bool) -> list[Axis]:
    """List the dimensions of zones. A column that only names or groups the zones is a grouping of theirs."""
    known = seed.axis_numbers()
    zones: list[Axis] = []
    for number, margin in enumerate(margins, 1):
        if all(dim in known for dim in margin.dims):
            continue

        # Those that most margins have come first, and of those the finest, so a zone comes before what describes it.
        margin = margin.in_order_given()
        lacking = [place for place, dim in enumerate(margin.dims) if dim not in known]
        lacking.sort(key=lambda place: (-len(_having(margin.axes[place], margins)), -margin.axes[place].size))

        for place in lacking:
            own = margin.axes[place]
            if any(own.name == zone.name or own.name in zone.groupings for zone in zones):
                continue
            if allowed and _added_as_grouping(zones, margin, place):
                continue

            is_in_one_row_each = margin.codes is not None and own.size == len(margin.values)
            is_a_figure = is_in_one_row_each or (bool(zones) and _is_settled_by_the_rest(margin, place))
            if not allowed or is_a_figure or not _could_be_zones(own, seed, margins):
                raise _lacking(own, margin_name(margin, number), seed)
            _note(own, seed, margins)
            zones.append(own)
    return zones


def _having(own: Axis, margins: Sequence[CrossTable]) -> list[CrossTable]:
    return [margin for margin in margins if own.name in margin.dims]


def _added_as_grouping(zones: list[Axis], margin: CrossTable, place: int) -> bool:
    """If an axis of a margin has one level for each of some zones, make it their grouping, and say so."""
    for number, zone in enumerate(zones):
        if margin.codes is not None and zone.name in margin.dims:
            fine = margin.dims.index(zone.name)
            if determines(margin.codes[fine], margin.codes[place]):
                groups = margin.groups_of(fine, place)[margin.axes[fine].index.get_indexer(zone.index)]
                zones[number] = replace(zone, groupings={**zone.groupings, margin.dims[place]: groups})
                return True
    return False


def _is_settled_by_the_rest(margin: CrossTable, place: int) -> bool:
    """Say whether the other columns of a long margin settle this one, as they do a column of percentages."""
    if margin.codes is None:
        return False
    others = [codes for number, codes in enumerate(margin.codes) if number != place]
    return determines(patterns(others, len(margin.values))[0], margin.codes[place])


def _could_be_zones(own: Axis, seed: CrossTable, margins: Sequence[CrossTable]) -> bool:
    """Say whether a dimension is crossed with some of the seed's, and is not plainly one of them under another name."""
    known = seed.axis_numbers()
    having = _having(own, margins)
    is_crossed = any(dim in known for margin in having for dim in margin.dims)
    has_fractions = own.index.dtype.kind == "f"
    if not is_crossed or has_fractions or match_name(own.name, known) is not None:
        return False
    return len(having) == len(margins) > 1 or not _has_a_double(own, seed, having)


def _has_a_double(own: Axis, seed: CrossTable, having: Sequence[CrossTable]) -> bool:
    """Say whether these could be the levels, or bands of the levels, of an axis that is not beside them in a margin."""
    beside = {dim for margin in having for dim in margin.dims}
    alike = [axis for axis in seed.axes if axis.name not in beside and (axis.labels is None) == (own.labels is None)]
    return any(own.size <= axis.size and fits(own, axis) for axis in alike)


def _lacking(own: Axis, where: str, seed: CrossTable) -> DataError:
    known = seed.axis_numbers()
    message = f"The seed lacks a dimension of {where}. {unknown('dimension', own.name, known)}"
    if own.labels is not None and any(str(label) in known for label in own.labels):
        message += either(
            " If the seed is a matrix, put its labels in its index.", " If it is a matrix, add --wide NAME."
        )
    elif own.index.dtype.kind in "if":
        message += " If that column only describes the targets, leave it out."
    return DataError(message)


def _note(own: Axis, seed: CrossTable, margins: Sequence[CrossTable]) -> None:
    """Record that the seed is repeated. Warn if one margin alone asks for that, or the labels could be the seed's."""
    having = _having(own, margins)
    is_in_doubt = len(having) == 1 or (own.index.dtype.kind != "i" and _has_a_double(own, seed, having))
    assume(
        f"The seed is repeated for each of the {own.size:,} levels of {own.name!r}",
        f"it lacks that dimension, which is in {len(having)} of {plural(len(margins), 'margin')}",
        f"a seed that has {own.name!r}",
        warning=is_in_doubt,
    )
