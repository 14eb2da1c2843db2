"""A margin of a large grid times several multipliers is found in one compiled pass, which writes no table.

The grid is seen as rows, each of which holds its last few axes. Within a row, a multiplier that has none of those axes
is one number, and any other is a vector. So is the margin. The pass takes up to two such vectors. With more,
it is no quicker than NumPy's passes, which write each multiplier into the table.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints, cores, in_threads
from ipfsurv.solvers.kernel import Kernel
from ipfsurv.solvers.loglinear.cells import Axes, margin_shape, sum_to

_SHORTEST_ROW = 64
"""A row takes in axes from the last until it is this long, so that its loops run in vector instructions."""
_SHRINK = 8
"""The pass is of use only if each multiplier, laid out along whole rows, is this many times smaller than the grid."""
_CELLS_FOR_A_STEP = 100
"""Over a whole fit, compiling saves about the time of one step in Python for every so many cells."""

Shape = tuple[int, ...]


def _add_rows(
    cells: Floats, rows: Ints, weights: Floats, vectors: Floats, vector_rows: Ints, sums: Floats, sum_rows: Ints
) -> None:
    """Add some rows of the cells, each times its weight and its vectors, to their rows of `sums`.

    `vector_rows[row]` says which two of the vectors those are. If `sums` has one column, each row is added up.
    """
    # No view of a row is taken, since numba counts the references to each, and both cores would wait on that count.
    width = cells.shape[1]
    for row in rows:
        first, second = vector_rows[row, 0], vector_rows[row, 1]
        place, weight = sum_rows[row], weights[row]
        if sums.shape[1] == width:
            for k in range(width):
                sums[place, k] += weight * cells[row, k] * vectors[first, k] * vectors[second, k]
        else:
            total = 0.0
            for k in range(width):
                total += cells[row, k] * vectors[first, k] * vectors[second, k]
            sums[place, 0] += weight * total


_KERNEL = Kernel(_add_rows, any_order=True)


def pays(shape: Shape, groups: Sequence[Axes]) -> bool:
    """Say whether a run of IPF with multipliers on these axes is to be made by contraction. Runs add up."""
    first = _first_in_row(shape)
    laid_out = [_along_rows(shape, margin_shape(shape, axes), first) for axes in groups]
    vectors = sum(prod(own[first:]) > 1 for own in laid_out)
    if vectors > 2 or _SHRINK * max(map(prod, laid_out)) > prod(shape):
        return False
    return _KERNEL.pays(prod(shape) / _CELLS_FOR_A_STEP)


def contracted(values: Floats, factors: Sequence[Floats], axes: Axes) -> Floats:
    """Return the margin on `axes` of a grid in C order times some factors. With every axis, it is the product."""
    plan = _plan(values.shape, tuple(factor.shape for factor in factors), axes)
    cells = values.reshape(len(plan.sum_rows), -1)
    width = cells.shape[1]

    weights = np.ones(len(cells))
    vectors = [np.ones((1, width))]
    for factor, shape, rows in zip(factors, plan.factor_shapes, plan.weight_rows, strict=True):
        if rows is None:
            vectors.append(np.broadcast_to(factor, shape).reshape(-1, width))
        else:
            weights *= factor.ravel()[rows]
    all_vectors = np.concatenate(vectors)

    def new_sums() -> Floats:
        return np.zeros(plan.sums_shape).reshape(plan.sum_rows[-1] + 1, -1)

    shared = new_sums() if plan.shares_sums else None

    def part(rows: Ints) -> Floats:
        sums = new_sums() if shared is None else shared
        _KERNEL.compiled(cells, rows, weights, all_vectors, plan.vector_rows, sums, plan.sum_rows)
        return sums

    parts = in_threads(part, plan.parts)
    total = reduce(np.add, parts) if shared is None else shared
    return sum_to(total.reshape(plan.sums_shape), axes)


class _Plan(NamedTuple):
    """This is all that a pass needs to know of the shapes of the grid, its factors and its margin."""

    factor_shapes: list[Shape]
    """These are the shapes of the factors, laid out along whole rows."""
    weight_rows: list[Ints | None]
    """For a factor that is one number within a row, this is the place of each row's. For any other it is None."""
    vector_rows: Ints
    sums_shape: Shape
    sum_rows: Ints
    parts: list[Ints]
    """These are the rows for each core."""
    shares_sums: bool
    """This says that no two parts add to the same sum."""


@lru_cache(maxsize=8)
def _plan(shape: Shape, factors: tuple[Shape, ...], axes: Axes) -> _Plan:
    first = _first_in_row(shape)

    def rows_of(margin: Shape) -> Ints:
        """Return, for each row of the grid, its row of a margin."""
        return np.broadcast_to(np.arange(prod(margin[:first])).reshape(margin[:first]), shape[:first]).flatten()

    # The first vector is of ones, and stands in for those that a row lacks.
    factor_shapes = [_along_rows(shape, own, first) for own in factors]
    vectors = [own for own in factor_shapes if prod(own[first:]) > 1]
    starts = np.cumsum([1, *(prod(own[:first]) for own in vectors)])
    vector_rows = [rows_of(own) + start for own, start in zip(vectors, starts, strict=False)]
    vector_rows += [np.zeros(prod(shape[:first]), np.intp)] * (2 - len(vectors))

    # Each core takes a run of rows, since memory is read fastest in order.
    sums_shape = _along_rows(shape, margin_shape(shape, axes), first)
    sum_rows = rows_of(sums_shape)
    parts = np.array_split(np.arange(len(sum_rows)), min(cores(), len(sum_rows)))
    shares_sums = all(sum_rows[one].max() < sum_rows[other].min() for one, other in pairwise(parts))

    weight_rows = [None if own in vectors else rows_of(own) for own in factor_shapes]
    return _Plan(factor_shapes, weight_rows, np.column_stack(vector_rows), sums_shape, sum_rows, parts, shares_sums)


def _first_in_row(shape: Shape) -> int:
    """Return the first of the axes that a row holds."""
    return next((axis for axis in reversed(range(len(shape))) if prod(shape[axis:]) >= _SHORTEST_ROW), 0)


def _along_rows(shape: Shape, of_margin: Shape, first: int) -> Shape:
    """Return the shape of a margin once it has all of a row's axes, unless it has none of them."""
    if prod(of_margin[first:]) == 1:
        return of_margin
    return of_margin[:first] + shape[first:]
