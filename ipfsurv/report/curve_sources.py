"""The curves of a regression or of a Kaplan-Meier estimate, each as far as its own follow-up."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cox.result import CoxFit
from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import ModelError, listing, silenced
from ipfsurv.hazard.result import HazardFit
from ipfsurv.nonparametric.groups import levels_at
from ipfsurv.nonparametric.result import KaplanMeier
from ipfsurv.report.curve import MOST_CURVES, Curve, Group, value_label, visible_steps
from ipfsurv.report.curve_choice import Choice, Fit, covariates
from ipfsurv.report.curve_groups import follow_up, groups_of
from ipfsurv.results.protocols import internals
from ipfsurv.solvers.arrays import Floats, divide

_SMOOTH_POINTS = 150
_MOST_SHARED_STEPS = 4000
"""Of all the Kaplan-Meier curves together."""
_ENDS = ("", "_lower", "_upper")


def _evaluate(choice: Choice, times: Floats, name: str, level: float | None, groups: Sequence[Group]) -> list[Curve]:
    """One of the variables of `curves`, for each row of covariates, and within that for each cause or stratum."""
    fit, at = choice.fit, choice.at if len(choice.at.columns) else pd.DataFrame({"any": [0]})
    with silenced():  # a stratum's curve ends where its follow-up does
        if level is None:
            arrays = [getattr(fit, name)(times, at=at)]
        else:
            found = fit.curves(times, at=at, level=level)
            arrays = [found[name + end] for end in _ENDS]
    further = [Dimension.of(arrays[0], str(dim)) for dim in arrays[0].dims[1:-1]]
    inner = list(product(*([(dim.name, value_label(label)) for label in dim.labels] for dim in further)))
    values = np.stack([array.values.reshape(len(at), len(inner), len(times)) for array in arrays], axis=2)
    varying, steps = choice.varying, internals(fit).curves.jumps
    curves = []
    for labels, group, rows in zip(choice.labels, groups, values, strict=True):
        for rest, (y, *band) in zip(inner, rows, strict=True):
            own = dict(rest) | {name: labels[name] for name in varying}
            curves.append(Curve(own, times, y, (band[0], band[1]) if band else None, steps, group))
    return curves


def fitted(choice: Choice, name: str, level: float | None, groups: Sequence[Group] | None = None) -> list[Curve]:
    """Survival or cumulative incidence. There may be `groups` that know more of each row's follow-up than the fit."""
    fit, source = choice.fit, internals(choice.fit).curves
    groups = groups_of(choice) if groups is None else groups
    start, end = follow_up(fit, max(group.end for group in groups))
    ends = [group.end for group in groups]
    if isinstance(fit, CoxFit):
        ends += list(internals(fit).data.follow_up_ends[:MOST_CURVES])
    even = np.linspace(start, end, 2 if source.jumps else _SMOOTH_POINTS)
    times = np.unique(np.concatenate([even, visible_steps(source.change_times), ends]))
    times = times[times <= end]
    curves = [_within_follow_up(curve) for curve in _evaluate(choice, times, name, level, groups)]
    return [_from_origin(curve, name) for curve in curves] if source.jumps else curves


def _within_follow_up(curve: Curve) -> Curve:
    assert curve.group is not None
    known = np.flatnonzero((curve.x <= curve.group.end) & ~np.isnan(curve.y))
    return curve.part(slice(known[-1] + 1 if len(known) else 0))


def _from_origin(curve: Curve, name: str) -> Curve:
    """Deaths at the very start are a step too."""
    value = 1.0 if name == "survival" else 0.0
    if not len(curve.y) or curve.y[0] == value:
        return curve
    longer = curve.part(np.append(0, np.arange(len(curve.x))))
    longer.y[0] = value
    return longer


def hazards(choice: Choice, level: float) -> list[Curve]:
    assert isinstance(choice.fit, HazardFit)
    span, groups = internals(choice.fit).curves.intervals, groups_of(choice)
    if span.risk_sets:
        raise ModelError("With one interval per death there is no hazard between deaths. Use plot_survival.")
    starts = span.starts[span.starts < (last := max(group.end for group in groups))]
    curves = []
    for curve in _evaluate(choice, (starts + np.append(starts[1:], last)) / 2, "hazard", level, groups):
        assert curve.group is not None
        shown = np.flatnonzero(starts < curve.group.end)
        steps = curve.part(np.append(shown, shown[-1:]))
        curves.append(replace(steps, x=np.append(starts[shown], curve.group.end)[: len(steps.y)], steps=True))
    return curves


def product_limit(km: KaplanMeier, name: str, level: float | None) -> list[Curve]:
    """Survival or cumulative incidence, of each group at its own death times."""
    estimate = internals(km)
    if len(estimate.curves) > MOST_CURVES:
        raise ModelError(
            f"There are {len(estimate.curves):,} groups, and a plot takes {MOST_CURVES}. Put fewer in by=."
        )
    groups = {}
    for place, own in estimate.curves.items():
        labels = {str(found.name): value_label(found[0]) for found in levels_at(estimate.dims, [place])}
        groups[place] = Group.of(labels, own.table)
    deaths = np.unique(np.concatenate([visible_steps(own.table.times) for own in estimate.curves.values()]))
    edges = [time for group in groups.values() for time in (group.start, group.end)]
    times = np.union1d(visible_steps(deaths, _MOST_SHARED_STEPS), edges)
    with silenced():  # each curve ends where its follow-up does
        found = km.curves(times) if level is None else km.curves(times, level=level)
    causes: list[dict[str, str]] = [{}]
    if name != "survival" and estimate.cause is not None:
        causes = [{estimate.cause.name: value_label(cause)} for cause in estimate.cause.labels]
    values = np.stack([found[name + end].values.reshape(-1, len(causes), len(times)) for end in _ENDS], axis=2)
    curves = []
    for place, group in groups.items():
        for cause, (y, lower, upper) in zip(causes, values[place], strict=True):
            curve = Curve({**cause, **group.labels}, times, y, None if level is None else (lower, upper), True, group)
            curves.append(_from_origin(curve.part((times >= group.start) & (times <= group.end)), name))
    return curves


def levels_to_match(fit: Fit, km: KaplanMeier) -> Mapping[str, Sequence[Any]]:
    """The groups of a Kaplan-Meier estimate, once it is seen to be one that the fit can be drawn over."""
    groups = internals(km)
    if strays := [dim.name for dim in groups.dims if dim.name not in covariates(fit)]:
        raise ModelError(
            f"over= is by {listing(strays)}, which the model is not. Leave that out of kaplan_meier's by=."
        )
    own = internals(fit).data.clock_measures if isinstance(fit, CoxFit) else internals(fit).curves.time.measures
    if own and groups.clock_measures and " since " in own and own != groups.clock_measures:
        raise ModelError(f"The model's clock is {own}, but that of over= is {groups.clock_measures}. Use one origin.")
    return {dim.name: list(dim.labels) for dim in groups.dims}


def fitted_over(choice: Choice, km: KaplanMeier, level: float | None) -> list[Curve]:
    """Each fitted curve with the Kaplan-Meier curve of its group, among those alive when the fit begins."""
    groups, start = internals(km), follow_up(choice.fit)[0]
    names = [dim.name for dim in groups.dims]
    if absent := [name for name in names if name not in choice.at]:
        raise ModelError(f"over= is by {listing(absent)}, so give that in at= too.")
    estimates = dict(zip(groups.curves, (_given(c, start) for c in product_limit(km, "survival", None)), strict=True))
    rows = [dict(zip(names, row, strict=True)) for row in choice.at[names].astype(object).to_numpy()]
    places = [groups.place_of(row) if names else 0 for row in rows]
    observed = [None if place is None else estimates[place] for place in places]
    unseen = Group({}, start, follow_up(choice.fit)[1])
    curves = fitted(choice, "survival", level, [unseen if each is None else each.group or unseen for each in observed])
    under = [each for each in observed for _ in range(len(curves) // len(observed))]
    return [replace(curve, observed=each) for curve, each in zip(curves, under, strict=True)]


def _given(curve: Curve, start: float) -> Curve:
    """Survival of those who are alive at a time."""
    if start <= curve.x[0]:
        return curve
    later = curve.part(slice(int(np.searchsorted(curve.x, start, side="right")) - 1, None))
    return replace(later, x=np.maximum(later.x, start), y=divide(later.y, later.y[0], np.nan))
