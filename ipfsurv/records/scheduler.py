"""Tabulating a file on the Dask cluster at a given address."""

from collections import deque
from collections.abc import Iterable
from typing import Any

import pandas as pd
import xarray as xr

from ipfsurv.cube.reshape import add_cubes
from ipfsurv.errors import DataError, require
from ipfsurv.io.files import existing
from ipfsurv.io.formats.arrow import Piece, parquet_pieces
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.read import read_parts, typed_cleaner
from ipfsurv.records.plan import Plan
from ipfsurv.records.tabulate import announced, check_shared_breaks, tabulate_delayed, tabulate_part

_CONNECT_SECONDS = 10
"""A wrong address should fail while the user is still watching."""
_PARTS_IN_FLIGHT = 8
"""Enough to keep workers busy, and few enough that the file is never held whole."""


def tabulate_on(address: str, source: Any, plan: Plan, options: ReadOptions) -> xr.Dataset:
    """Workers read Parquet themselves, so they must see the same path. Other files are read here and sent in parts."""
    dask, distributed = (require(module, "dask", "--scheduler") for module in ("dask", "distributed"))
    check_shared_breaks(plan)
    path = None if isinstance(source, pd.DataFrame) else existing(source)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address}: {error}. Check that it is running.") from error
    with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        if path is not None and (path.is_dir() or path.suffix.lower() in (".parquet", ".pq")):
            reading = plan.reading(options)
            pieces = [dask.delayed(piece, traverse=False) for piece in parquet_pieces(path.resolve(), reading)]
            shared = dask.delayed(reading, traverse=False)
            return announced(tabulate_delayed([dask.delayed(_read)(piece, shared) for piece in pieces], plan), plan)
        parts = [source] if path is None else read_parts(path, plan.reading(options))
        return announced(_send(client, parts, plan), plan)


def _read(piece: Piece, options: ReadOptions) -> pd.DataFrame:
    return typed_cleaner(options).clean(pd.concat(piece.frames()))


def _send(client: Any, parts: Iterable[pd.DataFrame], plan: Plan) -> xr.Dataset:
    running: deque[Any] = deque()
    total: list[xr.Dataset] = []
    for frame in parts:
        running.append(client.submit(tabulate_part, frame, plan, pure=False))
        if len(running) > _PARTS_IN_FLIGHT:
            total = [add_cubes([*total, running.popleft().result()])]
    return add_cubes([*total, *(future.result() for future in running)])
