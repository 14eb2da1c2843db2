"""The entries, exits, events and weights of records, read and checked."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import ZERO_LENGTH, Account, Ledger, gaps, part_of
from ipfsurv.errors import DataError, warn
from ipfsurv.io import columns
from ipfsurv.io.columns import UNSELECTED
from ipfsurv.solvers.arrays import Floats, Mask

_MONEY = re.compile(
    r"amounts?|amt|sa|sum(assured|insured)|face(amount|value)?|benefits?|pension|annuity|salary|premium|reserve|"
    r"usd|eur|gbp|dollars|capital|montant|\w*summe"
)
_PEOPLE = re.compile(r"n|n[or]|num|number|counts?|freq\w*|pop\w*|people|persons|lives|policies|cases")
_SURVEY = re.compile(r"\w*(weight|wgt|wght)\w*|wt\w*|\w*wt|[pfs]?w|ipt?w|poids|gewicht|peso|factor")

_LEAST_NAMED, _LEAST_ROUND, _LEAST_OTHER = 100, 5_000, 50_000
"""The median from which weights are money: if so named; if round; and if not named as a survey's weights either."""
_SAMPLE = 10_000


def looks_like_money(name: str, weights: Floats) -> bool:
    sample = weights[:: len(weights) // _SAMPLE + 1]
    if not len(sample := sample[sample > 0]):
        return False
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())

    def says(pattern: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(word) for word in [*words, "".join(words)])

    median = float(np.median(sample))
    if says(_MONEY) and not says(_SURVEY):
        return median >= _LEAST_NAMED
    if says(_PEOPLE):
        return False
    if np.mean(sample % 500 == 0) >= 0.8:
        return median >= _LEAST_ROUND
    return median >= _LEAST_OTHER and not says(_SURVEY)


class MoneyAccount(Account):
    """Of rows whose weights look like money. Its ledger says so, for one hint however many parts there are."""

    def ledger(self, deaths: float, time: float) -> Ledger:
        return replace(super().ledger(deaths, time), rows_like_money=len(self.index))


def warn_of_money(name: str | None, ledger: Ledger) -> None:
    if ledger.rows_like_money > ledger.received[0] / 2:
        warn(
            f"The weights {name!r} look like money, but count as people, which makes confidence limits far too narrow. "
            f"If they are sums assured or the like, give them to tabulate or fit as amounts={name!r} (--amounts). If "
            "they are people, calling the column 'count' ends this warning."
        )


@dataclass(frozen=True, eq=False)
class FollowUp:
    """The times, events and weights of records, checked. Dates are days since 1970; `unit` turns spans into time."""

    entry: Floats | None
    exit: Floats
    died: Mask
    weights: Floats | None
    account: Account
    dated: bool = False
    exit_range: tuple[float, float] = (-np.inf, np.inf)
    """Bounds that hold for any of the rows, which spare most data a search for ones to leave out."""

    @property
    def unit(self) -> float:
        return 1 / 365.25 if self.dated else 1.0

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        *,
        time: str,
        event: str,
        entry: str | None,
        weights: str | None,
        event_values: Any,
        missing: str,
        window: Any = None,
    ) -> "FollowUp":
        """With a window, an empty exit means still in force at its end."""
        dated = any(name is not None and columns.is_dates(frame[name]) for name in (time, entry))
        if dated and entry is None:
            raise DataError(f"Column {time!r} holds dates, so follow-up needs its start: name that column with entry=.")
        zone = columns.time_zone(frame[entry]) if dated else None
        read: Any = partial(columns.days, zone=zone) if dated else columns.numbers
        start = None if entry is None else read(frame[entry])
        stop = columns.numbers(frame[time], negative=False) if entry is None else read(frame[time])
        died, unsaid = columns.events(frame[event], event_values)
        weight = None if weights is None else columns.numbers(frame[weights], negative=False).copy()
        if start is not None and (backwards := stop < start).any():
            raise DataError(
                f"The exit {time!r} is before the entry {entry!r} in {columns.name_rows(frame.index, backwards)}. "
                "Correct those rows, or leave them out."
            )
        empty = gaps(stop) if dated or window is not None else None
        if empty is not None and window is not None:
            in_force = empty & ~died
            stop = np.where(in_force, np.maximum(window_edges(window, dated)[1], 0 if start is None else start), stop)
            unsaid = None if unsaid is None else unsaid & ~in_force
        elif empty is not None and dated and (empty & ~died).any():
            raise DataError(
                f"The exit {time!r} is empty in {columns.name_rows(frame.index, empty & ~died)}. If they are still in "
                "force, give the study's dates with window=(start, end) (--window), and they are followed to its end."
            )
        span = stop if start is None else (stop - start) * (1 / 365.25 if dated else 1)
        kind = MoneyAccount if weight is not None and looks_like_money(str(weights), weight) else Account
        account = kind(
            frame.index, died if weight is None else died * weight, span if weight is None else span * weight, missing
        )
        account.unselected = frame.attrs.get(UNSELECTED)
        low, high = stop.min(initial=np.inf), stop.max(initial=-np.inf)  # NaN if any is missing
        account.drop_missing(
            {time: np.isnan(stop) if np.isnan(low) else None} | ({} if entry is None else {entry: gaps(start)})
        )
        account.drop_missing({event: unsaid} | ({} if weights is None else {weights: gaps(weight)}))
        return cls(start, stop, died, weight, account, dated, (low, high))

    def drop_empty(self, *, keep_at_zero: bool = False) -> None:
        """Leave out rows of no length. A death at time 0 stays, and for risk sets so does anyone who leaves then."""
        if self.entry is None and self.exit_range[0] > 0:
            return
        empty = self.exit == (0 if self.entry is None else self.entry)
        if not self.dated:
            empty &= ~((self.exit == 0) & (self.died | keep_at_zero))
        self.account.drop(ZERO_LENGTH, empty)

    def take(self, rows: Any) -> "FollowUp":
        entry, weights = part_of(self.entry, rows), part_of(self.weights, rows)
        return FollowUp(entry, self.exit[rows], self.died[rows], weights, self.account, self.dated, self.exit_range)

    def detached(self) -> "FollowUp":
        """With times of its own, for a result that outlives the call."""
        return replace(self, entry=columns.own(self.entry), exit=columns.own(self.exit))

    def apart(self) -> "FollowUp":
        """With an account of its own, for trimming."""
        return replace(self, account=replace(self.account, left_out=dict(self.account.left_out)))

    def kept(self) -> "FollowUp":
        return self if self.account.keep is None else self.take(self.account.keep)

    def risk_entry(self) -> Floats | None:
        """Entry times for risk sets, in which those who enter at time 0 are at risk at time 0."""
        if self.entry is None or self.entry.min(initial=0) < 0:
            return self.entry if self.entry is None else np.where(self.entry == self.exit, -1e-300, self.entry)
        return np.where(self.entry == 0, -np.inf, self.entry)


def window_edges(window: Any, dated: bool) -> tuple[float, float]:
    """Either end may be None, except that an empty exit needs the second."""
    try:
        low, high = (
            side * np.inf if edge is None else _day(edge) if dated else float(edge)
            for side, edge in zip((-1, 1), window, strict=True)
        )
    except (ValueError, TypeError):
        low = high = np.nan
    if not low < high < np.inf:
        like = "('2015-01-01', '2020-01-01')" if dated else "(0, 10)"
        raise DataError(f"window must be a start (or None) and a later end, like {like}, but is {window!r}.")
    return low, high


def _day(edge: Any) -> float:
    """Text must be year first, which nobody can misread."""
    if isinstance(edge, int | float):
        raise TypeError
    stamp = np.datetime64(edge if isinstance(edge, str) else pd.Timestamp(edge).tz_localize(None), "us")
    return float(stamp.astype(np.int64) / 86_400e6)
