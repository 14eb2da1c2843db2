"""`fit`: from a cube or records, and a model, to the right solver."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.cube import columns as checks
from ipfsurv.cube.records import Plan, Records
from ipfsurv.cube.tabulate import announce
from ipfsurv.errors import (
    DataError,
    ModelError,
    check_choice,
    listing,
)
from ipfsurv.formula.covariates import Covariates
from ipfsurv.formula.parsing import Formula
from ipfsurv.hazard.cell_data import MAX_DIMENSIONS, CellData
from ipfsurv.hazard.on_records import RecordData, identity_of
from ipfsurv.hazard.result import HazardFit, Problem
from ipfsurv.hazard.summary import status_notes
from ipfsurv.results.convergence import check_iteration_options, warn_of


def fit(
    data: Any,
    model: Any,
    *,
    time: str | None = None,
    event: str | None = None,
    breaks: Any = None,
    entry: str | None = None,
    weights: str | None = None,
    event_values: Any = None,
    offset: str | None = None,
    cluster: str | None = None,
    scales: Mapping[str, tuple[str | None, Any]] | None = None,
    bands: Mapping[str, Any] | None = None,
    cause: str | None = None,
    window: tuple[Any, Any] | None = None,
    closed: str = "right",
    missing: str = "drop",
    standard: Any = None,
    dispersion: str | float | None = None,
    method: str = "auto",
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> HazardFit:
    """Fit a hierarchical log-linear hazard model to a cube or to records.

    model: a formula such as "time + match*donor", or a list of generators such as ["time", ("match", "donor")].
    time ... missing: for records, as in `tabulate`. For a cube, `time` only says along which dimension curves run.
    offset, cluster: columns of records, for a known part of the log hazard and for robust errors.
    standard: reference rates, as in `smr`; the model then describes the ratio to them.
    dispersion: "pearson", "deviance" or a number, to scale the variances of an overdispersed table.
    method: "auto" is IPF for factors, and Newton's method once anything is continuous; "ipf" or "newton" insists.
    """
    problem, formula = prepare(**locals())
    result = problem.solve(formula)
    warn_of(result.status, status_notes(result))
    return result


def fit_together(data: Any, models: Sequence[Any], **options: Any) -> list[HazardFit]:
    """Several models on exactly the same rows and cells."""
    formulas = [
        Formula.parse(model, [*map(str, data.dims)] if isinstance(data, xr.Dataset) else None) for model in models
    ]
    problem, union = prepare(data, Formula.of(term for formula in formulas for term in formula.terms), **options)
    factors = {word.key for word in union.words if word.factor} - {word.key for word in union.words if not word.factor}
    fits = [problem.solve(formula.with_factors(factors.__contains__)) for formula in formulas]
    for result in fits:
        warn_of(result.status, status_notes(result))
    return fits


def prepare(
    data: Any,
    model: Any,
    *,
    standard: Any = None,
    dispersion: Any = None,
    method: str = "auto",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    **on_records: Any,
) -> tuple[Problem, Formula]:
    """Read the data once, for the model and for any model within it. The arguments are those of `fit`."""
    check_choice("method", method, ("auto", "ipf", "newton"))
    check_iteration_options(tolerance, max_iterations)
    dispersion = {True: "pearson", False: None}[dispersion] if isinstance(dispersion, bool) else dispersion
    if not (isinstance(dispersion, int | float) and 0 < dispersion < np.inf):
        check_choice("dispersion", dispersion, (None, "pearson", "deviance"))
    problem = Problem(None, method=method, dispersion=dispersion, tolerance=tolerance, max_iterations=max_iterations)
    given = {name: value for name, value in on_records.items() if value is not None}
    if isinstance(data, xr.Dataset):
        if strays := [name for name in given if name not in ("time", "closed", "missing")]:
            raise ModelError(f"{listing(strays)}: for records only, but the data are a cube.")
        table = CellData.of_cube(data, given.get("time"))
        problem, formula = replace(problem, table=table), Formula.parse(model, table.names).with_factors(lambda _: True)
    else:
        checks.column_names(data)
        if "time" not in given or "event" not in given:
            raise DataError(
                "Records need time=, event= and breaks=. If the table is already grouped, first make a cube with "
                "from_counts or from_life_table."
            )
        offset, cluster = given.pop("offset", None), given.pop("cluster", None)
        problem, formula = _from_records(data, Formula.parse(model), Plan(**given), offset, cluster, problem)
    if standard is not None or dispersion is not None:
        if problem.table is None or (problem.records is not None and (standard is not None or problem.reason)):
            raise ModelError(
                f"standard= and dispersion= are for tables, and this model is fitted to records, {problem.reason}. "
                "Use offset= for known rates, and cluster= for robust errors."
            )
        problem = problem if standard is None else replace(problem, table=problem.table.relative_to(standard))
    return problem, formula


def _from_records(
    data: Any, formula: Formula, plan: Plan, offset: str | None, cluster: str | None, problem: Problem
) -> tuple[Problem, Formula]:
    made = [*plan.scales, *plan.bands, plan.cause]
    if plan.event in formula.columns and plan.event != plan.cause:
        raise ModelError(f"The event {plan.event!r} is the response, so it cannot be in the model.")
    if plan.breaks is None and plan.scales and plan.time in formula.columns:
        raise ModelError(f"{plan.time!r} is in the model, so it needs breaks=.")
    frame = checks.select(data, [*plan.columns, *(c for c in formula.columns if c not in plan.scales), offset, cluster])
    covariates = Covariates.read(frame, formula, [plan.time, *made], offset, cluster, given_are_factors=True)
    formula = covariates.formula
    records = Records(frame, replace(plan, by=covariates.factors), covariates.absent)
    if not len(records.rows.exit):
        announce(plan, records.rows.account.ledger(0, 0), {})
    records.drop_unused_levels()
    covariates = covariates.kept(records.rows)
    reasons = [f"because {listing(covariates.numbers, 3)} {'are' if len(covariates.numbers) > 1 else 'is'} continuous"]
    reasons = reasons * bool(covariates.numbers) + ["because of the offset"] * (offset is not None)
    reasons += [f"because it has over {MAX_DIMENSIONS} factors"] * (len(records.dimensions) > MAX_DIMENSIONS)
    tabular = not reasons
    reasons += ["because of the clusters"] * (cluster is not None)
    simple = not (plan.scales or plan.cause or records.rows.dated)
    if reasons and (problem.method == "ipf" or not simple):
        raise ModelError(
            f"This model needs Newton's method on records, {reasons[0]}. That does not combine with method='ipf', "
            "scales, cause or dates. Band continuous columns with bands=, or mark codes as factors with C()."
        )
    table = CellData.of_records(records) if tabular else None
    if reasons or (problem.method == "newton" and simple):
        rows = RecordData(records, covariates, tabular)
        problem, ledger = replace(problem, table=table, records=rows, reason=next(iter(reasons), "")), rows.ledger
    else:
        assert table is not None
        problem, ledger = replace(problem, table=table, identity=identity_of(records, covariates)), table.ledger
    announce(plan, ledger, {dim.name: dim.labels for dim in records.groups})
    return problem, formula
