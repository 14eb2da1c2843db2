"""Where a sheet has errors such as #DIV/0!, which calamine gives as empty cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

from ipfsurv.errors import require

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
