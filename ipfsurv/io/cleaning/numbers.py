"""Numbers as people write them: decimal points or commas, and thousands separators."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ipfsurv.errors import DataError, warn
from ipfsurv.io.cleaning.distinct import as_arrow, to_numpy
from ipfsurv.wording import option_of

_GAP = "[ '’]"
_MOST_DIGITS = 18
"""Any whole number with this many fits in 64 bits."""
_MANY = 50
"""So many different numbers such as 2,420, with none such as 0,975 or 2,42 in the file, are hardly decimals."""
_EXPONENT = r"([eE][+-]?[0-9]+)?"


def _spelling(point: str, group: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}((({group}[0-9]{{2}})*({group}[0-9]{{3}})+)|({_GAP}[0-9]{{3}})+)"
    return rf"[+-]?((([0-9]+|{grouped})({point}[0-9]*)?|{point}[0-9]+){_EXPONENT}|[iI]nf(inity)?)"


SPELLINGS = {".": _spelling(r"\.", ","), ",": _spelling(",", r"\.")}
NUMBER = f"({SPELLINGS['.']}|{SPELLINGS[',']})"
TYPED = "e+00000"
"""Ends a number that a spreadsheet holds as a number, so that its point is never read as a thousands separator."""


def as_written(values: pd.Series) -> pd.Series:
    return values.str.removesuffix(TYPED) if values.str.endswith(TYPED).any() else values


def are_numbers(values: pd.Series) -> pd.Series:
    """Which values are numbers in some spelling. A column of words is spared the long pattern."""
    likely = values.str.contains("^[-+.,0-9]|^[iI]nf")
    return values.str.fullmatch(NUMBER) if likely.any() else likely


def are_codes(values: pd.Series) -> bool:
    """Say whether all are digits, and some are padded with zeros or too long for a number.

    The codes 01, 06 and 971 are, but not the numbers 5, 07 and 12, of which only one was typed with a zero.
    """
    text = as_arrow(values)
    lengths = compute.binary_length(text)
    shortest, longest = compute.min_max(lengths).as_py().values()
    if not len(values) or longest < 2:
        return False

    is_padded = compute.and_(compute.starts_with(text, "0"), compute.greater(lengths, 1))
    narrowest_padded = compute.min(lengths.filter(is_padded)).as_py()
    if (narrowest_padded is None and longest <= _MOST_DIGITS) or not compute.all(
        compute.ascii_is_decimal(text)
    ).as_py():
        return False
    if longest > _MOST_DIGITS or narrowest_padded == shortest:
        return True

    # In a hierarchy of codes, 1 and 01 are different things.
    return compute.count_distinct(text.cast(pa.int64())).as_py() < compute.count_distinct(text).as_py()


def decimal_marks(values: pd.Series) -> dict[str, str]:
    """For each decimal mark, a value that can be read with that mark alone."""
    marked = values[values.str.contains("[.,]") & ~values.str.endswith(TYPED)]
    point, comma = marked.str.fullmatch(SPELLINGS["."]), marked.str.fullmatch(SPELLINGS[","])
    return {mark: marked[only].iloc[0] for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def first_decimal_mark(texts: list[str]) -> str | None:
    """Return a decimal mark that one of a few texts proves, and the point if there are both."""
    marked = [text for text in texts if ("." in text or "," in text) and not text.endswith(TYPED)]
    for mark, other in (".,", ",."):
        if any(re.fullmatch(SPELLINGS[mark], text) and not re.fullmatch(SPELLINGS[other], text) for text in marked):
            return mark
    return None


def choose_decimal(values: pd.Series, column: str, elsewhere: set[str], separator: str | None) -> str | None:
    """The column's decimal mark, from its own values or else the file's; None if it has no marks at all."""
    own = decimal_marks(values)
    if len(own) > 1:
        raise DataError(
            f"Column {column!r} mixes decimal points and commas: {own['.']!r} and {own[',']!r}. Use one of them."
        )
    doubtful = values[values.str.contains("[.,]") & ~values.str.endswith(TYPED)]
    if own or doubtful.empty:
        return next(iter(own), None)
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    if not elsewhere and (mark := _groups_thousands(values, doubtful)):
        decimal = "," if mark == "." else "."
        warn(
            f"Column {column!r}: {doubtful.iloc[0]!r} is read as thousands, since its smaller numbers have no "
            "decimals while the others all have three. If that is wrong, set "
            f"{option_of('read_table', 'decimal', mark)}."
        )
        return decimal

    # Files are separated by semicolons where the comma is the decimal mark, and by commas where it is not.
    has_commas = doubtful.str.contains(",").any()
    if not elsewhere and not has_commas and separator != ";":
        return "."
    if not elsewhere and separator == "," and len(doubtful) >= _MANY and not doubtful.str.contains(r"\.").any():
        warn(
            f"Column {column!r}: {doubtful.iloc[0]!r} is read as thousands, since commas also separate the columns "
            "and each comma has three digits after it. If that is wrong, set "
            f"{option_of('read_table', 'decimal', ',')}."
        )
        return "."
    raise DataError(
        f"Column {column!r}, line {doubtful.index[0]}: {doubtful.iloc[0]!r} is ambiguous, since its mark could be a "
        "decimal mark or a thousands separator. Say which is the decimal mark, with "
        f"{option_of('read_table', 'decimal', '.')} or {option_of('read_table', 'decimal', ',')}."
    )


def _groups_thousands(values: pd.Series, doubtful: pd.Series) -> str | None:
    """The mark, in a column such as 977 and 2.840. Were it a decimal mark, 977 would keep its zeros as 2.840 does."""
    marks = set(doubtful.str.slice(-4, -3))
    bare = values[values.str.fullmatch("[1-9][0-9]*")]
    if len(marks) > 1 or min(len(bare), len(doubtful)) < 3 or not doubtful.str.endswith("0").any():
        return None
    return marks.pop() if bare.str.len().max() == 3 else None


def to_numbers(values: pd.Series, column: str, decimal: str) -> pd.Series:
    """Whole numbers come back as integers, if they fit."""
    typed = values.str.endswith(TYPED)
    if (wrong := ~(values.str.fullmatch(SPELLINGS[decimal]) | typed)).any():
        raise DataError(
            f"Column {column!r}, line {values.index[wrong][0]}: {values[wrong].iloc[0]!r} is not a number with the "
            f"decimal mark {decimal!r}. Correct it, or set {option_of('read_table', 'decimal')}."
        )
    plain = values.str.replace(f"{_GAP}|[+]|" + ("," if decimal == "." else r"\."), "", regex=True)
    plain = plain.str.replace(",", ".", regex=False).mask(typed, values)
    return plain_numbers(plain)


def plain_numbers(values: pd.Series) -> pd.Series:
    """Raises ValueError unless every value is written as Python would write it."""
    return pd.Series(_cast(as_arrow(values)), index=values.index, copy=False)


def with_decimal_commas(values: pd.Series) -> pd.Series | None:
    """None unless every value is a number with no mark other than a decimal comma."""
    text = as_arrow(values)
    if compute.any(compute.match_substring_regex(text, "[^0-9,eE-]")).as_py():
        return None
    try:
        numbers = _cast(compute.replace_substring(text, ",", "."))
    except ValueError:
        return None
    return pd.Series(numbers, index=values.index, copy=False)


def _cast(text: pa.ChunkedArray) -> np.ndarray:
    """As integers if all are written as such, and fit. Arrow would read 0x10 as one, but not as a float."""
    text[:100].cast(pa.float64())  # Arrow is slow to refuse many values
    if all(compute.all(compute.ascii_is_decimal(part)).as_py() for part in (text[:100], text)):
        with suppress(pa.ArrowInvalid):
            return to_numpy(text.cast(pa.int64()))
    numbers = to_numpy(text.cast(pa.float64()))
    if not (numbers != numbers.round()).any():
        with suppress(pa.ArrowInvalid):  # written with a point, or too large
            return to_numpy(text.cast(pa.int64()))
    return numbers
