"""The one clock of a Cox model or a Kaplan-Meier curve: from a record's dates or times to the time since its origin."""

import re
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import gaps
from ipfsurv.errors import DataError, show
from ipfsurv.io import columns as checks
from ipfsurv.records.binning import trim
from ipfsurv.records.clocks import switch_times
from ipfsurv.records.doubts import warn_of_restarts
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.records.plan import Plan
from ipfsurv.solvers.arrays import Floats

_DAYS_IN_YEAR = 365.25
_DIGITS = 12
"""To which times are trusted. The rest is rounding, which would part the tie of 1995.3 − 1990.1 with 5.3 − 0.1."""
_LIKE_A_DATE = re.compile(r"\s*\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}")


class _Ties:
    """Joins times that agree to some decimal place. Rounding alone would part those on either side of a half."""

    def __init__(self, times: Floats, decimals: int) -> None:
        distinct, self.within = np.unique(np.append(0, times[~np.isnan(times)])), 10.0**-decimals
        self.times = np.round(distinct[np.diff(distinct, prepend=-np.inf) > 2 * self.within], decimals)

    def joined(self, times: Floats) -> Floats:
        reach = 2 * self.within
        nearest = self.times[np.searchsorted(self.times, times - reach).clip(max=len(self.times) - 1)]
        return np.where(np.abs(times - nearest) <= reach, nearest, times)


class Clock:
    """Reads follow-up from a frame. Dates count from `origin`, or else from entry; numbers from `origin`, or else 0."""

    def __init__(self, frame: pd.DataFrame, plan: Plan, origin: str | None) -> None:
        self.plan = plan = replace(plan, entry=plan.entry or origin)
        _check_one_kind(frame, checks.named([plan.time, plan.entry, origin, *plan.states.values()]))
        self.as_recorded = plan.follow_up(frame)
        self.dated = self.as_recorded.dated
        self.origin = origin or (plan.entry if self.dated else None)
        self._origins = self._read_origins(frame)

    def _read_origins(self, frame: pd.DataFrame) -> Floats | None:
        rows, entry = self.as_recorded, self.plan.entry
        if self.origin is None:
            return None
        if self.origin == entry:
            return rows.entry
        column = frame[self.origin]
        origins = checks.days(column, checks.time_zone(frame[entry])) if self.dated else checks.numbers(column)
        rows.account.drop_missing({self.origin: gaps(origins)})
        advice = "Correct those rows; or, to follow everybody from their origin, leave out entry=."
        checks.refuse(column, origins > rows.entry, f"is the origin, so it cannot be after the entry {entry!r}", advice)
        return origins

    @property
    def measures(self) -> str | None:
        """What it shows, and from when. None if that is simply the column of times."""
        if self.origin is None:
            return None
        return f"{'years' if self.dated else 'the time'} since {self.origin}"

    @cached_property
    def _ties(self) -> "_Ties | None":
        """None if the times are whole numbers, or dates with no time of day, whose differences are exact."""
        moments: list[Any] = [self._origins, self.as_recorded.entry, self.as_recorded.exit]
        if not any(np.any(np.floor(times) < times) for times in moments):
            return None
        size = max(np.nanmax(np.abs(times), initial=1) for times in moments)
        elapsed = np.concatenate([times - self._origins for times in moments[1:]])
        return _Ties(elapsed, _DIGITS - int(np.log10(size)))

    def reading(self, moments: Any) -> Any:
        """On each row's clock, at a date or time of its own or at one for all."""
        if self._origins is None:
            return moments
        elapsed = moments - self._origins
        if self._ties is not None:
            elapsed = self._ties.joined(elapsed)
        return elapsed / _DAYS_IN_YEAR if self.dated else elapsed

    def follow_up(self) -> FollowUp:
        """Of every row. It shares the account of the times as recorded."""
        rows = self.as_recorded
        if self.origin is None:
            return rows
        entry = None if self.origin == self.plan.entry else self.reading(rows.entry)
        return FollowUp(entry, self.reading(rows.exit), rows.died, rows.weights, rows.account)

    def switches(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """When each row changes each state."""
        for column in self.plan.states.values():
            if frame[column].dtype.kind == "b":
                raise DataError(f"A state needs the date or time of its switch, but {column!r} holds True and False.")
        found = switch_times(frame, self.plan.states, self.plan.entry, self.dated)
        return {name: self.reading(moments) for name, moments in found.items()}

    def in_window(self, rows: FollowUp) -> FollowUp:
        """The rows that are kept, cut down to the study's window. Those outside it leave the account too."""
        account, kept = rows.account, rows.kept()
        if self.plan.window is None:
            return kept
        ((before, after, *edges),) = self.plan.window_limits(self.dated)
        low, high = (account.kept(self.reading(np.full(len(rows.exit), edge))) for edge in edges)
        entry, exit, died, outside = trim(kept, [(before, after, low, high)], "right")
        trimmed = FollowUp(entry, exit, died, kept.weights, account)
        if outside is None:
            return trimmed
        account.keep = account.is_kept().copy()
        account.keep[np.flatnonzero(account.keep)[outside]] = False
        return trimmed.take(~outside)

    def warn_of_restarts(self, people: Any) -> None:
        """`people` tell whose each kept row is, if that is known."""
        if self.origin is not None and self.origin == self.plan.entry:
            advice = "To count from each person's first entry, or from birth, name that column in origin= (--origin)."
            warn_of_restarts(self.as_recorded.kept(), people, advice)


def _check_one_kind(frame: pd.DataFrame, names: list[str]) -> None:
    """That the columns of moments are all dates or all numbers. An empty one is either."""
    for name in names:
        if not (checks.is_dates(frame[name]) or checks.is_numeric(frame[name])):
            first = next(iter(frame[name].dropna()), None)
            if isinstance(first, str) and _LIKE_A_DATE.match(first):
                raise DataError(
                    f"Column {name!r} holds dates as text, such as {show(first)}. Convert it with pandas.to_datetime, "
                    "or read the file with read_table."
                )
    dates = [name for name in names if checks.is_dates(frame[name])]
    numbers = [name for name in names if dates and checks.is_numeric(frame[name]) and frame[name].notna().any()]
    if numbers:
        raise DataError(
            f"Column {dates[0]!r} holds dates, but {numbers[0]!r} holds numbers. The exit, entry, origin and states "
            "must be all dates or all numbers."
        )
