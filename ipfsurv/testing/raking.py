"""Raking problems whose verdict is known by construction.

The margins are those of a drawn table, the *truth*. If that is positive wherever the seed is, the problem is interior.

For the other kinds, take some axes that no margin has together, though every fewer of them share one, and split each
into low and high levels. That makes a 2 × 2 × ... table of corners, in which the margins fix everything but the
alternating sum. So they fix the difference of two corners that differ on two axes, and the sum of two that differ on
three. Holding that at zero forces a corner to zero, and asking more of it than the seed allows is infeasible.
"""

import weakref
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
from hypothesis import strategies as st

from ipfsurv.errors import DataError, check_choice
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.loglinear.cells import Axes
from ipfsurv.testing.strategies import AMOUNTS, check_shares, filled, generators, kept, labelled, shapes

Kind = Literal["interior", "boundary", "infeasible", "zero targets"]

_WHOLE_AMOUNTS = st.sampled_from([1, 2, 3, 5, 7, 13])
"""These are the cells of a seed of integers."""
_FRACTIONS = (1.0, 0.25, 0.375)
"""The truth is counted in one of these units. They are exact in binary, so margins still agree to the last digit."""
SCALES = (1.0, 2.0**-40, 2.0**40, 2.0**-20, 2.0**20)
"""A seed, and its targets, are multiplied by one of these: from about 1e-12 to 1e12, and again exactly."""
_MODERATE_SCALES = (1.0, 2.0**-10, 2.0**20)
"""Labelled targets stay within reach of a test that has an absolute tolerance, as a linear programme does."""

_drawn: dict[int, Floats] = {}
"""By the id of each drawn seed that is still alive, this holds a copy that no user can reach."""


class Problem(NamedTuple):
    """This is a seed, with its margins by their axes."""

    seed: Floats
    margins: dict[Axes, Floats]


def raking_problems(
    kind: Kind = "interior",
    *,
    min_dims: int = 2,
    max_dims: int = 3,
    min_levels: int = 2,
    max_levels: int = 4,
    max_count: int = 20,
    sparsity: float = 0.2,
    arrays: bool = False,
) -> st.SearchStrategy[tuple[Any, Any]]:
    """A strategy for a seed and margins whose verdict is known by construction.

    Some seeds already fit their first or last margin, some targets are fractions, and some margins have their axes out
    of order. Seeds are scaled by anything from 1e-12 to 1e12, and targets from 1e-3 to 1e6.

    Parameters
    ----------
    kind : {"interior", "boundary", "infeasible", "zero targets"}, default "interior"
        Whether some table that meets the margins is positive wherever the seed is; every such table has a zero where
        the seed has none; there is no such table; or the problem is interior but for a target of zero over cells that
        are positive in the seed.
    min_dims : int, default 2
        The fewest dimensions, which are called a, b, c and so on.
    max_dims : int, default 3
        The most dimensions.
    min_levels : int, default 2
        The fewest levels of each, which are labelled 0, 1, 2 and so on.
    max_levels : int, default 4
        The most levels of each.
    max_count : int, default 20
        The most in one cell of the table whose margins are the targets, before it is scaled.
    sparsity : float, default 0.2
        About this share of the seed is zero, beside any zeros that the kind needs.
    arrays : bool, default False
        Draw a NumPy array and a dict `{axes: margin}`, and not a DataArray and a list of them. Some seeds are then of
        integers, and targets too are scaled from 1e-12 to 1e12.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        Of pairs of a seed and its margins. The margins agree with each other, and every positive target has some
        positive cell of the seed under it.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> from hypothesis import find
    >>> from ipfsurv import testing
    >>> seed, margins = find(testing.raking_problems("interior"), lambda problem: True)
    >>> seed.shape, ips.ipf(seed, margins).status
    ((2, 2), 'converged')
    """
    check_choice("kind", kind, ("interior", "boundary", "infeasible", "zero targets"))
    check_shares(sparsity=sparsity)
    if min(min_dims, min_levels) < 2:
        raise DataError("A raking problem needs at least 2 dimensions, of at least 2 levels.")

    @st.composite
    def of_shape(draw: st.DrawFn, shape: list[int]) -> tuple[Any, Any]:
        is_whole = arrays and draw(st.booleans())
        amounts = _WHOLE_AMOUNTS if is_whole else AMOUNTS
        problem = draw(plain_problems(kind, shape, amounts, max_count, sparsity))

        scale = draw(st.sampled_from(SCALES if arrays else _MODERATE_SCALES))
        problem = with_targets_times(problem, scale * draw(st.sampled_from(_FRACTIONS)))
        problem = draw(with_axes_in_any_order(problem))
        if is_whole:
            problem = Problem(problem.seed.astype(np.int64), problem.margins)
        elif kind != "zero targets" and draw(st.booleans()):
            problem = draw(fitting_one_margin(problem))
        else:
            problem = Problem(problem.seed * draw(st.sampled_from(SCALES)), problem.margins)
        return _handed_over(problem, arrays)

    return shapes(min_dims, max_dims, min_levels, max_levels).flatmap(of_shape)


@st.composite
def plain_problems(
    draw: st.DrawFn, kind: Kind, shape: list[int], amounts: st.SearchStrategy[Any], max_count: int, sparsity: float
) -> Problem:
    """Draw a problem in floats of ordinary size, whose targets are whole and have their axes in order."""
    margins = draw(_margins(len(shape)))
    seed = draw(filled(shape, amounts))
    truth = draw(filled(shape, st.integers(1, max_count)))

    in_seed = draw(kept(shape, sparsity)).copy()
    in_seed.flat[0] = True
    in_truth = in_seed
    if kind == "zero targets":
        in_seed.flat[-1] = True
        in_truth = in_seed & ~_under_last_target(shape, draw(st.sampled_from(margins)))
    elif kind != "interior":
        in_seed, in_truth = _cornered(draw, kind, in_seed, _never_together(margins, len(shape)))
    return Problem(seed * in_seed, {axes: margin_of(truth * in_truth, axes) for axes in margins})


def margin_of(table: Floats, axes: Axes) -> Floats:
    """Sum a table to some axes, in the order given."""
    return np.array(np.einsum(table, range(table.ndim), axes), order="C")


def with_targets_times(problem: Problem, factor: float) -> Problem:
    return Problem(problem.seed, {axes: margin * factor for axes, margin in problem.margins.items()})


@st.composite
def with_axes_in_any_order(draw: st.DrawFn, problem: Problem) -> Problem:
    """Shuffle the axes within each margin."""
    margins = {}
    for axes, margin in problem.margins.items():
        order = draw(st.permutations(range(len(axes))))
        margins[tuple(axes[place] for place in order)] = margin.transpose(order).copy()
    return Problem(problem.seed, margins)


@st.composite
def fitting_one_margin(draw: st.DrawFn, problem: Problem) -> Problem:
    """Scale the seed to its first or its last margin, which leaves the solution as it was."""
    axes = list(problem.margins)[draw(st.sampled_from([0, -1]))]
    sums, targets = margin_of(problem.seed, axes), problem.margins[axes]

    # Cells under a target of zero stay positive, or the problem would be of another kind.
    ratios = np.divide(targets, sums, out=np.ones(sums.shape), where=(sums > 0) & (targets > 0))
    every_axis = range(problem.seed.ndim)
    return Problem(np.einsum(problem.seed, every_axis, ratios, axes, every_axis), problem.margins)


def _handed_over(problem: Problem, arrays: bool) -> tuple[Any, Any]:
    """Give a problem in the form that was asked for, and keep a copy of its seed while that lives."""
    values = np.array(problem.seed, order="C")
    _drawn[id(values)] = values.copy()
    weakref.finalize(values, _drawn.pop, id(values))
    if arrays:
        return values, problem.margins

    seed = labelled(values)
    return seed, [labelled(margin, axes) for axes, margin in problem.margins.items()]


def as_drawn(seed: Floats) -> Floats | None:
    """Return what this very array held when `raking_problems` drew it; or None, if that never drew it."""
    return _drawn.get(id(seed))


def _under_last_target(shape: list[int], axes: Axes) -> Mask:
    under = np.zeros(shape, bool)
    under[tuple(-1 if axis in axes else slice(None) for axis in range(len(shape)))] = True
    return under


def _margins(count: int) -> st.SearchStrategy[list[Axes]]:
    """Draw the axes of some margins. Together they cover every axis, and none covers all."""
    single = [(axis,) for axis in range(count)]
    joint = [axes for order in range(2, min(count, 4)) for axes in combinations(range(count), order)]
    chosen = st.lists(st.booleans(), min_size=len(joint), max_size=len(joint))
    return chosen.map(lambda flags: generators(single + [axes for axes, on in zip(joint, flags, strict=True) if on]))


def _never_together(margins: list[Axes], count: int) -> Axes:
    """Return the fewest axes that lie in no one margin."""
    sets = (axes for order in range(2, count + 1) for axes in combinations(range(count), order))
    return next(axes for axes in sets if not any(set(axes) <= set(margin) for margin in margins))


def _cornered(draw: st.DrawFn, kind: Kind, in_seed: Mask, axes: Axes) -> tuple[Mask, Mask]:
    """Empty some corners of `axes`, as the top of this file explains. Return the cells of the seed and of the truth."""
    shape = in_seed.shape
    levels = np.indices(shape)
    cuts = [draw(st.integers(1, size - 1)) if axis in axes else 0 for axis, size in enumerate(shape)]

    # A cell's corner has a binary digit for each of the axes, which is 1 where its level is high.
    corner = sum((levels[axis] >= cuts[axis]) << place for place, axis in enumerate(axes))
    by_sum = len(axes) > 2 and draw(st.booleans())
    low = corner == 0
    other = corner == (0b111 if by_sum else 0b11)

    # The first cell of each corner stays in the seed, so that no target is left without any.
    firsts = np.all([(level == 0) | (level == cut) for level, cut in zip(levels, cuts, strict=True)], axis=0)
    in_seed = in_seed | firsts
    in_truth = in_seed & ~low & ~other

    if kind == "infeasible":
        return in_seed & ~low & ~(other & by_sum), in_truth | (low & firsts)
    if by_sum:
        return in_seed, in_truth
    return in_seed & ~low, in_truth
