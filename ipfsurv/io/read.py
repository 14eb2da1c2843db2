"""Any table file to a clean DataFrame."""

import lzma
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import pandas as pd

from ipfsurv.arguments import public
from ipfsurv.errors import DataError
from ipfsurv.io import binary
from ipfsurv.io.cleaning import Cleaner
from ipfsurv.io.delimited import read_text
from ipfsurv.io.encoding import uncompressed
from ipfsurv.io.options import ReadOptions, as_names
from ipfsurv.io.paths import existing
from ipfsurv.io.progress import progress_bar
from ipfsurv.types import FilePath, Names

_MAGIC = {
    b"PAR1": ".parquet",
    b"PK\x03\x04": ".xlsx",
    b"\xd0\xcf\x11\xe0": ".xlsx",
    b"<stata_dta>": ".dta",
    b"$FL": ".sav",
}
_REFUSED = {b"\x89HDF": "a stored cube: open it with open_cube", b"CDF\x01": "a stored cube: open it with open_cube"}


@public
def read_table(
    path: FilePath,
    *,
    columns: Names | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header_row: int | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    na_values: Names = (),
    text: Names = (),
) -> pd.DataFrame:
    """Read CSV, TSV, padded text, Excel, Parquet, Stata, SAS or SPSS, compressed or not.

    The options are needed only where a file is ambiguous, and the error then names the one to set.

    Parameters
    ----------
    path : str or path
        The file, or a folder of Parquet files. Its content tells its format.
    columns : list, optional
        The columns to read. By default, all.
    sheet : str, optional
        The sheet of a workbook.
    encoding : str, optional
        The encoding of a text file, such as "cp1252".
    separator : str, optional
        The one character between columns.
    header_row : int, optional
        The line that has the names of the columns, counting from 1.
    decimal : {".", ","}, optional
        The decimal mark.
    day_first : bool, optional
        Whether 01/02/2020 is the first of February.
    date_format : str, optional
        The form of dates, in the codes of `strptime`.
    na_values : list, optional
        More spellings of a missing value.
    text : list, optional
        Columns to keep exactly as written.

    Returns
    -------
    pandas.DataFrame
        With numbers and dates converted, labels tidied, and notes above and below the table left out.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> from pathlib import Path
    >>> _ = Path("rates.csv").write_text("\\n".join(["age;rate", "60;1,25", "61;1,5"]))
    >>> ips.read_table("rates.csv")["rate"].tolist()
    [1.25, 1.5]
    """
    options = ReadOptions(
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        header_row=header_row,
        decimal=decimal,
        day_first=day_first,
        date_format=date_format,
        na_values=as_names(na_values),
        text=as_names(text),
        columns=None if columns is None else as_names(columns),
    )
    return read_whole(path, options).reset_index(drop=True)


def read_whole(path: FilePath, options: ReadOptions) -> pd.DataFrame:
    """As `read_table`, but indexed by line, so that later errors can point into the file."""
    parts = list(_with_progress(path, options))
    return parts[0][0].clean(pd.concat([frame for _, frame in parts]))


def read_parts(path: FilePath, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """Clean frames, one after another: text and Parquet take bounded memory."""
    return (cleaner.clean(frame) for cleaner, frame in _with_progress(path, options))


def _with_progress(path: FilePath, options: ReadOptions) -> Iterator[tuple[Cleaner, pd.DataFrame]]:
    with progress_bar("Reading") as update:
        for cleaner, frame, done in _raw_parts(existing(path), options):
            yield cleaner, frame
            update(done, "")


def _raw_parts(path: Path, options: ReadOptions) -> Iterator[tuple[Cleaner, pd.DataFrame, float]]:
    try:
        if path.is_dir():
            yield from _binary_parts(path, ".parquet", options)
            return
        with path.open("rb") as raw:
            stream = uncompressed(raw)
            start = stream.read(16)
            if refusal := next((why for magic, why in _REFUSED.items() if start.startswith(magic)), None):
                raise DataError(f"{path.name} is {refusal}.")
            named = next((s.lower() for s in path.suffixes[-2:] if s.lower() in binary.STATISTICAL), None)
            suffix = next((suffix for magic, suffix in _MAGIC.items() if start.startswith(magic)), named)
            if suffix is None:
                yield from read_text(path, options)
            elif stream is raw:
                yield from _binary_parts(path, suffix, options)
            else:
                with tempfile.TemporaryDirectory() as folder:
                    with (plain := Path(folder, path.stem)).open("wb") as copy:
                        stream.seek(0)
                        shutil.copyfileobj(stream, copy)
                    yield from _binary_parts(plain, suffix, options)
    except UnicodeError as error:
        raise DataError(
            f"{path.name} is not in the expected encoding ({error}). Set encoding= (--encoding)."
        ) from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{path.name} cannot be read: {error}. Check that it is whole, and readable.") from error


def _binary_parts(path: Path, suffix: str, options: ReadOptions) -> Iterator[tuple[Cleaner, pd.DataFrame, float]]:
    cleaner = Cleaner(options, point_is_usual=True, parses_text=suffix == ".xlsx")
    if suffix == ".parquet":
        yield from ((cleaner, frame, done) for frame, done in binary.read_parquet(path, options))
    elif suffix == ".xlsx":
        yield cleaner, binary.read_excel(path, options), 1.0
    else:
        yield cleaner, binary.read_statistical(path, suffix, options), 1.0
