"""Margins are checked against each other, and against the zeros of the seed."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from ipfsurv.errors import DataError, plural, show
from ipfsurv.grouped.cross_table import Axis, CrossTable
from ipfsurv.raking.margins import Levels, Margin, grouped, sums_under
from ipfsurv.solvers.arrays import Floats, Ints, divide
from ipfsurv.solvers.loglinear.layouts import Listed
from ipfsurv.wording import option

Groups = dict[int, Levels]
"""By axis, these group the levels of a margin, as a margin's own levels group those of the seed."""

_MOST_SWEEPS = 1000
"""Rescaling one margin to others stops after this many sweeps. Most often it takes one."""
_ROUNDING = 1e-14
"""Sums that should be equal can differ by this share, through the rounding of floats alone."""
_WORTH_SAYING = 1e-12
"""Rescaling has changed a target if it moved it by more than this share."""


def reconciled(given: Sequence[Margin], rescale: bool, tolerance: float) -> list[Margin]:
    """Return margins that agree, or refuse them.

    With `rescale`, each is adjusted to those before it. Otherwise only those in short floats are, by what their
    rounding explains.
    """
    margins = list(given)
    order = list(range(len(given)))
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


def changes(given: Sequence[Margin], rescaled: Sequence[Margin]) -> list[str]:
    """Say what rescaling did to each margin that it changed."""
    notes = []
    for old, new in zip(given, rescaled, strict=True):
        is_positive = old.targets > 0
        factors = np.where(is_positive, divide(new.targets, old.targets), 1)
        is_changed = np.abs(factors - 1) > _WORTH_SAYING
        if not is_changed.any():
            continue

        totals = f"from {np.nansum(old.targets):,.10g} to {np.nansum(new.targets):,.10g}"
        if np.ptp(factors[is_positive]) <= _WORTH_SAYING * factors.max():
            notes.append(f"The targets of {old.name} were scaled by {factors[is_positive][0]:.6g}, {totals} in all.")
            continue

        most = np.abs(factors - 1).argmax()
        notes.append(
            f"In {old.name}, {plural(int(is_changed.sum()), 'target')} had to be adjusted to agree with the margins "
            f"before it. Their total went {totals}, and the largest change was at {old.cell(most)}, from "
            f"{old.targets.flat[most]:,.7g} to {new.targets.flat[most]:,.7g}."
        )
    return notes


def outermost(margins: Sequence[Margin]) -> list[Margin]:
    """Leave out each margin that lies within another. It says nothing more, and would join independent blocks."""
    kept: list[Margin] = []
    for margin in margins:
        is_all_free = not margin.is_complete and np.isnan(margin.targets).all()
        if not is_all_free and not any(_implies(other, margin) for other in kept):
            kept = [other for other in kept if not _implies(margin, other)]
            kept.append(margin)
    return kept


def _implies(fine: Margin, coarse: Margin) -> bool:
    """Say whether every target of one margin is a sum of known targets of another."""
    if not (coarse.levels.keys() <= fine.levels.keys() and fine.is_complete):
        return False
    return all(_common(fine.levels[axis], own)[1].size == own.size for axis, own in coarse.levels.items())


def _common(a: Levels, b: Levels) -> tuple[Levels, Levels]:
    """Find the finest groups that are made of whole levels of both. Return them as groups of `a`, and of `b`."""
    if a.codes is None and b.codes is None:
        return Levels(a.size, None), Levels(b.size, None)

    of_seed = np.arange(max(len(codes) for codes in (a.codes, b.codes) if codes is not None))
    of_a, of_b = common_groups(a.of(of_seed), b.of(of_seed), a.size, b.size)
    return Levels.of_groups(of_a), Levels.of_groups(of_b)


def common_groups(first: Ints, second: Ints, first_size: int, second_size: int) -> list[Ints]:
    """Group the levels of two factors, given both codes of some rows. Levels that share a row share a group."""
    from scipy.sparse.csgraph import connected_components

    size = first_size + second_size
    links = sparse.coo_array((np.ones(len(first)), (first, second + first_size)), (size, size))
    return np.split(connected_components(links, directed=False)[1], [first_size])


def _shared(a: Margin, b: Margin) -> tuple[Groups, Groups]:
    """Return how each of two margins is summed to what both determine."""
    ours, theirs = {}, {}
    for axis in a.levels:
        if axis in b.levels:
            ours[axis], theirs[axis] = _common(a.levels[axis], b.levels[axis])
    return ours, theirs


def _rescaled(margin: Margin, earlier: Sequence[Margin]) -> Margin:
    """Rake a margin to what it shares with the margins before it. A sum with a free target in it is left alone."""
    own_cells = CrossTable(tuple(map(Axis, margin.targets.shape)), margin.targets)
    under, wanted = [], []
    for other in earlier:
        ours, theirs = _shared(margin, other)
        sums = np.where(np.isnan(grouped(margin.targets, ours)), np.nan, grouped(other.targets, theirs))
        under.append(Margin("", ours, sums).places(own_cells))
        wanted.append(sums.ravel())

    layout = Listed(under, wanted)
    with np.errstate(all="ignore"):
        scaling = layout.scale(np.nan_to_num(margin.targets).ravel(), layout.targets, 1e-13, _MOST_SWEEPS, (200, 0.99))
    if not np.isfinite(scaling.array).all():
        return margin

    targets = scaling.array.reshape(margin.targets.shape)
    return replace(margin, targets=np.where(np.isnan(margin.targets), np.nan, targets))


def _check_agreement(a: Margin, b: Margin, tolerance: float, rescaled: bool) -> None:
    """Refuse two margins whose sums differ where they overlap."""
    ours, theirs = _shared(a, b)
    first, second = grouped(a.targets, ours), grouped(b.targets, theirs)
    gap, size = np.abs(first - second), np.maximum(first, second)

    # However large the totals, a gap of 1 is never rounding in a 64-bit float.
    allowed = np.minimum(max(tolerance / 2, _ROUNDING) * size, np.maximum(0.5, _ROUNDING * first))
    allowed = np.maximum(allowed, max(a.precision, b.precision) * size)
    is_apart = gap > allowed
    if not is_apart.any():
        return

    worst = np.unravel_index(np.where(is_apart, divide(gap, allowed, np.inf), 0).argmax(), gap.shape)
    places = []
    for axis in ours:
        if gap.shape[axis] > 1 or a.levels[axis].size == b.levels[axis].size == 1:
            in_a = _members(a.levels[axis], ours[axis], worst[axis])
            in_b = _members(b.levels[axis], theirs[axis], worst[axis])
            places.append(" + ".join(in_a if len(in_a) <= len(in_b) else in_b))

    where = f"at ({', '.join(places)})" if places else "in total"
    advice = f"Correct them, or pass {option('rescale', True)} to adjust later margins to earlier ones."
    if rescaled:
        advice = f"The zeros of {b.name} keep rescaling from mending that. Correct them, or give that margin first."
    raise DataError(
        f"The targets of {a.name} and {b.name} disagree {where}: {show(first[worst])} against "
        f"{show(second[worst])}, a gap of {gap[worst]:.6g}. {advice}"
    )


def _members(levels: Levels, groups: Levels, group: np.integer) -> list[str]:
    """Name those of a margin's levels that are in one group."""
    return [levels.name(int(place)) for place in np.flatnonzero(groups.of(np.arange(levels.size)) == group)]


def check_reachable(seed: CrossTable, margins: Sequence[Margin], kept: Sequence[Margin]) -> None:
    """Refuse a target with no cell to fill, unless that spoils only one zone. `kept` are the outermost margins."""
    has_zones = any(size > 1 and all(axis in m.levels for m in kept) for axis, size in enumerate(seed.shape))
    if len(kept) > 1 and has_zones:
        return

    with_zeros = [margin for margin in margins if not margin.targets.all()]
    if seed.codes is None and not with_zeros and seed.least > 0:
        return

    is_open = seed.values > 0
    for margin in with_zeros:
        is_open &= margin.spread(margin.targets != 0, seed)

    counts: list[Floats] = sums_under(is_open.astype(float, order="C"), seed, margins)
    for margin, count in zip(margins, counts, strict=True):
        hopeless = (margin.targets > 0) & (count == 0)
        if hopeless.any():
            raise DataError(
                f"In {margin.name} the target at {margin.cell(hopeless.argmax())} is "
                f"{show(margin.targets[hopeless][0])}, but every cell under it is zero in the seed or under another "
                "margin. Give the seed a positive value there."
            )
