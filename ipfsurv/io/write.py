"""Write files whole or not at all, and write tables so that a spreadsheet will run no label as a formula."""

import csv
import errno
import os
import secrets
import signal
import stat
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Number
from pathlib import Path

import pandas as pd

from ipfsurv.errors import DataError
from ipfsurv.io.cleaning.apostrophes import is_formula, marked_labels, marked_name
from ipfsurv.io.files import as_path
from ipfsurv.io.write_excel import Passage, workbook
from ipfsurv.types import FilePath

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")

_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGHUP", "SIGTERM") if hasattr(signal, name)]
"""Unless they are handled, these end the process without a chance to tidy up. Windows has no hang-up."""
_ANYONE_WRITES = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


@contextmanager
def atomically(path: FilePath) -> Iterator[Path]:
    """Give a draft beside the target, which replaces it only if the block finishes.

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

        refuse_read_only(named)
        target = Path(os.path.realpath(named))
        with _removed_at_the_end(target.with_name(f".ipfsurv-{secrets.token_hex(6)}")) as draft:
            # A draft is private until it has the old file's permissions. A new file gets the usual ones.
            draft.touch(0o666 if old is None else 0o600, exist_ok=False)
            yield draft
            if old is not None:
                _inherit(draft, old)
            draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {named}: {error.strerror or error}. Choose another place.") from error


def refuse_read_only(path: Path) -> None:
    """Refuse to replace a read-only file, which renaming a draft over it would do without asking."""
    if not os.path.isfile(path):
        return

    # The superuser may write to anything, but a file that nobody else may write to was meant to be kept.
    if not os.access(path, os.W_OK) or not path.stat().st_mode & _ANYONE_WRITES:
        raise DataError(f"Cannot write {path}: the file is read-only. Choose another name, or make it writable.")


@contextmanager
def _removed_at_the_end(draft: Path) -> Iterator[Path]:
    """Remove a draft when the block ends, even if a hang-up ends the whole process."""

    def end_process(number: int, _: object) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    # A signal that the program handles or ignores, as under nohup, is left to it. Only the main thread can take one.
    unhandled = []
    if threading.current_thread() is threading.main_thread():
        unhandled = [number for number in _ENDING_SIGNALS if signal.getsignal(number) is signal.SIG_DFL]

    try:
        for number in unhandled:
            signal.signal(number, end_process)
        yield draft
    finally:
        draft.unlink(missing_ok=True)
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


def _inherit(draft: Path, old: os.stat_result) -> None:
    """Give a draft the group, owner and permissions of the file that it replaces, as far as that is allowed."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):  # −1 leaves that one as it is
            with suppress(OSError):  # only some users may give a file away
                os.chown(draft, owner, group)
    with suppress(PermissionError):  # some file systems have no modes
        draft.chmod(stat.S_IMODE(old.st_mode))


def flatten(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with one level of column names, and with its index as columns unless it only numbers rows."""
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([" ".join(map(str, name)) for name in table.columns], axis=1)

    unnamed = all(name is None for name in table.index.names) and table.index.dtype.kind == "i"
    return table.reset_index(drop=unnamed, allow_duplicates=True)


def write_tables(
    tables: Mapping[str, pd.DataFrame], path: FilePath, about: Sequence[Passage] = (), *, is_copy: bool = False
) -> None:
    """Write a workbook with a sheet for each table and one for `about`, or a CSV file of the first table.

    Text is written so that it is read back as the same labels. In a copy of a user's cells it is not yet labels: NA
    there still means a missing value.
    """
    suffix = Path(path).suffix.lower()
    with atomically(path) as draft:
        if suffix == ".xlsx":
            flat = {name: flatten(table) for name, table in tables.items()}
            draft.write_bytes(workbook(flat, about, has_labels=not is_copy))
        else:
            first = flatten(next(iter(tables.values())))
            _write_csv(first, draft, "\t" if suffix == ".tsv" else ",", is_copy)


def _with_apostrophes(column: pd.Series, is_copy: bool) -> pd.Series:
    """Put an apostrophe before each label that would be run as a formula or, except in a copy, be misread."""
    if column.dtype.kind in "biufM":  # booleans, numbers or dates
        return column

    cells = column.astype(object).map(lambda cell: cell if isinstance(cell, Number) else str(cell), na_action="ignore")
    distinct = cells.dropna().unique()

    if is_copy:
        spellings = {cell: f"'{cell}" for cell in distinct if isinstance(cell, str) and is_formula(cell)}
    else:
        spellings = marked_labels(distinct)
    return cells.mask(cells.isin(spellings), cells.map(spellings)) if spellings else cells


def _write_csv(table: pd.DataFrame, path: Path, separator: str, is_copy: bool) -> None:
    header = [marked_name(str(name)) for name in table.columns]
    columns = [_with_apostrophes(column, is_copy) for _, column in table.items()]
    labels = (str(label) for column in columns if column.dtype.kind == "O" for label in column.unique())
    text = "".join([*header, *labels])

    # A bar or a semicolon in the text could be taken for the separator, unless the text is quoted.
    has_other_marks = any(mark in text for mark in "\t;|" if mark != separator)

    pd.concat(columns, axis=1).to_csv(
        path,
        sep=separator,
        header=header,
        index=False,
        quoting=csv.QUOTE_NONNUMERIC if has_other_marks else csv.QUOTE_MINIMAL,
        encoding="utf-8" if text.isascii() else "utf-8-sig",  # Excel needs the mark
        errors="backslashreplace",
        lineterminator="\r\n" if "\r" in text else None,  # only then is a label with a carriage return quoted
    )
