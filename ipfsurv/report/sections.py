"""What the report shows of each kind of result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ipfsurv.actuarial.graduation import graduation_tests
from ipfsurv.actuarial.life_table_summary import life_table_summary
from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.cox.fitting import TiesComparison
from ipfsurv.cox.result import CoxFit
from ipfsurv.cube.ledger import ledger
from ipfsurv.errors import ModelError
from ipfsurv.hazard.result import HazardFit
from ipfsurv.hazard.table_data import ROW
from ipfsurv.raking.result import Raked
from ipfsurv.report.curve_plots import plot_hazard, plot_survival
from ipfsurv.report.estimate_plots import plot_deviates, plot_ratios, plot_schoenfeld, plot_u_terms
from ipfsurv.report.mosaic import plot_mosaic
from ipfsurv.report.smoothing_plots import plot_smoothed, plot_surface
from ipfsurv.results.protocols import internals
from ipfsurv.results.summary import Result, Summary
from ipfsurv.selection.stepwise import Selection

_WORST = 10
"""Cells or records listed as fitting worst."""
_MOST_PANELS = 6
"""Pictures of one kind in a section."""
_LEDGER = "The data: what came in, and what was left out"


@dataclass(frozen=True)
class Section:
    """A summary, then exhibits by caption. Each is made when the page is, and may turn out not to apply."""

    summary: Summary
    exhibits: dict[str, Callable[[], pd.DataFrame | Axes]]


def sections(result: Any, **options: Any) -> Iterator[Section]:
    """`options` are those of a regression's summary."""
    if isinstance(result, HazardFit):
        yield _hazard_fit(result, options)
    elif isinstance(result, CoxFit):
        yield _cox(result, options)
    elif isinstance(result, Smoothed):
        yield from _smoothed(result)
    elif isinstance(result, Selection):
        yield Section(result.summary(), {})
        yield from sections(result.fit, **options)
    elif isinstance(result, TiesComparison):
        yield Section(result.summary(**options), {})
        yield from sections(result.fits["efron"], **options)
    elif isinstance(result, Raked):
        exhibits: Any = {"The fitted table": lambda: result.table.to_series().to_frame("fitted")}
        yield Section(result.summary(), exhibits | {"Largest relative miss in each sweep": result.history.to_frame})
    elif isinstance(result, Result | Summary):
        yield Section(result.summary() if isinstance(result, Result) else result, {})
    elif isinstance(result, xr.Dataset) and "qx" in result:
        yield Section(life_table_summary(result), {})
    elif isinstance(result, xr.Dataset) and "deaths" in result and "exposure" in result:
        yield Section(Summary("Deaths and exposure", {}, {_LEDGER: ledger(result)}), {})
    elif isinstance(result, pd.DataFrame):
        yield Section(Summary("Comparison of models" if "aic" in result else "Table", {}, {"": result}), {})
    else:
        raise ModelError(
            f"There is no report for a {type(result).__name__}. Give a result, a life table or a DataFrame."
        )


def _worst(table: pd.DataFrame, by: str) -> pd.DataFrame:
    return table.iloc[np.argsort(-table[by].abs().fillna(0).to_numpy(), kind="stable")[:_WORST]]


def _worst_records(fit: HazardFit | CoxFit) -> pd.DataFrame:
    table = pd.DataFrame({kind: np.asarray(fit.residuals(kind)) for kind in ("martingale", "deviance")})
    index = fit.residuals("martingale").index
    return _worst(table.set_axis(index.rename(index.name or "row") if index.nlevels == 1 else index), "deviance")


def _hazard_fit(fit: HazardFit, options: dict[str, Any]) -> Section:
    model = internals(fit)
    if model.is_contingency:
        return _contingency_fit(fit, options)
    exhibits: dict[str, Any] = {_LEDGER: lambda: fit.ledger}
    if any(dim.role == "time" for dim in model.coding.dims.values()):
        exhibits["Survival"] = partial(plot_survival, fit, level=None if model.has_cells else 0.95)
        if not model.curves.jumps:
            exhibits["Hazard"] = partial(plot_hazard, fit)
    if 1 < model.coding.design.width <= 2000:
        exhibits["Hazard ratios"] = partial(plot_ratios, fit, **options)
        if model.has_cells and not model.coding.numerics:
            exhibits["u-terms"] = partial(plot_u_terms, fit)
    if not model.has_goodness:
        return Section(fit.summary(**options), exhibits | {"The records that fit worst": partial(_worst_records, fit)})
    dims = sorted(model.goodness.data.dims, key=lambda dim: (dim.role != "time", -len(dim)))
    shown = [dim.name for i, dim in enumerate(dims) if i < 2 or np.prod([len(d) for d in dims[1 : i + 1]]) <= 60]
    caption = "Where the model misses" + ("" if len(shown) == len(dims) else f", on the margin {' × '.join(shown)}")
    if shown != [ROW]:
        exhibits[caption] = partial(plot_deviates, fit, over=shown)
    exhibits["The cells that fit worst"] = lambda: _worst(fit.cells(), "freeman_tukey").drop(columns="hazard")
    return Section(fit.summary(**options), exhibits)


def _contingency_fit(fit: HazardFit, options: dict[str, Any]) -> Section:
    model = internals(fit)
    exhibits: dict[str, Any] = {
        _LEDGER: lambda: fit.ledger.rename(columns={"deaths": "count"}).drop(columns="time"),
        "The table, shaded where the model misses": partial(plot_mosaic, fit),
    }
    if not model.baseline_rows(None).all() and model.coding.design.width <= 2000:
        exhibits["Odds ratios"] = partial(plot_ratios, fit, **options)
    cells = fit.cells().rename(columns={"deaths": "count"}).drop(columns=["exposure", "hazard"])
    return Section(fit.summary(**options), exhibits | {"The cells that fit worst": partial(_worst, cells, "pearson")})


def _cox(fit: CoxFit, options: dict[str, Any]) -> Section:
    exhibits: dict[str, Any] = {_LEDGER: lambda: fit.ledger, "Survival": partial(plot_survival, fit, level=0.95)}
    if fit.n_parameters:
        exhibits["Ratios"] = partial(plot_ratios, fit, **options)
        exhibits["Are the hazards proportional? A small p-value says not"] = fit.proportional_hazards_test
        for name in fit.coefficients().dropna().index[:_MOST_PANELS]:
            exhibits[f"Scaled Schoenfeld residuals: {name}"] = partial(plot_schoenfeld, fit, name)
    return Section(fit.summary(**options), exhibits | {"The records that fit worst": partial(_worst_records, fit)})


def _smoothed(smoothed: Smoothed) -> Iterator[Section]:
    exhibits: dict[str, Any] = {
        _LEDGER: lambda: smoothed.ledger,
        "Crude and smoothed rates": partial(plot_smoothed, smoothed),
    }
    groups = internals(smoothed).groups
    for labels in islice(product(*(dim.labels for dim in groups)), _MOST_PANELS if len(smoothed.over) == 2 else 0):
        at = {dim.name: label for dim, label in zip(groups, labels, strict=True)}
        exhibits[", ".join(["The smoothed surface", *map(str, labels)])] = partial(plot_surface, smoothed, at=at)
    columns = ["deaths", "exposure", "expected", "hazard", "residual"]
    exhibits["The cells that fit worst"] = lambda: _worst(smoothed.to_dataset().to_dataframe()[columns], "residual")
    if any(dim.role == "time" for dim in internals(smoothed).dims):
        exhibits["Graduation tests: a small p-value speaks against the table"] = lambda: (
            graduation_tests(smoothed).tests
        )
        exhibits["Actual to expected deaths"] = lambda: graduation_tests(smoothed).bands
    yield Section(smoothed.summary(), exhibits)
