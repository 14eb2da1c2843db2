"""Dates as people write them."""

import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ipfsurv.errors import DataError
from ipfsurv.io.cleaning.distinct import as_arrow, to_numpy
from ipfsurv.wording import option_of

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NAME = "(" + "|".join(f"{month}|{month[:3]}" for month in _MONTHS) + r"|sept)\.?"
_CLOCK = r"(?:[ t:,]+([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:\.[0-9]+)?))? ?([ap]m)? ?(?:z|utc|[+-]00:?00)?)?"
_SHORT, _YEAR = "([0-9]{1,2})", "([0-9]{4}|[0-9]{2})"
_OVER_12 = "(?:1[3-9]|[2-9][0-9])"
_FORMS = {
    "ymd": rf"([0-9]{{4}})[-/.]{_SHORT}[-/.]{_SHORT}",
    "??y": rf"{_SHORT}[-/.] ?{_SHORT}[-/.] ?{_YEAR}",
    "dmy": rf"{_SHORT}(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/ ,]*{_YEAR}",
    "mdy": rf"{_NAME}[-/ ]{_SHORT}(?:st|nd|rd|th)?[-/ ,]+{_YEAR}",
}
_PATTERNS = {order: re.compile(form + _CLOCK) for order, form in _FORMS.items()}
DATE = f"(?:{'|'.join(_FORMS.values())}){_CLOCK}"
"""Matches lower-case text."""

_TWO_DIGIT_FORMATS = [
    *(mark.join(parts) for parts in (("%d", "%m", "%y"), ("%m", "%d", "%y"), ("%d", "%b", "%y")) for mark in "/-. "),
    "%d%b%y",
]
"""An error offers the first of these that fits."""
_ISO_LENGTHS = (10, 16, 19)
"""Of a date, of one with minutes, and of one with seconds. Arrow reads other lengths in ways of its own."""
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_REMEMBERED = 200_000
"""Spellings of dates: every day of five centuries."""


def day_orders(values: pd.Series) -> set[bool]:
    """True if some value must have its day first, and False if some value must have its month first."""
    pairs = values[values.str.contains(r"^[0-9]{1,2}[-/.] ?[0-9]")].str.lower()
    pairs = pairs[pairs.str.fullmatch(_PATTERNS["??y"].pattern)]
    first_is_day = pairs.str.contains(rf"^{_OVER_12}[-/.]")
    second_is_day = pairs.str.contains(rf"^[0-9]+[-/.] ?{_OVER_12}[-/.]")
    return {bool(order) for order in first_is_day[first_is_day != second_is_day].unique()}


def _parse(text: str, day_first: bool | None) -> datetime:
    order, match = next((order, m) for order, pattern in _PATTERNS.items() if (m := pattern.fullmatch(text.lower())))
    if order != "ymd" and len(match[3]) == 2:
        example = next((form for form in _TWO_DIGIT_FORMATS if fits_format(text, form)), _TWO_DIGIT_FORMATS[0])
        raise DataError(
            "has a two-digit year, so its century is ambiguous. Write years in full, or give a format such as "
            f"{option_of('read_table', 'date_format', example)}, which reads 69-99 as 1969-1999 and 00-68 as "
            "2000-2068"
        )
    if order == "??y":
        if day_first is None and int(match[1]) != int(match[2]):
            raise DataError(
                "is ambiguous: it could have its day or its month first. Say which, with "
                f"{option_of('read_table', 'day_first', True)} or {option_of('read_table', 'day_first', False)}"
            )
        order = "dmy" if day_first else "mdy"
    parts = dict(zip(order, match.groups(), strict=False))
    month = int(parts["m"]) if parts["m"].isdigit() else [name[:3] for name in _MONTHS].index(parts["m"][:3]) + 1
    hour, minute, second, half = match.groups()[3:]
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    seconds, _, fraction = (second or "0").partition(".")
    microseconds = int(fraction[:6].ljust(6, "0"))
    return datetime(int(parts["y"]), month, int(parts["d"]), hours, int(minute or 0), int(seconds), microseconds)


def fits_format(text: str, date_format: str) -> bool:
    try:
        datetime.strptime(text, date_format)
    except (ValueError, re.error):
        return False
    return True


def year_first(values: pd.Series, day_first: bool | None) -> pd.Series:
    """With dates like 31.12.2020 written as 2020-12-31, if their order is known."""
    if day_first is None:
        return values
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    text = compute.replace_substring_regex(as_arrow(values), "^([0-9]{2})[-/.]([0-9]{2})[-/.]([0-9]{4})", order)
    return pd.Series(pd.arrays.ArrowStringArray(text), values.index)


def iso_dates(values: pd.Series) -> pd.Series | None:
    """The quick way. None unless every value is like 2020-12-31, with or without a time of day."""
    text = as_arrow(values)
    try:
        text[:100].cast(pa.timestamp("us"))  # Arrow is slow to refuse many values
        stamps = to_numpy(text.cast(pa.timestamp("us")))
    except pa.ArrowInvalid:
        return None
    lengths = compute.binary_length(text)
    usual = compute.max(lengths).as_py() == 10 or set(compute.unique(lengths).to_pylist()) <= set(_ISO_LENGTHS)
    if not usual or stamps.min() < np.datetime64(datetime.min):
        return None
    return pd.Series(stamps, index=values.index, copy=False)


class DateReader:
    """Reads any spelling. It remembers what it has read, since the columns and parts of a file share their days."""

    def __init__(self) -> None:
        self._known: dict[tuple[bool | None, str | None], dict[str, int]] = {}

    def read(self, values: pd.Series, column: str, day_first: bool | None, date_format: str | None) -> pd.Series:
        known = self._known.setdefault((day_first, date_format), {})
        if len(known) > _REMEMBERED:
            known.clear()
        texts = values.tolist()
        for place, text in enumerate(texts):
            if text in known:
                continue
            try:
                date = datetime.strptime(text, date_format) if date_format else _parse(text, day_first)
            except (ValueError, StopIteration) as error:
                problem = error if isinstance(error, DataError) else "is not a valid date like the others. Correct it"
                raise DataError(f"Column {column!r}, line {values.index[place]}: {text!r} {problem}.") from None
            offset = date.utcoffset() or timedelta()
            known[text] = (date.replace(tzinfo=None) - offset - _EPOCH) // _MICROSECOND
        stamps = np.array([known[text] for text in texts], np.int64).view("datetime64[us]")
        return pd.Series(stamps, index=values.index)
