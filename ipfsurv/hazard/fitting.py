"""`fit`: from a cube or records, and a model, to the right solver."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.arguments import public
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
from ipfsurv.results.coefficients import warn_of_guessed_scores
from ipfsurv.results.convergence import check_iteration_options, warn_of
from ipfsurv.types import (
    Bands,
    Breaks,
    Closed,
    Dispersion,
    EventValues,
    Frame,
    Method,
    Missing,
    Model,
    Scales,
    Standard,
    Window,
)

Solver = Callable[[Formula], HazardModel]
"""Fits any model to data that have been read once."""


@public
def fit(
    data: xr.Dataset | Frame,
    model: Model,
    *,
    time: str | None = None,
    event: str | None = None,
    breaks: Breaks | None = None,
    entry: str | None = None,
    weights: str | None = None,
    event_values: EventValues | None = None,
    offset: str | None = None,
    cluster: str | None = None,
    scales: Scales | None = None,
    bands: Bands | None = None,
    cause: str | None = None,
    window: Window | None = None,
    closed: Closed = "right",
    missing: Missing = "drop",
    standard: Standard | None = None,
    dispersion: Dispersion | None = None,
    method: Method = "auto",
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> HazardFit:
    """Fit a hierarchical log-linear hazard model to a cube or to records.

    The hazard is constant within each interval, and its logarithm is a sum of terms. The options from `event` to
    `missing` are for records only.

    Parameters
    ----------
    data : cube or frame
        A cube, or records in a pandas, Polars or Arrow table.
    model : str or list
        A formula such as "time + match*donor", or generators such as ["time", ("match", "donor")].
    time : str, optional
        For records, the column of exit times; in the model it stands for the intervals. For a cube, the dimension along
        which curves run.
    event : str, optional
        The column that says whether a row ends in death: 0 and 1, booleans, or yes and no.
    breaks : list, int or "deaths", optional
        The edges of the intervals, of which the last may be infinite; a count of intervals with about equal deaths; or
        one interval up to each death time. With dates they are years since entry. Optional if there are `scales`.
    entry : str, optional
        The column of entry times, for delayed entry or for spells. By default, everyone enters at 0.
    weights : str, optional
        The column of how many people each row stands for.
    event_values : label or list, optional
        The values of `event` that mean a death, if it is coded otherwise.
    offset : str, optional
        The column of a known part of the log hazard.
    cluster : str, optional
        The column that groups dependent rows, for robust standard errors.
    scales : dict, optional
        More clocks, as name: (column, breaks). The column is the clock's reading at time 0 or, with dates, the date
        from which it counts. None is the calendar.
    bands : dict, optional
        Continuous columns to group by, as column: breaks, or column: count. Bands are [a, b).
    cause : str, optional
        The column that tells competing causes of death apart.
    window : tuple, optional
        The start and end of the study. An empty exit then means still in force at its end.
    closed : {"right", "left"}, default "right"
        Whether intervals are (a, b] or [a, b).
    missing : {"drop", "raise"}, default "drop"
        Leave out rows with missing values, with a warning; or refuse them.
    standard : DataArray, Series or cube, optional
        Reference hazards, as in `smr`. The model then describes the ratio to them.
    dispersion : {"pearson", "deviance"} or float, optional
        Scales the variances of an overdispersed table.
    method : {"auto", "ipf", "newton"}, default "auto"
        "auto" is IPF for factors, and Newton's method once anything is continuous.
    tolerance : float, optional
        For IPF, the relative miss allowed in any margin (1e-10). For Newton's method, the bound on score′ ×
        information⁻¹ × score (1e-14).
    max_iterations : int, optional
        The most sweeps of IPF, or steps of Newton's method.

    Returns
    -------
    HazardFit
        Print it for a summary.

    References
    ----------
    Laird and Olivier (1981), Journal of the American Statistical Association 76, 231-240.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> columns = dict(time="time", end="end", entered="entered", deaths="deaths", withdrawn="withdrawn")
    >>> cube = ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["donor"])
    >>> fit = ips.fit(cube, "time + donor")
    >>> fit.coefficients().loc["donor[LRD]", "ratio"].round(2).item()
    0.42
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
    warn_of_guessed_scores(model, model.settings.ordered)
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
    settings = replace(settings, ordered=covariates.ordered)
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
