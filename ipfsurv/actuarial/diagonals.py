"""The cells that one generation passes through: a cohort's across the years, or a select life's across durations."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ipfsurv.actuarial.experience import BY_INTERVAL, Experience
from ipfsurv.cube.dimension import Dimension, with_intervals
from ipfsurv.cube.schema import Intervals
from ipfsurv.errors import DataError, listing, show
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.standards.lookup import is_age, is_duration, is_issue_age
from ipfsurv.wording import option

Along = Callable[[str | None], Experience]
"""A source seen along the dimension named, or along its own time."""

_CALENDAR = ("year", "period", "calendar", "calendar_year", "date")


def of_cohort(along: Along, born: float) -> Experience:
    """Age x takes the rate of the year `born` + x."""
    data = along(None)
    ages = [dim.name for dim in data.dims if _is_attained_age(dim.name)]
    data = along(ages[0]) if ages and data.time.name not in ages else data
    years = [dim for dim in data.groups if dim.name.lower() in _CALENDAR]
    years = years or [dim for dim in data.groups if _holds_years(dim)]
    if len(years) != 1:
        names = listing(dim.name for dim in data.dims)
        raise DataError(
            f"{option('cohort')} needs a dimension of age and one called 'year', but the dimensions are {names}."
        )
    return _path(data, years[0], born + _whole_ages(data.intervals), f"those born in {show(born)}")


def of_select_life(along: Along, issue_age: float) -> Experience:
    """By attained age from `issue_age`, whether the source is by age at issue or by attained age."""
    data, who = along(None), f"those who enter at {show(issue_age)}"
    names = [dim.name for dim in data.dims]
    issue, age, duration = (next(filter(test, names), None) for test in (is_issue_age, _is_attained_age, is_duration))
    if issue is not None and duration is not None and age is None:
        data = along(duration)
        data = _path(data, _group(data, issue), np.full(len(data.time), issue_age), who)
        span = data.intervals
        attained = replace(span, name="age", starts=span.starts + issue_age, ends=span.ends + issue_age)
        return replace(data, time=Dimension.spanning(attained, "time"))
    if age is not None and duration is not None and issue is None:
        data = along(age)
        return _path(data, _group(data, duration), _whole_ages(data.intervals) - issue_age, who)
    raise DataError(
        f"{option('issue_age')} needs a dimension called 'duration', and either 'issue_age' or 'age' (attained), but "
        f"the dimensions are {listing(names)}."
    )


def _is_attained_age(name: str) -> bool:
    return is_age(name) and not is_issue_age(name)


def _holds_years(dim: Dimension) -> bool:
    return dim.labels.dtype.kind in "iuf" and 1500 < dim.labels.min() <= dim.labels.max() < 2500


def _group(data: Experience, name: str) -> Dimension:
    return next(dim for dim in data.groups if dim.name == name)


def _whole_ages(span: Intervals) -> Floats:
    """The middle year of each interval, or the first of an open one."""
    return span.starts + np.where(np.isinf(span.widths), 0, np.maximum(span.widths - 1, 0) / 2)


def _places(dim: Dimension, values: Floats) -> Ints:
    """The level that holds each value, or −1. A bare number stands for one year."""
    if dim.intervals is None and dim.labels.dtype.kind in "iuf":
        span = Intervals(dim.name, dim.labels.to_numpy(), dim.labels.to_numpy() + 1)
    else:
        stated = with_intervals(dim).intervals
        assert stated is not None
        span = stated
    inside = (span.starts <= values[:, None]) & (values[:, None] < span.ends)
    return np.where(inside.any(axis=1), inside.argmax(axis=1), -1)


def _path(data: Experience, across: Dimension, values: Floats, who: str) -> Experience:
    """Without the dimension `across`: each interval is taken at its own value of that. Beyond the data it is empty."""
    places = _places(across, values)
    if not (inside := places >= 0).any():
        names = across.names()
        raise DataError(f"There are no cells for {who}: {across.name!r} runs from {names[0]} to {names[-1]}.")
    shape, intervals = [len(dim) for dim in data.groups], np.arange(len(data.time))
    paths = np.moveaxis(np.arange(prod(shape)).reshape(shape), data.groups.index(across), -1)
    paths = paths.reshape(-1, len(across))[:, np.where(inside, places, places.max())]
    arrays: dict[str, Any] = {}
    for name in BY_INTERVAL:
        taken = np.moveaxis(getattr(data, name)[paths, ..., intervals], 1, -1)
        arrays[name] = np.where(inside, taken, 0 if name in ("deaths", "exposure") else np.nan)

    def errors(group: int | Ints, gradient: Floats) -> Floats:
        return data.errors(paths[group], gradient)

    groups = [dim for dim in data.groups if dim is not across]
    return replace(data, groups=groups, errors=errors, **arrays).starting_at(data.time.labels[inside.argmax()])
