"""The words of age labels in European languages and in the codes of statistical offices.

They are written in lower case without accents, as `words_and_numbers` gives them. A word that is missing here does not
stop a label from being read: it is then placed by its numbers and its neighbours.
"""

import re
import unicodedata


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
