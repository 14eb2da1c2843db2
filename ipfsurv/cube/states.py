"""Covariates that switch once, from False to True, at a date or time of each record's own."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipfsurv.cube.clocks import AnniversaryClock, Clock
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.exclusions import part_of
from ipfsurv.cube.follow_up import FollowUp
from ipfsurv.errors import DataError
from ipfsurv.io import columns
from ipfsurv.solvers.arrays import Floats, Ints

_BREAKS = np.array([-np.inf, 0, np.inf])


def check_states(states: Mapping[str, str]) -> None:
    if not all(isinstance(text, str) for pair in states.items() for text in pair):
        raise DataError(
            f"states must give a column for each name, like {{'insulin': 'date_of_insulin'}}, but is {states!r}."
        )


def state_dimension(name: str, column: str) -> Dimension:
    return Dimension(name, pd.Index([False, True]), measures=f"False until {column}, then True")


def switch_times(frame: pd.DataFrame, states: Mapping[str, str], entry: str | None, dated: bool) -> dict[str, Floats]:
    """When each row switches, in the units of `FollowUp`'s entries and exits. An empty cell is never: infinity."""
    check_states(states)
    found = {}
    for name, column in states.items():
        times = (
            columns.days(frame[column], columns.time_zone(frame[entry]))
            if dated
            else columns.numbers(frame[column], infinite=True)
        )
        found[name] = np.where(np.isnan(times), np.inf, times)
    return found


def state_clock(switch: Floats, rows: FollowUp) -> Clock:
    """A state as a clock that passes its only break at the switch, so that no row needs to be cut."""
    start = 0.0 if rows.entry is None else rows.entry
    near = np.clip(switch, start - 1, rows.exit + 1)
    return AnniversaryClock.since(_BREAKS, near) if rows.dated else Clock(_BREAKS, -near)


@dataclass(frozen=True, eq=False)
class Cut:
    """Spells within which no state changes, for methods that need rows. They share the account of the whole rows."""

    rows: FollowUp
    owners: Ints
    """The row that each spell came from. A row's spells are adjacent, and in order."""
    states: Mapping[str, Ints]
    """Each spell's place in the `state_dimension`."""


def cut_at_states(rows: FollowUp, switches: Mapping[str, Floats]) -> Cut:
    """`switches` are `switch_times` for these rows. A death at the moment of a switch falls in the state before it."""
    owners, exit, died = np.arange(len(rows.exit)), rows.exit, rows.died
    entry = np.zeros(len(exit)) if rows.entry is None else rows.entry
    for times in switches.values():
        inside = (entry < times[owners]) & (times[owners] < exit)
        source = np.repeat(np.arange(len(owners)), 1 + inside)
        second = np.flatnonzero(np.diff(source) == 0) + 1
        owners, entry, exit, died = owners[source], entry[source], exit[source], died[source]
        exit[second - 1] = entry[second] = times[owners[second]]
        died[second - 1] = False
    spells = FollowUp(entry, exit, died, part_of(rows.weights, owners), rows.account, rows.dated)
    return Cut(spells, owners, {name: (times[owners] <= entry).astype(np.int8) for name, times in switches.items()})
