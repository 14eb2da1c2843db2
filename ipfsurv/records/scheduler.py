"""Tabulate a file on the Dask cluster at a given address."""

from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from ipfsurv.cube.reshape import add_cubes
from ipfsurv.errors import DataError, require
from ipfsurv.io.files import existing
from ipfsurv.io.formats.arrow import Piece, parquet_pieces
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.read import read_parts, typed_cleaner
from ipfsurv.records.plan import Plan
from ipfsurv.records.tabulate import check_shared_breaks, finished_cube, on_worker, tabulate_delayed, tabulate_part
from ipfsurv.types import FilePath
from ipfsurv.wording import call_with_flags, current_flags

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10
"""A wrong address should fail while the user is still watching."""
_PARTS_IN_FLIGHT = 8
"""So many parts are enough to keep workers busy, and few enough that the file is never held whole."""
_NO_SIZE_WARNING = {"distributed.admin.large-graph-warning-threshold": "1TB"}
"""Dask warns of a task that carries much data, and here each part of a file is meant to travel in one."""


def tabulate_on(address: str, source: pd.DataFrame | FilePath, plan: Plan, options: ReadOptions) -> xr.Dataset:
    """Workers read Parquet themselves, so they must see the same path. Other files are read here and sent in parts."""
    dask = require("dask", "dask", "--scheduler")
    distributed = require("distributed", "dask", "--scheduler")

    check_shared_breaks(plan)
    if not isinstance(source, pd.DataFrame):
        source = existing(source)

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address}: {error}. Check that it is running.") from error

    with client, dask.config.set(_NO_SIZE_WARNING):
        if isinstance(source, pd.DataFrame):
            cube = _send(client, [source], plan)
        elif _is_parquet(source):
            cube = _read_on_workers(source, plan, plan.reading(options))
        else:
            cube = _send(client, read_parts(source, plan.reading(options)), plan)
        return finished_cube(cube, plan)


def _is_parquet(path: Path) -> bool:
    """A folder is taken to hold Parquet files."""
    return path.is_dir() or path.suffix.lower() in (".parquet", ".pq")


def _read_on_workers(path: Path, plan: Plan, options: ReadOptions) -> xr.Dataset:
    """Have the workers read and tabulate the pieces of a Parquet file or folder."""
    dask = require("dask", "dask", "--scheduler")

    pieces = [dask.delayed(piece, traverse=False) for piece in parquet_pieces(path.resolve(), options)]
    shared_options = dask.delayed(options, traverse=False)

    frames = [on_worker(_read)(piece, shared_options) for piece in pieces]
    return tabulate_delayed(frames, plan)


def _read(piece: Piece, options: ReadOptions) -> pd.DataFrame:
    return typed_cleaner(options).clean(pd.concat(piece.frames()))


def _send(client: "Client", parts: Iterable[pd.DataFrame], plan: Plan) -> xr.Dataset:
    """Have the workers tabulate each part, and add up the cubes here in the order of the parts."""
    running: deque[Future] = deque()
    total: list[xr.Dataset] = []  # it is empty at first, and then holds one cube

    for frame in parts:
        running.append(client.submit(call_with_flags, current_flags(), tabulate_part, frame, plan, pure=False))
        if len(running) > _PARTS_IN_FLIGHT:
            oldest = running.popleft().result()
            total = [add_cubes([*total, oldest])]

    rest = [future.result() for future in running]
    return add_cubes([*total, *rest])
