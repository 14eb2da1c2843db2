"""Records that come in parts, from a file or from Dask, added into one cube."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from math import prod

import numpy as np
import xarray as xr

from ipfsurv.cube import binning
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.records import Records
from ipfsurv.cube.reshape import add_cubes

Part = Records | xr.Dataset

_CELLS_PER_ROW = 5
"""A row that waits to be binned takes about as much memory as this many cells."""


class _RunningTotal:
    """Records go straight into the arrays of the cube so far. Only a new level makes it build new ones."""

    def __init__(self, first: Records) -> None:
        self._cube = first.cube()
        self._ledger = Ledger.of(self._cube)
        self._measured = True

    def add(self, records: Records) -> None:
        if (added := _add_into(records, self._cube)) is not None:
            self._ledger, self._measured = self._ledger + added, False
        else:
            self._cube = add_cubes([self.cube(), records.cube()])
            self._ledger, self._measured = Ledger.of(self._cube), True

    def cube(self) -> xr.Dataset:
        if self._measured:
            return self._cube
        deaths, time = (float(self._cube[name].values.sum()) for name in ("deaths", "exposure"))
        return self._cube.assign_attrs(replace(self._ledger, kept=(self._ledger.kept[0], deaths, time)).attrs())


def _add_into(records: Records, cube: xr.Dataset) -> Ledger | None:
    """Add into the arrays of a cube of the same plan, if it has every level, in the same order.

    The ledger counts the rows that were kept, but leaves their deaths and time to be measured on the cube.
    """
    if not (records.walks and cube["deaths"].size and all(_has_levels(cube, dim) for dim in records.dimensions)):
        return None
    places = {dim.name: cube.indexes[dim.name].get_indexer(dim.labels) for dim in records.dimensions}
    aligned = copy(records)
    aligned.groups = [Dimension.of(cube, dim.name) for dim in records.groups]
    aligned.codes = [places[dim.name][codes] for dim, codes in zip(records.groups, records.codes, strict=True)]
    if records.cause is not None and records.cause_codes is not None:
        recoded = np.append(places[records.cause.name], -1)[records.cause_codes[0]]
        aligned.cause = Dimension.of(cube, records.cause.name, "cause")
        aligned.cause_codes = (recoded, len(aligned.cause))
    rows, shape = records.rows.apart(), (prod(map(len, aligned.groups)), *map(len, records.walked))
    into = binning.Binned(cube["deaths"].values.reshape(-1, *shape), cube["exposure"].values.reshape(shape))
    if records.amounts is None and not records.plan.initial:
        aligned.walk(rows, aligned.grid_groups, into, continued=True)
    else:
        own = binning.Binned(np.zeros(into.deaths.shape), np.zeros(shape))
        aligned.walk(rows, aligned.grid_groups, own, continued=True)
        for name, sums in {"deaths": own.deaths, "exposure": own.exposure, **aligned.further_sums(own)}.items():
            cube[name].values[...] += sums.reshape(cube[name].shape)
    return rows.account.ledger(0, 0)


def _has_levels(cube: xr.Dataset, dim: Dimension) -> bool:
    known = cube.indexes[dim.name]
    if known.dtype.kind != dim.labels.dtype.kind:
        return False
    places = known.get_indexer(dim.labels)
    return bool(np.all(np.diff(places, prepend=-1) > 0))


def add_parts(parts: Iterable[Part]) -> xr.Dataset:
    """The parts themselves are left as they are, so a Dask task that is run again gives the same answer."""
    cubes, total = [], None
    for part in parts:
        if isinstance(part, xr.Dataset):
            cubes.append(part)
        elif total is None:
            total = _RunningTotal(part)
        else:
            total.add(part)
    return add_cubes(cubes if total is None else [*cubes, total.cube()])


def condensed(parts: list[Part]) -> list[Part]:
    """The parts as one cube; or as they are, for as long as their rows take less room than its cells would."""
    waiting = [part for part in parts if isinstance(part, Records) and part.walks]
    if len(waiting) == len(parts):
        rows = sum(len(part.rows.account.index) for part in waiting)
        if rows * _CELLS_PER_ROW < max(prod(map(len, part.dimensions)) for part in waiting):
            return parts
    return [add_parts(parts)]
