"""The curves of all the groups, and their values laid out by group."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension, check_dimension_names
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import EstimateWarning, check_dimensions, show, warn
from ipfsurv.nonparametric.sample import Sample, Source
from ipfsurv.results.curves import check_times
from ipfsurv.solvers.arrays import Floats, Ints, in_threads
from ipfsurv.solvers.nonparametric.product_limit import ProductLimit
from ipfsurv.solvers.nonparametric.risk_table import THREADED_ROWS
from ipfsurv.solvers.times import just_before

_NAMED_GROUPS = 5


class Groups:
    """`curves` has each group with records, by its place in the grid of `dims`.

    Each keeps only its own death times, so memory grows with the rows however many groups there are. A curve's
    `table.censorings` are the times and weights of its censored rows.
    """

    def __init__(self, source: Source, sample: Sample) -> None:
        self.source, self.ledger, self.cause = source, sample.ledger, sample.cause
        self.clock, self.counts = sample.clock, sample.counts
        self.dims = sample.dimensions(source.plan.by)
        self.time_name = source.plan.time_name
        self.size = prod(map(len, self.dims))
        check_dimension_names([*self.dims, *self.causes, Dimension(self.time_name, pd.Index([]))])
        places = sample.places(source.plan.by)
        order = np.argsort(places * 2 + sample.rows.died, kind="stable")
        self.rows, self.places = sample.rows.take(order), places[order]
        starts = np.append(0, np.flatnonzero(self.places[1:] != self.places[:-1]) + 1)
        parts = [self.rows.take(slice(*ends)) for ends in zip(starts, [*starts[1:], None], strict=True)]
        self._threaded = len(order) > THREADED_ROWS * len(parts)
        curves = in_threads(lambda rows: ProductLimit(rows, self.counts), parts, worthwhile=self._threaded)
        self.curves = dict(zip(self.places[starts].tolist(), curves, strict=True))

    @property
    def causes(self) -> list[Dimension]:
        """As a list of dimensions, which is empty without competing causes."""
        return [] if self.cause is None else [self.cause]

    @cached_property
    def death_times(self) -> Floats:
        """Of any group; or the end of follow-up, if nobody died."""
        times = np.unique(np.concatenate([curve.table.times for curve in self.curves.values()]))
        return times if len(times) else np.array([self.rows.exit.max()])

    @cached_property
    def recurrent(self) -> bool:
        """Whether some cluster has several events, and rows that follow one another."""
        rows = self.rows
        if rows.clusters is None or rows.entry is None:
            return False
        first_event = np.full(rows.clusters.max() + 1, np.inf)
        np.minimum.at(first_event, rows.clusters[rows.died], rows.exit[rows.died])
        return bool(np.any(rows.entry == first_event[rows.clusters]))

    def named(self, places: Iterable[int]) -> str:
        """Some groups, as a message names them."""

        def name(place: int) -> str:
            return ", ".join(f"{level.name}={show(level[0])}" for level in levels_at(self.dims, [place]))

        if not self.dims:
            return "the sample"
        found = list(places)
        rest = f" and {len(found) - _NAMED_GROUPS:,} more groups" if len(found) > _NAMED_GROUPS else ""
        return "; ".join(map(name, found[:_NAMED_GROUPS])) + rest

    def place_of(self, levels: Any) -> int | None:
        """The first group with records that has these levels."""
        check_dimensions(levels, [dim.name for dim in self.dims])
        places = np.array(list(self.curves))
        positions = np.unravel_index(places, [len(dim) for dim in self.dims])
        matches = np.ones(len(places), bool)
        for dim, position in zip(self.dims, positions, strict=True):
            if dim.name in levels:
                matches &= position == dim.position(levels[dim.name])
        return int(places[matches][0]) if matches.any() else None

    def notes(self) -> list[str]:
        """What the estimate warns of."""
        notes = []
        if len(self.curves) < self.size:
            empty = np.setdiff1d(np.arange(self.size), list(self.curves))
            notes.append(f"There are no records for {self.named(empty)}, so those curves are NaN.")
        if lone := [place for place, curve in self.curves.items() if curve.one_cluster]:
            notes.append(f"There is only one cluster in {self.named(lone)}, so the errors there are NaN.")
        early = [place for place, curve in self.curves.items() if _ends_early(curve)]
        if early and not self.recurrent:
            notes.append(
                f"Everyone at risk dies before others enter in {self.named(early)}, so survival is 0 from then on. "
                "Start follow-up later, when more are at risk."
            )
        return notes

    def time_dimension(self, times: Any) -> Dimension:
        dim = Dimension(self.time_name, pd.Index(self.death_times if times is None else check_times(times)))
        check_size({d.name: len(d) for d in (*self.dims, *self.causes, dim)}, "The curves", "Give fewer times.")
        return dim

    def each(self, values: Callable[[ProductLimit], Any], shape: Sequence[int], absent: float = np.nan) -> Floats:
        """An array of groups × `shape`."""
        found = np.full((self.size, *shape), absent)

        def fill(place: int) -> None:
            found[place] = values(self.curves[place])

        in_threads(fill, list(self.curves), worthwhile=self._threaded)
        return found

    def at_times(
        self,
        curves_of: Callable[[ProductLimit], Sequence[Floats]],
        count: int,
        time: Dimension,
        *,
        final_at_zero: bool = True,
    ) -> Floats:
        """An array of groups × `count` curves × times, which is NaN where the data say nothing."""
        times = time.labels.to_numpy()

        def values(curve: ProductLimit) -> list[Floats]:
            steps: Ints = curve.steps_at(times)
            return [each[steps] for each in curves_of(curve)]

        found = self.each(values, (count, len(times)))
        for place, end in self.ending_before(times.max(), final_at_zero=final_at_zero).items():
            found[place][:, just_before(times) > end] = np.nan
        return found

    def ending_before(self, time: float, *, final_at_zero: bool = True) -> dict[int, float]:
        """The groups whose curves are unknown at a time, which are warned of, and when their follow-up ends."""
        ends = {
            place: curve.table.end
            for place, curve in self.curves.items()
            if curve.table.end < just_before(time) and not (final_at_zero and curve.survival[-1] == 0)
        }
        if ends:
            when = f"{'at' if len(ends) == 1 else 'as early as'} {show(min(ends.values()))}"
            warn(f"Follow-up ends {when} in {self.named(ends)}, so later times are NaN there.", EstimateWarning)
        return ends


def _ends_early(curve: ProductLimit) -> bool:
    table = curve.table
    return bool(curve.survival[-1] == 0 and table.times[np.argmin(table.survivors)] < table.end)


def levels_at(dims: Sequence[Dimension], places: Ints | list[int]) -> list[pd.Index]:
    """For each dimension of a grid, its labels at some places."""
    positions = np.unravel_index(places, [len(dim) for dim in dims]) if dims else ()
    return [dim.labels[position].rename(dim.name) for dim, position in zip(dims, positions, strict=True)]


def index_of(levels: Sequence[pd.Index]) -> pd.Index:
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
