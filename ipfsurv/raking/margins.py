"""A margin, with its targets lined up with the levels of the seed."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.errors import DataError, listing, show, unknown
from ipfsurv.grouped.cross_table import Axis, CrossTable
from ipfsurv.labels.matching import about_bands, match_levels
from ipfsurv.labels.totals import what_it_says
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.loglinear.cells import Axes, GridCells, margins_of, sum_to
from ipfsurv.solvers.loglinear.ipf import relative_error
from ipfsurv.wording import option

_SHORT_FLOAT_STEPS = 8
"""A share in a short float has been summed and divided in it, so it may be off by several of its last digits."""


@dataclass(frozen=True, eq=False)
class Levels:
    """These are a margin's levels along one axis of the seed."""

    size: int
    codes: Ints | None
    """This is the place among them of each level of the seed. It is None if they are the seed's own levels."""
    variables: Sequence[Axis] = ()
    """These are the margin's variables that lie along that axis, each with its label at every one of these levels."""

    @classmethod
    def of_groups(cls, codes: Ints, variables: Sequence[Axis] = ()) -> "Levels":
        """Make levels from the group of each of the seed's. The groups are numbered from 0, and none is empty."""
        are_the_seeds = np.array_equal(codes, np.arange(len(codes)))
        return cls(int(codes.max()) + 1, None if are_the_seeds else codes, variables)

    def of(self, levels_of_seed: Ints) -> Ints:
        return levels_of_seed if self.codes is None else self.codes[levels_of_seed]

    def name(self, place: int) -> str:
        return ", ".join(f"{variable.name}={show(variable.index[place])}" for variable in self.variables)


@dataclass(frozen=True, eq=False)
class Margin:
    """These are the targets of one margin, on the axes of the seed."""

    name: str
    levels: Mapping[int, Levels]
    """These are by axis of the seed, in rising order."""
    targets: Floats
    """This has every axis of the seed, with length 1 on those that are summed. It is NaN where a target is free."""
    precision: float = 0.0
    """This is the relative error that the targets may owe to a short float."""
    dims: Sequence[Hashable] = ()
    """These are its variables, in the order in which they were given."""

    @property
    def axes(self) -> Axes:
        return tuple(self.levels)

    @cached_property
    def is_complete(self) -> bool:
        return not np.isnan(self.targets.sum())

    @property
    def is_plain(self) -> bool:
        """Say whether it is a whole margin on the seed's own levels."""
        return self.is_complete and all(levels.codes is None for levels in self.levels.values())

    def cell(self, place: int | np.integer) -> str:
        """Name a target by its labels, given its place in the flattened targets."""
        places = np.unravel_index(place, self.targets.shape)
        return f"({', '.join(levels.name(int(places[axis])) for axis, levels in self.levels.items())})"

    def spread(self, values: Floats, cells: CrossTable) -> Floats:
        """From a value for each target, make an array that broadcasts against the values of the cells."""
        if cells.codes is not None:
            return values.ravel()[self.places(cells)]

        for axis, levels in self.levels.items():
            if levels.codes is not None:
                values = values.take(levels.codes, axis)
        return values

    def places(self, cells: CrossTable) -> Ints:
        """Return the place of each cell's target, both being flattened."""
        if cells.codes is None:
            numbers = np.arange(self.targets.size).reshape(self.targets.shape)
            return np.broadcast_to(self.spread(numbers, cells), cells.shape).ravel()

        places = np.zeros(len(cells.values), np.intp)
        for axis, levels in self.levels.items():
            places = places * levels.size + levels.of(cells.codes[axis])
        return places

    def labelled(self, values: Floats) -> xr.DataArray:
        """Label a value for each target. Several variables along one axis of the seed share a dimension."""
        axes = []
        for levels in self.levels.values():
            if len(levels.variables) == 1:
                axes.append(levels.variables[0])
            else:
                labels = {variable.name: variable.index for variable in levels.variables}
                axes.append(Axis(levels.size, " × ".join(map(str, labels)), groupings=labels))

        array = CrossTable(tuple(axes), values.reshape([axis.size for axis in axes])).to_xarray()
        return array.transpose(*self.dims) if len(axes) == len(self.dims) else array


def grouped(values: Floats, levels: Mapping[int, Levels]) -> Floats:
    """Sum an array within groups along some axes, and wholly along the others."""
    values = sum_to(values, tuple(levels))
    for axis, own in levels.items():
        if own.codes is not None:
            order = np.argsort(own.codes, kind="stable")
            starts = np.unique(own.codes[order], return_index=True)[1]
            values = np.add.reduceat(values.take(order, axis), starts, axis)
    return values


def sums_under(values: Floats, cells: CrossTable, margins: Sequence[Margin]) -> list[Floats]:
    """Return what a value for each cell adds up to under the targets of each margin."""
    if cells.codes is not None:
        return [np.bincount(m.places(cells), values, m.targets.size).reshape(m.targets.shape) for m in margins]

    sums = margins_of(GridCells(values.shape), values, [margin.axes for margin in margins])
    return [grouped(own, margin.levels) for margin, own in zip(margins, sums, strict=True)]


class Miss(NamedTuple):
    """This is the most by which a table misses the targets of one margin."""

    absolute: float
    relative: float


def largest_misses(values: Floats, cells: CrossTable, margins: Sequence[Margin]) -> list[Miss]:
    """Measure a value for each cell against each margin. A free target is never missed."""
    misses = []
    with np.errstate(all="ignore"):  # The sums of a huge seed overflow.
        for margin, sums in zip(margins, sums_under(values, cells, margins), strict=True):
            is_free = np.isnan(margin.targets)
            fitted, targets = np.where(is_free, 0, sums), np.where(is_free, 0, margin.targets)
            misses.append(Miss(float(np.abs(fitted - targets).max()), relative_error([fitted], [targets])))
    return misses


def margin_name(table: CrossTable, number: int) -> str:
    return f"margin {number} ({', '.join(map(str, table.dims)) or 'total'})"


def lined_up(seed: CrossTable, table: CrossTable, number: int, free: bool) -> Margin:
    """Match a margin's levels to the seed's by their labels. Each of its axes has the name of one in the seed."""
    name = margin_name(table, number)
    _check_targets(table, name, free)

    known = seed.axis_numbers()
    axis_of = [known[dim] for dim in table.dims]
    matched = [_matched(seed.axes[axis], table, place, name) for place, axis in enumerate(axis_of)]

    if table.codes is None and len(set(axis_of)) == len(axis_of) and all(places is None for places in matched):
        levels = {axis: Levels(own.size, None, [own]) for axis, own in sorted(zip(axis_of, table.axes, strict=True))}
        targets = np.array(table.values.transpose([axis_of.index(axis) for axis in levels]), float, order="C")
    else:
        places = [np.arange(own.size) if each is None else each for each, own in zip(matched, table.axes, strict=True)]
        levels, targets = _rearranged(table.as_list(), axis_of, places, name)

    shape = [levels[axis].size if axis in levels else 1 for axis in range(len(seed.axes))]
    return Margin(name, levels, targets.reshape(shape), _precision(table.values), table.dims)


def _check_targets(table: CrossTable, name: str, free: bool) -> None:
    what = name[0].upper() + name[1:]
    if table.values.dtype.kind == "f" and (unknowns := np.isnan(table.values)).any():
        if not free:
            raise DataError(
                f"{what} is nan at {table.first_cell(unknowns)}. Fill it in, or pass {option('missing', 'free')} to "
                "leave such targets unconstrained."
            )
        table = CrossTable(table.axes, np.where(unknowns, 0, table.values), table.codes)
    table.check_numbers(what)


def _matched(axis: Axis, table: CrossTable, place: int, name: str) -> Ints | None:
    """Find each level of an axis of the seed along one axis of a margin. Return None if they have the same levels."""
    own = table.axes[place]
    ours = axis.groupings.get(own.name, axis.labels)
    if (ours is None) != (own.labels is None):
        raise DataError(
            f"Only one of the seed and {name} has labels on {own.name!r}. Label both: order is never assumed."
        )
    if ours is own.labels and axis.size == own.size:
        return None

    if ours is None:
        ours = axis.index
    theirs = own.index
    places = match_levels(ours, theirs, str(own.name))
    if np.array_equal(places, np.arange(own.size)):
        return None

    is_stray = np.zeros(own.size, bool)
    is_stray[table.levels_at(np.flatnonzero(table.values > 0))[place]] = True
    is_stray[places[places >= 0]] = False
    if is_stray.any():
        stray = theirs[is_stray][0]
        advice = unknown("level", stray, ours.unique())
        if what_it_says(stray):
            advice += (
                " If that is a total, it is not the sum of the known targets, or totals were not sought: correct "
                "them, leave it out, or give it as a margin of its own."
            )
        elif (places < 0).any():
            advice += about_bands(ours, theirs)
        raise DataError(f"The seed lacks a level of {own.name!r} in {name}. {advice}")

    if (places < 0).any():
        raise DataError(
            f"There is no target for {own.name}={listing(ours[places < 0].unique())} in {name}. Add one; it may be 0, "
            f"or with {option('missing', 'free')} empty.{about_bands(ours, theirs)}"
        )
    return places


def _rearranged(
    rows: CrossTable, axis_of: Sequence[int], matched: Sequence[Ints], name: str
) -> tuple[dict[int, Levels], Floats]:
    """Put a list of targets in the order of the seed's levels. `axis_of` and `matched` are by axis of the list."""
    assert rows.codes is not None
    levels = {}
    place = np.zeros(len(rows.values), np.intp)
    is_in_seed = np.ones(len(rows.values), bool)
    for axis in sorted(set(axis_of)):
        # Several variables may lie along one axis of the seed. The levels are the combinations that occur there.
        along = [number for number, own in enumerate(axis_of) if own == axis]
        sizes = [rows.axes[number].size for number in along]
        codes, used = pd.factorize(np.ravel_multi_index([matched[number] for number in along], sizes))

        of_each = zip(along, np.unravel_index(used, sizes), strict=True)
        variables = [rows.axes[number].taken(own) for number, own in of_each]
        levels[axis] = Levels.of_groups(codes, variables)

        level = pd.Index(used).get_indexer(np.ravel_multi_index([rows.codes[number] for number in along], sizes))
        place = place * len(used) + level
        is_in_seed &= level >= 0

    strays = ~is_in_seed & (rows.values > 0)
    if strays.any():
        raise DataError(
            f"In {name} the target at {rows.first_cell(strays)} is positive, but the seed has no such cell."
        )

    count = prod(own.size for own in levels.values())
    return levels, np.bincount(place[is_in_seed], rows.values[is_in_seed], count).astype(float)


def _precision(values: Floats) -> float:
    """Return the relative error of targets in a short float. Whole numbers are exact, until it cannot hold them all."""
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return 0.0

    step = float(np.finfo(values.dtype).eps)
    known = values[~np.isnan(values)]
    are_exact = np.all((known % 1 == 0) & (known < 2 / step))
    return 0.0 if are_exact else _SHORT_FLOAT_STEPS * step
