"""The hazards that a life table can use where the data peter out, and the groups that it cannot do."""

from dataclasses import dataclass, field

import numpy as np

from ipfsurv.actuarial.experience import Experience
from ipfsurv.errors import DataError, EstimateWarning, plural, show, warn
from ipfsurv.solvers.arrays import Floats, Ints, Mask, divide
from ipfsurv.wording import named, option

_THIN_TAIL = 0.01
"""The share of a group's exposure that may lie beyond an empty interval, for that to count as the end of the data."""
_FEW_SURVIVORS = 0.05
"""If no more than this share outlives the data, one pooled rate for them moves the first ex very little."""
_VERY_OLD = (95, 130)
"""Between these ages so little life is left that one rate serves, however many survive."""
_OLD_AGE = 60
"""A table that opens before this is of follow-up, where a last rate that runs on is the usual model."""
_NAMED = 10
"""How many groups a message names."""


@dataclass(eq=False)
class Failures:
    """The groups whose tables are NaN, wholly or in ex, and why."""

    data: Experience
    reasons: dict[int, str] = field(default_factory=dict)
    remedies: list[str] = field(default_factory=list)
    whole: set[int] = field(default_factory=set)
    """The groups that have no table at all."""

    def add(self, group: int, reason: str, remedy: str, *, whole: bool = True) -> None:
        """The first reason stands."""
        if group in self.reasons:
            return
        self.reasons[group] = reason
        if remedy not in self.remedies:
            self.remedies.append(remedy)
        if whole:
            self.whole.add(group)

    @property
    def lost(self) -> Mask:
        return np.isin(np.arange(len(self.data.hazard)), list(self.whole))

    def cell(self, group: int, interval: int) -> str:
        *places, _ = np.unravel_index(group, [*map(len, self.data.groups), 1])
        levels = zip(self.data.dims, [*places, interval], strict=True)
        return "(" + ", ".join(f"{dim.name}={show(dim.labels[place])}" for dim, place in levels) + ")"

    def announce(self) -> None:
        """One warning for them all; or an error, if there are data and yet no group has a table."""
        if not self.reasons:
            return
        reasons = [f"{self.reasons[group]}." for group in sorted(self.reasons)]
        if len(reasons) > _NAMED:
            reasons[_NAMED:] = [f"So it is for {len(reasons) - _NAMED:,} more."]
        text = " ".join([*reasons, *self.remedies])
        if self.lost.all() and (self.data.published or self.data.exposure.any()):
            raise DataError(text)
        count = f"{len(self.reasons):,} of {plural(len(self.lost), 'table')}"
        warn(f"Life expectancy is NaN in {count}, marked by the coordinate `reason`. {text}", EstimateWarning)


def first_where(cells: Mask) -> Ints:
    """The place of the first True along the last axis, or that axis's length."""
    return np.where(cells.any(axis=-1), cells.argmax(axis=-1), cells.shape[-1])


def stranded(data: Experience) -> Mask:
    """The groups whose data go on after an unknown hazard."""
    beyond = np.arange(len(data.time)) >= first_where(np.isnan(data.hazard))[:, None]
    exposure = np.where(np.isnan(data.hazard), 0, data.exposure)
    return (exposure * beyond).sum(axis=1) > (0 if data.published else _THIN_TAIL) * exposure.sum(axis=1)


def usable_hazards(data: Experience, failures: Failures) -> tuple[Floats, Mask]:
    """The hazards, and those of them that were pooled. A closed table stops where its data do."""
    ages, first_gap = np.arange(len(data.time)), first_where(np.isnan(data.hazard))
    certain = first_where(np.isinf(data.hazard))
    extinct = certain < first_gap
    _refuse_gaps(data, failures, stranded(data) & ~extinct)
    hazard = np.where(ages < np.minimum(first_gap, certain + 1)[:, None], data.hazard, np.nan)
    pooled = np.zeros(hazard.shape, bool)
    if data.intervals.ends[-1] == np.inf:
        pooled = _thin_tails(data, failures, ~extinct)
        rate = divide((data.expected * pooled).sum(axis=1), (data.exposure * pooled).sum(axis=1), np.nan)
        hazard = np.where(pooled, rate[:, None], hazard)
    elif (ends := (ages == first_gap[:, None]) & (~extinct & ~failures.lost)[:, None]).any():
        what = "The rates run" if data.published else "Exposure runs"
        warn(f"{what} out at {data.name(ends)}: from there the table is NaN, and ex stops.", EstimateWarning)
    hazard[failures.lost] = np.nan
    failures.announce()
    if pooled.any():
        warn(
            f"In {plural(int(pooled[:, -1].sum()), 'table')} the oldest ages lack exposure or deaths, so they share "
            f"one rate, from {data.name(np.diff(pooled, prepend=False))}. The variable `pooled` marks them.",
            EstimateWarning,
        )
    if (unused := (data.expected > 0) & np.isnan(hazard) & (~extinct & ~failures.lost)[:, None]).any():
        deaths = plural(data.expected[unused].sum(), "death")
        warn(f"Left out {deaths} where exposure runs out, at {data.name(unused)}.")
    return hazard, pooled


def _refuse_gaps(data: Experience, failures: Failures, broken: Mask) -> None:
    unknown = np.isnan(data.hazard)
    first_gap = first_where(unknown)
    for group in map(int, np.flatnonzero(broken | (first_gap == 0))):
        lacking = "rate" if data.published or data.exposure[group, first_gap[group]] > 0 else "exposure"
        cell = failures.cell(group, first_gap[group])
        if unknown[group].all():
            failures.add(group, f"There is no {lacking} from {cell} on", "Merge or leave out a group without rates.")
        else:
            remedy = (
                f"Start later ({option('start')}), merge intervals with {named('collapse')}, or fill the gap with "
                f"{named('smooth')}."
            )
            failures.add(group, f"There is no {lacking} at {cell}, and a life table cannot cross a gap", remedy)


def _thin_tails(data: Experience, failures: Failures, surviving: Mask) -> Mask:
    """The oldest ages of an open table that are to share one rate, for want of exposure or deaths."""
    ages, unknown = np.arange(len(data.time)), np.isnan(data.hazard)
    first_gap, dying = first_where(unknown), np.nan_to_num(data.hazard) > 0
    for group in map(int, np.flatnonzero(_unfinished(data) & surviving)):
        reason = f"The data stop at {failures.cell(group, first_gap[group])}, with too many still alive"
        remedy = f"To go beyond the data, close the table by a law, such as {option('close', 'kannisto')}."
        failures.add(group, reason, remedy, whole=False)
    for group in map(int, np.flatnonzero(~dying.any(axis=1))):
        reason = f"Nobody dies from {failures.cell(group, 0)} on, so life expectancy has no finite estimate"
        failures.add(group, reason, "Merge a group without deaths with another, or close the last interval.")
    thin = (unknown.any(axis=1) | ~dying[:, -1]) & surviving
    thin[list(failures.reasons)] = False
    last_dying = len(ages) - 1 - ((data.expected > 0) & ~unknown)[:, ::-1].argmax(axis=1)
    return (ages >= np.minimum(first_gap, last_dying)[:, None]) & thin[:, None]


def _unfinished(data: Experience) -> Mask:
    """The groups whose data stop too soon for their last rate to stand for all later ages."""
    span, first_gap = data.intervals, first_where(np.isnan(data.hazard))
    stops = first_gap < len(span)
    if data.published:
        return stops
    seen = np.arange(len(span) - 1) < first_gap[:, None]
    survival = np.exp(-np.where(seen, data.hazard[:, :-1], 0) @ span.widths[:-1])
    very_old = (span.breaks[first_gap] >= _VERY_OLD[0]) & (span.starts[-1] <= _VERY_OLD[1])
    none_seen_to_the_end = data.deaths[:, -1] == 0
    should_go_on = ((span.starts[-1] >= _OLD_AGE) & none_seen_to_the_end) | (first_gap < first_gap.max())
    return stops & should_go_on & (survival > _FEW_SURVIVORS) & ~very_old
