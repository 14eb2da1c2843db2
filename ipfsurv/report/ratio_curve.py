"""The hazard ratio along a continuous covariate or a clock, against one value of it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ipfsurv.arguments import public
from ipfsurv.cox.result import CoxFit
from ipfsurv.errors import DataError, ModelError, unknown
from ipfsurv.formula.parsing import term_columns
from ipfsurv.hazard.result import HazardFit
from ipfsurv.report import style
from ipfsurv.report.curve import Curve, clock_label, spelled_out, value_label
from ipfsurv.report.curve_choice import Choice, Fit, as_rows, ratio_name, typical, values_of
from ipfsurv.report.curve_drawing import Plot, draw
from ipfsurv.results.coefficients import inference
from ipfsurv.results.protocols import FittedModel, internals
from ipfsurv.solvers.arrays import Floats
from ipfsurv.types import At

_POINTS = 200
_SHOWN = (0.01, 0.99)
"""The quantiles of a covariate between which it is drawn. Beyond them a spline rests on a few records."""


@public
def plot_ratio_curve(
    fit: HazardFit | CoxFit,
    variable: str,
    *,
    reference: float | None = None,
    at: At | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the hazard ratio along a continuous covariate or a clock, such as one with a spline, with its band.

    Against a standard, the curve is of the model's own terms: it is a ratio of standardised ratios.

    Parameters
    ----------
    fit : HazardFit or CoxFit
        A result of `fit` or `cox`.
    variable : str
        The covariate, which is drawn from its 1st to its 99th percentile; or the clock.
    reference : float, optional
        The value at which the ratio is 1. By default, a round number near the median.
    at : dict or frame, optional
        The covariates that it interacts with, with one row for each curve. By default, each of their levels.
    level : float, default 0.95
        The coverage of bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure, which has panels if there are more than three curves.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on; of panels, the first.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> records = ips.load_dataset("leukemia")
    >>> fit = ips.fit(records, "ns(weeks, df=2) + C(placebo)", time="weeks", event="relapse", breaks=range(0, 36, 5))
    >>> ax = ips.plot_ratio_curve(fit, "weeks", reference=10)
    """
    style.expect(fit, HazardFit | CoxFit, "fit or cox")
    values = _values(fit, variable)
    low, high = (values.min(), values.max()) if variable in internals(fit).coding.dims else np.quantile(values, _SHOWN)
    if low == high:
        low, high = values.min(), values.max()
    against = _round_middle(values, low, high) if reference is None else float(reference)
    if not np.isfinite(against):
        raise DataError(f"reference must be a finite number, but is {reference!r}.")
    x = np.union1d(np.linspace(min(low, against), max(high, against), _POINTS), [against])
    rows, modifiers = _other_covariates(fit, variable, at)
    choice, curves = Choice(fit, rows[modifiers]), []
    for row, labels in enumerate(choice.labels):
        found = _ratios(fit, rows.iloc[[row] * len(x)], variable, x, against, level)
        curves.append(Curve(labels, x, found["ratio"], (found["lower"], found["upper"])))
    fixed = {name: value for name, value in choice.labels[0].items() if name not in choice.varying}
    remark = f"Against {variable} = {value_label(against)}" + (f", at {spelled_out(fixed)}." if fixed else ".")
    dim = internals(fit).coding.dims.get(variable)
    x_label = variable if dim is None else clock_label(variable, dim.measures)
    panels = draw(Plot(curves, x_label, ratio_name(fit), [remark], level, log=True), ax)
    for panel in panels:
        panel.axhline(1, color=style.GREY, linewidth=0.8, zorder=1)
        panel.scatter([against], [1], s=22, color="black", zorder=3)
    return panels[0]


def _values(fit: Fit, variable: str) -> Floats:
    """Of a covariate; or the points that stand for a clock's intervals."""
    coding = internals(fit).coding
    if variable not in coding.formula.columns:
        raise ModelError(unknown("covariate", variable, coding.formula.columns))
    if variable in coding.by_level:
        raise ModelError(f"{variable!r} has a ratio for each level, and no curve between them. Use plot_ratios.")
    if isinstance(fit, CoxFit) and variable == internals(fit).data.time:
        raise ModelError(f"A Cox model has no ratio along its own clock, {variable!r}. Use fit, or plot_schoenfeld.")
    if variable not in coding.dims:
        return values_of(fit, variable)
    dim = coding.dims[variable]
    points = (dim.labels.to_numpy(float) if dim.intervals is None else dim.intervals.points)[coding.used[variable]]
    return points[np.isfinite(points)]


def _round_middle(values: Floats, low: float, high: float) -> float:
    """The median, to within a twentieth of the range."""
    middle = float(np.quantile(values, 0.5, method="lower"))
    if low == high:
        return middle
    return float(np.clip(round(middle, 1 - int(np.floor(np.log10(high - low)))), low, high))


def _other_covariates(fit: Fit, variable: str, at: Any) -> tuple[pd.DataFrame, list[str]]:
    """A row of them for each curve, and the names of those that the ratio depends on."""
    coding = internals(fit).coding
    strata = internals(fit).data.strata_names if isinstance(fit, CoxFit) else []
    names = [name for name in dict.fromkeys([*coding.formula.columns, *strata]) if name != variable]
    crossed = {name for term in coding.terms if variable in term_columns(term) for name in term_columns(term)}
    linear = isinstance(fit, CoxFit) and fit.risk == "linear"
    modifiers = [name for name in names if name in crossed or (linear and name not in strata)]
    if at is None:
        return typical(fit, names, modifiers), modifiers
    given = as_rows(at)
    if strays := [name for name in given if name not in names]:
        raise DataError(f"In at=: {unknown('other covariate', strays[0], names)}")
    usual = typical(fit, [name for name in names if name not in given], [])
    return given.assign(**{name: usual[name].iloc[0] for name in usual}), list(dict.fromkeys([*modifiers, *given]))


def _ratios(fit: Fit, others: pd.DataFrame, variable: str, x: Floats, against: float, level: float) -> Any:
    model = internals(fit)
    names = [*others, variable]
    top, bottom = (model.coding.read(others.assign(**{variable: v}), names, [variable])[0] for v in (x, against))
    if isinstance(fit, HazardFit):  # without the ratio of a standard's own rates
        values, gradients = FittedModel.log_ratios(model, top, bottom, len(x), set(names))
    else:
        values, gradients = model.log_ratios(top, bottom, len(x), set(names))
    return inference(values, model.errors(gradients, values), level, model.error_df)
