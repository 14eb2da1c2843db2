"""One sheet of a workbook, as cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from ipfsurv.errors import DataError, listing, require, warn
from ipfsurv.io.cell_errors import cell_errors
from ipfsurv.io.options import ReadOptions, find_name


@dataclass(frozen=True)
class Sheet:
    """`rows` start at cell A1. An empty cell is "", and an error is its text, such as "#DIV/0!"."""

    name: str
    rows: Sequence[Sequence[Any]]
    merged: Sequence[tuple[tuple[int, int], tuple[int, int]]] = ()
    """The first and last cell of each merged range, as row and column from 0."""


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    calamine = require("python_calamine", "excel", "Reading Excel files")
    try:
        with path.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        names = [find_name(options.sheet, book.sheet_names, "sheet")] if options.sheet else book.sheet_names
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        tables = [name for name in names if sheets[name].height > 1 and sheets[name].width > 1] or names[:1]
        rows = sheets[tables[0]].to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise DataError(f"{path.name} cannot be read as a workbook: {error}. Save it again, or as CSV.") from error
    if len(tables) > 1:
        warn(
            f"Read the sheet {tables[0]!r} of {path.name}. It also has {listing(tables[1:])}: "
            "choose with sheet= (--sheet)."
        )
    _write_errors(rows, path, tables[0])
    return Sheet(tables[0], rows, sheets[tables[0]].merged_cell_ranges or ())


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
