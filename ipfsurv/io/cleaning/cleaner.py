"""From a frame of text to a clean one: spaces, gaps, flags and totals go, and each column gets its type."""

from functools import partial

import numpy as np
import pandas as pd

from ipfsurv.io.cleaning import marks, numbers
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
_THREADED_ROWS = 50_000
"""Above this, columns are cleaned on every core."""


def trimmed(cells: pd.Series) -> pd.Series:
    if not cells.str.contains("[^!-~]").any():
        return cells
    return cells.str.replace("[\u200b\ufeff]", "", regex=True).str.replace(_SPACES, " ", regex=True).str.strip()


class Cleaner:
    """Cleans the parts of one file.

    A format with types of its own is cleaned without `parses_text`: what it calls text stays text.
    """

    def __init__(
        self,
        options: ReadOptions,
        *,
        parses_text: bool = True,
        header: Header | None = None,
        separator: str | None = None,
    ) -> None:
        self.options, self.parses_text, self.header = options, parses_text, header
        self.has_flags = False
        """Whether some column has shown that a letter after a number is a flag."""
        self.gaps = marks.Tally("read as missing, not as zero")
        self.flags = marks.Tally("the flags are left out, and the numbers kept")
        self.types = ColumnTypes(options, separator)

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Columns that are not text pass as they are."""
        verbatim = [find_name(name, frame.columns) for name in self.options.text]
        texts = {
            name: column
            for name, column in frame.items()
            if name not in verbatim and pd.api.types.infer_dtype(column) == "string"
        }
        if not self.parses_text:
            self.types.kinds = dict.fromkeys(texts, "text")
        on_every_core = partial(in_threads, worthwhile=len(frame) > _THREADED_ROWS)
        tries = on_every_core(lambda name: self._first_try(texts[name], name), list(texts))
        first_tries = dict(zip(texts, tries, strict=True))
        typed = {name: found for name, (_, found) in first_tries.items() if found is not None}
        untyped = {name: self._present(column, name) for name, (column, found) in first_tries.items() if found is None}
        cells = {name: column for name, (column, _) in first_tries.items()} | self._without_flags(untyped)
        typed |= {name: found for name in untyped if (found := self.types.second_try(cells[name], name)) is not None}
        self.types.gather_evidence(cells, typed)
        totals, sections = self._totals(frame, cells, typed, verbatim)
        if sections is not None:
            frame = frame.copy(deep=False)
            frame.insert(frame.columns.get_loc(sections.column), SECTION, sections.labels)
        if totals.any():
            frame = without_rows(frame, totals)
            cells, typed = ({name: c.on_rows(~totals) for name, c in group.items()} for group in (cells, typed))
        wanted = self._wanted(frame)
        self.types.mark_empty_columns(cells, typed)
        typed |= {name: self._converted(cells[name], name) for name in wanted if name in cells and name not in typed}
        self.gaps.announce()
        self.flags.announce()

        groups = {match_name(name, wanted) for name in self.options.groups}

        def finished(name: str) -> pd.Series:
            if name in verbatim:
                written = numbers.as_written(frame[name].astype(TEXT))
                return as_labels(written[written.fillna("") != ""]).reindex(frame.index)
            if name not in typed:
                return frame[name]
            is_text = self.types.kinds.get(name) == "text" and typed[name].values.dtype != "category"
            if is_text and name in groups:
                return _as_categories(typed[name])
            if is_text and _needed_no_cleaning(typed[name], first_tries[name][0]):
                return as_labels(frame[name])
            return typed[name].rows()

        columns = dict(zip(wanted, on_every_core(finished, wanted), strict=True))
        return pd.DataFrame(columns, index=frame.index, copy=False)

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
        if not self.options.na_values and self.types.kinds.get(name) != "text":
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
        cells = cells.read_as(trimmed(cells.values))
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
