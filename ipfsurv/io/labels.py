"""Interval labels such as <1, 1-4, 25-29 years, 85+ and (0,5], as numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import inf
from typing import Any

from ipfsurv.errors import DataError, listing

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d\d?[-/ ]{_MONTH}([-/ ]\d{{2,4}})?|{_MONTH}[-/ ]\d{{1,4}}|\d{{4}}-\d\d-\d\d.*|\d\d?/\d\d?/\d{{2,4}}", re.I
)
_YEARS = re.compile(r"\b(aged?|ages|old|of age)\b|(?<![a-z])(years?|yrs?|y)\b\.?")
_UNIT = re.compile(r"(?<![a-z])(day|week|month)s?\b")
_N = r"(-?[0-9]{1,15}(?:\.[0-9]+)?(?:e[+-]?[0-9]{1,2})?)"
_FORMS = {
    "bracket": re.compile(rf"([\[(]) ?{_N} ?[,;] ?(?:{_N}|\+?inf(?:inity)?|∞) ?[\])]"),
    "range": re.compile(rf"{_N} ?(?:-|to|through) ?{_N}"),
    "up to": re.compile(rf"{_N} ?(?:-|to) ?(?:<|under|less than) ?{_N}"),
    "under": re.compile(rf"(?:<|under|less than|below) ?{_N}"),
    "at most": re.compile(rf"(?:<=|≤) ?{_N}|{_N} (?:and|or|&) (?:under|less|younger|below)"),
    "open": re.compile(rf"{_N} ?(?:\+|plus|-|(?:and|or|&) (?:over|older|above|more|up))|(?:>=|≥) ?{_N}"),
    "over": re.compile(rf"(?:>|over|above|more than) ?{_N}"),
    "single": re.compile(_N),
}


@dataclass(frozen=True)
class _Label:
    form: str
    low: float
    high: float
    closed: str | None = None
    unit: str | None = None


def _read(label: Any) -> _Label | None:
    if hasattr(label, "left") and isinstance(label.length, int | float):
        return _Label("bracket", float(label.left), float(label.right), "left" if label.closed == "left" else "right")
    text = re.sub("[‐-―−]", "-", str(label).casefold())
    unit = next(iter(_UNIT.findall(text)), "year" if _YEARS.search(text) else None)
    text = " ".join(_UNIT.sub(" ", _YEARS.sub(" ", text)).split())
    for form, pattern in _FORMS.items():
        if not (found := pattern.fullmatch(text)):
            continue
        if form == "bracket":
            return _Label(form, float(found[2]), float(found[3] or inf), "left" if found[1] == "[" else "right")
        numbers = [float(group) for group in found.groups() if group is not None]
        low = 0.0 if form in ("under", "at most") else numbers[0]
        return _Label(form, low, inf if form in ("open", "over") else numbers[-1], unit=unit)
    return None


def could_be_interval(label: str) -> bool:
    """Whether it is an interval label, or a date that a spreadsheet may have made of one."""
    return _read(label) is not None or bool(_DATE.fullmatch(label.strip()))


def turned_into_dates(labels: Sequence[Any]) -> str | None:
    """What to tell the user if some of a column's interval labels have become dates."""
    dates = [label for label in labels if _DATE.fullmatch(str(label).strip())]
    others = [_read(label) for label in labels if label not in dates] if 0 < len(dates) <= 12 else []
    if not others or not all(others) or all(label.form == "single" for label in others if label):
        return None
    return (
        f"{listing(dates)}: a spreadsheet seems to have turned interval labels into dates (10-14 becomes 14-Oct). "
        "Type them again in cells formatted as text."
    )


def interval_order(labels: Sequence[Any]) -> list[Any] | None:
    """The labels in order, if all are interval labels and not all are plain numbers."""
    read = {}
    for label in labels:
        if (found := _read(label)) is None:
            return None
        read[label] = found
    if all(label.form == "single" for label in read.values()) or len({r.unit for r in read.values()} - {None}) > 1:
        return None
    return sorted(labels, key=lambda label: (read[label].low, read[label].high))


def parse_intervals(labels: Sequence[Any], column: str) -> tuple[list[float], list[float], str]:
    """The start and end of each distinct label, and the closed side.

    Whether `1-4` ends at 4 or at 5 is decided from the whole column: by whether the next label starts at 4 or at 5.
    """
    if message := turned_into_dates(labels):
        raise DataError(f"Column {column!r} has the labels {message}")
    found = [_read(label) for label in labels]
    if unread := [label for label, read in zip(labels, found, strict=True) if read is None]:
        raise DataError(
            f"Column {column!r} has labels that are not intervals: {listing(unread)}. Write them as numbers, or "
            "like <1, 1-4, 85+ or (0,5]; leave out rows for totals and unknown ages."
        )
    read = [label for label in found if label is not None]
    if len(units := {label.unit for label in read if label.unit}) > 1:
        raise DataError(f"Column {column!r} mixes the units {listing(sorted(units))}. Write every label in one unit.")
    inclusive = _inclusive(sorted(set(read), key=lambda label: (label.low, label.high)), labels, column)
    starts = [label.low + (inclusive and label.form == "over" and _ends_at(read, label.low)) for label in read]
    ends = [
        label.high + (label.form == "single" or (inclusive and label.form in ("range", "at most"))) for label in read
    ]
    if backwards := [label for label, a, b in zip(labels, starts, ends, strict=True) if b <= a]:
        raise DataError(f"Column {column!r} has labels that end before they start: {listing(backwards)}.")
    return starts, ends, next((label.closed for label in read if label.closed), "left")


def _ends_at(read: Sequence[_Label], value: float) -> bool:
    return any(label.high == value and label.form in ("range", "at most", "single") for label in read)


def _inclusive(ordered: Sequence[_Label], labels: Sequence[Any], column: str) -> bool:
    gaps = {b.low - a.high for a, b in pairwise(ordered) if a.form in ("range", "at most") and b.form != "over"}
    if not any(label.form in ("range", "at most") for label in ordered):
        return True
    if min(gaps, default=0) < 0 or {0, 1} <= gaps:
        raise DataError(
            f"The labels of column {column!r} overlap, or mix the styles 0-4, 5-9 and 0-5, 5-10: {listing(labels)}. "
            "Use one set of intervals in one style."
        )
    if gaps & {0, 1}:
        return 1 in gaps
    if any(label.form == "single" for label in ordered):
        return True
    raise DataError(
        f"The labels of column {column!r} do not show whether upper bounds are included: {listing(labels)}. "
        "Write them as [0,5), or give columns of starts and ends (time=, end=)."
    )
