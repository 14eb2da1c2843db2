"""Conditions that select records, or the levels of a dimension: some levels, or a range of numbers or dates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import Account
from ipfsurv.errors import DataError
from ipfsurv.io import columns
from ipfsurv.solvers.arrays import Mask


@dataclass(frozen=True)
class Condition:
    """As the command's --where gives it. The `text` is like F,M or 40:99 or 2010-01-01:2014-12-31."""

    name: str
    text: str

    def __post_init__(self) -> None:
        if not self.levels:
            raise DataError(f"{self} names no values.")

    def __str__(self) -> str:
        return f"--where {self.name}={self.text}"

    @property
    def levels(self) -> list[str]:
        return [level.strip() for level in self.text.split(",") if level.strip()]

    def is_range(self, column: pd.Series) -> bool:
        return columns.is_dates(column) or (":" in self.text and columns.is_numeric(column))

    def holds(self, column: pd.Series) -> Mask:
        """A range includes both its ends, and either may be left open."""
        if columns.is_dates(column):
            days = columns.days(column)
            return np.logical_or.reduce([(days >= low) & (days < high) for low, high in self._ranges(_days)])
        if columns.is_numeric(column):
            numbers = columns.numbers(column, infinite=True)
            return np.logical_or.reduce([(numbers >= low) & (numbers <= high) for low, high in self._ranges(_numbers)])
        codes, labels = pd.factorize(column)
        wanted = {self.text, *self.levels}
        return np.array([*(str(label) in wanted for label in labels), False])[codes]

    def _ranges(self, read: Any) -> list[tuple[float, float]]:
        """A single value is a range from itself to itself."""
        try:
            return [read(*(part.split(":") if ":" in part else [part, part])) for part in self.levels]
        except (ValueError, TypeError):
            kind, like = ("dates", "2010-01-01:2014-12-31") if read is _days else ("numbers", "40:99")
            raise DataError(f"Cannot read {self}, since {self.name!r} holds {kind}. A range is like {like}.") from None


def _numbers(low: str, high: str) -> tuple[float, float]:
    return float(low or "-inf"), float(high or "inf")


def _days(low: str, high: str) -> tuple[float, float]:
    """From the start of the first day, month or year to the end of the last."""
    start = np.datetime64(low.strip()).astype("datetime64[D]").astype(float) if low else -np.inf
    end = (np.datetime64(high.strip()) + 1).astype("datetime64[D]").astype(float) if high else np.inf
    return float(start), float(end)


def select_rows(frame: pd.DataFrame, conditions: Sequence[Condition], account: Account) -> None:
    """Leave the rows that fail a condition out of the account."""
    for condition in conditions:
        column = frame[condition.name]
        is_missing = column.isna().to_numpy()
        if not is_missing.all():
            account.drop(f"outside {condition}", ~condition.holds(column) & ~is_missing)
    for condition in conditions:
        account.drop_missing({condition.name: frame[condition.name].isna().to_numpy() & account.is_kept()})
