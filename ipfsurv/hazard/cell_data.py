"""The cells that a model is fitted to: a cube's arrays, or the occupied cells of binned records."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import Dimension, dataset, labelled, with_intervals
from ipfsurv.cube.ledger import NO_EXPOSURE, Ledger
from ipfsurv.cube.schema import (
    cause_dimension,
    check_names,
    check_size,
    cube_arrays,
    cube_of_counts,
    exposure_kind,
    is_contingency,
    name_cells,
    refuse_numbers_at_risk,
    time_dimension,
)
from ipfsurv.errors import DataError, plural, show, warn
from ipfsurv.io.columns import patterns
from ipfsurv.records.intervals import OnIntervals
from ipfsurv.results.identity import Identity
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats, Ints, Mask, copied
from ipfsurv.solvers.loglinear.cells import Cells, GridCells, ListedCells, margins_of
from ipfsurv.standards.lookup import standard_rates

MAX_DIMENSIONS = 60
"""NumPy arrays have at most 64 axes."""

_SMALL_GRID = 100_000
"""A grid of up to this many cells is fitted whole, however empty."""
_SPARSE_SHARE = 0.1
"""A listed cell costs about ten on a grid, so the list pays below this share."""


@dataclass(frozen=True, eq=False)
class CellData:
    """`standard` holds reference rates on the whole grid, and `source` the cube that the cells came from."""

    dims: tuple[Dimension, ...]
    cells: Cells
    deaths: Floats
    exposure: Floats
    source: xr.Dataset | Ledger
    lost: float = 0.0
    """Deaths that were left out, for want of exposure in their cells."""
    standard: Floats | None = None

    @classmethod
    def of_cube(cls, cube: xr.Dataset, time: str | None = None, *, every_death: bool = False) -> "CellData":
        """Deaths in a cell without exposure are left out, unless they are wanted for totals: `every_death`."""
        cube = _own_copy(cube) if isinstance(cube, xr.Dataset) else cube  # much of a result is worked out later
        deaths, exposure = cube_arrays(cube)
        deaths, lost = (deaths, 0.0) if every_death else _with_exposure(deaths, exposure)
        roles = {time_dimension(cube, time): "time", cause_dimension(cube): "cause"}
        dims = tuple(Dimension.of(deaths, str(name), roles.get(str(name))) for name in deaths.dims)
        dims = tuple(with_intervals(dim) if dim.name == time else dim for dim in dims)
        arrays = [np.ascontiguousarray(values.values) for values in (deaths, exposure)]
        return cls(dims, GridCells(arrays[0].shape), arrays[0], arrays[1], cube, lost)

    @classmethod
    def of_table(cls, table: xr.Dataset | xr.DataArray, time: str | None = None) -> "CellData":
        """A cube, or an array of counts."""
        if isinstance(table, xr.Dataset):
            return cls.of_cube(table, time)
        cells = cls.of_cube(cube_of_counts(table), time)
        dims = tuple(replace(dim, name=str(name)) for dim, name in zip(cells.dims, table.dims, strict=True))
        return replace(cells, dims=dims)

    @classmethod
    def of_records(cls, records: OnIntervals) -> "CellData":
        """On the whole grid; or, where that is large and mostly empty, on the occupied cells alone."""
        dims = tuple(records.dimensions)
        check_names([dim.name for dim in dims], ())
        shape, groups = [len(dim) for dim in dims], prod(map(len, records.groups))
        count = len(records.records.rows.exit)
        if prod(shape) <= _SMALL_GRID or groups <= count:
            check_size({dim.name: len(dim) for dim in dims})
            binned, ledger = records.bin(records.places_in_grid, groups)
            members = None
        else:
            pattern, members = patterns(records.codes, count)
            per_group = {dim.name: len(dim) for dim in dims if dim not in records.groups}
            check_size({" × ".join(dim.name for dim in records.groups): len(members)} | per_group, "The occupied table")
            binned, ledger = records.bin(lambda part: pattern[part], len(members))
        deaths, exposure = binned.deaths, np.broadcast_to(binned.exposure, binned.deaths.shape)

        def levels_at(cause: Ints, group: Ints, *clocks: Ints) -> list[Ints]:
            if members is not None:
                levels = [codes[members][group] for codes in records.codes]
            else:
                levels = list(np.unravel_index(group, [len(dim) for dim in records.groups])) if records.groups else []
            return [*([cause] if records.records.cause is not None else []), *levels, *clocks]

        if lost := float(deaths[stray := (exposure == 0) & (deaths > 0)].sum()):
            first = zip(dims, levels_at(*np.nonzero(stray)), strict=True)
            cell = ", ".join(f"{dim.name}={show(dim.labels[codes[0]])}" for dim, codes in first)
            warn(f"Left out {plural(lost, 'death')} without exposure, the first at ({cell}).")
            deaths = np.where(stray, 0, deaths)
        sparse = deaths.size > _SMALL_GRID and np.count_nonzero(exposure) < _SPARSE_SHARE * deaths.size
        if members is None and not sparse:
            return cls(dims, GridCells(shape), deaths.reshape(shape), exposure.reshape(shape).copy(), ledger, lost)
        where = np.nonzero(exposure)
        return cls(dims, ListedCells(shape, levels_at(*where)), deaths[where], exposure[where], ledger, lost)

    def relative_to(self, standard: Any) -> "CellData":
        if standard is None:
            return self
        refuse_numbers_at_risk(self.kind, "A fit against a standard")
        exposure = self.on_grid(self.exposure, 0.0)
        rates = standard_rates(standard, exposure)
        if (impossible := (rates.values == 0) & (self.on_grid(self.deaths, 0.0).values > 0)).any():
            raise DataError(f"The standard rate is 0 where there are deaths, at {name_cells(exposure, impossible)}.")
        return replace(self, standard=np.ascontiguousarray(rates.values))

    @property
    def names(self) -> list[str]:
        return [dim.name for dim in self.dims]

    @property
    def kind(self) -> str:
        """As `exposure_kind`."""
        if isinstance(self.source, xr.Dataset):
            return exposure_kind(self.source)
        return "at risk" if any(dim.intervals is not None and dim.intervals.risk_sets for dim in self.dims) else "time"

    @cached_property
    def is_contingency(self) -> bool:
        """Whether these are plain counts, with no exposure."""
        return isinstance(self.source, xr.Dataset) and is_contingency(self.source)

    @cached_property
    def seed(self) -> Floats:
        """The deaths expected if every parameter were zero."""
        if self.standard is None:
            return self.exposure
        return np.where(self.exposure > 0, self.exposure * self.cells.spread(self.standard), 0)

    @cached_property
    def total_deaths(self) -> float:
        return float(self.deaths.sum())

    @cached_property
    def saturated_loglik(self) -> float:
        return poisson.log_likelihood(self.deaths, self.deaths, self.exposure)

    @cached_property
    def used(self) -> dict[str, Mask]:
        """The levels that have some exposure."""
        if isinstance(self.cells, GridCells) and self.seed.min() > 0:
            return {}
        margins = margins_of(self.cells, self.seed, [(axis,) for axis in range(len(self.dims))])
        return {name: margin.ravel() > 0 for name, margin in zip(self.names, margins, strict=True)}

    @property
    def ledger(self) -> Ledger:
        ledger = self.source if isinstance(self.source, Ledger) else Ledger.of(self.source)
        return ledger + Ledger((0, 0, 0), (0, -self.lost, 0), {NO_EXPOSURE: (0, self.lost, 0)}) if self.lost else ledger

    def identity(self) -> Identity:
        """Each cell's weight follows from its labels, so the order of axes and levels is immaterial."""
        sums = []
        for values in (self.deaths, self.exposure):
            values = self.on_grid(values, 0.0).values
            for dim in self.dims:
                weights = [crc32(f"{dim.name} {name}".encode()) / 2**32 + 1 for name in dim.names()]
                values = np.tensordot(weights, values, 1)
            sums.append(float(values.sum()))
        cells = {dim.name: sorted(dim.names()) for dim in self.dims}
        return Identity(
            {"likelihoods": "cube", "cells": cells},
            {"deaths or exposure": sums, "standards": self.seed.sum() / self.exposure.sum()},
            {},
        )

    def on_grid(self, values: Floats, fill: float, name: str | None = None) -> xr.DataArray:
        if isinstance(self.cells, ListedCells):
            check_size({dim.name: len(dim) for dim in self.dims}, "Use fit.cells() for this model: the whole grid")
            listed, values = values, np.full(self.cells.shape, fill)
            values[tuple(self.cells.codes.values())] = listed
        return labelled(values, self.dims, name)

    def index(self, positions: Ints) -> pd.MultiIndex:
        levels = self.cells.levels(positions)
        return pd.MultiIndex(
            [dim.labels for dim in self.dims], [levels[a] for a in range(len(self.dims))], names=self.names
        )

    def cube(self) -> xr.Dataset:
        if isinstance(self.source, xr.Dataset):
            return self.source.copy(deep=True)
        shared = {dim.name: 0 for dim in self.dims if dim.role == "cause"}
        exposure = self.on_grid(self.exposure, 0.0).isel(shared, drop=True)
        if self.kind == "at risk":
            exposure.attrs["kind"] = "at risk"
        return dataset({"deaths": self.on_grid(self.deaths, 0.0), "exposure": exposure}, self.dims, self.ledger.attrs())


def _own_copy(cube: xr.Dataset) -> xr.Dataset:
    arrays = {name: array.values for name, array in cube.data_vars.items()}
    return cube.copy(data={name: copied(v) if v.dtype == float else v.copy() for name, v in arrays.items()}, deep=True)


def _with_exposure(deaths: xr.DataArray, exposure: xr.DataArray) -> tuple[xr.DataArray, float]:
    """The deaths in cells that have exposure, and how many others there were."""
    if exposure.values.min() > 0 or not (stray := (exposure.values == 0) & (deaths.values > 0)).any():
        return deaths, 0.0
    lost = float(deaths.values[stray].sum())
    warn(f"Left out {plural(lost, 'death')} without exposure, at {name_cells(deaths, stray)}.")
    return deaths.where(~stray, 0.0), lost
