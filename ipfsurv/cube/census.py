"""The conventions of an actuary's census: age nearest birthday, age from that at entry, and initial exposure."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ipfsurv.cube.clocks import Clock
from ipfsurv.cube.follow_up import FollowUp
from ipfsurv.cube.schema import Intervals
from ipfsurv.errors import DataError, listing
from ipfsurv.io import columns
from ipfsurv.solvers.arrays import Floats

INITIAL, INITIAL_AMOUNT = "initial_exposure", "initial_exposure_amount"
"""Exposure in which each death runs on to the end of its interval, by lives and by amounts. Both add over cells."""

_OLDEST = 200
"""Years. A larger number is a year of birth, or a date that was read as a number."""


def holds_ages(column: pd.Series) -> bool:
    """Whether a scale's column, beside dated records, is numbers. An empty one could be either."""
    values = column.cat.categories.to_series() if isinstance(column.dtype, pd.CategoricalDtype) else column
    return columns.is_numeric(values) and bool(column.notna().any())


def ages_at_entry(column: pd.Series) -> Floats:
    ages = columns.numbers(column)
    advice = "If it holds dates, convert it with pandas.to_datetime, or read the file with read_table."
    columns.refuse(column, np.abs(ages) > _OLDEST, "must be dates like the others, or years of age at entry", advice)
    return ages


def to_nearest(span: Intervals) -> Intervals:
    """The same labels for ages nearest birthday, each of which begins half a year early."""
    if len(fractions := span.breaks[span.breaks != np.floor(span.breaks)]):
        raise DataError(
            f"With nearest=, the breaks of {span.name!r} are whole ages, but they include {listing(fractions)}. Give "
            "the ages themselves: 60 stands for 59.5 to 60.5."
        )
    return replace(span, shift=-0.5)


def time_to_interval_end(clock: Clock, rows: FollowUp, closed: str) -> Floats:
    """From each exit to the end of the interval in which it falls. An open interval has no end, and gives 0."""
    place = np.clip(clock.interval_from(rows.exit), 0, len(clock.breaks) - 2)
    remaining = np.maximum(clock.reaches(place + 1) - rows.exit, 0)
    if closed == "right":
        has_run = rows.exit > (0 if rows.entry is None else rows.entry)
        remaining[has_run & (rows.exit - clock.reaches(place) <= clock.slack)] = 0  # it ended the interval before
    return np.where(np.isinf(clock.breaks[place + 1]), 0, remaining * rows.unit)
