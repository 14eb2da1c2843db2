"""Add and remove the apostrophe that marks a cell as text, as it does in a spreadsheet.

Our CSV files have one before any label that a spreadsheet would run as a formula, or that our own reader would change.
The reader takes it off again. It takes off no other, so 's-Hertogenbosch and '90 are as they were written.
"""

import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from ipfsurv.io.cleaning.marks import MISSING, NOT_A_NUMBER, NOTE, WITHHELD
from ipfsurv.io.text.lines import VALUE

_FORMULA = re.compile(r"[\s\x00-\x1f\ufeff]*[=+\-@＝＋－＠]|[\t\r\n]")
"""A spreadsheet may run a cell that starts with =, +, - or @, even in full width or after blanks, or with a break."""
_SIGNED_NUMBER = re.compile(r"[+-][0-9]*\.?[0-9]+")
_STRAY_SPACE = re.compile(r"^\s|\s$|  |[\t\r\n\u00a0\u2009\u202f\u200b\ufeff]")
"""The reader trims these: outer and double spaces, tabs and breaks, and unusual or invisible spaces."""
_NO_DATA = re.compile(r"#( |#*$)|[_|: ]{3,}$|```")
"""A comment or a ruled line starts like this."""
_PLAIN_VALUE = re.compile(
    r"[0-9]+"  # a count or a code
    r"|-?(0|[1-9][0-9]{0,14})\.(0|[0-9]*[1-9])"  # a decimal without spare zeros
    r"|-[1-9][0-9]*"  # a negative integer
    r"|[0-9]{4}-[0-9]{2}-[0-9]{2}.*"  # an ISO date
)
"""Text like this is read as a number, a code or a date that is written in the same way."""


def is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not _SIGNED_NUMBER.fullmatch(text)


def _is_misread_anywhere(text: str) -> bool:
    """Say whether text would be run, trimmed, skipped or read as missing, whatever else its column holds."""
    if is_formula(text) or _STRAY_SPACE.search(text) or _NO_DATA.match(text):
        return True
    is_note = NOTE.match(text) and ":" in text
    return bool(is_note) or (text != "" and text.lower() in (*MISSING, *WITHHELD))


def _stands_for_a_value(text: str) -> bool:
    return text.lower() in NOT_A_NUMBER or bool(VALUE.fullmatch(text.lower()))


def _is_misread_among_values(text: str) -> bool:
    """Say whether text would change in a column that is taken for numbers or dates, as 10.20 would."""
    return _stands_for_a_value(text) and not _PLAIN_VALUE.fullmatch(text)


def is_marked(text: str) -> bool:
    """Say whether text starts with an apostrophe of ours. A label that itself looks so is given one more."""
    bare = text.lstrip("'")
    return bare != text and (_is_misread_anywhere(bare) or _is_misread_among_values(bare))


def marked_name(name: str) -> str:
    """Spell the name of a column. Names are never taken for values, and their spaces do not matter."""
    return f"'{name}" if is_formula(name) or _NO_DATA.match(name) or is_marked(name) else name


def unmarked_name(name: str) -> str:
    return name[1:] if is_marked(name) else name


def marked_labels(cells: Collection[Any]) -> dict[str, str]:
    """Give the new spelling of each of a column's distinct cells that needs an apostrophe."""
    labels = [cell for cell in cells if isinstance(cell, str)]

    # Words such as "unknown" count for neither side: they are misread only beside numbers or dates.
    placeholders = sum(label.lower() in NOT_A_NUMBER for label in labels)
    values = sum(map(_stands_for_a_value, labels)) - placeholders
    is_among_values = values > 0 and 2 * values >= len(cells) - placeholders

    def needs_one(label: str) -> bool:
        if _is_misread_anywhere(label) or is_marked(label):
            return True
        return is_among_values and _is_misread_among_values(label)

    return {label: f"'{label}" for label in labels if needs_one(label)}


def which_are_marked(cells: pd.Series) -> pd.Series:
    """Say which cells start with an apostrophe of ours."""
    found = cells.str.startswith("'").fillna(False).astype(bool)
    if found.any():
        found[found] = [is_marked(cell) for cell in cells[found]]
    return found


def unmarked(cells: pd.Series) -> pd.Series:
    found = which_are_marked(cells)
    return cells.mask(found, cells.str.slice(1)) if found.any() else cells
