"""Which of a standard's levels holds each of a cube's: by their spans of time, or else by label."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.schema import Intervals, intervals_of
from ipfsurv.cube.spans import are_starts, intervals_of_rows
from ipfsurv.errors import DataError, listing, show, warn
from ipfsurv.labels.levels import spelling
from ipfsurv.solvers.arrays import Floats, Ints

_ROUNDING = 1e-9
"""Breaks that differ by less are the same break, worked out in two ways."""


def words_of(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_age(name: str) -> bool:
    names = {"age", "ages", "agegroup", "agegrp", "agegp", "ageband", "agecat", "issueage", "âge", "alter", "edad"}
    return bool(words_of(name) & names) or name == "x"


def is_issue_age(name: str) -> bool:
    return is_age(name) and bool(words_of(name) & {"issue", "issueage", "entry", "select", "selection"})


def is_duration(name: str) -> bool:
    return bool(words_of(name) & {"duration", "dur"}) or {"policy", "year"} <= words_of(name)


def _counts_years(name: str) -> bool:
    """Whether bare numbers under this name are times. Those of a group may be codes."""
    words = words_of(name)
    return bool(words & {"age", "year", "duration"}) and not words & {"group", "grp", "band", "code", "class", "cat"}


def _are_numbers(data: xr.DataArray, dim: str) -> bool:
    return data[dim].dtype.kind in "iuf"


def stated_intervals(data: xr.DataArray, dim: str) -> Intervals | None:
    """From a coordinate of ends, or from labels such as "1-4" and "85+"; in the order of the labels."""
    if (intervals := intervals_of(data, dim)) is not None:
        return intervals
    labels = pd.Series(data[dim].values, name=dim)
    if _are_numbers(data, dim) or labels.dtype.kind in "bmM" or are_starts(labels):
        return None
    try:
        intervals, places = intervals_of_rows(labels, None)
    except DataError:
        return None
    return None if (places < 0).any() else Intervals(dim, intervals.starts[places], intervals.ends[places])


def implied_intervals(starts: Floats, dim: str) -> Intervals:
    """Each runs to the next start, and the last is as wide as the one before. A hole among even steps stays a hole."""
    order = np.argsort(starts)
    steps = np.diff(starts[order])
    if not len(steps):
        return Intervals(dim, starts, starts + 1)
    widths = np.append(steps, steps[-1])
    if np.mean(steps == 1) >= 0.5 and not np.array_equal(steps[:2], [1, 4]):
        widths = widths.clip(max=1)
    is_hole = (widths[:-2] == widths[2:]) & (widths[1:-1] > widths[2:])
    widths[1:-1] = np.where(is_hole, widths[2:], widths[1:-1])
    return Intervals(dim, starts, starts + widths[np.argsort(order)])


def places_in(standard: xr.DataArray, cells: xr.DataArray, dim: str) -> Ints:
    """For each level of the cells, its place in the standard, or −1."""
    if dim not in standard.indexes or not standard.indexes[dim].is_unique:
        raise DataError(
            f"The standard needs distinct labels on {dim!r}: rates are matched by label, never by position."
        )
    by_label = _by_label(standard, cells, dim)
    has_ends = intervals_of(cells, dim) is not None or intervals_of(standard, dim) is not None
    if not _are_numbers(cells, dim) and ((by_label >= 0).all() or not (has_ends or is_age(dim))):
        return by_label
    ours = stated_intervals(cells, dim)
    if ours is None and not _are_numbers(cells, dim):
        return by_label
    starts = cells[dim].values.astype(float) if ours is None else ours.starts
    theirs = _intervals_of_standard(standard, dim, ours)
    if ours is None and (theirs is not None or _are_numbers(standard, dim)):
        _check_bands(starts, standard[dim].values if theirs is None else theirs.starts, dim)
    if theirs is None:
        return by_label
    _warn_of_other_origins(theirs, ours, starts, dim)
    return _by_span(theirs, starts, None if ours is None else ours.ends)


def _by_label(standard: xr.DataArray, cells: xr.DataArray, dim: str) -> Ints:
    known = {spelling(label): place for place, label in enumerate(standard[dim].values)}
    exact = standard.indexes[dim].get_indexer(cells.get_index(dim))
    return np.where(exact >= 0, exact, [known.get(spelling(label), -1) for label in cells[dim].values])


def _intervals_of_standard(standard: xr.DataArray, dim: str, ours: Intervals | None) -> Intervals | None:
    if ours is None and not _counts_years(dim) and not is_age(dim):
        return intervals_of(standard, dim)
    if (stated := stated_intervals(standard, dim)) is not None or not _are_numbers(standard, dim):
        return stated
    if ours is None and not _counts_years(dim):
        return None
    implied = implied_intervals(standard[dim].values.astype(float), dim)
    if ours is None:
        return implied
    # A bare label also stands for the cube's own interval that starts there, unless that reaches another label.
    ends = implied.ends.copy()
    for start, end in zip(ours.starts, ours.ends, strict=True):
        if not ((implied.starts > start) & (implied.starts < end)).any():
            same = implied.starts == start
            ends[same] = end if len(implied) == 1 else ends[same].clip(min=end)
    return Intervals(dim, implied.starts, ends)


def _by_span(theirs: Intervals, starts: Floats, ends: Floats | None) -> Ints:
    order = np.argsort(theirs.starts)
    place = order[np.searchsorted(theirs.starts[order], starts + _ROUNDING, side="right") - 1]
    inside = (theirs.starts[place] <= starts + _ROUNDING) & (starts + _ROUNDING < theirs.ends[place])
    if ends is not None and (across := inside & (ends > theirs.ends[place] + _ROUNDING)).any():
        raise DataError(
            f"The intervals of {theirs.name!r} that start at {listing(starts[across])} span several of the "
            "standard's, or run past its end. Tabulate with the standard's breaks, or collapse the standard's cube "
            "to these."
        )
    return np.where(inside, place, -1)


def _check_bands(labels: Floats, their_starts: Floats, dim: str) -> None:
    """Ages 30, 35, 40 with no ends are most likely bands, for which the rates at 30, 35 and 40 are too low."""
    ages = np.sort(labels)
    if len(ages) < 2 or not (is_age(dim) and dim != "x"):
        return
    steps = np.diff(ages)
    are_round = ((ages % 5 == 0) | (ages == 1)).all() and steps.max() > 1
    are_even = len(steps) > 1 and steps[0] > 1 and (steps == steps[0]).all()
    skipped = (their_starts > ages[0]) & (their_starts < ages[-1]) & ~np.isin(their_starts, ages)
    if not ((are_round or are_even) and skipped.any()):
        return
    message = (
        f"The levels {listing(ages, 3)} of {dim!r} look like the starts of bands, which span several of the "
        "standard's. Tabulate by the standard's ages; or, if these are exact ages, keep only them in the standard, "
        f"with standard.sel({dim}=cube[{dim!r}].values)."
    )
    if not is_issue_age(dim):
        raise DataError(message)
    warn(f"{message} They are taken as exact.")


def _warn_of_other_origins(theirs: Intervals, ours: Intervals | None, starts: Floats, dim: str) -> None:
    """Equal labels can stand for different times: by age last or nearest birthday, and years counted from 0 or 1."""
    if ours is not None and ours.shift != theirs.shift:
        nearest, other = ("cube", "standard") if ours.shift else ("standard", "cube")
        warn(
            f"In the {nearest}, {dim!r} is age nearest birthday, but the {other} is not marked so. They are matched "
            f"by label, which is half a year out if the {other} is by age last birthday. Make both on one basis: for "
            "a published table, from_rates(nearest=True) (--standard-nearest) says that it is by age nearest birthday."
        )
    first, their_first = starts.min(), theirs.starts.min()
    is_clock = ours is not None and ours.closed == "right"
    if is_duration(dim) and (their_first, first) in ([(1, 0), (1, 1)] if is_clock else [(1, 0), (0, 1)]):
        warn(
            f"The standard's {dim!r} starts at {show(their_first)}, and the cube's at {show(first)}. Both are read as "
            "completed years, so policy years that count from 1 are a year out: subtract 1 from them. For a select "
            "table, from_rates(issue_age=) does so."
        )
