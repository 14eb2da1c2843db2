"""The entries, exits, events and weights of records, as arrays; and the window of a study, which cuts them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import Account, Ledger, part_of
from ipfsurv.errors import DataError
from ipfsurv.io import columns
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.types import Moment, Window
from ipfsurv.wording import either, named, option

DAYS_IN_YEAR = 365.25
OUTSIDE_WINDOW = ("before the window", "after the window")
"""The ledger's reasons for follow-up that the window cuts off."""

_JUST_BEFORE_ZERO = -1e-300


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row is at risk after its `entry`, up to and including its `exit`.

    `entry` is None if everyone enters at 0, and `weights` if each row is one person. The arrays may be the caller's
    own, so nothing writes to them.
    """

    entry: Floats | None
    exit: Floats
    died: Mask
    weights: Floats | None
    account: Account
    """The account of all the rows that came in, and not only of these."""
    dated: bool = False
    """Whether entries and exits are dates, which are held as days since 1970."""
    exit_range: tuple[float, float] = (-np.inf, np.inf)
    """Bounds on the exits, which spare most data a search for rows to leave out."""
    decimal_years: bool = False
    """Whether entries and exits are dates that are held as they were given, such as 2000.5."""

    @property
    def on_calendar(self) -> bool:
        """Whether entries and exits are dates of either kind, so that follow-up counts from each row's entry."""
        return self.dated or self.decimal_years

    @property
    def unit(self) -> float:
        """The exposure for each unit between entry and exit. Dates are in days, and their exposure is in years."""
        return 1 / DAYS_IN_YEAR if self.dated else 1.0

    def take(self, rows: slice | Ints | Mask) -> "FollowUp":
        entry = part_of(self.entry, rows)
        weights = part_of(self.weights, rows)
        return replace(self, entry=entry, exit=self.exit[rows], died=self.died[rows], weights=weights)

    def detached(self) -> "FollowUp":
        """The same rows with times of their own, for a result that outlives the call."""
        return replace(self, entry=columns.own(self.entry), exit=columns.own(self.exit))

    def apart(self) -> "FollowUp":
        """The same rows with an account of their own, so that each cutting of them is entered only once."""
        return replace(self, account=replace(self.account, left_out=dict(self.account.left_out)))

    def longest(self) -> float:
        """The longest follow-up of one row, in the unit of exposure."""
        lengths = self.exit if self.entry is None else self.exit - self.entry
        return float(lengths.max(initial=0)) * self.unit

    def without_length(self, *, risk_sets: bool) -> Mask | None:
        """The rows that end at the moment when they begin, and so tell nothing. None if there can be no such row.

        A death at time 0 is not among them. Nor, for `risk_sets`, is anyone else who leaves at time 0, since they were
        at risk at such a death. With dates, time 0 is the entry.
        """
        if self.entry is None and self.exit_range[0] > 0:
            return None
        empty = self.exit == (0 if self.entry is None else self.entry)
        if not empty.any():
            return None

        at_zero = self.on_calendar or self.exit == 0
        return empty & ~(at_zero & (self.died | risk_sets))

    def risk_entry(self) -> Floats | None:
        """The entries as risk sets take them: those who enter at time 0 are at risk at a death at time 0."""
        if self.entry is None:
            return None
        if self.entry.min(initial=0) < 0:
            # Time 0 is then no beginning, and only those who also leave at it need to enter before it.
            return np.where(self.entry == self.exit, _JUST_BEFORE_ZERO, self.entry)
        return np.where(self.entry == 0, -np.inf, self.entry)

    def ledger(self) -> Ledger:
        """The ledger of an analysis that uses the whole of these rows."""
        spans = self.exit if self.entry is None else self.exit - self.entry
        if self.weights is None:
            return self.account.ledger(float(np.count_nonzero(self.died)), spans.sum())
        return self.account.ledger(self.weights[self.died].sum(), (spans * self.weights).sum())


def window_edges(window: Window, dated: bool) -> tuple[float, float]:
    """The start and end of a study, in the units of entries and exits. The start may be None, for no start."""
    try:
        start, end = window
        low = -np.inf if start is None else _moment(start, dated)
        high = _moment(end, dated)
    except (ValueError, TypeError):
        low = high = np.nan

    if not low < high < np.inf:
        like = ("2015-01-01", "2020-01-01") if dated else (2015, 2020)
        raise DataError(
            f"{named('window')} must be a start (or {either('None', 'nothing')}) and a later end, like "
            f"{option('window', like)}, but is {window!r}."
        )
    return low, high


def _moment(edge: Moment, dated: bool) -> float:
    if not dated:
        return float(edge)  # type: ignore[arg-type]
    if isinstance(edge, int | float):
        raise TypeError

    # NumPy takes text only with the year first, which nobody can misread.
    stamp = np.datetime64(edge if isinstance(edge, str) else pd.Timestamp(edge).tz_localize(None), "us")
    return float(stamp.astype(np.int64) / 86_400e6)
