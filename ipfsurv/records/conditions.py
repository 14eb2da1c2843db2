"""Conditions that select records, or the levels of a dimension: some levels, or a range of numbers or dates."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import Account
from ipfsurv.errors import DataError
from ipfsurv.io import columns
from ipfsurv.labels.levels import digits_as_numbers
from ipfsurv.labels.matching import match_labels
from ipfsurv.solvers.arrays import Mask


class _Range(NamedTuple):
    """An end that was left open is infinite."""

    low: float
    high: float


@dataclass(frozen=True)
class Condition:
    """This is one --where of the command. Its `text` is like F,M or 40:99 or 2010-01-01:2014-12-31."""

    name: str
    text: str

    def __post_init__(self) -> None:
        if not self.levels:
            raise DataError(f"{self} names no values.")

    def __str__(self) -> str:
        return f"--where {self.name}={self.text}"

    @property
    def levels(self) -> list[str]:
        """These are the parts of the text between commas. Each is a value or a range."""
        return [level.strip() for level in self.text.split(",") if level.strip()]

    def is_range(self, column: pd.Series) -> bool:
        """Say whether the text is read as ranges, and not as levels. On dates it always is."""
        if columns.is_dates(column):
            return True
        return ":" in self.text and (columns.is_numeric(column) or _has_only_digits(column))

    def holds(self, column: pd.Series) -> Mask:
        """Find the rows that meet the condition. A range includes both its ends, and either may be left open."""
        if columns.is_dates(column):
            return self._holds_for_dates(column)
        if columns.is_numeric(column) or self.is_range(column):
            return self._holds_for_numbers(column)
        return self._holds_for_labels(column)

    def _holds_for_dates(self, column: pd.Series) -> Mask:
        days = columns.days(column)
        ranges = self._ranges(_range_of_days, kind="dates", example="2010-01-01:2014-12-31")
        return np.logical_or.reduce([(days >= low) & (days < high) for low, high in ranges])

    def _holds_for_numbers(self, column: pd.Series) -> Mask:
        numbers = columns.numbers(column, infinite=True)
        ranges = self._ranges(_range_of_numbers, kind="numbers", example="40:99")
        return np.logical_or.reduce([(numbers >= low) & (numbers <= high) for low, high in ranges])

    def _holds_for_labels(self, column: pd.Series) -> Mask:
        wanted = {self.text, *self.levels}  # the whole text may be one label with a comma in it
        codes, labels = pd.factorize(column)

        # The code 01 may be asked for as 1, unless that is a code too.
        if digits_as_numbers(labels):
            wanted = {labels[place] for place in match_labels(wanted, labels) if place >= 0}

        is_wanted = [str(label) in wanted for label in labels]
        is_wanted.append(False)  # a missing value has the code −1, and so takes the last entry
        return np.array(is_wanted)[codes]

    def _ranges(self, read: Callable[[str, str], _Range], *, kind: str, example: str) -> list[_Range]:
        """Read each part of the text as a range. A single value is a range from itself to itself."""
        ranges = []
        try:
            for part in self.levels:
                low, high = part.split(":") if ":" in part else (part, part)
                ranges.append(read(low, high))
        except (ValueError, TypeError):
            raise DataError(
                f"Cannot read {self}, since {self.name!r} holds {kind}. A range is like {example}."
            ) from None
        return ranges


def _has_only_digits(column: pd.Series) -> bool:
    return digits_as_numbers(column.dropna().unique()) is not None


def _range_of_numbers(low: str, high: str) -> _Range:
    return _Range(float(low or "-inf"), float(high or "inf"))


def _range_of_days(low: str, high: str) -> _Range:
    """The range runs from the start of the first day, month or year to the start of the one after the last."""
    start = -np.inf
    if low:
        start = _first_day(_period(low))

    end = np.inf
    if high:
        end = _first_day(_period(high) + 1)  # 1 is in the unit of the text: after 2014 comes 2015

    return _Range(start, end)


def _period(text: str) -> np.datetime64:
    """Read a year, a month or a day. NumPy alone would take 20100101 for a year, and would also allow an hour."""
    if not re.fullmatch(r"\d{4}(-\d\d){0,2}", text.strip()):
        raise ValueError(text)
    return np.datetime64(text.strip())


def _first_day(period: np.datetime64) -> float:
    return float(period.astype("datetime64[D]").astype(float))


def select_rows(frame: pd.DataFrame, conditions: Sequence[Condition], account: Account) -> None:
    """Leave the rows that fail a condition out of the account."""
    for condition in conditions:
        column = frame[condition.name]
        is_missing = column.isna().to_numpy()

        # An empty column does not show whether it is for labels, numbers or dates, so the text is not read.
        if not is_missing.all():
            account.drop(f"outside {condition}", ~condition.holds(column) & ~is_missing)

    # A missing value matters only in a row that no other condition has left out.
    for condition in conditions:
        is_missing = frame[condition.name].isna().to_numpy()
        account.drop_missing({condition.name: is_missing})
