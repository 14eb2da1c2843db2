"""Deaths in one table and population in another: which level goes with which, and the cube of the two."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import Dimension, are_starts, dataset, labelled
from ipfsurv.cube.ledger import NO_DEATHS_ROW, NO_POPULATION_ROW, Account
from ipfsurv.cube.meaning import Meaning
from ipfsurv.cube.schema import Intervals, check_intervals
from ipfsurv.errors import DataError, listing, plural, show, unknown, warn
from ipfsurv.grouped.counts import CountOptions, cause_key, counted_once, ending_with_exposure, warn_of_repeats
from ipfsurv.grouped.rows import Cells, GroupedRows, Key
from ipfsurv.io import columns
from ipfsurv.labels.bands import band_order, could_be_interval, parse_intervals, unknown_ages
from ipfsurv.labels.matching import are_same_levels, match_labels
from ipfsurv.labels.names import match_name
from ipfsurv.solvers.arrays import Ints, Mask
from ipfsurv.wording import option


@dataclass(frozen=True, eq=False)
class Match:
    """The levels that the deaths have, and the place among them of each level of the two tables."""

    dim: Dimension
    of_deaths: Ints
    of_population: Ints
    """−1 for a level that has no counterpart."""
    pooling: str = ""
    """What to tell the user, if finer intervals were pooled."""


def _match(deaths: Dimension, population: Dimension) -> Match:
    """By span for intervals, and else by spelling."""
    if deaths.intervals is not None and population.intervals is not None:
        match = _by_span(deaths.intervals, population.intervals)
        return replace(match, dim=replace(match.dim, meaning=_shared_meaning(deaths, population)))
    return _as_ages(deaths, population) or _by_spelling(deaths, population)


def _shared_meaning(deaths: Dimension, population: Dimension) -> Meaning:
    ours, theirs = deaths.meaning.unit, population.meaning.unit
    if ours and theirs and ours != theirs:
        raise DataError(
            f"The deaths have {deaths.name!r} in {ours}, and the population in {theirs}. Label both in one unit."
        )
    return Meaning(unit=ours or theirs)


def _by_spelling(deaths: Dimension, population: Dimension) -> Match:
    """Levels of the deaths that all match one of the population become one level, spelled as the first of them."""
    theirs = match_labels(deaths.labels, population.labels)
    unmatched = len(population) + np.arange(len(deaths))
    of_deaths, counterparts = pd.factorize(np.where(theirs >= 0, theirs, unmatched))
    labels = deaths.labels[np.unique(of_deaths, return_index=True)[1]]

    # The population, too, may spell one level in several ways.
    of_population = pd.Index(counterparts).get_indexer(np.arange(len(population)))
    of_population = np.where(of_population >= 0, of_population, match_labels(population.labels, labels))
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
    if are_same_levels(deaths.labels, population.labels):
        return None
    if all(are_starts(pd.Series(dim.labels)) for dim in dims):
        return None
    ours, theirs = _sorted_spans(deaths), _sorted_spans(population)
    if ours is None or theirs is None:
        return None
    if ours[0].closed != theirs[0].closed:
        warn(
            f"The bands of {deaths.name!r} are closed on the {ours[0].closed} in the deaths, and on the "
            f"{theirs[0].closed} in the population. They are matched by their ends, although a value on an end is in "
            "different bands. Band both alike."
        )
    spans = _by_span(ours[0], theirs[0])
    renamed = [dim.labels.to_numpy(object, copy=True) for dim in dims]
    for place, name in enumerate(spans.dim.names()):
        dying, living = ours[1][spans.of_deaths == place], theirs[1][spans.of_population == place]
        alone = [dim.labels[levels[0]] for dim, levels in zip(dims, (dying, living), strict=True) if len(levels) == 1]
        renamed[0][dying] = renamed[1][living] = next(iter(alone), name)
    renamed[1][theirs[1][spans.of_population < 0]] = None
    match = _by_spelling(*(Dimension(deaths.name, columns.plain_labels(labels)) for labels in renamed))
    return replace(match, pooling=spans.pooling)


def _could_be_bands(labels: Sequence[str]) -> bool:
    return all(map(could_be_interval, labels)) or band_order(labels) is not None


def _sorted_spans(dim: Dimension) -> tuple[Intervals, Ints] | None:
    """The intervals that the levels name, in order, and the level of each; None if they are no set of intervals."""
    labels = [str(label) for label in dim.labels]
    unknown = unknown_ages(labels)
    levels = np.array([level for level, label in enumerate(labels) if label not in unknown], int)
    if not len(levels) or not _could_be_bands([labels[level] for level in levels]):
        return None
    try:
        starts, ends, closed = parse_intervals([labels[level] for level in levels], dim.name)
        order = np.argsort(starts)
        intervals = Intervals(dim.name, np.array(starts)[order], np.array(ends)[order], closed)
        check_intervals(intervals)
    except DataError:
        return None
    return intervals, levels[order]


@dataclass(frozen=True, eq=False)
class _Side:
    """One of the two tables."""

    own: list[Key]
    """Its keys as it has them."""
    codes: list[Ints]
    """For each key, every row's place among the common levels, or −1."""
    account: Account

    @classmethod
    def of(cls, own: list[Key], places: Sequence[Ints], account: Account) -> "_Side":
        return cls(own, [np.append(to, -1)[key.codes] for key, to in zip(own, places, strict=True)], account)


def joined_cube(tables: Sequence[Any], options: CountOptions) -> xr.Dataset:
    """The cube of the cells that both tables have. The rest is left out, in the ledger and with a warning."""
    dying, living, exposure = _read_tables(tables, options)
    ours, theirs = _keys(dying, living, options)
    cause = [] if options.cause is None else [cause_key(dying, options.cause)]
    if options.cause is None:
        warn_of_repeats(living, options, exposure, None)
    elif options.cause in living.frame:
        usable = np.ones(len(living), bool)
        living.amounts[exposure] = counted_once(living, theirs, living.group(options.cause), exposure, usable)
    summed = _summed_keys(dying, living, ours, theirs)
    count = len(ours)
    ours, theirs = ours + [pair[0] for pair in summed], theirs + [pair[1] for pair in summed]
    matches = [_match(a.dim, b.dim) for a, b in zip(ours, theirs, strict=True)]
    for match in matches[:count]:
        if match.pooling:
            warn(match.pooling)

    assert options.deaths is not None
    counts, spent = dying.amounts[options.deaths], living.amounts[exposure]
    deaths = _Side.of(
        ours, [m.of_deaths for m in matches], Account(dying.frame.index, counts, 0 * counts, options.missing)
    )
    population = _Side.of(
        theirs, [m.of_population for m in matches], Account(living.frame.index, 0 * spent, spent, options.missing)
    )
    dying.exclude_gaps(deaths.account, [*cause, *ours])
    living.exclude_gaps(population.account, theirs)
    _exclude_unmatched(deaths, population, options)
    return _cube(matches[:count], deaths, population, cause)


def _read_tables(tables: Sequence[Any], options: CountOptions) -> tuple[GroupedRows, GroupedRows, str]:
    """The rows of deaths, those of population, and the name of its column."""
    if len(tables) != 2:
        raise DataError(f"Give one table, or two as [deaths, population], but found {plural(len(tables), 'table')}.")
    if options.exposure is None:
        raise DataError(
            f"With two tables, give {option('exposure')}, the column of the second that holds the population."
        )
    first, second = map(columns.column_names, tables)
    keys = columns.named([*options.by, options.time])
    for name in columns.named([options.deaths, *keys, options.cause]):
        if match_name(name, first) is None:
            raise DataError(f"In the first table, of deaths: {unknown('column', name, first)}")
    for name in columns.named([options.exposure, *keys]):
        if match_name(name, second) is None:
            message = f"In the second table, of population: {unknown('column', name, second)}"
            if name in options.by:
                message += (
                    f" If its levels are causes of death, pass {option('cause', name)}; else leave it out of "
                    f"{option('by')}."
                )
            raise DataError(message)
    ends = [_if_among(options.end, available) for available in (first, second)]
    if options.end is not None and ends == [None, None]:
        raise DataError(unknown("column", options.end, dict.fromkeys([*first, *second])))
    dying = GroupedRows(tables[0], [options.deaths], [*keys, options.cause], ends[0], options.keep_totals, options.time)
    living = GroupedRows(
        tables[1],
        [options.exposure],
        [*keys, _if_among(options.cause, second)],
        ends[1],
        options.keep_totals,
        options.time,
    )
    return dying, living, options.exposure


def _if_among(name: str | None, available: Sequence[Any]) -> str | None:
    return None if name is None or match_name(name, available) is None else name


def _keys(dying: GroupedRows, living: GroupedRows, options: CountOptions) -> tuple[list[Key], list[Key]]:
    """Each table's keys. Where one has bare starts, the other's labels say whether the last interval is open."""
    keys = {rows: [rows.group(name) for name in options.by] for rows in (dying, living)}
    if (time := options.time) is not None:
        open_from = np.inf
        for rows in sorted(keys, key=lambda rows: rows.end is None and are_starts(rows.ages(time)[0])):
            keys[rows].append(rows.time(time, open_from))
            spans = keys[rows][-1].dim.intervals
            assert spans is not None
            open_from = spans.starts[spans.ends == np.inf].min(initial=np.inf)
    return keys[dying], keys[living]


def _summed_keys(
    dying: GroupedRows, living: GroupedRows, ours: Sequence[Key], theirs: Sequence[Key]
) -> list[tuple[Key, Key]]:
    """The columns of both tables that are summed over. They must match too: else 50 years' deaths meet 150 years."""
    pairs = []
    for name in dying.other:
        if (other := match_name(name, living.other)) is None:
            continue
        a, b = dying.group(name), living.group(other)
        is_complete = all(np.array_equal(key.codes < 0, rows.totals) for key, rows in ((a, dying), (b, living)))
        if not is_complete or not (_splits_cells(a, ours) or _splits_cells(b, theirs)):
            continue
        if (_match(a.dim, b.dim).of_population >= 0).any():
            pairs.append((a, b))
        else:
            warn(
                f"Column {name!r} is summed over in each table unmatched, since the deaths have "
                f"{listing(a.dim.labels, 4)} and the population {listing(b.dim.labels, 4)}. Check that both cover "
                "the same people."
            )
    return pairs


def _splits_cells(key: Key, keys: Sequence[Key]) -> bool:
    inside = key.codes >= 0
    cells = [other.codes[inside] + 1 for other in keys]
    if not inside.any():
        return False
    before, after = (columns.patterns(codes, int(inside.sum()))[1] for codes in (cells, [*cells, key.codes[inside]]))
    return len(after) > len(before)


def _exclude_unmatched(deaths: _Side, population: _Side, options: CountOptions) -> None:
    split = len(deaths.account.index)
    both = [np.append(a, b) + 1 for a, b in zip(deaths.codes, population.codes, strict=True)]
    ours, theirs = np.split(columns.patterns(both, split + len(population.account.index))[0], [split])
    lone_deaths = deaths.account.is_kept() & ~np.isin(ours, population.account.kept(theirs))
    lone_population = population.account.is_kept() & ~np.isin(theirs, deaths.account.kept(ours))
    lost = plural(deaths.account.deaths[lone_deaths].sum(), "death")
    unused = f"{population.account.time[lone_population].sum():,.12g} of {options.exposure!r}"
    reports = []
    if lone_deaths.any():
        reports.append(f"{lost} with no population, {_where(deaths, lone_deaths)}")
    if lone_population.any():
        reports.append(f"{unused} with no row of deaths, {_where(population, lone_population)}")
    if not reports:
        return
    found = "; and ".join(reports)
    if np.array_equal(lone_deaths, deaths.account.is_kept()):
        raise DataError(f"No row of deaths matches a row of the population: {found}. Give both the same labels.")
    if deaths.account.missing == "raise":
        raise DataError(
            f"The tables do not match: {found}. Mend them, or leave such rows out with {option('missing', 'drop')}."
        )
    warn(f"Left out {found}. Give both tables the same labels, and a row of 0 deaths where there were none.")
    deaths.account.drop(NO_POPULATION_ROW, lone_deaths)
    population.account.drop(NO_DEATHS_ROW, lone_population)


def _where(side: _Side, lone: Mask) -> str:
    """The unmatched rows, by the levels that match nowhere, or else by their numbers."""
    matched, levels = side.account.is_kept() & ~lone, []
    for key, codes in zip(side.own, side.codes, strict=True):
        absent = (
            np.setdiff1d(key.codes[lone], key.codes[matched]) if matched.any() else _without_counterpart(key, codes)
        )
        if len(absent):
            levels.append(f"{key.dim.name} {listing(np.array(key.dim.names(), object)[absent], 4)}")
    if levels:
        return f"in {plural(int(lone.sum()), 'row')} ({'; '.join(levels)})"
    return f"in {columns.name_rows(side.account.index, lone)}"


def _without_counterpart(key: Key, codes: Ints) -> Ints:
    return np.unique(key.codes[(codes < 0) & (key.codes >= 0)])


def _cube(matches: Sequence[Match], deaths: _Side, population: _Side, cause: Sequence[Key]) -> xr.Dataset:
    ours, theirs = [], []
    for match, dying, living in zip(matches, deaths.codes, population.codes, strict=False):
        dim, places = _matched_levels(match.dim, deaths.account.kept(dying))
        ours.append(Key(dim, places[dying]))
        theirs.append(Key(dim, places[living]))
    with_deaths, with_population = Cells([*cause, *ours], deaths.account), Cells(theirs, population.account)
    counts, spent = with_deaths.add_up(deaths.account.deaths), with_population.add_up(population.account.time)
    ledger = deaths.account.ledger(counts.sum(), 0) + population.account.ledger(0, spent.sum())
    variables = {"deaths": counts, "exposure": labelled(spent, with_population.dims)}
    return ending_with_exposure(dataset(variables, with_deaths.dims, ledger.attrs()), ours, deaths.account.deaths)


def _matched_levels(dim: Dimension, codes: Ints) -> tuple[Dimension, Ints]:
    """The levels that matched, and each old level's place among them, then −1. Time keeps all its intervals."""
    used = np.arange(len(dim)) if dim.intervals is not None else np.unique(codes)
    places = np.full(len(dim) + 1, -1)
    places[used] = np.arange(len(used))
    return replace(dim, labels=dim.labels[used]), places
