"""Counts, shares and percentages, brought to one total and into agreement with each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, show
from ipfsurv.io.columns import Factor, patterns
from ipfsurv.labels.matching import match_labels
from ipfsurv.raking.agreement import common_groups
from ipfsurv.raking.respondents import Respondents
from ipfsurv.raking.weight_targets import Targets, common_codes
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.calibration import calibrate
from ipfsurv.wording import option

Kind = Literal["counts", "people", "shares", "percentages"]
WHOLES: dict[str, int | None] = {"counts": None, "people": None, "shares": 1, "percentages": 100}
"""This is the *whole* that targets of each kind add up to. Counts have none."""

_SHORT_FLOATS = 1e-6
"""32-bit floats can leave this relative error in a sum."""
_MOST_ROUNDING = 0.025
"""Shares that miss their whole by more than this lack a level, however few digits they have."""
_NEAR_A_HUNDRED = 20
"""Targets whose sum is this near to 100 may be percentages with a mistake in them."""


@dataclass(frozen=True, eq=False)
class Scaled:
    """These are margins in the units of the new weights."""

    margins: list[Targets]
    source: str
    """This says where their total comes from."""
    notes: list[str]


def on_one_scale(
    margins: Sequence[Targets], sample: Respondents, kind: Kind | None, total: float | None, rescale: bool
) -> Scaled:
    """Bring every margin to the total of the weights. Unless their `kind` is declared, it is read from their sums."""
    if kind is None:
        wholes, notes = _evident_wholes(margins, int(sample.sizes.sum()), total, rescale)
    else:
        wholes, notes = [_declared_whole(margin, kind, rescale) for margin in margins], []

    counts = [margin for margin, whole in zip(margins, wholes, strict=True) if whole is None]
    if counts and not rescale:
        _check_totals(margins, wholes, counts[0])

    if total is not None:
        source = "as asked"
    elif counts:
        total, source = float(counts[0].values.sum()), f"that of the targets of {counts[0].name}"
    else:
        total, source = float(sample.cell_weights.sum()), "as before raking, since the targets are shares"

    scaled: list[_AtTotal] = []
    for margin, whole in zip(margins, wholes, strict=True):
        own = float(margin.values.sum())
        expected = whole or counts[0].values.sum()
        if abs(own / expected - 1) > _SHORT_FLOATS or (whole and counts):
            notes.append(f"The targets of {margin.name} add up to {own:.7g}, and are scaled to the weights' total.")

        slack = _rounding(margin.values) if whole else _SHORT_FLOATS
        at_total = _AtTotal(replace(margin, values=margin.values * (total / own)), slack)
        values = _in_agreement(at_total, scaled, sample.factors, rescale)
        if not np.allclose(values, at_total.targets.values, rtol=_SHORT_FLOATS, atol=0):
            notes.append(f"The targets of {margin.name} are adjusted to agree with the margins before them.")
        scaled.append(_AtTotal(replace(margin, values=values), slack))
    return Scaled([each.targets for each in scaled], source, notes)


@dataclass(frozen=True, eq=False)
class _AtTotal:
    """This is a margin at the weights' total, with the share of that by which its rounding can have moved a sum."""

    targets: Targets
    slack: float


def _how_to_rescale() -> str:
    return f"Correct them, or pass {option('rescale', True)}"


def _rounding(values: Floats) -> float:
    """Return the most that rounding to their last decimal can have moved the sum of some shares, relative to it."""
    digits = next((digits for digits in range(8) if np.allclose(values, values.round(digits), 1e-7, 0)), 8)
    return float(np.clip(0.499 * len(values) * 10.0**-digits / values.sum(), _SHORT_FLOATS, _MOST_ROUNDING))


def _adds_up_to(margin: Targets, whole: int) -> bool:
    total = margin.values.sum()
    return bool(abs(total - whole) <= _rounding(margin.values) * total)


def _declared_whole(margin: Targets, kind: Kind, rescale: bool) -> int | None:
    """Return what targets of this kind add up to, and refuse those that do not."""
    whole = WHOLES[kind]
    if whole is not None and not rescale and not _adds_up_to(margin, whole):
        raise DataError(
            f"The {kind} of {margin.name} add up to {margin.values.sum():.7g}, not {whole}. {_how_to_rescale()} to "
            "scale them."
        )
    return whole


def _evident_wholes(
    margins: Sequence[Targets], respondents: int, total: float | None, rescale: bool
) -> tuple[list[int | None], list[str]]:
    """Tell each margin's kind by its sum, and say so wherever the total of the weights depends on that."""
    wholes: list[int | None] = []
    for margin in margins:
        if margin.values.sum() < 2:
            wholes.append(_declared_whole(margin, "shares", rescale))
        else:
            wholes.append(100 if _adds_up_to(margin, 100) else None)

    # Beside margins that are plainly counts, the kind of the others changes nothing.
    sums = np.array([margin.values.sum() for margin in margins])
    is_near = np.abs(sums - 100) <= _NEAR_A_HUNDRED
    if not is_near.any() or (sums[~is_near] >= 2).any():
        return wholes, []

    are_whole = not any((margin.values % 1).any() for margin in margins)
    could_be_people = respondents <= sums[is_near].min()
    all_add_up = None not in wholes
    if 100 not in wholes and could_be_people and are_whole:
        return wholes, []

    if are_whole and could_be_people and np.ptp(sums) == 0:
        kind, because = "counts", "they are whole, and there are no more respondents than their sum"
        wholes = [None] * len(margins)
    elif all_add_up:
        kind, because = "percentages", "they add up to 100"
    elif rescale and not could_be_people:
        kind, because = "percentages", "they add up to about 100, and there are more respondents than that"
        wholes = [100 if near else whole for near, whole in zip(is_near, wholes, strict=True)]
    else:
        kind, because = "counts", "they do not all add up to 100"
        if not rescale:
            _check_totals(margins, wholes, margins[wholes.index(None)])

    if total is not None:
        return wholes, []
    is_evident = kind == "percentages" and all_add_up
    settled_by = f"{option('targets', 'percentages')} or {option('targets', 'counts')}"
    assume(f"The targets are taken as {kind}", because, settled_by, warning=not is_evident)
    return wholes, [] if is_evident else [f"The targets are taken as {kind}, because {because}."]


def _check_totals(margins: Sequence[Targets], wholes: Sequence[int | None], first: Targets) -> None:
    """Refuse a margin whose total is not that of the `first` counts, unless it is plainly of shares or percentages."""
    total = first.values.sum()
    for margin, whole in zip(margins, wholes, strict=True):
        # Beside counts of under 200, a total of 100 is likelier a mistake in one or the other than percentages.
        if whole is not None and total > 2 * whole:
            continue

        own = margin.values.sum()
        is_exact = not (np.append(margin.values, first.values) % 1).any() and total < 2**24
        if abs(own - total) > (0 if is_exact else _SHORT_FLOATS * total):
            raise DataError(
                f"The targets of {first.name} and {margin.name} disagree in total: {show(total)} against {show(own)}. "
                f"{_how_to_rescale()} to adjust later margins to earlier ones."
            )


def _in_agreement(own: _AtTotal, earlier: Sequence[_AtTotal], factors: Mapping[str, Factor], rescale: bool) -> Floats:
    """Rake a margin to what it shares with those before it. Without `rescale`, only rounding may set them apart."""
    margin = own.targets
    values = margin.values.copy()
    positive, total = values > 0, values.sum()

    codes, wanted = [], []
    for each in earlier:
        other = each.targets
        shared = [name for name in margin.variables if name in other.variables]
        if not shared:
            continue

        ours, theirs = _shared_cells(margin, other, {name: factors[name] for name in shared})
        size = max(ours.max(), theirs.max()) + 1
        own_sums, sums = np.bincount(ours, values, size), np.bincount(theirs, other.values, size)

        allowed = np.inf if rescale else (own.slack + each.slack) * total
        apart = ((own_sums > 0) != (sums > 0)) | (np.abs(own_sums - sums) > allowed)
        if apart.any():
            worst = np.argmax(np.abs(own_sums - sums) * apart)
            cell = min(_names(margin, shared, ours == worst), _names(other, shared, theirs == worst), key=_fewest)
            advice = _how_to_rescale() if own_sums[worst] and sums[worst] else "Correct them"
            raise DataError(
                f"The targets of {other.name} and {margin.name} disagree at {' + '.join(cell)}: "
                f"{sums[worst] / total:.4%} of the total against {own_sums[worst] / total:.4%}. {advice}."
            )

        codes.append((np.cumsum(sums > 0) - 1)[ours[positive]])
        wanted.append(sums[sums > 0])

    if codes:
        raked = calibrate(values[positive], codes, wanted, tolerance=1e-13)
        if raked.status == "converged":
            values[positive] *= raked.ratios
    return values


def _shared_cells(first: Targets, second: Targets, factors: Mapping[str, Factor]) -> list[Ints]:
    """Number the targets of two margins by their combinations of the variables that both have.

    The two may band a variable in different ways. Bands that hold the same respondents then count as one level.
    """
    codes = []
    for name, factor in factors.items():
        first_levels, in_first = common_codes(first.levels[name], factor.labels)
        second_levels, in_second = common_codes(second.levels[name], factor.labels)

        # A level that no respondent has is linked to the other margin by its label alone.
        of_first, of_second = (own.levels[name].drop_duplicates() for own in (first, second))
        twin = match_labels(of_second, of_first)
        in_first = np.append(in_first, twin[twin >= 0])
        in_second = np.append(in_second, np.flatnonzero(twin >= 0))

        first_groups, second_groups = common_groups(in_first, in_second, len(of_first), len(of_second))
        codes.append(np.concatenate([first_groups[first_levels], second_groups[second_levels]]))
    return np.split(patterns(codes, len(codes[0]))[0], [len(first.values)])


def _names(margin: Targets, variables: list[str], chosen: Mask) -> list[str]:
    """Name the distinct levels of some variables among the chosen targets."""
    own = replace(margin, levels=margin.levels[variables])
    return list(dict.fromkeys(own.cell(place) for place in np.flatnonzero(chosen)))


def _fewest(names: list[str]) -> float:
    return len(names) or np.inf
