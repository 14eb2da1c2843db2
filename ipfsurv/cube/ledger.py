"""The ledger: rows, deaths and time that came in = those in the cube + those left out, by reason.

An `Account` is kept while rows are read, and says which go into an analysis. A `Ledger` is its final balance.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.errors import DataError, check_choice, listing, plural, warn
from ipfsurv.io import columns
from ipfsurv.solvers.arrays import Floats, Mask

Amounts = tuple[float, float, float]
"""Rows, deaths and time."""

MISSING = "missing "
NO_EXPOSURE = "deaths without exposure"
NO_POPULATION_ROW, NO_DEATHS_ROW = "with no row of population", "with no row of deaths"
TOTALS, CHANGED = "totals", "selected or changed later"


@dataclass(frozen=True)
class Ledger:
    """`received` is measured on the input and `kept` on the result, so the balance is a real check."""

    received: Amounts
    kept: Amounts
    left_out: Mapping[str, Amounts] = field(default_factory=dict)
    """By reason."""
    rows_like_money: int = 0
    """Rows whose weights look like money, until the user has been told."""

    def __add__(self, other: "Ledger") -> "Ledger":
        def add(a: Amounts, b: Amounts) -> Amounts:
            return a[0] + b[0], a[1] + b[1], a[2] + b[2]

        nothing = (0.0, 0.0, 0.0)
        reasons = {
            reason: add(self.left_out.get(reason, nothing), other.left_out.get(reason, nothing))
            for reason in {**self.left_out, **other.left_out}
        }
        like_money = self.rows_like_money + other.rows_like_money
        return Ledger(add(self.received, other.received), add(self.kept, other.kept), reasons, like_money)

    def attrs(self) -> dict[str, str]:
        """As text, which NetCDF stores and xarray carries along."""
        left_out = {reason: _amounts(amounts) for reason, amounts in self.left_out.items()}
        content = {"received": _amounts(self.received), "kept": _amounts(self.kept), "left_out": left_out}
        like_money = {"rows_like_money": self.rows_like_money} if self.rows_like_money else {}
        return {"ledger": json.dumps(content | like_money)}

    @classmethod
    def of(cls, cube: xr.Dataset) -> "Ledger":
        """The cube's ledger, with any later selection entered; a cube built by hand has left nothing out."""
        deaths, time = _total(cube["deaths"]), _total(cube["exposure"])
        if "ledger" not in cube.attrs:
            return cls((cube["deaths"].size, deaths, time), (cube["deaths"].size, deaths, time))
        try:
            content = json.loads(cube.attrs["ledger"])
            received, kept = _amounts(content["received"]), _amounts(content["kept"])
            left_out = {reason: _amounts(amounts) for reason, amounts in content["left_out"].items()}
            like_money = int(content.get("rows_like_money", 0))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DataError("The cube's 'ledger' attribute is damaged. Delete it, or build the cube again.") from error
        if cube["exposure"].attrs.get("kind") in ("at risk", "unit"):
            time = kept[2]
        if np.allclose([deaths, time], kept[1:], rtol=1e-9, atol=0):
            return cls(received, kept, left_out, like_money)
        change = cls((0, 0, 0), (0, deaths - kept[1], time - kept[2]), {
            CHANGED: (0, kept[1] - deaths, kept[2] - time)
        })  # fmt: skip
        return cls(received, kept, left_out, like_money) + change

    def losses(self, counted: str = "death") -> dict[str, str]:
        """By reason, the rows and deaths left out, in words. Totals and the user's own selections lose nobody."""
        losses = {}
        for reason, (rows, deaths, _) in self.left_out.items():
            counts = " and ".join(plural(count, noun) for count, noun in ((rows, "row"), (deaths, counted)) if count)
            if counts and reason not in (TOTALS, CHANGED):
                losses[reason] = f"{counts} {_in_words(reason)}"
        return losses

    def frame(self, kept: str = "in the cube") -> pd.DataFrame:
        lines = {"in": self.received, kept: self.kept} | {f"left out: {r}": v for r, v in self.left_out.items()}
        frame = pd.DataFrame.from_dict(lines, orient="index", columns=["rows", "deaths", "time"], dtype=float)
        return frame.astype({"rows": np.int64}).rename_axis("ledger")


def _in_words(reason: str) -> str:
    if reason.startswith(MISSING):
        return f"with {reason.removeprefix(MISSING)!r} missing"
    return f"of {reason}" if reason.startswith("zero ") else reason.removeprefix("deaths ")


def _total(values: xr.DataArray) -> float:
    """Skipping NaN costs a copy, so it is done only where there is one."""
    total = float(values.sum(skipna=False))
    return float(values.sum()) if np.isnan(total) else total


def _amounts(values: Any) -> Amounts:
    rows, deaths, time = map(float, values)
    return rows, deaths, time


@public
def ledger(cube: xr.Dataset) -> pd.DataFrame:
    """Account for every row, death and unit of time behind a cube.

    Parameters
    ----------
    cube : xarray.Dataset
        Deaths and exposure.

    Returns
    -------
    pandas.DataFrame
        `rows`, `deaths` and `time`. The line "in" equals "in the cube" plus the lines "left out: <reason>".

    Examples
    --------
    >>> import ipfsurv as ips
    >>> records = ips.load_dataset("leukemia")
    >>> cube = ips.tabulate(records, time="weeks", event="relapse", breaks=[0, 10, 30])
    >>> ips.ledger(cube)["time"].to_dict()
    {'in': 541.0, 'in the cube': 528.0, 'left out: after the last break': 13.0}
    """
    if not isinstance(cube, xr.Dataset) or not {"deaths", "exposure"} <= set(cube.data_vars):
        raise DataError("ledger takes a cube with deaths and exposure. A fit has its own, as fit.ledger.")
    return Ledger.of(cube).frame()


ZERO_LENGTH, ZERO_WEIGHT = "zero length", "zero weight"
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
    """The ledger of rows that were taken out before these came in."""
    weights_like_money: bool = False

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

    def drop_missing(self, gaps: Mapping[str | None, Mask | None] | Mapping[str, Mask | None]) -> None:
        """Leave out or refuse the rows that lack a value. `gaps` has, by column, where they are: None for nowhere."""
        for name, where in gaps.items():
            if where is not None and self.keep is not None and self.missing == "raise":
                where = where & self.keep
            if self.missing == "raise" and where is not None and where.any():
                raise DataError(
                    f"Column {name!r} is missing in {columns.name_rows(self.index, where)}. Fill it in, or leave "
                    "such rows out with missing='drop'."
                )
            self.drop(MISSING + str(name), where)

    def is_kept(self) -> Mask:
        return np.ones(len(self.index), bool) if self.keep is None else self.keep

    def among_all(self, where: Mask) -> Mask:
        """A choice among the rows that are kept, as one among all that came in."""
        if self.keep is None:
            return where
        chosen = np.zeros(len(self.index), bool)
        chosen[self.keep] = where
        return chosen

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
        like_money = len(self.index) if self.weights_like_money else 0
        own = Ledger(received, (rows, float(deaths), float(time)), self.left_out, like_money)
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


def warn_of_deaths_without_exposure(lost: float, where: str) -> None:
    """No finite hazard explains a death where there is no time at risk, so a fit leaves it out."""
    warn(f"Left out {plural(lost, 'death')} without exposure, {where}.")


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
