"""Recognise what statistical offices write in place of a number, or after one."""

import re
from dataclasses import dataclass, field

import pandas as pd

from ipfsurv.errors import listing, plural, warn
from ipfsurv.io.cleaning.distinct import Distinct
from ipfsurv.io.cleaning.numbers import NUMBER, are_numbers

MISSING = ("", ".", "..", "...", "…", "na", "n/a", "n.a.", "nan", "<na>", "null", "#n/a", "\\n")
"""These are missing in any column. Like the next two lists, they are compared in lower case."""
WITHHELD = ("suppressed", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
"""These too are missing in any column, but with a warning."""
NOT_A_NUMBER = (
    *("-", "--", "–", "—", "*", "**", ":", "?", "[x]", "[c]", "[z]", "none", "nat", "missing", "unknown"),
    *("unreliable", "not applicable", "not available"),
)
"""These placeholders are missing among numbers or dates. Among text, each is a level like any other."""
NOTE = re.compile(r"(source|(foot)?notes?|data source|copyright|generated|exported)\b.*[: ]|[*†‡©#]+ ?\w|---", re.I)
"""A note under a table starts with a word such as "Source:", with a footnote's sign, or with a ruled line."""

_FLAG = r" ?[bcdefimnprsuvz]{1,3}| ?\[[a-z]{1,2}\]| ?\(Unreliable\)| ?[*†‡]{1,3}"
"""A flag is Eurostat's letters, the UK ONS's brackets, CDC WONDER's caution, or a footnote's sign."""
FLAGGED = f"(?:{NUMBER}|:)(?:{_FLAG})"
"""A flag follows a number, or the colon that Eurostat writes for a missing one."""
_MEASUREMENT = "[0-9][.,][0-9]|[0-9]{3}"
"""A number with decimals, or with three digits, is unlikely to be a label."""


def are_placeholders(values: pd.Series) -> pd.Series:
    return values.str.lower().isin(NOT_A_NUMBER)


def flagged(cells: Distinct) -> pd.Series | None:
    """Say which values have a flag, as 84.6 p does. Return None unless some do, and all else is numbers or gaps."""
    # Two quick looks spare most columns the long pattern.
    start_as_numbers = cells.values.iloc[:50].str.contains("^[-+.,:0-9]")
    if 2 * start_as_numbers.sum() <= len(start_as_numbers):
        return None
    if not cells.values.str.contains(f"[0-9:](?:{_FLAG})$").any():
        return None

    found = cells.values.str.fullmatch(FLAGGED)
    rest = cells.values[~found]
    return found if (are_numbers(rest) | are_placeholders(rest)).all() else None


def proves_flags(cells: Distinct, found: pd.Series) -> bool:
    """Say whether a column with flags holds measurements, and not labels such as 2 b or 10 m."""
    if cells.values.str.startswith(":").any() or cells.values.str.endswith("(Unreliable)").any():
        return True

    unflagged = cells.values[~found]
    if cells.share(found) > 0.5 or not len(unflagged):
        return False
    return unflagged.str.contains(_MEASUREMENT).mean() > 0.5


def without_flags(cells: Distinct, found: pd.Series) -> Distinct:
    bare = cells.values.str.replace(f"(?:{_FLAG})$", "", regex=True)
    return cells.read_as(cells.values.mask(found, bare))


@dataclass
class Tally:
    """A tally gathers marks of one kind over the columns, so that a file gets one warning for them."""

    outcome: str
    columns: dict[str, int] = field(default_factory=dict)
    """This counts the marked cells of each column."""
    first_lines: dict[str, int] = field(default_factory=dict)
    """This gives the line on which each mark is first seen."""

    def add(self, column: str, cells: Distinct, marked: pd.Series, examples: int = 8) -> None:
        n_marked = int(cells.counts()[marked.to_numpy(bool)].sum())
        self.columns[column] = self.columns.get(column, 0) + n_marked

        for line, mark in cells.values[marked].drop_duplicates().iloc[:examples].items():
            self.first_lines[mark] = min(line, self.first_lines.get(mark, line))

    def announce(self) -> None:
        """Warn of the marks gathered so far, and start again."""
        if not self.columns:
            return

        several = len(self.columns) > 1
        where = f"Columns {listing(self.columns, 3)} have" if several else f"Column {listing(self.columns)} has"
        amount = plural(sum(self.columns.values()), "cell" if several else "row")
        warn(
            f"{where} {listing(self.first_lines, 4)} in {amount}, first on line {min(self.first_lines.values())}: "
            f"{self.outcome}."
        )
        self.columns, self.first_lines = {}, {}
