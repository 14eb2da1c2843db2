"""Survival, cumulative incidence and step hazards."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from ipfsurv.arguments import public
from ipfsurv.cox.result import CoxFit
from ipfsurv.errors import ModelError
from ipfsurv.hazard.result import HazardFit
from ipfsurv.nonparametric.result import KaplanMeier
from ipfsurv.report import curve_sources, risk_rows, style
from ipfsurv.report.curve import Curve, clock_label
from ipfsurv.report.curve_choice import Choice, is_excess, time_label
from ipfsurv.report.curve_drawing import Plot, draw
from ipfsurv.report.curve_groups import life_table_points
from ipfsurv.results.curves import check_times
from ipfsurv.results.protocols import internals
from ipfsurv.types import At, Times

_HIGH_SURVIVAL = 0.8
"""If no curve falls below this, the axis does not go down to 0."""


@public
def plot_survival(
    fit: HazardFit | CoxFit | KaplanMeier,
    *,
    at: At | None = None,
    log: bool = False,
    empirical: bool = True,
    level: float | None = None,
    at_risk: bool | Times | None = None,
    over: KaplanMeier | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw survival, with the numbers at risk. Each curve ends where the follow-up of its group does.

    Parameters
    ----------
    fit : HazardFit, CoxFit or KaplanMeier
        A result of `fit`, `cox` or `kaplan_meier`. For an excess hazard, the curves are of net survival.
    at : dict or frame, optional
        A model's covariates, with one row for each curve. By default each group, with continuous covariates and other
        clocks at typical values, which the title gives.
    log : bool, default False
        Use a logarithmic scale.
    empirical : bool, default True
        Mark the censored times on step curves, and show the life-table estimates as points where the fit has cells.
    level : float, optional
        The coverage of bands. By default there are none.
    at_risk : bool or list, optional
        Whether to show the numbers at risk, or the times at which to. By default a new figure has them if they
        are known. Deaths and exposure alone do not tell them, so such a fit needs `over`.
    over : KaplanMeier, optional
        Curves to draw the model over, by some of its covariates. They give the groups and the numbers at risk.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure, which has panels if there are more than three bands.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on; of panels, the first.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> records = ips.load_dataset("leukemia")
    >>> km = ips.kaplan_meier(records, time="weeks", event="relapse", by="placebo")
    >>> ax = ips.plot_survival(km, level=0.95)
    >>> fit = ips.fit(records, "weeks + C(placebo)", time="weeks", event="relapse", breaks=[0, 10, 35])
    >>> ax = ips.plot_survival(fit, over=km)
    """
    style.expect(fit, HazardFit | CoxFit | KaplanMeier, "fit, cox or kaplan_meier")
    name = "Net survival" if is_excess(fit) else "Survival"
    if isinstance(fit, KaplanMeier):
        _refuse_for_kaplan_meier(at=at, over=over)
        plot = Plot(curve_sources.product_limit(fit, "survival", level), _clock_of(fit), name)
    elif over is None:
        plot = _fitted_survival(Choice.of(fit, at), name, level, empirical)
    else:
        if not isinstance(over, KaplanMeier):
            raise ModelError(f"over= takes the result of kaplan_meier, but was given a {type(over).__name__}.")
        choice = Choice.of(fit, at, curve_sources.levels_to_match(fit, over))
        key = f"Thick lines: fitted {name.lower()}. Thin steps: Kaplan-Meier{', all causes' if is_excess(fit) else ''}."
        plot = Plot(
            curve_sources.fitted_over(choice, over, level), time_label(fit), "Survival", [key, *choice.remarks()]
        )
    if empirical and not (over is None and isinstance(fit, CoxFit) and internals(fit).data.states):
        plot = replace(plot, curves=_with_censored_times(plot.curves))
    falls = any((curve.y < _HIGH_SURVIVAL).any() for curve in plot.curves)
    plot = replace(plot, level=level, log=bool(log), y_range=(0, 1.02) if falls else (None, None))
    return draw(_with_numbers_at_risk(plot, at_risk, ax), ax)[0]


def _fitted_survival(choice: Choice, name: str, level: float | None, empirical: bool) -> Plot:
    curves, remarks = curve_sources.fitted(choice, "survival", level), choice.remarks()
    if empirical and (points := life_table_points(choice)) is not None:
        curves = [replace(curve, points=own) for curve, own in zip(curves, points, strict=True)]
        remarks = ["Lines: fitted. Points: life-table estimates.", *remarks]
    return Plot(curves, time_label(choice.fit), name, remarks)


def _with_censored_times(curves: Sequence[Curve]) -> list[Curve]:
    """On each Kaplan-Meier curve, and on any other step curve that has its group to itself."""
    groups, marked = [curve.group for curve in curves], []
    for curve in curves:
        if curve.group is not None and (curve.observed or (curve.steps and groups.count(curve.group) == 1)):
            marked.append(replace(curve, censored=curve.group.censored))
        else:
            marked.append(curve)
    return marked


def _with_numbers_at_risk(plot: Plot, at_risk: bool | Times | None, ax: Axes | None) -> Plot:
    """They are not put unasked under the caller's axes, which may have no room there."""
    if at_risk is None:
        return replace(plot, at_risk=ax is None)
    if (is_flag := isinstance(at_risk, bool | np.bool_)) and not at_risk:
        return plot
    if not risk_rows.counted(plot.curves):
        raise ModelError(
            "This fit knows deaths and exposure, but not the numbers at risk. Draw it with plot_survival(fit, "
            "over=kaplan_meier(...)), or fit a cube that was tabulated with keep_counts=True."
        )
    return replace(plot, at_risk=True if is_flag else np.unique(check_times(at_risk)))


def _clock_of(km: KaplanMeier) -> str:
    return clock_label(internals(km).time_name, internals(km).clock_measures)


def _refuse_for_kaplan_meier(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ModelError(f"{name}= is for a model. Kaplan-Meier curves are of the groups in its by=.")


@public
def plot_incidence(
    fit: HazardFit | CoxFit | KaplanMeier,
    *,
    at: At | None = None,
    level: float | None = 0.95,
    at_risk: bool | Times | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cumulative incidence of each competing cause, with bands. Without causes it is 1 − survival.

    Parameters
    ----------
    fit : HazardFit, CoxFit or KaplanMeier
        A result of `fit`, `cox` or `kaplan_meier`.
    at : dict or frame, optional
        A model's covariates, as for `plot_survival`.
    level : float or None, default 0.95
        The coverage of bands, or None for no bands.
    at_risk : bool or list, optional
        Whether to show the numbers at risk, or the times at which to. By default, as in `plot_survival`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure, which has panels if there are more than three bands.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on; of panels, the first.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> km = ips.kaplan_meier(ips.load_dataset("leukemia"), time="weeks", event="relapse", by="placebo")
    >>> ax = ips.plot_incidence(km)
    """
    style.expect(fit, HazardFit | CoxFit | KaplanMeier, "fit, cox or kaplan_meier")
    label = "Net cumulative incidence" if is_excess(fit) else "Cumulative incidence"
    if isinstance(fit, KaplanMeier):
        _refuse_for_kaplan_meier(at=at)
        name = "survival" if internals(fit).cause is None else "cumulative_incidence"
        plot = Plot(curve_sources.product_limit(fit, name, level), _clock_of(fit), label)
    else:
        competing = isinstance(fit, HazardFit) and internals(fit).curves.cause is not None
        name, choice = "cumulative_incidence" if competing else "survival", Choice.of(fit, at)
        plot = Plot(curve_sources.fitted(choice, name, level), time_label(fit), label, choice.remarks())
    if name == "survival":
        plot = replace(plot, curves=[curve.complement() for curve in plot.curves])
    return draw(_with_numbers_at_risk(replace(plot, level=level, y_range=(0, None)), at_risk, ax), ax)[0]


@public
def plot_hazard(
    fit: HazardFit, *, at: At | None = None, log: bool = True, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the fitted hazard as steps, with bands.

    Parameters
    ----------
    fit : HazardFit
        A result of `fit`.
    at : dict or frame, optional
        Covariates, as for `plot_survival`.
    log : bool, default True
        Use a logarithmic scale.
    level : float, default 0.95
        The coverage of intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure, which has panels if there are more than three bands.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on; of panels, the first.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> records = ips.load_dataset("leukemia")
    >>> fit = ips.fit(records, "weeks + C(placebo)", time="weeks", event="relapse", breaks=[0, 10, 35])
    >>> ax = ips.plot_hazard(fit)
    """
    style.expect(fit, HazardFit, "fit")
    choice = Choice.of(fit, at)
    curves = curve_sources.hazards(choice, level)
    log = bool(log) and any((curve.y > 0).any() for curve in curves)
    name = "Excess hazard" if is_excess(fit) else "Hazard"
    if (internals(fit).curves.time.measures or "").startswith(("years", "the calendar year")):
        name += " per year"
    plot = Plot(curves, time_label(fit), name, choice.remarks(), level, log, (0, None))
    if log and any((curve.y == 0).any() for curve in curves):
        gapped = [replace(curve, y=np.where(curve.y == 0, np.nan, curve.y)) for curve in curves]
        plot = replace(plot, curves=gapped).saying("A gap is a hazard of 0.")
    return draw(plot, ax)[0]
