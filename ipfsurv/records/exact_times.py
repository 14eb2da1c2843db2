"""Records at their exact times on one clock, as Cox regression and Kaplan-Meier curves take them.

The clock counts from each record's origin. With dates the origin is by default the entry, and time is in years. With
numbers it is by default 0, so that the times stand as they were recorded.
"""

from dataclasses import dataclass, replace

import numpy as np

from ipfsurv.cube.dimension import Levels
from ipfsurv.cube.ledger import ZERO_LENGTH, part_of
from ipfsurv.cube.meaning import Meaning
from ipfsurv.records.binning import trim
from ipfsurv.records.clocks import state_dimension
from ipfsurv.records.follow_up import DAYS_IN_YEAR, OUTSIDE_WINDOW, FollowUp, window_edges
from ipfsurv.records.reading import Records
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.times import ROUNDING, are_whole, tied

_LEAST_SIZE = 1e-280
"""Smaller times are rounded as if they had this size, since ten to the power of their decimals would overflow."""


def clock_meaning(records: Records) -> Meaning:
    """What the clock shows, and from when, for records as they were read. The bare column of times needs no words."""
    plan = records.plan
    if records.follow_up.on_calendar:
        since = plan.origin or plan.entry
        return Meaning(unit="years", since=since, description=f"years since {since}")
    if plan.origin is None:
        return Meaning(unit=plan.time_unit)
    return Meaning(unit=plan.time_unit, since=plan.origin, description=f"the time since {plan.origin}")


def at_exact_times(records: Records) -> Records:
    """The records with their entries, exits and switches on their clock, cut to the window of the study."""
    rows, plan = records.follow_up, records.plan

    # These are all the moments that will be compared with each other, so all must have their ties kept.
    moments = {"exit": rows.exit}
    moments |= {f"switch of {name}": times for name, times in records.switches.items()}
    if rows.entry is not None:
        moments["entry"] = rows.entry
    if plan.window is not None:
        start, end = window_edges(plan.window, rows.dated)
        moments |= {"start": np.full(len(records), start), "end": np.full(len(records), end)}

    if clock_meaning(records).since is None:
        times = dict(zip(moments, tied(list(moments.values())), strict=True))
        rows = replace(rows, entry=times.get("entry"), exit=times["exit"])
    else:
        # Without an origin of its own the clock starts at the entry, so that everyone enters at 0.
        origins = moments.pop("entry") if records.origin is None else records.origin
        times = dict(zip(moments, _since(origins, rows, list(moments.values())), strict=True))
        rows = FollowUp(times.get("entry"), times["exit"], rows.died, rows.weights, rows.account)

    switches = {name: times[f"switch of {name}"] for name in records.switches}
    empty = rows.without_length(risk_sets=True)
    records = replace(records, follow_up=rows, switches=switches).leave_out(ZERO_LENGTH, empty)

    if plan.window is not None:
        kept = slice(None) if empty is None else ~empty
        records = _in_window(records, times["start"][kept], times["end"][kept])
    return records.with_used_levels()


def _since(origins: Floats, rows: FollowUp, moments: list[Floats]) -> list[Floats]:
    """The time from each record's origin to each of some moments, with ties kept. From dates it is in years."""
    elapsed = [times - origins for times in moments]

    # A difference has the rounding of the larger numbers that it came from: 1995.3 − 1990.1 is 5.2000000000000455.
    # Such digits are dropped. Time 0 takes part in the ties, so that what is the same as 0 becomes 0.
    if not all(are_whole(times) for times in (origins, *moments)):
        size = max(np.abs(origins).max(), np.abs(rows.exit).max(), _LEAST_SIZE)
        decimals = round(-np.log10(ROUNDING)) - int(np.floor(np.log10(size)))
        *elapsed, (zero,) = tied([*elapsed, np.zeros(1)], size)
        elapsed = [np.where(times == zero, 0, np.round(times, decimals)) for times in elapsed]

    if rows.dated:
        return [times / DAYS_IN_YEAR for times in elapsed]
    return elapsed


def _in_window(records: Records, start: Floats, end: Floats) -> Records:
    """The records cut to a window, which starts and ends at another time on each one's clock."""
    rows = records.follow_up
    entry, exit, died, outside = trim(rows, [(*OUTSIDE_WINDOW, start, end)], "right")
    records = replace(records, follow_up=FollowUp(entry, exit, died, rows.weights, rows.account))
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
    rows = records.follow_up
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
