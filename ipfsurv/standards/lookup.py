"""A standard as hazards, and those hazards on the cells of a cube: matched by spans of time, or else by label."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import are_starts, intervals_of_rows
from ipfsurv.cube.schema import Intervals, cube_arrays, exposure_kind, intervals_of, name_cells, refuse_numbers_at_risk
from ipfsurv.errors import DataError, listing, show, unknown, warn
from ipfsurv.labels.matching import match_labels
from ipfsurv.solvers.arrays import Floats, Ints, Mask, divide
from ipfsurv.wording import either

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
    by_label = match_labels(cells.get_index(dim), standard.get_index(dim))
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
    how = either(f", with standard.sel({dim}=cube[{dim!r}].values)", "'s file")
    message = (
        f"The levels {listing(ages, 3)} of {dim!r} look like the starts of bands, which span several of the "
        "standard's. Tabulate by the standard's ages; or, if these are exact ages, keep only them in the "
        f"standard{how}."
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
            f"a published table, {either('from_rates(nearest=True)', '--standard-nearest')} says that it is by age "
            "nearest birthday."
        )
    first, their_first = starts.min(), theirs.starts.min()
    is_clock = ours is not None and ours.closed == "right"
    if is_duration(dim) and (their_first, first) in ([(1, 0), (1, 1)] if is_clock else [(1, 0), (0, 1)]):
        warn(
            f"The standard's {dim!r} starts at {show(their_first)}, and the cube's at {show(first)}. Both are read as "
            "completed years, so policy years that count from 1 are a year out: subtract 1 from them. For a select "
            f"table, {either('from_rates(issue_age=)', '--standard-issue-age')} does so."
        )


_PROBABILITY = re.compile(r"(n|\d+)?q(x|xt|xn)?")
_NO_HAZARD = re.compile(r"(n|\d+)?(px|lx|dx|ex|tx|ax)(lower|upper|se)?|survival|annuitydue|assurance")


def _bare(name: Any) -> str:
    """One spelling for qx, q_x and Q(x)."""
    return re.sub(r"[\W_]", "", str(name)).lower()


def names_probabilities(name: Any) -> bool:
    return bool(_PROBABILITY.fullmatch(_bare(name)))


def hazards_of(q: Floats, widths: Any) -> Floats:
    """The constant hazards that give probabilities of dying over intervals.

    None gives q = 1. There, deaths are spread evenly over the interval, so that the rate is 2 / width.
    """
    force = np.where(q == 1, 2, -np.log1p(-np.where(q == 1, 0, q)))
    return np.where(np.isinf(widths), np.nan, force / widths)


def standard_dimensions(standard: Any) -> list[str]:
    names = standard.index.names if isinstance(standard, pd.Series) else getattr(standard, "dims", ())
    return [str(name) for name in names]


def as_hazards(standard: Any) -> xr.DataArray:
    """Any standard as labelled hazards per unit of time: a cube's crude rates, a life table's mx, or an array.

    An array's name and its attribute `per` say what it holds. Both outlive arithmetic, so a conversion is said aloud.
    """
    if isinstance(standard, xr.Dataset):
        return _of_dataset(standard)
    if isinstance(standard, pd.Series):
        standard = standard.to_xarray()
    if not isinstance(standard, xr.DataArray) or standard.dtype.kind not in "iuf":
        raise DataError(
            f"standard must be a DataArray of rates, or a cube, but is {type(standard).__name__}. "
            "from_rates makes one from a table."
        )
    if _NO_HAZARD.fullmatch(_bare(standard.name)):
        raise DataError(
            f"The standard is named {standard.name!r}, which is not a hazard. Give the life table, or its mx; or, if "
            "these are hazards, say so with .rename('hazard')."
        )
    hazards = standard.astype(float)
    if (per := _base(hazards)) != 1:
        warn(
            f"The standard is marked as per {show(per)}, so it is divided by that. If you have divided it already, "
            "remove the mark with .drop_attrs(deep=False)."
        )
        hazards = (hazards / per).assign_attrs(per=1)
    return _of_probabilities(hazards) if names_probabilities(hazards.name) else hazards


def _least_positive(rates: xr.DataArray) -> float:
    return float(rates.values[rates.values > 0].min(initial=np.inf))


def marked_per(rates: xr.DataArray, per: float) -> xr.DataArray:
    """With their base, and the evidence by which `_base` can tell if they have since been divided by it."""
    return rates if per == 1 else rates.assign_attrs(per=per, least=_least_positive(rates))


def _base(rates: xr.DataArray) -> float:
    """Rates far below the least that was marked have been divided already."""
    per = rates.attrs.get("per", 1)
    return 1 if _least_positive(rates) < rates.attrs.get("least", 0) / np.sqrt(per) else per


def _of_dataset(standard: xr.Dataset) -> xr.DataArray:
    if "deaths" not in standard and "mx" in standard:
        return standard["mx"]
    deaths, exposure = cube_arrays(standard)
    refuse_numbers_at_risk(exposure_kind(standard), "A standard")
    return deaths.copy(data=divide(deaths.values, exposure.values, np.nan)).rename("hazard")


def _of_probabilities(q: xr.DataArray) -> xr.DataArray:
    advice = "If it holds hazards already, say so with .rename('hazard')."
    if (impossible := (q.values < 0) | (q.values > 1)).any():
        raise DataError(
            f"The standard is named {q.name!r}, but is {show(q.values[impossible][0])} at {name_cells(q, impossible)}, "
            f"which is no probability. For a table per 1,000, use from_rates with per=1000. {advice}"
        )
    if (intervals := _intervals_of_probabilities(q)) is None:
        raise DataError(
            f"The standard is named {q.name!r}, but does not say over what intervals those probabilities are. "
            f"Convert it with from_rates(table, q=, time=, end=). {advice}"
        )
    warn(f"The standard is named {q.name!r}, so it is converted from probabilities to hazards. {advice}")
    widths = xr.Variable(intervals.name, intervals.widths).set_dims(dict(q.sizes)).values
    return q.copy(data=hazards_of(q.values, widths)).rename("hazard")


def _intervals_of_probabilities(q: xr.DataArray) -> Intervals | None:
    """Bare ages 0, 5, 10 do not say whether q is for five years or for one, unless its name does."""
    dims = [str(dim) for dim in q.dims if dim in q.indexes]
    marked = [dim for dim in dims if q[dim].attrs.get("role") == "time"]
    ages = [dim for dim in dims if is_age(dim) and not is_issue_age(dim)]
    spanned = [dim for dim in dims if intervals_of(q, dim) is not None]
    choices = (marked, list(filter(is_duration, dims)), ages, spanned, dims)
    if (dim := next((found[0] for found in choices if len(found) == 1), None)) is None:
        return None
    if (stated := stated_intervals(q, dim)) is not None or q[dim].dtype.kind not in "iuf":
        return stated
    implied = implied_intervals(q[dim].values.astype(float), dim)
    if _bare(q.name).startswith("1q"):
        return replace(implied, ends=implied.starts + 1)
    return implied if (implied.widths == 1).all() or not _bare(q.name).startswith("q") else None


def standard_rates(standard: Any, exposure: xr.DataArray) -> xr.DataArray:
    """A standard's hazards on the cells of `exposure`, matched by label.

    An interval takes the rate of the standard's interval that contains it. Cells without exposure may be NaN.
    """
    hazards = as_hazards(standard)
    values = np.pad(hazards.values, (0, 1), constant_values=np.nan) if hazards.ndim else hazards.values
    for axis, dim in enumerate(map(str, hazards.dims)):
        if dim not in exposure.dims:
            raise DataError(
                f"The standard has a dimension that the cube lacks. {unknown('dimension', dim, exposure.dims)}"
            )
        values = values.take(places_in(hazards, exposure, dim), axis)
    rates = exposure.copy(data=xr.Variable(hazards.dims, values).set_dims(dict(exposure.sizes)).values)
    if (bad := (exposure.values > 0) & ~((rates.values >= 0) & (rates.values < np.inf))).any():
        raise DataError(_no_rate(hazards, exposure, bad))
    return rates


def _no_rate(hazards: xr.DataArray, exposure: xr.DataArray, where: Mask) -> str:
    ranges = [
        f"{dim} {show(labels.min())} to {show(labels.max())}"
        for dim, labels in hazards.indexes.items()
        if labels.dtype.kind in "iuf" and len(labels)
    ]
    has = f" It has {' and '.join(ranges)}." if ranges else ""
    is_select = any(is_duration(str(dim)) for dim in hazards.dims) and "select_period" not in hazards.attrs
    hint = (
        " For a select table to run on into its ultimate rates, use "
        f"{either('from_rates(issue_age=)', '--standard-issue-age')}."
        if is_select
        else ""
    )
    return (
        f"The standard has no usable rate for {name_cells(exposure, where)}.{has} Extend it, or leave those cells "
        f"out.{hint}"
    )
