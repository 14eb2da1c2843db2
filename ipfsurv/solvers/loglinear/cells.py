"""Layouts of cells: every cell of a grid, or a list of the occupied ones; and either, with derived axes.

A margin keeps every axis of the grid, with length 1 where it was summed out, so margins broadcast.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import groupby
from math import prod
from typing import Any

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints, blocks, cores, in_threads

Axes = tuple[int, ...]

_THREADED_CELLS = 1 << 20
"""A pass over fewer is done before a thread wakes."""
_SHRINK = 32
"""A group's own margin is this many times smaller than the cube, so work on it is nearly free."""


def margin_shape(shape: Sequence[int], axes: Axes) -> tuple[int, ...]:
    return tuple(n if axis in axes else 1 for axis, n in enumerate(shape))


@lru_cache(maxsize=4096)
def _summing(shape: tuple[int, ...], axes: Axes) -> tuple[list[tuple[int, int, int]], tuple[int, ...]]:
    """Neighbouring axes go at once, longest run first: the shapes to sum the middle of, and the final shape."""
    runs = [(kept, prod(shape[a] for a in run)) for kept, run in groupby(range(len(shape)), lambda a: a in axes)]
    lengths, steps = [length for _, length in runs], []
    for run in sorted((i for i, (kept, n) in enumerate(runs) if not kept and n > 1), key=lambda i: -lengths[i]):
        steps.append((prod(lengths[:run]), lengths[run], prod(lengths[run + 1 :])))
        lengths[run] = 1
    return steps, margin_shape(shape, axes)


def sum_to(array: Floats, axes: Axes) -> Floats:
    """The margin on `axes`, several times faster than `sum`. It may be a view of the array."""
    steps, shape = _summing(array.shape, axes)
    for step in steps:
        array = np.einsum("ijk->ik", array.reshape(step))
    return array.reshape(shape)


def _weighted_sum_to(array: Floats, weights: Floats, axes: Axes) -> Floats:
    """The margin of `array` × `weights`, which is another margin, in one reading of the array."""
    runs = groupby(range(array.ndim), lambda axis: (axis in axes, weights.shape[axis] > 1))
    kinds, lengths = zip(*((kind, prod(array.shape[axis] for axis in run)) for kind, run in runs), strict=True)
    kept, weighted = ([i for i, kind in enumerate(kinds) if kind[which]] for which in (0, 1))
    weights = weights.reshape([lengths[i] for i in weighted])
    total = np.einsum(array.reshape(lengths), range(len(kinds)), weights, weighted, kept)
    return total.reshape(margin_shape(array.shape, axes))


def grid(shape: Sequence[int], axes: Axes) -> dict[int, Ints]:
    """The level of each axis in every cell of a margin."""
    lengths = [shape[axis] for axis in axes]
    return dict(zip(axes, np.indices(lengths).reshape(len(axes), prod(lengths)), strict=True))


def _times_exponential(values: Floats, logs: Sequence[Floats]) -> Floats:
    total = np.zeros(values.shape)
    for log in logs:
        total += log
    total *= values > 0
    np.exp(total, out=total)
    total *= values
    return total


class GridCells:
    """Values are an array of the grid's own shape."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)

    def spread(self, margin: Floats) -> Floats:
        return margin

    def margin(
        self, values: Floats, axes: Axes, factors: Sequence[Floats] = (), weights: Floats | None = None
    ) -> Floats:
        """Multiply `values` in place by each factor, and sum to `axes`: a slab of the first axis on each core.

        `weights` are one more factor, which counts in the sum but leaves `values` as they are.
        """

        def slab(rows: Any) -> Floats:
            def of(margin: Floats) -> Floats:
                return margin[rows] if margin.shape[:1] > (1,) else margin

            part = values[rows]
            for factor in factors:
                part *= of(factor)
            return sum_to(part, axes) if weights is None else _weighted_sum_to(part, of(weights), axes)

        if values.size < _THREADED_CELLS:
            return np.array(slab(...))
        parts = in_threads(slab, blocks(len(values), -(-len(values) // cores())))
        return np.concatenate(parts) if 0 in axes else sum(parts, np.zeros(()))

    def times_exponential(self, values: Floats, logs: Sequence[Floats]) -> Floats:
        """`values` × exp(the sum of some margins), and 0 wherever `values` is, however large that sum."""
        spans = [tuple(axis for axis, n in enumerate(log.shape) if n > 1) for log in logs]
        sums = [reduce(np.add, (logs[m] for m in members)) for _, members in self.groups(spans)]
        if values.size < _THREADED_CELLS:
            return _times_exponential(values, sums)
        out = np.empty(self.shape)

        def slab(rows: slice) -> None:
            out[rows] = _times_exponential(values[rows], [log[rows] if len(log) > 1 else log for log in sums])

        in_threads(slab, blocks(len(values), _THREADED_CELLS * len(values) // values.size))
        return out

    def groups(self, margins: Sequence[Axes]) -> list[tuple[Axes, list[int]]]:
        """Group margins so that each group leaves out some axes: one pass over the cells then serves the group."""
        greedy = self._greedy_groups(margins)
        by_runs = self._groups_by_runs(margins) if prod(self.shape) >= _THREADED_CELLS else None
        return by_runs if by_runs is not None and len(by_runs) <= len(greedy) else greedy

    def _groups_by_runs(self, margins: Sequence[Axes]) -> list[tuple[Axes, list[int]]] | None:
        """Each group leaves out neighbouring axes, which gives NumPy long inner loops. None if that cannot be."""
        runs: list[list[int]] = [[]]
        for axis in range(len(self.shape)):
            if min(prod(self.shape[a] for a in runs[-1]), prod(self.shape[axis:])) >= _SHRINK:
                runs.append([])
            runs[-1].append(axis)
        left, groups = list(range(len(margins))), []
        for run in runs:
            if members := [m for m in left if not set(run) & set(margins[m])]:
                groups.append((tuple(sorted({axis for m in members for axis in margins[m]})), members))
                left = [m for m in left if m not in members]
        return None if left else groups

    def _greedy_groups(self, margins: Sequence[Axes]) -> list[tuple[Axes, list[int]]]:
        size = prod(self.shape)
        left, groups = list(range(len(margins))), []
        while left:
            kept, members = {axis for m in left for axis in margins[m]}, left
            while prod(self.shape[axis] for axis in kept) > max(size // _SHRINK, 4096):
                without = {axis: [m for m in members if axis not in margins[m]] for axis in sorted(kept)}
                fewer = without[max(without, key=lambda axis: (len(without[axis]), self.shape[axis]))]
                if not fewer:
                    break
                kept, members = {axis for m in fewer for axis in margins[m]}, fewer
            groups.append((tuple(sorted(kept)), members))
            left = [m for m in left if m not in members]
        return groups

    def levels(self, positions: Ints) -> dict[int, Ints]:
        return dict(enumerate(np.unravel_index(positions, self.shape)))


class ListedCells:
    """Values are a vector, with one entry for each listed cell."""

    def __init__(self, shape: Sequence[int], codes: Sequence[Ints]) -> None:
        self.shape = tuple(shape)
        self.codes = dict(enumerate(codes))
        self._positions: dict[Axes, Ints] = {}

    def _position(self, axes: Axes) -> Ints:
        axes = tuple(axis for axis in axes if self.shape[axis] > 1)
        if axes not in self._positions:
            position = np.zeros(len(self.codes[0]), np.intp)
            for axis in axes:
                position = position * self.shape[axis] + self.codes[axis]
            self._positions[axes] = position
        return self._positions[axes]

    def spread(self, margin: Floats) -> Floats:
        return margin.ravel()[self._position(tuple(axis for axis, n in enumerate(margin.shape) if n > 1))]

    def margin(
        self, values: Floats, axes: Axes, factors: Sequence[Floats] = (), weights: Floats | None = None
    ) -> Floats:
        for factor in factors:
            values *= self.spread(factor)
        if weights is not None:
            values = values * self.spread(weights)
        shape = margin_shape(self.shape, axes)
        return np.bincount(self._position(axes), values, prod(shape)).astype(float, copy=False).reshape(shape)

    def times_exponential(self, values: Floats, logs: Sequence[Floats]) -> Floats:
        return _times_exponential(values, [self.spread(log) for log in logs])

    def groups(self, margins: Sequence[Axes]) -> list[tuple[Axes, list[int]]]:
        return [(axes, [m]) for m, axes in enumerate(margins)]

    def levels(self, positions: Ints) -> dict[int, Ints]:
        return {axis: codes[positions] for axis, codes in self.codes.items()}


class DerivedCells(ListedCells):
    """Other cells, with more axes after their own, on which each cell's level follows from its levels on two of those.

    Values are laid out as those other cells have them. Each of `derived` is two axes, and the level at each pair of
    their levels.
    """

    def __init__(self, cells: GridCells | ListedCells, derived: Sequence[tuple[Axes, Ints]]) -> None:
        self.layout = cells.shape if isinstance(cells, GridCells) else cells.codes[0].shape
        own = cells.levels(np.arange(prod(self.layout)))
        codes = [table[tuple(own[axis] for axis in axes)] for axes, table in derived]
        super().__init__([*cells.shape, *(int(table.max()) + 1 for _, table in derived)], [*own.values(), *codes])

    def spread(self, margin: Floats) -> Floats:
        return super().spread(margin).reshape(self.layout)

    def margin(
        self, values: Floats, axes: Axes, factors: Sequence[Floats] = (), weights: Floats | None = None
    ) -> Floats:
        for factor in factors:
            values *= self.spread(factor)
        if weights is not None:
            values = values * self.spread(weights)
        return super().margin(values.ravel(), axes)


Cells = GridCells | ListedCells


def margins_of(cells: Cells, values: Floats, margins: Sequence[Axes], factors: Sequence[Floats] = ()) -> list[Floats]:
    """Many margins, in one pass for each group. The first pass also multiplies `values` by the factors."""
    found: dict[int, Floats] = {}
    for axes, members in cells.groups(margins):
        small = cells.margin(values, axes, () if found else factors)
        found |= {m: sum_to(small, margins[m]) for m in members}
    return [found[m] for m in range(len(margins))]


def fewest_cells_moved(shape: tuple[int, ...], margins: list[Axes]) -> int:
    """No change of parameters that alters the log hazard alters it in fewer cells of the grid than this.

    So if fewer cells than this are missing or empty, the rest determine the fit, and the estimate is finite.
    """
    return prod(shape) // max(prod(shape[axis] for axis in axes) for axes in margins)
