"""Clocks that run together during follow-up: when each record reaches each of their breaks.

A state, which switches once from False to True, is a clock with one break. The conventions of an actuary's census are
here too: age nearest birthday, age from that at entry, and initial exposure.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.schema import Intervals
from ipfsurv.errors import DataError, listing
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.times import ROUNDING

FIRST_MONTH, _LAST_MONTH = -12 * 1970, 12 * 8100
"""Months since 1970 that span the years 0 to 9999, with room for an anniversary after them."""


@cache
def month_starts() -> Floats:
    """The first day of each month from `FIRST_MONTH`. Months and days are counted from January 1970."""
    months = np.arange(FIRST_MONTH, _LAST_MONTH + 3).astype("datetime64[M]")
    return months.astype("datetime64[D]").astype(float)


def in_months(years: Floats) -> tuple[Floats, Floats]:
    """Whole months, and the share of a further one. A million years stands for an open end."""
    months = np.round(np.clip(years, -1e6, 1e6) * 12, 9)
    return np.floor(months), months % 1


def _months_of(days: Ints) -> tuple[Floats, Floats]:
    """The month of each day, and that month's first day. Where days repeat, each is worked out once."""
    if len(days) and np.ptp(days) < len(days) // 2:
        first = days.min()
        month, start = _months_of(np.arange(first, days.max() + 1))
        places = days - first
        return month.take(places), start.take(places)
    month = days.astype("datetime64[D]").astype("datetime64[M]")
    return month.astype(float), month.astype("datetime64[D]").astype(float)


@dataclass(frozen=True, eq=False)
class Clock:
    """Reads `origin` (one value, or one for each record) at time 0, and runs with time."""

    breaks: Floats
    origin: Floats | float = 0.0

    def take(self, rows: slice | Ints) -> "Clock":
        return self if isinstance(self.origin, float) else Clock(self.breaks, self.origin[rows])

    @property
    def slack(self) -> Floats | float:
        """Times this close to a break are on it: 0.1 + 0.2 must not leave a sliver of exposure beyond 0.3."""
        return ROUNDING * np.abs(self.origin)

    def reaches(self, places: Ints | int) -> Floats:
        return self.breaks[places] - self.origin

    def reading(self, times: Floats) -> Floats:
        """Near enough to find the interval within one."""
        return times + self.origin

    def interval_from(self, times: Floats) -> Ints:
        """The interval in which each record runs on from its time; −1 or the count of intervals if outside."""
        last = len(self.breaks) - 1
        place = np.searchsorted(self.breaks, self.reading(times), side="right") - 1
        times = times + self.slack
        while (early := (place < last) & (self.reaches(np.minimum(place + 1, last)) <= times)).any():
            place += early
        while (late := (place >= 0) & (self.reaches(np.maximum(place, 0)) > times)).any():
            place -= late
        return place


@dataclass(frozen=True, eq=False)
class AnniversaryClock(Clock):
    """Years since a date, on a time axis of days. `origin` is that date's month, and `day` its days into the month.

    A day that a month lacks falls on the month's last: 29 February on the 28th in common years. A break that is not
    a whole number of months lies in proportion between the two nearest.
    """

    day: Floats | float = 0.0

    @classmethod
    def since(cls, breaks: Floats, dates: Floats) -> "AnniversaryClock":
        month, start = _months_of(np.floor(dates).astype(np.int64))
        return cls(breaks, month, dates - start)

    @classmethod
    def from_ages(cls, breaks: Floats, dates: Floats, ages: Floats) -> "AnniversaryClock":
        """Reads `ages` at `dates`. A whole age keeps the date's own anniversaries, even those of 29 February."""
        start, (months, share) = cls.since(breaks, dates), in_months(ages)
        latest, earliest = start.months_on(-months), start.months_on(-months - 1)
        born = cls.since(breaks, latest - share * (latest - earliest))
        whole = share == 0
        return cls(breaks, np.where(whole, start.origin - months, born.origin), np.where(whole, start.day, born.day))

    @classmethod
    def calendar(cls, breaks: Floats) -> "AnniversaryClock":
        return cls(breaks, -12.0 * 1970, 0.0)

    def take(self, rows: slice | Ints) -> "Clock":
        if isinstance(self.origin, float) or isinstance(self.day, float):
            return self
        return AnniversaryClock(self.breaks, self.origin[rows], self.day[rows])

    @property
    def slack(self) -> float:
        return 0.0

    def months_on(self, months: Floats) -> Floats:
        starts = month_starts()
        place = (np.clip(self.origin + months, FIRST_MONTH, _LAST_MONTH) - FIRST_MONTH).astype(np.intp)
        start = starts[place]
        return np.minimum(start + self.day, starts[place + 1] - 1 + self.day % 1)

    def reaches(self, places: Ints | int) -> Floats:
        whole, share = (values[places] for values in in_months(self.breaks))
        first = self.months_on(whole)
        return first + share * (self.months_on(whole + 1) - first) if np.any(share) else first

    def reading(self, times: Floats) -> Floats:
        return (times - self.day) / 365.2425 - self.origin / 12


_BREAKS = np.array([-np.inf, 0, np.inf])


def state_dimension(name: str, column: str) -> Dimension:
    return Dimension(name, pd.Index([False, True]), measures=f"False until {column}, then True")


def state_clock(switch: Floats, rows: FollowUp) -> Clock:
    """A state as a clock that passes its only break at the switch, so that no row needs to be cut."""
    start = 0.0 if rows.entry is None else rows.entry
    near = np.clip(switch, start - 1, rows.exit + 1)
    return AnniversaryClock.since(_BREAKS, near) if rows.dated else Clock(_BREAKS, -near)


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
