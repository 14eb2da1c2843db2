"""What offices write in place of a number, or after one."""

import re
from dataclasses import dataclass, field

import pandas as pd

from ipfsurv.errors import listing, plural, warn
from ipfsurv.io.cleaning.distinct import Distinct
from ipfsurv.io.cleaning.numbers import NUMBER, are_numbers

MISSING = ("", ".", "..", "...", "…", "na", "n/a", "n.a.", "nan", "<na>", "null", "#n/a", "\\n")
WITHHELD = ("suppressed", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
NOT_A_NUMBER = (
    *("-", "--", "–", "—", "*", "**", ":", "?", "[x]", "[c]", "[z]", "none", "nat", "missing", "unknown"),
    *("unreliable", "not applicable", "not available"),
)
"""Missing among numbers or dates; among text, a level like any other."""
NOTE = re.compile(r"(source|(foot)?notes?|data source|copyright|generated|exported)\b.*[: ]|[*†‡©#]+ ?\w|---", re.I)
"""A note under a table starts like this."""

_FLAG = r" ?[bcdefimnprsuvz]{1,3}| ?\[[a-z]{1,2}\]| ?\(Unreliable\)| ?[*†‡]{1,3}"
"""Eurostat's letters, the Office for National Statistics' brackets, CDC WONDER's caution, and footnote signs."""
FLAGGED = f"(?:{NUMBER}|:)(?:{_FLAG})"


def flagged(cells: Distinct) -> pd.Series | None:
    """Which values are numbers with a flag, such as 84.6 p. None unless some are, and all else is numbers or gaps."""
    first = cells.values.iloc[:50]
    if 2 * first.str.contains("^[-+.,:0-9]").sum() <= len(first):
        return None
    if not cells.values.str.contains(f"[0-9:](?:{_FLAG})$").any():
        return None
    found = cells.values.str.fullmatch(FLAGGED)
    rest = cells.values[~found]
    return found if (are_numbers(rest) | rest.str.lower().isin(NOT_A_NUMBER)).all() else None


def proves_flags(cells: Distinct, found: pd.Series) -> bool:
    """Whether the column holds measurements, and not labels such as 2 b or 10 m."""
    if cells.values.str.startswith(":").any() or cells.values.str.endswith("(Unreliable)").any():
        return True
    plain = cells.values[~found]
    return cells.share(found) <= 0.5 and len(plain) > 0 and plain.str.contains("[0-9][.,][0-9]|[0-9]{3}").mean() > 0.5


def without_flags(cells: Distinct, found: pd.Series) -> Distinct:
    return cells.read_as(cells.values.mask(found, cells.values.str.replace(f"(?:{_FLAG})$", "", regex=True)))


@dataclass
class Tally:
    """Marks of one kind, gathered over the columns so that a file gets one warning for them."""

    outcome: str
    columns: dict[str, int] = field(default_factory=dict)
    """How many cells each has."""
    first_lines: dict[str, int] = field(default_factory=dict)
    """Of each mark."""

    def add(self, column: str, cells: Distinct, marked: pd.Series, examples: int = 8) -> None:
        self.columns[column] = self.columns.get(column, 0) + int(cells.counts()[marked.to_numpy(bool)].sum())
        for line, mark in cells.values[marked].drop_duplicates().iloc[:examples].items():
            self.first_lines[mark] = min(line, self.first_lines.get(mark, line))

    def announce(self) -> None:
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
