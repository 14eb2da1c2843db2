"""Which rows go into an analysis, and the ledger's account of the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import MISSING, Amounts, Ledger
from ipfsurv.errors import DataError, check_choice, listing, plural, warn
from ipfsurv.io import columns
from ipfsurv.solvers.arrays import Floats, Mask

ZERO_LENGTH = "zero length"
BEFORE, AFTER = "before the first break", "after the last break"

_OUT_OF_RANGE = (BEFORE, AFTER, "outside the bands")
"""The window is not among these, since it is how a user says who is in the study."""


@dataclass
class Account:
    """Rows as they came in, each with its deaths and time; `keep` is None for as long as all are kept."""

    index: pd.Index
    deaths: Any
    time: Floats
    missing: str = "drop"
    """The option: "drop" or "raise"."""
    keep: Mask | None = None
    left_out: dict[str, Amounts] = field(default_factory=dict)
    """By reason."""
    unselected: Ledger | None = None
    """Of rows that were taken out before these came in."""

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))

    def note(self, reason: str, rows: float, deaths: float, time: float) -> None:
        if rows or deaths or time:
            before = self.left_out.get(reason, (0, 0, 0))
            self.left_out[reason] = (before[0] + float(rows), before[1] + float(deaths), before[2] + float(time))

    def drop(self, reason: str, where: Mask | None) -> None:
        """A row is counted under the first reason that applies to it."""
        if where is None or not where.any():
            return
        where = where if self.keep is None else where & self.keep
        self.note(reason, int(where.sum()), np.nansum(self.deaths[where]), np.nansum(self.time[where]))
        self.keep = ~where if self.keep is None else self.keep & ~where

    def drop_missing(self, gaps: Mapping[str, Mask | None]) -> None:
        for name, where in gaps.items():
            if self.missing == "raise" and where is not None and where.any():
                raise DataError(
                    f"Column {name!r} is missing in {columns.name_rows(self.index, where)}. Fill it in, or leave "
                    "such rows out with missing='drop'."
                )
            self.drop(MISSING + str(name), where)

    def is_kept(self) -> Mask:
        return np.ones(len(self.index), bool) if self.keep is None else self.keep

    def kept(self, values: Any) -> Any:
        return values if self.keep is None or values is None else values[self.keep]

    def ledger(self, deaths: float, time: float) -> Ledger:
        """Given the deaths and time found in the result."""
        total = float(self.time.sum())
        received = (
            len(self.index),
            float(np.count_nonzero(self.deaths) if self.deaths.dtype == bool else np.nansum(self.deaths)),
            float(np.nansum(self.time)) if total != total else total,
        )
        rows = len(self.index) - sum(amounts[0] for amounts in self.left_out.values())
        own = Ledger(received, (rows, float(deaths), float(time)), self.left_out)
        return own if self.unselected is None else self.unselected + own


def part_of(values: Any, rows: Any) -> Any:
    return None if values is None else values[rows]


def gaps(values: Any) -> Mask | None:
    """Where floats are NaN or codes are negative; None, at the cost of one pass, if nowhere."""
    if values is None or not len(values):
        return None
    lowest = values.min()
    if values.dtype.kind == "f":
        return np.isnan(values) if np.isnan(lowest) else None
    return values < 0 if lowest < 0 else None


def report(ledger: Ledger, unknown: Mapping[str, Sequence[Any]] | None = None, counted: str = "death") -> None:
    """Warn of what a user would not expect to lose, and refuse to go on with nothing.

    `unknown` has, by column, the labels that were taken as missing.
    """
    if ledger.kept[0] <= 0:
        reasons = "; ".join(f"{reason}: {plural(amounts[0], 'row')}" for reason, amounts in ledger.left_out.items())
        raise DataError(f"No rows are left to use ({reasons})." if reasons else "The table has no rows.")
    missing = {r.removeprefix(MISSING): a for r, a in ledger.left_out.items() if r.startswith(MISSING)}
    if missing:
        spelled = {name: f" ({listing(labels)})" for name, labels in (unknown or {}).items() if labels}
        counts = ", ".join(
            f"{plural(amounts[0], 'row')} with {name!r} missing{spelled.get(name, '')}"
            for name, amounts in missing.items()
        )
        lost = sum(amounts[1] for amounts in missing.values())
        among = f", and so {plural(lost, counted)}" if lost else ""
        warn(f"Left out {counts}{among}. Pass missing='raise' to refuse such rows.")
    if outside := [text for reason, text in ledger.losses().items() if reason.startswith(_OUT_OF_RANGE)]:
        warn(f"Left out {'; '.join(outside)}. If they belong in the study, widen its breaks or bands.")
    if deaths := ledger.left_out.get(ZERO_LENGTH, (0, 0, 0))[1]:
        warn(
            f"Left out {plural(deaths, 'death')} at the moment of entry, with no time at risk. Move those exits later."
        )
