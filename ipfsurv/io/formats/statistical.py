"""Read Stata, SAS and SPSS files. Their dates, like R's, are numbers that count from an epoch."""

import mmap
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, plural, require, show, silenced, warn
from ipfsurv.io import findings
from ipfsurv.io.cleaning.categories import distinct_labels
from ipfsurv.io.cleaning.floats import as_printed
from ipfsurv.io.formats.arrow import EXACT
from ipfsurv.io.options import ReadOptions, columns_to_examine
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
"""A leap second came just before the start of each of these months."""
_MONTHS = {"month": 1, "quarter": 3, "half year": 6}
_SECONDS = {"day": _DAY, "second": 1, "millisecond": 1e-3, "millisecond with leap seconds": 1e-3}


@dataclass(frozen=True)
class Count:
    """This says what unit a column's numbers count, from when, and what they stand for."""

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
"""These are Stata's display formats, where "-" only aligns. %ty is the year itself, and stays a number."""
_WIDTH = r"[0-9]*\.?[0-9]*"
"""A format of SAS or SPSS may end in a width and decimals, as DATETIME20.3 does."""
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
    """Return what the numbers in a display format count, or None if they are plain numbers."""
    written = display_format if program == "Stata" else display_format.upper()  # %tc is not %tC
    for pattern, count in _FORMATS[program].items():
        if re.fullmatch(pattern, written):
            return count
    return None


def as_dates(column: pd.Series, count: Count) -> pd.Series:
    """Convert numbers that count from an epoch to dates, instants or times.

    A week, month, quarter or half year is its first day. Times are of the day, or are durations if any is outside one.
    """
    values = column.to_numpy(float, na_value=np.nan)
    epoch = np.datetime64(count.epoch, "s")
    seconds = _seconds(values, count.unit, epoch)

    low, high = ((edge - epoch).astype(float) for edge in (_FIRST, _END))
    outside = (seconds < low) | (seconds >= high)
    if outside.any():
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
    """Convert seconds to durations. Fractions go apart, since a double cannot count the microseconds of centuries."""
    whole = np.floor(seconds)
    fraction = np.rint((seconds - whole) * {"ms": 1e3, "us": 1e6}[precision])
    return (whole.astype("timedelta64[s]") + fraction.astype(f"timedelta64[{precision}]")).astype("timedelta64[us]")


def _seconds(values: Floats, unit: str, epoch: np.datetime64) -> Floats:
    """Convert counts of a unit to seconds since the epoch, without leap seconds."""
    if unit in _MONTHS:
        return _seconds_to_month(np.floor(values) * _MONTHS[unit], epoch)
    if unit == "week":  # every year has 52, and the last is longer
        years, weeks = np.divmod(np.floor(values), 52)
        return _seconds_to_month(12 * years, epoch) + weeks * 7 * _DAY

    seconds = values * _SECONDS[unit]
    if unit == "millisecond with leap seconds":
        # On a clock that counts leap seconds, each comes later by the number of those before it.
        leaps = (np.sort(_AFTER_LEAP_SECONDS) - epoch).astype(float) + np.arange(len(_AFTER_LEAP_SECONDS))
        return seconds - np.searchsorted(leaps, seconds, side="right")
    return seconds


def _seconds_to_month(months: Floats, epoch: np.datetime64) -> Floats:
    # A million months is beyond any date that is allowed, so a wild value is refused later and cannot overflow here.
    steps = np.clip(np.nan_to_num(months), -1e6, 1e6).astype("timedelta64[M]")
    starts = epoch.astype("datetime64[M]") + steps
    return np.where(np.isnan(months), np.nan, (starts.astype("datetime64[s]") - epoch).astype(float))


_PROGRAMS = {"dta": "Stata", "sas7bdat": "SAS", "xpt": "SAS", "sav": "SPSS", "por": "SPSS"}
KINDS = tuple(_PROGRAMS)
_RECORD_BYTES = 80
"""A SAS transport file is made of records of this length."""


def read_statistical(path: Path, kind: str, options: ReadOptions) -> pd.DataFrame:
    """Read a file, with value labels as categories in the order of their codes, and declared missing codes as NaN."""
    if kind == "xpt" and _has_several_members(path):
        raise DataError(f"{path.name} is a SAS transport file of several data sets. Export each to a file of its own.")

    stored, meta = _stored(path, kind, options)
    if kind == "dta":
        _refuse_cut_stata_file(path)
    if kind == "xpt":
        _refuse_cut_transport_file(path, len(stored), sum(meta.variable_storage_width.values()))
    labels = _catalog_labels(path, meta, options) if kind == "sas7bdat" else meta.variable_value_labels

    numeric = {name for name, storage in meta.readstat_variable_types.items() if storage != "string"}
    columns = {}
    for name in columns_to_examine(list(stored), options, numeric - set(labels)):
        display_format = meta.original_variable_types.get(name) or ""
        storage = meta.readstat_variable_types[name]

        # A format from the user's own catalog gives labels, even if it is named like a format of dates.
        has_own_format = kind == "sas7bdat" and name in labels
        count = None
        if name in numeric and not has_own_format:
            count = count_of(_PROGRAMS[kind], display_format)

        # What is wrong with a column matters only if it is asked for.
        if is_wanted(name, options):
            converted = _converted(stored[name], storage, count, labels.get(name))
            columns[name] = _with_leading_zeros(converted, display_format)
            if display_format.startswith(("%tb", "%-tb")):
                warn(f"Column {name!r} counts the days of a business calendar. It is read as numbers, not as dates.")
        elif count is None:
            with silenced():
                columns[name] = _converted(stored[name], storage, None, labels.get(name))

    if options.keeps_missing_codes and kind in ("sav", "dta", "sas7bdat"):
        coded, _ = _stored(path, kind, options, user_missing=True)
        columns = {name: with_missing_codes(columns[name], coded[name], labels.get(name, {})) for name in columns}
    return pd.DataFrame(columns, stored.index)


def _converted(column: pd.Series, storage: str, count: Count | None, labels: dict[Any, str] | None) -> pd.Series:
    """Turn a stored column into dates, labels, integers or floats."""
    if pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float"):
        column = pd.to_numeric(column)
    if count is not None:
        return as_dates(column, count)

    if storage == "float":  # of 32 bits
        column = pd.Series(as_printed(column.to_numpy(np.float32, na_value=np.nan)), column.index, name=column.name)
    if labels:
        column = labelled(column, labels)
    if column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < EXACT:
        column = column.astype("int64")
    return column


def _with_leading_zeros(column: pd.Series, display_format: str) -> pd.Series:
    """Give codes the zeros that their format shows: SAS's Z5., SPSS's N5 and Stata's %05.0f all show 501 as 00501."""
    padded = re.fullmatch(r"(?:[ZN]|%0)([0-9]+)(?:\.0?f?)?", display_format)
    if padded is None or column.dtype.kind not in "if":
        return column

    width, codes = int(padded[1]), column.dropna()
    if (codes % 1 != 0).any() or not 0 <= codes.min() < 10 ** (width - 1):
        return column
    return codes.map(lambda code: f"{int(code):0{width}}").reindex(column.index)


def with_missing_codes(column: pd.Series, codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """Put back the answers that are declared to be missing, such as "refused": their labels, or else their codes."""
    is_declared = column.isna() & codes.notna() & (codes != "")
    if not is_declared.any():
        return column

    answers = codes[is_declared].map(lambda code: labels.get(code, findings.as_text(code)))
    return column.convert_dtypes().astype(object).mask(is_declared, answers)


def _stored(path: Path, kind: str, options: ReadOptions, **settings: Any) -> tuple[pd.DataFrame, Any]:
    """Read the values, with dates still as numbers, and what the file says of its columns."""
    pyreadstat = require("pyreadstat", "stats", "Reading Stata, SAS and SPSS files")
    if options.encoding and kind != "por":
        settings["encoding"] = options.encoding
    if kind != "sas7bcat":
        settings["disable_datetime_conversion"] = True

    read = getattr(pyreadstat, "read_xport" if kind == "xpt" else f"read_{kind}")
    try:
        return read(str(path), **settings)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise DataError(f"{path.name} cannot be read as a .{kind} file: {error}. Check that it is whole.") from error


def _catalog_labels(path: Path, meta: Any, options: ReadOptions) -> dict[str, dict[Any, str]]:
    """Find each column's value labels in the SAS catalog of the same name, if there is one."""
    catalog = path.with_suffix(".sas7bcat")
    if not catalog.exists():
        return {}

    # A column may give its format a width, as in DOSE8., but the name of a format never ends in a digit.
    stored = _stored(catalog, "sas7bcat", options)[1].value_labels
    formats = {written.rstrip("0123456789."): labels for written, labels in stored.items()}
    used = {name: written.rstrip("0123456789.") for name, written in meta.variable_to_label.items()}
    return {name: formats[own] for name, own in used.items() if own in formats}


def _refuse_cut_stata_file(path: Path) -> None:
    """Refuse a file that has lost its end, where the value labels are. Those from Stata 13 on have a closing tag."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        is_cut = content[:11] == b"<stata_dta>" and b"</stata_dta>" not in content[-100:]
    if is_cut:
        raise DataError(f"{path.name} is cut short, after its rows. Copy or download it again.")


def _refuse_cut_transport_file(path: Path, rows: int, row_bytes: int) -> None:
    """Refuse a file that is cut short. It has no count of rows, but must end in padding, at the end of a record."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        header = content.find(b"HEADER RECORD*******OBS")
        end_of_rows = header + _RECORD_BYTES + rows * row_bytes
        is_whole = header >= 0 and len(content) % _RECORD_BYTES == 0 and not content[end_of_rows:].strip(b" \0")
    if not is_whole:
        raise DataError(f"{path.name} is cut short, after {plural(rows, 'row')}. Copy or download it again.")


def _has_several_members(path: Path) -> bool:
    """Say whether a transport file has a second data set, whose header pyreadstat would take for rows of the first."""
    if not path.stat().st_size:
        return False
    mark = b"HEADER RECORD*******MEMB"
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(mark) != content.rfind(mark)


def labelled(codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """Return the labels as categories in the order of their codes, or the codes themselves if any has no label."""
    present = sorted(code for code in codes.dropna().unique() if code != "")
    named = {code: labels[code].strip() for code in present if code in labels}
    if len(named) < len(present):
        if named:
            warn(
                f"Column {codes.name!r} has labels for only some values ({listing(named.values())}), "
                "so it keeps its codes. If any of those stands for missing, recode it."
            )
        return codes

    names = distinct_labels(named)
    return pd.Series(pd.Categorical(codes.map(names), list(names.values())), index=codes.index)


def is_wanted(name: str, options: ReadOptions) -> bool:
    """Say whether a column is asked for. Without `columns`, all are."""
    if options.columns is None:
        return True
    return any(match_name(asked, [name]) for asked in [*options.columns, *as_names(options.text)])
