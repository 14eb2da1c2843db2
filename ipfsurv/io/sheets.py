"""The table among the cells of a sheet."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import pandas as pd

from ipfsurv.io import findings
from ipfsurv.io.cleaning import Cleaner
from ipfsurv.io.header import SAMPLE_LINES, find_header
from ipfsurv.io.layout import Layout
from ipfsurv.io.numbers import TYPED
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.workbook import Sheet


def sheet_parts(sheet: Sheet, options: ReadOptions) -> Iterator[tuple[Cleaner, pd.DataFrame, float]]:
    findings.fact("Sheet", sheet.name)
    lines = [(number, [_as_text(value, options.decimal) for value in row]) for number, row in enumerate(sheet.rows, 1)]
    top = [
        (number, [cell.removesuffix(TYPED) for cell in cells])
        for number, cells in lines[: max(options.header_rows, default=0) + SAMPLE_LINES]
    ]
    header = find_header(top, options)
    for (first, column), (last, _) in sheet.merged:
        if first >= header.body:  # a label merged over several rows belongs to each
            for _, cells in lines[first + 1 : last + 1]:
                cells[column : column + 1] = lines[first][1][column : column + 1]
    body = lines[header.body :]
    yield Cleaner(options, point_is_usual=True, header=header), Layout(header, body, options.last_row).frame(body), 1.0


def _as_text(value: Any, decimal: str | None) -> str:
    """A number is marked wherever its point could be misread."""
    if isinstance(value, float):
        text = repr(int(value)) if value.is_integer() and abs(value) < 1e18 else repr(value)
        if "e" in text:
            return text if decimal != "," else text.replace(".", ",")
        return text + TYPED if text[-4:-3] == "." or (decimal == "," and "." in text) else text
    return value.isoformat() if isinstance(value, date) else str(value)
