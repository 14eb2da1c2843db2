"""One frame of records, read as groups and clocks, and binned."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube import binning, columns, walking
from ipfsurv.cube.breaks import band, check_breaks, is_count, time_intervals
from ipfsurv.cube.clocks import AnniversaryClock, Clock
from ipfsurv.cube.dimension import Dimension, check_dimension_names, dataset, labelled
from ipfsurv.cube.exclusions import gaps
from ipfsurv.cube.follow_up import FollowUp, window_edges
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.schema import Intervals, check_size
from ipfsurv.errors import DataError, check_choice
from ipfsurv.io.floats import as_printed
from ipfsurv.io.options import ReadOptions
from ipfsurv.solvers.arrays import Floats, Ints, Mask, in_threads


@dataclass(frozen=True)
class Plan:
    """How to read records: the arguments of `tabulate`."""

    time: str
    event: str
    breaks: Any = None
    by: Sequence[str] = ()
    entry: str | None = None
    weights: str | None = None
    event_values: Any = None
    scales: Mapping[str, Any] = field(default_factory=dict)
    bands: Mapping[str, Any] = field(default_factory=dict)
    cause: str | None = None
    window: Any = None
    closed: str = "right"
    missing: str = "drop"
    keep_counts: bool = False

    def __post_init__(self) -> None:
        check_choice("closed", self.closed, ("right", "left"))
        for name, scale in self.scales.items():
            if not isinstance(scale, tuple | list) or len(scale) != 2 or not isinstance(scale[0], str | None):
                raise DataError(f"The scale {name!r} must be (column, breaks), like ('age_at_entry', [40, 50, 60]).")
        if isinstance(self.breaks, str) and (self.scales or self.window is not None):
            raise DataError("breaks='deaths' counts those at risk on one clock: it takes no scales and no window.")
        if self.keep_counts and (
            self.entry or self.scales or self.cause or self.window or isinstance(self.breaks, str)
        ):
            raise DataError(
                "keep_counts needs plain follow-up from time 0: no entry, scales, cause, window or 'deaths'."
            )

    @property
    def grouping(self) -> list[str]:
        return [*self.by, *(name for name in self.bands if name not in self.by)]

    @property
    def columns(self) -> list[str]:
        origins = [column for column, _ in self.scales.values()]
        return columns.named([self.time, self.event, self.entry, self.weights, self.cause, *self.grouping, *origins])

    def reading(self, options: ReadOptions, *more: str | None) -> ReadOptions:
        """The options that read these records from a file, with any further columns."""
        groups = columns.named([self.event, self.cause, *self.by])
        return replace(options, columns=columns.named([*self.columns, *more]), groups=groups)

    def follow_up(self, frame: pd.DataFrame) -> FollowUp:
        return FollowUp.read(
            frame,
            time=self.time,
            event=self.event,
            entry=self.entry,
            weights=self.weights,
            event_values=self.event_values,
            missing=self.missing,
            window=self.window,
        )

    def window_limits(self, dated: bool) -> list[binning.Limit]:
        if self.window is None:
            return []
        return [("before the window", "after the window", *window_edges(self.window, dated))]


class Records:
    """The rows that are kept, with their `groups` (dimensions and codes), `cause` and `clocks`.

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
        origins = {name: self._origin(frame, name, rows.dated) for name in plan.scales}
        account.drop_missing({plan.scales[name][0]: gaps(values) for name, values in origins.items()})
        cause, causes = self._causes(frame, rows) if plan.cause else (None, None)
        self.cause: Dimension | None = cause
        rows.drop_empty(keep_at_zero=isinstance(plan.breaks, str) or plan.keep_counts)
        self.rows: FollowUp = rows.kept()
        self.groups: list[Dimension] = [dim for dim, _ in groups]
        self.codes: list[Ints] = [account.kept(codes) for _, codes in groups]
        self.cause_codes = (account.kept(causes), len(self.cause)) if self.cause is not None else None
        self._origins = {name: account.kept(values) for name, values in origins.items()}
        spans = (
            [] if plan.breaks is None else [time_intervals(_printed(plan.breaks), plan.time, self.rows, plan.closed)]
        )
        for name, (_, breaks) in plan.scales.items():
            spans.append(Intervals.between(name, check_breaks(_printed(breaks), name), plan.closed))
        self.clocks = [Dimension.spanning(span, None if i else "time") for i, span in enumerate(spans)]

    def _group(self, frame: pd.DataFrame, name: str) -> tuple[Dimension, Ints]:
        column, plan = frame[name], self.plan
        if name in plan.bands:
            weights = None
            if plan.weights is not None and is_count(plan.bands[name]):
                weights = np.nan_to_num(columns.numbers(frame[plan.weights], negative=False))
            intervals, codes = band(columns.numbers(column), _printed(plan.bands[name]), name, columns.people(weights))
            return Dimension.spanning(intervals), codes
        found = columns.factor(column)
        return Dimension(name, found.labels), found.codes

    def _origin(self, frame: pd.DataFrame, name: str, dated: bool) -> Floats | None:
        column = self.plan.scales[name][0]
        if column is None and not dated:
            raise DataError(f"The scale {name!r} is the calendar, which needs dates in the time and entry columns.")
        if column is None:
            return None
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
        return [*([self.cause] if self.cause is not None else []), *self.groups, *self.clocks]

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
            shape = (count, *map(len, self.clocks))
            binned = binning.Binned(np.zeros((1 if self.cause is None else len(self.cause), *shape)), np.zeros(shape))
            self.walk(rows, groups, binned, continued=False)
        else:
            spells, died = binning.spells_in(first, rows, plan.window_limits(dated=False))
            binned = binning.bin_one_clock(spells, died, rows.weights, groups, count, self.cause_codes)
        time = rows.account.kept(rows.account.time).sum() if first.risk_sets else binned.exposure.sum()
        return binned, rows.account.ledger(binned.deaths.sum(), time)

    @property
    def walks(self) -> bool:
        """Whether each record crosses the breaks at times of its own, so that its life line must be followed."""
        return self.rows.dated or bool(self.plan.scales)

    def walk(self, rows: FollowUp, groups: binning.Groups, into: binning.Binned, *, continued: bool) -> None:
        def batch(part: slice) -> walking.Batch:
            clocks = {dim.name: self._clock(dim, part) for dim in self.clocks}
            causes = None if self.cause_codes is None else self.cause_codes[0][part]
            return walking.Batch(rows.take(part), clocks, groups(part), causes)

        window = self.plan.window_limits(rows.dated)
        walking.walk(batch, len(rows.exit), window, self.plan.closed, into, continued=continued)

    def add_to(self, cube: xr.Dataset) -> Ledger | None:
        """Add into the arrays of a cube of the same plan, if it has every level, in the same order.

        The ledger counts the rows that were kept, but leaves their deaths and time to be measured on the cube.
        """
        if not (self.walks and cube["deaths"].size and all(_has_levels(cube, dim) for dim in self.dimensions)):
            return None
        places = {dim.name: cube.indexes[dim.name].get_indexer(dim.labels) for dim in self.dimensions}
        aligned = copy(self)
        aligned.groups = [Dimension.of(cube, dim.name) for dim in self.groups]
        aligned.codes = [places[dim.name][codes] for dim, codes in zip(self.groups, self.codes, strict=True)]
        if self.cause is not None and self.cause_codes is not None:
            recoded = np.append(places[self.cause.name], -1)[self.cause_codes[0]]
            aligned.cause_codes = (recoded, cube.sizes[self.cause.name])
        rows, shape = self.rows.apart(), (prod(map(len, aligned.groups)), *map(len, self.clocks))
        into = binning.Binned(cube["deaths"].values.reshape(-1, *shape), cube["exposure"].values.reshape(shape))
        aligned.walk(rows, aligned.grid_groups, into, continued=True)
        return rows.account.ledger(0, 0)

    def _clock(self, dim: Dimension, part: slice) -> Clock:
        assert dim.intervals is not None
        breaks = dim.intervals.breaks
        if not self.rows.dated:
            return Clock(breaks, self._origins.get(dim.name, 0.0)).take(part)
        origin = self._origins.get(dim.name, self.rows.entry)
        return AnniversaryClock.calendar(breaks) if origin is None else AnniversaryClock.since(breaks, origin[part])

    def cube(self) -> xr.Dataset:
        dims, shared = self.dimensions, [*self.groups, *self.clocks]
        check_size({dim.name: len(dim) for dim in dims})
        check_dimension_names(dims, ["deaths", "exposure"])
        binned, ledger = self.bin(self.grid_groups, prod(map(len, self.groups)))
        variables: dict[str, Any] = {"deaths": binned.deaths, "exposure": labelled(binned.exposure, shared)}
        if isinstance(self.plan.breaks, str):
            variables["exposure"].attrs["kind"] = "at risk"
        if self.plan.keep_counts:
            variables |= self._counts(binned)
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


def _printed(breaks: Any) -> Any:
    """Breaks taken from a column of short floats are widened as the column is, so that its values stay on them."""
    if not isinstance(breaks, list | tuple | np.ndarray | pd.Series | pd.Index) or getattr(breaks, "ndim", 1) != 1:
        return breaks
    edges = list(breaks if isinstance(breaks, list | tuple) else np.asarray(breaks))
    short = [isinstance(edge, np.float32 | np.float16) for edge in edges]
    if not any(short):
        return breaks
    return [as_printed(np.array([edge]))[0] if widen else edge for edge, widen in zip(edges, short, strict=True)]


def _has_levels(cube: xr.Dataset, dim: Dimension) -> bool:
    known = cube.indexes[dim.name]
    if known.dtype.kind != dim.labels.dtype.kind:
        return False
    places = known.get_indexer(dim.labels)
    return bool(np.all(np.diff(places, prepend=-1) > 0))
