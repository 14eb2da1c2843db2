"""Turn wide tables, with years, ages or sexes across, into long ones."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing
from ipfsurv.io import findings
from ipfsurv.io.cleaning.headings import blank_as_missing
from ipfsurv.io.cleaning.marks import FLAGGED
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.text.lines import filled, is_value, is_word
from ipfsurv.labels.bands import could_be_interval, interval_order
from ipfsurv.labels.totals import Says, what_it_says
from ipfsurv.wording import option

_STEM_AND_YEAR = re.compile(r"(.*?[^\W\d_])[ _.]?((?:1[789]|2[01])[0-9]{2})")
"""This splits a name such as deaths_2019 into a stem that ends in a letter, and a year from 1700 to 2199."""
_PERIOD = re.compile(r"[0-9]{4}[-_/ ]?[mqwks][0-9]{1,2}|([0-9]{4}) \[YR\1\]", re.I)
"""This matches a part of a year, such as 2020Q1 or 2020-M03, or the World Bank's 2020 [YR2020]."""
_NUMBERED = re.compile("year|(?<![a-z])age|time|period|duration|cohort|month|week", re.I)
"""A name in `wide` with one of these words takes a line of numbers. The "age" in "stage" does not count."""
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?")
"""A label with a leading zero, or with more than 15 digits before its point, stays text."""
_SAMPLE = 200
"""This many cells show whether a column holds numbers."""

Parts = Mapping[str, tuple[str, ...]]
"""This gives each column its labels, such as ("Males", "2019")."""


@dataclass(frozen=True)
class Across:
    """This is how a wide table is laid out."""

    levels: Parts
    """This gives each column across its labels, and then the name of its values."""
    names: Sequence[str]
    """These are the names of the columns that those labels go to."""

    @classmethod
    def of(cls, frame: pd.DataFrame, parts: Parts, options: ReadOptions) -> "Across":
        """Find the columns across. `parts` has each column's labels from the lines of the header."""
        split = {name: _split(name, parts.get(name, ())) for name in frame}
        across = _numbered_columns(frame, split) or _last_numbers(frame, split)
        if not across:
            raise DataError(
                f"{option('wide')} found no columns of numbers to turn into rows among {listing(frame.columns)}."
            )

        levels = _levels({name: split[name] for name in across}, options)
        labels = [name for name in frame if name not in across]
        new = [*options.wide, *dict.fromkeys(found[-1] for found in levels.values())]
        taken = [name for name in new if name in labels or new.count(name) > 1]
        if taken:
            raise DataError(
                f"The table would have two columns called {taken[0]!r}. Choose another name in {option('wide')} or "
                f"{option('value')}."
            )

        findings.fact("Wide", f"{listing(across, 4)} become rows")
        return cls(levels, options.wide)

    def filled_down(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Repeat on each row of a group the labels that only its first row has."""
        first = next(place for place, name in enumerate(frame) if name in self.levels)
        labels = list(frame.columns[:first])
        written = pd.DataFrame({name: blank_as_missing(frame[name]) for name in labels}, frame.index)

        above_left = np.ones(len(frame), bool)
        completed = {}
        for place, name in enumerate(labels[:-1]):
            # A blank continues a group only to the left of the row's own labels; to their right, it marks a total.
            above_left &= written[name].isna().to_numpy()
            continues = above_left & written[labels[place + 1 :]].notna().any(axis=1).to_numpy()
            if continues.any() and not continues[0]:
                completed[name] = frame[name].mask(continues, written[name].ffill())

        if completed:
            findings.fact("Filled down", listing(completed))
        return frame.assign(**completed)

    def lengthened(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a row for each row and set of labels across, in the order in which one reads the table."""
        keys = list(dict.fromkeys(found[:-1] for found in self.levels.values()))  # the sets of labels across
        value_names = dict.fromkeys(found[-1] for found in self.levels.values())
        source = {found: name for name, found in self.levels.items()}

        row_of = np.repeat(np.arange(len(frame)), len(keys))
        key_of = np.tile(np.arange(len(keys)), len(frame))
        long = frame.drop(columns=list(self.levels)).iloc[row_of]

        new = {}
        for name, labels in zip(self.names, zip(*keys, strict=True), strict=True):
            new[name] = _typed(labels).take(key_of)

        absent = pd.Series(np.nan, frame.index)
        place_in_stack = key_of * len(frame) + row_of
        for value in value_names:
            columns = [frame[source[*key, value]] if (*key, value) in source else absent for key in keys]
            _check_numbers(columns)
            new[value] = pd.concat(columns).array.take(place_in_stack)
        return long.assign(**new)


def retyped(labels: pd.Series) -> pd.Series:
    """Type the labels across again, once a total among them is left out: years may be numbers after all."""
    codes, distinct = pd.factorize(labels)
    return pd.Series(_typed([str(label) for label in distinct]).take(codes), labels.index)


def _typed(labels: Sequence[str]) -> pd.api.extensions.ExtensionArray:
    """Return the labels as numbers if no two would become one, as ordered intervals, or else as text."""
    if all(map(_PLAIN_NUMBER.fullmatch, labels)):
        numbers = pd.to_numeric(pd.Series(labels))
        if numbers.nunique() == len(set(labels)):
            return numbers.array
    if order := interval_order(list(dict.fromkeys(labels))):
        return pd.Categorical(labels, order, ordered=True)
    return pd.Series(labels).array


def _check_numbers(columns: Sequence[pd.Series]) -> None:
    """Refuse to stack columns of text with columns of numbers."""
    texts = [column for column in columns if column.dtype.kind == "O" and column.notna().any()]
    if texts and any(column.dtype.kind != "O" and column.notna().any() for column in columns):
        words = texts[0].dropna().astype(str)
        word = words.iloc[[np.argmax(words.map(is_word))]]
        raise DataError(
            f"Column {texts[0].name!r}, line {word.index[0]}: found {word.iloc[0]!r} among the numbers of a wide "
            f"table. Correct it, or list it in {option('na_values')}."
        )


def _split(name: str, parts: tuple[str, ...]) -> tuple[str, ...]:
    """Return a column's labels, from the rows of the header or from a name such as deaths_2019."""
    if len(parts) > 1:
        return tuple(" ".join(part.split()) for part in parts)

    text = str(name)
    if period := _PERIOD.fullmatch(text):
        return (period[1] or text,)  # only the World Bank's form has a group, which is its year
    if could_be_interval(text):
        return (text,)
    if stem_and_year := _STEM_AND_YEAR.fullmatch(text):
        return stem_and_year.groups()
    return (text,)


def _is_numbered(label: str) -> bool:
    return is_value(label) or could_be_interval(label) or bool(_PERIOD.fullmatch(label))


def _numbered_columns(frame: pd.DataFrame, split: Parts) -> list[str]:
    """List the columns that are named by a year or an age, with a total that stands among or beside them."""
    names = list(split)
    places = [place for place, name in enumerate(names) if any(map(_is_numbered, split[name]))]

    # The mark of a footnote can make a column of labels look like an age, as in "under … years 1".
    of_numbers = [place for place in places if not _holds_words(frame[names[place]])]
    places = [place for place in places if place >= min(of_numbers, default=len(names))]
    if not places:
        return []

    first, last = places[0], places[-1]
    if first > 1 and _names_total(split[names[first - 1]]):  # the first column is kept for labels
        first -= 1
    if last + 1 < len(names) and _names_total(split[names[last + 1]]):
        last += 1

    totals = [place for place in range(first, last + 1) if place not in places and _names_total(split[names[place]])]
    return [names[place] for place in sorted(places + totals)]


def _names_total(parts: Sequence[str]) -> bool:
    return Says.TOTAL in map(what_it_says, parts) or parts[-1].lower() == "all ages"


def _last_numbers(frame: pd.DataFrame, split: Parts) -> list[str]:
    """List the columns of numbers that come after those needed to tell the rows apart."""
    names = list(frame)
    numeric = [name for name in names if _sample(frame[name]) and not _holds_words(frame[name])]
    has_numbers = blank_as_missing(frame[names[-1]]).notna()
    labels = pd.DataFrame(index=frame.index)

    for place, name in enumerate(names):
        starts_numbers = place > 0 and all(other in numeric for other in names[place : place + 2])
        shares_a_heading = len(split[name]) > 1 and sum(split[other][0] == split[name][0] for other in names) > 1
        if starts_numbers and (shares_a_heading or not labels[has_numbers].duplicated().any()):
            return [other for other in names[place:] if other in numeric]
        labels[name] = blank_as_missing(frame[name]).ffill()
    return []


def _sample(column: pd.Series) -> list[str]:
    """Give the first cells that are filled, as text."""
    return filled([str(cell) for cell in column.dropna().iloc[:_SAMPLE]])


def _holds_words(column: pd.Series) -> bool:
    """Say whether a column is of labels. A stray word among numbers does not make it so, and is refused later."""
    if column.dtype.kind != "O":
        return column.dtype.kind not in "iuf"

    cells = _sample(column)
    words = [cell for cell in cells if is_word(cell) and not re.fullmatch(FLAGGED, cell)]
    return 2 * len(words) > len(cells) or any(map(could_be_interval, words))


def _levels(across: Parts, options: ReadOptions) -> Parts:
    """Give each name in `wide` a line of the header. What is left of the header names the columns of values."""
    # A column with fewer labels than the header has lines repeats its last.
    depth = max(map(len, across.values()))
    padded = {name: (*parts, *[parts[-1]] * (depth - len(parts))) for name, parts in across.items()}
    lines = [list(line) for line in zip(*padded.values(), strict=True)]

    # A total beside the heading "Months" does not make that heading a set of labels.
    details = [padded[name] for name, parts in across.items() if len(parts) == depth or not _names_total(parts)]
    varying = [place for place in range(depth) if len({parts[place] for parts in details}) > 1]
    if not varying:
        varying = [depth - 1]
    if len(options.wide) > len(varying):
        raise DataError(
            f"{option('wide')} has {len(options.wide)} names, but only {len(varying)} of the header's rows can be used."
        )

    numbered = [place for place in varying if 2 * sum(map(_is_numbered, lines[place])) > len(across)]
    chosen = _lines_taken(options.wide, varying, numbered)
    rest = [place for place in varying if place not in chosen]
    if rest and options.value is not None:
        raise DataError(
            f"{option('value')} names one column, but the header also has {listing(dict.fromkeys(lines[rest[0]]))}. "
            f"Leave {option('value')} out to keep those as columns, or give {option('wide')} a name for each row of "
            "the header."
        )

    levels = {}
    for name, parts in padded.items():
        of_values = " ".join(parts[place] for place in rest) or options.value or "value"
        levels[name] = (*(parts[place] for place in chosen), of_values)
    return levels


def _lines_taken(names: Sequence[str], lines: Sequence[int], numbered: Sequence[int]) -> list[int]:
    """Give the names the lines from the top down, except that a name such as "year" takes a line of numbers."""
    taken = dict(zip(filter(_NUMBERED.search, names), numbered, strict=False))
    others = [name for name in names if name not in taken]
    free = [line for line in lines if line not in taken.values()]

    # Where some line is to be left over, "sex" takes Male and Female, and not the years above them.
    if len(others) < len(free):
        free.sort(key=lambda line: line in numbered)

    taken |= zip(others, free, strict=False)
    return [taken[name] for name in names]
