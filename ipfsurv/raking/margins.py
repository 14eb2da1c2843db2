"""A user's margins, lined up with the seed."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.schema import check_counts, first_cell
from ipfsurv.errors import DataError, listing, show, unknown
from ipfsurv.labels.matching import about_bands, match_levels
from ipfsurv.raking.tables import Table, as_margin, is_table
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.loglinear.cells import Axes, sum_to
from ipfsurv.wording import option

_SHORT_FLOAT_STEPS = 8
"""A share in a short float has been summed and divided in it, so it may be off by several of its last digits."""


@dataclass(frozen=True, eq=False)
class Levels:
    """A margin's levels along one axis of the seed."""

    codes: Ints
    """The place among them of each level of the seed."""
    labels: Mapping[Hashable, pd.Index]
    """By coordinate, the label of each."""

    def __len__(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def are_the_seeds(self) -> bool:
        return np.array_equal(self.codes, np.arange(len(self.codes)))

    def name(self, place: int) -> str:
        return ", ".join(f"{name}={show(labels[place])}" for name, labels in self.labels.items())


@dataclass(frozen=True, eq=False)
class Margin:
    name: str
    levels: Mapping[int, Levels]
    """By axis of the seed, in rising order."""
    targets: Floats
    """On every axis of the seed, with length 1 on those that are summed. NaN where a target is free."""
    precision: float = 0.0
    """The relative error that the targets may owe to a short float."""

    @property
    def axes(self) -> Axes:
        return tuple(self.levels)

    @property
    def is_complete(self) -> bool:
        return not np.isnan(self.targets).any()

    @property
    def is_plain(self) -> bool:
        """Whether it is a whole margin on the seed's own levels."""
        return self.is_complete and all(levels.are_the_seeds for levels in self.levels.values())

    def cell(self, place: int | np.integer) -> str:
        """A target by its labels, from its place in the flattened targets."""
        places = np.unravel_index(place, self.targets.shape)
        return f"({', '.join(levels.name(int(places[axis])) for axis, levels in self.levels.items())})"

    def sums(self, table: Floats) -> Floats:
        """What a table adds to under each target. It may already be summed over other axes."""
        return grouped(table, {axis: levels.codes for axis, levels in self.levels.items()})

    def spread(self, values: Floats) -> Floats:
        """From a value for each target, an array that broadcasts to the seed."""
        for axis, levels in self.levels.items():
            values = values if levels.are_the_seeds else values.take(levels.codes, axis)
        return values

    def places(self, shape: tuple[int, ...]) -> Ints:
        """The place of each cell's target, both being flattened."""
        return np.broadcast_to(self.spread(np.arange(self.targets.size).reshape(self.targets.shape)), shape).ravel()


def grouped(values: Floats, codes: Mapping[int, Ints]) -> Floats:
    """Summed within groups along some axes, and wholly along the others."""
    values = sum_to(values, tuple(codes))
    for axis, own in codes.items():
        if not np.array_equal(own, np.arange(len(own))):
            order = np.argsort(own, kind="stable")
            values = np.add.reduceat(values.take(order, axis), np.unique(own[order], return_index=True)[1], axis)
    return values


def lined_up(seed: xr.DataArray, tables: Table | Sequence[Table], *, free: bool = False) -> list[Margin]:
    """With dimensions and coordinates matched by name, and levels by label."""
    listed: Sequence[Table] = [tables] if is_table(tables) else tables  # type: ignore[assignment]
    margins = []
    for number, table in enumerate(listed, 1):
        array = as_margin(table, f"margin {number}", free=free)
        name = f"margin {number} ({', '.join(map(str, array.dims)) or 'total'})"
        _check_targets(array, name, free)
        margins.append(_aligned(seed, array, name))
    return margins


def _check_targets(margin: xr.DataArray, name: str, free: bool) -> None:
    what = name[0].upper() + name[1:]
    if margin.dtype.kind == "f" and (unknowns := np.isnan(margin.values)).any():
        if not free:
            raise DataError(
                f"{what} is nan at {first_cell(margin, unknowns)}. Fill it in, or pass {option('missing', 'free')} to "
                "leave such targets unconstrained."
            )
        margin = margin.fillna(0)
    check_counts(margin, what)


def _aligned(seed: xr.DataArray, margin: xr.DataArray, name: str) -> Margin:
    axis_of = {dim: _axis(seed, dim, name) for dim in margin.dims}
    margin = margin.transpose(*sorted(axis_of, key=axis_of.__getitem__))
    levels, picks, lengths = {}, [], []
    for axis in sorted({*axis_of.values()}):
        dims = [dim for dim in margin.dims if axis_of[dim] == axis]
        sizes = [margin.sizes[dim] for dim in dims]
        codes, used = pd.factorize(np.ravel_multi_index([_matched(seed, margin, dim, name) for dim in dims], sizes))
        places = zip(dims, np.unravel_index(used, sizes), strict=True)
        levels[axis] = Levels(codes, {dim: margin.get_index(dim)[place] for dim, place in places})
        picks.append(used)
        lengths.append(prod(sizes))
    values = np.array(margin.values, float, order="C").reshape(lengths)
    targets = values[np.ix_(*picks)]
    if targets.size < values.size:
        values[np.ix_(*picks)] = 0
        _check_strays(seed, margin, values.reshape(margin.shape) > 0, name)
    shape = [len(levels[axis]) if axis in levels else 1 for axis in range(seed.ndim)]
    return Margin(name, levels, np.reshape(targets, shape), _precision(margin.values))


def _axis(seed: xr.DataArray, dim: Hashable, name: str) -> int:
    known = [*seed.dims, *(other for other, coord in seed.coords.items() if coord.ndim == 1 and other not in seed.dims)]
    if dim not in known:
        raise DataError(f"The seed lacks a dimension of {name}. {unknown('dimension', dim, known)}")
    return seed.dims.index(seed[dim].dims[0])


def _matched(seed: xr.DataArray, margin: xr.DataArray, dim: Hashable, name: str) -> Ints:
    """For each of the seed's levels, its place along this dimension of the margin."""
    if (dim in seed.indexes or dim not in seed.dims) != (dim in margin.indexes):
        raise DataError(f"Only one of the seed and {name} has labels on {dim!r}. Label both: order is never assumed.")
    ours, theirs = seed.get_index(dim) if dim in seed.dims else seed[dim].to_index(), margin.get_index(dim)
    places = match_levels(ours, theirs, str(dim))
    if (places < 0).any():
        is_wanted = (margin > 0).any([other for other in margin.dims if other != dim]).values
        if len(extra := theirs[is_wanted & ~np.isin(np.arange(len(theirs)), places)]):
            advice = unknown("level", extra[0], ours.unique()) + about_bands(ours, theirs)
            raise DataError(f"The seed lacks a level of {dim!r} in {name}. {advice}")
        raise DataError(
            f"There is no target for {dim}={listing(ours[places < 0].unique())} in {name}. Add one; it may be 0, or "
            f"with {option('missing', 'free')} empty."
        )
    return places


def _check_strays(seed: xr.DataArray, margin: xr.DataArray, strays: Mask, name: str) -> None:
    """Refuse a positive target whose labels are not in the seed."""
    if not strays.any():
        return
    for dim, place in zip(margin.dims, np.argwhere(strays)[0], strict=True):
        if place not in _matched(seed, margin, dim, name):
            advice = unknown("level", margin.get_index(dim)[place], pd.unique(seed[dim].values))
            raise DataError(f"The seed lacks a level of {dim!r} in {name}. {advice}")
    raise DataError(f"In {name} the target at {first_cell(margin, strays)} is positive, but the seed has no such cell.")


def _precision(values: Floats) -> float:
    """Whole numbers are exact, until the float can no longer hold every one."""
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return 0.0
    step, known = float(np.finfo(values.dtype).eps), values[~np.isnan(values)]
    return 0.0 if np.all((known % 1 == 0) & (known < 2 / step)) else _SHORT_FLOAT_STEPS * step
