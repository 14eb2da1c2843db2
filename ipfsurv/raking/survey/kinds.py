"""Survey targets are counts, shares or percentages. Unless that is declared, the sum of each margin tells.

    the sum is                 the margin is of    unless
    under 2                    shares
    100, to its rounding       percentages         the margins could as well be people: then counts, with a warning
    near 100                   counts, warned of   it is too few for people and is to be rescaled: then percentages
    anything else              counts              (warned of, if they are fractions far fewer than the respondents)

Targets could be people if they are integers, and are no fewer than the respondents.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError
from ipfsurv.io.columns import patterns
from ipfsurv.raking.survey.targets import Targets
from ipfsurv.solvers.arrays import Floats
from ipfsurv.wording import option

Kind = Literal["counts", "shares", "percentages"]
SUM_OF: dict[Kind, int] = {"shares": 1, "percentages": 100}

SHORT_FLOATS = 1e-6
"""32-bit floats can leave this relative error in a sum."""
_MOST_ROUNDING = 0.025
"""Shares that miss their sum by more than this lack a level, however few digits they have."""
_FEWEST_PEOPLE = 2
"""Targets that add up to less than this are shares."""
_NEAR_A_HUNDRED = 20
"""Targets whose sum is this near to 100 may be percentages with a mistake in them."""


class Reading(NamedTuple):
    """This is the kind of a margin. If that was not declared or plain, there is a reason, and there may be a doubt."""

    kind: Kind
    because: str = ""
    is_in_doubt: bool = False


def readings_of(margins: Sequence[Targets], respondents: int, declared: Kind | None, rescale: bool) -> list[Reading]:
    """Tell the kind of each margin, and refuse shares or percentages that do not add up."""
    sums = [margin.values.sum() for margin in margins]
    all_could_be_people = np.ptp(sums) == 0 and all(_could_be_people(margin, respondents) for margin in margins)

    readings = []
    for margin in margins:
        if margin.are_counts:
            reading = Reading("counts")
        elif declared is not None:
            reading = Reading(declared)
        else:
            reading = _by_its_sum(margin, respondents, all_could_be_people, rescale)

        if reading.kind != "counts" and not rescale and not adds_up(margin.values, reading.kind):
            raise DataError(
                f"The {reading.kind} of {margin.name} add up to {margin.values.sum():.7g}, not {SUM_OF[reading.kind]}. "
                f"{how_to_rescale()} to scale them."
            )
        readings.append(reading)
    return readings


def _by_its_sum(margin: Targets, respondents: int, all_could_be_people: bool, rescale: bool) -> Reading:
    """Read one margin by the table at the top of this file."""
    total = margin.values.sum()
    if total < _FEWEST_PEOPLE:
        return Reading("shares")

    if adds_up(margin.values, "percentages"):
        if all_could_be_people:
            return Reading("counts", "they are whole, and there are no more respondents than their sum", True)
        return Reading("percentages", "they add up to 100")

    if _is_near_a_hundred(total) and not _could_be_people(margin, respondents):
        if rescale and total < respondents:
            return Reading("percentages", f"they add up to {total:.7g}, and there are more respondents than that", True)
        return Reading("counts", f"they add up to {total:.7g}, which is not quite 100", True)

    if (margin.values % 1).any() and total < respondents / 2:
        return Reading("counts", f"they add up to {total:.7g}, and not to 1 or 100", True)
    return Reading("counts")


def note_readings(margins: Sequence[Targets], readings: Sequence[Reading], total: float | None) -> list[str]:
    """Record each reading on which the weights depend. Those in doubt are warned of, and returned as notes."""
    is_total_settled = total is not None or Reading("counts") in readings

    notes = []
    for margin, reading in zip(margins, readings, strict=True):
        # Around 100 only the total is at stake. Any other doubt is of a mistake in the targets.
        if reading.because and not (is_total_settled and _is_near_a_hundred(margin.values.sum())):
            assumed = f"The targets of {margin.name} are taken as {reading.kind}"
            settled_by = f"{option('targets', 'percentages')} or {option('targets', 'counts')}"
            assume(assumed, reading.because, settled_by, warning=reading.is_in_doubt)
            if reading.is_in_doubt:
                notes.append(f"{assumed}, because {reading.because}.")
    return notes


def over_all_groups(margin: Targets, by: Sequence[str], base: Floats, declared: Kind | None) -> Targets:
    """Mark a margin that has the groups' variables as counts, where that shows only over all the groups.

    `base` has the weights of the respondents. Shares of the whole sample become counts at their total.
    """
    if not set(by) <= set(margin.variables):
        return margin
    group = patterns([pd.factorize(margin.levels[name])[0] for name in by], len(margin.values))[0]
    sums = np.bincount(group, margin.values)

    may_be_people = declared is None and _could_be_people(margin, len(base))
    for kind in SUM_OF:
        if declared in (None, kind) and len(sums) > 1 and adds_up(margin.values, kind) and not may_be_people:
            if declared is None:
                because = f"they add up to {SUM_OF[kind]} over all the groups"
                assume(
                    f"The targets of {margin.name} are taken as {kind} of the whole sample", because, option("targets")
                )
            return replace(margin, values=margin.values * (base.sum() / margin.values.sum()), are_counts=True)

    if len(margin.variables) == len(by):  # These are the sizes of the groups.
        return replace(margin, are_counts=True)

    # One group's counts may come to 1 or 100 by chance, so it goes with at least half of the groups.
    are_counts = declared is None and np.mean([is_sum_of_counts(own) for own in sums]) >= 0.5
    return replace(margin, are_counts=bool(are_counts))


def is_sum_of_counts(total: float) -> bool:
    """Say whether a sum is neither that of shares nor near that of percentages."""
    return total >= _FEWEST_PEOPLE and not _is_near_a_hundred(total)


def rounding_of(values: Floats) -> float:
    """Return the most that rounding to their last decimal can have moved the sum of some shares, relative to it."""
    digits = next((digits for digits in range(8) if np.allclose(values, values.round(digits), 1e-7, 0)), 8)
    return float(np.clip(0.499 * len(values) * 10.0**-digits / values.sum(), SHORT_FLOATS, _MOST_ROUNDING))


def adds_up(values: Floats, kind: Kind) -> bool:
    """Say whether some shares or percentages have their sum, but for rounding."""
    return bool(abs(values.sum() - SUM_OF[kind]) <= rounding_of(values) * values.sum())


def how_to_rescale() -> str:
    return f"Correct them, or pass {option('rescale', True)}"


def _is_near_a_hundred(total: float) -> bool:
    return abs(total - 100) <= _NEAR_A_HUNDRED


def _could_be_people(margin: Targets, respondents: int) -> bool:
    return not (margin.values % 1).any() and margin.values.sum() >= respondents
