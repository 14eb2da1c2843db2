"""The ways to lay out the cells of a table, and the sums over them that every log-linear fit is made of.

`GridCells` holds every cell of a grid, and `ListedCells` only the occupied ones. `DerivedCells` adds derived axes to
either. All three have the same methods, so a solver need not know which it has.

A margin keeps every axis of the grid, with length 1 where it was summed out, so margins broadcast.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import groupby
from math import ceil, prod
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints, blocks, cores, in_threads

Axes = tuple[int, ...]
"""A margin is named by the axes that it keeps."""

_SPARSE_SHARE = 0.1
"""A listed cell costs about as much as ten on a grid, so a list pays when less than this share is occupied."""
_THREADED_CELLS = 1 << 20
"""A pass over fewer cells than this is done before a thread wakes."""
_SHRINK = 32
"""A group's own margin is this many times smaller than the cube, so work on it is nearly free."""
_SMALL_MARGIN = 10_000
"""A group's own margin is small enough with this many cells, whatever the size of the cube."""


def is_quicker_listed(occupied: int, cells: int) -> bool:
    """Say whether a sweep over a grid of so many cells takes longer than one over a list of those that are occupied."""
    return occupied < _SPARSE_SHARE * cells


class Group(NamedTuple):
    """Some margins that can all be summed from one larger margin, so that one pass over the cells serves them all."""

    axes: Axes
    """The group's own margin keeps these axes, which are those of all its members."""
    members: list[int]
    """These are the members' places in the list of margins."""


def margin_shape(shape: Sequence[int], axes: Axes) -> tuple[int, ...]:
    return tuple(n if axis in axes else 1 for axis, n in enumerate(shape))


def _axes_of(margin: Floats) -> Axes:
    """Return the axes along which a margin varies."""
    return tuple(axis for axis, n in enumerate(margin.shape) if n > 1)


def joined(margins: Sequence[Floats]) -> Floats:
    """Lay the cells of some margins end to end, in one vector."""
    return np.concatenate([margin.ravel() for margin in margins])


def split_like(vector: Floats, margins: Sequence[Floats]) -> list[Floats]:
    """Undo `joined`: cut a vector into views that have the shapes of these margins."""
    parts = []
    start = 0
    for margin in margins:
        parts.append(vector[start : start + margin.size].reshape(margin.shape))
        start += margin.size
    return parts


@lru_cache(maxsize=4096)
def _summing_plan(shape: tuple[int, ...], axes: Axes) -> tuple[list[tuple[int, int, int]], tuple[int, ...]]:
    """Return the steps that sum an array to `axes`, and the shape of the result.

    A step is a shape of three axes to give the array, of which the middle one is summed. So a run of neighbouring axes
    goes at once. The longest run goes first, which leaves least for the later steps to read.
    """
    lengths: list[int] = []
    summed_runs = []
    for is_kept, neighbours in groupby(range(len(shape)), lambda axis: axis in axes):
        length = prod(shape[axis] for axis in neighbours)
        if not is_kept and length > 1:
            summed_runs.append(len(lengths))
        lengths.append(length)

    steps = []
    for run in sorted(summed_runs, key=lambda run: -lengths[run]):
        steps.append((prod(lengths[:run]), lengths[run], prod(lengths[run + 1 :])))
        lengths[run] = 1
    return steps, margin_shape(shape, axes)


def sum_to(array: Floats, axes: Axes) -> Floats:
    """Return the margin on `axes`, several times faster than `sum`. It may be a view of the array."""
    steps, shape = _summing_plan(array.shape, axes)
    for step in steps:
        array = np.einsum("ijk->ik", array.reshape(step))
    return array.reshape(shape)


def _weighted_sum_to(array: Floats, weights: Floats, axes: Axes) -> Floats:
    """Return the margin on `axes` of `array` × `weights`, in one reading of the array. `weights` is another margin."""
    # Neighbouring axes that are treated alike are merged into one run.
    runs = groupby(range(array.ndim), lambda axis: (axis in axes, weights.shape[axis] > 1))
    lengths, kept, weighted = [], [], []
    for run, ((is_kept, is_weighted), neighbours) in enumerate(runs):
        lengths.append(prod(array.shape[axis] for axis in neighbours))
        if is_kept:
            kept.append(run)
        if is_weighted:
            weighted.append(run)

    weights = weights.reshape([lengths[run] for run in weighted])
    total = np.einsum(array.reshape(lengths), range(len(lengths)), weights, weighted, kept)
    return total.reshape(margin_shape(array.shape, axes))


def grid(shape: Sequence[int], axes: Axes) -> dict[int, Ints]:
    """Return, for each axis of a margin, its level in every cell of that margin."""
    lengths = [shape[axis] for axis in axes]
    levels = np.indices(lengths).reshape(len(axes), prod(lengths))
    return dict(zip(axes, levels, strict=True))


def _times_exponential(values: Floats, logs: Sequence[Floats]) -> Floats:
    """Return `values` × exp(Σ logs), where each log broadcasts against `values`."""
    total = np.zeros(values.shape)
    for log in logs:
        total += log
    total *= values > 0  # In an empty cell exp could overflow, and 0 × ∞ is NaN.
    np.exp(total, out=total)
    total *= values
    return total


def _slab_of(margin: Floats, rows: slice | EllipsisType) -> Floats:
    """Return the part of a margin that broadcasts against these rows of the grid's first axis."""
    if margin.ndim > 0 and len(margin) > 1:
        return margin[rows]
    return margin


def _group_of(margins: Sequence[Axes], members: list[int]) -> Group:
    axes = {axis for m in members for axis in margins[m]}
    return Group(tuple(sorted(axes)), members)


class GridCells:
    """Every cell of a grid is held, so values are an array of the grid's own shape."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)

    def spread(self, margin: Floats) -> Floats:
        """Give each cell its entry of a margin. On a grid, broadcasting does that."""
        return margin

    def margin(
        self, values: Floats, axes: Axes, factors: Sequence[Floats] = (), weights: Floats | None = None
    ) -> Floats:
        """Multiply `values` in place by each factor, which is a margin, and sum to `axes`.

        `weights` are one more factor, which counts in the sum but leaves `values` as they are. In a large grid, each
        core takes a slab of the first axis.
        """

        def slab(rows: slice | EllipsisType) -> Floats:
            part = values[rows]
            for factor in factors:
                part *= _slab_of(factor, rows)
            if weights is None:
                return sum_to(part, axes)
            return _weighted_sum_to(part, _slab_of(weights, rows), axes)

        if values.size < _THREADED_CELLS:
            return np.array(slab(...))  # It is copied, since the sum may be a view of `values`.

        parts = in_threads(slab, blocks(len(values), ceil(len(values) / cores())))
        if 0 in axes:
            return np.concatenate(parts)
        return sum(parts, np.zeros(()))

    def times_exponential(self, values: Floats, logs: Sequence[Floats]) -> Floats:
        """Return `values` × exp(the sum of some margins), and 0 wherever `values` is, however large that sum."""
        # Adding within each group first leaves fewer passes over the cells.
        groups = self.groups([_axes_of(log) for log in logs])
        sums = [reduce(np.add, (logs[m] for m in group.members)) for group in groups]
        if values.size < _THREADED_CELLS:
            return _times_exponential(values, sums)

        out = np.empty(self.shape)

        def slab(rows: slice) -> None:
            out[rows] = _times_exponential(values[rows], [_slab_of(log, rows) for log in sums])

        rows_in_slab = _THREADED_CELLS * len(values) // values.size
        in_threads(slab, blocks(len(values), rows_in_slab))
        return out

    def groups(self, margins: Sequence[Axes]) -> list[Group]:
        """Group margins so that each group leaves out some axes: one pass over the cells then serves the group."""
        greedy = self._greedy_groups(margins)
        if prod(self.shape) >= _THREADED_CELLS:
            by_runs = self._groups_by_runs(margins)
            if by_runs is not None and len(by_runs) <= len(greedy):
                return by_runs
        return greedy

    def _size(self, axes: Sequence[int]) -> int:
        return prod(self.shape[axis] for axis in axes)

    def _groups_by_runs(self, margins: Sequence[Axes]) -> list[Group] | None:
        """Make each group leave out a run of neighbouring axes, which gives NumPy long inner loops.

        Return None if some margin keeps an axis of every run.
        """
        runs: list[list[int]] = [[]]
        for axis in range(len(self.shape)):
            # A run ends once it is long enough, provided that the axes left are enough for another.
            if self._size(runs[-1]) >= _SHRINK and prod(self.shape[axis:]) >= _SHRINK:
                runs.append([])
            runs[-1].append(axis)

        groups = []
        left = list(range(len(margins)))
        for run in runs:
            members = [m for m in left if set(run).isdisjoint(margins[m])]
            if members:
                groups.append(_group_of(margins, members))
                left = [m for m in left if m not in members]
        return None if left else groups

    def _greedy_groups(self, margins: Sequence[Axes]) -> list[Group]:
        """Take one large group after another from the margins that are left."""
        groups = []
        left = list(range(len(margins)))
        while left:
            group = self._large_group(margins, left)
            groups.append(group)
            left = [m for m in left if m not in group.members]
        return groups

    def _large_group(self, margins: Sequence[Axes], candidates: list[int]) -> Group:
        """Begin with all the candidates, and leave out axes until the group's own margin is small.

        The axis to go is the one that loses the fewest members; and of several such, the longest.
        """
        small_enough = max(prod(self.shape) // _SHRINK, _SMALL_MARGIN)
        group = _group_of(margins, candidates)
        while self._size(group.axes) > small_enough:
            without = {axis: [m for m in group.members if axis not in margins[m]] for axis in group.axes}
            left_out = max(without, key=lambda axis: (len(without[axis]), self.shape[axis]))
            if not without[left_out]:
                break
            group = _group_of(margins, without[left_out])
        return group

    def levels(self, positions: Ints) -> dict[int, Ints]:
        """Return, for each axis, the levels of the cells at these positions in the flattened values."""
        return dict(enumerate(np.unravel_index(positions, self.shape)))


class ListedCells:
    """Only some cells are held, so values are a vector with one entry for each. The methods are those of `GridCells`.

    `codes[axis]` is each listed cell's level on that axis.
    """

    def __init__(self, shape: Sequence[int], codes: Sequence[Ints]) -> None:
        self.shape = tuple(shape)
        self.codes = dict(enumerate(codes))
        self._positions: dict[Axes, Ints] = {}

    def _position(self, axes: Axes) -> Ints:
        """Return each cell's place in the flattened margin on `axes`. It is kept, since every sweep asks again."""
        axes = tuple(axis for axis in axes if self.shape[axis] > 1)
        if axes not in self._positions:
            position = np.zeros(len(self.codes[0]), np.intp)
            for axis in axes:
                position = position * self.shape[axis] + self.codes[axis]
            self._positions[axes] = position
        return self._positions[axes]

    def spread(self, margin: Floats) -> Floats:
        return margin.ravel()[self._position(_axes_of(margin))]

    def margin(
        self, values: Floats, axes: Axes, factors: Sequence[Floats] = (), weights: Floats | None = None
    ) -> Floats:
        for factor in factors:
            values *= self.spread(factor)
        if weights is not None:
            values = values * self.spread(weights)

        shape = margin_shape(self.shape, axes)
        sums = np.bincount(self._position(axes), values.ravel(), prod(shape))
        return sums.astype(float, copy=False).reshape(shape)

    def times_exponential(self, values: Floats, logs: Sequence[Floats]) -> Floats:
        return _times_exponential(values, [self.spread(log) for log in logs])

    def groups(self, margins: Sequence[Axes]) -> list[Group]:
        """Make each margin a group of its own."""
        return [Group(axes, [m]) for m, axes in enumerate(margins)]

    def levels(self, positions: Ints) -> dict[int, Ints]:
        return {axis: codes[positions] for axis, codes in self.codes.items()}


class DerivedCells(ListedCells):
    """These are other cells with more axes after their own. A level on a new axis follows from those on two old ones.

    Values are laid out as those other cells have them. Each of `derived` is two axes, and a table of the new level at
    each pair of their levels.
    """

    def __init__(self, cells: GridCells | ListedCells, derived: Sequence[tuple[Axes, Ints]]) -> None:
        self.layout = cells.shape if isinstance(cells, GridCells) else cells.codes[0].shape
        own = cells.levels(np.arange(prod(self.layout)))

        shape = list(cells.shape)
        codes = list(own.values())
        for axes, table in derived:
            shape.append(int(table.max()) + 1)
            codes.append(table[tuple(own[axis] for axis in axes)])
        super().__init__(shape, codes)

    def spread(self, margin: Floats) -> Floats:
        return super().spread(margin).reshape(self.layout)


Cells = GridCells | ListedCells


def margins_of(cells: Cells, values: Floats, margins: Sequence[Axes], factors: Sequence[Floats] = ()) -> list[Floats]:
    """Sum `values` to many margins, in one pass for each group. The first pass also multiplies them by `factors`."""
    found: dict[int, Floats] = {}
    for axes, members in cells.groups(margins):
        group_margin = cells.margin(values, axes, factors)
        factors = ()
        for m in members:
            found[m] = sum_to(group_margin, margins[m])
    return [found[m] for m in range(len(margins))]


def fewest_cells_moved(shape: tuple[int, ...], margins: list[Axes]) -> int:
    """Return the number of cells in the grid, over the number in its largest margin.

    No change of parameters that alters the log hazard alters it in fewer cells of the grid than this. So if fewer cells
    than this are missing or empty, the rest determine the fit, and the estimate is finite.
    """
    largest_margin = max(prod(shape[axis] for axis in axes) for axes in margins)
    return prod(shape) // largest_margin
