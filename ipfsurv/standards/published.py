"""Hazards from a published table of rates or probabilities. A select-and-ultimate table is written out in full."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.assumed import assume
from ipfsurv.cube import evidence
from ipfsurv.cube.declaring import declared_dimension, declared_in_one_unit, in_unit_of_widths
from ipfsurv.cube.dimension import Dimension, are_starts, check_dimension_names, intervals_of_rows, labelled
from ipfsurv.cube.evidence import are_named_by_attained_age, names_probabilities
from ipfsurv.cube.meaning import IN_A_YEAR, Declared, Meaning
from ipfsurv.cube.schema import Intervals, check_size
from ipfsurv.errors import DataError, listing, show, silenced, warn
from ipfsurv.grouped.rows import GroupedRows, Key
from ipfsurv.io import columns
from ipfsurv.labels.names import as_names
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.standards.hazards import hazards_of, holding
from ipfsurv.standards.spans import implied_intervals
from ipfsurv.types import Frame, Meanings, Names, Unit
from ipfsurv.wording import named, option

_ULTIMATE = r"\s*(ult(\.|imate)?)?\s*"


def whole_years(column: pd.Series) -> Floats:
    years = columns.numbers(column, negative=False)
    columns.refuse(column, years % 1 > 0, "must be whole years in a select table")
    return years


def completed_years(column: pd.Series, kind: str | None) -> Floats:
    """Durations from 0, and NaN in the ultimate block. A select table starts at issue, which shows how it counts."""
    column = column.mask(column.astype(str).str.fullmatch(_ULTIMATE, case=False, na=True))
    if column.isna().all():
        raise DataError(
            f"Column {column.name!r} has no durations. For ultimate rates alone, give their ages as {option('time')}."
        )
    if not are_starts(column):
        intervals, places = intervals_of_rows(column, None)
        column = pd.Series(np.append(intervals.starts, np.nan)[places], column.index, name=column.name)
    years = whole_years(column)
    listed = np.unique(years[~np.isnan(years)])
    if listed[0] > 1 or (np.diff(listed) != 1).any():
        raise DataError(
            f"The durations of a select table must be every year from 0 or from 1, but {column.name!r} has "
            f"{listing(listed)}. For a table with wider intervals, name the issue age in {option('by')}."
        )
    if kind is not None and listed[0] != (kind == "policy year"):
        raise DataError(
            f"A select table starts at issue, and {column.name!r} starts at {show(listed[0])}. A policy year counts "
            f"from 1 and a duration from 0, so it cannot be a {kind}. Correct it in {option('meanings')}."
        )
    return years - listed[0]


def written_out(select: Floats, ultimate: Floats) -> Floats:
    """From rates by (..., issue age, duration) and by (..., attained age), both from age 0 in single years."""
    count, period = select.shape[-2:]
    attained = np.arange(count)[:, None] + np.arange(period, max(ultimate.shape[-1], period))
    beyond = np.concatenate([ultimate, np.full((*ultimate.shape[:-1], 1), np.nan)], axis=-1)
    return np.concatenate([select, beyond[..., attained.clip(max=ultimate.shape[-1])]], axis=-1)


def blocks(ages: Ints, durations: Floats) -> tuple[Mask, Ints]:
    """Which rows are ultimate, and the attained ages of those. Without a block, they are the last duration."""
    if (is_ultimate := np.isnan(durations)).any():
        return is_ultimate, ages
    is_ultimate = durations == durations.max()
    return is_ultimate, ages + int(durations.max())


@public
def from_rates(
    table: Frame,
    rate: Names | None = None,
    q: Names | None = None,
    *,
    time: str,
    end: str | None = None,
    by: Names = (),
    per: float = 1,
    issue_age: str | None = None,
    nearest: bool = False,
    meanings: Meanings | None = None,
    unit: Unit | None = None,
) -> xr.DataArray:
    """Make hazards from a published table, for `life_table` or as a standard.

    A probability q over an interval becomes the constant hazard −log(1 − q) / width. A last row with q = 1 becomes an
    open interval, in which people live for half the row's width.

    Parameters
    ----------
    table : frame
        A pandas, Polars or Arrow table, with one row for each cell.
    rate : str or list, optional
        The column of hazards (central rates). A list is a select table's columns, one for each year since issue and
        then the ultimate; `time` is then its column of ages.
    q : str or list, optional
        In place of `rate`, the column or columns of probabilities of dying.
    time : str
        The column of the starts of intervals, or of labels such as "1-4" and "85+".
    end : str, optional
        The column of the ends of intervals. By default each ends where the next starts.
    by : str or list, optional
        The columns to group by. Each becomes a dimension.
    per : float, default 1
        The base of the figures, such as 1000.
    issue_age : str, optional
        The column of ages in a select table, whose `time` is the duration, from 0 or from 1. Rows without a duration
        are the ultimate rates, by attained age. If there are none, the last duration is the ultimate.
    nearest : bool, default False
        The ages of `time` are ages nearest birthday.
    meanings : dict, optional
        What dimensions measure, as {"alder": "age"}: "age", "issue age", "calendar", "cohort", "duration",
        "policy year" (which counts from 1) or "other".
    unit : {"years", "months", "weeks", "days"} or dict, optional
        The unit of `time`, which the rates are per; or by column, the unit of each.

    Returns
    -------
    xarray.DataArray
        Hazards by the groups and then time, and NaN where the table has none. A select table is by `issue_age` and
        by duration in completed years, to the end of its ultimate rates.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> import pandas as pd
    >>> table = pd.DataFrame({"age": ["60-64", "65-69"], "deaths per 1000": [50, 80]})
    >>> ips.from_rates(table, q="deaths per 1000", time="age", per=1000).values.round(4)
    array([0.0103, 0.0167])
    """
    if (rate is None) == (q is None):
        raise DataError(f"Name one column: {option('rate')} for hazards, or {option('q')} for probabilities of dying.")
    if not 0 < per < np.inf:
        raise DataError(f"{named('per')} must be a positive number, such as 1000, but is {show(per)}.")
    names = as_names(rate if q is None else q)
    if q is None and names_probabilities(names[0]):
        warning = (
            f"Column {names[0]!r} is read as hazards. If it holds probabilities, name it with {option('q')}, not "
            f"{option('rate')}."
        )
        because = "it was given as the rate, although it is named as probabilities are"
        assume(f"{names[0]!r} is taken as hazards", because, option("q", names[0]), warning=warning)

    groups = [name for name in as_names(by) if name not in (time, issue_age)]
    rows = GroupedRows(table, names, [*groups, time, issue_age], end, keep_totals=True)
    if not len(rows):
        raise DataError("The table has no rows.")
    values = np.column_stack([rows.amounts[name] for name in names]) / per
    for name, column in zip(names, values.T, strict=True) if q is not None else ():
        advice = f"If the table is per 1,000, give {option('per', 1000)}."
        columns.refuse(rows.frame[name], column > 1, f"must be a probability, at most {show(per)}", advice)
    keys = rows.keys(groups, None)

    declared = Declared.of(meanings, unit)
    declared.check_names(columns.column_names(table))
    if issue_age is None and len(names) == 1:
        hazards = _by_time(rows, keys, time, values[:, 0], declared, is_q=q is not None, nearest=nearest)
    elif end is None:
        hazards = _select(rows, keys, time, issue_age, values, declared, is_q=q is not None)
    else:
        raise DataError(f"A select table is in single years, so it takes no {option('end')}.")

    hazards = holding(hazards, "hazard")
    return hazards if q is None else hazards.assign_attrs(given="q")


def _by_time(
    rows: GroupedRows, keys: list[Key], time: str, values: Floats, declared: Declared, *, is_q: bool, nearest: bool
) -> xr.DataArray:
    groups = [declared_dimension(key.dim, Declared(declared.kinds), None) for key in keys]
    ages = [dim.name for dim in evidence.of_kind(groups, "age", "issue age")]
    if ages and rows.frame[time].isna().any():
        advice = f"If those rows are the ultimate rates of a select table, give {option('issue_age', ages[0])}."
        columns.refuse(rows.frame[time], rows.frame[time].isna().to_numpy(), "must not be empty", advice)
    with silenced() if _in_single_years(rows.frame[time]) and is_q else nullcontext():
        keys = [*keys, rows.time(time)]
    intervals = keys[-1].dim.intervals
    assert intervals is not None
    if intervals.ends[-1] == np.inf and evidence.of_kind(groups, "issue age"):
        warn(
            f"The rates of the last {time!r} are taken to stay the same for life. If they are ultimate rates, which "
            f"rise with attained age, give {option('issue_age', ages[0])}."
        )
    if rows.end is None and are_starts(rows.frame[time]):
        _warn_of_holes(intervals)
    grid = _grid(rows, _labelled_rows(rows, keys, values), keys, values)

    clock = keys[-1].dim
    if is_q:
        declared = in_unit_of_widths(declared, clock)
        year = IN_A_YEAR[declared.unit_of(time) or "years"]
        grid, intervals = _from_probabilities(grid, intervals, year)

    hazards = _result(grid, [*(key.dim for key in keys[:-1]), clock.over(intervals)])
    hazards = declared_in_one_unit(hazards, declared, [] if is_q else list(rows.amounts))
    if nearest:
        hazards[time].attrs["shift"] = -IN_A_YEAR[Dimension.of(hazards, time).meaning.unit or "years"] / 2
    return hazards


def _in_single_years(time: pd.Series) -> bool:
    """Then the last q is for one year too, which needs no warning."""
    return are_starts(time) and bool((np.diff(np.unique(columns.numbers(time.dropna()))) == 1).all())


def _warn_of_holes(intervals: Intervals) -> None:
    """With starts alone, a row that is missing would double the width of the one before it."""
    usual = implied_intervals(intervals.starts, intervals.name)
    if (wider := np.flatnonzero(intervals.ends[:-1] > usual.ends[:-1] + 1e-9)).size:
        warn(
            f"The row of {intervals.name} {show(intervals.starts[wider[0]])} is taken to run to "
            f"{show(intervals.ends[wider[0]])}, further than those before it. If rows are missing, give "
            f"{option('end')}."
        )


def _labelled_rows(rows: GroupedRows, keys: Sequence[Key], values: Floats) -> Mask:
    usable = ~np.isnan(values)
    for key in keys:
        if (lost := usable & (key.codes < 0)).any():
            warn(f"Left out {columns.name_rows(rows.frame.index, lost)}, where {key.dim.name!r} is not known.")
        usable &= ~lost
    return usable


def _grid(rows: GroupedRows, used: Mask, keys: Sequence[Key], values: Floats, lines: Ints | None = None) -> Floats:
    """The values in their cells. `lines` is the row of each, where a row has several."""
    check_size({key.dim.name: len(key.dim) for key in keys})
    grid = np.full([len(key.dim) for key in keys], np.nan)
    places = np.ravel_multi_index([key.codes[used] for key in keys], grid.shape)
    if (repeated := pd.Index(places).duplicated(keep=False)).any():
        where = np.isin(np.arange(len(rows)), (np.flatnonzero(used) if lines is None else lines[used])[repeated])
        raise DataError(
            "Rates do not add, so the table must give each cell once, but cells repeat in "
            f"{columns.name_rows(rows.frame.index, where)}. Name the columns that tell them apart in {option('by')}, "
            "or keep one."
        )
    grid.flat[places] = values[used]
    return grid


def _from_probabilities(q: Floats, intervals: Intervals, year: float = 1) -> tuple[Floats, Intervals]:
    """Once q is 1 the table has ended: its last rate holds from there on. A `year` is so many of its units."""
    widths = intervals.widths
    if len(widths) > 1 and widths[-1] == np.inf and widths[-2] == year:  # as "110+" in a table of yearly q
        widths[-1] = year
    ended = np.maximum.accumulate(q == 1, axis=-1)
    if (revived := ended & (q < 1)).any():
        raise DataError(
            f"q is 1 before {intervals.name} {show(intervals.starts[np.nonzero(revived)[-1][0]])}, where it is less "
            f"again. Only a table's last rows can be 1. If the table is per 1,000, give {option('per', 1000)}."
        )
    hazards = hazards_of(q, widths)
    hazards = np.where(ended, np.take_along_axis(hazards, ended.argmax(axis=-1)[..., None], axis=-1), hazards)
    if widths[-1] == np.inf:
        warn(
            f"A probability does not tell the rate in the open interval from {intervals.name} "
            f"{show(intervals.starts[-1])}, so that is NaN. Give the table's mx as {option('rate')}, if it has them."
        )
    elif ended[..., -1].any() and not (q[..., -1] < 1).any():
        intervals = replace(intervals, ends=np.append(intervals.ends[:-1], np.inf))
    return hazards, intervals


def _select(
    rows: GroupedRows,
    keys: list[Key],
    time: str,
    issue_age: str | None,
    values: Floats,
    declared: Declared,
    *,
    is_q: bool,
) -> xr.DataArray:
    """A row of `values` has one rate, or one for each duration."""
    if {declared.unit, *declared.units.values()} - {None, "years"}:
        raise DataError(f"A select table is in years, so it takes no other {option('unit')}.")

    count = values.shape[1]
    if count > 1 and issue_age is None:
        _ask_whether_select(rows, time, values)
    lines = np.repeat(np.arange(len(rows)), count)
    if count > 1 and issue_age not in (None, time):
        raise DataError(
            f"With a column for each duration, name the column of ages as {option('time')}, and leave out "
            f"{option('issue_age')}."
        )
    ages = whole_years(rows.frame[issue_age or time])[lines]
    if count > 1:
        durations = np.tile(np.arange(count, dtype=float), len(rows))
        if are_named_by_attained_age(list(rows.amounts)):
            ages = np.where(np.isnan(values.ravel()) | (ages < durations), np.nan, ages - durations)
    else:
        durations = completed_years(rows.frame[time], declared.kind_of(time))
    for name in (*(key.dim.name for key in keys), issue_age or time):
        columns.refuse(rows.frame[name], rows.frame[name].isna().to_numpy(), "must not be empty")
    used = ~np.isnan(ages + values.ravel())
    if not used.any():
        raise DataError("The table has no rates.")
    lines, ages, durations, given = lines[used], ages[used].astype(int), durations[used], values.ravel()[used]
    is_ultimate, attained = blocks(ages, durations)
    groups = [replace(key, codes=key.codes[lines]) for key in keys]
    is_select = ~np.isnan(durations)
    by_issue = [_years("issue age", ages, is_select), _years("duration", durations, is_select)]
    select = _grid(rows, is_select, [*groups, *by_issue], given, lines)
    ultimate = _grid(rows, is_ultimate, [*groups, _years("age", attained, is_ultimate)], given, lines)
    youngest = int(ages[is_select].min())
    grid = written_out(select, ultimate)[..., youngest:, :]
    grid = grid[..., : max(select.shape[-1], ultimate.shape[-1] - youngest)]
    intervals = Intervals.between("duration" if count > 1 else time, np.arange(grid.shape[-1] + 1))
    if is_q:
        grid, intervals = _from_probabilities(grid, intervals)

    # The table's own name for age would be taken for attained age, unless it says otherwise or was declared.
    name = "issue_age"
    if issue_age is not None and (evidence.kind_by_name(issue_age) == "issue age" or declared.kind_of(issue_age)):
        name = issue_age

    in_years = Meaning(unit="years", time_unit="years")
    issue_ages = Intervals.between(name, np.arange(youngest, select.shape[-2] + 1))
    dims = [
        *(declared_dimension(key.dim, Declared(declared.kinds), "years") for key in keys),
        Dimension.spanning(issue_ages, None, replace(in_years, kind="issue age")),
        Dimension.spanning(intervals, "time", replace(in_years, kind="duration")),
    ]
    period = int(np.nanmax(durations[~is_ultimate], initial=-1)) + 1
    return _result(grid, dims).assign_attrs(select_period=period)


def _ask_whether_select(rows: GroupedRows, time: str, values: Floats) -> None:
    """Several columns of rates may be those of men and women. In a select table, rates rise from each to the next."""
    names = list(rows.amounts)
    steps = np.diff(values, axis=1)
    do_fall = np.sum(steps < 0) > np.sum(steps > 0)
    if do_fall:
        because = "several were given, although their rates fall from one to the next"
    elif not evidence.are_named_as_durations(names):
        because = "several were given, although they are not headed as durations are"
    else:
        because = ""

    assumed = f"The columns {listing(names, 3)} are taken as the durations of a select table"
    remedy = option("issue_age", time)
    warning = (
        f"{assumed}, because {because}. If they are groups, such as the sexes, give each its own rows and name their "
        f"column in {option('by')}. If they are durations, {remedy} ends this warning."
    )
    assume(assumed, because or "of their headings", remedy, warning=bool(because) and warning)


def _years(name: str, years: Any, used: Mask) -> Key:
    codes = np.where(used, years, -1).astype(np.intp)
    return Key(Dimension(name, pd.RangeIndex(codes.max() + 1)), codes)


def _result(hazards: Floats, dims: Sequence[Dimension]) -> xr.DataArray:
    check_dimension_names(dims)
    return labelled(hazards, dims, "hazard")
