"""Read one sheet of a workbook.

calamine reads the cells, but gives an error such as #DIV/0! as an empty cell, so the file is also searched for those.
The cells are then written as text, and the table is found among them as it is in a CSV file.
"""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
from zipfile import BadZipFile

from ipfsurv.errors import DataError, listing, require, warn
from ipfsurv.io import findings
from ipfsurv.io.cleaning.apostrophes import marked_labels, marked_name
from ipfsurv.io.cleaning.cleaner import Cleaner
from ipfsurv.io.cleaning.numbers import TYPED
from ipfsurv.io.formats.delimited import Part
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.text.header import SAMPLE_LINES, find_header
from ipfsurv.io.text.layout import Layout
from ipfsurv.io.write_excel import TEXT_IS_LABELS
from ipfsurv.labels.names import find_name
from ipfsurv.wording import option_of

_ODF_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODF_VALUE_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_SEARCHED_BYTES = 1 << 20
_OVERLAP = 32
"""A search keeps this many bytes of the block before, so that it finds a pattern that lies across the two."""
_LARGEST_WHOLE = 1e18
"""Whole numbers below this fit in 64 bits, and are written in full."""


class CellError(NamedTuple):
    """This is a cell that shows an error. Its row and column count from 0."""

    row: int
    column: int
    text: str


def cell_errors(path: Path, sheet: str) -> list[CellError]:
    """List the errors in a sheet of .xlsx, .xls or .ods. Those of .xlsb are not found."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":  # not a zip file
            return list(_in_xls(path, sheet))

    with zipfile.ZipFile(path) as book:
        if "xl/workbook.xml" in book.namelist():
            return list(_in_xlsx(book, sheet))
        if "content.xml" in book.namelist():
            return list(_in_ods(book, sheet))
    return []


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
                text = xlrd.error_text_from_code.get(cells.cell_value(row, column), "#VALUE!")
                yield CellError(row, column, text)


def _mentions(stream: IO[bytes], pattern: bytes) -> bool:
    """Say whether a pattern occurs in a stream. This quick search spares most sheets a second parsing."""
    tail = b""
    with stream:
        while block := stream.read(_SEARCHED_BYTES):
            if re.search(pattern, tail + block):
                return True
            tail = block[-_OVERLAP:]
    return False


def _xlsx_member(book: zipfile.ZipFile, sheet: str) -> str:
    """Find the member of the zip file that holds a sheet. The workbook gives the sheet an id, which links to it."""
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    attributes = {element.get("name"): element.attrib for element in sheets}[sheet]
    ids = [value for key, value in attributes.items() if key.endswith("}id")]

    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = {link.get("Id"): link.attrib["Target"] for link in links}[ids[0]].lstrip("/")
    return target if target.startswith("xl/") else f"xl/{target}"


def _in_xlsx(book: zipfile.ZipFile, sheet: str) -> Iterator[CellError]:
    """Find the cells whose type, `t`, is "e" for error."""
    member = _xlsx_member(book, sheet)
    if not _mentions(book.open(member), rb"""t=["']e["']"""):
        return

    row = 0
    with book.open(member) as stream:
        for _, element in ElementTree.iterparse(stream):
            if not element.tag.endswith("}row"):
                continue

            # A row or a cell without an address, `r`, follows the one before it.
            row = int(element.get("r", row + 1))
            column = 0
            for cell in element.iterfind("{*}c"):
                column = _column_number(cell.get("r", "")) or column + 1
                if cell.get("t") == "e":
                    yield CellError(row - 1, column - 1, cell.findtext("{*}v") or "#VALUE!")
            element.clear()


def _column_number(address: str) -> int:
    """Return the number of a cell's column, such as 28 for AB7, or 0 if it has no address."""
    number = 0
    for letter in address.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def _in_ods(book: zipfile.ZipFile, sheet: str) -> Iterator[CellError]:
    """Find the cells that are marked as errors. A run of equal rows or cells is stored once, with its length."""
    if not _mentions(book.open("content.xml"), rb'value-type="error"'):
        return
    tables = ElementTree.fromstring(book.read("content.xml")).iter(f"{_ODF_TABLE}table")
    table = {element.get(f"{_ODF_TABLE}name"): element for element in tables}[sheet]

    rows = range(0)
    for line in table.iter(f"{_ODF_TABLE}table-row"):
        rows = range(rows.stop, rows.stop + int(line.get(f"{_ODF_TABLE}number-rows-repeated", 1)))
        columns = range(0)
        for cell in line:
            columns = range(columns.stop, columns.stop + int(cell.get(f"{_ODF_TABLE}number-columns-repeated", 1)))
            if cell.get(_ODF_VALUE_TYPE) == "error":
                text = "".join(cell.itertext()).strip()
                text = text if text.startswith("#") else "#VALUE!"  # LibreOffice's own, such as Err:502
                yield from (CellError(row, column, text) for row in rows for column in columns)


@dataclass(frozen=True)
class Sheet:
    """A sheet's `rows` start at cell A1. An empty cell is "", and an error is its text, such as "#DIV/0!"."""

    name: str
    rows: Sequence[Sequence[Any]]
    merged: Sequence[tuple[tuple[int, int], tuple[int, int]]] = ()
    """These are the first and last cell of each merged range, as row and column from 0."""
    text_is_labels: bool = False
    """This is true of a workbook that we wrote."""


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    """Read the sheet that is asked for, or else the first that has at least two rows and two columns."""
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

    # A sheet of one column is mostly notes, but not if it ends in a number.
    lists = [name for name, (sheet, _) in sheets.items() if sheet.width == 1 and _ends_in_a_number(sheet)]
    if others := [name for name in [*tables, *lists] if name != tables[0]]:
        warn(
            f"Read the sheet {tables[0]!r} of {path.name}. It also has {listing(others)}: choose with "
            f"{option_of('read_table', 'sheet')}."
        )

    _write_errors(rows, path, tables[0])
    return Sheet(tables[0], rows, merged, _says_text_is_labels(path))


def _ends_in_a_number(sheet: Any) -> bool:
    return bool(sheet.height > 1) and isinstance(sheet.to_python()[-1][0], int | float)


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
    """Put each error's text in its cell. Errors were read as empty cells, so a full sheet has none."""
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


def sheet_parts(sheet: Sheet, options: ReadOptions) -> Iterator[Part]:
    """Find the table in a sheet, and give it as one part, of text."""
    findings.fact("Sheet", sheet.name)
    rows = _with_apostrophes(sheet.rows) if sheet.text_is_labels and sheet.rows else sheet.rows
    lines = [(number, [_as_text(value, options.decimal) for value in row]) for number, row in enumerate(rows, 1)]

    # A number in the header becomes a name, which must not have the mark of a typed number.
    sample = lines[: max(options.header_rows, default=0) + SAMPLE_LINES]
    top = [(number, [cell.removesuffix(TYPED) for cell in cells]) for number, cells in sample]
    header = find_header(top, options)

    # Below the header, a label that is merged over several rows belongs to each.
    for (first, column), (last, _) in sheet.merged:
        if first >= header.body:
            place = slice(column, column + 1)  # the range may lie beyond the last filled column
            for _, cells in lines[first + 1 : last + 1]:
                cells[place] = lines[first][1][place]

    body = lines[header.body :]
    yield Part(Cleaner(options, header=header), Layout(header, body, options).frame(body))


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
    """Write a cell as text. A number is marked as `TYPED` wherever its point could be misread."""
    if not isinstance(value, float):
        return value.isoformat() if isinstance(value, date) else str(value)
    if value.is_integer() and abs(value) < _LARGEST_WHOLE:
        return repr(int(value))

    text = repr(value)
    if "e" in text:  # the mark is an exponent, and a number cannot have two
        return text.replace(".", ",") if decimal == "," else text

    looks_like_thousands = text[-4:-3] == "."  # as 1.234 does
    if looks_like_thousands or (decimal == "," and "." in text):
        return text + TYPED
    return text
