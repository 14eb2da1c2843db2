"""The table among the cells of a sheet."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import pandas as pd

from ipfsurv.io.cleaning import Cleaner
from ipfsurv.io.layout import Layout, find_header
from ipfsurv.io.numbers import TYPED
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.workbook import Sheet


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(int(value)) if value.is_integer() and abs(value) < 1e18 else repr(value)
        return text + TYPED if text[-4:-3] == "." and "e" not in text else text
    return value.isoformat() if isinstance(value, date) else str(value)


def sheet_parts(sheet: Sheet, options: ReadOptions) -> Iterator[tuple[Cleaner, pd.DataFrame, float]]:
    lines = [(number, [_cell_text(value) for value in row]) for number, row in enumerate(sheet.rows, 1)]
    place = find_header(lines[: max(300, options.header_row or 0)], options.header_row)
    frame = Layout(lines[place], lines[place + 1 : place + 4]).frame(lines[place + 1 :])
    yield Cleaner(options, point_is_usual=True), frame, 1.0
