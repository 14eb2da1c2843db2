"""Counts, shares and percentages, brought to one total and into agreement with each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ipfsurv.errors import DataError, show
from ipfsurv.io.columns import Factor, patterns
from ipfsurv.labels.matching import match_labels
from ipfsurv.raking.agreement import common_groups
from ipfsurv.raking.survey.kinds import (
    SHORT_FLOATS,
    SUM_OF,
    Kind,
    how_to_rescale,
    note_readings,
    readings_of,
    rounding_of,
)
from ipfsurv.raking.survey.respondents import Respondents
from ipfsurv.raking.survey.targets import Targets, common_codes
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.calibration import calibrate


@dataclass(frozen=True, eq=False)
class Scaled:
    """These are margins in the units of the new weights."""

    margins: list[Targets]
    source: str
    """This says where their total comes from."""
    notes: list[str]


def on_one_scale(
    margins: Sequence[Targets], sample: Respondents, declared: Kind | None, total: float | None, rescale: bool
) -> Scaled:
    """Bring every margin to the total of the weights. Their kind may be `declared`."""
    readings = readings_of(margins, int(sample.sizes.sum()), declared, rescale)
    kinds = [reading.kind for reading in readings]

    counts = [margin for margin, kind in zip(margins, kinds, strict=True) if kind == "counts"]
    if counts and not rescale:
        _check_totals(margins, kinds, counts[0])
    notes = note_readings(margins, readings, total)

    if total is not None:
        source = "as asked"
    elif counts:
        total, source = float(counts[0].values.sum()), f"that of the targets of {counts[0].name}"
    else:
        total, source = float(sample.cell_weights.sum()), "as before raking, since the targets are shares"

    scaled: list[_AtTotal] = []
    for margin, kind in zip(margins, kinds, strict=True):
        own = float(margin.values.sum())
        expected = counts[0].values.sum() if kind == "counts" else SUM_OF[kind]
        is_beside_counts = kind != "counts" and bool(counts) and not counts[0].are_counts
        if abs(own / expected - 1) > SHORT_FLOATS or is_beside_counts:
            notes.append(f"The targets of {margin.name} add up to {own:.7g}, and are scaled to the weights' total.")

        slack = SHORT_FLOATS if kind == "counts" else rounding_of(margin.values)
        at_total = _AtTotal(replace(margin, values=margin.values * (total / own)), slack)
        values = _in_agreement(at_total, scaled, sample.factors, rescale)
        if not np.allclose(values, at_total.targets.values, rtol=SHORT_FLOATS, atol=0):
            notes.append(f"The targets of {margin.name} are adjusted to agree with the margins before them.")
        scaled.append(_AtTotal(replace(margin, values=values), slack))
    return Scaled([each.targets for each in scaled], source, notes)


@dataclass(frozen=True, eq=False)
class _AtTotal:
    """This is a margin at the weights' total, with the share of that by which its rounding can have moved a sum."""

    targets: Targets
    slack: float


def _check_totals(margins: Sequence[Targets], kinds: Sequence[Kind], first: Targets) -> None:
    """Refuse a margin whose total is not that of the `first` counts, unless it is plainly of shares or percentages."""
    total = first.values.sum()
    for margin, kind in zip(margins, kinds, strict=True):
        # Beside counts of under 200, a total of 100 is likelier a mistake in one or the other than percentages.
        if kind != "counts" and (first.are_counts or total > 2 * SUM_OF[kind]):
            continue

        own = margin.values.sum()
        is_exact = not (np.append(margin.values, first.values) % 1).any() and total < 2**24
        if abs(own - total) > (0 if is_exact else SHORT_FLOATS * total):
            raise DataError(
                f"The targets of {first.name} and {margin.name} disagree in total: {show(total)} against {show(own)}. "
                f"{how_to_rescale()} to adjust later margins to earlier ones."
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
            in_each = [_names(margin, shared, ours == worst), _names(other, shared, theirs == worst)]
            cell = min(filter(None, in_each), key=len)
            advice = how_to_rescale() if own_sums[worst] and sums[worst] else "Correct them"
            raise DataError(
                f"The targets of {other.name} and {margin.name} disagree at {' + '.join(cell)}: "
                f"{sums[worst] / total:.4%} of the total against {own_sums[worst] / total:.4%}. {advice}."
            )

        # The solver takes only positive targets, so the shared cells are numbered again without those of zero.
        codes.append((np.cumsum(sums > 0) - 1)[ours[positive]])
        wanted.append(sums[sums > 0])

    # Where no adjustment can bring agreement, the targets stay as they are, and raking will prove them infeasible.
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
        # Each label that respondents have links its level in the first margin to its level in the second.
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
