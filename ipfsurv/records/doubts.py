"""Two ways to get a clock wrong that no error would show."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import AFTER, BEFORE, Ledger
from ipfsurv.errors import warn
from ipfsurv.io import columns
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.solvers.arrays import Floats, Ints

_ID = re.compile(r"(.*[_. ])?id|pid|u?subjid|patient|person|subject|policy", re.I)
_SAMPLE = 20_000
"""Rows in which spells are sought."""


def people_in(table: Any) -> Any:
    """Whose each row is, by the first column whose name suggests that it tells people apart; or None."""
    names = columns.column_names(table)
    name = next((name for name in names if isinstance(name, str) and _ID.fullmatch(name)), None)
    return None if name is None or names.count(name) > 1 else columns.select(table, [name])[name].array


def warn_of_restarts(rows: FollowUp, clusters: Ints | Floats | None, advice: str) -> None:
    """For a clock that counts from each row's entry. `clusters` is anything that is the same in one person's rows."""
    if rows.entry is None:
        return
    entry, exit, alive = rows.entry[:_SAMPLE], rows.exit[:_SAMPLE], ~rows.died[:_SAMPLE]
    if clusters is None:
        follows = [int(np.sum((entry[lag:] == exit[:-lag]) & alive[:-lag])) for lag in (1, 2)]
        found, by_chance = follows[0], follows[1] + len(entry) / 50
    else:
        people = pd.factorize(np.asarray(clusters[:_SAMPLE]))[0]
        others = np.random.default_rng(0).permutation(people)
        ends = (people + 1j * exit)[alive]
        found = int(np.isin(people + 1j * entry, ends).sum())
        by_chance = np.isin(others + 1j * entry, ends)[others != people].sum() + len(entry) / 500
    if found > 2 * by_chance and (clusters is not None or found > 1 or len(entry) < 5):
        warn(f"Some rows start where another ends, like spells of one person, and each restarts the clock. {advice}")


def warn_of_missed_follow_up(ledger: Ledger, scales: Sequence[str]) -> None:
    """Breaks in the wrong unit, or on the wrong column, leave little of a study."""
    missed = {
        name: [ledger.left_out.get(f"{side} of {name}", (0, 0, 0))[2] for side in (BEFORE, AFTER)] for name in scales
    }
    total = ledger.kept[2] + sum(map(sum, missed.values()))
    for name, (before, after) in missed.items():
        if before + after > total / 2:
            warn(
                f"The breaks of {name!r} miss {(before + after) / total:.0%} of the follow-up, most of it "
                f"{'before the first' if before > after else 'after the last'}. Check the scale's column, and "
                "that the breaks are in the unit of the times: with dates, years."
            )
