"""Each axis of a margin is given its dimension of the seed: by its name, or else its labels, or else its position."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import pandas as pd
import xarray as xr

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, listing, plural
from ipfsurv.grouped.cross_forms import is_frame
from ipfsurv.grouped.cross_table import Axis, CrossTable
from ipfsurv.labels.matching import match_levels
from ipfsurv.labels.names import match_name

_BY_NAME = "Name its dimension: give it as an xarray.DataArray, with rename_axis, or in a dict such as {'sex': ...}."
_SIDES = {"index": 0, "rows": 0, "columns": 1}
"""As in pandas, these keys stand for the axes of a matrix, unless it has a dimension of that name."""


@dataclass(frozen=True, eq=False)
class Given:
    """This is a margin as the user gave it."""

    number: int
    """It counts from 1."""
    table: CrossTable
    key: tuple[Hashable, ...] | None
    """If the margins came in a dict, these are the names or the numbers of the axes that it is under."""

    def __str__(self) -> str:
        return f"margin {self.number}"

    @property
    def names(self) -> list[Hashable | None]:
        return [axis.name for axis in self.table.axes]


def with_keys(margins: Any) -> list[tuple[tuple[Hashable, ...] | None, Any]]:
    """List the margins, each after its key in a dict, or after None."""
    if isinstance(margins, Mapping):
        return [(key if isinstance(key, tuple) else (key,), margin) for key, margin in margins.items()]
    if isinstance(margins, xr.DataArray | pd.Series) or is_frame(margins):
        return [(None, margins)]

    listed = list(margins)
    if len(listed) > 1 and all(isinstance(margin, Real) for margin in listed):
        raise DataError(
            "The margins are a list of single numbers. If those are one margin, put it in a list of its own."
        )
    return [(None, margin) for margin in listed]


def with_dimensions(seed: CrossTable, given: Sequence[Given]) -> tuple[CrossTable, list[CrossTable]]:
    """Name every axis of every margin. An axis of the seed that has no name or no labels takes those of its margin."""
    binding = _Binding(seed, [_squeezed(margin) for margin in given])
    margins = binding.margins()
    return binding.seed, margins


def names_by_key(own: Sequence[Hashable | None], key: Sequence[Hashable]) -> list[Hashable]:
    """Share out the names in a key. An axis that has one of them keeps it, and the others take the rest in order."""
    matched = [None if name is None else match_name(name, key) for name in own]
    rest = iter(name for name in key if name not in matched)
    return [next(rest) if name is None else name for name in matched]


class _Binding:
    """This holds the seed while its axes take names and labels, and the `taken` axes, which have a margin alone."""

    def __init__(self, seed: CrossTable, given: Sequence[Given]) -> None:
        self.seed = seed
        self.given = given
        self.taken: set[int] = set()

        self.seed_is_long = seed.codes is not None and seed.axes[0].labels is not None
        self.seed_is_array = all(axis.is_plain for axis in seed.axes)

    def margins(self) -> list[CrossTable]:
        """Settle the margins that have keys, then those that have names, and last those that have neither."""
        names = []
        for margin in self.given:
            if margin.key is not None:
                names.append(self._by_key(margin, margin.key))
            else:
                names.append([None] if self._is_for_the_other_side(margin) else margin.names)

        known = self.seed.axis_numbers()
        self.taken = {known[dims[0]] for dims in names if len(dims) == 1 and dims[0] in known}

        # Margins of one dimension go first, since their position tells their axis, and a joint margin can then follow.
        for margin, dims in sorted(zip(self.given, names, strict=True), key=lambda pair: len(pair[1])):
            self._lend_names(margin, dims, names)

        for place, margin in enumerate(self.given):
            if None in names[place]:
                names[place] = self._without_names(margin)
        return [self._labelled(margin, dims) for margin, dims in zip(self.given, names, strict=True)]

    def _change_axis(self, number: int, **changes: Any) -> None:
        axes = list(self.seed.axes)
        axes[number] = replace(axes[number], **changes)
        self.seed = replace(self.seed, axes=tuple(axes))

    def _is_for_the_other_side(self, margin: Given) -> bool:
        """Say whether a margin has the name and the levels of an earlier one, and the seed an unnamed axis like it.

        Trips from and to each zone both come from a table by "zone", and are for the two sides of a matrix.
        """
        if len(margin.names) != 1 or margin.names == [None]:
            return False

        own = margin.table.axes[0]
        earlier = [other.table.axes[0] for other in self.given[: margin.number - 1] if other.names == margin.names]
        is_repeat = any(fits(own, axis) and fits(axis, own) for axis in earlier)
        return is_repeat and any(axis.name is None and fits(own, axis) for axis in self.seed.axes)

    def _by_key(self, margin: Given, key: tuple[Hashable, ...]) -> list[Hashable]:
        """Name the axes of a margin for its key. One that names a dimension keeps that name, wherever it stands."""
        if len(key) != len(margin.names):
            raise DataError(
                f"The key of {margin} is for {plural(len(key), 'dimension')}, but its targets have "
                f"{len(margin.names)}. A joint margin goes under a tuple, such as ('sex', 'age') or (0, 1)."
            )

        numbers = [self._number_of(part, margin) for part in key]
        wanted = []
        for part, number, own in zip(key, numbers, margin.names, strict=True):
            if (
                number is not None
                and self.seed.axes[number].name is None
                and own not in (None, *self.seed.axis_numbers())
            ):
                self._change_axis(number, name=own)
            wanted.append(part if number is None else self.seed.dims[number])
        if len(set(wanted)) < len(wanted):
            raise DataError(f"The key of {margin} has a dimension twice: {listing(key)}. Give each once.")

        # Where the seed's axis has no name, there is none for the margin's to contradict.
        is_unnamed = any(number is not None and self.seed.axes[number].name is None for number in numbers)
        known = self.seed.axis_numbers()
        others = [name for name in margin.names if name in known and name not in wanted]
        if not others or is_unnamed:
            return names_by_key(margin.names, wanted)

        if None in numbers or not all(name in known for name in margin.names):
            raise DataError(f"The key of {margin} is {listing(wanted)}, but its targets are by {listing(others)}.")
        if {known[name] for name in margin.names} != set(numbers):
            because = f"they say so, although their key stands for {listing(wanted)}"
            assume(
                f"The targets of {margin} are taken as by {listing(margin.names)}",
                because,
                "names as keys",
                warning=True,
            )
        return margin.names

    def _number_of(self, part: Hashable, margin: Given) -> int | None:
        """Return the axis that a part of a key gives by position, or None if that part is a name."""
        count = len(self.seed.axes)
        if part in self.seed.axis_numbers():
            return None
        if not isinstance(part, Integral):
            return _SIDES.get(str(part)) if count == 2 else None

        if not -count <= int(part) < count:
            raise DataError(f"The key of {margin} has the axis {part}, but those of the seed are 0 to {count - 1}.")
        return int(part) % count

    def _lend_names(self, margin: Given, names: list[Hashable], of_all: Sequence[list[Hashable]]) -> None:
        """Give a name that only a margin has to the axis of the seed that it stands for, if that axis has none."""
        for place, (name, own) in enumerate(zip(names, margin.table.axes, strict=True)):
            if name is None or name in self.seed.axis_numbers():
                continue

            # If the margins have more names than the seed has axes, one that they all share is that of their zones.
            if len(set().union(*of_all)) > len(self.seed.axes) and all(name in other for other in of_all):
                continue

            nameless = [number for number, axis in enumerate(self.seed.axes) if axis.name is None]
            number = self._axis_for(own, nameless, margin.number - 1 if len(names) == 1 else place)
            if number is not None:
                if sum(fits(own, self.seed.axes[other]) for other in nameless) > 1:
                    because = "the seed's axes have no names, so the order of the margins decides"
                    assume(f"{name!r} is taken as axis {number} of the seed", because, "names for the seed's axes")
                self._change_axis(number, name=name)
                if len(names) == 1:
                    self.taken.add(number)

    def _axis_for(self, own: Axis, among: Sequence[int], position: int) -> int | None:
        """Choose the axis of the seed that fits. If several do, take the one that is not taken, or go by position."""
        fitting = [number for number in among if fits(own, self.seed.axes[number])]
        fitting = [number for number in fitting if number not in self.taken] or fitting
        if len(fitting) == 1:
            return fitting[0]
        return position if position in fitting else None

    def _without_names(self, margin: Given) -> list[Hashable]:
        """Find the axes of a margin that came in a list, and does not say what it is by."""
        if self.seed_is_long:
            raise DataError(
                f"The seed is read as a list of rows by {listing(self.seed.dims)}, and the index of {margin} has no "
                f"name. {_BY_NAME}"
            )
        if len(margin.names) > 1:
            return self._joint_by_labels(margin)

        number = None
        if margin.table.axes[0].labels is not None and not self.seed_is_array:
            number = self._axis_for(margin.table.axes[0], range(len(self.seed.axes)), margin.number - 1)
        if number is None:
            number = self._by_position(margin)

        self.taken.add(number)
        return [self.seed.dims[number]]

    def _by_position(self, margin: Given) -> int:
        """Return axis i for margin i; or, if a margin with a name has taken that, the only axis that is left."""
        count, position = len(self.seed.axes), margin.number - 1
        if position >= count or (len(self.given) != count and not self.seed_is_array):
            raise DataError(
                f"The targets of {margin} do not say what they are by, and a list of "
                f"{plural(len(self.given), 'margin')} for {plural(count, 'dimension')} cannot go by position. "
                f"{_BY_NAME}"
            )

        if position not in self.taken:
            return position
        left = [number for number in range(count) if number not in self.taken]
        if len(left) != 1:
            raise DataError(f"Another margin is by {self.seed.dims[position]!r}, in the place of {margin}. {_BY_NAME}")
        return left[0]

    def _joint_by_labels(self, margin: Given) -> list[Hashable]:
        """Name the axes of a matrix of targets by their labels, which must leave no doubt."""
        names = margin.names
        for place, own in enumerate(margin.table.axes):
            if own.name is None and own.labels is not None:
                axes = zip(self.seed.dims, self.seed.axes, strict=True)
                fitting = [
                    dim for dim, axis in axes if dim not in names and axis.labels is not None and fits(own, axis)
                ]
                if len(fitting) == 1:
                    names[place] = fitting[0]

        if None in names:
            raise DataError(
                f"There are {len(names)} dimensions in {margin}, and it does not say which they are. Give the margins "
                "in a dict, by their axes or their names: {(0, 1): joint, 2: totals}."
            )
        return names

    def _labelled(self, margin: Given, names: Sequence[Hashable]) -> CrossTable:
        """Return a margin with its names. Where it or the seed is a plain array, levels go by position."""
        table = margin.table.in_order_given() if self.seed_is_array else margin.table
        dims = self.seed.dims

        axes = []
        for name, own in zip(names, table.axes, strict=True):
            labels = own.labels
            if name in dims:
                labels = self._shared_labels(margin, own, dims.index(name))
            axes.append(Axis(own.size, name, labels))
        return CrossTable(tuple(axes), table.values, table.codes)

    def _shared_labels(self, margin: Given, own: Axis, number: int) -> Any:
        """Lend the labels of a margin to a plain seed, or those of the seed to a plain margin. Return the margin's."""
        axis = self.seed.axes[number]
        seed_can_borrow = self.seed_is_array and axis.labels is None
        goes_by_position = own.is_plain or seed_can_borrow
        if not goes_by_position:
            return own.labels

        if self.seed_is_long:
            raise DataError(
                f"The targets of {margin} have no labels, and the levels of {axis.name!r} in a long seed have no "
                "order. Give them as a dict, a Series or an xarray.DataArray."
            )
        if own.size != axis.size:
            advice = "In a list, margin i is for axis i, so the totals of the rows come first."
            if margin.key is not None:
                advice = "Its key must give its axes in the order that it has them."
            raise DataError(
                f"There are {plural(own.size, 'target')} in {margin} for axis {number} of the seed, whose shape is "
                f"{self.seed.shape}. {advice}"
            )

        if own.labels is not None:
            self._change_axis(number, labels=own.labels)
        elif axis.labels is not None:
            order = f"the seed's order of {self.seed.dims[number]!r}"
            assume(f"The targets of {margin} are taken in {order}", "they have no labels", "targets with labels")
        return self.seed.axes[number].labels


def _squeezed(margin: Given) -> Given:
    """Drop the axes of length 1 that `sum(keepdims=True)` leaves in a plain array, unless it needs them."""
    table = margin.table
    count = 1 if margin.key is None else len(margin.key)
    if len(table.axes) <= count or not all(axis.is_plain for axis in table.axes):
        return margin

    axes = tuple(axis for axis in table.axes if axis.size > 1)
    if len(axes) != count:
        return margin
    return replace(margin, table=CrossTable(axes, table.as_array().values.squeeze()))


def fits(own: Axis, axis: Axis) -> bool:
    """Say whether an axis of a margin could be this axis of the seed."""
    if own.labels is None or axis.labels is None:
        return own.size == axis.size
    return bool((match_levels(axis.labels, own.labels, str(own.name or axis.name)) >= 0).all())
