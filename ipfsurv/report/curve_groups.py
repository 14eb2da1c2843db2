"""Who is behind each curve of a regression: how long they are followed, and how many are at risk."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.cox.result import CoxFit
from ipfsurv.formula.covariates import levels_of
from ipfsurv.formula.transforms import Levels
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.result import HazardFit
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.report.curve import Group, Points
from ipfsurv.report.curve_choice import Choice, Fit, is_excess, record_data
from ipfsurv.results.protocols import internals
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.solvers.nonparametric.risk_table import RiskTable, Rows

_MOST_VALUES = 10
"""A number with no more values than this sorts the records into groups, as a factor does."""
_MOST_CELLS = 1e7


def follow_up(fit: Fit, last_exit: float = np.inf) -> tuple[float, float]:
    """When the curves of a fit begin, and when the last of them ends. `last_exit` may be known from elsewhere."""
    if isinstance(fit, CoxFit):
        rows = internals(fit).data.rows
        return 0.0 if rows.entry is None else float(rows.entry.min()), float(rows.exit.max())
    source = internals(fit).curves
    start = min(0.0, source.change_times[0]) if source.jumps else source.origin
    end = source.intervals.ends[internals(fit).coding.used[source.time_name]][-1]
    end = min(end, last_exit, _last_exit(fit))
    return start, float(end) if np.isfinite(end) else _into_open_interval(fit, {})


def _last_exit(fit: HazardFit) -> float:
    """Infinite where the fit has not kept it."""
    data = record_data(fit)
    if data is None or data.records.plan.breaks is None:
        return np.inf
    rows = data.records.rows
    return float((rows.exit - rows.entry).max() * rows.unit if rows.dated else rows.exit.max())


def _into_open_interval(fit: HazardFit, places: Mapping[str, Any]) -> float:
    """Cells have no last exit. But those at risk before an open interval need some time to make up its exposure."""
    span, cells = internals(fit).curves.intervals, internals(fit).cell_data
    if len(span) == 1:
        kept = fit.ledger.iloc[1]
        return float(span.starts[0] + kept["time"] / np.nanmax([fit.deaths, kept["rows"], 1]))
    reach = (span.starts[-1] - span.starts[0]) / 4
    if cells is not None and _is_small(cells):
        exposure = _along_time(cells.on_grid(cells.exposure, 0), places, span.name)
        at_risk = exposure[:-1] / span.widths[:-1]
        if at_risk[-1] > 0:
            late_entry = (np.diff(at_risk) > 0).any() or internals(fit).curves.origin > 0
            reach = min(exposure[-1] / at_risk[-1], reach if late_entry else np.inf)
    return float(span.starts[-1] + reach)


def groups_of(choice: Choice) -> list[Group]:
    """For each curve, those who share the levels that tell it from the others; everyone, if none do."""
    fit, (start, end) = choice.fit, follow_up(choice.fit)
    spells = _spells(fit)
    cells = internals(fit).cell_data if isinstance(fit, HazardFit) else None
    if spells is not None:
        names = [name for name in choice.varying or choice.at if _sorts(spells[1].get(name))]
    elif cells is not None and _is_small(cells):
        names = [name for name in choice.varying or choice.at if name in cells.names]
    else:
        return [Group({}, start, end)] * len(choice.at)
    found: dict[tuple[Any, ...], Group] = {}
    groups = []
    for labels, places in zip(choice.labels, _places(choice, names), strict=True):
        if (key := tuple(places.values())) not in found:
            whole = Group({name: labels[name] for name in names}, start, end)
            found[key] = _of_cells(fit, whole, places) if spells is None else _of_spells(*spells, whole, places)
        groups.append(found[key])
    return groups


def _spells(fit: Fit) -> tuple[FollowUp, Mapping[str, Any]] | None:
    """The rows and their covariates, if the fit has kept them on the clock of its curves."""
    if isinstance(fit, CoxFit):
        return internals(fit).data.rows, internals(fit).data.columns
    data = record_data(fit)
    if data is None or data.records.walks or data.records.plan.window is not None:
        return None
    return data.records.rows, {**levels_of(data.records.groups, data.records.codes), **data.covariates.numbers}


def _sorts(column: Any) -> bool:
    return isinstance(column, Levels) or (column is not None and len(np.unique(column)) <= _MOST_VALUES)


def _places(choice: Choice, names: list[str]) -> list[dict[str, Any]]:
    """For each curve, the position of its level of each factor, and its value of each number."""
    columns = internals(choice.fit).coding.read(choice.at, names)[0] if names else {}
    return [{name: _codes(column)[row] for name, column in columns.items()} for row in range(len(choice.at))]


def _codes(column: Any) -> Any:
    return column.codes if isinstance(column, Levels) else column


def _of_spells(rows: FollowUp, columns: Mapping[str, Any], whole: Group, places: Mapping[str, Any]) -> Group:
    chosen = np.ones(len(rows.exit), bool) if rows.weights is None else rows.weights > 0
    for name, place in places.items():
        chosen &= _codes(columns[name]) == place
    if not chosen.any():
        return replace(whole, at_risk=np.zeros_like)
    censored_first = np.concatenate([np.flatnonzero(chosen & ~rows.died), np.flatnonzero(chosen & rows.died)])
    table = RiskTable(Rows(rows.risk_entry(), rows.exit, rows.died, rows.weights, None, None).take(censored_first))
    return replace(Group.of(whole.labels, table), start=whole.start, end=min(table.end, whole.end))


def _is_small(cells: CellData) -> bool:
    return bool(np.prod(cells.cells.shape, dtype=float) <= _MOST_CELLS)


def _along_time(array: xr.DataArray, places: Mapping[str, Any], time: str) -> Floats:
    chosen = array.isel({name: place for name, place in places.items() if name in array.dims})
    return chosen.sum([dim for dim in chosen.dims if dim != time]).sortby(time).to_numpy()


def _counts(cells: CellData) -> Mapping[Any, xr.DataArray]:
    """The numbers who entered and withdrew, which some cubes have."""
    variables = getattr(cells.source, "data_vars", {})
    return variables if "entered" in variables and "withdrawn" in variables else {}


def _of_cells(fit: Any, whole: Group, places: Mapping[str, Any]) -> Group:
    cells, span = internals(fit).cell_data, internals(fit).curves.intervals
    exposed = _along_time(cells.on_grid(cells.exposure, 0), places, span.name) > 0
    group = whole
    if exposed.any():
        end = span.ends[exposed][-1]
        group = replace(whole, end=min(end, whole.end) if np.isfinite(end) else _into_open_interval(fit, places))
    if not (counts := _counts(cells)):
        return group
    entered = _along_time(counts["entered"], places, span.name)

    def at_risk(times: Floats) -> Floats:
        current = np.searchsorted(span.starts, times).clip(max=len(span) - 1)
        return np.where(span.starts[current] == times, entered[current], np.nan)

    return replace(group, at_risk=at_risk, known_at=span.breaks)


def life_table_points(choice: Choice) -> list[Points] | None:
    """Survival to each interval's end: actuarial if the cube has the counts, else by crude rates."""
    fit = choice.fit
    if not isinstance(fit, HazardFit) or is_excess(fit) or choice.held_still:
        return None
    cells, span, cause = internals(fit).cell_data, internals(fit).curves.intervals, internals(fit).curves.cause
    if cells is None or not set(choice.at) <= set(cells.names) or not _is_small(cells):
        return None
    deaths, counts = cells.on_grid(cells.deaths, 0), _counts(cells)
    if counts:
        base = counts["entered"] - counts["withdrawn"] / 2
    else:
        base = cells.on_grid(cells.exposure, 0) / (1 if cause is None else len(cause))
    points = []
    for places in _places(choice, list(choice.at)):
        rate = divide(_along_time(deaths, places, span.name), _along_time(base, places, span.name), np.nan)
        if counts or span.risk_sets:
            survival = np.cumprod(np.maximum(1 - rate, 0))
        else:
            survival = np.exp(-np.cumsum(rate * np.where(np.isinf(span.widths), np.nan, span.widths)))
        points.append((span.ends, survival))
    return points
