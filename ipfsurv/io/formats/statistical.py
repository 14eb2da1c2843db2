"""Stata, SAS and SPSS files; and their dates and R's, which are numbers that count from an epoch."""

import mmap
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, require, show, warn
from ipfsurv.io.cleaning.floats import as_printed
from ipfsurv.io.formats.arrow import EXACT
from ipfsurv.io.options import ReadOptions
from ipfsurv.labels.names import as_names, match_name
from ipfsurv.solvers.arrays import Floats
from ipfsurv.wording import option_of

_DAY = 86_400
_FIRST, _END = np.datetime64("0001-01-01", "s"), np.datetime64("10000-01-01", "s")
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "datetime64[s]",
)
_MONTHS = {"month": 1, "quarter": 3, "half year": 6}
_SECONDS = {"day": _DAY, "second": 1, "millisecond": 1e-3, "millisecond with leap seconds": 1e-3}


@dataclass(frozen=True)
class Count:
    """What a column's numbers count, from when, and what they stand for."""

    unit: str
    epoch: str
    meaning: Literal["date", "instant", "time"]


_STATA = {
    r"%-?tc[Hh]{2}[:.MSsapAP_m]*": Count("millisecond", "1960", "time"),
    r"%-?tc.*": Count("millisecond", "1960", "instant"),
    r"%-?tC.*": Count("millisecond with leap seconds", "1960", "instant"),
    r"%-?t?d.*": Count("day", "1960", "date"),
    r"%-?tw.*": Count("week", "1960", "date"),
    r"%-?tm.*": Count("month", "1960", "date"),
    r"%-?tq.*": Count("quarter", "1960", "date"),
    r"%-?th.*": Count("half year", "1960", "date"),
}
"""%ty is the year itself, and stays a number."""
_WIDTH = r"[0-9]*\.?[0-9]*"
_SAS = {
    rf"(DATEAMPM|DATETIME|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{{3}}DFDT)"
    rf"{_WIDTH}": Count("second", "1960", "instant"),
    r"(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(MMYY|YYMM|YYQR?)[CDNPS]?|([BE]|IS)8601DA|JULDAY|JULIAN|MINGUO|"
    r"MONNAME|MONTH|MONYY|NENGO|NLDATE[A-Z]*|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|"
    rf"[A-Z]{{3}}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)){_WIDTH}": Count("day", "1960", "date"),
    rf"(TIME|TIMEAMPM|TOD|HHMM|([BE]|IS)8601TM){_WIDTH}": Count("second", "1960", "time"),
}
_SPSS = {
    rf"([AEJS]?DATE|QYR|MOYR|WKYR){_WIDTH}": Count("second", "1582-10-14", "date"),
    rf"(DATETIME|YMDHMS){_WIDTH}": Count("second", "1582-10-14", "instant"),
    rf"[DM]?TIME{_WIDTH}": Count("second", "1582-10-14", "time"),
}
_FORMATS = {"Stata": _STATA, "SAS": _SAS, "SPSS": _SPSS}


def count_of(program: str, display_format: str) -> Count | None:
    """None for the format of a plain number."""
    written = display_format if program == "Stata" else display_format.upper()
    return next((count for pattern, count in _FORMATS[program].items() if re.fullmatch(pattern, written)), None)


def as_dates(column: pd.Series, count: Count) -> pd.Series:
    """A week, month, quarter or half year is its first day. A time is of the day, or a duration if any is longer."""
    values = column.to_numpy(float, na_value=np.nan)
    epoch = np.datetime64(count.epoch, "s")
    seconds = _seconds(values, count.unit, epoch)
    low, high = ((edge - epoch).astype(float) for edge in (_FIRST, _END))
    if (outside := (seconds < low) | (seconds >= high)).any():
        row = int(np.argmax(outside))
        raise DataError(
            f"Column {column.name!r} has a date outside the years 1 to 9999 in row {row + 1}, stored as "
            f"{show(values[row])}. Correct it, or leave the column out with {option_of('read_table', 'columns')}."
        )
    if count.meaning == "date":
        seconds = np.floor(seconds / _DAY) * _DAY
    spans = _spans(seconds, "ms" if count.unit.startswith("millisecond") else "us")
    stamps = pd.Series(epoch + spans, column.index, name=column.name)
    if count.meaning != "time":
        return stamps
    if not ((seconds < 0) | (seconds >= _DAY)).any():
        return stamps.dt.time.where(stamps.notna(), np.nan)
    # Stata has no format for durations: beyond a day, the number is an instant of which only the time is shown.
    return stamps if count.unit == "millisecond" else pd.Series(spans, column.index, name=column.name)


def _spans(seconds: Floats, precision: str) -> np.ndarray:
    """Whole seconds apart from their fractions, since a double cannot count the microseconds of centuries."""
    whole = np.floor(seconds)
    fraction = np.rint((seconds - whole) * {"ms": 1e3, "us": 1e6}[precision])
    return (whole.astype("timedelta64[s]") + fraction.astype(f"timedelta64[{precision}]")).astype("timedelta64[us]")


def _seconds(values: Floats, unit: str, epoch: np.datetime64) -> Floats:
    if unit in _MONTHS:
        return _seconds_to_month(np.floor(values) * _MONTHS[unit], epoch)
    if unit == "week":  # every year has 52, and the last is longer
        years, weeks = np.divmod(np.floor(values), 52)
        return _seconds_to_month(12 * years, epoch) + weeks * 7 * _DAY
    seconds = values * _SECONDS[unit]
    if unit == "millisecond with leap seconds":
        leaps = (np.sort(_AFTER_LEAP_SECONDS) - epoch).astype(float) + np.arange(len(_AFTER_LEAP_SECONDS))
        return seconds - np.searchsorted(leaps, seconds, side="right")
    return seconds


def _seconds_to_month(months: Floats, epoch: np.datetime64) -> Floats:
    steps = np.clip(np.nan_to_num(months), -1e6, 1e6).astype("timedelta64[M]")
    starts = epoch.astype("datetime64[M]") + steps
    return np.where(np.isnan(months), np.nan, (starts.astype("datetime64[s]") - epoch).astype(float))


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
