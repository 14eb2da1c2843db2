"""Records at their exact times on one clock, as Cox regression and Kaplan-Meier curves take them.

The clock counts from each record's origin. With dates the origin is by default the entry, and time is in years. With
numbers it is by default 0, so that the times stand as they were recorded.
"""

from dataclasses import dataclass, replace

import numpy as np

from ipfsurv.cube.dimension import Levels
from ipfsurv.cube.ledger import ZERO_LENGTH, part_of
from ipfsurv.records.binning import trim
from ipfsurv.records.clocks import state_dimension
from ipfsurv.records.follow_up import DAYS_IN_YEAR, OUTSIDE_WINDOW, FollowUp, window_edges
from ipfsurv.records.reading import Records
from ipfsurv.solvers.arrays import Floats, Ints

_DIGITS = 12
"""To which times are trusted. The rest is rounding, which would part the tie of 1995.3 − 1990.1 with 5.3 − 0.1."""


class _Ties:
    """Joins times that agree to some decimal place. Rounding alone would part those on either side of a half."""

    def __init__(self, times: Floats, decimals: int) -> None:
        distinct, self.within = np.unique(np.append(0, times[~np.isnan(times)])), 10.0**-decimals
        self.times = np.round(distinct[np.diff(distinct, prepend=-np.inf) > 2 * self.within], decimals)

    def joined(self, times: Floats) -> Floats:
        reach = 2 * self.within
        nearest = self.times[np.searchsorted(self.times, times - reach).clip(max=len(self.times) - 1)]
        return np.where(np.abs(times - nearest) <= reach, nearest, times)


def _ties(origins: Floats, rows: FollowUp) -> _Ties | None:
    """None if the times are whole numbers, or dates with no time of day, whose differences are exact."""
    assert rows.entry is not None
    moments = [origins, rows.entry, rows.exit]
    if not any(np.any(np.floor(times) < times) for times in moments):
        return None
    size = max(np.nanmax(np.abs(times), initial=1) for times in moments)
    return _Ties(np.concatenate([times - origins for times in moments[1:]]), _DIGITS - int(np.log10(size)))


def clock_measures(records: Records) -> str | None:
    """What the clock shows, and from when, for records as they were read. None if it is just the column of times."""
    plan = records.plan
    if records.rows.dated:
        return f"years since {plan.origin or plan.entry}"
    return None if plan.origin is None else f"the time since {plan.origin}"


def at_exact_times(records: Records) -> Records:
    """The records with entries, exits and switches on their clock, cut to the window of the study."""
    plan, recorded = records.plan, records.rows
    window = [] if plan.window is None else window_edges(plan.window, recorded.dated)
    edges = [np.full(len(records), edge) for edge in window]

    if clock_measures(records) is not None:
        origins = recorded.entry if records.origin is None else records.origin
        assert origins is not None and recorded.entry is not None
        ties = _ties(origins, recorded)

        def reading(moments: Floats) -> Floats:
            elapsed = moments - origins if ties is None else ties.joined(moments - origins)
            return elapsed / DAYS_IN_YEAR if recorded.dated else elapsed

        entry = None if records.origin is None else reading(recorded.entry)
        rows = FollowUp(entry, reading(recorded.exit), recorded.died, recorded.weights, recorded.account)
        switches = {name: reading(moments) for name, moments in records.switches.items()}
        records = replace(records, rows=rows, switches=switches)
        edges = [reading(edge) for edge in edges]

    account = recorded.account
    before = account.is_kept()
    records = records.without(ZERO_LENGTH, records.rows.without_length(risk_sets=True))
    if edges:
        records = _in_window(records, *(edge[account.is_kept()[before]] for edge in edges))
    return records.with_used_levels()


def _in_window(records: Records, start: Floats, end: Floats) -> Records:
    """The records cut to a window, which starts and ends at another time on each one's clock."""
    rows = records.rows
    entry, exit, died, outside = trim(rows, [(*OUTSIDE_WINDOW, start, end)], "right")
    records = replace(records, rows=FollowUp(entry, exit, died, rows.weights, rows.account))
    if outside is None:
        return records

    # Trimming has already entered these rows under their reasons.
    rows.account.keep = rows.account.is_kept() & ~rows.account.among_all(outside)
    return records.take(~outside)


@dataclass(frozen=True, eq=False)
class StateSpells:
    """Records cut into spells within which no state changes. A record's spells are adjacent, and in order."""

    rows: FollowUp
    owners: Ints
    """The record that each spell came from."""
    states: dict[str, Levels]
    """By name, the state of each spell."""


def cut_at_states(records: Records, names: list[str]) -> StateSpells:
    """Cut each record where any of the named states switches. A death at that moment falls in the state before it."""
    rows = records.rows
    owners = np.arange(len(records))
    entry = np.zeros(len(records)) if rows.entry is None else rows.entry
    exit, died = rows.exit, rows.died

    for name in names:
        switch = records.switches[name][owners]
        is_cut = (entry < switch) & (switch < exit)

        # A spell that is cut stands twice: the first copy ends at the switch, alive, and the second starts there.
        source = np.repeat(np.arange(len(owners)), np.where(is_cut, 2, 1))
        owners, entry, exit, died = owners[source], entry[source], exit[source], died[source]
        second = np.flatnonzero(np.diff(source) == 0) + 1
        exit[second - 1] = entry[second] = switch[is_cut]
        died[second - 1] = False

    states = {}
    for name in names:
        has_switched = records.switches[name][owners] <= entry
        states[name] = Levels(state_dimension(name, records.plan.states[name]), has_switched.astype(np.int8))
    return StateSpells(FollowUp(entry, exit, died, part_of(rows.weights, owners), rows.account), owners, states)
