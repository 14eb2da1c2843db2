"""Writing files whole or not at all, and tables that a spreadsheet will not run."""

import errno
import os
import re
import secrets
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Number
from pathlib import Path
from typing import Any

import pandas as pd

from ipfsurv.errors import DataError
from ipfsurv.io.files import as_path
from ipfsurv.io.write_excel import Passage, workbook
from ipfsurv.types import FilePath

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")

_FORMULA = re.compile(r"[\s\x00-\x1f\ufeff]*[=+\-@＝＋－＠]|[\t\r\n]")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]*\.?[0-9]+")


@contextmanager
def atomically(path: FilePath) -> Iterator[Path]:
    """A draft beside the target, which replaces it only if the block finishes.

    The target keeps its permissions, and a link stays a link. A device or a pipe is written to directly.
    """
    named = as_path(path)
    try:
        old = named.stat() if named.exists() else None
        if old is not None and not stat.S_ISREG(old.st_mode):
            if stat.S_ISDIR(old.st_mode):
                raise IsADirectoryError(errno.EISDIR, "it is a folder")
            yield named
            return
        target = Path(os.path.realpath(named))
        draft = target.with_name(f".ipfsurv-{secrets.token_hex(6)}")
        try:
            draft.touch(0o666 if old is None else 0o600, exist_ok=False)  # an interrupt may come the moment it exists
            yield draft
            if old is not None:
                _inherit(draft, old)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {named}: {error.strerror or error}. Choose another place.") from error


def _inherit(draft: Path, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):  # only some users may give a file away
                os.chown(draft, owner, group)
    with suppress(PermissionError):  # some file systems have no modes
        draft.chmod(stat.S_IMODE(old.st_mode))


def _inert(value: Any) -> Any:
    if isinstance(value, Number) or value is None:
        return value
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else value


def flatten(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a meaningful index as leading columns, and one level of column names."""
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([" ".join(map(str, name)) for name in table.columns], axis=1)
    unnamed = all(name is None for name in table.index.names) and table.index.dtype.kind == "i"
    return table.reset_index(drop=unnamed, allow_duplicates=True)


def write_tables(tables: Mapping[str, pd.DataFrame], path: FilePath, about: Sequence[Passage] = ()) -> None:
    """Excel gets a sheet for each table, and one for `about`.

    CSV gets the first table, with an apostrophe before formula-like text.
    """
    suffix = Path(path).suffix.lower()
    with atomically(path) as draft:
        if suffix == ".xlsx":
            draft.write_bytes(workbook({name: flatten(table) for name, table in tables.items()}, about))
        else:
            _write_csv(flatten(next(iter(tables.values()))), draft, "\t" if suffix == ".tsv" else ",")


def _write_csv(table: pd.DataFrame, path: Path, separator: str) -> None:
    columns = [
        column if column.dtype.kind in "biufM" else column.astype(object).map(_inert) for _, column in table.items()
    ]
    header = [_inert(str(name)) for name in table.columns]
    texts = "".join(
        [*header, *(str(text) for column in columns if column.dtype.kind == "O" for text in column.unique())]
    )
    pd.concat(columns, axis=1).to_csv(
        path,
        sep=separator,
        header=header,
        index=False,
        encoding="utf-8" if texts.isascii() else "utf-8-sig",  # Excel needs the mark
        errors="backslashreplace",
        lineterminator="\r\n" if "\r" in texts else None,  # only then is a label with a carriage return quoted
    )
