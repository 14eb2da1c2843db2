"""Closing a life table with a law of mortality, after the Human Mortality Database's methods protocol.

The law is fitted to the deaths that the source expects, which for a cube are those observed. Its rates are then a
function of the source's own, so one chain rule gives the limits for a cube, a fit and a smoothed surface.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ipfsurv.actuarial.experience import Experience
from ipfsurv.actuarial.thin_data import Failures, first_where, stranded
from ipfsurv.cube.evidence import BEYOND_ANY_LIFE
from ipfsurv.cube.schema import Intervals
from ipfsurv.errors import EstimateWarning, ModelError, check_choice, plural, show, warn
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.smoothing.laws import LAWS, PARAMETERS, LawFit, fit_law
from ipfsurv.wording import either, option

_LAST_AGES = (110, 120, 130)
"""The open interval starts at the first of these that few enough reach."""
_FEW_ENOUGH = 0.01
"""The share of those alive at 80 who may reach the open interval, where the hazard stops rising."""
_OLDEST_YEARS = 20
"""For data that stop early: long enough to fix a slope, and short enough to leave out younger ages' other causes."""


@dataclass(frozen=True)
class Closing:
    """The options of `life_table`, under the same names."""

    law: str
    fit_from: float
    close_by: float
    close_deaths: float

    def check(self, span: Intervals) -> None:
        check_choice("close", self.law, LAWS)
        for name in ("fit_from", "close_by", "close_deaths"):
            if not getattr(self, name) >= 0:
                raise ModelError(f"{name} must be a number that is not negative, but is {getattr(self, name)}.")
        if span.starts[-1] > BEYOND_ANY_LIFE:
            raise ModelError(
                f"{option('close')} needs ages in years, but {span.name!r} runs to {show(span.starts[-1])}. Name the "
                f"dimension of age with {option('time')}, give its {option('unit')}, or extend the hazard with "
                f"{either('smooth(law=, extrapolate=)', '--law and --extrapolate')}."
            )
        if len(span) < 2:
            raise ModelError(f"{option('close')} fits a law to several ages, but {span.name!r} has one interval.")


def closed(data: Experience, closing: Closing, failures: Failures) -> tuple[Experience, Mask]:
    """The same experience on to an open interval at 110 or later, and the cells whose hazards are the law's."""
    closing.check(data.intervals)
    points, fitted = _points(data.intervals), _ages_to_fit(data, closing)
    weights = np.where(fitted, _stationary_exposure(data) if data.published else data.exposure, 0)
    deaths = np.where(fitted, data.hazard, 0) * weights
    laws = {}
    for group in map(int, np.flatnonzero(~np.isnan(data.hazard).all(axis=1))):
        law = fit_law(closing.law, points, deaths[group], weights[group])
        if law.parameters["b"] > 0:
            laws[group] = law
        else:
            cell, why = failures.cell(group, fitted[group].argmax()), law.reason or "the rates do not rise with age"
            remedy = f"Fit the law from a younger age ({option('fit_from')}), or merge groups."
            failures.add(group, f"The {closing.law.title()} law cannot be fitted from {cell}: {why}", remedy)
    span = _extended(data.intervals, _last_age(list(laws.values())))
    ages, first = _points(span), _first_by_law(data, closing)
    hazard, by_law = _padded(data.hazard, span, np.nan), np.zeros((len(first), len(span)), bool)
    for group, law in laws.items():
        by_law[group, first[group] :] = True
        hazard[group, by_law[group]] = law.hazard(ages[by_law[group]])
    _warn_of_open_group(data, closing, by_law)

    def errors(group: int | Ints, gradient: Floats) -> Floats:
        law, used = laws[int(group)], by_law[group]
        by_parameters = (gradient[:, used] * hazard[group, used]) @ law.log_hazard_gradient(ages[used])
        direct = np.where(used, 0, gradient)[:, : len(points)]
        return data.errors(group, direct + by_parameters @ law.influence * weights[group])

    arrays: dict[str, Any] = {name: _padded(getattr(data, name), span, 0) for name in ("deaths", "exposure")}
    arrays |= {"hazard": hazard, "by_cause": _padded(data.by_cause, span, np.nan)}
    return replace(data, time=data.along(span), errors=errors, **arrays), by_law


def _padded(values: Floats, span: Intervals, fill: float) -> Floats:
    return np.concatenate([values, np.full((*values.shape[:-1], len(span) - values.shape[-1]), fill)], axis=-1)


def _points(span: Intervals) -> Floats:
    """Midpoints. The protocol takes an open interval as one year long."""
    return span.starts + np.where(np.isinf(span.widths), 1, span.widths) / 2


def _ages_to_fit(data: Experience, closing: Closing) -> Mask:
    """Those from `fit_from`, or failing that the oldest. An open group below 110 is of no one age, so is left out."""
    span, needed = data.intervals, len(PARAMETERS[closing.law]) + 1
    usable = np.isfinite(data.hazard) & (data.exposure > 0) & ((span.ends < np.inf) | (span.starts >= _LAST_AGES[0]))
    fitted = usable & (span.starts >= closing.fit_from)
    last_end = np.where(usable, span.ends, 0).max(axis=1, keepdims=True)
    rank_from_oldest = usable[:, ::-1].cumsum(axis=1)[:, ::-1]
    oldest = usable & ((span.starts >= last_end - _OLDEST_YEARS) | (rank_from_oldest <= needed))
    short = (fitted.sum(axis=1) < needed) & (oldest & ~fitted).any(axis=1)
    if short.any():
        firsts = short[:, None] & (np.arange(len(span)) == first_where(oldest)[:, None])
        warn(
            f"There are too few ages from {show(closing.fit_from)} on, so the {closing.law.title()} law is fitted to "
            f"the oldest that there are, from {data.name(firsts)}. The limits take it to hold for the rest of life. "
            f"Choose the first age, in years, with {option('fit_from')}.",
            EstimateWarning,
        )
    return np.where(short[:, None], oldest, fitted)


def _stationary_exposure(data: Experience) -> Floats:
    """To weigh published rates: the time that the table's own survivors spend in each interval."""
    widths = np.where(np.isinf(data.intervals.widths), 1, data.intervals.widths)
    force = np.where(np.isfinite(data.hazard), data.hazard, 0) * widths
    return np.exp(force / 2 - force.cumsum(axis=1)) * widths


def _first_by_law(data: Experience, closing: Closing) -> Ints:
    """Where deaths fall to `close_deaths`, or at `close_by`, or where the data stop: whichever comes first."""
    span = data.intervals
    due = (span.starts >= closing.close_by) | np.isinf(span.ends) | np.isinf(data.hazard)
    if not data.published:
        due |= (span.starts >= closing.fit_from) & (data.deaths <= closing.close_deaths)
    due |= data.exposure[:, ::-1].cumsum(axis=1)[:, ::-1] == 0
    due |= np.isnan(data.hazard) & ~stranded(data)[:, None]
    return first_where(due)


def _last_age(laws: list[LawFit]) -> float:
    for last in _LAST_AGES:
        ages = np.arange(80, last) + 0.5
        if all(np.exp(-law.hazard(ages).sum()) <= _FEW_ENOUGH for law in laws):
            break
    return last


def _extended(span: Intervals, last_age: float) -> Intervals:
    """With more intervals like the last closed one, though none over 5 years, and then an open one."""
    breaks = span.breaks[np.isfinite(span.breaks)]
    width = min(breaks[-1] - breaks[-2], 5)
    more = breaks[-1] + width * np.arange(1, np.ceil((last_age - breaks[-1]) / width - 1e-9) + 1)
    breaks = np.concatenate([breaks, more, [np.inf]])
    return replace(span, starts=breaks[:-1], ends=breaks[1:])


def _warn_of_open_group(data: Experience, closing: Closing, by_law: Mask) -> None:
    span = data.intervals
    if data.published or span.ends[-1] < np.inf or span.starts[-1] >= min(closing.close_by, _LAST_AGES[0]):
        return
    if deaths := data.deaths[by_law.any(axis=1), -1].sum():
        which = "The claims" if data.by_amounts else f"The {plural(round(deaths), 'death')}"
        warn(f"{which} at {span.name} {span.names()[-1]} are of no known age, so the law is fitted without them.")
