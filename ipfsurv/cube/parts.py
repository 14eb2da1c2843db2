"""Records that come in parts, from a file or from Dask, added into one cube."""

from collections.abc import Iterable
from dataclasses import replace
from math import prod

import xarray as xr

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
        if (added := records.add_to(self._cube)) is not None:
            self._ledger, self._measured = self._ledger + added, False
        else:
            self._cube = add_cubes([self.cube(), records.cube()])
            self._ledger, self._measured = Ledger.of(self._cube), True

    def cube(self) -> xr.Dataset:
        if self._measured:
            return self._cube
        deaths, time = (float(self._cube[name].values.sum()) for name in ("deaths", "exposure"))
        return self._cube.assign_attrs(replace(self._ledger, kept=(self._ledger.kept[0], deaths, time)).attrs())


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
