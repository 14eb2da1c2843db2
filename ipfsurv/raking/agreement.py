"""Margins checked against each other, and against the zeros of the seed."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from ipfsurv.errors import DataError, show
from ipfsurv.raking.margins import Levels, Margin, grouped
from ipfsurv.solvers.arrays import Floats, Ints, Mask, divide
from ipfsurv.solvers.loglinear.cells import GridCells, margins_of
from ipfsurv.solvers.loglinear.layouts import Listed
from ipfsurv.wording import option

Groups = dict[int, Ints]
"""By axis, the group of each of a margin's levels."""

_MOST_SWEEPS = 1000
"""In rescaling one margin to others, which most often takes one."""


def reconciled(given: Sequence[Margin], rescale: bool, tolerance: float) -> list[Margin]:
    """Margins that agree. Those in short floats are adjusted by what their rounding explains; with `rescale`, any."""
    margins, order = list(given), list(range(len(given)))
    if not rescale:
        for first, second in combinations(margins, 2):
            _check_agreement(first, second, tolerance, rescale)
        order.sort(key=lambda m: margins[m].precision)
    for place, m in enumerate(order):
        if place and (rescale or margins[m].precision):
            margins[m] = _rescaled(margins[m], [margins[earlier] for earlier in order[:place]])
    if rescale:
        for first, second in combinations(margins, 2):
            _check_agreement(first, second, tolerance, rescale)
    return margins


def outermost(margins: Sequence[Margin]) -> list[Margin]:
    """One that lies within another says nothing more, and would join blocks that are independent."""
    kept: list[Margin] = []
    for margin in margins:
        if not np.isnan(margin.targets).all() and not any(_implies(other, margin) for other in kept):
            kept = [*(other for other in kept if not _implies(margin, other)), margin]
    return kept


def _implies(fine: Margin, coarse: Margin) -> bool:
    return (
        {*coarse.axes} <= {*fine.axes}
        and fine.is_complete
        and all(_common(fine.levels[axis], own)[1].max() + 1 == len(own) for axis, own in coarse.levels.items())
    )


def _common(a: Levels, b: Levels) -> tuple[Ints, Ints]:
    """The finest groups that are made of whole levels of both: the group of each level of `a`, and of each of `b`."""
    if np.array_equal(a.codes, b.codes):
        return np.arange(len(a)), np.arange(len(b))
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array((np.ones(len(a.codes)), (a.codes, b.codes + len(a))), (len(a) + len(b),) * 2)
    groups = connected_components(links, directed=False)[1]
    return groups[: len(a)], groups[len(a) :]


def _shared(a: Margin, b: Margin) -> tuple[Groups, Groups]:
    """How each is summed to what both determine."""
    pairs = {axis: _common(a.levels[axis], b.levels[axis]) for axis in a.axes if axis in b.axes}
    return {axis: pair[0] for axis, pair in pairs.items()}, {axis: pair[1] for axis, pair in pairs.items()}


def _rescaled(margin: Margin, earlier: Sequence[Margin]) -> Margin:
    """Raked to what it shares with the margins before it. A sum with a free target in it is left alone."""
    under, wanted = [], []
    for other in earlier:
        ours, theirs = _shared(margin, other)
        sums = np.where(np.isnan(grouped(margin.targets, ours)), np.nan, grouped(other.targets, theirs))
        shared = Margin("", {axis: Levels(codes, {}) for axis, codes in ours.items()}, sums)
        under.append(shared.places(margin.targets.shape))
        wanted.append(sums.ravel())
    layout, known = Listed(under, wanted), np.nan_to_num(margin.targets).ravel()
    with np.errstate(all="ignore"):
        targets = layout.scale(known, layout.targets, 1e-13, _MOST_SWEEPS, (200, 0.99)).array
    if not np.isfinite(targets).all():
        return margin
    return replace(margin, targets=np.where(np.isnan(margin.targets), np.nan, targets.reshape(margin.targets.shape)))


def _check_agreement(a: Margin, b: Margin, tolerance: float, rescaled: bool) -> None:
    ours, theirs = _shared(a, b)
    first, second = grouped(a.targets, ours), grouped(b.targets, theirs)
    gap, size = np.abs(first - second), np.maximum(first, second)
    # However large the totals, a gap of 1 is never rounding in a 64-bit float.
    allowed = np.minimum(max(tolerance / 2, 1e-14) * size, np.maximum(0.5, 1e-14 * first))
    excess = np.nan_to_num(divide(gap, np.maximum(allowed, max(a.precision, b.precision) * size)))
    if excess.max() <= 1:
        return
    worst = np.unravel_index(excess.argmax(), excess.shape)
    places = [
        _group_name(a.levels[axis], ours[axis] == worst[axis], b.levels[axis], theirs[axis] == worst[axis])
        for axis in ours
        if excess.shape[axis] > 1 or len(a.levels[axis]) == len(b.levels[axis]) == 1
    ]
    where = f"at ({', '.join(places)})" if places else "in total"
    advice = f"Correct them, or pass {option('rescale', True)} to adjust later margins to earlier ones."
    if rescaled:
        advice = f"The zeros of {b.name} keep rescaling from mending that. Correct them, or give that margin first."
    raise DataError(
        f"The targets of {a.name} and {b.name} disagree {where}: {show(first[worst])} against "
        f"{show(second[worst])}, a gap of {gap[worst]:.6g}. {advice}"
    )


def _group_name(a: Levels, in_a: Mask, b: Levels, in_b: Mask) -> str:
    """By the margin that has fewer levels in it."""
    levels, members = (a, in_a) if in_a.sum() <= in_b.sum() else (b, in_b)
    return " + ".join(levels.name(int(place)) for place in np.flatnonzero(members))


def sums_under(table: Floats, margins: Sequence[Margin]) -> list[Floats]:
    """What a table adds to under the targets of each margin."""
    sums = margins_of(GridCells(table.shape), table, [margin.axes for margin in margins])
    return [margin.sums(own) for margin, own in zip(margins, sums, strict=True)]


def check_reachable(seed: Floats, margins: Sequence[Margin]) -> None:
    """Refuse a target with no cell to fill. Where all margins share a dimension, that spoils one zone only."""
    kept = outermost(margins)
    if len(kept) > 1 and any(seed.shape[axis] > 1 for axis in set.intersection(*({*m.axes} for m in kept))):
        return
    open_cells = seed > 0
    for margin in (margin for margin in margins if not margin.targets.all()):
        open_cells &= margin.spread(margin.targets != 0)
    if open_cells.all():
        return
    for margin, count in zip(margins, sums_under(open_cells.astype(float, order="C"), margins), strict=True):
        if (hopeless := (margin.targets > 0) & (count == 0)).any():
            raise DataError(
                f"In {margin.name} the target at {margin.cell(hopeless.argmax())} is "
                f"{show(margin.targets[hopeless][0])}, but every cell under it is zero in the seed or under another "
                "margin. Give the seed a positive value there."
            )
