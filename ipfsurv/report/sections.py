"""What the report shows of each kind of result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.actuarial.graduation import GraduationTests, graduation_tests
from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.cox.fitting import TiesComparison
from ipfsurv.cox.result import CoxFit
from ipfsurv.cube.ledger import ledger
from ipfsurv.errors import IpfsurvError, ModelError
from ipfsurv.hazard.result import HazardFit
from ipfsurv.nonparametric.result import KaplanMeier
from ipfsurv.raking.result import Raked
from ipfsurv.report import life_table
from ipfsurv.report.exhibits import LEDGER, MOST_PANELS, Section, worst
from ipfsurv.report.experience_plots import plot_actual_to_expected, plot_residuals
from ipfsurv.report.labelled import as_dataset, cube_summary, labelled_summary, readable_frame, title_of
from ipfsurv.report.model_sections import cox_section, hazard_section, kaplan_meier_section
from ipfsurv.report.smoothing_plots import plot_smoothed, plot_surface
from ipfsurv.results.protocols import internals
from ipfsurv.results.summary import Result, Summary
from ipfsurv.selection.stepwise import Selection

_MOST_CELLS = 120
"""A cube with more is shown by its margins."""
_AGAINST_EXPECTED = "Actual to expected deaths, with confidence limits"
_FRAMES = {
    "Comparison of models": {"aic"},
    LEDGER: {"ledger"},
    "Coefficients": {"estimate", "z", "p_value"},
    "Tests": {"p_value"},
    "Observed and fitted cells": {"expected", "pearson"},
    "Actual to expected deaths": {"expected", "ratio"},
    "Ratios": {"ratio"},
}
"""The titles of the package's DataFrames, by the columns that mark them."""


def sections(result: Any, **options: Any) -> Iterator[Section]:
    """`options` are those of a regression's summary."""
    if isinstance(result, HazardFit):
        yield hazard_section(result, options)
    elif isinstance(result, CoxFit):
        yield cox_section(result, options)
    elif isinstance(result, KaplanMeier):
        yield kaplan_meier_section(result, options["level"])
    elif isinstance(result, Smoothed):
        yield from _smoothed(result, options["level"])
    elif isinstance(result, GraduationTests):
        yield _graduation_tests(result)
    elif isinstance(result, Selection):
        yield Section(result.summary(), {})
        yield from sections(result.fit, **options)
    elif isinstance(result, TiesComparison):
        yield Section(result.summary(**options), {})
        yield from sections(result.fits["efron"], **options)
    elif isinstance(result, Raked):
        exhibits: Any = {"The fitted table": lambda: readable_frame(as_dataset(result.table.rename("fitted")))}
        yield Section(result.summary(), exhibits | {"Largest relative miss in each sweep": result.history.to_frame})
    elif isinstance(result, Result | Summary):
        yield Section(result.summary() if isinstance(result, Result) else result, {})
    elif isinstance(result, xr.Dataset | xr.DataArray):
        yield _labelled(as_dataset(result))
    elif isinstance(result, pd.DataFrame | pd.Series):
        yield Section(_frame_summary(result), {})
    elif isinstance(result, float | int | np.number):
        yield Section(Summary("Value", {}, {"": pd.DataFrame({"value": [result]})}), {})
    else:
        raise ModelError(
            f"There is no report for a {type(result).__name__}. Give a result, or an xarray or pandas object."
        )


def _labelled(data: xr.Dataset) -> Section:
    if life_table.is_life_table(data):
        return Section(life_table.whole_life_table(data), {}, most_rows=life_table.MOST_ROWS)
    if "deaths" in data and "exposure" in data and {"rate", "hazard", "lower"}.isdisjoint(data):
        return Section(cube_summary(data, _MOST_CELLS), {LEDGER: partial(ledger, data)})
    exhibits: dict[str, Any] = {}
    if "lower" in data and "upper" in data and data["lower"].size > 1:
        if "ratio" in data and "hazard" not in data:
            exhibits[_AGAINST_EXPECTED] = partial(plot_actual_to_expected, data)
        elif "rate" in data:
            exhibits["Rates, with confidence limits"] = partial(plot_actual_to_expected, data)
    return Section(labelled_summary(data), {}, opening=exhibits)


def _frame_summary(table: pd.DataFrame | pd.Series) -> Summary:
    if isinstance(table, pd.Series):
        name = "value" if table.name is None else str(table.name)
        return Summary(title_of([name], "Table"), {}, {"": table.to_frame(name)})
    names = {*table.columns, *table.index.names}
    title = next((title for title, marks in _FRAMES.items() if marks <= names), None)
    return Summary(title or title_of(table.columns, "Table"), {}, {"": table})


def _smoothed(smoothed: Smoothed, level: float) -> Iterator[Section]:
    exhibits: dict[str, Any] = {
        "Crude and smoothed rates": partial(plot_smoothed, smoothed, level=level),
    }
    groups = internals(smoothed).groups
    for labels in islice(product(*(dim.labels for dim in groups)), MOST_PANELS if len(smoothed.over) == 2 else 0):
        at = {dim.name: label for dim, label in zip(groups, labels, strict=True)}
        exhibits[", ".join(["The smoothed surface", *map(str, labels)])] = partial(plot_surface, smoothed, at=at)
    exhibits[f"Residuals by {smoothed.over[0]}"] = partial(plot_residuals, smoothed)
    exhibits["The cells that fit worst"] = partial(_worst_cells, smoothed)
    yield Section(smoothed.summary(), exhibits | {LEDGER: lambda: smoothed.ledger})
    if any(dim.role == "time" for dim in internals(smoothed).dims):
        try:
            yield replace(_graduation_tests(graduation_tests(smoothed)), is_unasked=True)
        except IpfsurvError as error:
            yield Section(Summary("Graduation tests", {"Not shown": str(error)}), {})


def _worst_cells(smoothed: Smoothed) -> pd.DataFrame:
    cells = readable_frame(smoothed.to_dataset()[["deaths", "exposure", "expected", "hazard", "residual"]])
    by_amounts = internals(smoothed).amounts is not None
    return worst(cells.rename(columns={"deaths": "claims"}) if by_amounts else cells, "residual")


def _graduation_tests(tests: GraduationTests) -> Section:
    return Section(tests.summary(), {_AGAINST_EXPECTED: partial(plot_actual_to_expected, tests)})
