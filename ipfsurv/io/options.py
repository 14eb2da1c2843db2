"""These options settle what is ambiguous in a file, such as which of its tables to read."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any

from ipfsurv.errors import DataError, listing
from ipfsurv.io.totals.choice import named_columns
from ipfsurv.labels.names import find_name, match_name
from ipfsurv.wording import named, option, option_of

_EXAMINED = 30
"""This many columns, and as many more of labels, are looked at even if they are not asked for."""


@dataclass(frozen=True)
class ReadOptions:
    """These are the options of `read_table`, which describes them, and two that only the commands set."""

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
    """Rows will be grouped by these columns. If they are text they come as categories, and need no second coding."""
    keeps_missing_codes: bool = False
    """A copy of a file keeps the answers that the file declares to be missing, such as "refused"."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"{named('decimal')} must be '.' or ',', but is {self.decimal!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(f"{named('separator')} must be one character, such as ';', but is {self.separator!r}.")

        lines = self.header_rows
        if self.last_row is not None:
            lines.append(self.last_row)
        if not all(isinstance(line, Integral) for line in lines) or any(a > b for a, b in pairwise(lines)):
            raise DataError(
                f"{named('header_row')} and {named('last_row')} must be the numbers of lines, in order, but are "
                f"{listing(lines)}."
            )

        if not all(isinstance(name, str) and name.strip() for name in (*(self.names or ()), *self.wide)):
            raise DataError("names and wide must be names for columns, as text.")
        if self.value is not None and not self.wide:
            raise DataError(
                f"{option('value')} is for a wide table. Also name what runs across it, with {option('wide')}."
            )

    @property
    def header_rows(self) -> list[int]:
        """List the lines of the header, whether one, several or none were given."""
        if isinstance(self.header_row, Iterable):
            return list(self.header_row)
        return [] if self.header_row is None else [self.header_row]


def columns_to_examine(names: Sequence[Any], options: ReadOptions, of_values: Collection[Any]) -> list[Any]:
    """List the columns that are wanted, and some others, which may mark the totals or show the decimal mark.

    The others are the first few, and the first few after them that are not among the columns `of_values`.
    """
    if options.columns is None or len(names) <= _EXAMINED:
        return list(names)

    # A name that matches nothing gets an error later, which offers all the names that there are.
    kept = {match_name(name, names) for name in (*options.columns, *options.text)}
    if None in kept:
        return list(names)

    of_labels = [name for name in names[_EXAMINED:] if name not in of_values]
    kept.update(names[:_EXAMINED], of_labels[:_EXAMINED])
    kept.update(match_name(name, names) for name in named_columns())  # those in `totals`
    return [name for name in names if name in kept]


def choose_table(names: Collection[str], sheet: str | None, file: str) -> str:
    """Return the name of the table that `sheet` asks for, or else of the file's only one."""
    if not names:
        raise DataError(f"{file} holds no table.")
    if sheet is not None:
        return find_name(sheet, names, "table")
    if len(names) > 1:
        raise DataError(
            f"{file} holds several tables: {listing(names, 20)}. Choose one with {option_of('read_table', 'sheet')}."
        )
    return next(iter(names))
