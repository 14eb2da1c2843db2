"""Records to a cube: from a frame, from a file in parts, or from the partitions of a Dask DataFrame."""

import os
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.breaks import depends_on_data
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import Ledger, report
from ipfsurv.cube.reshape import add_cubes
from ipfsurv.errors import DataError, listing, require, warn
from ipfsurv.io import columns
from ipfsurv.io.options import ReadOptions
from ipfsurv.labels.names import as_names, find_name
from ipfsurv.records import binning
from ipfsurv.records.doubts import people_in, warn_of_missed_follow_up
from ipfsurv.records.follow_up import warn_of_money
from ipfsurv.records.intervals import Records
from ipfsurv.records.plan import Plan
from ipfsurv.types import Bands, Breaks, Closed, DaskFrame, EventValues, FilePath, Frame, Missing, Names, Scales, Window

Part = Records | xr.Dataset

_CELLS_PER_ROW = 5
"""A row that waits to be binned takes about as much memory as this many cells."""


class _RunningTotal:
    """Records go straight into the arrays of the cube so far. Only a new level makes it build new ones."""

    def __init__(self, first: Records) -> None:
        self._cube = first.cube()
        self._ledger = Ledger.of(self._cube)
        self._measured = True

    def add(self, records: Records) -> None:
        if (added := _add_into(records, self._cube)) is not None:
            self._ledger, self._measured = self._ledger + added, False
        else:
            self._cube = add_cubes([self.cube(), records.cube()])
            self._ledger, self._measured = Ledger.of(self._cube), True

    def cube(self) -> xr.Dataset:
        if self._measured:
            return self._cube
        deaths, time = (float(self._cube[name].values.sum()) for name in ("deaths", "exposure"))
        return self._cube.assign_attrs(replace(self._ledger, kept=(self._ledger.kept[0], deaths, time)).attrs())


def _add_into(records: Records, cube: xr.Dataset) -> Ledger | None:
    """Add into the arrays of a cube of the same plan, if it has every level, in the same order.

    The ledger counts the rows that were kept, but leaves their deaths and time to be measured on the cube.
    """
    if not (records.walks and cube["deaths"].size and all(_has_levels(cube, dim) for dim in records.dimensions)):
        return None
    places = {dim.name: cube.indexes[dim.name].get_indexer(dim.labels) for dim in records.dimensions}
    aligned = copy(records)
    aligned.groups = [Dimension.of(cube, dim.name) for dim in records.groups]
    aligned.codes = [places[dim.name][codes] for dim, codes in zip(records.groups, records.codes, strict=True)]
    if records.cause is not None and records.cause_codes is not None:
        recoded = np.append(places[records.cause.name], -1)[records.cause_codes[0]]
        aligned.cause = Dimension.of(cube, records.cause.name, "cause")
        aligned.cause_codes = (recoded, len(aligned.cause))
    rows, shape = records.rows.apart(), (prod(map(len, aligned.groups)), *map(len, records.walked))
    into = binning.Binned(cube["deaths"].values.reshape(-1, *shape), cube["exposure"].values.reshape(shape))
    if records.amounts is None and not records.plan.initial:
        aligned.walk(rows, aligned.grid_groups, into, continued=True)
    else:
        own = binning.Binned(np.zeros(into.deaths.shape), np.zeros(shape))
        aligned.walk(rows, aligned.grid_groups, own, continued=True)
        for name, sums in {"deaths": own.deaths, "exposure": own.exposure, **aligned.further_sums(own)}.items():
            cube[name].values[...] += sums.reshape(cube[name].shape)
    return rows.account.ledger(0, 0)


def _has_levels(cube: xr.Dataset, dim: Dimension) -> bool:
    known = cube.indexes[dim.name]
    if known.dtype.kind != dim.labels.dtype.kind:
        return False
    places = known.get_indexer(dim.labels)
    return bool(np.all(np.diff(places, prepend=-1) > 0))


def add_parts(parts: Iterable[Part]) -> xr.Dataset:
    """The parts themselves are left as they are, so a Dask task that is run again gives the same answer."""
    cubes, total = [], None
    for part in parts:
        if isinstance(part, xr.Dataset):
            cubes.append(part)
        elif total is None:
            total = _RunningTotal(part)
        else:
            total.add(part)
    return add_cubes(cubes if total is None else [*cubes, total.cube()])


def condensed(parts: list[Part]) -> list[Part]:
    """The parts as one cube; or as they are, for as long as their rows take less room than its cells would."""
    waiting = [part for part in parts if isinstance(part, Records) and part.walks]
    if len(waiting) == len(parts):
        rows = sum(len(part.rows.account.index) for part in waiting)
        if rows * _CELLS_PER_ROW < max(prod(map(len, part.dimensions)) for part in waiting):
            return parts
    return [add_parts(parts)]


_FAN_IN = 8
"""Parts added by one task, which holds them all at once."""


@public
def tabulate(
    records: Frame | DaskFrame | FilePath,
    *,
    time: str,
    event: str,
    breaks: Breaks | None = None,
    by: Names = (),
    entry: str | None = None,
    weights: str | None = None,
    amounts: str | None = None,
    event_values: EventValues | None = None,
    scales: Scales | None = None,
    states: Mapping[str, str] | None = None,
    clock: str | None = None,
    bands: Bands | None = None,
    cause: str | None = None,
    window: Window | None = None,
    closed: Closed = "right",
    nearest: Names = (),
    initial: bool | str = False,
    missing: Missing = "drop",
    keep_counts: bool = False,
) -> xr.Dataset:
    """Bin records into a cube of deaths and exposure, without splitting a row.

    Parameters
    ----------
    records : frame or path
        A pandas, Polars, Arrow or Dask table, or the path of a file, which is read in parts.
    time : str
        The column of exit times, as numbers or dates.
    event : str
        The column that says whether a row ends in death: 0 and 1, booleans, or yes and no.
    breaks : list, int or "deaths", optional
        The edges of the intervals, of which the last may be infinite; a count of intervals with about equal deaths; or
        one interval up to each death time. With dates they are years since entry. Optional if there are `scales`.
    by : str or list, optional
        The columns to group by. Each becomes a dimension.
    entry : str, optional
        The column of entry times, for delayed entry or for spells. By default, everyone enters at 0.
    weights : str, optional
        The column of how many people each row stands for.
    amounts : str, optional
        The column of each person's amount, such as a sum assured. The cube then also has `deaths_amount`,
        `exposure_amount` and `exposure_amount_squared`, from which rates by amounts get their limits.
    event_values : label or list, optional
        The values of `event` that mean a death, if it is coded otherwise.
    scales : dict, optional
        More clocks, as name: (column, breaks). The column is the clock's reading at time 0 or, with dates, the date
        from which it counts or the age at entry. None is the calendar.
    states : dict, optional
        Covariates that switch from False to True, as name: the column of the date or time. Empty is never.
    clock : str, optional
        A name for the intervals of `breaks`, such as "duration". By default they take the name of `time`.
    bands : dict, optional
        Continuous columns to group by, as column: breaks, or column: count. Bands are [a, b).
    cause : str, optional
        The column that tells competing causes of death apart.
    window : tuple, optional
        The start and end of the study. An empty exit then means still in force at its end.
    closed : {"right", "left"}, default "right"
        Whether intervals are (a, b] or [a, b).
    nearest : str or list, optional
        The clocks that count age nearest birthday. Their breaks are whole ages, and 60 stands for 59.5 to 60.5.
    initial : bool or str, default False
        Also keep `initial_exposure`, in which a death is exposed to the end of its interval of this clock. True means
        the only clock, or the one called age. The added time goes to the cell of the death, even past the window.
    missing : {"drop", "raise"}, default "drop"
        Leave out rows with missing values, with a warning; or refuse them.
    keep_counts : bool, default False
        Also keep the numbers `entered` and `withdrawn`, for `follow_up_table`.

    Returns
    -------
    xarray.Dataset
        `deaths` and `exposure`, by the groups and then the clocks. With dates, exposure is in years.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> records = ips.load_dataset("leukemia")
    >>> cube = ips.tabulate(records, time="weeks", event="relapse", breaks=[0, 10, 35], by=["placebo"])
    >>> cube["deaths"].values
    array([[ 5.,  4.],
           [13.,  8.]])
    """
    plan = Plan(
        time=time,
        event=event,
        breaks=breaks,
        by=as_names(by),
        entry=entry,
        weights=weights,
        amounts=amounts,
        event_values=event_values,
        scales=scales or {},
        states=states or {},
        clock=clock,
        bands=bands or {},
        cause=cause,
        window=window,
        closed=closed,
        nearest=as_names(nearest),
        initial=initial,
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
    ledger = Ledger.of(cube)
    announce(plan, ledger, {name: cube.indexes[name] for name in plan.grouping})
    if plan.cause and not cube.sizes[plan.cause]:
        raise DataError(f"There are no deaths, so column {plan.cause!r} has no causes to tell apart.")
    return cube.assign_attrs(replace(ledger, rows_like_money=0).attrs()) if ledger.rows_like_money else cube


def announce(plan: Plan, ledger: Ledger, levels: Mapping[str, Any]) -> None:
    """The warnings that concern the records as a whole, given once however many parts they came in."""
    report(ledger)
    warn_of_missed_follow_up(ledger, list(plan.scales))
    if plan.amounts is None:
        warn_of_money(plan.weights, ledger)
    for name, labels in levels.items():
        columns.warn_of_lookalikes(name, labels)
    if plan.event_values is None and columns.looks_like_censoring(plan.event):
        warn(
            f"Column {plan.event!r} looks like a censoring flag, but its 1 is read as a death. If 0 means a death, set "
            "event_values=0 (--event-values 0). If 1 does, event_values=1 ends this warning."
        )
    if plan.event_values is not None and not ledger.received[1]:
        warn(f"No row of column {plan.event!r} has the event_values {listing(columns.event_list(plan.event_values))}.")


def tabulate_part(frame: Any, plan: Plan) -> xr.Dataset:
    return _records(frame, plan).cube()


def _records(frame: Any, plan: Plan) -> Records:
    records = Records(columns.select(frame, plan.columns), plan)
    records.warn_of_restarts(people_of(frame, records))
    return records


def people_of(frame: Any, records: Records) -> Any:
    """Whose each kept row is, if a column of a dated frame seems to say."""
    worth_a_look = records.rows.dated and isinstance(frame, pd.DataFrame)
    return records.rows.account.kept(people_in(frame)) if worth_a_look else None


def needs_all_rows(plan: Plan) -> bool:
    return any(depends_on_data(breaks) for breaks in (plan.breaks, *plan.bands.values()))


def check_shared_breaks(plan: Plan) -> None:
    if needs_all_rows(plan):
        raise DataError("Partitions must share their breaks, so with Dask list the breaks and bands as numbers.")


def _from_file(path: FilePath, plan: Plan, options: ReadOptions) -> xr.Dataset:
    from ipfsurv.io.read import read_parts, read_whole

    options = plan.reading(options)
    if needs_all_rows(plan):
        return tabulate_part(read_whole(path, options), plan)
    return add_parts(_records(frame, plan) for frame in read_parts(path, options))


def _from_dask(records: Any, plan: Plan) -> xr.Dataset:
    check_shared_breaks(plan)
    names = list(dict.fromkeys(find_name(name, records.columns) for name in plan.columns))
    return tabulate_delayed(records[names].to_delayed(), plan)


def tabulate_delayed(frames: Sequence[Any], plan: Plan) -> xr.Dataset:
    """A tree of sums, on whichever scheduler is active. Tasks are pure, so a lost worker's are simply run again."""
    dask = require("dask", "dask", "Tabulating a Dask DataFrame")
    whole = dask.delayed(plan, traverse=False)
    sums = [dask.delayed(_partition)(part, whole) for part in frames]
    while len(sums) > 1:
        sums = [dask.delayed(_gathered)(sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
    return dask.delayed(add_parts)(sums[0]).compute()


def _partition(frame: Any, plan: Plan) -> list[Part]:
    return condensed([_records(frame, plan)])


def _gathered(groups: Sequence[list[Part]]) -> list[Part]:
    return condensed([part for group in groups for part in group])
