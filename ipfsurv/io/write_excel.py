"""Write tables as an Excel workbook that is ready to read. Text is always a text cell, and never a formula."""

import datetime
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import SizeError, require

_QUANTITY = re.compile(
    r"(deaths|exposure|rows|records|respondents|count|observed|actual|expected|entered|withdrawn|censored|at_risk"
    r"|deaths_so_far|claims|amount|fitted|target|before|after|population|[lLdT]x)(_\w+)?"
)
"""Only these whole numbers get separators, since any other may be a year or an id."""
_MOST_DECIMALS = 8
_TYPED_DECIMALS = 6
"""Numbers with no more decimals than this were typed or rounded, and are shown in full."""
_TOO_LONG = 10**15
"""Excel keeps 15 digits, so it would change a whole number of this size."""
_SCIENTIFIC = "0.000E+00"
_PROBABILITY = '[<0.0001]"<0.0001";0.0000'


def _sizes(values: np.ndarray) -> np.ndarray:
    """Return the absolute values of those that are finite and not zero."""
    return np.abs(values[np.isfinite(values) & (values != 0)])


@dataclass(frozen=True)
class NumberFormat:
    """This is how the numbers of one column are shown. The cells keep all their digits."""

    decimals: int
    separators: bool = False
    is_p_value: bool = False

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> "NumberFormat":
        """Choose the format for a column, from its name and the sizes of its values."""
        if name.endswith("p_value"):
            return cls(4, is_p_value=True)

        is_quantity = bool(_QUANTITY.fullmatch(name))
        sizes = _sizes(values)
        sizes = sizes[sizes < _TOO_LONG]

        for decimals in range(_TYPED_DECIMALS + 1):
            if np.allclose(sizes.round(decimals), sizes, rtol=1e-14, atol=0):
                is_large = sizes.max(initial=0) >= 1e4 and (decimals > 0 or name == "time")
                return cls(decimals, is_quantity or is_large)

        # Show four digits of the smaller values, or as few as two if the largest would then get more than six.
        small_power, largest_power = np.floor(np.log10(np.quantile(sizes, [0.1, 1])))
        wanted = max(3 - small_power, 2)
        allowed = max(5 - largest_power, 1 - small_power)
        decimals = int(min(wanted, allowed, _MOST_DECIMALS))
        return cls(max(decimals, 0), is_quantity or largest_power >= 4)

    def code(self, value: float) -> str:
        """Return the format of one value, in Excel's notation. No value is shown as zero unless it is."""
        if self.is_p_value:
            return _PROBABILITY if 0 <= value <= 1 else "General"

        size = abs(value)
        would_vanish = 0 < size < 10.0**-self.decimals
        if size >= _TOO_LONG or (would_vanish and size < 1e-3):
            return _SCIENTIFIC

        decimals = 4 if would_vanish else self.decimals
        whole = "#,##0" if self.separators else "0"
        return f"{whole}.{'0' * decimals}" if decimals else whole

    def width(self, values: np.ndarray) -> int:
        """Return the number of characters that the widest of the values needs."""
        sizes = _sizes(values)
        if not len(sizes):
            return self.decimals + 2

        # Scientific notation takes up to ten characters. One more is allowed for a sign.
        extremes = (sizes.min(), sizes.max())
        return 1 + max(10 if self.code(x) == _SCIENTIFIC else len(f"{x:,.{self.decimals}f}") for x in extremes)


TEXT_IS_LABELS = "ipfsurv: text is labels"
"""This is the name of a property of the workbook."""
ABOUT = "about"
"""This is the name of the last sheet, which has the passages."""
_MOST = {"rows": 1_048_575, "columns": 16_384, "characters": 32_767}
"""These are Excel's limits, for a sheet below its header and for a cell."""
_LONGEST_SHEET_NAME = 31
_PADDING = 2
"""A column is this many characters wider than its cells."""
_NARROWEST, _WIDEST = 8, 60
_HEADER = {"bold": True, "bottom": 1, "bg_color": "#E8EEF4"}
_ABOUT_WIDTHS = (30, *[14] * 8)
_LINE_HEIGHT = 15


@dataclass(frozen=True)
class Passage:
    """A passage has a heading, then lines of text that each follow a name, and then tables under their captions."""

    heading: str
    lines: Sequence[tuple[str, str]]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)


def workbook(tables: Mapping[str, pd.DataFrame], about: Sequence[Passage] = (), *, has_labels: bool = True) -> bytes:
    """Make a workbook in memory, since the writer cannot recover from a full disk. No table's index is written.

    With `has_labels`, the workbook says that its text is labels, so that even NA is read back as one.
    """
    require("xlsxwriter", "excel", "Writing Excel files")
    import xlsxwriter

    for table in tables.values():
        _check_size("rows", len(table))
        _check_size("columns", len(table.columns))

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        if has_labels:
            book.set_custom_property(TEXT_IS_LABELS, True)
        for name, table in tables.items():
            _Sheet(book, name).fill_with_table(table)
        if about:
            _Sheet(book, ABOUT).fill_with_passages(about)
    return content.getvalue()


def _check_size(what: str, count: int) -> None:
    if count > _MOST[what]:
        found, holder = ("A text", "cell") if what == "characters" else ("The table", "sheet")
        raise SizeError(
            f"{found} has {count:,} {what}, and a {holder} holds {_MOST[what]:,}. Write a .csv file instead."
        )


def _as_cell(value: Any) -> Any:
    """Return a number, truth value, date, text or None. Whatever Excel would change, such as a long id, is text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if pd.isna(value) is True:  # a list would give an array
        return None
    if isinstance(value, datetime.timedelta):
        return value.total_seconds() / 86_400  # Excel counts in days
    if isinstance(value, Integral):
        return float(value) if abs(int(value)) < _TOO_LONG else str(value)
    if isinstance(value, Real) and math.isfinite(value):
        return float(value)
    if isinstance(value, datetime.date) and _is_excel_date(value):
        return value
    return str(value) or None


def _is_excel_date(value: datetime.date) -> bool:
    """Say whether Excel can hold a date. It has no zones or microseconds."""
    is_plain = getattr(value, "tzinfo", None) is None and getattr(value, "microsecond", 0) % 1000 == 0

    # Excel counts a 29 February 1900, so programs disagree about earlier days.
    return is_plain and (value.year, value.month) >= (1900, 3)


class _Sheet:
    """This writes one worksheet. A `row` and a column's `place` count from 0."""

    def __init__(self, book: Any, name: str) -> None:
        self._book = book
        self._sheet = book.add_worksheet(name[:_LONGEST_SHEET_NAME])
        self._styles: dict[tuple[Any, ...], Any] = {}
        self._sheet.set_landscape()
        self._sheet.fit_to_pages(1, 0)  # one page wide, and of any length

    def fill_with_table(self, table: pd.DataFrame) -> None:
        for place, width in enumerate(self._table(0, table)):
            self._sheet.set_column(place, place, min(max(width + _PADDING, _NARROWEST), _WIDEST))

        self._sheet.freeze_panes(1, 0)
        self._sheet.repeat_rows(0)

    def fill_with_passages(self, passages: Sequence[Passage]) -> None:
        row = 0
        widths = dict(enumerate(_ABOUT_WIDTHS))
        for passage in passages:
            self._text(row, 0, passage.heading, bold=True, font_size=13)
            row += 1
            for name, text in passage.lines:
                self._line(row, name, text)
                row += 1

            for caption, table in passage.tables.items():
                self._text(row + 1, 0, caption, bold=True)
                for place, width in enumerate(self._table(row + 2, table)):
                    widths[place] = min(max(widths.get(place, 0), width + _PADDING), _WIDEST)
                row += len(table) + 3  # with a blank line, the caption and the header
            row += 1

        for place, width in widths.items():
            self._sheet.set_column(place, place, width)
        self._sheet.hide_gridlines(2)  # on screen and in print

    def _style(self, **properties: Any) -> Any:
        key = tuple(properties.items())
        if key not in self._styles:
            self._styles[key] = self._book.add_format(properties)
        return self._styles[key]

    def _text(self, row: int, place: int, text: str, **style: Any) -> None:
        text = text.encode(errors="backslashreplace").decode()  # a file's name may have bytes that are no characters
        _check_size("characters", len(text))
        self._sheet.write_string(row, place, text, self._style(**style))

    def _line(self, row: int, name: str, text: str) -> None:
        """Write a name, and beside it a text that wraps within merged cells."""
        wrapped = {"text_wrap": True, "valign": "top"}
        text = text[: _MOST["characters"]]
        self._text(row, 0, name, font_color="#555555", **wrapped)
        self._sheet.merge_range(row, 1, row, len(_ABOUT_WIDTHS) - 1, "", self._style(**wrapped))
        self._text(row, 1, text, **wrapped)

        # Excel does not fit the height of a row to merged cells.
        lines = max(len(text) // sum(_ABOUT_WIDTHS[1:]), len(name) // _ABOUT_WIDTHS[0]) + 1
        self._sheet.set_row(row, _LINE_HEIGHT * lines)

    def _table(self, top: int, table: pd.DataFrame) -> list[int]:
        """Write a table with its header in the row `top`, and return the width that each column needs."""
        return [self._column(top, place, name, column) for place, (name, column) in enumerate(table.items())]

    def _column(self, top: int, place: int, name: Any, column: pd.Series) -> int:
        """Write a column under its name, and return the width that it needs."""
        cells = [_as_cell(value) for value in column]
        numbers = np.array([cell for cell in cells if isinstance(cell, float)])
        texts = [cell for cell in cells if isinstance(cell, str)]
        dates = [cell for cell in cells if isinstance(cell, datetime.date)]

        shared = NumberFormat.of(str(name), numbers)
        has_times = any(isinstance(date, datetime.datetime) and date.time() != datetime.time() for date in dates)
        date_code = "yyyy-mm-dd hh:mm:ss" if has_times else "yyyy-mm-dd"

        # The indent keeps text clear of the numbers in the column before it.
        is_mixed = column.dtype == object and bool(texts)  # a list of statistics, each of its own size
        side = "left" if len(texts) > len(numbers) or is_mixed else "right"
        style = {"align": side, "indent": int(side == "left" and place > 0)}

        heading = _as_cell(name)
        if isinstance(heading, float):
            self._sheet.write_number(top, place, heading, self._style(align=side, **_HEADER))
        else:
            self._text(top, place, str(name), **style, **_HEADER)

        for row, cell in enumerate(cells, top + 1):
            if isinstance(cell, str):
                self._text(row, place, cell, **style)
            elif isinstance(cell, bool):
                self._sheet.write_boolean(row, place, cell, self._style(**style))
            elif isinstance(cell, float):
                own = NumberFormat.of("", np.array([cell])) if is_mixed else shared
                self._sheet.write_number(row, place, cell, self._style(num_format=own.code(cell), **style))
            elif cell is not None:
                self._sheet.write_datetime(row, place, cell, self._style(num_format=date_code, **style))

        return 1 + max(len(str(name)), shared.width(numbers), len(date_code) if dates else 0, *map(len, texts))
