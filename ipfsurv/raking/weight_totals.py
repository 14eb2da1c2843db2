"""Counts, shares and percentages, brought to one total and into agreement with each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ipfsurv.errors import DataError, show
from ipfsurv.io.columns import patterns
from ipfsurv.raking.weight_targets import Targets, common_codes
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.calibration import calibrate
from ipfsurv.wording import option

_SHORT_FLOATS = 1e-6
"""The relative error that 32-bit floats can leave in a sum."""
_MOST_ROUNDING = 0.025
"""Shares that miss their whole by more than this lack a level, however few digits they have."""


def _how_to_rescale() -> str:
    return f"Correct them, or pass {option('rescale', True)}"


@dataclass(frozen=True, eq=False)
class Scaled:
    margins: list[Targets]
    source: str
    """Where their total comes from, in words."""
    notes: list[str]


def on_one_scale(margins: Sequence[Targets], base: Floats, total: float | None, rescale: bool) -> Scaled:
    """`base` has the weights of the respondents who take part."""
    wholes, notes = [_whole_of(margin, rescale) for margin in margins], []
    if _could_be_people(margins, wholes, len(base)):
        wholes = [None] * len(margins)
        if total is None:
            notes.append(
                f"The targets are taken as counts. If they are percentages, give the weights' {option('total')}."
            )
    counts = [margin for margin, whole in zip(margins, wholes, strict=True) if whole is None]
    if counts and not rescale:
        _check_totals(margins, wholes, counts[0])
    if total is not None:
        source = "as asked"
    elif counts:
        total, source = float(counts[0].values.sum()), f"that of the targets of {counts[0].name}"
    else:
        total, source = float(base.sum()), "as before raking, since the targets are shares"
    scaled: list[Targets] = []
    for margin, whole in zip(margins, wholes, strict=True):
        own = float(margin.values.sum())
        if abs(own / (whole or counts[0].values.sum()) - 1) > _SHORT_FLOATS or (whole and counts):
            notes.append(f"The targets of {margin.name} add up to {own:.7g}, and are scaled to the weights' total.")
        values = _in_agreement(margin, total, list(zip(margins, scaled, strict=False)), rescale)
        if not np.allclose(values, margin.values * (total / own), rtol=_SHORT_FLOATS, atol=0):
            notes.append(f"The targets of {margin.name} are adjusted to agree with the margins before them.")
        scaled.append(replace(margin, values=values))
    return Scaled(scaled, source, notes)


def _rounding(values: Floats) -> float:
    """The most that rounding to their last decimal can have moved the sum of some shares, relative to it."""
    digits = next((digits for digits in range(8) if np.allclose(values, values.round(digits), 1e-7, 0)), 8)
    return float(np.clip(0.499 * len(values) * 10.0**-digits / values.sum(), _SHORT_FLOATS, _MOST_ROUNDING))


def _whole_of(margin: Targets, rescale: bool) -> int | None:
    """1 for shares, 100 for percentages, and None for counts."""
    total = margin.values.sum()
    for whole in (1, 100):
        if abs(total - whole) <= _rounding(margin.values) * total:
            return whole
    if total >= 2:
        return None
    if not rescale:
        raise DataError(f"The shares of {margin.name} add up to {total:.7g}, not 1. {_how_to_rescale()} to scale them.")
    return 1


def _could_be_people(margins: Sequence[Targets], wholes: Sequence[int | None], respondents: int) -> bool:
    """Whole numbers that add up to 100 are percentages only if there are more respondents than that."""
    totals = {margin.values.sum() for margin in margins}
    integers = not any((margin.values % 1).any() for margin in margins)
    return 100 in wholes and integers and len(totals) == 1 and respondents <= min(totals)


def _check_totals(margins: Sequence[Targets], wholes: Sequence[int | None], first: Targets) -> None:
    """Beside counts of under 200, a total of 100 is likelier a mistake in one or the other than percentages."""
    total = first.values.sum()
    for margin, whole in zip(margins, wholes, strict=True):
        own = margin.values.sum()
        exact = not (np.append(margin.values, first.values) % 1).any() and total < 2**24
        if abs(own - total) > (0 if exact else _SHORT_FLOATS * total) and (whole is None or total <= 2 * whole):
            raise DataError(
                f"The targets of {first.name} and {margin.name} disagree in total: {show(total)} against {show(own)}. "
                f"{_how_to_rescale()} to adjust later margins to earlier ones."
            )


def _in_agreement(margin: Targets, total: float, earlier: Sequence[tuple[Targets, Targets]], rescale: bool) -> Floats:
    """At the total, and raked to what it shares with the margins before it, which come as given and as scaled."""
    values = margin.values * (total / margin.values.sum())
    positive, codes, wanted = values > 0, [], []
    for given, other in earlier:
        if not (shared := [name for name in margin.variables if name in other.variables]):
            continue
        ours, theirs = _shared_cells(margin, other, shared)
        size = max(ours.max(), theirs.max()) + 1
        own_sums, sums = np.bincount(ours, values, size), np.bincount(theirs, other.values, size)
        slack = sum(_rounding(one.values) if _whole_of(one, rescale) else _SHORT_FLOATS for one in (margin, given))
        apart = ((own_sums > 0) != (sums > 0)) | (np.abs(own_sums - sums) > (np.inf if rescale else slack * total))
        if apart.any():
            worst = np.argmax(np.abs(own_sums - sums) * apart)
            holder, places = (margin, ours) if worst in ours else (other, theirs)
            cell = replace(holder, levels=holder.levels[shared]).cell(np.argmax(places == worst))
            advice = _how_to_rescale() if own_sums[worst] and sums[worst] else "Correct them"
            raise DataError(
                f"The targets of {other.name} and {margin.name} disagree at {cell}: {sums[worst] / total:.4%} of the "
                f"total against {own_sums[worst] / total:.4%}. {advice}."
            )
        codes.append((np.cumsum(sums > 0) - 1)[ours[positive]])
        wanted.append(sums[sums > 0])
    if codes and (raked := calibrate(values[positive], codes, wanted, tolerance=1e-13)).status == "converged":
        values[positive] *= raked.ratios
    return values


def _shared_cells(first: Targets, second: Targets, shared: Sequence[str]) -> list[Ints]:
    """For the targets of two margins, their combinations of the variables that both have."""
    codes = [np.concatenate(common_codes(first.levels[name], second.levels[name])) for name in shared]
    return np.split(patterns(codes, len(codes[0]))[0], [len(first.values)])
