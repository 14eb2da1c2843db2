"""From a cube, records or grouped rows to the solver that suits them and the model."""

from collections.abc import Callable, Collection
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from ipfsurv.cube.amounts import has_amounts
from ipfsurv.cube.schema import check_names, check_size, is_table, refuse_numbers_at_risk
from ipfsurv.errors import (
    DataError,
    ModelError,
    check_choice,
    listing,
)
from ipfsurv.formula.parsing import Formula
from ipfsurv.formula.variables import Variables
from ipfsurv.hazard.cell_data import MAX_DIMENSIONS, CellData
from ipfsurv.hazard.excess import ExcessModel
from ipfsurv.hazard.grouped_rows import GroupedOptions, read_grouped
from ipfsurv.hazard.model import HazardModel, Settings
from ipfsurv.hazard.on_amounts import AmountCells, ModelOnAmounts
from ipfsurv.hazard.on_cells import ModelOnCells
from ipfsurv.hazard.on_records import ModelOnRecords
from ipfsurv.hazard.record_data import RecordData, identity_of
from ipfsurv.hazard.reference import Reference
from ipfsurv.hazard.row_data import RowData
from ipfsurv.hazard.table_data import TableData
from ipfsurv.hazard.walked_data import WalkedData
from ipfsurv.io import columns as checks
from ipfsurv.labels.names import match_name
from ipfsurv.records.doubts import announce
from ipfsurv.records.intervals import OnIntervals
from ipfsurv.records.plan import Plan
from ipfsurv.records.reading import Covariates
from ipfsurv.records.tabulate import announced
from ipfsurv.results.convergence import check_iteration_options
from ipfsurv.results.identity import Identity
from ipfsurv.standards.lookup import standard_dimensions

Solver = Callable[[Formula], HazardModel]
"""Fits any model to data that have been read once."""


def prepare(
    data: Any,
    model: Any,
    *,
    standard: Any = None,
    risk: str = "exponential",
    dispersion: Any = None,
    method: str = "auto",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    **of_rows: Any,
) -> tuple[Solver, Formula]:
    """Read the data once, for the model and for any model within it. The arguments are those of `fit`."""
    check_choice("method", method, ("auto", "ipf", "newton"))
    check_choice("risk", risk, ("exponential", "excess"))
    check_iteration_options(tolerance, max_iterations)
    if isinstance(dispersion, bool):
        dispersion = "pearson" if dispersion else None
    if not (isinstance(dispersion, int | float) and 0 < dispersion < np.inf):
        check_choice("dispersion", dispersion, (None, "pearson", "deviance"))
    if risk == "excess" and (standard is None or method == "ipf"):
        raise ModelError("risk='excess' needs standard=, the rates that the excess is over, and Newton's method.")
    settings = Settings(method, dispersion, tolerance, max_iterations, excess=risk == "excess")
    given = {name: value for name, value in of_rows.items() if value is not None}
    if is_table(data):
        _refuse_strays(given, ["time"], "for records only, but the data are a cube")
        cells = CellData.of_table(data, given.get("time"))
        return _on_cells(cells, standard, settings), Formula.parse(model, cells.names).with_factors(lambda _: True)
    checks.column_names(data)
    if "deaths" in given:
        return _on_grouped_rows(data, model, standard, settings, given)
    if "time" not in given or "event" not in given:
        raise DataError(
            "Records need time=, event= and breaks=. If the table is already grouped, name its columns with deaths= "
            "and exposure=. For a contingency table, from counts or raw rows, use from_counts."
        )
    if strays := [name for name in ("exposure", "end") if name in given]:
        raise ModelError(f"{listing(strays)}: for grouped rows, which need deaths= in place of event=.")
    records, variables = _read_records(data, Formula.parse(model), Plan(**given), standard)
    settings = replace(settings, ordered=variables.ordered)
    return _on_records(records, records.records.covariates, standard, settings), variables.formula


def _refuse_strays(given: Collection[str], allowed: Collection[str], why: str) -> None:
    if strays := [name for name in given if name not in (*allowed, "closed", "missing")]:
        raise ModelError(f"{listing(strays)}: {why}.")


def _on_cells(cells: CellData, standard: Any, settings: Settings, records: Identity | None = None) -> Solver:
    if has_amounts(cells.source):
        if settings.excess:
            raise ModelError(
                "An excess hazard is fitted by lives. Leave out the amounts: cube[['deaths', 'exposure']]."
            )
        return partial(ModelOnAmounts, AmountCells.of(cells, standard), settings=settings)
    if not settings.excess:
        return partial(ModelOnCells, cells.relative_to(standard), settings=settings, records=records)
    refuse_numbers_at_risk(cells.kind, "An excess hazard")
    rows = TableData.of_cells(cells, Reference.of(standard, cells.dims, is_background=True), records)
    return _row_by_row(rows, settings, "because the risk is an excess")


def _row_by_row(rows: RowData, settings: Settings, reason: str, cells: CellData | None = None) -> Solver:
    kind = ExcessModel if settings.excess else ModelOnRecords
    return partial(kind, rows, settings=settings, cells=cells, reason=reason)


def _on_grouped_rows(
    table: Any, model: Any, standard: Any, settings: Settings, given: dict[str, Any]
) -> tuple[Solver, Formula]:
    names = [field.name for field in fields(GroupedOptions)]
    _refuse_strays(given, names, "for records only, but with deaths= the rows are counts")
    if settings.method == "ipf":
        raise ModelError("Grouped rows are fitted by Newton's method. For IPF, make a cube with from_counts.")
    options = GroupedOptions(**{name: value for name, value in given.items() if name in names})
    formula = Formula.parse(model, options.covariates_among(checks.column_names(table)))
    rows, variables = read_grouped(table, formula, options, standard, excess=settings.excess)
    settings = replace(settings, ordered=variables.ordered)
    return _row_by_row(rows, settings, "because the rows are grouped"), variables.formula


def _read_records(data: Any, formula: Formula, plan: Plan, standard: Any) -> tuple[OnIntervals, Variables]:
    if plan.event in formula.columns and plan.event != plan.cause:
        raise ModelError(f"The event {plan.event!r} is the response, so it cannot be in the model.")
    if plan.breaks is None and plan.scales and plan.time in formula.columns:
        raise ModelError(f"{plan.time!r} is in the model, so it needs breaks=.")
    if plan.time in formula.columns and plan.time not in plan.made:
        raise ModelError(f"The intervals of {plan.time!r} are called {plan.clock!r}, so use that name in the model.")
    available = checks.column_names(data)
    by_standard = [n for n in standard_dimensions(standard) if n not in plan.made and match_name(n, available)]
    variables = Variables.of(data, formula, plan.made)
    if mixed := [name for name in by_standard if name in variables.continuous]:
        raise ModelError(
            f"The standard is by {listing(mixed)}, which the model takes as continuous. Make it a clock, with scales=, "
            "and give the covariate another name."
        )
    groups = list(dict.fromkeys([*variables.factors, *by_standard]))
    records = OnIntervals.read(data, replace(plan, by=groups, covariates=variables.continuous))
    if not len(records.records):
        announce(plan, records.records.rows.account.ledger(0, 0), {})
    records.records.covariates.check_clusters()
    return replace(records, records=records.records.with_used_levels()), variables


def _why_no_cells(records: OnIntervals, covariates: Covariates) -> str:
    """Empty if the records can be binned with no loss to the model."""
    if covariates.numbers:
        return f"because {listing(covariates.numbers, 3)} {'are' if len(covariates.numbers) > 1 else 'is'} continuous"
    if covariates.offset is not None:
        return "because of the offset"
    if len(records.dimensions) > MAX_DIMENSIONS:
        return f"because it has over {MAX_DIMENSIONS} factors"
    return ""


def _on_records(records: OnIntervals, covariates: Covariates, standard: Any, settings: Settings) -> Solver:
    reason = _why_no_cells(records, covariates)
    tabular = not reason
    if tabular and covariates.clusters is not None:
        reason = "because of the clusters"
    if records.plan.amounts is not None:
        return _on_amounts(records, reason, standard, settings)
    if reason and settings.method == "ipf":
        raise ModelError(
            f"This model needs Newton's method on records, {reason}. That does not combine with method='ipf'. Band "
            "continuous columns with bands=, or mark codes as factors with C()."
        )
    if reason and settings.dispersion is not None:
        raise ModelError(
            f"dispersion= is for tables, and this model is fitted to records, {reason}. Use cluster= for robust errors."
        )
    plain = not (records.needs_splitting or records.plan.cause or standard is not None)
    cells = CellData.of_records(records) if tabular else None
    levels = {dim.name: dim.labels for dim in records.groups}
    if cells is not None and not reason and not (settings.method == "newton" and plain):
        announce(records.plan, cells.ledger, levels)
        return _on_cells(cells, standard, settings, identity_of(records, covariates))
    rows = (
        RecordData(records, covariates, tabular) if plain else _walked(records, covariates, standard, settings, tabular)
    )
    announce(records.plan, rows.ledger, levels)
    return _row_by_row(
        rows, settings, reason, None if cells is None or settings.excess else cells.relative_to(standard)
    )


def _on_amounts(records: OnIntervals, obstacle: str, standard: Any, settings: Settings) -> Solver:
    if obstacle:
        raise ModelError(
            f"amounts= is fitted to a table, and this model needs the records, {obstacle}. Band continuous columns "
            "with bands=; or give the amounts as weights=, with cluster= the column of policies."
        )
    return _on_cells(CellData.of_cube(announced(records.cube(), records.plan)), standard, settings)


def _walked(
    records: OnIntervals, covariates: Covariates, standard: Any, settings: Settings, tabular: bool
) -> WalkedData:
    if isinstance(records.plan.breaks, str):
        raise ModelError(
            "With breaks='deaths', a fit to records takes no cause and no standard. List the breaks, or use cox for "
            "one cause at a time."
        )
    check_names([dim.name for dim in records.dimensions], ())
    check_size({dim.name: len(dim) for dim in records.moving}, "The grid of the clocks")
    reference = None if standard is None else Reference.of(standard, records.dimensions, is_background=settings.excess)
    return WalkedData(records, covariates, reference, tabular)
