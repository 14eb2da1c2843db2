"""Whether a column of text holds numbers, dates or labels, and its values as such."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, warn
from ipfsurv.io.cleaning import dates, numbers
from ipfsurv.io.cleaning.apostrophes import unmarked, which_are_marked
from ipfsurv.io.cleaning.distinct import TEXT, Distinct
from ipfsurv.io.cleaning.marks import NOT_A_NUMBER
from ipfsurv.io.options import ReadOptions
from ipfsurv.labels.bands import could_be_interval, interval_order, turned_into_dates
from ipfsurv.labels.levels import level_key, lookalikes
from ipfsurv.wording import option_of


class Spellings:
    """Gives each level of a column its commonest spelling. The choices hold from one part of a file to the next."""

    def __init__(self) -> None:
        self._chosen: dict[str, str] = {}
        self._are_kept_apart = False
        self._unlisted: Iterable[str] | None = None
        """The labels of a first part that needed no merging. A column of ids is listed only if more parts follow."""

    def merged(self, cells: Distinct, column: str) -> pd.Series:
        values = cells.values
        is_first_part = not self._chosen and self._unlisted is None
        if is_first_part and _in_one_case(values):
            self._unlisted = values
            return values
        if self._unlisted is not None:
            self._chosen, self._unlisted = {level_key(label): label for label in self._unlisted}, None
        changes = {}
        for label in _commonest_first(cells):
            if (usual := self._chosen.setdefault(level_key(label), label)) != label:
                changes[label] = usual

        # Where nothing else tells the levels apart, as with the arms T and t, their case must be what does.
        if is_first_part and changes and len(self._chosen) == 1:
            self._are_kept_apart = True
        if not changes or self._are_kept_apart:
            return values
        warn(
            f"Column {column!r} has levels that differ only by case or spaces: {listing(changes)} read as "
            f"{listing(dict.fromkeys(changes.values()))}. To keep them apart, pass "
            f"{option_of('read_table', 'text', [column])}."
        )
        return values.mask(values.isin(changes), values.map(changes))


def _commonest_first(cells: Distinct) -> list[str]:
    """List the distinct labels. Their rows are counted only if there are rival spellings, between which to choose."""
    codes, labels = pd.factorize(cells.values)
    if not lookalikes(labels):
        return list(labels)
    return list(labels[np.argsort(-np.bincount(codes, cells.counts()), kind="stable")])


def _in_one_case(values: pd.Series) -> bool:
    """Whether all are ASCII without spaces, and without capitals or without small letters: then none are alike."""
    return not (values.str.contains("[^!-`{-~]").any() and values.str.contains("[^!-@[-~]").any())


LONG_COLUMN = 2000
"""Rows from which ISO dates and decimal commas are first tried in one cast by Arrow."""

_MOST = 0.8
"""The share of a column's cells that shows its kind, whatever the rest are."""
_EVIDENCE_ROWS = 20_000
"""Searched for any sign of a decimal mark or a date, before a whole column is."""


class ColumnTypes:
    """What is decided on one part of a file holds for the rest.

    The `separator` of a text file is evidence of its decimal mark.
    """

    def __init__(self, options: ReadOptions, separator: str | None, has_apostrophes: bool) -> None:
        self.options, self.separator = options, separator
        self.has_apostrophes = has_apostrophes
        """In a text file or a sheet, an apostrophe may mark a cell as text."""
        self.kinds: dict[str, str] = {}
        """By column: "number", "date" or "text"."""
        self.decimals: dict[str, str] = {}
        self.day_first: dict[str, bool] = {}
        self.spellings: dict[str, Spellings] = defaultdict(Spellings)
        self.marks_in_file: set[str] = set()
        self.orders_in_file: set[bool] = set()
        self.date_reader = dates.DateReader()

    def first_try(self, cells: Distinct, name: str) -> Distinct | None:
        """The values of a column that needs no cleaning."""
        found = self._plain_numbers(cells, name)
        return self._iso_dates(cells, name) if found is None and len(cells) >= LONG_COLUMN else found

    def second_try(self, cells: Distinct, name: str) -> Distinct | None:
        """The values of a column that is all numbers once it is trimmed and its gaps are left out."""
        found = self._plain_numbers(cells, name)
        return self._decimal_commas(cells, name) if found is None and len(cells) >= LONG_COLUMN else found

    def gather_evidence(self, cells: dict[str, Distinct], typed: dict[str, Distinct]) -> None:
        """Note the decimal marks and orders of day and month that some column proves, for those that do not."""
        for name, column in cells.items():
            if name in typed and typed[name].values.dtype.kind != "f":
                continue  # whole numbers and ISO dates prove nothing
            if self.decimals.get(name) in self.marks_in_file or self.day_first.get(name) in self.orders_in_file:
                continue
            if not column.values.iloc[:_EVIDENCE_ROWS].str.contains("[0-9][-/.,]|[.,][0-9]").any():
                continue
            sample = column.head(_EVIDENCE_ROWS)
            if sample.share(numbers.are_numbers(sample.values)) >= _MOST:
                self.marks_in_file |= set(numbers.decimal_marks(sample.values))
            elif _mostly_dates(sample):
                self.orders_in_file |= dates.day_orders(sample.values)

    def provisional(self, cells: Distinct, name: str) -> Distinct:
        """A column's numbers, if it has nothing else; or else its text."""
        if self.kinds.get(name, "number") != "number" or _is_code(cells):
            return cells
        first = cells.values.iloc[:50]
        if not (first.str.fullmatch("[-+.,0-9 '’eE]+") | first.str.lower().isin(NOT_A_NUMBER)).all():
            return cells
        meant = cells.where(~cells.values.str.lower().isin(NOT_A_NUMBER))
        if (plain := self._plain_numbers(meant, name)) is not None:
            return plain
        try:
            return self._numbers(meant, name) if numbers.are_numbers(meant.values).all() else cells
        except DataError:  # raised again if the column is wanted
            return cells

    def mark_empty_columns(self, cells: dict[str, Distinct], typed: dict[str, Distinct]) -> None:
        """A column of nothing but ":" holds numbers, if the sign stands for missing ones in another."""
        signs = [sign for sign in NOT_A_NUMBER if self.options.wide or not any(c.isalpha() for c in sign)]
        heads = {name: c.values.iloc[:_EVIDENCE_ROWS] for name, c in cells.items() if name not in {*typed, *self.kinds}}
        gaps = {name: values.str.lower().isin(signs) for name, values in heads.items()}
        mixed = [heads[name][~found] for name, found in gaps.items() if found.any() and not found.all()]
        if self.options.wide or any(numbers.are_numbers(rest).all() for rest in mixed):
            self.kinds |= {name: "number" for name, found in gaps.items() if len(found) and found.all()}

    def convert(self, cells: Distinct, name: str) -> Distinct:
        """Any column. Unless it is text, the signs that stand in place of a number are left out."""
        meant = cells.where(~cells.values.str.lower().isin(NOT_A_NUMBER))
        meant = meant.read_as(_in_ascii_digits(meant.values))
        undecided = name not in self.kinds and len(cells) > 0
        if undecided and (self._has_format(meant) or _mostly_dates(meant.head(_EVIDENCE_ROWS))):
            self.kinds[name] = "date"
        if self.kinds.get(name) == "date":
            return self._dates(meant, name)
        if self.kinds.get(name) == "number" and _is_code(meant):
            warn(
                f"Column {name!r} is read as numbers, but from line {cells.lines[0]} on it has codes, whose leading "
                f"zeros are lost. To keep them, pass {option_of('read_table', 'text', [name])}."
            )
        if self.kinds.get(name) == "number" and (plain := self._plain_numbers(meant, name)) is not None:
            return plain
        numeric = numbers.are_numbers(meant.values)
        if undecided:
            self.kinds[name] = "number" if len(meant) and numeric.all() and not _is_code(meant) else "text"
        if self.kinds.get(name) == "text":
            strays = numeric.index[~numeric] if meant.share(numeric) >= _MOST else numeric.index[:0]
            return self._text(cells, name, strays)
        if not numeric.all():
            odd = meant.values[~numeric]
            raise DataError(
                f"Column {name!r}, line {odd.index[0]}: found {odd.iloc[0]!r} after many numbers. Correct it, list it "
                f"in {option_of('read_table', 'na_values')}, or read the column as text with "
                f"{option_of('read_table', 'text')}."
            )
        return self._numbers(meant, name)

    def _plain_numbers(self, cells: Distinct, name: str) -> Distinct | None:
        """The quick way, for a column of numbers as Python writes them."""
        if not self._may_be_numbers(cells, name):
            return None
        try:
            read = numbers.plain_numbers(cells.values)
        except ValueError:
            return None
        if not len(read):
            return cells.read_as(read.astype(float))
        if read.dtype.kind == "f":
            if self._first_mark(cells, name) != ".":
                return None
            self.decimals[name] = "."
        self.kinds[name] = "number"
        return cells.read_as(read)

    def _decimal_commas(self, cells: Distinct, name: str) -> Distinct | None:
        if not self._may_be_numbers(cells, name) or self._first_mark(cells, name) != ",":
            return None
        if (read := numbers.with_decimal_commas(cells.values)) is None:
            return None
        self.kinds[name], self.decimals[name] = "number", ","
        return cells.read_as(read)

    def _iso_dates(self, cells: Distinct, name: str) -> Distinct | None:
        if self.kinds.get(name, "date") != "date" or self._has_format(cells):
            return None
        if (read := dates.iso_dates(cells.values)) is None:
            return None
        self.kinds[name] = "date"
        return cells.read_as(read)

    def _may_be_numbers(self, cells: Distinct, name: str) -> bool:
        return self.kinds.get(name, "number") == "number" and not self._has_format(cells) and not _is_code(cells)

    def _first_mark(self, cells: Distinct, name: str) -> str | None:
        """The column's decimal mark, if it is known already or its first rows show it."""
        known = self.options.decimal or self.decimals.get(name)
        return known or numbers.first_decimal_mark(cells.head(1000).values.tolist())

    def _has_format(self, cells: Distinct) -> bool:
        if not (date_format := self.options.date_format):
            return False
        sample = cells.head(50)
        return sample.share([dates.fits_format(text, date_format) for text in sample.values]) >= _MOST

    def _numbers(self, cells: Distinct, name: str) -> Distinct:
        decimal = self.options.decimal or self.decimals.get(name)
        if decimal := decimal or numbers.choose_decimal(cells.values, name, self.marks_in_file, self.separator):
            self.decimals[name] = decimal
        return cells.read_as(numbers.to_numbers(cells.values, name, decimal or "."))

    def _dates(self, cells: Distinct, name: str) -> Distinct:
        day_first = self.day_first.get(name, self.options.day_first)
        if day_first is None:
            own = dates.day_orders(cells.values)
            if len(own) > 1:
                raise DataError(
                    f"Column {name!r} has dates with the day first and with the month first. Use one order."
                )
            if len(orders := own or self.orders_in_file) == 1:
                day_first = self.day_first[name] = next(iter(orders))
        date_format = self.options.date_format if self._has_format(cells) else None
        if date_format is None and len(cells) >= LONG_COLUMN:
            read = dates.iso_dates(dates.year_first(cells.values, day_first))
            if read is not None:
                return cells.read_as(read)
        return cells.read_as(self.date_reader.read(cells.values, name, day_first, date_format))

    def _text(self, cells: Distinct, name: str, strays: pd.Index) -> Distinct:
        """`strays` are the lines of the words in a column that is otherwise numbers."""
        labels = self.spellings[name].merged(cells.read_as(numbers.as_written(cells.values)), name)
        if self.has_apostrophes and (are_marked := which_are_marked(labels)).any():
            labels, strays = unmarked(labels), strays.difference(labels.index[are_marked])

        distinct = list(labels.unique()) if len(labels) and could_be_interval(labels.iloc[0]) else []
        if order := interval_order(distinct):
            return cells.read_as(pd.Series(pd.Categorical(labels.tolist(), order, ordered=True), index=labels.index))
        if message := turned_into_dates(distinct):
            warn(f"Column {name!r} has the labels {message}")
        elif len(strays):
            warn(
                f"Column {name!r} is mostly numbers, but is read as text because of "
                f"{listing(labels[strays].unique(), 3)} (first on line {strays[0]}). Correct those cells, or list "
                f"them in {option_of('read_table', 'na_values')}."
            )
        return cells.read_as(as_labels(labels))


def as_labels(cells: pd.Series) -> pd.Series:
    return cells.astype(pd.Series([""]).dtype)  # whichever type this pandas gives to text


def _in_ascii_digits(values: pd.Series) -> pd.Series:
    if not values.str.contains("[−０-９]").any():
        return values
    values = values.str.replace("−", "-", regex=False)
    return values.str.normalize("NFKC").astype(TEXT) if values.str.contains("[０-９]").any() else values


def _mostly_dates(cells: Distinct) -> bool:
    # The long pattern takes milliseconds to compile, and every date has a year.
    if not cells.values.str.contains("[0-9]{2}.*[0-9]|[0-9].*[0-9]{2}").any():
        return False
    return cells.share(cells.values.str.lower().str.fullmatch(dates.DATE)) >= _MOST


def _is_code(cells: Distinct) -> bool:
    """Say whether a column is digits that would not survive as numbers. Its first cells settle this for most."""
    if not all(text.isascii() and text.isdigit() for text in cells.values.iloc[:20].tolist()):
        return False
    return numbers.are_codes(cells.values)
