"""Decide whether a column of text holds numbers, dates or labels, and read its values as such."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, warn
from ipfsurv.io.cleaning import dates, numbers
from ipfsurv.io.cleaning.apostrophes import unmarked, which_are_marked
from ipfsurv.io.cleaning.distinct import TEXT, Distinct
from ipfsurv.io.cleaning.marks import NOT_A_NUMBER, are_placeholders
from ipfsurv.io.options import ReadOptions
from ipfsurv.labels.bands import could_be_interval, interval_order, turned_into_dates
from ipfsurv.labels.levels import level_key, lookalikes
from ipfsurv.wording import option_of

LONG_COLUMN = 2000
"""From this many values on, ISO dates and decimal commas are first tried in one cast by Arrow."""

_MOST = 0.8
"""This share of a column's cells shows its kind, whatever the rest are."""
_EVIDENCE_ROWS = 20_000
"""This many rows are searched for a sign of a decimal mark or a date."""
_FIRST_CELLS = 50
"""This many cells are enough to rule out numbers, or to show that a `date_format` fits."""
_FIRST_MARK_ROWS = 1000
"""A column is read the quick way only if its decimal mark shows within this many rows."""

_MARK_BY_DIGIT = "[0-9][-/.,]|[.,][0-9]"
"""Text without this has no decimal mark, and no day and month to put in order."""
_NUMBER_CHARACTERS = "[-+.,0-9 '’eE]+"
_THREE_DIGITS = "[0-9]{2}.*[0-9]|[0-9].*[0-9]{2}"
"""Every date has two digits together for its year, and at least one more for its day."""
_LOWER_OR_ODD, _UPPER_OR_ODD = "[^!-`{-~]", "[^!-@[-~]"
"""These match a small letter and a capital. Each also matches a space, and anything but visible ASCII."""


class Spellings:
    """This gives each level of a column its commonest spelling, and keeps to it in later parts of the file."""

    def __init__(self) -> None:
        self._chosen: dict[str, str] = {}
        self._are_kept_apart = False
        self._unlisted: Iterable[str] | None = None
        """These labels of a first part needed no merging. They may be many, so are listed only if more parts follow."""

    def merged(self, cells: Distinct, column: str) -> pd.Series:
        """Return the values, with one spelling for those that differ only by case or spaces."""
        values = cells.values
        is_first_part = not self._chosen and self._unlisted is None
        if is_first_part and _in_one_case(values):
            self._unlisted = values
            return values

        if self._unlisted is not None:
            self._chosen = {level_key(label): label for label in self._unlisted}
            self._unlisted = None

        changes = {}
        for label in _commonest_first(cells):
            usual = self._chosen.setdefault(level_key(label), label)
            if usual != label:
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

    n_rows = np.bincount(codes, cells.counts())
    return list(labels[np.argsort(-n_rows, kind="stable")])


def _in_one_case(values: pd.Series) -> bool:
    """Say whether all are ASCII without spaces, and in one case. Then no two can differ only by case or spaces."""
    return not (values.str.contains(_LOWER_OR_ODD).any() and values.str.contains(_UPPER_OR_ODD).any())


class ColumnTypes:
    """This gives the columns of one file their types. What it decides on one part of the file holds for the rest.

    The `separator` of a text file is evidence of its decimal mark.
    """

    def __init__(self, options: ReadOptions, separator: str | None, has_apostrophes: bool) -> None:
        self.options, self.separator = options, separator
        self.has_apostrophes = has_apostrophes
        """In a text file or a sheet, an apostrophe may mark a cell as text."""
        self.kinds: dict[str, str] = {}
        """Each column that has been decided is "number", "date" or "text"."""
        self.decimals: dict[str, str] = {}
        self.day_first: dict[str, bool] = {}
        self.spellings: dict[str, Spellings] = defaultdict(Spellings)
        self.marks_in_file: set[str] = set()
        self.orders_in_file: set[bool] = set()
        """This holds True if some column has its days first, and False if some column has its months first."""
        self.date_reader = dates.DateReader()

    def may_be(self, name: str, kind: str) -> bool:
        """Say whether a column is of this kind, or is still undecided."""
        return self.kinds.get(name, kind) == kind

    def first_try(self, cells: Distinct, name: str) -> Distinct | None:
        """Return the values of a column that needs no cleaning, or else None."""
        found = self._plain_numbers(cells, name)
        if found is None and len(cells) >= LONG_COLUMN:
            return self._iso_dates(cells, name)
        return found

    def second_try(self, cells: Distinct, name: str) -> Distinct | None:
        """Return the values of a column that is all numbers now that it has been cleaned, or else None."""
        found = self._plain_numbers(cells, name)
        if found is None and len(cells) >= LONG_COLUMN:
            return self._decimal_commas(cells, name)
        return found

    def gather_evidence(self, cells: dict[str, Distinct], typed: dict[str, Distinct]) -> None:
        """Note the decimal marks and orders of day and month that some column proves, for those that do not."""
        for name, column in cells.items():
            if name in typed and typed[name].values.dtype.kind != "f":
                continue  # whole numbers and ISO dates prove nothing
            if self.decimals.get(name) in self.marks_in_file or self.day_first.get(name) in self.orders_in_file:
                continue  # what it would prove is known
            if not column.values.iloc[:_EVIDENCE_ROWS].str.contains(_MARK_BY_DIGIT).any():
                continue

            sample = column.head(_EVIDENCE_ROWS)
            if sample.share(numbers.are_numbers(sample.values)) >= _MOST:
                self.marks_in_file |= set(numbers.decimal_marks(sample.values))
            elif _mostly_dates(sample):
                self.orders_in_file |= dates.day_orders(sample.values)

    def provisional(self, cells: Distinct, name: str) -> Distinct:
        """Return a column's numbers if it has nothing else, and otherwise its text, for the search for totals."""
        if not self.may_be(name, "number") or _is_code(cells):
            return cells

        first = cells.values.iloc[:_FIRST_CELLS]
        if not (first.str.fullmatch(_NUMBER_CHARACTERS) | are_placeholders(first)).all():
            return cells

        present = cells.where(~are_placeholders(cells.values))
        plain = self._plain_numbers(present, name)
        if plain is not None:
            return plain

        try:
            return self._numbers(present, name) if numbers.are_numbers(present.values).all() else cells
        except DataError:  # raised again if the column is wanted
            return cells

    def mark_empty_columns(self, cells: dict[str, Distinct], typed: dict[str, Distinct]) -> None:
        """Take a column of nothing but signs such as ":" for numbers, if another has such signs among its numbers.

        A wide table needs no such proof, and there a word such as "unknown" counts as a sign too.
        """
        signs = [sign for sign in NOT_A_NUMBER if self.options.wide or not any(map(str.isalpha, sign))]

        empty, beside_signs = [], []
        for name, column in cells.items():
            if name in typed or name in self.kinds:
                continue
            values = column.values.iloc[:_EVIDENCE_ROWS]
            are_signs = values.str.lower().isin(signs)
            if not are_signs.any():
                continue
            if are_signs.all():
                empty.append(name)
            else:
                beside_signs.append(values[~are_signs])

        if self.options.wide or any(numbers.are_numbers(values).all() for values in beside_signs):
            self.kinds |= dict.fromkeys(empty, "number")

    def convert(self, cells: Distinct, name: str) -> Distinct:
        """Read any column as dates, numbers or labels. Placeholders such as "-" are missing, except among labels."""
        present = cells.where(~are_placeholders(cells.values))
        present = present.read_as(_in_ascii_digits(present.values))
        is_undecided = name not in self.kinds and len(cells) > 0

        if is_undecided and (self._has_format(present) or _mostly_dates(present.head(_EVIDENCE_ROWS))):
            self.kinds[name] = "date"
        if self.kinds.get(name) == "date":
            return self._dates(present, name)

        if self.kinds.get(name) == "number":
            _warn_of_lost_zeros(present, name)
            plain = self._plain_numbers(present, name)
            if plain is not None:
                return plain

        numeric = numbers.are_numbers(present.values)
        if is_undecided:
            holds_numbers = len(present) > 0 and numeric.all() and not _is_code(present)
            self.kinds[name] = "number" if holds_numbers else "text"
        if self.kinds.get(name) == "text":
            return self._text(cells, name, _lines_of_stray_words(present, numeric))

        _refuse_words(present, numeric, name)
        return self._numbers(present, name)

    def _plain_numbers(self, cells: Distinct, name: str) -> Distinct | None:
        """Read a column the quick way if it is numbers as Python writes them, or else return None."""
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
                return None  # 2.840 may be thousands
            self.decimals[name] = "."

        self.kinds[name] = "number"
        return cells.read_as(read)

    def _decimal_commas(self, cells: Distinct, name: str) -> Distinct | None:
        if not self._may_be_numbers(cells, name) or self._first_mark(cells, name) != ",":
            return None

        read = numbers.with_decimal_commas(cells.values)
        if read is None:
            return None

        self.kinds[name], self.decimals[name] = "number", ","
        return cells.read_as(read)

    def _iso_dates(self, cells: Distinct, name: str) -> Distinct | None:
        if not self.may_be(name, "date") or self._has_format(cells):
            return None

        read = dates.iso_dates(cells.values)
        if read is None:
            return None

        self.kinds[name] = "date"
        return cells.read_as(read)

    def _may_be_numbers(self, cells: Distinct, name: str) -> bool:
        return self.may_be(name, "number") and not self._has_format(cells) and not _is_code(cells)

    def _first_mark(self, cells: Distinct, name: str) -> str | None:
        """Return the column's decimal mark, if it is known already or its first rows show it."""
        known = self.options.decimal or self.decimals.get(name)
        return known or numbers.first_decimal_mark(cells.head(_FIRST_MARK_ROWS).values.tolist())

    def _has_format(self, cells: Distinct) -> bool:
        """Say whether a `date_format` was given, and fits most of the first cells."""
        date_format = self.options.date_format
        if not date_format:
            return False
        sample = cells.head(_FIRST_CELLS)
        return sample.share([dates.fits_format(text, date_format) for text in sample.values]) >= _MOST

    def _numbers(self, cells: Distinct, name: str) -> Distinct:
        decimal = self.options.decimal or self.decimals.get(name)
        if not decimal:
            decimal = numbers.choose_decimal(cells.values, name, self.marks_in_file, self.separator)
        if decimal:
            self.decimals[name] = decimal
        return cells.read_as(numbers.to_numbers(cells.values, name, decimal or "."))

    def _dates(self, cells: Distinct, name: str) -> Distinct:
        day_first = self._choose_day_first(cells, name)
        date_format = self.options.date_format if self._has_format(cells) else None

        if date_format is None and len(cells) >= LONG_COLUMN:
            read = dates.iso_dates(dates.year_first(cells.values, day_first))
            if read is not None:
                return cells.read_as(read)
        return cells.read_as(self.date_reader.read(cells.values, name, day_first, date_format))

    def _choose_day_first(self, cells: Distinct, name: str) -> bool | None:
        """Say whether days come before months, by the option, the column or else the file. None is for unknown."""
        known = self.day_first.get(name, self.options.day_first)
        if known is not None:
            return known

        own = dates.day_orders(cells.values)
        if len(own) > 1:
            raise DataError(f"Column {name!r} has dates with the day first and with the month first. Use one order.")

        orders = own or self.orders_in_file
        if len(orders) == 1:
            self.day_first[name] = next(iter(orders))
        return self.day_first.get(name)

    def _text(self, cells: Distinct, name: str, strays: pd.Index) -> Distinct:
        """Read labels, in order if they are intervals. `strays` are the lines of any words among mostly numbers."""
        written = cells.read_as(numbers.as_written(cells.values))
        are_marked = which_are_marked(written.values) if self.has_apostrophes else np.zeros(len(cells), bool)
        labels = self.spellings[name].merged(written.where(~are_marked), name)

        # What has an apostrophe was meant as it stands, so it is neither merged nor called a stray word.
        if are_marked.any():
            labels = pd.concat([labels, unmarked(written.values[are_marked])]).reindex(written.values.index)
            strays = strays.difference(labels.index[are_marked])

        # The first label spares a long column of ids the listing of its levels.
        distinct = list(labels.unique()) if len(labels) and could_be_interval(labels.iloc[0]) else []
        if order := interval_order(distinct):
            intervals = pd.Categorical(labels.tolist(), order, ordered=True)
            return cells.read_as(pd.Series(intervals, index=labels.index))

        if not are_marked.any() and (message := turned_into_dates(distinct)):
            warn(f"Column {name!r} has the labels {message}")
        elif len(strays):
            warn(
                f"Column {name!r} is mostly numbers, but is read as text because of "
                f"{listing(labels[strays].unique(), 3)} (first on line {strays[0]}). Correct those cells, or list "
                f"them in {option_of('read_table', 'na_values')}."
            )
        return cells.read_as(as_labels(labels))


def _warn_of_lost_zeros(cells: Distinct, name: str) -> None:
    if _is_code(cells):
        warn(
            f"Column {name!r} is read as numbers, but from line {cells.lines[0]} on it has codes, whose leading "
            f"zeros are lost. To keep them, pass {option_of('read_table', 'text', [name])}."
        )


def _lines_of_stray_words(cells: Distinct, numeric: pd.Series) -> pd.Index:
    """Return the lines of the words in a column that is mostly numbers, and no lines for any other column."""
    return numeric.index[~numeric] if cells.share(numeric) >= _MOST else numeric.index[:0]


def _refuse_words(cells: Distinct, numeric: pd.Series, name: str) -> None:
    if not numeric.all():
        words = cells.values[~numeric]
        raise DataError(
            f"Column {name!r}, line {words.index[0]}: found {words.iloc[0]!r} after many numbers. Correct it, list it "
            f"in {option_of('read_table', 'na_values')}, or read the column as text with "
            f"{option_of('read_table', 'text')}."
        )


def as_labels(cells: pd.Series) -> pd.Series:
    """Convert to whichever type this version of pandas gives to text."""
    return cells.astype(pd.Series([""]).dtype)


def _in_ascii_digits(values: pd.Series) -> pd.Series:
    """Replace the typographic minus sign, and the full-width digits of East Asian text."""
    if not values.str.contains("[−０-９]").any():
        return values
    values = values.str.replace("−", "-", regex=False)
    return values.str.normalize("NFKC").astype(TEXT) if values.str.contains("[０-９]").any() else values


def _mostly_dates(cells: Distinct) -> bool:
    # The full pattern takes milliseconds to compile, so a short one goes first.
    if not cells.values.str.contains(_THREE_DIGITS).any():
        return False
    return cells.share(cells.values.str.lower().str.fullmatch(dates.DATE)) >= _MOST


def _is_code(cells: Distinct) -> bool:
    """Say whether a column is digits that would not survive as numbers. Its first cells settle this for most."""
    if not all(text.isascii() and text.isdigit() for text in cells.values.iloc[:20].tolist()):
        return False
    return numbers.are_codes(cells.values)
