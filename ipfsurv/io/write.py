"""Writing files whole or not at all, and tables that a spreadsheet will not run."""

import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ipfsurv.errors import DataError, SizeError, require
from ipfsurv.types import FilePath

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
EXCEL_ROWS = 1_048_575
"""Those of a sheet, less the header."""

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]*\.?[0-9]+")


@contextmanager
def atomically(path: FilePath) -> Iterator[Path]:
    """A temporary path beside the target, which replaces it only if the block finishes."""
    target = Path(path).expanduser()
    draft = target.with_name(f".{target.stem}.{secrets.token_hex(4)}{target.suffix}")
    try:
        draft.touch()
        yield draft
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {target}: {error.strerror or error}. Choose another place.") from error
    finally:
        if draft.exists():
            draft.unlink()


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def flatten(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a meaningful index as leading columns, and one level of column names."""
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([" ".join(map(str, name)) for name in table.columns], axis=1)
    unnamed = all(name is None for name in table.index.names) and table.index.dtype.kind == "i"
    return table.reset_index(drop=unnamed, allow_duplicates=True)


def write_tables(tables: Mapping[str, pd.DataFrame], path: FilePath) -> None:
    """Excel gets a sheet for each table. CSV gets the first, with an apostrophe before formula-like text."""
    suffix = Path(path).suffix.lower()
    flat = {name: flatten(table) for name, table in tables.items()}
    with atomically(path) as draft:
        if suffix == ".xlsx":
            _write_excel(flat, draft)
            return
        table = next(iter(flat.values()))
        safe = [column if column.dtype.kind in "biufM" else column.map(_inert) for _, column in table.items()]
        header = [_inert(str(name)) for name in table.columns]
        plain = all(str(text).isascii() for c in safe if c.dtype.kind == "O" for text in (*c.unique(), *header))
        encoding = "utf-8" if plain else "utf-8-sig"  # Excel needs the mark
        sep = "\t" if suffix == ".tsv" else ","
        pd.concat(safe, axis=1).to_csv(draft, sep=sep, header=header, index=False, encoding=encoding)


def _write_excel(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    require("xlsxwriter", "excel", "Writing Excel files")
    if (rows := max(map(len, tables.values()))) > EXCEL_ROWS:
        raise SizeError(f"The table has {rows:,} rows, and a sheet holds {EXCEL_ROWS:,}. Write a .csv file instead.")
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        for name, table in tables.items():
            sheet = writer.book.add_worksheet(name[:31])
            sheet.add_write_handler(str, _write_text)
            table.to_excel(writer, sheet_name=name[:31], index=False, freeze_panes=(1, 0))
            sheet.autofit()


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
    return sheet.write_string(row, column, text, *style) if text else sheet.write_blank(row, column, None, *style)
