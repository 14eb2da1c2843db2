"""Any table file to a clean DataFrame."""

from collections.abc import Iterator
from typing import Literal

import pandas as pd

from ipfsurv.arguments import public
from ipfsurv.io.cleaning import Cleaner
from ipfsurv.io.formats import raw_parts
from ipfsurv.io.options import ReadOptions, as_names
from ipfsurv.io.paths import existing
from ipfsurv.io.progress import progress_bar
from ipfsurv.types import FilePath, Names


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
        for cleaner, frame, done in raw_parts(existing(path), options):
            yield cleaner, frame
            update(done, "")
