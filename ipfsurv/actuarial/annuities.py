"""The present values of yearly annuities and assurances on a life table."""

import numpy as np

from ipfsurv.actuarial.steps import Steps
from ipfsurv.cube.schema import Intervals
from ipfsurv.errors import EstimateWarning, ModelError, show, warn
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.wording import named, option


def check_interest(interest: float) -> None:
    if not -1 < interest < 1:
        raise ModelError(f"interest is a yearly rate between -1 and 1, such as 0.04 for 4%, but is {show(interest)}.")


def present_values(span: Intervals, steps: Steps, ax: Floats, interest: float) -> dict[str, Floats]:
    """Of 1 at the start of each year while alive, and 1 at the end of the year of death.

    A table that stops with some alive also has the pure endowment: 1 on surviving to its end.
    """
    v, years = 1 / (1 + interest), _whole_years(span, ax)
    annuity, assurance = np.zeros(ax.shape), np.zeros(ax.shape)
    for age in np.flatnonzero(years):
        times = np.arange(years[age] + 1)
        survival = _survival_within(times / years[age], steps.px[:, age], np.isnan(ax[:, age]))
        annuity[:, age] = survival[:, :-1] @ v ** times[:-1]
        assurance[:, age] = -np.diff(survival) @ v ** times[1:]
    if steps.is_open:
        annuity[:, -1], assurance[:, -1] = _for_life(steps, v)
    carried = steps.px * v**years
    values = {
        "annuity_due": steps.from_each_age(annuity, carried),
        "assurance": steps.from_each_age(assurance, carried),
    }
    if not steps.is_open and not steps.complete[~np.isnan(steps.mx[:, 0])].all():
        values["pure_endowment"] = steps.from_each_age(np.zeros(ax.shape), carried, at_end=1.0)
    return values


def _whole_years(span: Intervals, ax: Floats) -> Floats:
    """Each interval's width, and 0 for an open one."""
    widths = np.where(np.isinf(span.widths), 0, span.widths)
    years = np.round(widths)
    if (broken := ~np.isclose(widths, years, rtol=1e-9, atol=0)).any():
        raise ModelError(
            f"{option('interest')} values yearly payments, but {span.name} {span.names()[broken.argmax()]} is not a "
            f"whole number of years. Check its {named('unit')}, or merge intervals with {named('collapse')}."
        )
    if (uneven := (years > 1) & ~np.isnan(ax).all(axis=0, where=~np.isclose(ax, years / 2))).any():
        raise ModelError(
            f"{option('interest')} needs survival to each birthday within {span.name} "
            f"{span.names()[uneven.argmax()]}, which its ax does not give. Use single years, or leave out "
            f"{option('ax')} and {option('infant')} for wider intervals."
        )
    return years


def _survival_within(shares: Floats, px: Floats, constant: Floats) -> Floats:
    """Groups × shares of an interval, under a constant hazard or else uniform deaths."""
    px = px[:, None]
    return np.where(constant[:, None] & (px > 0), px**shares, 1 - (1 - px) * shares)


def _for_life(steps: Steps, v: float) -> tuple[Floats, Floats]:
    """In the open interval, where each year is like the last: geometric series."""
    all_die_at_once = steps.lived_slope[:, -1] == 0
    p = np.where(all_die_at_once, 0, np.exp(-steps.mx[:, -1]))
    if (endless := v * p >= 1).any():
        warn("At this negative interest, an annuity in the open interval has no finite value: NaN.", EstimateWarning)
    annuity = np.where(endless, np.nan, divide(1, 1 - v * p))
    return annuity, v * (1 - p) * annuity
