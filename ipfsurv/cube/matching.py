"""Which level of a table of deaths goes with which level of a table of population."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import Intervals, check_intervals
from ipfsurv.cube.spans import are_starts
from ipfsurv.errors import DataError, listing, show
from ipfsurv.io import columns
from ipfsurv.labels.bands import could_be_interval, parse_intervals, unknown_ages
from ipfsurv.labels.levels import level_key, spelling
from ipfsurv.solvers.arrays import Ints


@dataclass(frozen=True, eq=False)
class Match:
    """The levels that the deaths have, and the place among them of each level of the two tables."""

    dim: Dimension
    of_deaths: Ints
    of_population: Ints
    """−1 for a level that has no counterpart."""
    pooling: str = ""
    """What to tell the user, if finer intervals were pooled."""


def match_levels(deaths: Dimension, population: Dimension) -> Match:
    """By span for intervals, and else by spelling."""
    if deaths.intervals is not None and population.intervals is not None:
        return _by_span(deaths.intervals, population.intervals)
    return _as_ages(deaths, population) or _by_spelling(deaths, population)


def plain_spelling(label: Any) -> str:
    """One spelling for 2019, 2019.0 and "2019", for "01" and 1, and whatever the case and the spaces."""
    text = spelling(level_key(str(label)))
    return (text.lstrip("0") or "0") if text.isdecimal() else text


def _by_spelling(deaths: Dimension, population: Dimension) -> Match:
    of_deaths, spellings = pd.factorize(pd.Index([plain_spelling(label) for label in deaths.labels], dtype=object))
    labels = deaths.labels[np.unique(of_deaths, return_index=True)[1]]
    of_population = spellings.get_indexer([plain_spelling(label) for label in population.labels])
    return Match(replace(deaths, labels=labels), of_deaths, of_population)


def _by_span(deaths: Intervals, population: Intervals) -> Match:
    """Intervals that overlap, directly or through others, are pooled to the breaks that both tables have."""
    starts, ends = np.append(deaths.starts, population.starts), np.append(deaths.ends, population.ends)
    order = np.argsort(starts, kind="stable")
    reach = np.maximum.accumulate(ends[order])
    opens_pool = np.append(True, starts[order][1:] >= reach[:-1] - 1e-9)
    pools = Intervals(deaths.name, starts[order][opens_pool], reach[np.append(opens_pool[1:], True)], deaths.closed)
    ours, theirs = (np.searchsorted(pools.starts, side.starts, "right") - 1 for side in (deaths, population))

    with_deaths, of_deaths = np.unique(ours, return_inverse=True)
    of_population, pooled, cut_short = np.full(len(population), -1), [], ""
    for place, pool in enumerate(with_deaths):
        dying, living = np.flatnonzero(ours == pool), np.flatnonzero(theirs == pool)
        if not _cover_each_other(deaths, dying, population, living):
            continue
        of_population[living] = place
        stop = min(deaths.ends[dying[-1]], population.ends[living[-1]])
        if len(dying) + len(living) > 2 or stop < pools.ends[pool] - 1e-9:
            pooled.append(pools.names()[pool])
        if pools.ends[pool] == np.inf and stop < np.inf:
            cut_short = f" One of the tables stops at {show(stop)}, and is taken to have nobody beyond."
    pooling = (
        f"The deaths and the population have different intervals of {deaths.name!r}. The finer are pooled to the "
        f"breaks that both have: {listing(pooled)}.{cut_short}"
    )
    common = replace(pools, starts=pools.starts[with_deaths], ends=pools.ends[with_deaths])
    return Match(Dimension.spanning(common, "time"), of_deaths, of_population, pooling if pooled else "")


def _cover_each_other(deaths: Intervals, dying: Ints, population: Intervals, living: Ints) -> bool:
    """Whether two runs of intervals span the same ages. Deaths may skip an age; an open end takes in any last one."""
    if not len(living) or not np.isclose(deaths.starts[dying[0]], population.starts[living[0]]):
        return False
    ends = deaths.ends[dying[-1]], population.ends[living[-1]]
    unbroken = np.allclose(population.starts[living[1:]], population.ends[living[:-1]])
    return bool(np.inf in ends or (unbroken and np.isclose(*ends)))


def _as_ages(deaths: Dimension, population: Dimension) -> Match | None:
    """Groups such as "5 años" and 5, or "100+" and 100 to 110, by their spans; None for other groups."""
    dims = deaths, population
    if {*map(plain_spelling, deaths.labels)} == {*map(plain_spelling, population.labels)}:
        return None
    if all(are_starts(pd.Series(dim.labels)) for dim in dims):
        return None
    ours, theirs = _sorted_spans(deaths), _sorted_spans(population)
    if ours is None or theirs is None:
        return None
    spans = _by_span(ours[0], theirs[0])
    renamed = [dim.labels.to_numpy(object, copy=True) for dim in dims]
    for place, name in enumerate(spans.dim.names()):
        dying, living = ours[1][spans.of_deaths == place], theirs[1][spans.of_population == place]
        alone = [dim.labels[levels[0]] for dim, levels in zip(dims, (dying, living), strict=True) if len(levels) == 1]
        renamed[0][dying] = renamed[1][living] = next(iter(alone), name)
    renamed[1][theirs[1][spans.of_population < 0]] = None
    match = _by_spelling(*(Dimension(deaths.name, columns.plain_labels(labels)) for labels in renamed))
    return replace(match, pooling=spans.pooling)


def _sorted_spans(dim: Dimension) -> tuple[Intervals, Ints] | None:
    """The intervals that the levels name, in order, and the level of each; None if they are no set of intervals."""
    labels = [str(label) for label in dim.labels]
    unknown = unknown_ages(labels)
    levels = np.array([level for level, label in enumerate(labels) if label not in unknown], int)
    if not len(levels) or not all(could_be_interval(labels[level]) for level in levels):
        return None
    try:
        starts, ends, _ = parse_intervals([labels[level] for level in levels], dim.name)
        order = np.argsort(starts)
        intervals = Intervals(dim.name, np.array(starts)[order], np.array(ends)[order])
        check_intervals(intervals)
    except DataError:
        return None
    return intervals, levels[order]
