"""The cells that one generation passes through: a cohort's across the years, or a select life's across durations."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ipfsurv.actuarial.experience import BY_INTERVAL, Experience
from ipfsurv.assumed import assume
from ipfsurv.cube import evidence
from ipfsurv.cube.dimension import Dimension, with_intervals
from ipfsurv.cube.meaning import Meaning, converted
from ipfsurv.cube.schema import Intervals
from ipfsurv.errors import DataError, listing, show
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.wording import option

Along = Callable[[str | None], Experience]
"""A source seen along the dimension named, or along its own time."""


def of_cohort(along: Along, born: float) -> Experience:
    """Age x takes the rate of the year `born` + x."""
    data = along(None)
    age = evidence.find(data.dims, "age")
    if age is not None and age.name != data.time.name:
        data = along(age.name)

    year = evidence.find(data.groups, "calendar")
    if year is None:
        names = listing(dim.name for dim in data.dims)
        raise DataError(
            f"{option('cohort')} needs a dimension of age and one called 'year', or said in {option('meanings')} to "
            f"be the calendar, but the dimensions are {names}."
        )
    return _path(data, year, born + _whole_ages(data.intervals), f"those born in {show(born)}")


def of_select_life(along: Along, issue_age: float) -> Experience:
    """By attained age from `issue_age`, whether the source is by age at issue or by attained age."""
    data, who = along(None), f"those who enter at {show(issue_age)}"
    issue, age = evidence.find(data.dims, "issue age"), evidence.find(data.dims, "age")
    duration = evidence.find(data.dims, "duration", "policy year")
    if duration is None or (issue is None) == (age is None):
        names = listing(dim.name for dim in data.dims)
        raise DataError(
            f"{option('issue_age')} needs a dimension called 'duration', and either 'issue_age' or 'age' (attained), "
            f"but the dimensions are {names}. Under other names, say what they are in {option('meanings')}."
        )

    first_year = _first_year(duration)
    if age is not None:
        data = along(age.name)
        durations = _whole_ages(data.intervals) - issue_age + first_year
        return _path(data, _group(data, duration.name), durations, who)

    assert issue is not None
    data = along(duration.name)
    data = _path(data, _group(data, issue.name), np.full(len(data.time), issue_age), who)
    span, later = data.intervals, issue_age - first_year
    attained = replace(span, name="age", starts=span.starts + later, ends=span.ends + later)
    return replace(
        data, time=Dimension.spanning(attained, "time", Meaning("age", "years", data.time.meaning.time_unit))
    )


def _first_year(duration: Dimension) -> int:
    """The label of the year of issue: 1 if the years are declared to be policy years, and otherwise 0."""
    starts = evidence.starts_of(duration)
    if duration.meaning.kind is None and starts is not None and starts.min() == 1:
        choice = [option("meanings", {duration.name: kind}) for kind in ("policy year", "duration")]
        assumed = f"{duration.name!r} is taken as completed years, which count from 0"
        assume(assumed, "nothing else was declared, although it starts at 1", " or ".join(choice), warning=True)
    return int(duration.meaning.kind == "policy year")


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
    """Without the dimension `across`: each interval is taken at its own value of that, in years, if there is one."""
    places = _places(across, converted(values, "years", evidence.implied_unit(across) or "years"))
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
