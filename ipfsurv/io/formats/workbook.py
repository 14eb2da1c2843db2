"""One sheet of a workbook: its cells, the errors among them such as #DIV/0!, and the table that they hold."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree
from zipfile import BadZipFile

import pandas as pd

from ipfsurv.errors import DataError, listing, require, warn
from ipfsurv.io import findings
from ipfsurv.io.cleaning.apostrophes import marked_labels, marked_name
from ipfsurv.io.cleaning.cleaner import Cleaner
from ipfsurv.io.cleaning.numbers import TYPED
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.text.header import SAMPLE_LINES, find_header
from ipfsurv.io.text.layout import Layout
from ipfsurv.io.write_excel import TEXT_IS_LABELS
from ipfsurv.labels.names import find_name
from ipfsurv.wording import option_of

CellError = tuple[int, int, str]
"""The row and column from 0, and the text."""

_ODF_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODF_VALUE_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"


def cell_errors(path: Path, sheet: str) -> list[CellError]:
    """Of .xlsx, .xls and .ods. Those of .xlsb are not found."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return list(_in_xls(path, sheet))
    with zipfile.ZipFile(path) as book:
        if "xl/workbook.xml" in book.namelist():
            return list(_in_xlsx(book, sheet))
        return list(_in_ods(book, sheet)) if "content.xml" in book.namelist() else []


def _in_xls(path: Path, sheet: str) -> Iterator[CellError]:
    xlrd = require("xlrd", "excel", "Reading .xls files")
    try:
        with xlrd.open_workbook(path, on_demand=True, logfile=io.StringIO(), ignore_workbook_corruption=True) as book:
            cells = book.sheet_by_name(sheet)
    except Exception as error:  # it fails on an odd file with errors of any kind
        raise ValueError(error) from error
    for row in range(cells.nrows):
        for column, kind in enumerate(cells.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield row, column, xlrd.error_text_from_code.get(cells.cell_value(row, column), "#VALUE!")


def _mentions(stream: IO[bytes], pattern: bytes) -> bool:
    """A quick search, which spares most sheets a second parsing."""
    tail = b""
    with stream:
        while block := stream.read(1 << 20):
            if re.search(pattern, tail + block):
                return True
            tail = block[-32:]
    return False


def _xlsx_member(book: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    attributes = {element.get("name"): element.attrib for element in sheets}[sheet]
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    ids = [value for key, value in attributes.items() if key.endswith("}id")]
    target = {link.get("Id"): link.attrib["Target"] for link in links}[ids[0]].lstrip("/")
    return target if target.startswith("xl/") else f"xl/{target}"


def _in_xlsx(book: zipfile.ZipFile, sheet: str) -> Iterator[CellError]:
    """A row or a cell without an address follows the one before it."""
    member = _xlsx_member(book, sheet)
    if not _mentions(book.open(member), rb"""t=["']e["']"""):
        return
    row = 0
    with book.open(member) as stream:
        for _, element in ElementTree.iterparse(stream):
            if not element.tag.endswith("}row"):
                continue
            row, column = int(element.get("r", row + 1)), 0
            for cell in element.iterfind("{*}c"):
                column = _column_number(cell.get("r", "")) or column + 1
                if cell.get("t") == "e":
                    yield row - 1, column - 1, cell.findtext("{*}v") or "#VALUE!"
            element.clear()


def _column_number(address: str) -> int:
    """28 for AB7."""
    number = 0
    for letter in address.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def _in_ods(book: zipfile.ZipFile, sheet: str) -> Iterator[CellError]:
    if not _mentions(book.open("content.xml"), rb'value-type="error"'):
        return
    tables = ElementTree.fromstring(book.read("content.xml")).iter(f"{_ODF_TABLE}table")
    table = {element.get(f"{_ODF_TABLE}name"): element for element in tables}[sheet]
    top = 0
    for line in table.iter(f"{_ODF_TABLE}table-row"):
        rows, left = range(top, top := top + int(line.get(f"{_ODF_TABLE}number-rows-repeated", 1))), 0
        for cell in line:
            columns = range(left, left := left + int(cell.get(f"{_ODF_TABLE}number-columns-repeated", 1)))
            if cell.get(_ODF_VALUE_TYPE) == "error":
                text = "".join(cell.itertext()).strip()
                text = text if text.startswith("#") else "#VALUE!"  # LibreOffice's own, such as Err:502
                yield from ((row, column, text) for row in rows for column in columns)


@dataclass(frozen=True)
class Sheet:
    """`rows` start at cell A1. An empty cell is "", and an error is its text, such as "#DIV/0!"."""

    name: str
    rows: Sequence[Sequence[Any]]
    merged: Sequence[tuple[tuple[int, int], tuple[int, int]]] = ()
    """The first and last cell of each merged range, as row and column from 0."""
    text_is_labels: bool = False
    """This is true of a workbook that we wrote."""


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    calamine = require("python_calamine", "excel", "Reading Excel files")
    try:
        with path.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        names = [find_name(options.sheet, book.sheet_names, "sheet")] if options.sheet else book.sheet_names
        sheets = {name: _load_sheet(calamine, book, name) for name in names}
        tables = [name for name, (sheet, _) in sheets.items() if sheet.height > 1 and sheet.width > 1] or names[:1]
        chosen, merged = sheets[tables[0]]
        rows = chosen.to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise DataError(f"{path.name} cannot be read as a workbook: {error}. Save it again, or as CSV.") from error
    if len(tables) > 1:
        warn(
            f"Read the sheet {tables[0]!r} of {path.name}. It also has {listing(tables[1:])}: choose with "
            f"{option_of('read_table', 'sheet')}."
        )
    _write_errors(rows, path, tables[0])
    return Sheet(tables[0], rows, merged, _says_text_is_labels(path))


def _says_text_is_labels(path: Path) -> bool:
    with suppress(BadZipFile, KeyError), zipfile.ZipFile(path) as book:
        return _mentions(book.open("docProps/custom.xml"), TEXT_IS_LABELS.encode())
    return False


def _load_sheet(calamine: Any, book: Any, name: str) -> tuple[Any, Sequence[Any]]:
    """Load a sheet and its merged ranges. From python-calamine 0.12 those must be asked for, and .ods refuses."""
    if not hasattr(calamine, "MergedCellsNotSupported"):
        sheet = book.get_sheet_by_name(name)
        return sheet, sheet.merged_cell_ranges or ()

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
    except calamine.MergedCellsNotSupported:
        return book.get_sheet_by_name(name, load_merged_cells=False), ()
    return sheet, sheet.merged_cell_ranges


def _write_errors(rows: list[list[Any]], path: Path, sheet: str) -> None:
    """Put each error's text in its cell."""
    if not any("" in row for row in rows):
        return
    try:
        errors = cell_errors(path, sheet)
    except (LookupError, ValueError, SyntaxError, BadZipFile) as error:
        warn(f"{path.name} cannot be searched for errors such as #DIV/0! ({error}). Any are read as empty cells.")
        return
    for row, column, text in errors:
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = text


def sheet_parts(sheet: Sheet, options: ReadOptions) -> Iterator[tuple[Cleaner, pd.DataFrame, float]]:
    findings.fact("Sheet", sheet.name)
    rows = _with_apostrophes(sheet.rows) if sheet.text_is_labels and sheet.rows else sheet.rows
    lines = [(number, [_as_text(value, options.decimal) for value in row]) for number, row in enumerate(rows, 1)]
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
    yield Cleaner(options, header=header), Layout(header, body, options).frame(body), 1.0


def _with_apostrophes(rows: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
    """Mark names and labels as our CSV files do, so that cleaning leaves them alone."""
    names = [marked_name(name) if isinstance(name, str) else name for name in rows[0]]

    columns = []
    for column in zip(*rows[1:], strict=True):
        # Among numbers or dates, text is a value that Excel cannot hold, or one that the user has typed since.
        has_only_text = all(isinstance(cell, str) for cell in column)
        spellings = marked_labels(set(column) - {""}) if has_only_text else {}
        columns.append([spellings.get(cell, cell) for cell in column])
    return [names, *zip(*columns, strict=True)]


def _as_text(value: Any, decimal: str | None) -> str:
    """A number is marked wherever its point could be misread."""
    if isinstance(value, float):
        text = repr(int(value)) if value.is_integer() and abs(value) < 1e18 else repr(value)
        if "e" in text:
            return text if decimal != "," else text.replace(".", ",")
        return text + TYPED if text[-4:-3] == "." or (decimal == "," and "." in text) else text
    return value.isoformat() if isinstance(value, date) else str(value)
