"""From cells of text to typed columns. What is decided on one part of a file holds for the rest."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, plural, warn
from ipfsurv.io import dates, numbers
from ipfsurv.io.labels import interval_order, turned_into_dates
from ipfsurv.io.levels import merge_spellings, total_rows
from ipfsurv.io.options import ReadOptions, find_name, match_name

TEXT = "string[pyarrow]"
MISSING = ("", ".", "..", "...", "na", "n/a", "n.a.", "nan", "<na>", "null", "#n/a", "\\n")
WITHHELD = ("suppressed", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
NOT_A_NUMBER = (
    *("-", "--", "–", "—", "*", "**", ":", "?", "[x]", "[c]", "[z]", "none", "nat", "missing", "unknown"),
    *("unreliable", "not applicable", "not available"),
)
"""Missing among numbers or dates; among text, a level like any other."""

_SPACES = "[ \t\r\n\u00a0\u2009\u202f]+"


def trimmed(cells: pd.Series) -> pd.Series:
    if not cells.str.contains("[^!-~]").any():
        return cells
    return cells.str.replace("[\u200b\ufeff]", "", regex=True).str.replace(_SPACES, " ", regex=True).str.strip()


def _mostly(matches: pd.Series, share: float = 0.8) -> bool:
    return len(matches) > 0 and bool(matches.mean() >= share)


class Cleaner:
    """`point_is_usual` says that 1.234 needs no second thought: true unless semicolons separate the columns.

    A format with types of its own is cleaned without `parses_text`: what it calls text stays text.
    """

    def __init__(self, options: ReadOptions, point_is_usual: bool, parses_text: bool = True) -> None:
        self.options, self.point_is_usual, self.parses_text = options, point_is_usual, parses_text
        self.kinds: dict[str, str] = {}
        self.decimals: dict[str, str] = {}
        self.day_first: dict[str, bool] = {}
        self.spellings: dict[str, dict[str, str]] = defaultdict(dict)
        self.marks_in_file: set[str] = set()
        self.orders_in_file: set[bool] = set()

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Columns that are not text pass as they are."""
        verbatim = [find_name(name, frame.columns) for name in self.options.text]
        texts = {
            name: column.astype(TEXT).fillna("")
            for name, column in frame.items()
            if name not in verbatim and pd.api.types.infer_dtype(column) == "string"
        }
        if not self.parses_text:
            self.kinds = dict.fromkeys(texts, "text")
        plain, unread, present = {}, {}, {}
        for name, cells in texts.items():
            present[name] = cells[filled] if not (filled := cells != "").all() else cells
            read = None if self.options.na_values else self._plain(present[name], name)
            if read is None:
                present[name] = self._present(trimmed(cells), name)
                read = self._plain(present[name], name)
            if read is None:
                unread[name] = present[name]
            else:
                plain[name] = read
        if unread:
            self._gather_evidence(present)
            totals = self._totals(frame, unread, plain)
            frame = frame[~totals]
            unread = {name: cells[cells.index.isin(frame.index)] for name, cells in unread.items()}
        columns = {}
        for name in self._wanted(frame):
            if name in texts:
                column = plain[name] if name in plain else self._convert(unread[name], name)
                huge = column.dtype.kind == "i" and len(column) < len(frame) and column.abs().max() > 2**53
                columns[name] = (column.astype("Int64") if huge else column).reindex(frame.index)
            elif name in verbatim:
                cells = frame[name].astype(TEXT)
                columns[name] = self._as_text(cells[cells.fillna("") != ""]).reindex(frame.index)
            else:
                columns[name] = frame[name]
        return pd.DataFrame(columns, index=frame.index, copy=False)

    def _wanted(self, frame: pd.DataFrame) -> list[str]:
        if self.options.columns is None:
            return list(frame.columns)
        found = {find_name(name, frame.columns) for name in self.options.columns}
        return [name for name in frame.columns if name in found]

    def _is_wanted(self, name: str) -> bool:
        return self.options.columns is None or any(match_name(c, [name]) for c in self.options.columns)

    def _present(self, cells: pd.Series, name: str) -> pd.Series:
        lower = cells.str.lower()
        missing = lower.isin([*MISSING, *(str(value).lower() for value in self.options.na_values)])
        return self._without(cells[~missing], lower[~missing].isin(WITHHELD), name)

    def _without(self, cells: pd.Series, unusable: pd.Series, name: str) -> pd.Series:
        if unusable.any() and self._is_wanted(name):
            warn(
                f"Column {name!r} has {listing(cells[unusable].unique())} in {plural(unusable.sum(), 'row')}, first "
                f"on line {cells.index[unusable][0]}: read as missing, not as zero."
            )
        return cells[~unusable]

    def _plain(self, cells: pd.Series, name: str) -> pd.Series | None:
        """The quick way, for a column of ordinary numbers."""
        decimal = self.options.decimal or self.decimals.get(name)
        if self.kinds.get(name, "number") != "number" or self._has_format(cells) or _is_code(cells):
            return None
        try:
            read = numbers.plain_numbers(cells)
        except ValueError:
            return None
        if read.dtype.kind == "f" and len(read):
            if (decimal or next(iter(numbers.decimal_marks(cells.iloc[:1000])), None)) != ".":
                return None
            self.decimals[name] = "."
        if len(read):
            self.kinds[name] = "number"
        return read if len(read) else read.astype(float)

    def _has_format(self, cells: pd.Series) -> bool:
        date_format = self.options.date_format
        return bool(date_format) and _mostly(
            cells.iloc[:50].map(lambda text: dates.fits_format(text, str(date_format)))
        )

    def _gather_evidence(self, present: dict[str, pd.Series]) -> None:
        for cells in present.values():
            sample = cells.iloc[:20_000]
            if _mostly(sample.str.fullmatch(numbers.NUMBER)):
                self.marks_in_file |= set(numbers.decimal_marks(sample))
            elif _mostly(sample.str.lower().str.fullmatch(dates.DATE)):
                self.orders_in_file |= dates.day_orders(sample)

    def _totals(self, frame: pd.DataFrame, unread: dict[str, pd.Series], plain: dict[str, pd.Series]) -> np.ndarray:
        def amounts() -> list[pd.Series]:
            found = [column for _, column in frame.items() if column.dtype.kind in "iuf"] + list(plain.values())
            for name, cells in unread.items():
                try:
                    found.append(self._numbers(cells[cells.str.fullmatch(numbers.NUMBER)], name))
                except DataError:
                    continue
            return [column.reindex(frame.index).astype(float) for column in found]

        totals = np.zeros(len(frame), bool)
        for name, cells in unread.items():
            if cells.str.contains("(?i)total|sum|all|gesamt|both|persons|combined").any():
                totals |= total_rows(cells.reindex(frame.index).rename(name), amounts())
        return totals

    def _numbers(self, cells: pd.Series, name: str) -> pd.Series:
        decimal = self.options.decimal or self.decimals.get(name)
        if decimal := decimal or numbers.choose_decimal(cells, name, self.marks_in_file, self.point_is_usual):
            self.decimals[name] = decimal
        return numbers.to_numbers(cells, name, decimal or ".")

    def _dates(self, cells: pd.Series, name: str) -> pd.Series:
        day_first = self.day_first.get(name, self.options.day_first)
        if day_first is None:
            own = dates.day_orders(cells)
            if len(own) > 1:
                raise DataError(
                    f"Column {name!r} has dates with the day first and with the month first. Use one order."
                )
            if len(orders := own or self.orders_in_file) == 1:
                day_first = self.day_first[name] = next(iter(orders))
        return dates.to_dates(cells, name, day_first, self.options.date_format if self._has_format(cells) else None)

    def _convert(self, cells: pd.Series, name: str) -> pd.Series:
        filler = cells.str.lower().isin(NOT_A_NUMBER)
        values = cells[~filler].str.replace("−", "-", regex=False)
        if values.str.contains("[０-９]").any():
            values = values.str.normalize("NFKC").astype(TEXT)
        numeric = values.str.fullmatch(numbers.NUMBER)
        if name not in self.kinds and len(cells):
            if self._has_format(values) or _mostly(values.iloc[:20_000].str.lower().str.fullmatch(dates.DATE)):
                self.kinds[name] = "date"
            else:
                self.kinds[name] = "number" if _mostly(numeric, 1) and not _is_code(values) else "text"
        if self.kinds.get(name) == "text":
            return self._text(cells, name, numeric)
        self._without(cells, filler, name)
        if self.kinds.get(name) == "date":
            return self._dates(values, name)
        if not numeric.all():
            raise DataError(
                f"Column {name!r}, line {values.index[~numeric][0]}: found {values[~numeric].iloc[0]!r} after many "
                "numbers. Correct it, list it in na_values= (--na), or read the column as text with text= (--text)."
            )
        return self._numbers(values, name)

    def _text(self, cells: pd.Series, name: str, numeric: pd.Series) -> pd.Series:
        cells = merge_spellings(cells, name, self.spellings[name])
        distinct = list(cells.unique())
        if order := interval_order(distinct):
            return pd.Series(pd.Categorical(cells.tolist(), order, ordered=True), index=cells.index)
        if message := turned_into_dates(distinct):
            warn(f"Column {name!r} has the labels {message}")
        elif _mostly(numeric) and not numeric.all():
            odd = cells[numeric.index[~numeric]]
            warn(
                f"Column {name!r} is mostly numbers, but is read as text because of {listing(odd.unique(), 3)} (first "
                f"on line {odd.index[0]}). Correct those cells, or list them in na_values= (--na)."
            )
        return self._as_text(cells)

    @staticmethod
    def _as_text(cells: pd.Series) -> pd.Series:
        return cells.astype(pd.Series([""]).dtype)  # whichever type this pandas gives to text


def _is_code(cells: pd.Series) -> bool:
    """Digits that would not survive as numbers: padded with zeros to one width, or too many."""
    sample = cells.iloc[:1000].tolist()
    if not sample or not all(re.fullmatch("[0-9]{3,}", text) for text in sample):
        return False
    widths = {len(text) for text in sample}
    return max(widths) > 18 or (len(widths) == 1 and any(text[0] == "0" for text in sample))
