"""What one interval label says by itself, before the rest of its column is seen."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

from ipfsurv.io import age_words
from ipfsurv.io.age_words import FROM, LINKS, ONE, OVER, UNDER, UNITS, UP_TO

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
_KNOWN = FROM | LINKS | OVER | UNDER | UP_TO | UNITS.keys()


@dataclass(frozen=True)
class Label:
    """`form` is a key of `_FORMS`; or "until", where only the next label shows whether `high` is included."""

    form: str
    low: float
    high: float
    closed: str | None = None
    unit: str | None = None
    low_unit: str | None = None
    """Where it is another than `unit`, as in "28 days to 1 year"."""
    unknown_words: frozenset[str] = frozenset()


def _of_form(form: str, numbers: Sequence[float], **details: Any) -> Label:
    low = 0.0 if form in ("under", "at most", "until") else numbers[0]
    return Label(form, low, inf if form in ("open", "over") else numbers[-1], **details)


def _text(label: Any) -> str:
    return re.sub("[‐-―−]", "-", str(label).casefold())


def read_plain(label: Any) -> Label | None:
    """A label in signs or in English, such as <1, 25-29 years, 85+ or (0,5]."""
    if hasattr(label, "left") and isinstance(label.length, int | float):
        return Label("bracket", float(label.left), float(label.right), "left" if label.closed == "left" else "right")
    text = _text(label)
    unit = next(iter(_UNIT.findall(text)), "year" if _YEARS.search(text) else None)
    text = " ".join(_UNIT.sub(" ", _YEARS.sub(" ", text)).split())
    for form, pattern in _FORMS.items():
        if not (found := pattern.fullmatch(text)):
            continue
        if form == "bracket":
            return Label(form, float(found[2]), float(found[3] or inf), "left" if found[1] == "[" else "right")
        return _of_form(form, [float(group) for group in found.groups() if group is not None], unit=unit)
    return None


def read_label(label: Any) -> Label | None:
    """A plain label, or else one in any words around one or two numbers."""
    plain = read_plain(label)
    worded = _read_worded(tokens(label))
    return worded if plain is None or (worded is not None and worded.low_unit) else plain


def tokens(label: Any) -> list[str]:
    return age_words.words_and_numbers(_text(label))


def _is_number(token: str) -> bool:
    return token[0] in "0123456789"


def _read_worded(words: list[str]) -> Label | None:
    if not any(map(_is_number, words)) and any(word in UNITS for word in words):
        words = ["1" if word in ONE else word for word in words]
    places = [place for place, word in enumerate(words) if _is_number(word)]
    unknown = frozenset(word for word in words if not _is_number(word) and word not in _KNOWN)
    if len(places) not in (1, 2) or not all(word.isalpha() for word in unknown):
        return None
    before, after = words[: places[0]], words[places[0] + 1 :]
    if len(places) == 1:
        form = _form_around(before, after)
    elif (UNDER | OVER) & set(before):
        return None
    else:
        form = "up to" if UNDER & set(after) else "range"
    low_unit, unit = _unit_at(words, places[0]), _unit_at(words, places[-1])
    numbers = [float(words[place]) for place in places]
    return _of_form(form, numbers, unit=unit, low_unit=None if low_unit == unit else low_unit, unknown_words=unknown)


def _form_around(before: list[str], after: list[str]) -> str:
    """The form of a label with one number, from the words on either side of it."""
    if UNDER & set(before):
        return "under"
    if FROM & {*before, *after} or OVER & set(after) or after[:1] in (["-"], ["_"]):
        return "open"
    if OVER & set(before):
        return "over"
    if UP_TO & set(before) or UNDER & set(after) or before == ["-"]:
        return "until"
    return "single"


def _unit_at(words: list[str], place: int) -> str | None:
    """The unit that follows a number; or, as in the code Y5, the one before it.

    A letter gives way to a word, since it may be the "y" of "6 y más meses" or the "d" of "moins d'un an".
    """
    nearest = [word for word in (*words[place:], *reversed(words[:place])) if word in UNITS]
    spelled = [word for word in nearest if len(word) > 1]
    return next((UNITS[word] for word in spelled or nearest), None)
