"""The one reader of bands: labels such as <1, 1-4, 85+, (0,5], Y_GE85, unter 1 Jahr and Under $25,000, as numbers.

The words of European languages and the codes of statistical offices come first, in lower case without accents, as
`words_and_numbers` gives them. Then comes what one label says by itself, and last how the rest of its column settles
what it left open. So a word that is missing here does not stop a label from being read: its numbers and its neighbours
place it.

A column is read for one of two jobs. `parse_intervals` gives the starts and ends, by which time is laid out and
overlaps are pooled. `read_bands` also says which ends belong to each band, by which numbers are placed in them.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise, takewhile
from math import inf
from typing import Any

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, listing, show
from ipfsurv.wording import if_taken, option


def _words(text: str) -> frozenset[str]:
    return frozenset(text.casefold().split())


_UNIT_WORDS = {
    "year": """y yr yrs year years jahr jahre jahren jahrige jahriger an ans annee annees ano anos any anys anno anni
        ani jaar jaren jarigen ar ars aar ara vuotta vuotias vuotiaat v rok roku roky roka rokov lat lata let leto leta
        ev eves ετος ετους ετη ετων год года лет години рік року роки років""",
    "month": """m mo mos mth mths month months monat monate monaten mois mes meses mese mesi maand maanden manad
        manader maned maneder kk kuukautta miesiac miesiace miesiecy mesic mesice mesicu μηνας μηνα μηνες μηνων месяц
        месяца месяцев""",
    "week": """w wk wks week weeks woche wochen semaine semaines semana semanas settimana settimane weken vecka veckor
        uge uger uke uker viikkoa tydzien tygodnie tygodni tyden tydny tydnu εβδομαδες εβδομαδων неделя
        недели недель""",
    "day": """d day days tag tage tagen jour jours dia dias giorno giorni dag dagen dagar dage dager paivaa vrk dzien
        dni dny dnu ημερα ημερες ημερων день дня днеи""",
    "hour": "h hr hrs hour hours stunde stunden heure heures hora horas ore uur",
}
UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in _words(words)}
YEARS_IN = {"year": 1.0, "month": 1 / 12, "week": 7 / 365.25, "day": 1 / 365.25, "hour": 1 / 24 / 365.25}

UNDER = _words(
    """< lt under less below younger unter weniger junger moins menos menor menores menys meno sotto onder jonger minder
    yngre alle ponizej mniej mene mladsi sub κατω моложе младше менее меньше"""
)
OVER = _words(
    """> gt over above more older up plus uber mehr mas mayores mais piu oltre ouder meer aldre eldre ældre
    derover mer yli enemman wiecej powyzej starsze vice viac starsi peste ανω старше более больше"""
)
FROM = _words("+ ≥ ge ab vanaf desde partir")
UP_TO = _words("≤ le to bis hasta ate fino jusqu tot till til do εως до")
ONE = _words("one un una uno um ein einem een ett et ενος")
LINKS = _words(
    """- _ & t age aged ages old olds of and or than through from alter von als und oder de a e o ou et i di da dai ai
    en van dan och eller og ja tai lub nebo si και и от"""
)
"""Words that say nothing of the bounds."""
NO_AGE = _words("total totals totale totalt totaal all insgesamt gesamt unknown unk ns not unbekannt inconnu")
"""Words of a label that is not an age at all, wherever it stands."""

_TOKEN = re.compile(r"[0-9]{1,15}(?:\.[0-9]+)?|[^\W\d_]+|[^\s.'’()*]")


def words_and_numbers(text: str) -> list[str]:
    """The numbers, words and signs of a label in lower case. A hyphen that ties a word to a number is left out."""
    text = text.replace("älter", "older").replace("més", "more")  # without their accents they are "age" and "month"
    text = text.replace("<=", "≤").replace(">=", "≥")
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub(r"^(age|y)(?=[lg][te][0-9])", r"\1 ", text)
    return _TOKEN.findall(re.sub(r"[-_](?=[^\W\d_])", " ", text))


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
_THOUSANDS = "(?<=[0-9])[{}](?=[0-9]{{3}}(?![0-9]))"
_THE_REST = ("y_open", "open-ended age class", "offene altersklasse", "classe d'âge ouverte")
"""Eurostat has this code for all the ages above the others, and these labels of it in its three languages."""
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
    """A label in lower case, with plain hyphens, and without signs of currency or separators of thousands."""
    text = re.sub("[‐-―−]", "-", str(label).casefold())
    bare = "".join(character for character in text if unicodedata.category(character) != "Sc")
    if wrapped := re.fullmatch(r" *\[([^,;]*)\] *", bare):  # the World Health Organization's [1-4] is plain 1-4
        bare = wrapped[1]
    if bare.lstrip().startswith(("[", "(")):  # here a comma stands between the two ends
        return bare

    # Money has no thousandths, so there a point before three digits is a separator too.
    if bare != text:
        bare = re.sub(_THOUSANDS.format("."), "", bare)
    bare = re.sub(_THOUSANDS.format(", '’\u00a0\u202f"), "", bare)

    # A comma that is left is a decimal mark, in a label that has a sign or two ends. A bare 5,9 may be a list.
    if re.search("[-+<>≤≥]", bare):
        bare = re.sub("(?<=[0-9]),(?=[0-9])", ".", bare)
    return re.sub(r"\b([0-9]{1,9}(?:\.[0-9]+)?)k\b", lambda found: f"{1000 * float(found[1]):.0f}", bare)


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
    return words_and_numbers(_text(label))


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
    elif OVER & set(before) and "up" not in before and not UNDER & {*before, *after}:
        form = "bracket"  # "over 30 to 60" is (30, 60]
    elif UNDER & set(before) or OVER & set(before):
        return None
    else:
        form = "up to" if UNDER & set(after) else "range"
    low_unit, unit = _unit_at(words, places[0]), _unit_at(words, places[-1])
    numbers = [float(words[place]) for place in places]
    label = _of_form(form, numbers, unit=unit, low_unit=None if low_unit == unit else low_unit, unknown_words=unknown)
    return replace(label, closed="right") if form == "bracket" else label


def _form_around(before: list[str], after: list[str]) -> str:
    """The form of a label with one number, from the words on either side of it."""
    if UNDER & set(before):
        return "under"
    if before[-2:] == ["up", "to"]:
        return "at most"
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


_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d\d?[-/ ]{_MONTH}([-/ ]\d{{2,4}})?|{_MONTH}[-/ ]\d{{1,4}}|\d{{4}}-\d\d-\d\d.*|\d\d?/\d\d?/\d{{2,4}}", re.I
)
_MOST_UNKNOWN = 3
"""An office has a label or two for unknown ages. More labels without digits are something else."""
_FIRST_FEW = 10
"""If none of so many labels is a band, the rest are not read. There may be thousands, of places or of people."""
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
    return _in_order(labels, _read_surely)


def band_order(labels: Sequence[Any]) -> list[Any] | None:
    """As `interval_order`, but for bands of anything that is measured or counted, such as minutes or cars."""
    surely = interval_order(labels)
    ordered = surely or _in_order(labels, _read_quantity)
    if surely or ordered is None:
        return ordered

    # Bands that overlap have been misread, as where minutes stand beside hours, or 1.300 is thirteen hundred.
    read = [label for label in map(_read_quantity, ordered) if label is not None]
    return ordered if _follow_one_another(read) else None


def _follow_one_another(read: Sequence[Label]) -> bool:
    return all(a.low <= a.high <= b.low for a, b in pairwise(read))


def are_in_order(labels: Sequence[Any]) -> bool:
    """Say whether labels are bands that each begin after the one before has ended."""
    read = [_read_quantity(label) for label in labels if not _is_the_rest(label)]
    known = [label for label in read if label is not None]
    return len(known) == len(read) and band_order(labels) is not None and _follow_one_another(known)


def are_bands(labels: Iterable[Any]) -> bool:
    """Say whether some labels are bands of a quantity, as opposed to names or codes that happen to hold numbers."""
    telling = (label for label in labels if not str(label).isdecimal())
    read = map(_read_quantity, islice(telling, _FIRST_FEW))
    return any(label is not None and (label.form != "single" or label.unit) for label in read)


def _in_order(labels: Sequence[Any], reader: Callable[[Any], Label | None]) -> list[Any] | None:
    read = {}
    for label in labels:
        if (found := Label("open", inf, inf) if _is_the_rest(label) else reader(label)) is None:
            return None
        read[label] = found
    if all(label.form == "single" for label in read.values()) or len({r.unit for r in read.values()} - {None}) > 1:
        return None
    return sorted(labels, key=lambda label: _bounds(read[label]))


def _read_quantity(label: Any) -> Label | None:
    """A sure label, or one whose only unknown words follow a number, as a unit does. "Ward 1" is neither."""
    if (sure := _read_surely(label)) is not None:
        return sure
    worded = read_label(label)
    if worded is None or worded.low_unit or _DATE.fullmatch(str(label).strip()):
        return None

    words = tokens(label)
    opening = set(takewhile(lambda word: not _is_number(word), words))
    if opening & (worded.unknown_words | UNITS.keys()) or "_" in words:  # these are codes, such as V01-V09
        return None
    return worded


def unit_of_labels(labels: Sequence[Any]) -> str | None:
    """The unit of time in which `parse_intervals` gives these labels, such as "month", if they state one."""
    read = _with_units([found for found in map(read_label, labels) if found is not None])
    units = {unit for label in read for unit in (label.unit, label.low_unit) if unit}
    return "year" if len(units) > 1 else next(iter(units), None)


def nested_intervals(labels: Sequence[Any]) -> dict[int, list[int]]:
    """The places of the labels that span others, such as 15-64, each with those of the finest ones inside it."""
    read = {
        place: found for place, label in enumerate(labels) if isinstance(label, str) and (found := _read_surely(label))
    }

    # A band that ends before it starts shows that the numbers were misread, as where 1.300 is thirteen hundred.
    is_misread = any(label.high < label.low for label in read.values())
    if is_misread or len({label.unit for label in read.values()} - {None}) > 1:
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
    """Read a plain label, or an age whose every word is known, as in "100 ou plus". "Ward 1" and "5-10m" are not."""
    if (plain := read_plain(label)) is not None:
        return plain
    worded = read_label(label)
    if worded is None or worded.unknown_words or worded.low_unit:
        return None
    words = tokens(label)
    in_years = worded.unit == "year" and "v" not in words  # V01-V09 are causes of death
    is_cause = re.fullmatch(r"Y\d\d ?- ?Y\d\d", str(label))  # and so are Y10-Y34
    is_unitless = worded.unit is None and (words[0] == "age" or (_is_number(words[0]) and worded.form == "open"))
    return worded if (in_years and not is_cause) or is_unitless else None


def _is_the_rest(label: Any) -> bool:
    return str(label).strip().casefold().replace("’", "'") in _THE_REST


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


@dataclass(frozen=True)
class Band:
    """A band has two ends, each of which may belong to it or not."""

    start: float
    end: float
    has_start: bool = True
    has_end: bool = False

    def holds(self, numbers: Any) -> Any:
        """Say which of an array of numbers are in the band."""
        above = numbers >= self.start if self.has_start else numbers > self.start
        below = numbers <= self.end if self.has_end else numbers < self.end
        return above & below

    def contains(self, other: "Band") -> bool:
        starts_inside = other.start > self.start or (other.start == self.start and self.has_start >= other.has_start)
        ends_inside = other.end < self.end or (other.end == self.end and self.has_end >= other.has_end)

        # Nothing is below 0 in a band such as <5, if that has to fit into 0-9.
        is_from_nothing = other.start == -inf and self.start <= 0
        return (starts_inside or is_from_nothing) and (ends_inside or self.end == inf)


def parse_intervals(labels: Sequence[Any], column: str) -> tuple[list[float], list[float], str]:
    """The start and end of each distinct label, and the closed side. The labels come in the column's order.

    Whether `1-4` ends at 4 or at 5 is decided from the whole column: by whether the next label starts at 4 or at 5.
    """
    read, spans = _read_spans(labels, column)
    closed = next((label.closed for label in read if label.closed), None) or _side_by_signs(read, spans)
    return [start for start, _ in spans], [end for _, end in spans], closed


def read_bands(labels: Sequence[Any], column: str, *, whole: bool = False) -> list[Band]:
    """Read each distinct label as a band. Where two share an end, their signs say whose it is, as in ≤30 and >60.

    If the numbers are known to be `whole`, >60 starts at 61 where the other labels suit that. Otherwise it holds 60.5.
    """
    read, spans = _read_spans(labels, column, usual_step=int(whole))
    if not whole:
        moved = {start: label.low for label, (start, _) in zip(read, spans, strict=True) if label.form == "over"}
        spans = [(moved.get(start, start), moved.get(end, end)) for start, end in spans]
    is_right_closed = _side_by_signs(read, spans) == "right"

    # For each end that a sign speaks of, this says whether it belongs to the band below it. A bracket speaks last.
    goes_below = {}
    for label, (start, end) in zip(read, spans, strict=True):
        if label.form in ("over", "open") and start == label.low:
            goes_below[start] = label.form == "over"
        elif label.form in ("at most", "under", "up to") and end == label.high:
            goes_below.setdefault(end, label.form == "at most")
    goes_below |= {label.low: label.closed == "right" for label in read if label.form == "bracket"}

    bands = []
    starts, ends = ({span[side] for span in spans} for side in (0, 1))
    for text, label, (start, end) in zip(labels, read, spans, strict=True):
        if label.form == "bracket":
            bands.append(Band(start, end, label.closed == "left", not str(text).rstrip().endswith(")")))
            continue

        is_as_written = label.form == "range" and end == label.high
        has_start = not goes_below.get(start, is_right_closed and start in ends)
        has_end = goes_below.get(end, is_right_closed if end in starts else is_as_written)

        # Two labels that both claim an end overlap there.
        has_end = has_end or (label.form == "at most" and end == label.high)
        bands.append(Band(-inf if label.form in ("under", "at most") else start, end, has_start, has_end))
    return bands


def _side_by_signs(read: Sequence[Label], spans: Sequence[tuple[float, float]]) -> str:
    """Bands are closed on the left, unless all the signs at their shared ends say otherwise, as ≤30 and >60 do."""
    sides = set()
    for label, (start, end) in zip(read, spans, strict=True):
        if (label.form == "at most" and end == label.high) or (label.form == "over" and start == label.low):
            sides.add("right")
        elif label.form in ("under", "up to", "open"):
            sides.add("left")
    return "right" if sides == {"right"} else "left"


def _read_spans(
    labels: Sequence[Any], column: str, usual_step: int | None = None
) -> tuple[list[Label], list[tuple[float, float]]]:
    """Each label as it was read, and its start and end. `usual_step` is for labels that do not show their `_step`."""
    if message := turned_into_dates(labels):
        raise DataError(f"Column {column!r} has the labels {message}")

    numbered = [label for label in labels if not _is_the_rest(label)] or labels
    read, guessed = _read_column(numbered, column)
    read = _with_infants(_with_units(read))
    mixed = len({unit for label in read for unit in (label.unit, label.low_unit) if unit}) > 1
    found = _spans_in_years(read, labels, column) if mixed else _spans(read, _step(read, labels, column, usual_step))

    oldest = max((end for _, end in found), default=0)
    readings = dict(zip(numbered, read, strict=True))
    spans = dict.fromkeys(labels, (oldest, inf)) | dict(zip(numbered, found, strict=True))
    if backwards := [label for label, (start, end) in spans.items() if end <= start]:
        raise DataError(f"Column {column!r} has labels that end before they start: {listing(backwards)}.")

    if guessed:
        guesses = "; ".join(f"{show(label)} is taken as {_in_words(*spans[label])}" for label in guessed)
        remedy = "labels like <1 and 85+"
        warning = f"In column {column!r}, going by the other labels, {guesses}. To settle it, write {remedy}."
        assume(f"In {column!r}, {guesses}", "of its place among the other labels", remedy, warning=warning)
    return [readings.get(label, Label("open", oldest, inf)) for label in labels], [spans[label] for label in labels]


def _with_infants(read: list[Label]) -> list[Label]:
    """Before 1-4 and 5-9, which include their upper bounds, the label 0-1 can only mean under 1."""
    ordered = sorted(read, key=_bounds)
    if len(ordered) < 3 or (ordered[0].form, *_bounds(ordered[0])) != ("range", 0, 1):
        return read
    if ordered[1].low != 1 or ordered[1].form != "range" or ordered[2].low != ordered[1].high + 1:
        return read
    return [replace(label, form="under") if label == ordered[0] else label for label in read]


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


def _spans(read: Sequence[Label], step: float) -> list[tuple[float, float]]:
    """In the labels' own units. A range reaches one `step` past its upper bound."""
    spans = []
    for label in read:
        start, end = _bounds(label)
        if label.form == "over" and _ends_at(read, start):
            start = round(start + step, 9)
        if label.form == "single":
            end += 1
        elif label.form in ("range", "at most"):
            end = round(end + step, 9)
        spans.append((start, end))
    return spans


def _spans_in_years(read: Sequence[Label], labels: Sequence[Any], column: str) -> list[tuple[float, float]]:
    """Mixed units. Offices mix styles here too (0-1m, 1-11m), so a short label ends where the next one starts."""
    starts = {label: label.low * YEARS_IN[label.low_unit or label.unit or "year"] for label in read}
    ends = {label: _short_end(label, starts) for label in read if label.unit not in (None, "year")}
    years = [replace(label, low=starts[label]) for label in read if label not in ends]
    # As 364 days or 11 months do, a range that stops short of the next start shows that bounds are included.
    shown = any(label.form == "range" and end > label.high * YEARS_IN[str(label.unit)] for label, end in ends.items())
    in_years = iter(_spans(years, _step(years, labels, column, 1 if shown else None)))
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


def _step(read: Sequence[Label], labels: Sequence[Any], column: str, otherwise: int | None) -> float:
    """How far a range reaches past its upper bound: 1 for 0-4, 5-9; 0.1 for 18.5-24.9, 25-29.9; and 0 for 0-5, 5-10.

    If the labels do not show it, it is `otherwise`; and without that they are refused.
    """
    ordered = sorted(set(read), key=_bounds)
    bounded = [label for label in ordered if label.form in ("range", "at most")]
    if not bounded:
        return 1

    neighbours = [(a, b) for a, b in pairwise(ordered) if a.form in ("range", "at most")]
    gaps = {round(b.low - a.high, 9) for a, b in neighbours if b.form != "over"}
    steps = gaps & {0, 0.001, 0.01, 0.1, 1}
    if min(gaps, default=0) < 0 or (0 in steps and len(steps) > 1):
        # Name the labels at fault: those that overlap, or else those in the rarer style.
        pairs = {pair: round(pair[1].low - pair[0].high, 9) for pair in neighbours}
        odd_gap = min(gaps) if min(gaps) < 0 else min(steps, key=list(pairs.values()).count)
        at_fault = {label.high for pair, gap in pairs.items() if gap == odd_gap or gap < 0 for label in pair}
        named = [text for text in labels if (label := read_label(text)) and label.high in at_fault] or labels
        raise DataError(
            f"The labels of column {column!r} overlap, or mix the styles 0-4, 5-9 and 0-5, 5-10: {listing(named)}. "
            "Use one set of intervals in one style."
        )
    if steps:
        return min(steps)

    # "Over 64" leaves 64 to the band before it.
    is_followed_by_over = any(b.form == "over" and b.low == a.high for a, b in neighbours)
    if is_followed_by_over and any(label.high % 1 for label in bounded):
        return 0
    if is_followed_by_over or any(label.form == "single" for label in ordered):
        return 1
    if otherwise is not None:
        return otherwise

    with_ends = if_taken("end", f", or give columns of starts and ends ({option('time')}, {option('end')})")
    raise DataError(
        f"The labels of column {column!r} do not show whether upper bounds are included: {listing(labels)}. Write "
        f"them as [0,5){with_ends}."
    )
