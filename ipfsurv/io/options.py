"""What a user can say about a file where it is ambiguous, and how column names are matched."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any

from ipfsurv.errors import DataError, listing, unknown


@dataclass(frozen=True)
class ReadOptions:
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header_row: int | Sequence[int] | None = None
    last_row: int | None = None
    names: Sequence[str] | None = None
    wide: Sequence[str] = ()
    value: str | None = None
    keep_totals: bool = False
    decimal: str | None = None
    day_first: bool | None = None
    date_format: str | None = None
    na_values: Sequence[str] = ()
    text: Sequence[str] = ()
    columns: Sequence[str] | None = None
    groups: Sequence[str] = ()
    """Columns by which rows will be grouped. If they are text they come as categories, and need no second coding."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', but is {self.decimal!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(f"separator must be one character, such as ';', but is {self.separator!r}.")
        lines = [*self.header_rows, *([] if self.last_row is None else [self.last_row])]
        if not all(isinstance(line, Integral) for line in lines) or any(a > b for a, b in pairwise(lines)):
            raise DataError(
                f"header_row and last_row must be the numbers of lines, in order, but are {listing(lines)}."
            )
        if not all(isinstance(name, str) and name.strip() for name in (*(self.names or ()), *self.wide)):
            raise DataError("names and wide must be names for columns, as text.")
        if self.value is not None and not self.wide:
            raise DataError("value= (--value) is for a wide table. Also name what runs across it, with wide= (--wide).")

    @property
    def header_rows(self) -> list[int]:
        if isinstance(self.header_row, Iterable):
            return list(self.header_row)
        return [] if self.header_row is None else [self.header_row]


def as_names(names: Any) -> list[Any]:
    """One name or several, as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _loosely(name: Any) -> list[str]:
    return str(name).casefold().replace("_", " ").split()


def match_name(name: Any, available: Iterable[Any]) -> Any:
    """The column of this name, or else the only one that differs in case or spacing; None if there is neither."""
    columns = list(available)
    if columns.count(name) > 1:
        raise DataError(f"Two columns are called {name!r}. Rename one.")
    if name in columns:
        return name
    wanted = str(name).strip()
    # In a life table, lx and Lx are different quantities.
    alike = [c for c in columns if _loosely(c) == _loosely(wanted) and {c, wanted} != {"lx", "Lx"}]
    if len(alike) > 1:
        raise DataError(f"{name!r} could mean any of the columns {listing(alike)}. Give the name exactly.")
    return alike[0] if alike else None


def find_name(name: Any, available: Iterable[Any], what: str = "column") -> Any:
    columns = list(available)
    if (found := match_name(name, columns)) is None:
        raise DataError(unknown(what, name, columns))
    return found
