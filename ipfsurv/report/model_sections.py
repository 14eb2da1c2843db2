"""What the report shows of a regression or a Kaplan-Meier estimate."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cox.result import CoxFit
from ipfsurv.hazard.result import HazardFit
from ipfsurv.hazard.table_data import ROW
from ipfsurv.nonparametric.result import KaplanMeier
from ipfsurv.report.curve_choice import is_excess, ratio_name
from ipfsurv.report.curve_plots import plot_hazard, plot_incidence, plot_survival
from ipfsurv.report.estimate_plots import plot_deviates, plot_ratios, plot_schoenfeld, plot_u_terms
from ipfsurv.report.exhibits import LEDGER, MOST_PANELS, Section, worst
from ipfsurv.report.mosaic import plot_mosaic
from ipfsurv.report.ratio_curve import plot_ratio_curve
from ipfsurv.results.protocols import internals
from ipfsurv.results.splines import spline_rows

_INCIDENCE = "Cumulative incidence of each cause"


def _ratios(fit: HazardFit | CoxFit, options: dict[str, Any]) -> dict[str, Any]:
    """A forest plot, and a curve for each variable that has a spline or a polynomial."""
    model = internals(fit)
    exhibits = {f"{ratio_name(fit)} of each term": partial(plot_ratios, fit, **options)}
    curved = [each.word.columns for each in model.coding.numerics if len(each.names) > 1]
    for name in [*dict.fromkeys(columns[0] for columns in curved if len(columns) == 1)][:MOST_PANELS]:
        exhibits[f"The ratio along {name}"] = partial(plot_ratio_curve, fit, name, level=options["level"])
    return exhibits


def _worst_records(fit: HazardFit | CoxFit) -> pd.DataFrame:
    table = pd.DataFrame({kind: np.asarray(fit.residuals(kind)) for kind in ("martingale", "deviance")})
    index = fit.residuals("martingale").index
    return worst(table.set_axis(index.rename(index.name or "row") if index.nlevels == 1 else index), "deviance")


def hazard_section(fit: HazardFit, options: dict[str, Any]) -> Section:
    model = internals(fit)
    if model.is_contingency:
        return _contingency_fit(fit, options)
    exhibits: dict[str, Any] = {LEDGER: lambda: fit.ledger}
    if any(dim.role == "time" for dim in model.coding.dims.values()):
        survival, hazard = ("Net survival", "Excess hazard") if is_excess(fit) else ("Fitted survival", "Hazard")
        exhibits[survival] = partial(plot_survival, fit, level=None if model.has_cells else options["level"])
        if model.curves.cause is not None:
            exhibits[_INCIDENCE] = partial(plot_incidence, fit, level=options["level"])
        if not model.curves.jumps:
            exhibits[hazard] = partial(plot_hazard, fit, level=options["level"])
    if 1 < model.coding.design.width <= 2000:
        exhibits |= _ratios(fit, options)
        if model.has_cells and not model.coding.numerics:
            exhibits["u-terms"] = partial(plot_u_terms, fit, level=options["level"])
    if not model.has_goodness:
        return Section(fit.summary(**options), exhibits | {"The records that fit worst": partial(_worst_records, fit)})
    dims = sorted(model.goodness.data.dims, key=lambda dim: (dim.role != "time", -len(dim)))
    shown = [dim.name for i, dim in enumerate(dims) if i < 2 or np.prod([len(d) for d in dims[1 : i + 1]]) <= 60]
    caption = "Where the model misses" + ("" if len(shown) == len(dims) else f", on the margin {' × '.join(shown)}")
    if shown != [ROW]:
        exhibits[caption] = partial(plot_deviates, fit, over=shown)
    exhibits["The cells that fit worst"] = lambda: worst(fit.cells(), "freeman_tukey").drop(columns="hazard")
    return Section(fit.summary(**options), exhibits)


def _contingency_fit(fit: HazardFit, options: dict[str, Any]) -> Section:
    model = internals(fit)
    exhibits: dict[str, Any] = {
        LEDGER: lambda: fit.ledger.rename(columns={"deaths": "count"}).drop(columns="time"),
        "The table, shaded where the model misses": partial(plot_mosaic, fit),
    }
    if not model.baseline_rows(None).all() and model.coding.design.width <= 2000:
        exhibits["Odds ratios"] = partial(plot_ratios, fit, **options)
    cells = fit.cells().rename(columns={"deaths": "count"}).drop(columns=["exposure", "hazard"])
    return Section(fit.summary(**options), exhibits | {"The cells that fit worst": partial(worst, cells, "pearson")})


def cox_section(fit: CoxFit, options: dict[str, Any]) -> Section:
    exhibits: dict[str, Any] = {LEDGER: lambda: fit.ledger}
    exhibits["Fitted survival"] = partial(plot_survival, fit, level=options["level"])
    if fit.n_parameters:
        exhibits |= _ratios(fit, options)
        exhibits["Are the hazards proportional? A small p-value says not"] = fit.proportional_hazards_test
        for name in fit.coefficients()[~spline_rows(internals(fit), None)].dropna().index[:MOST_PANELS]:
            exhibits[f"Scaled Schoenfeld residuals: {name}"] = partial(
                plot_schoenfeld, fit, name, level=options["level"]
            )
    return Section(fit.summary(**options), exhibits | {"The records that fit worst": partial(_worst_records, fit)})


def kaplan_meier_section(km: KaplanMeier, level: float) -> Section:
    exhibits: dict[str, Any] = {"Survival, with the numbers at risk": partial(plot_survival, km, level=level)}
    if internals(km).cause is not None:
        exhibits[_INCIDENCE] = partial(plot_incidence, km, level=level)
    return Section(km.summary(level=level), {LEDGER: lambda: km.ledger}, opening=exhibits)
