"""One frame of records, read as groups and clocks, and binned."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.amounts import CLAIMS, EXPOSED, INITIAL, INITIAL_AMOUNT, SQUARED
from ipfsurv.cube.breaks import band, check_breaks, depends_on_data, equal_shares, is_count
from ipfsurv.cube.dimension import Dimension, check_dimension_names, dataset, labelled
from ipfsurv.cube.ledger import Ledger, gaps, report
from ipfsurv.cube.schema import Intervals, check_size
from ipfsurv.errors import DataError
from ipfsurv.io import columns
from ipfsurv.records import binning, walking
from ipfsurv.records.clocks import (
    AnniversaryClock,
    Clock,
    ages_at_entry,
    holds_ages,
    state_clock,
    state_dimension,
    switch_times,
    time_to_interval_end,
    to_nearest,
)
from ipfsurv.records.doubts import warn_of_restarts
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.records.plan import Plan
from ipfsurv.solvers.arrays import Floats, Ints, Mask, in_threads


def time_intervals(breaks: Any, name: str, kept: FollowUp, closed: str) -> Intervals:
    """A list; a count, for about equal deaths in each; or "deaths", for one interval up to each death time."""
    if not depends_on_data(breaks):
        return Intervals.between(name, check_breaks(breaks, name), closed)
    if isinstance(breaks, str) and breaks != "deaths":
        raise DataError(f"breaks must be a list of numbers, a count or 'deaths', but is {breaks!r}.")
    if kept.weights is not None and kept.weights.any():
        kept = kept.take(kept.weights > 0)
    died = kept.died if kept.weights is None else kept.died & (kept.weights > 0)
    if not len(died):
        report(kept.account.ledger(0, 0))
    if not died.any():
        raise DataError(f"breaks={breaks!r} places the breaks by the deaths, but there are none. List the breaks.")
    exit, origin = kept.exit, 0.0 if kept.entry is None else float(kept.entry.min())
    if kept.dated:
        raise DataError("With dates, list the breaks in years since entry, or turn the dates into a duration.")
    if breaks == "deaths":
        times = np.unique(exit[died])
        return Intervals.between(name, [origin if origin < times[0] else times[0] - 1, *times], "right", risk_sets=True)
    inner = equal_shares(exit[died], None if kept.weights is None else kept.weights[died], breaks, name, closed)
    end = exit.max() if closed == "right" and exit.max() > origin else np.inf
    return Intervals.between(name, [origin, *inner[inner > origin], end], closed)


class Records:
    """The rows that are kept, with their `groups` (dimensions and codes), `cause`, `states`, `clocks` and `amounts`.

    `absent` marks where further columns are missing.
    """

    def __init__(self, frame: pd.DataFrame, plan: Plan, absent: Mapping[str, Mask | None] | None = None) -> None:
        if plan.breaks is None and not plan.scales:
            raise DataError("Give breaks=: a list such as [0, 1, 5, inf], a number of intervals, or 'deaths'.")
        self.plan, large = plan, len(frame) > 500_000
        jobs: list[Any] = [partial(plan.follow_up, frame), *(partial(self._group, frame, n) for n in plan.grouping)]
        rows, *groups = in_threads(lambda job: job(), jobs, worthwhile=large)
        account = rows.account
        for dim, codes in groups:
            if dim.intervals is None:
                account.drop_missing({dim.name: gaps(codes)})
            else:
                account.drop_missing({dim.name: frame[dim.name].isna().to_numpy()})
                account.drop(f"outside the bands of {dim.name}", codes < 0)
        account.drop_missing(absent or {})
        amounts = None if plan.amounts is None else columns.numbers(frame[plan.amounts], negative=False)
        account.drop_missing({str(plan.amounts): gaps(amounts)})
        self._from_ages = [name for name, (of, _) in plan.scales.items() if rows.dated and of and holds_ages(frame[of])]
        origins = {name: self._origin(frame, name, rows.dated) for name in plan.scales}
        account.drop_missing({plan.scales[name][0]: gaps(values) for name, values in origins.items()})
        cause, causes = self._causes(frame, rows) if plan.cause else (None, None)
        self.cause: Dimension | None = cause
        rows.drop_empty(keep_at_zero=isinstance(plan.breaks, str) or plan.keep_counts)
        self.rows: FollowUp = rows.kept()
        self.amounts: Floats | None = columns.own(account.kept(amounts))
        self.groups: list[Dimension] = [dim for dim, _ in groups]
        self.codes: list[Ints] = [account.kept(codes) for _, codes in groups]
        self.cause_codes = (account.kept(causes), len(self.cause)) if self.cause is not None else None
        self._origins = {name: account.kept(values) for name, values in origins.items()}
        self.clocks = self._clock_dimensions()
        switches = switch_times(frame, plan.states, plan.entry, rows.dated)
        self._switches = {name: account.kept(times) for name, times in switches.items()}
        self.states = [state_dimension(name, column) for name, column in plan.states.items()]

    def _clock_dimensions(self) -> list[Dimension]:
        plan, dims = self.plan, list[Dimension]()
        spans = [] if plan.breaks is None else [time_intervals(plan.breaks, plan.time_name, self.rows, plan.closed)]
        for name, (_, breaks) in plan.scales.items():
            spans.append(Intervals.between(name, check_breaks(breaks, name), plan.closed))
        for span in spans:
            measures = plan.measures(span.name, self.rows.dated, span.name in self._from_ages) if self.walks else None
            intervals = to_nearest(span) if span.name in plan.nearest else span
            dims.append(Dimension.spanning(intervals, None if dims else "time", measures))
        return dims

    def warn_of_restarts(self, people: Ints | Floats | None) -> None:
        """`people` tell whose each kept row is. Failing that, a date of birth nearly does."""
        plan = self.plan
        from_entry = [name for name, (column, _) in plan.scales.items() if column == plan.entry]
        if not self.rows.dated or (plan.breaks is None and not from_entry):
            return
        impersonal = [*from_entry, *self._from_ages]
        others = [dates for name, dates in self._origins.items() if dates is not None and name not in impersonal]
        advice = (
            "To count from each person's first entry, give that date in a column, and make it the origin of a scale."
        )
        warn_of_restarts(self.rows, next(iter(others), None) if people is None else people, advice)

    def _group(self, frame: pd.DataFrame, name: str) -> tuple[Dimension, Ints]:
        column, plan = frame[name], self.plan
        if name in plan.bands:
            weights = None
            if plan.weights is not None and is_count(plan.bands[name]):
                weights = np.nan_to_num(columns.numbers(frame[plan.weights], negative=False))
            intervals, codes = band(columns.numbers(column), plan.bands[name], name, columns.people(weights))
            return Dimension.spanning(intervals), codes
        found = columns.factor(column)
        return Dimension(name, found.labels), found.codes

    def _origin(self, frame: pd.DataFrame, name: str, dated: bool) -> Floats | None:
        column = self.plan.scales[name][0]
        if column is None and not dated:
            raise DataError(f"The scale {name!r} is the calendar, which needs dates in the time and entry columns.")
        if column is None:
            return None
        if name in self._from_ages:
            return ages_at_entry(frame[column])
        if dated:
            return columns.days(frame[column], columns.time_zone(frame[self.plan.entry]))
        return columns.numbers(frame[column])

    def _causes(self, frame: pd.DataFrame, rows: FollowUp) -> tuple[Dimension, Ints]:
        name = str(self.plan.cause)
        found = columns.factor(frame[name])
        rows.account.drop_missing({name: rows.died & (found.codes < 0)})
        found = columns.Factor(found.labels, np.where(rows.died, found.codes, -1)).used()
        return Dimension(name, found.labels, role="cause"), found.codes

    def drop_unused_levels(self) -> None:
        for i, (dim, codes) in enumerate(zip(self.groups, self.codes, strict=True)):
            if dim.intervals is None:
                found = columns.Factor(dim.labels, codes).used()
                self.groups[i], self.codes[i] = Dimension(dim.name, found.labels), found.codes

    @property
    def dimensions(self) -> list[Dimension]:
        return [*([self.cause] if self.cause is not None else []), *self.groups, *self.walked]

    @property
    def walked(self) -> list[Dimension]:
        """The dimensions along which a record moves."""
        return [*self.states, *self.clocks]

    def grid_groups(self, part: slice) -> Ints:
        """Each row's place in the full grid of the groups."""
        place = np.zeros(part.stop - part.start, np.int16 if prod(map(len, self.groups)) < 2**15 else np.int32)
        for dim, codes in zip(self.groups, self.codes, strict=True):
            place *= len(dim)
            place += codes[part]
        return place.astype(np.int32, copy=False)

    def bin(self, groups: binning.Groups, count: int) -> tuple[binning.Binned, Ledger]:
        rows, plan, first = self.rows.apart(), self.plan, self.clocks[0].intervals
        assert first is not None
        if self.walks:
            shape = (count, *map(len, self.walked))
            binned = binning.Binned(np.zeros((1 if self.cause is None else len(self.cause), *shape)), np.zeros(shape))
            self.walk(rows, groups, binned, continued=False)
        else:
            spells, died = binning.spells_in(first, rows, plan.window_limits(dated=False))
            binned = binning.bin_one_clock(spells, died, rows.weights, groups, count, self.cause_codes)
        time = rows.account.kept(rows.account.time).sum() if first.risk_sets else binned.exposure.sum()
        return binned, rows.account.ledger(binned.deaths.sum(), time)

    def weighted(self, factors: Floats) -> "Records":
        """The same records with each weight multiplied, such as by `amounts`. Only their arrays have a meaning."""
        records, weights = copy(self), self.rows.weights
        records.rows = replace(self.rows.apart(), weights=factors if weights is None else factors * weights)
        return records

    def _time_after_death(self) -> Floats:
        """What initial exposure adds to central, for each row that dies."""
        dim = next(dim for dim in self.clocks if dim.name == self.plan.initial_clock)
        dead, time = np.flatnonzero(self.rows.died), np.zeros(len(self.rows.exit))
        time[dead] = time_to_interval_end(self._clock(dim, dead), self.rows.take(dead), self.plan.closed)
        return time

    def further_sums(self, lives: binning.Binned) -> dict[str, Floats]:
        """Amounts and initial exposure, each binned as lives are but with other weights."""

        def binned(factors: Floats) -> binning.Binned:
            return self.weighted(factors).bin(self.grid_groups, len(lives.exposure))[0]

        sums = {}
        if self.amounts is not None:
            money = binned(self.amounts)
            sums = {CLAIMS: money.deaths, EXPOSED: money.exposure, SQUARED: binned(self.amounts**2).exposure}
        if self.plan.initial:
            after = self._time_after_death()
            sums[INITIAL] = lives.exposure + binned(after).deaths.sum(axis=0)
            if self.amounts is not None:
                sums[INITIAL_AMOUNT] = sums[EXPOSED] + binned(after * self.amounts).deaths.sum(axis=0)
        return sums

    @property
    def walks(self) -> bool:
        """Whether each record crosses the breaks at times of its own, so that its life line must be followed."""
        return self.rows.dated or bool(self.plan.scales or self.plan.states or self.plan.nearest)

    def walk(self, rows: FollowUp, groups: binning.Groups, into: binning.Binned, *, continued: bool) -> None:
        batch = partial(self.batch, rows, groups)
        window = self.plan.window_limits(rows.dated)
        walking.walk(batch, len(rows.exit), window, self.plan.closed, into, continued=continued)

    def batch(self, rows: FollowUp, groups: Callable[[Any], Ints], part: slice | Ints) -> walking.Batch:
        clocks = {dim.name: self._clock(dim, part) for dim in self.walked}
        causes = None if self.cause_codes is None else self.cause_codes[0][part]
        return walking.Batch(rows.take(part), clocks, groups(part), causes)

    def _clock(self, dim: Dimension, part: slice | Ints) -> Clock:
        if dim.intervals is None:
            return state_clock(self._switches[dim.name][part], self.rows.take(part))
        breaks = dim.intervals.exact.breaks
        if not self.rows.dated:
            return Clock(breaks, self._origins.get(dim.name, 0.0)).take(part)
        origin = self._origins.get(dim.name, self.rows.entry)
        if dim.name in self._from_ages:
            assert origin is not None and self.rows.entry is not None
            return AnniversaryClock.from_ages(breaks, self.rows.entry[part], origin[part])
        return AnniversaryClock.calendar(breaks) if origin is None else AnniversaryClock.since(breaks, origin[part])

    def cube(self) -> xr.Dataset:
        dims, shared = self.dimensions, [*self.groups, *self.walked]
        check_size({dim.name: len(dim) for dim in dims})
        check_dimension_names(dims, ["deaths", "exposure"])
        binned, ledger = self.bin(self.grid_groups, prod(map(len, self.groups)))
        variables: dict[str, Any] = {"deaths": binned.deaths, "exposure": labelled(binned.exposure, shared)}
        if isinstance(self.plan.breaks, str):
            variables["exposure"].attrs["kind"] = "at risk"
        if self.plan.keep_counts:
            variables |= self._counts(binned)
        for name, sums in self.further_sums(binned).items():
            variables[name] = labelled(sums, dims if name == CLAIMS else shared)
        if self.plan.initial:
            variables[INITIAL].attrs["clock"] = self.plan.initial_clock
        return dataset(variables, dims, ledger.attrs())

    def _counts(self, binned: binning.Binned) -> dict[str, Floats]:
        """A life table's numbers. Those who outlast the last interval entered it, but did not withdraw from it."""
        span, rows = self.clocks[0].intervals, self.rows
        assert binned.exits is not None and span is not None
        if span.starts[0] != 0:
            raise DataError("keep_counts needs breaks that start at 0.")
        beyond = rows.exit > span.ends[-1] if span.closed == "right" else rows.exit >= span.ends[-1]
        weights = beyond * (1.0 if rows.weights is None else rows.weights)
        withdrawn = binned.exits - binned.deaths[0]
        withdrawn[:, -1] -= np.bincount(self.grid_groups(slice(0, len(beyond))), weights, len(withdrawn))
        return {"entered": np.cumsum(binned.exits[:, ::-1], axis=1)[:, ::-1], "withdrawn": np.maximum(withdrawn, 0)}
