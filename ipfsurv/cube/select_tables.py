"""Select-and-ultimate tables, written out in full: for each age at issue, every year to the end of the table."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ipfsurv.cube.spans import are_starts, intervals_of_rows
from ipfsurv.errors import DataError, listing
from ipfsurv.io import columns
from ipfsurv.solvers.arrays import Floats, Ints, Mask

_ULTIMATE = r"\s*(ult(\.|imate)?)?\s*"


def whole_years(column: pd.Series) -> Floats:
    years = columns.numbers(column, negative=False)
    columns.refuse(column, years % 1 > 0, "must be whole years in a select table")
    return years


def completed_years(column: pd.Series) -> Floats:
    """Durations from 0, and NaN in the ultimate block. A select table starts at issue, which shows how it counts."""
    column = column.mask(column.astype(str).str.fullmatch(_ULTIMATE, case=False, na=True))
    if column.isna().all():
        raise DataError(f"Column {column.name!r} has no durations. For ultimate rates alone, give their ages as time=.")
    if not are_starts(column):
        intervals, places = intervals_of_rows(column, None)
        column = pd.Series(np.append(intervals.starts, np.nan)[places], column.index, name=column.name)
    years = whole_years(column)
    listed = np.unique(years[~np.isnan(years)])
    if listed[0] > 1 or (np.diff(listed) != 1).any():
        raise DataError(
            f"The durations of a select table must be every year from 0 or from 1, but {column.name!r} has "
            f"{listing(listed)}. For a table with wider intervals, name the issue age in by=."
        )
    return years - listed[0]


def is_by_attained_age(names: Sequence[str]) -> bool:
    """Whether columns run q[x], q[x-1]+1, ..., so that a row is one attained age, not one age at issue."""
    return any(re.search(r"x\s*[-−–]\s*1", name) for name in names)


def written_out(select: Floats, ultimate: Floats) -> Floats:
    """From rates by (..., issue age, duration) and by (..., attained age), both from age 0 in single years."""
    count, period = select.shape[-2:]
    attained = np.arange(count)[:, None] + np.arange(period, max(ultimate.shape[-1], period))
    beyond = np.concatenate([ultimate, np.full((*ultimate.shape[:-1], 1), np.nan)], axis=-1)
    return np.concatenate([select, beyond[..., attained.clip(max=ultimate.shape[-1])]], axis=-1)


def blocks(ages: Ints, durations: Floats) -> tuple[Mask, Ints]:
    """Which rows are ultimate, and the attained ages of those. Without a block, they are the last duration."""
    if (is_ultimate := np.isnan(durations)).any():
        return is_ultimate, ages
    is_ultimate = durations == durations.max()
    return is_ultimate, ages + int(durations.max())
