"""Breaks, however they are asked for, and continuous columns cut into bands."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import part_of
from ipfsurv.cube.schema import Intervals, check_size
from ipfsurv.errors import DataError, listing, warn
from ipfsurv.io.cleaning.floats import as_printed
from ipfsurv.solvers.arrays import Floats, Ints


def is_count(breaks: Any) -> bool:
    return isinstance(breaks, int | np.integer) and not isinstance(breaks, bool)


def depends_on_data(breaks: Any) -> bool:
    return is_count(breaks) or isinstance(breaks, str)


def check_breaks(breaks: Any, name: str, *, open_below: bool = False) -> Floats:
    if isinstance(breaks, Sized) and not isinstance(breaks, np.ndarray):
        check_size({name: len(breaks)}, advice="Use fewer breaks.")
    try:
        edges = np.array(list(_printed(breaks)), dtype=float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 2 or isinstance(breaks, str):
        raise DataError(f"The breaks of {name!r} must be a list of at least two numbers, but are {breaks!r}.")
    if not (np.all(edges[1:] > edges[:-1]) and (open_below or edges[0] > -np.inf)):
        raise DataError(
            f"The breaks of {name!r} must rise from a finite start, without repeats, but are {listing(edges)}."
        )
    return edges


def equal_shares(values: Floats, weights: Floats | None, count: int, name: str, closed: str) -> Floats:
    """Inner breaks, at values that occur."""
    if count < 1:
        raise DataError(f"The number of intervals of {name!r} must be at least 1, but is {count}.")
    distinct, place = np.unique(values, return_inverse=True)
    running = np.cumsum(np.bincount(place, weights, len(distinct)))
    shares = np.arange(1, min(count, 2 * len(distinct))) / min(count, 2 * len(distinct))
    cuts = np.unique(np.searchsorted(running, shares * running[-1] * (1 - 1e-12)))
    inner = distinct[cuts[cuts < len(distinct) - 1] + (closed == "left")]
    if len(inner) + 1 < count:
        warn(f"Ties in {name!r} allow only {len(inner) + 1} intervals, not the {count} asked for.")
    return inner


def band(values: Floats, breaks: Any, name: str, counts: Floats | None = None) -> tuple[Intervals, Ints]:
    """Bands [a, b), listed or holding equal shares of the people in `counts`.

    The code is −1 where a value is missing or outside them.
    """
    present = ~np.isnan(values) if counts is None else ~np.isnan(values) & (counts > 0)
    if is_count(breaks) and present.any():
        inner = equal_shares(values[present], part_of(counts, present), breaks, name, "left")
        edges = np.array([values[present].min(), *inner, np.inf])
    else:
        edges = check_breaks(breaks, name, open_below=True)
    codes = np.searchsorted(edges, values, side="right") - 1
    return Intervals.between(name, edges, "left"), np.where(codes == len(edges) - 1, -1, codes)


def _printed(breaks: Any) -> Any:
    """Breaks taken from a column of short floats are widened as the column is, so that its values stay on them."""
    if not isinstance(breaks, list | tuple | np.ndarray | pd.Series | pd.Index) or getattr(breaks, "ndim", 1) != 1:
        return breaks
    edges = list(breaks if isinstance(breaks, list | tuple) else np.asarray(breaks))
    short = [isinstance(edge, np.float32 | np.float16) for edge in edges]
    if not any(short):
        return breaks
    return [as_printed(np.array([edge]))[0] if widen else edge for edge, widen in zip(edges, short, strict=True)]
