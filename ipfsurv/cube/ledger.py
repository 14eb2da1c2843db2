"""The ledger: rows, deaths and time that came in = those in the cube + those left out, by reason."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.errors import DataError, plural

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
