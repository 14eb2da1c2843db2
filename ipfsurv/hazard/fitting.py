"""`fit`: from a cube or records, and a model, to the right solver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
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
from ipfsurv.hazard.model import HazardModel, Settings
from ipfsurv.hazard.on_cells import ModelOnCells
from ipfsurv.hazard.on_records import ModelOnRecords
from ipfsurv.hazard.record_data import RecordData, identity_of
from ipfsurv.hazard.result import HazardFit
from ipfsurv.results.convergence import check_iteration_options, warn_of

Solver = Callable[[Formula], HazardModel]
"""Fits any model to data that have been read once."""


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
    solve, formula = prepare(
        data,
        model,
        time=time,
        event=event,
        breaks=breaks,
        entry=entry,
        weights=weights,
        event_values=event_values,
        offset=offset,
        cluster=cluster,
        scales=scales,
        bands=bands,
        cause=cause,
        window=window,
        closed=closed,
        missing=missing,
        standard=standard,
        dispersion=dispersion,
        method=method,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    return announced(solve(formula))


def announced(model: HazardModel) -> HazardFit:
    warn_of(model.status, model.notes())
    return HazardFit(model)


def fit_together(data: Any, models: Sequence[Any], **options: Any) -> list[HazardFit]:
    """Several models on exactly the same rows and cells."""
    formulas = [
        Formula.parse(model, [*map(str, data.dims)] if isinstance(data, xr.Dataset) else None) for model in models
    ]
    solve, union = prepare(data, Formula.of(term for formula in formulas for term in formula.terms), **options)
    factors = {word.key for word in union.words if word.factor} - {word.key for word in union.words if not word.factor}
    return [announced(solve(formula.with_factors(factors.__contains__))) for formula in formulas]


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
) -> tuple[Solver, Formula]:
    """Read the data once, for the model and for any model within it. The arguments are those of `fit`."""
    check_choice("method", method, ("auto", "ipf", "newton"))
    check_iteration_options(tolerance, max_iterations)
    if isinstance(dispersion, bool):
        dispersion = "pearson" if dispersion else None
    if not (isinstance(dispersion, int | float) and 0 < dispersion < np.inf):
        check_choice("dispersion", dispersion, (None, "pearson", "deviance"))
    settings = Settings(method, dispersion, tolerance, max_iterations)
    given = {name: value for name, value in on_records.items() if value is not None}
    if isinstance(data, xr.Dataset):
        if strays := [name for name in given if name not in ("time", "closed", "missing")]:
            raise ModelError(f"{listing(strays)}: for records only, but the data are a cube.")
        cells = CellData.of_cube(data, given.get("time"))
        formula = Formula.parse(model, cells.names).with_factors(lambda _: True)
        return partial(ModelOnCells, cells.relative_to(standard), settings=settings), formula
    checks.column_names(data)
    if "time" not in given or "event" not in given:
        raise DataError(
            "Records need time=, event= and breaks=. If the table is already grouped, first make a cube with "
            "from_counts or from_life_table."
        )
    offset, cluster = given.pop("offset", None), given.pop("cluster", None)
    formula = Formula.parse(model)
    records, covariates = _read_records(data, formula, Plan(**given), offset, cluster)
    return _solver_for_records(records, covariates, settings, standard), covariates.formula


def _read_records(
    data: Any, formula: Formula, plan: Plan, offset: str | None, cluster: str | None
) -> tuple[Records, Covariates]:
    made = [*plan.scales, *plan.bands, plan.cause]
    if plan.event in formula.columns and plan.event != plan.cause:
        raise ModelError(f"The event {plan.event!r} is the response, so it cannot be in the model.")
    if plan.breaks is None and plan.scales and plan.time in formula.columns:
        raise ModelError(f"{plan.time!r} is in the model, so it needs breaks=.")
    frame = checks.select(data, [*plan.columns, *(c for c in formula.columns if c not in plan.scales), offset, cluster])
    covariates = Covariates.read(frame, formula, [plan.time, *made], offset, cluster, given_are_factors=True)
    records = Records(frame, replace(plan, by=covariates.factors), covariates.absent)
    if not len(records.rows.exit):
        announce(plan, records.rows.account.ledger(0, 0), {})
    records.drop_unused_levels()
    return records, covariates.kept(records.rows)


def _why_no_cells(records: Records, covariates: Covariates) -> str:
    """Empty if the records can be binned with no loss to the model."""
    if covariates.numbers:
        return f"because {listing(covariates.numbers, 3)} {'are' if len(covariates.numbers) > 1 else 'is'} continuous"
    if covariates.offset is not None:
        return "because of the offset"
    if len(records.dimensions) > MAX_DIMENSIONS:
        return f"because it has over {MAX_DIMENSIONS} factors"
    return ""


def _solver_for_records(records: Records, covariates: Covariates, settings: Settings, standard: Any) -> Solver:
    reason = _why_no_cells(records, covariates)
    has_cells = not reason
    if has_cells and covariates.clusters is not None:
        reason = "because of the clusters"
    one_clock = not (records.walks or records.plan.cause)
    if reason and (settings.method == "ipf" or not one_clock):
        raise ModelError(
            f"This model needs Newton's method on records, {reason}. That does not combine with method='ipf', "
            "scales, cause or dates. Band continuous columns with bands=, or mark codes as factors with C()."
        )
    cells = CellData.of_records(records) if has_cells else None
    levels = {dim.name: dim.labels for dim in records.groups}
    if cells is not None and not reason and not (settings.method == "newton" and one_clock):
        announce(records.plan, cells.ledger, levels)
        identity = identity_of(records, covariates)
        return partial(ModelOnCells, cells.relative_to(standard), settings=settings, records=identity)
    rows = RecordData(records, covariates, has_cells)
    announce(records.plan, rows.ledger, levels)
    if standard is not None or (settings.dispersion is not None and reason):
        raise ModelError(
            f"standard= and dispersion= are for tables, and this model is fitted to records, {reason}. "
            "Use offset= for known rates, and cluster= for robust errors."
        )
    return partial(ModelOnRecords, rows, settings=settings, cells=cells, reason=reason)
