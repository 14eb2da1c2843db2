"""What a label says of its row being a total, in the words of statistical offices."""

import re
from enum import IntEnum

import pandas as pd

from ipfsurv.labels.bands import OVER, UNDER, tokens


class Says(IntEnum):
    NOTHING = 0
    PERHAPS = 1
    """This is said by a label such as "Both", which can as well be the arm of a trial."""
    TOTAL = 2


_TOTAL = (
    "(?:(?:grand|sub)[ -]?)?(?:total[eist]?|totaal)(?: .{1,40})?|.{1,40} total|sum|overall|(?:ins)?gesamt|zusammen"
    "|summ[ae]|ensemble|i alt|yhteensä|ogółem|razem|celkem|spolu|összesen|ukupno|skupaj|kokku|toplam|σύνολο|всего"
    "|итого|合計|合计"
)
_PERHAPS = r"all(?: \w+){0,2}|both(?: \w+)?|persons|combined|_?t|btsx|(?:alle|tous|toutes|todos|todas|ambos)(?: .+)?"
_WHOLE_LABEL = r"(?i)^ *\[?(?:{})\]?:? *$"
"""The World Health Organization puts its labels in square brackets."""
_PATTERNS = {
    Says.TOTAL: re.compile(_WHOLE_LABEL.format(_TOTAL)),
    Says.PERHAPS: re.compile(_WHOLE_LABEL.format(_PERHAPS)),
}
_THE_REST = re.compile(
    r"(?i) *\[?(all|alle|tous|toutes|todos|todas) (les |los |las )?(other|remaining|ander|übrig|autres|demás|otr)"
)
"""A label such as "All other causes" names one part, and not the whole."""
_EVERY = re.compile(r" *\[?(All|all|ALL \w+)\b")
"""ALL by itself may be a leukaemia, so its size alone raises no doubt."""


def names_no_ages(label: object) -> bool:
    """Say whether a word for a total is free of any that would make it one age band, as in "All over 80"."""
    words = tokens(label)
    return not any(word[0].isdigit() or word in OVER or word in UNDER or word == "unknown" for word in words)


def says_all(label: object) -> bool:
    """Say whether a label is like "All causes", which may be a total even where its parts are not all listed."""
    return what_it_says(label) is Says.PERHAPS and bool(_EVERY.match(str(label)))


def what_it_says(label: object) -> Says:
    if not isinstance(label, str) or not label.strip("0123456789-./: "):
        return Says.NOTHING
    if _THE_REST.match(label):
        return Says.NOTHING
    return next((says for says, pattern in _PATTERNS.items() if pattern.match(label)), Says.NOTHING)


def any_says_total(labels: pd.Series) -> bool:
    """Look quickly through many labels, all of them text."""
    return bool(labels.str.contains(_PATTERNS[Says.TOTAL].pattern).any())
