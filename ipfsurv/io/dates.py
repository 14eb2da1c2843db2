"""Dates as people write them."""

import re
from datetime import datetime

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NAME = "(" + "|".join(f"{month}|{month[:3]}" for month in _MONTHS) + r"|sept)\.?"
_CLOCK = r"(?:[ t:,]+([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:\.[0-9]+)?))? ?([ap]m)? ?(?:z|utc|[+-]00:?00)?)?"
_SHORT, _YEAR = "([0-9]{1,2})", "([0-9]{4}|[0-9]{2})"
_FORMS = {
    "ymd": rf"([0-9]{{4}})[-/.]{_SHORT}[-/.]{_SHORT}",
    "??y": rf"{_SHORT}[-/.] ?{_SHORT}[-/.] ?{_YEAR}",
    "dmy": rf"{_SHORT}(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/ ,]*{_YEAR}",
    "mdy": rf"{_NAME}[-/ ]{_SHORT}(?:st|nd|rd|th)?[-/ ,]+{_YEAR}",
}
_PATTERNS = {order: re.compile(form + _CLOCK) for order, form in _FORMS.items()}
DATE = f"(?:{'|'.join(_FORMS.values())}){_CLOCK}"
"""Matches lower-case text."""


def day_orders(values: pd.Series) -> set[bool]:
    """True if some value must have its day first, and False if some value must have its month first."""
    found = [match for value in values.unique() if (match := _PATTERNS["??y"].fullmatch(value.lower()))]
    return {int(match[1]) > 12 for match in found if (int(match[1]) > 12) != (int(match[2]) > 12)}


def _parse(text: str, day_first: bool | None) -> datetime:
    order, match = next((order, m) for order, pattern in _PATTERNS.items() if (m := pattern.fullmatch(text.lower())))
    if order != "ymd" and len(match[3]) == 2:
        raise DataError(
            "has a two-digit year, so its century is ambiguous. Write years in full, or give a format such as "
            "date_format='%d/%m/%y' (--date-format), which reads 69-99 as 1969-1999 and 00-68 as 2000-2068"
        )
    if order == "??y":
        if day_first is None and int(match[1]) != int(match[2]):
            raise DataError(
                "is ambiguous: it could have its day or its month first. Say which, with day_first=True or "
                "day_first=False (--day-first or --month-first)"
            )
        order = "dmy" if day_first else "mdy"
    parts = dict(zip(order, match.groups(), strict=False))
    month = int(parts["m"]) if parts["m"].isdigit() else [name[:3] for name in _MONTHS].index(parts["m"][:3]) + 1
    hour, minute, second, half = match.groups()[3:]
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    whole, fraction = divmod(float(second or 0), 1)
    return datetime(int(parts["y"]), month, int(parts["d"]), hours, int(minute or 0), int(whole), int(fraction * 1e6))


def fits_format(text: str, date_format: str) -> bool:
    try:
        datetime.strptime(text, date_format)
    except (ValueError, re.error):
        return False
    return True


def to_dates(values: pd.Series, column: str, day_first: bool | None, date_format: str | None) -> pd.Series:
    codes, distinct = pd.factorize(values)
    dates = []
    for code, text in enumerate(distinct):
        try:
            dates.append(datetime.strptime(text, date_format) if date_format else _parse(text, day_first))
        except (ValueError, StopIteration) as error:
            problem = error if isinstance(error, DataError) else "is not a valid date like the others. Correct it"
            raise DataError(f"Column {column!r}, line {values.index[codes == code][0]}: {text!r} {problem}.") from None
    return pd.Series(np.array(dates, dtype="datetime64[us]")[codes], index=values.index)
