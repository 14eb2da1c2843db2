"""Turn a frame of text into a clean one: spaces, gaps, flags and totals go, and each column gets its type."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipfsurv.io.cleaning import categories, marks, numbers
from ipfsurv.io.cleaning.apostrophes import unmarked, which_are_marked
from ipfsurv.io.cleaning.column_types import ColumnTypes, as_labels
from ipfsurv.io.cleaning.distinct import TEXT, Distinct
from ipfsurv.io.cleaning.marks import MISSING, WITHHELD
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.text.header import Header
from ipfsurv.io.totals.choice import choosing_totals
from ipfsurv.io.totals.search import SECTION, Sections
from ipfsurv.io.totals.table import SAMPLE_ROWS, Table, could_be_counts
from ipfsurv.labels.levels import in_order
from ipfsurv.labels.names import find_name, match_name
from ipfsurv.labels.totals import any_says_total
from ipfsurv.solvers.arrays import Mask, in_threads
from ipfsurv.wording import option_of

_SPACES = "[ \t\r\n\u00a0\u2009\u202f]+"
"""This matches a run of white space, including no-break and thin spaces."""
_INVISIBLE = "[\u200b\ufeff]"
"""These are the zero-width space and the byte-order mark."""
_NOT_VISIBLE_ASCII = "[^!-~]"
_PLAIN = re.compile(r"[-+]?([0-9]*\.?[0-9]*(e[-+]?[0-9]+)?|inf|infinity|nan)|[0-9]{4}-.*", re.I)
"""This matches a blank, a number as Python writes it, or what may be an ISO date."""
_THREADED_ROWS = 50_000
"""Above this many rows, columns are cleaned on every core."""


@dataclass
class _TextColumns:
    """These are the columns of text in one part of a file, by name, at three stages of cleaning."""

    written: dict[str, Distinct]
    cleaned: dict[str, Distinct]
    """These have lost their stray spaces, gaps and flags, but are still text."""
    typed: dict[str, Distinct]
    """These are numbers, dates or finished labels. A column is added once its type is known."""

    def keep_rows(self, rows: Mask) -> None:
        self.cleaned = {name: column.on_rows(rows) for name, column in self.cleaned.items()}
        self.typed = {name: column.on_rows(rows) for name, column in self.typed.items()}


class Cleaner:
    """This cleans the parts of one file.

    A format with types of its own is cleaned without `parses_text`: what it calls text stays text. Only a text file
    or a sheet has a `header`.
    """

    def __init__(
        self,
        options: ReadOptions,
        *,
        parses_text: bool = True,
        header: Header | None = None,
        separator: str | None = None,
        levels: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.options, self.parses_text, self.header = options, parses_text, header
        self.levels = levels or {}
        """These are the levels, in order, of the columns that the file itself declares to be categories."""
        self.has_flags = False
        """This says whether some column has shown that a letter after a number is a flag."""
        self.gaps = marks.Tally("read as missing, not as zero")
        self.flags = marks.Tally("the flags are left out, and the numbers kept")
        self.spelled_out_gaps = marks.Tally(f"read as missing. To keep labels, use {option_of('read_table', 'text')}")
        self.types = ColumnTypes(options, separator, has_apostrophes=header is not None)

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Clean one part. Columns that are not text pass as they are."""
        is_long = len(frame) > _THREADED_ROWS
        verbatim = [find_name(name, frame.columns) for name in self.options.text]
        declared = [name for name in self.levels if name in frame and name not in verbatim]
        if declared:
            factors = {name: categories.of(frame[name], self.levels[name], self.options) for name in declared}
            frame = frame.assign(**factors)

        texts = self._text_columns(frame, verbatim, is_long)
        self.types.gather_evidence(texts.cleaned, texts.typed)

        # Totals go before the other columns get their types, since one "Total" would turn years into text.
        frame = self._without_totals(frame, texts, verbatim)

        wanted = self._wanted(frame)
        self._type_the_rest(texts, wanted)
        for tally in (self.gaps, self.spelled_out_gaps, self.flags):
            tally.announce()

        def finished(name: str) -> pd.Series:
            if name in verbatim:
                return self._as_written(frame[name])
            if name in declared:
                return categories.settled(frame[name])
            if name in texts.typed:
                return self._rows(frame[name], texts.written[name], texts.typed[name], wanted)
            return frame[name]

        columns = in_threads(finished, wanted, worthwhile=is_long)
        return pd.DataFrame(dict(zip(wanted, columns, strict=True)), index=frame.index, copy=False)

    def _text_columns(self, frame: pd.DataFrame, verbatim: list[str], is_long: bool) -> _TextColumns:
        """Clean the columns of text, and give types to those that are plainly numbers or dates."""
        names = [name for name in frame if name not in verbatim and pd.api.types.infer_dtype(frame[name]) == "string"]
        if not self.parses_text:
            self.types.kinds = dict.fromkeys(names, "text")

        # Most columns of numbers and dates need no cleaning.
        written, typed = {}, {}
        tries = in_threads(lambda name: self._first_try(frame[name], name), names, worthwhile=is_long)
        for name, (cells, values) in zip(names, tries, strict=True):
            written[name] = cells
            if values is not None:
                typed[name] = values

        # The others lose their spaces, gaps and flags, and are tried again.
        others = {name: self._without_gaps(written[name], name) for name in names if name not in typed}
        others = self._without_flags(others)
        for name, cells in others.items():
            values = self.types.second_try(cells, name)
            if values is not None:
                typed[name] = values

        return _TextColumns(written, written | others, typed)

    def _first_try(self, column: pd.Series, name: str) -> tuple[Distinct, Distinct | None]:
        """Return a column's cells and, if they need no cleaning, their values.

        This never warns, so it may run in a thread.
        """
        text = column.astype(TEXT).fillna("")
        if not self.options.na_values and self.types.kinds.get(name) != "text" and _starts_plainly(text):
            filled = Distinct.row_by_row(text).without_blanks()
            values = self.types.first_try(filled, name)
            if values is not None:
                return filled, values
        return Distinct.of(text), None

    def _without_gaps(self, cells: Distinct, name: str) -> Distinct:
        """Trim a column's cells, and leave out those that are missing or withheld."""
        tidy = _trimmed(cells.values)
        if self.types.has_apostrophes and tidy is not cells.values:
            tidy = tidy.mask(which_are_marked(cells.values), cells.values)  # an apostrophe protects stray spaces
        cells = cells.read_as(tidy)

        lower = numbers.as_written(cells.values).str.lower()
        na_values = [str(value).lower() for value in self.options.na_values]
        missing = lower.isin([*MISSING, *na_values])

        # A format with types has missing values of its own, so there the text NA may well be Namibia.
        if not self.parses_text and self._is_wanted(name):
            spelled_out = missing & ~lower.isin(["", *na_values])
            if spelled_out.any():
                self.spelled_out_gaps.add(name, cells, spelled_out)
        cells = cells.where(~missing)

        withheld = lower[~missing].isin(WITHHELD)
        self._count_gaps(cells, withheld, name)
        return cells.where(~withheld)

    def _count_gaps(self, cells: Distinct, gaps: pd.Series, name: str) -> None:
        if gaps.any() and self._is_wanted(name):
            self.gaps.add(name, cells, gaps)

    def _without_flags(self, columns: dict[str, Distinct]) -> dict[str, Distinct]:
        """Take the flags off numbers such as 84.6 p, once some column has shown that they are flags."""
        flagged = {}
        for name, cells in columns.items():
            found = marks.flagged(cells) if self.types.may_be(name, "number") else None
            if found is not None:
                flagged[name] = found

        self.has_flags |= any(marks.proves_flags(columns[name], found) for name, found in flagged.items())
        if not self.has_flags:
            return columns

        for name, found in flagged.items():
            if self._is_wanted(name):
                self.flags.add(name, columns[name], found, examples=1)
        return columns | {name: marks.without_flags(columns[name], found) for name, found in flagged.items()}

    def _without_totals(self, frame: pd.DataFrame, texts: _TextColumns, verbatim: list[str]) -> pd.DataFrame:
        """Return the frame without its totals, and take the same rows out of `texts`."""
        if self.options.keep_totals:
            return frame

        totals, sections = self._find_totals(frame, texts, verbatim)
        if sections is not None:
            frame = frame.copy(deep=False)
            frame.insert(frame.columns.get_loc(sections.column), SECTION, sections.labels)

        if totals.any():
            frame = _without_rows(frame, totals)
            texts.keep_rows(~totals)
        return frame

    def _find_totals(
        self, frame: pd.DataFrame, texts: _TextColumns, verbatim: list[str]
    ) -> tuple[Mask, Sections | None]:
        """Return which rows are totals, and any sections that they were named as heading."""
        read = dict(texts.typed)
        for name, cells in texts.cleaned.items():
            if name not in read:
                read[name] = self.types.provisional(cells, name)

        def table(rows: slice) -> pd.DataFrame:
            part = frame.iloc[rows]
            found = read
            if len(part) < len(frame):
                found = {name: column.on_rows(rows) for name, column in read.items()}
            return pd.DataFrame({name: found[name].rows() if name in found else part[name] for name in frame})

        with choosing_totals() as choice:
            if choice.named is not None:
                return choice.named_rows_and_sections(table(slice(None)))

            # A long file is searched only if a label says "total", or its first rows could be a table of counts.
            if len(frame) > SAMPLE_ROWS:
                labels = [column.values for column in read.values() if column.values.dtype.kind == "O"]
                says_total = any(map(any_says_total, labels))
                if not says_total and (self.options.groups or not could_be_counts(table(slice(SAMPLE_ROWS)))):
                    return np.zeros(len(frame), bool), None

            return choice.found_rows(Table(table(slice(None))), frame.columns, only_doubted=verbatim), None

    def _wanted(self, frame: pd.DataFrame) -> list[str]:
        """List the columns that were asked for, in the file's order."""
        if self.options.columns is None or self.options.wide:
            return list(frame.columns)
        found = {find_name(name, frame.columns) for name in self.options.columns}
        return [name for name in frame.columns if name in found]

    def _is_wanted(self, name: str) -> bool:
        if self.options.columns is None or self.options.wide:
            return True
        return any(match_name(column, [name]) for column in self.options.columns)

    def _type_the_rest(self, texts: _TextColumns, wanted: list[str]) -> None:
        """Add to `texts.typed` each wanted column that is not there yet."""
        self.types.mark_empty_columns(texts.cleaned, texts.typed)

        untyped = [name for name in wanted if name in texts.cleaned and name not in texts.typed]
        for name in untyped:
            cells = texts.cleaned[name]
            texts.typed[name] = self.types.convert(cells, name)
            if self.types.kinds.get(name) != "text":
                self._count_gaps(cells, marks.are_placeholders(cells.values), name)

    def _as_written(self, column: pd.Series) -> pd.Series:
        """Keep a column that was named in `text`. Only an empty cell is missing."""
        written = numbers.as_written(column.astype(TEXT))
        filled = written[written.fillna("") != ""]
        if self.types.has_apostrophes:
            filled = unmarked(filled)
        return as_labels(filled).reindex(column.index)

    def _rows(self, column: pd.Series, written: Distinct, values: Distinct, names: list[str]) -> pd.Series:
        """Give each row of a column its value."""
        if self.types.kinds.get(column.name) != "text" or values.values.dtype == "category":
            return values.rows()
        if any(match_name(group, names) == column.name for group in self.options.groups):
            return _as_categories(values)
        return as_labels(column) if _needed_no_cleaning(values, written) else values.rows()


def _trimmed(cells: pd.Series) -> pd.Series:
    """Drop invisible characters and outer spaces, and make each inner run of spaces into one."""
    if not cells.str.contains(_NOT_VISIBLE_ASCII).any():
        return cells
    visible = cells.str.replace(_INVISIBLE, "", regex=True)
    return visible.str.replace(_SPACES, " ", regex=True).str.strip()


def _starts_plainly(cells: pd.Series) -> bool:
    """Say whether the first cells could be plain numbers or ISO dates, which is worth knowing before any whole pass."""
    return all(_PLAIN.fullmatch(cell) for cell in cells.iloc[:20].tolist())


def _without_rows(frame: pd.DataFrame, rows: Mask) -> pd.DataFrame:
    """Leave out some rows, and the categories that only they had."""
    kept = frame[~rows].copy(deep=False)
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype):
            gone = set(frame[name][rows].dropna()) - set(kept[name].dropna().unique())
            kept[name] = kept[name].cat.set_categories([level for level in kind.categories if level not in gone])
    return kept


def _as_categories(labels: Distinct) -> pd.Series:
    levels = pd.Categorical(labels.values, in_order(labels.values.unique().tolist()))
    return labels.read_as(pd.Series(levels, labels.values.index)).rows()


def _needed_no_cleaning(labels: Distinct, written: Distinct) -> bool:
    """Say whether the cells as written can serve as the labels."""
    # Where pandas holds text as objects, it is quicker for the rows to share a few than to have one each.
    if labels.codes is not written.codes or labels.values.dtype == object:
        return False
    return labels.values.equals(as_labels(written.values))
