"""Raking problems whose verdict is known by construction.

The margins are those of a drawn table, the *truth*. If that is positive wherever the seed is, the problem is interior.

For the other kinds, take some axes that no margin has together, though every fewer of them share one, and split each
into low and high levels. That makes a 2 × 2 × ... table of corners, in which the margins fix everything but the
alternating sum. So they fix the difference of two corners that differ on two axes, and the sum of two that differ on
three. Holding that at zero forces a corner to zero, and asking more of it than the seed allows is infeasible.
"""

from itertools import combinations
from typing import Literal

import numpy as np
import xarray as xr
from hypothesis import strategies as st

from ipfsurv.errors import DataError, check_choice
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.loglinear.cells import Axes
from ipfsurv.testing.strategies import AMOUNTS, check_shares, filled, generators, kept, labelled, shapes

Kind = Literal["interior", "boundary", "infeasible"]


def raking_problems(
    kind: Kind = "interior",
    *,
    min_dims: int = 2,
    max_dims: int = 3,
    min_levels: int = 2,
    max_levels: int = 4,
    max_count: int = 20,
    sparsity: float = 0.2,
) -> st.SearchStrategy[tuple[xr.DataArray, list[xr.DataArray]]]:
    """A strategy for a seed and margins whose verdict is known by construction.

    Parameters
    ----------
    kind : {"interior", "boundary", "infeasible"}, default "interior"
        Whether some table that meets the margins is positive wherever the seed is; every such table has a zero where
        the seed has none; or there is no such table.
    min_dims : int, default 2
        The fewest dimensions, which are called a, b, c and so on.
    max_dims : int, default 3
        The most dimensions.
    min_levels : int, default 2
        The fewest levels of each, which are labelled 0, 1, 2 and so on.
    max_levels : int, default 4
        The most levels of each.
    max_count : int, default 20
        The most in one cell of the table whose margins are the targets.
    sparsity : float, default 0.2
        About this share of the seed is zero, beside any zeros that the kind needs.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        Of pairs of a seed and a list of margins. The margins agree with each other, and every positive target has some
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
    check_choice("kind", kind, ("interior", "boundary", "infeasible"))
    check_shares(sparsity=sparsity)
    if min(min_dims, min_levels) < 2:
        raise DataError("A raking problem needs at least 2 dimensions, of at least 2 levels.")

    @st.composite
    def of_shape(draw: st.DrawFn, shape: list[int]) -> tuple[xr.DataArray, list[xr.DataArray]]:
        margins = draw(_margins(len(shape)))
        seed, truth = draw(filled(shape, AMOUNTS)), draw(filled(shape, st.integers(1, max_count)))
        in_seed = draw(kept(shape, sparsity)).copy()
        in_seed.flat[0] = True
        if kind == "interior":
            seed, truth = seed * in_seed, truth * in_seed
        else:
            seed, truth = _cornered(draw, kind, seed, truth, in_seed, _never_together(margins, len(shape)))
        whole = labelled(truth)
        others = ([dim for axis, dim in enumerate(whole.dims) if axis not in axes] for axes in margins)
        return labelled(seed), [whole.sum(dims) for dims in others]

    return shapes(min_dims, max_dims, min_levels, max_levels).flatmap(of_shape)


def _margins(count: int) -> st.SearchStrategy[list[Axes]]:
    """Together they cover every axis, and none covers all."""
    single = [(axis,) for axis in range(count)]
    joint = [axes for order in range(2, min(count, 4)) for axes in combinations(range(count), order)]
    chosen = st.lists(st.booleans(), min_size=len(joint), max_size=len(joint))
    return chosen.map(lambda flags: generators(single + [axes for axes, on in zip(joint, flags, strict=True) if on]))


def _never_together(margins: list[Axes], count: int) -> Axes:
    """The fewest axes that lie in no one margin."""
    sets = (axes for order in range(2, count + 1) for axes in combinations(range(count), order))
    return next(axes for axes in sets if not any(set(axes) <= set(margin) for margin in margins))


def _cornered(
    draw: st.DrawFn, kind: Kind, seed: Floats, truth: Floats, in_seed: Floats, axes: Axes
) -> tuple[Floats, Floats]:
    levels = np.indices(seed.shape)
    cuts = [draw(st.integers(1, seed.shape[axis] - 1)) if axis in axes else 0 for axis in range(seed.ndim)]
    corner = sum((levels[axis] >= cuts[axis]) << place for place, axis in enumerate(axes))
    firsts = np.all([(level == 0) | (level == cut) for level, cut in zip(levels, cuts, strict=True)], axis=0)
    in_seed = in_seed | firsts  # one cell of each corner stays, so that no target is left without any
    by_sum = len(axes) > 2 and draw(st.booleans())
    low, other = corner == 0, corner == (0b111 if by_sum else 0b11)
    in_truth = in_seed & ~low & ~other
    if kind == "infeasible":
        in_truth |= low & firsts
        in_seed = in_seed & ~low & ~(other & by_sum)
    elif not by_sum:
        in_seed = in_seed & ~low
    return seed * in_seed, truth * in_truth
