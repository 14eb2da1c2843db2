"""A raked table in whole numbers, and the targets that it then misses."""

from collections.abc import Iterator, Sequence
from numbers import Integral

import numpy as np

from ipfsurv.errors import DataError, EstimateWarning, plural, show, warn
from ipfsurv.grouped.cross_table import CrossTable
from ipfsurv.raking.agreement import outermost
from ipfsurv.raking.margins import Margin, sums_under
from ipfsurv.raking.seed import Seed
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.loglinear.cells import joined
from ipfsurv.solvers.loglinear.feasibility import Blocks
from ipfsurv.solvers.loglinear.rounding import nearly_whole, round_table
from ipfsurv.solvers.loglinear.whole import MOST_CELLS, MOST_SECONDS, nearest_whole
from ipfsurv.wording import option

_MOST_NAMED = 10
"""A warning spells out this many misses, or zones."""


def in_whole_numbers(
    values: Floats, start: Seed, margins: Sequence[Margin], converged: bool, seed: int, exact: bool
) -> tuple[Ints, list[str]]:
    """Round the raked cells. Return them, and a line for each target that they miss, which is warned of."""
    if not isinstance(seed, Integral) or seed < 0:
        raise DataError(f"The seed of the rounding must be a whole number from 0, but is {seed!r}.")
    if values.sum() >= 2.0**53:
        raise DataError(f"The table's total, {values.sum():.3g}, is too large for floats to count in ones.")

    rng = np.random.default_rng(seed)
    cells, kept = start.cells, outermost(margins)
    whole = _at_random(values, cells, kept, converged, rng)
    unsolved = _make_exact(whole, values, start, margins, rng) if exact and kept else ""

    missed = _misses(whole, cells, margins)
    if missed:
        reason = unsolved or _reason(kept, converged)
        warn(
            f"The whole numbers miss {plural(len(missed), 'target')}, since {reason}: {_first_few(missed, '; ')}. Each "
            "is listed under 'misses'.",
            EstimateWarning,
        )
    elif unsolved:
        warn(
            f"The whole numbers meet every target, but may not be the nearest that do, since {unsolved}.",
            EstimateWarning,
        )
    return whole, missed


def _at_random(
    values: Floats, cells: CrossTable, kept: Sequence[Margin], converged: bool, rng: np.random.Generator
) -> Ints:
    """Round without bias, so that the first two margins are kept. The table's own total stands in for any it lacks."""
    total = Margin("total", {}, np.full([1] * len(cells.axes), np.nan))
    margins = [*kept, *[total] * (2 - len(kept))]

    # The sums to keep are the targets where the table meets them, and elsewhere its own.
    sums = []
    for margin, own in zip(margins, sums_under(values, cells, margins[:2]), strict=False):
        sums.append(np.where(np.isnan(margin.targets) | (not converged), own, margin.targets).ravel())

    under = [margin.places(cells) for margin in margins]
    return round_table(values.ravel(), under, sums, rng).reshape(values.shape)


def _make_exact(whole: Ints, values: Floats, start: Seed, margins: Sequence[Margin], rng: np.random.Generator) -> str:
    """Replace each block of `whole` by the nearest that meets its targets. Say where there is none, as a clause."""
    # A margin within another follows from it, unless the targets of that one are themselves to be rounded.
    kept = outermost(margins)
    if _has_fractions(kept):
        kept = list(margins)

    failures: dict[str, list[str]] = {}
    for positions, under, wanted in _blocks(values, start.cells, kept):
        found = nearest_whole(values.ravel()[positions], under, wanted, rng)
        if found.numbers is not None:
            whole.flat[positions] = found.numbers
        if found.outcome != "nearest":
            failures.setdefault(found.outcome, []).append(_zone_name(start, kept, positions[0]))

    reasons = {
        "impossible": "no table of whole numbers meets the targets",
        "unfinished": f"the search stopped after {MOST_SECONDS:g} seconds",
        "too large": f"no search is made among more than {MOST_CELLS:,} linked cells",
    }
    clauses = []
    for outcome, zones in failures.items():
        names = [name for name in dict.fromkeys(zones) if name]
        clauses.append(f"{reasons[outcome]} in {_first_few(names, ', ')}" if names else reasons[outcome])
    return ", and ".join(clauses)


def _blocks(values: Floats, cells: CrossTable, margins: Sequence[Margin]) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Give each block of positive cells that shares no target with the rest: their positions, `under` and `wanted`."""
    wanted = joined([margin.targets for margin in margins])
    starts = np.cumsum([0, *(margin.targets.size for margin in margins)])
    under = np.array([margin.places(cells) + start for margin, start in zip(margins, starts, strict=False)])
    under[np.isnan(wanted)[under]] = -1

    positions = np.flatnonzero((values.ravel() > 0) & (under >= 0).any(axis=0))
    blocks = Blocks(positions, under[:, positions], wanted)
    order = np.argsort(blocks.of_cell, kind="stable")

    for members in np.split(order, np.flatnonzero(np.diff(blocks.of_cell[order])) + 1) if len(order) else []:
        own = blocks.under[:, members]
        targets = np.unique(own[own >= 0])
        yield positions[members], np.where(own < 0, -1, np.searchsorted(targets, own)), wanted[targets]


def _zone_name(start: Seed, margins: Sequence[Margin], position: int) -> str:
    """Name the zone of a cell by the variables that every margin has. Without any, the table is one zone."""
    shared = [dim for dim in margins[0].dims if all(dim in margin.dims for margin in margins)]
    labels = start.labels_at(np.array([position]), groupings=True)
    return f"({', '.join(f'{dim}={show(labels[dim].iloc[0])}' for dim in shared)})" if shared else ""


def _has_fractions(margins: Sequence[Margin]) -> bool:
    return any((nearly_whole(margin.targets) % 1 > 0).any() for margin in margins)


def _reason(kept: Sequence[Margin], converged: bool) -> str:
    """Say why targets were missed, as a clause."""
    if not converged:
        return "the raked table misses them too"
    if _has_fractions(kept):
        return "some targets are not whole"
    if len(kept) > 2:
        return f"only {kept[0].name} and {kept[1].name} can be kept for sure without {option('exact', True)}"
    return "the tolerance of the raking was too loose for them"


def _misses(whole: Ints, cells: CrossTable, margins: Sequence[Margin]) -> list[str]:
    """Describe each target that is missed, the largest miss first."""
    found = []
    for margin, sums in zip(margins, sums_under(whole.astype(float), cells, margins), strict=True):
        gaps = np.abs(sums - nearly_whole(margin.targets))
        for place in np.flatnonzero(gaps > 0):
            where, target = f"{margin.name} at {margin.cell(place)}", show(margin.targets.flat[place])
            found.append((gaps.flat[place], f"{where} is {sums.flat[place]:.0f} for {target}"))
    return [text for _, text in sorted(found, key=lambda miss: -miss[0])]


def _first_few(texts: Sequence[str], separator: str) -> str:
    rest = f", and {len(texts) - _MOST_NAMED:,} more" if len(texts) > _MOST_NAMED else ""
    return separator.join(texts[:_MOST_NAMED]) + rest
