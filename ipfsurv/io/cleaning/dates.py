"""Read dates as people write them."""

import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ipfsurv.errors import DataError
from ipfsurv.io.cleaning.distinct import TRIAL_CELLS, as_arrow, to_numpy
from ipfsurv.wording import option_of

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NAME = "(" + "|".join(f"{month}|{month[:3]}" for month in _MONTHS) + r"|sept)\.?"
"""This matches the name of a month, in full or shortened."""
_CLOCK = r"(?:[ t:,]+([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:\.[0-9]+)?))? ?([ap]m)? ?(?:z|utc|[+-]00:?00)?)?"
"""A time may follow a date. The groups are its hour, minute, second, and am or pm. Its zone can only be UTC."""
_SHORT, _YEAR = "([0-9]{1,2})", "([0-9]{4}|[0-9]{2})"
_OVER_12 = "(?:1[3-9]|[2-9][0-9])"
_FORMS = {
    "ymd": rf"([0-9]{{4}})[-/.]{_SHORT}[-/.]{_SHORT}",  # 2020-12-31
    "??y": rf"{_SHORT}[-/.] ?{_SHORT}[-/.] ?{_YEAR}",  # 31.12.2020 or 12/31/2020
    "dmy": rf"{_SHORT}(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/ ,]*{_YEAR}",  # 31st dec 2020
    "mdy": rf"{_NAME}[-/ ]{_SHORT}(?:st|nd|rd|th)?[-/ ,]+{_YEAR}",  # december 31, 2020
}
"""Each key gives the order of year, month and day in the groups of its pattern."""
_PATTERNS = {order: re.compile(form + _CLOCK) for order, form in _FORMS.items()}
DATE = f"(?:{'|'.join(_FORMS.values())}){_CLOCK}"
"""This matches a date in any of those forms, in lower case."""

_TWO_DIGIT_FORMATS = [
    *(mark.join(parts) for parts in (("%d", "%m", "%y"), ("%m", "%d", "%y"), ("%d", "%b", "%y")) for mark in "/-. "),
    "%d%b%y",
]
"""An error offers the first of these that fits."""
_ISO_DATE_LENGTH = 10
_ISO_LENGTHS = {_ISO_DATE_LENGTH, 16, 19}
"""A date has these lengths alone, with minutes and with seconds. Arrow reads other lengths in ways of its own."""
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_REMEMBERED = 200_000
"""A reader remembers this many spellings of dates, which is enough for every day of five centuries."""


def day_orders(values: pd.Series) -> set[bool]:
    """Return a set with True if some value must have its day first, and False if one must have its month first."""
    pairs = values[values.str.contains(r"^[0-9]{1,2}[-/.] ?[0-9]")].str.lower()
    pairs = pairs[pairs.str.fullmatch(_PATTERNS["??y"].pattern)]

    first_is_day = pairs.str.contains(rf"^{_OVER_12}[-/.]")
    second_is_day = pairs.str.contains(rf"^[0-9]+[-/.] ?{_OVER_12}[-/.]")
    return {bool(order) for order in first_is_day[first_is_day != second_is_day].unique()}


def _parse(text: str, day_first: bool | None) -> datetime:
    """Read one date. The message of a DataError is the end of a sentence, which the caller begins."""
    order, match = _matching_form(text.lower())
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
    hour, minute, second, am_or_pm = match.groups()[3:]

    hours = int(hour or 0)
    if am_or_pm and hours <= 12:
        hours = hours % 12 + (12 if am_or_pm == "pm" else 0)
    elif am_or_pm == "am":
        raise ValueError(text)

    seconds, _, fraction = (second or "0").partition(".")
    microseconds = int(fraction[:6].ljust(6, "0"))

    month = _month_number(parts["m"])
    return datetime(int(parts["y"]), month, int(parts["d"]), hours, int(minute or 0), int(seconds), microseconds)


def _matching_form(text: str) -> tuple[str, re.Match[str]]:
    for order, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            return order, match
    raise ValueError(text)


def _month_number(month: str) -> int:
    if month.isdigit():
        return int(month)
    return [name[:3] for name in _MONTHS].index(month[:3]) + 1


def fits_format(text: str, date_format: str) -> bool:
    try:
        datetime.strptime(text, date_format)
    except (ValueError, re.error):
        return False
    return True


def year_first(values: pd.Series, day_first: bool | None) -> pd.Series:
    """Rewrite dates like 31.12.2020 as 2020-12-31, if the order of day and month is known."""
    if day_first is None:
        return values
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    text = compute.replace_substring_regex(as_arrow(values), "^([0-9]{2})[-/.]([0-9]{2})[-/.]([0-9]{4})", order)
    return pd.Series(pd.arrays.ArrowStringArray(text), values.index)


def iso_dates(values: pd.Series) -> pd.Series | None:
    """Read dates the quick way if all are like 2020-12-31, with or without a time of day, or else return None."""
    text = as_arrow(values)
    try:
        text[:TRIAL_CELLS].cast(pa.timestamp("us"))
        stamps = to_numpy(text.cast(pa.timestamp("us")))
    except pa.ArrowInvalid:
        return None

    lengths = compute.binary_length(text)
    has_no_times = compute.max(lengths).as_py() == _ISO_DATE_LENGTH
    if not has_no_times and not set(compute.unique(lengths).to_pylist()) <= _ISO_LENGTHS:
        return None
    if stamps.min() < np.datetime64(datetime.min):  # Arrow has a year 0, and Python has not
        return None
    return pd.Series(stamps, index=values.index, copy=False)


class DateReader:
    """This reads dates in any spelling. It remembers them, since the columns and parts of a file share their days."""

    def __init__(self) -> None:
        self._known: dict[tuple[bool | None, str | None], dict[str, int]] = {}
        """For each `day_first` and `date_format`, this gives the microseconds since 1970 of each text read."""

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
            except ValueError as error:
                problem = error if isinstance(error, DataError) else "is not a valid date like the others. Correct it"
                raise DataError(f"Column {column!r}, line {values.index[place]}: {text!r} {problem}.") from None
            offset = date.utcoffset() or timedelta()
            known[text] = (date.replace(tzinfo=None) - offset - _EPOCH) // _MICROSECOND

        stamps = np.array([known[text] for text in texts], np.int64).view("datetime64[us]")
        return pd.Series(stamps, index=values.index)
