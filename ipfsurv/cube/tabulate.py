"""Records to a cube: from a frame, from a file in parts, or from the partitions of a Dask DataFrame."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ipfsurv.cube import columns
from ipfsurv.cube.breaks import depends_on_data
from ipfsurv.cube.exclusions import report
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.parts import Part, add_parts, condensed
from ipfsurv.cube.records import Plan, Records
from ipfsurv.errors import DataError, listing, require, warn
from ipfsurv.io.options import ReadOptions, as_names, find_name

_FAN_IN = 8


def tabulate(
    records: Any,
    *,
    time: str,
    event: str,
    breaks: Any = None,
    by: Sequence[str] = (),
    entry: str | None = None,
    weights: str | None = None,
    event_values: Any = None,
    scales: Mapping[str, tuple[str | None, Any]] | None = None,
    bands: Mapping[str, Any] | None = None,
    cause: str | None = None,
    window: tuple[Any, Any] | None = None,
    closed: str = "right",
    missing: str = "drop",
    keep_counts: bool = False,
) -> xr.Dataset:
    """Bin records into a cube of deaths and exposure, without splitting a row.

    records: a pandas, Polars, Arrow or Dask table, or the path of a file, which is read in parts.
    time, entry: exit and entry, as numbers or as dates. With dates, breaks and exposure are in years.
    breaks: a list (the last may be infinite), a count, or "deaths". Optional if there are `scales`.
    scales: more clocks, as name -> (column, breaks). The column is the clock's reading at time 0 or, with dates,
        the date from which it counts; None is the calendar.
    bands: continuous columns to group by, as column -> breaks or a count.
    cause: the column that tells competing causes of death apart.
    window: the start and end of the study. An empty exit means still in force at its end.
    closed: "right" for intervals (a, b], or "left" for [a, b).
    missing: "drop" leaves rows with missing values out, with a warning; "raise" refuses them.
    keep_counts: also keep the numbers `entered` and `withdrawn`, for `follow_up_table`.
    """
    plan = Plan(
        time=time,
        event=event,
        breaks=breaks,
        by=as_names(by),
        entry=entry,
        weights=weights,
        event_values=event_values,
        scales=scales or {},
        bands=bands or {},
        cause=cause,
        window=window,
        closed=closed,
        missing=missing,
        keep_counts=keep_counts,
    )
    return tabulate_plan(records, plan)


def tabulate_plan(records: Any, plan: Plan, options: ReadOptions | None = None) -> xr.Dataset:
    if isinstance(records, str | os.PathLike):
        cube = _from_file(records, plan, options or ReadOptions())
    elif columns.is_dask(records):
        cube = _from_dask(records, plan)
    else:
        cube = tabulate_part(records, plan)
    return announced(cube, plan)


def announced(cube: xr.Dataset, plan: Plan) -> xr.Dataset:
    announce(plan, Ledger.of(cube), {name: cube.indexes[name] for name in plan.grouping})
    if plan.cause and not cube.sizes[plan.cause]:
        raise DataError(f"There are no deaths, so column {plan.cause!r} has no causes to tell apart.")
    return cube


def announce(plan: Plan, ledger: Ledger, levels: Mapping[str, Any]) -> None:
    """The warnings that concern the records as a whole, given once however many parts they came in."""
    report(ledger)
    for name, labels in levels.items():
        columns.warn_of_lookalikes(name, labels)
    if plan.event_values is not None and not ledger.received[1]:
        warn(f"No row of column {plan.event!r} has the event_values {listing(columns.event_list(plan.event_values))}.")


def tabulate_part(frame: Any, plan: Plan) -> xr.Dataset:
    return _records(frame, plan).cube()


def _records(frame: Any, plan: Plan) -> Records:
    return Records(columns.select(frame, plan.columns), plan)


def _needs_all_rows(plan: Plan) -> bool:
    return any(depends_on_data(breaks) for breaks in (plan.breaks, *plan.bands.values()))


def check_shared_breaks(plan: Plan) -> None:
    if _needs_all_rows(plan):
        raise DataError("Partitions must share their breaks, so with Dask list the breaks and bands as numbers.")


def _from_file(path: str | os.PathLike[str], plan: Plan, options: ReadOptions) -> xr.Dataset:
    from ipfsurv.io.read import read_parts, read_whole

    options = plan.reading(options)
    if _needs_all_rows(plan):
        return tabulate_part(read_whole(path, options), plan)
    return add_parts(_records(frame, plan) for frame in read_parts(path, options))


def _from_dask(records: Any, plan: Plan) -> xr.Dataset:
    """A tree of sums, on whichever scheduler is active. Tasks are pure, so a lost worker's are simply run again."""
    dask = require("dask", "dask", "Tabulating a Dask DataFrame")
    check_shared_breaks(plan)
    names = list(dict.fromkeys(find_name(name, records.columns) for name in plan.columns))
    whole = dask.delayed(plan, traverse=False)
    sums = [dask.delayed(_partition)(part, whole) for part in records[names].to_delayed()]
    while len(sums) > 1:
        sums = [dask.delayed(_gathered)(sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
    return dask.delayed(add_parts)(sums[0]).compute()


def _partition(frame: Any, plan: Plan) -> list[Part]:
    return condensed([_records(frame, plan)])


def _gathered(groups: Sequence[list[Part]]) -> list[Part]:
    return condensed([part for group in groups for part in group])
