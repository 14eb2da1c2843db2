"""Stata, SAS and SPSS files."""

import mmap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, require, warn
from ipfsurv.io.arrow import EXACT
from ipfsurv.io.epochs import as_dates, count_of
from ipfsurv.io.floats import as_printed
from ipfsurv.io.options import ReadOptions, as_names, match_name

_PROGRAMS = {"dta": "Stata", "sas7bdat": "SAS", "xpt": "SAS", "sav": "SPSS", "por": "SPSS"}
KINDS = tuple(_PROGRAMS)


def read_statistical(path: Path, kind: str, options: ReadOptions) -> pd.DataFrame:
    """Value labels become categories in the order of their codes; declared missing codes become missing."""
    frame, meta = _stored(path, kind, options)
    for name in frame.columns:
        column = frame[name]
        if pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float"):
            column = pd.to_numeric(column)
        display_format, storage = meta.original_variable_types.get(name) or "", meta.readstat_variable_types[name]
        count = None if storage == "string" else count_of(_PROGRAMS[kind], display_format)
        if count is not None and not isinstance(column.dtype, pd.CategoricalDtype):
            if is_wanted(name, options):
                frame[name] = as_dates(column, count)
            else:
                del frame[name]
            continue
        if display_format.startswith(("%tb", "%-tb")) and is_wanted(name, options):
            warn(f"Column {name!r} counts the days of a business calendar. It is read as numbers, not as dates.")
        if storage == "float":
            column = pd.Series(as_printed(column.to_numpy(np.float32, na_value=np.nan)), column.index, name=name)
        if labels := meta.variable_value_labels.get(name):
            column = labelled(column, labels)
        if column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < EXACT:
            column = column.astype("int64")
        frame[name] = column
    return frame


def _stored(path: Path, kind: str, options: ReadOptions) -> tuple[pd.DataFrame, Any]:
    """The values, with dates still as numbers; and what the file says of its columns."""
    pyreadstat = require("pyreadstat", "stats", "Reading Stata, SAS and SPSS files")
    extra: dict[str, Any] = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    if kind == "sas7bdat" and path.with_suffix(".sas7bcat").exists():
        extra["catalog_file"] = str(path.with_suffix(".sas7bcat"))
    if kind == "xpt" and _has_several_members(path):
        raise DataError(f"{path.name} is a SAS transport file of several data sets. Export each to a file of its own.")
    read = getattr(pyreadstat, "read_xport" if kind == "xpt" else f"read_{kind}")
    try:
        return read(str(path), disable_datetime_conversion=True, **extra)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise DataError(f"{path.name} cannot be read as a .{kind} file: {error}.") from error


def _has_several_members(path: Path) -> bool:
    """The reader would take the header of a second data set for rows of the first."""
    if not path.stat().st_size:
        return False
    mark = b"HEADER RECORD*******MEMB"
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(mark) != content.rfind(mark)


def labelled(codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """The labels as categories, if every code has one."""
    present = sorted(code for code in codes.dropna().unique() if code != "")
    named = {code: labels[code].strip() for code in present if code in labels}
    if len(named) < len(present):
        if named:
            warn(
                f"Column {codes.name!r} has labels for only some values ({listing(named.values())}), "
                "so it keeps its codes. If any of those stands for missing, recode it."
            )
        return codes
    texts = list(named.values())
    names = {code: f"{text} ({code})" if texts.count(text) > 1 else text for code, text in named.items()}
    return pd.Series(pd.Categorical(codes.map(names), list(names.values())), index=codes.index)


def is_wanted(name: str, options: ReadOptions) -> bool:
    """A bad date matters only in a column that is asked for."""
    if options.columns is None:
        return True
    return any(match_name(asked, [name]) for asked in [*options.columns, *as_names(options.text)])
