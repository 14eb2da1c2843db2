"""Read numbers as people write them, with decimal points or commas, and thousands separators."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ipfsurv.errors import DataError, warn
from ipfsurv.io.cleaning.distinct import TRIAL_CELLS, as_arrow, to_numpy
from ipfsurv.wording import option_of

_GAP = "[ '’]"
"""A space or an apostrophe may separate thousands, whichever the decimal mark is."""
_MOST_DIGITS = 18
"""Any whole number with this many digits fits in 64 bits."""
_MANY = 50
"""So many different numbers such as 2,420, with none such as 0,975 or 2,42 in the file, are hardly decimals."""
_FEWEST = 3
"""It takes this many numbers like 977, and as many like 2.840, to show thousands."""
_EXPONENT = r"([eE][+-]?[0-9]+)?"


def _spelling(point: str, group: str) -> str:
    """Return the pattern of a number with this decimal mark and this thousands separator."""
    marked_groups = rf"({group}[0-9]{{2}})*({group}[0-9]{{3}})+"  # 1,234,567, or 12,34,567 as in India
    spaced_groups = rf"({_GAP}[0-9]{{3}})+"
    grouped = rf"[1-9][0-9]{{0,2}}(({marked_groups})|{spaced_groups})"
    digits = rf"([0-9]+|{grouped})({point}[0-9]*)?|{point}[0-9]+"
    return rf"[+-]?(({digits}){_EXPONENT}|[iI]nf(inity)?)"


SPELLINGS = {".": _spelling(r"\.", ","), ",": _spelling(",", r"\.")}
"""This gives the pattern of a number for each decimal mark."""
NUMBER = f"({SPELLINGS['.']}|{SPELLINGS[',']})"
TYPED = "e+00000"
"""This ends a number that a spreadsheet holds as a number, so that its point is never read as marking thousands."""


def as_written(values: pd.Series) -> pd.Series:
    """Take the ending `TYPED` off a spreadsheet's numbers."""
    return values.str.removesuffix(TYPED) if values.str.endswith(TYPED).any() else values


def are_numbers(values: pd.Series) -> pd.Series:
    """Say which values are numbers in some spelling. A column of words is spared the long pattern."""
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
    if narrowest_padded is None and longest <= _MOST_DIGITS:
        return False
    if not _all_digits(text):
        return False
    if longest > _MOST_DIGITS or narrowest_padded == shortest:
        return True

    # In a hierarchy of codes, 1 and 01 are different things.
    return compute.count_distinct(text.cast(pa.int64())).as_py() < compute.count_distinct(text).as_py()


def _all_digits(text: pa.ChunkedArray) -> bool:
    return bool(compute.all(compute.ascii_is_decimal(text)).as_py())


def _with_marks(values: pd.Series) -> pd.Series:
    """Select the values that were written with a point or a comma."""
    return values[values.str.contains("[.,]") & ~values.str.endswith(TYPED)]


def decimal_marks(values: pd.Series) -> dict[str, str]:
    """Return each decimal mark that the values prove, with a value that can be read with that mark alone."""
    marked = _with_marks(values)
    fits_point = marked.str.fullmatch(SPELLINGS["."])
    fits_comma = marked.str.fullmatch(SPELLINGS[","])

    proofs = {".": fits_point & ~fits_comma, ",": fits_comma & ~fits_point}
    return {mark: marked[proves].iloc[0] for mark, proves in proofs.items() if proves.any()}


def first_decimal_mark(texts: list[str]) -> str | None:
    """Return a decimal mark that one of a few texts proves, and the point if there are both."""
    marked = [text for text in texts if ("." in text or "," in text) and not text.endswith(TYPED)]
    for mark, other in ((".", ","), (",", ".")):
        if any(re.fullmatch(SPELLINGS[mark], text) and not re.fullmatch(SPELLINGS[other], text) for text in marked):
            return mark
    return None


def choose_decimal(values: pd.Series, column: str, elsewhere: set[str], separator: str | None) -> str | None:
    """Return a column's decimal mark, from its own values or else the file's. Return None if it has no marks at all.

    `elsewhere` has the decimal marks that the file's columns prove.
    """
    own = decimal_marks(values)
    if len(own) > 1:
        raise DataError(
            f"Column {column!r} mixes decimal points and commas: {own['.']!r} and {own[',']!r}. Use one of them."
        )
    if own:
        return next(iter(own))

    doubtful = _with_marks(values)
    if doubtful.empty:
        return None
    if len(elsewhere) == 1:
        return next(iter(elsewhere))

    likely = None if elsewhere else _likely_decimal(values, doubtful, column, separator)
    if likely is None:
        raise DataError(
            f"Column {column!r}, line {doubtful.index[0]}: {doubtful.iloc[0]!r} is ambiguous, since its mark could be "
            "a decimal mark or a thousands separator. Say which is the decimal mark, with "
            f"{option_of('read_table', 'decimal', '.')} or {option_of('read_table', 'decimal', ',')}."
        )
    return likely


def _likely_decimal(values: pd.Series, doubtful: pd.Series, column: str, separator: str | None) -> str | None:
    """Return the likely decimal mark where no value in the file proves one, or else None."""
    if mark := _thousands_separator(values, doubtful):
        warn(
            f"Column {column!r}: {doubtful.iloc[0]!r} is read as thousands, since its smaller numbers have no "
            "decimals while the others all have three. If that is wrong, set "
            f"{option_of('read_table', 'decimal', mark)}."
        )
        return "," if mark == "." else "."

    # Files are separated by semicolons where the comma is the decimal mark, and by commas where it is not.
    has_commas = doubtful.str.contains(",").any()
    if not has_commas and separator != ";":
        return "."
    if separator == "," and len(doubtful) >= _MANY and not doubtful.str.contains(r"\.").any():
        warn(
            f"Column {column!r}: {doubtful.iloc[0]!r} is read as thousands, since commas also separate the columns "
            "and each comma has three digits after it. If that is wrong, set "
            f"{option_of('read_table', 'decimal', ',')}."
        )
        return "."
    return None


def _thousands_separator(values: pd.Series, doubtful: pd.Series) -> str | None:
    """Return the mark in a column such as 977 and 2.840. Were it a decimal mark, 977 would keep its zeros too."""
    marks = set(doubtful.str.slice(-4, -3))  # what stands before the last three digits
    bare = values[values.str.fullmatch("[1-9][0-9]*")]
    if len(marks) > 1 or min(len(bare), len(doubtful)) < _FEWEST:
        return None

    keeps_zeros = doubtful.str.endswith("0").any()
    return marks.pop() if keeps_zeros and bare.str.len().max() == 3 else None


def to_numbers(values: pd.Series, column: str, decimal: str) -> pd.Series:
    """Read numbers with this decimal mark. Whole numbers come back as integers, if they fit."""
    typed = values.str.endswith(TYPED)
    wrong = ~(values.str.fullmatch(SPELLINGS[decimal]) | typed)
    if wrong.any():
        raise DataError(
            f"Column {column!r}, line {values.index[wrong][0]}: {values[wrong].iloc[0]!r} is not a number with the "
            f"decimal mark {decimal!r}. Correct it, or set {option_of('read_table', 'decimal')}."
        )

    thousands = "," if decimal == "." else r"\."
    plain = values.str.replace(f"{_GAP}|[+]|{thousands}", "", regex=True)
    plain = plain.str.replace(",", ".", regex=False)
    return plain_numbers(plain.mask(typed, values))


def plain_numbers(values: pd.Series) -> pd.Series:
    """Read numbers that are written as Python would write them, and raise ValueError for anything else."""
    return pd.Series(_cast(as_arrow(values)), index=values.index, copy=False)


def with_decimal_commas(values: pd.Series) -> pd.Series | None:
    """Read numbers that have no mark other than a decimal comma, and return None for anything else."""
    text = as_arrow(values)
    if compute.any(compute.match_substring_regex(text, "[^0-9,eE-]")).as_py():
        return None
    try:
        numbers = _cast(compute.replace_substring(text, ",", "."))
    except ValueError:
        return None
    return pd.Series(numbers, index=values.index, copy=False)


def _cast(text: pa.ChunkedArray) -> np.ndarray:
    """Cast to integers if all are written as such and fit, and otherwise to floats."""
    trial = text[:TRIAL_CELLS]
    trial.cast(pa.float64())

    # Arrow would read 0x10 as an integer, so anything but bare digits must first pass as a float.
    if _all_digits(trial) and _all_digits(text):
        with suppress(pa.ArrowInvalid):  # too large
            return to_numpy(text.cast(pa.int64()))

    numbers = to_numpy(text.cast(pa.float64()))
    if (numbers == numbers.round()).all():
        with suppress(pa.ArrowInvalid):  # written with a point, or too large
            return to_numpy(text.cast(pa.int64()))
    return numbers
