"""The intervals of a table's rows: from starts and ends, from starts alone, or from labels."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import Intervals, check_intervals
from ipfsurv.errors import DataError, show, warn
from ipfsurv.io import columns
from ipfsurv.labels.bands import parse_intervals
from ipfsurv.solvers.arrays import Floats, Ints


def with_intervals(dim: Dimension) -> Dimension:
    """A dimension that has only starts, or labels such as 1-4, with the intervals that they imply."""
    if dim.intervals is not None:
        return dim
    intervals, places = intervals_of_rows(pd.Series(dim.labels, name=dim.name), None)
    if not np.array_equal(places, np.arange(len(dim))):
        raise DataError(f"The levels of {dim.name!r} must rise. Sort them, or build the cube with time={dim.name!r}.")
    return replace(dim, intervals=intervals)


def are_starts(time: pd.Series) -> bool:
    """Whether the column is bare numbers, rather than labels."""
    if columns.is_numeric(time):
        return True
    return bool(pd.to_numeric(time.dropna().drop_duplicates().astype(str), errors="coerce").notna().all())


def intervals_of_rows(time: pd.Series, end: pd.Series | None, open_from: float = np.inf) -> tuple[Intervals, Ints]:
    """The distinct intervals, and each row's place among them or −1.

    With starts alone, the last interval is open if it starts at `open_from` or later.
    """
    name, closed = str(time.name), "right"
    if end is not None:
        starts, ends = columns.numbers(time), columns.numbers(end, infinite=True)
        is_last = starts == np.nanmax(starts, initial=-np.inf)
        ends = np.where(np.isnan(ends) & is_last, np.inf, ends)
        columns.refuse(end, ~(ends > starts) & ~np.isnan(starts), f"must be later than the start {name!r}")
    elif are_starts(time):
        starts = columns.numbers(time)
        ends = _next_starts(starts, name, open_from)
    else:
        codes, labels = pd.factorize(time)
        first, last, closed = parse_intervals(list(labels), name)
        starts, ends = np.array([*first, np.nan])[codes], np.array([*last, np.nan])[codes]
    present = ~np.isnan(starts)
    pairs, rows, places = np.unique(np.column_stack([starts, ends])[present], True, True, axis=0)
    intervals = Intervals(name, pairs[:, 0], pairs[:, 1], closed)
    try:
        check_intervals(intervals)
    except DataError as error:
        clash = np.flatnonzero(pairs[:-1, 1] > pairs[1:, 0])[0]
        where = np.isin(np.arange(len(time)), np.flatnonzero(present)[rows[clash : clash + 2]])
        raise DataError(f"{error} See {columns.name_rows(time.index, where)}.") from None
    codes = np.full(len(time), -1)
    codes[present] = places.ravel()
    return intervals, codes


def _next_starts(starts: Floats, name: str, open_from: float) -> Floats:
    distinct = np.unique(starts[~np.isnan(starts)])
    if len(distinct) and distinct[-1] >= open_from:
        last = np.inf
    elif len(distinct) < 2:
        raise DataError(f"Column {name!r} has no second start from which to tell where intervals end. Give end=.")
    else:
        last = 2 * distinct[-1] - distinct[-2]
        warn(
            f"The last interval of {name!r} is taken to end at {show(last)}, as wide as the one before it. To set its "
            f"end give end= (--end), or to leave it open label it '{show(distinct[-1])}+'."
        )
    return np.append(distinct[1:], [last, np.nan])[np.searchsorted(distinct, starts)]
