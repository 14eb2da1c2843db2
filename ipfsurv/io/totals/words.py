"""Labels that hint at a total. A language that is not here needs only a little more arithmetic."""

import re
from enum import IntEnum

import pandas as pd


class Support(IntEnum):
    """What a row's label says for its being a total."""

    NONE = 0
    LOOSE = 1
    """Such as "Both", which can as well be the arm of a trial."""
    PLAIN = 2
    """Such as "Total"."""


_TOTAL = (
    "((grand|sub)[ -]?)?(total[eist]?|totaal)( .{1,40})?|.{1,40} total|sum|overall|(ins)?gesamt|zusammen"
    "|summ[ae]|ensemble|i alt|yhteensä|ogółem|razem|celkem|spolu|összesen|ukupno|skupaj|kokku|toplam|σύνολο|всего"
    "|итого|合計|合计"
)
_PLAIN = f"(?i)({_TOTAL}):?"
_EVERYONE = "persons|combined|_?t|btsx|(alle|tous|toutes|todos|todas|ambos)( .+)?"
_LOOSE = rf"(?i)all( \w+){{0,2}}|both( \w+)?|{_EVERYONE}"


def support_of(label: object) -> Support:
    if not isinstance(label, str):
        return Support.NONE
    if re.fullmatch(_PLAIN, label.strip()):
        return Support.PLAIN
    return Support.LOOSE if re.fullmatch(_LOOSE, label.strip()) else Support.NONE


def has_plain_word(labels: pd.Series) -> bool:
    """A quick look at many labels."""
    return bool(labels.str.contains(f"(?i)^ *(?:{_TOTAL.replace('(', '(?:')}):? *$").any())
