"""From a frame of text to a clean one: spaces, gaps, flags and totals go, and each column gets its type."""

import re
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ipfsurv.io.cleaning import categories, marks, numbers
from ipfsurv.io.cleaning.apostrophes import unmarked, which_are_marked
from ipfsurv.io.cleaning.column_types import ColumnTypes, as_labels
from ipfsurv.io.cleaning.distinct import TEXT, Distinct
from ipfsurv.io.cleaning.marks import MISSING, NOT_A_NUMBER, WITHHELD
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.text.header import Header
from ipfsurv.io.totals.choice import choosing_totals
from ipfsurv.io.totals.search import SECTION, Sections
from ipfsurv.io.totals.table import SAMPLE_ROWS, Table, could_be_counts
from ipfsurv.labels.levels import in_order
from ipfsurv.labels.names import find_name, match_name
from ipfsurv.labels.totals import any_says_total
from ipfsurv.solvers.arrays import Mask, in_threads

_SPACES = "[ \t\r\n\u00a0\u2009\u202f]+"
_PLAIN = re.compile(r"[-+]?([0-9]*\.?[0-9]*(e[-+]?[0-9]+)?|inf|infinity|nan)|[0-9]{4}-.*", re.I)
_THREADED_ROWS = 50_000
"""Above this, columns are cleaned on every core."""


def trimmed(cells: pd.Series) -> pd.Series:
    if not cells.str.contains("[^!-~]").any():
        return cells
    return cells.str.replace("[\u200b\ufeff]", "", regex=True).str.replace(_SPACES, " ", regex=True).str.strip()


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
        self.types = ColumnTypes(options, separator, has_apostrophes=header is not None)

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Clean one part. Columns that are not text pass as they are."""
        verbatim = [find_name(name, frame.columns) for name in self.options.text]
        declared = [name for name in self.levels if name in frame and name not in verbatim]
        if declared:
            frame = frame.assign(**{n: categories.of(frame[n], self.levels[n], self.options) for n in declared})

        texts = [name for name in frame if name not in verbatim and pd.api.types.infer_dtype(frame[name]) == "string"]
        if not self.parses_text:
            self.types.kinds = dict.fromkeys(texts, "text")
        on_every_core = partial(in_threads, worthwhile=len(frame) > _THREADED_ROWS)

        # Most columns of numbers and dates need no cleaning. The others lose their spaces, gaps and flags.
        tries = dict(zip(texts, on_every_core(lambda name: self._first_try(frame[name], name), texts), strict=True))
        written = {name: column for name, (column, _) in tries.items()}
        typed = {name: values for name, (_, values) in tries.items() if values is not None}
        untyped = {name: self._present(written[name], name) for name in texts if name not in typed}
        cells = written | self._without_flags(untyped)
        for name in untyped:
            if (values := self.types.second_try(cells[name], name)) is not None:
                typed[name] = values
        self.types.gather_evidence(cells, typed)

        totals, sections = self._totals(frame, cells, typed, verbatim)
        if sections is not None:
            frame = frame.copy(deep=False)
            frame.insert(frame.columns.get_loc(sections.column), SECTION, sections.labels)
        if totals.any():
            frame = without_rows(frame, totals)
            cells = {name: column.on_rows(~totals) for name, column in cells.items()}
            typed = {name: column.on_rows(~totals) for name, column in typed.items()}

        wanted = self._wanted(frame)
        self.types.mark_empty_columns(cells, typed)
        typed |= {name: self._converted(cells[name], name) for name in wanted if name in cells and name not in typed}
        self.gaps.announce()
        self.flags.announce()

        def finished(name: str) -> pd.Series:
            if name in verbatim:
                return self._as_written(frame[name])
            if name in declared:
                return categories.settled(frame[name])
            return self._rows(frame[name], written[name], typed[name], wanted) if name in typed else frame[name]

        columns = dict(zip(wanted, on_every_core(finished, wanted), strict=True))
        return pd.DataFrame(columns, index=frame.index, copy=False)

    def _as_written(self, column: pd.Series) -> pd.Series:
        written = numbers.as_written(column.astype(TEXT))
        filled = written[written.fillna("") != ""]
        return as_labels(unmarked(filled) if self.types.has_apostrophes else filled).reindex(column.index)

    def _rows(self, column: pd.Series, written: Distinct, values: Distinct, names: list[str]) -> pd.Series:
        """Give each row of a column its value."""
        if self.types.kinds.get(column.name) != "text" or values.values.dtype == "category":
            return values.rows()
        if any(match_name(group, names) == column.name for group in self.options.groups):
            return _as_categories(values)
        return as_labels(column) if _needed_no_cleaning(values, written) else values.rows()

    def _wanted(self, frame: pd.DataFrame) -> list[str]:
        if self.options.columns is None or self.options.wide:
            return list(frame.columns)
        found = {find_name(name, frame.columns) for name in self.options.columns}
        return [name for name in frame.columns if name in found]

    def _is_wanted(self, name: str) -> bool:
        wanted = self.options.columns
        return wanted is None or bool(self.options.wide) or any(match_name(column, [name]) for column in wanted)

    def _first_try(self, column: pd.Series, name: str) -> tuple[Distinct, Distinct | None]:
        """A column's cells and, if they need no cleaning, their values. It never warns, so it may run in a thread."""
        text = column.astype(TEXT).fillna("")
        if not self.options.na_values and self.types.kinds.get(name) != "text" and _starts_plainly(text):
            filled = Distinct.row_by_row(text).without_blanks()
            if (found := self.types.first_try(filled, name)) is not None:
                return filled, found
        return Distinct.of(text), None

    def _without_flags(self, cells: dict[str, Distinct]) -> dict[str, Distinct]:
        open_to_numbers = {name: c for name, c in cells.items() if self.types.kinds.get(name, "number") == "number"}
        flagged = {name: found for name, c in open_to_numbers.items() if (found := marks.flagged(c)) is not None}
        self.has_flags |= any(marks.proves_flags(cells[name], found) for name, found in flagged.items())
        if not self.has_flags:
            return cells
        for name, found in flagged.items():
            if self._is_wanted(name):
                self.flags.add(name, cells[name], found, examples=1)
        return cells | {name: marks.without_flags(cells[name], found) for name, found in flagged.items()}

    def _present(self, cells: Distinct, name: str) -> Distinct:
        tidy = trimmed(cells.values)
        if self.types.has_apostrophes and tidy is not cells.values:
            tidy = tidy.mask(which_are_marked(cells.values), cells.values)

        cells = cells.read_as(tidy)
        lower = numbers.as_written(cells.values).str.lower()
        missing = lower.isin([*MISSING, *(str(value).lower() for value in self.options.na_values)])
        return self._without(cells.where(~missing), lower[~missing].isin(WITHHELD), name)

    def _converted(self, cells: Distinct, name: str) -> Distinct:
        values = self.types.convert(cells, name)
        if self.types.kinds.get(name) != "text":
            self._without(cells, cells.values.str.lower().isin(NOT_A_NUMBER), name)
        return values

    def _without(self, cells: Distinct, unusable: pd.Series, name: str) -> Distinct:
        if unusable.any() and self._is_wanted(name):
            self.gaps.add(name, cells, unusable)
        return cells.where(~unusable)

    def _totals(
        self, frame: pd.DataFrame, cells: dict[str, Distinct], typed: dict[str, Distinct], verbatim: list[str]
    ) -> tuple[Mask, Sections | None]:
        """Mark the totals, and give any sections that they were named as heading.

        They are found before columns get their types, since one "Total" would turn a column of years into text.
        """
        no_rows = np.zeros(len(frame), bool)
        if self.options.keep_totals:
            return no_rows, None
        read = {
            name: self.types.provisional(column, name) for name, column in cells.items() if name not in typed
        } | typed

        def table(rows: slice) -> pd.DataFrame:
            part = frame.iloc[rows]
            found = {name: column.on_rows(rows) if len(part) < len(frame) else column for name, column in read.items()}
            return pd.DataFrame({name: found[name].rows() if name in found else part[name] for name in frame})

        with choosing_totals() as choice:
            if choice.named is not None:
                return choice.named_rows_and_sections(table(slice(None)))

            if len(frame) > SAMPLE_ROWS:
                texts = [column.values for column in read.values() if column.values.dtype.kind == "O"]
                is_worded = any(map(any_says_total, texts))
                if not is_worded and (self.options.groups or not could_be_counts(table(slice(SAMPLE_ROWS)))):
                    return no_rows, None
            return choice.found_rows(Table(table(slice(None))), [name for name in frame if name not in verbatim]), None


def _starts_plainly(cells: pd.Series) -> bool:
    """Say whether the first cells could be plain numbers or ISO dates, which is worth knowing before any whole pass."""
    return all(_PLAIN.fullmatch(cell) for cell in cells.iloc[:20].tolist())


def without_rows(frame: pd.DataFrame, rows: Mask) -> pd.DataFrame:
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
    """Whether the cells as written can serve. Where pandas holds text as objects, it is quicker to share a few."""
    if labels.codes is not written.codes or labels.values.dtype == object:
        return False
    return labels.values.equals(as_labels(written.values))
