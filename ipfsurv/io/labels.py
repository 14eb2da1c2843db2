"""A column of interval labels, such as <1, 1-4, 85+, (0,5], Y_GE85 and "unter 1 Jahr", as numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from math import inf
from typing import Any

from ipfsurv.errors import DataError, listing, show, warn
from ipfsurv.io.age_words import NO_AGE, YEARS_IN
from ipfsurv.io.label_forms import Label, read_label, read_plain, tokens

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d\d?[-/ ]{_MONTH}([-/ ]\d{{2,4}})?|{_MONTH}[-/ ]\d{{1,4}}|\d{{4}}-\d\d-\d\d.*|\d\d?/\d\d?/\d{{2,4}}", re.I
)
_MOST_UNKNOWN = 3
"""An office has a label or two for unknown ages. More labels without digits are something else."""
_SLACK = 0.1
"""How far bounds in different units may differ and still meet: 28 days stand for a month."""


def could_be_interval(label: str) -> bool:
    """Whether it is an interval label, or a date that a spreadsheet may have made of one."""
    return _read_surely(label) is not None or _is_the_rest(label) or bool(_DATE.fullmatch(label.strip()))


def turned_into_dates(labels: Sequence[Any]) -> str | None:
    """What to tell the user if some of a column's interval labels have become dates."""
    dates = [label for label in labels if _DATE.fullmatch(str(label).strip())]
    others = [read_plain(label) for label in labels if label not in dates] if 0 < len(dates) <= 12 else []
    if not others or not all(others) or all(label.form == "single" for label in others if label):
        return None
    return (
        f"{listing(dates)}: a spreadsheet seems to have turned interval labels into dates (10-14 becomes 14-Oct). "
        "Type them again in cells formatted as text."
    )


def interval_order(labels: Sequence[Any]) -> list[Any] | None:
    """The labels in order, if all are surely interval labels in one unit, and not all are single numbers."""
    read = {}
    for label in labels:
        if (found := Label("open", inf, inf) if _is_the_rest(label) else _read_surely(label)) is None:
            return None
        read[label] = found
    if all(label.form == "single" for label in read.values()) or len({r.unit for r in read.values()} - {None}) > 1:
        return None
    return sorted(labels, key=lambda label: _bounds(read[label]))


def nested_intervals(labels: Sequence[Any]) -> dict[int, list[int]]:
    """The places of the labels that span others, such as 15-64, each with those of the finest ones inside it."""
    read = {
        place: found for place, label in enumerate(labels) if isinstance(label, str) and (found := _read_surely(label))
    }
    if len({label.unit for label in read.values()} - {None}) > 1:
        return {}

    def spans(outer: Label, inner: Label) -> bool:
        starts_inside = inner.low < outer.high or (inner.low == outer.high and outer.form in ("range", "at most"))
        return (
            outer.low <= inner.low and inner.high <= outer.high and starts_inside and _bounds(outer) != _bounds(inner)
        )

    wide = [place for place, label in read.items() if label.form != "single"]
    inside = {place: within for place in wide if (within := [i for i in read if spans(read[place], read[i])])}
    return {place: [i for i in within if i not in inside] for place, within in inside.items()}


def _read_surely(label: Any) -> Label | None:
    """A plain label, or an age in years whose every word is known. "Ward 1" and "5-10m" are neither."""
    if (plain := read_plain(label)) is not None:
        return plain
    worded = read_label(label)
    if worded is None or worded.unknown_words or worded.low_unit:
        return None
    words = tokens(label)
    in_years = worded.unit == "year" and "v" not in words  # V01-V09 are causes of death
    is_cause = re.fullmatch(r"Y\d\d ?- ?Y\d\d", str(label))  # and so are Y10-Y34
    return worded if (in_years and not is_cause) or (worded.unit is None and words[0] == "age") else None


def _is_the_rest(label: Any) -> bool:
    """Eurostat's code for all the ages above the others."""
    return str(label).strip().casefold() == "y_open"


def _bounds(label: Label) -> tuple[float, float]:
    return label.low, label.high


def unknown_ages(labels: Sequence[Any]) -> list[Any]:
    """The few labels without digits, among more intervals, that name no age: "Not Stated", "UNK"."""
    wordy = [label for label in labels if _has_no_number(label)]
    if not wordy or len(wordy) > _MOST_UNKNOWN or len(labels) - len(wordy) <= len(wordy):
        return []
    return wordy[1:] if _opens_with_infants(labels) else wordy


def _has_no_number(label: Any) -> bool:
    return not re.search(r"\d", str(label)) and read_label(label) is None and not _is_the_rest(label)


def _opens_with_infants(labels: Sequence[Any]) -> bool:
    """Whether the first label has no number, and the next is the lowest of all, at 1."""
    if len(labels) < 2 or not _has_no_number(labels[0]) or NO_AGE & set(tokens(labels[0])):
        return False
    read = [read_label(label) for label in labels[1:]]
    return read[0] is not None and read[0].low == 1 == min(label.low for label in read if label)


def parse_intervals(labels: Sequence[Any], column: str) -> tuple[list[float], list[float], str]:
    """The start and end of each distinct label, and the closed side. The labels come in the column's order.

    Whether `1-4` ends at 4 or at 5 is decided from the whole column: by whether the next label starts at 4 or at 5.
    """
    if message := turned_into_dates(labels):
        raise DataError(f"Column {column!r} has the labels {message}")
    numbered = [label for label in labels if not _is_the_rest(label)] or labels
    read, guessed = _read_column(numbered, column)
    read = _with_units(read)
    mixed = len({unit for label in read for unit in (label.unit, label.low_unit) if unit}) > 1
    found = _spans_in_years(read, labels, column) if mixed else _spans(read, _inclusive(read, labels, column))
    spans = dict(zip(numbered, found, strict=True))
    rest = (max((end for _, end in found), default=0), inf)
    starts, ends = [spans.get(label, rest)[0] for label in labels], [spans.get(label, rest)[1] for label in labels]
    if backwards := [label for label, a, b in zip(labels, starts, ends, strict=True) if b <= a]:
        raise DataError(f"Column {column!r} has labels that end before they start: {listing(backwards)}.")
    if guessed:
        guesses = "; ".join(f"{show(label)} is taken as {_in_words(*spans[label])}" for label in guessed)
        warn(f"In column {column!r}, going by the other labels, {guesses}. To settle it, write labels like <1 and 85+.")
    return starts, ends, next((label.closed for label in read if label.closed), "left")


def _in_words(start: float, end: float) -> str:
    return f"{show(start)} and over" if end == inf else f"{show(start)} to under {show(end)}"


def _read_column(labels: Sequence[Any], column: str) -> tuple[list[Label], list[Any]]:
    """Each label as read among its neighbours; and the labels whose reading is a guess."""
    found = {label: None if _DATE.fullmatch(str(label).strip()) else read_label(label) for label in labels}
    guessed = []
    if _opens_with_infants(labels):
        found[labels[0]] = Label("under", 0.0, 1.0)
        guessed.append(labels[0])
    if unread := [label for label in labels if found[label] is None]:
        raise DataError(
            f"Column {column!r} has labels that are not intervals: {listing(unread)}. Write them as numbers, or "
            "like <1, 1-4, 85+ or (0,5]; leave out rows for totals and unknown ages."
        )
    read = {label: reading for label, reading in found.items() if reading is not None}
    for label in _odd_ones(read):
        others = [reading for other, reading in read.items() if other != label]
        read[label], is_guess = _placed(read[label], others)
        if is_guess:
            guessed.append(label)
    return [read[label] for label in labels], guessed


def _odd_ones(read: dict[Any, Label]) -> list[Any]:
    """The labels with one number whose words leave their meaning open, and whose form no other label has."""
    shapes = Counter((label.form, label.unknown_words) for label in read.values())
    return [
        name
        for name, label in read.items()
        if label.form == "until"
        or (label.form == "single" and label.unknown_words and shapes[label.form, label.unknown_words] == 1)
        or (label.form == "single" and label.low < 0 and shapes["range", label.unknown_words])
    ]


def _placed(label: Label, others: Sequence[Label]) -> tuple[Label, bool]:
    """An odd label as its place among the others shows it to be, and whether that is a guess."""
    number = label.high
    following = min((other.low for other in others), default=inf)
    if number < 0:  # Nordic offices write -14 before 15-19
        is_upper_bound = following in (-number, 1 - number)
        return (Label("under", 0.0, following, unit=label.unit), True) if is_upper_bound else (label, False)
    if number == following and number > 0:
        return replace(label, form="under", low=0.0), False
    if label.form == "until":
        return replace(label, form="at most"), False
    if others and all(number >= other.high for other in others):
        return replace(label, form="over", high=inf), True
    if 0 < number < following:
        return replace(label, form="at most", low=0.0), True
    return label, False


def _with_units(read: list[Label]) -> list[Label]:
    """Labels without a unit are in years if they would else overlap those in shorter units, as 1-4 does 1-11m."""
    short = [label for label in read if label.unit not in (None, "year")]
    bare = [label for label in read if label.unit is None]
    if any(a.low <= b.low < a.high or a.low == b.low for a in short for b in bare):
        return [replace(label, unit=label.unit or "year") for label in read]
    return read


def _spans(read: Sequence[Label], inclusive: bool) -> list[tuple[float, float]]:
    """In the labels' own units."""
    spans = []
    for label in read:
        starts_after = inclusive and label.form == "over" and _ends_at(read, label.low)
        ends_after = label.form == "single" or (inclusive and label.form in ("range", "at most"))
        spans.append((label.low + 1 if starts_after else label.low, label.high + 1 if ends_after else label.high))
    return spans


def _spans_in_years(read: Sequence[Label], labels: Sequence[Any], column: str) -> list[tuple[float, float]]:
    """Mixed units. Offices mix styles here too (0-1m, 1-11m), so a short label ends where the next one starts."""
    starts = {label: label.low * YEARS_IN[label.low_unit or label.unit or "year"] for label in read}
    ends = {label: _short_end(label, starts) for label in read if label.unit not in (None, "year")}
    years = [replace(label, low=starts[label]) for label in read if label not in ends]
    # As 364 days or 11 months do, a range that stops short of the next start shows that bounds are included.
    shown = any(label.form == "range" and end > label.high * YEARS_IN[str(label.unit)] for label, end in ends.items())
    in_years = iter(_spans(years, _inclusive(years, labels, column, otherwise=shown)))
    return [(starts[label], ends[label]) if label in ends else next(in_years) for label in read]


def _short_end(label: Label, starts: dict[Label, float]) -> float:
    """In years, the end of a label in a shorter unit: the next start, if that is about where it ends."""
    unit = YEARS_IN[str(label.unit)]
    earliest = label.high + 1 if label.form == "single" else label.high
    latest = label.high if label.form in ("under", "up to") else label.high + 1
    following = min((start for start in starts.values() if start > starts[label]), default=inf)
    meets = earliest * unit * (1 - _SLACK) <= following <= latest * unit * (1 + _SLACK)
    return following if meets else latest * unit


def _ends_at(read: Sequence[Label], value: float) -> bool:
    return any(label.high == value and label.form in ("range", "at most", "single") for label in read)


def _inclusive(read: Sequence[Label], labels: Sequence[Any], column: str, otherwise: bool = False) -> bool:
    """Whether ranges include their upper bounds. `otherwise` says that they do, should the gaps not show it."""
    ordered = sorted(set(read), key=_bounds)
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
    if otherwise or any(label.form == "single" for label in ordered):
        return True
    raise DataError(
        f"The labels of column {column!r} do not show whether upper bounds are included: {listing(labels)}. "
        "Write them as [0,5), or give columns of starts and ends (time=, end=)."
    )
