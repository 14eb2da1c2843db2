"""Split the lines of a file into cells, at a separator or at gutters, and say what a line or a cell looks like."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from ipfsurv.errors import DataError
from ipfsurv.io.cleaning.dates import DATE
from ipfsurv.io.cleaning.marks import MISSING, NOT_A_NUMBER, WITHHELD
from ipfsurv.io.cleaning.numbers import NUMBER
from ipfsurv.io.files import LONGEST_LINE

Cells = Sequence[str]
Line = tuple[int, list[str]]
"""A line is its number, from 1, and its cells."""

VALUE = re.compile(f"{NUMBER}|{DATE}")
_YEAR = re.compile("1[789][0-9]{2}|2[01][0-9]{2}")
"""A year is from 1700 to 2199."""
_FILLERS = frozenset([*MISSING, *WITHHELD, *NOT_A_NUMBER])
_MOST_YEARS_APART = 25
_AGE_STEPS = (1, 4, 5, 10)
_ABRIDGED_AGES = [0, 1, 5]
"""An abridged life table starts with these ages, so its steps are uneven."""
_UNIT = re.compile(r"[^\W\d][\w /,]*|%")
"""A bare unit is a per cent sign, or words that start with a letter, such as "per 1,000"."""
_BRACKETED_OR_BLANK = re.compile(r"-?|[(\[][^\d].*[)\]]")
"""This matches a blank, a dash, or a unit in brackets, such as "(years)"."""


def filled(cells: Cells) -> list[str]:
    """List the cells that are not blank, without their outer spaces."""
    return list(filter(None, map(str.strip, cells)))


def reach(cells: Cells) -> int:
    """Count the cells up to the last that is filled."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def cell_at(cells: Cells, place: int) -> str:
    return cells[place].strip() if place < len(cells) else ""


def is_value(cell: str) -> bool:
    """Say whether a cell is a number or a date."""
    return bool(VALUE.fullmatch(cell.strip().lower()))


def is_word(cell: str) -> bool:
    """Say whether a cell is neither a value nor something that stands for one."""
    return cell.strip().lower() not in _FILLERS and not is_value(cell)


def count_meant(cells: Cells) -> int:
    """Count the cells that are neither empty nor a sign for a missing value."""
    return sum(cell.strip().lower() not in _FILLERS for cell in cells)


def count_values(cells: Cells) -> int:
    return sum(map(is_value, filled(cells)))


def value_columns(lines: Sequence[Line]) -> set[int]:
    """Return the places of the columns in which these lines have values, and no words."""
    with_values, with_words = set(), set()
    for _, cells in lines:
        places = {place for place, cell in enumerate(cells) if is_value(cell)}
        if places:
            with_values |= places
            with_words |= {place for place, cell in enumerate(cells) if place not in places and is_word(cell)}
    return with_values - with_words


def is_year(cell: str) -> bool:
    return bool(_YEAR.fullmatch(cell.strip()))


def is_axis(cells: Cells, below: Sequence[Line]) -> bool:
    """Say whether a row's numbers are the years or ages of a wide table, and so are names.

    They stand to the right of a corner without numbers, and rise or fall in small steps, perhaps several times over.
    """
    places = [place for place, cell in enumerate(cells) if is_value(cell)]
    texts = [cells[place].strip() for place in places]
    if not all(re.fullmatch("[0-9]{1,4}", text) for text in texts):
        return False

    distinct = list(dict.fromkeys(map(int, texts)))
    if len(distinct) < 2 or len(texts) % len(distinct):
        return False

    steps = [after - before for before, after in pairwise(distinct)]
    rises = all(step > 0 for step in steps)
    falls = all(step < 0 for step in steps)

    if all(map(is_year, texts)):
        under = [cell_at(row, place) for _, row in below[:3] for place in places]
        are_data = all(map(is_year, filled(under)))  # years above more years are not names
        return (rises or falls) and max(map(abs, steps)) <= _MOST_YEARS_APART and not are_data

    is_regular = len(distinct) > 2 and (len(set(steps)) == 1 or distinct[:3] == _ABRIDGED_AGES)
    return rises and is_regular and places[0] > 0 and steps[-1] in _AGE_STEPS


def units_line(following: Sequence[Line]) -> int | None:
    """Return the number of the first line, if it has only dashes, bracketed words, and words above numbers."""
    if len(following) < 3 or not count_values(following[1][1]):
        return None

    number, cells = following[0]
    for place, cell in enumerate(map(str.strip, cells)):
        is_above_numbers = all(is_value(cell_at(row, place)) for _, row in following[1:3])
        is_unit = _UNIT.fullmatch(cell) and cell.lower() not in (*MISSING, *WITHHELD)
        if not ((is_unit and is_above_numbers) or _BRACKETED_OR_BLANK.fullmatch(cell)):
            return None

    # One cell by itself is enough only beside a blank label.
    fewest = 2 if cell_at(cells, 0) else 1
    return number if len(filled(cells)) >= fewest else None


_SEPARATORS = "\t;|,"
"""Of separators that score alike, the first is taken."""
_HEAD_START = 2
"""Commas are common in prose and numbers, so any other separator counts as if this many more lines agreed."""
_MOST_NOTES = 6
"""This many lines of a padded file may be titles and notes. Most of the rest must look padded."""
_QUOTED_CELL = re.compile(r'(?<![^\n\t;|,]) *+"(?:[^"]++|"")*+"(?![^\n\t;|,])')
"""This matches a whole cell in quotation marks, between any separators. A quotation mark inside it is doubled."""
_QUOTED = re.compile('"[^"]*"')
_ANY_SEPARATOR = re.compile(r"[\t;|]|(?<![0-9]),|,(?![0-9])")
"""A comma between two digits does not count, since it may be part of a number."""
_WORD = re.compile(r'"[^"]*"|\S+')
"""A phrase in quotation marks is one word."""


def split_at(text: str, separator: str, first: int, strict: bool = True) -> Iterator[Line]:
    """Split text into lines of cells, which are numbered from `first`.

    With `strict`, a stray quotation mark is an error, and does not swallow the rows after it.
    """
    # A cell may hold the outline of an area. Python has one limit for the whole process, so it is only ever raised.
    if csv.field_size_limit() < min(len(text), LONGEST_LINE):
        csv.field_size_limit(LONGEST_LINE)

    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            next_number = first + reader.line_num
            if strict and next_number - number > 2 and _swallows_rows(cells, separator):
                raise csv.Error
            yield number, cells
            number = next_number

        # A quotation mark that is never closed makes one last cell of the rest of the text.
        if strict and text.count('"') % 2 and number > first and cells and cells[-1].endswith("\n"):
            number -= cells[-1].count("\n")
            raise csv.Error
    except csv.Error:
        if strict:
            raise DataError(f"Line {number} opens a quotation mark that is not closed. Close or remove it.") from None


def _swallows_rows(cells: Cells, separator: str) -> bool:
    """Say whether the inner lines of a quoted cell are rows of one width with values, unlike those of a note."""
    for cell in cells:
        inner = [line.split(separator) for line in cell.split("\n")[1:-1]]
        if len({len(row) for row in inner}) == 1 and len(inner[0]) >= max(len(cells), 2):
            return len(inner) > 2 or all(map(count_values, inner))
    return False


def _agreement(rows: Sequence[Sequence[str]]) -> int:
    """Count the rows that have the commonest number of cells, among those with more than one."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def sniff(sample: str) -> str:
    """Return the separator on whose count most lines agree. A space stands for padded text."""
    # Whichever mark separates the cells, one that stands inside a quoted cell does not.
    bare = _QUOTED_CELL.sub("cell", sample)
    agreeing = {mark: _agreement([cells for _, cells in split_at(bare, mark, 1, strict=False)]) for mark in _SEPARATORS}

    def score(mark: str) -> int:
        has_head_start = mark != "," and agreeing[mark] > 1
        return agreeing[mark] + _HEAD_START * has_head_start

    best = max(_SEPARATORS, key=score)
    return " " if _is_padded(sample, agreeing[best]) else best


def _is_padded(sample: str, n_separated: int) -> bool:
    """Say whether spaces explain more lines than the `n_separated` that the best separator does."""
    lines = [line for line in sample.split("\n") if line.strip()]
    unseparated = [line for line in lines if not _ANY_SEPARATOR.search(_QUOTED.sub("", line))]

    n_agreeing = _agreement([_WORD.findall(line) for line in unseparated])
    n_padded = max(n_agreeing, sum(map(_has_padding, unseparated)))

    is_enough = (n_padded > 1 or len(lines) == 1) and 2 * n_padded > len(lines) - _MOST_NOTES
    return is_enough and n_padded > n_separated


def _has_padding(line: str) -> bool:
    return "  " in line.strip()


def _at_spaces(line: str) -> list[str]:
    return [word.strip('"') for word in _WORD.findall(line)]


def _at_padding(line: str) -> list[str]:
    return re.split("  +", line.strip())


def padded_splitter(sample: str) -> Callable[[str], list[str]]:
    """Return a function that splits a line at spaces or, where cells hold spaces or are blank, at the gutters."""
    cuts = _gutters_to_cut(sample)

    def at_gutters(line: str) -> list[str]:
        if any(line[cut : cut + 1].strip() for cut in cuts):  # this line runs across a gutter
            return _at_padding(line)
        return [line[start:end].strip().strip('"') for start, end in zip([0, *cuts], [*cuts, None], strict=True)]

    return at_gutters if cuts else _at_spaces


def _gutters_to_cut(sample: str) -> list[int]:
    """List where the gutters start, which are the blank strips that run down a table. List none if spaces will do."""
    lines = _without_title(sample.split("\n"))
    table = [line.rstrip() for line in lines if _has_padding(line) and not line.startswith("# ")]
    if not table:
        return []
    if len(table) > 2 and len(_at_spaces(table[0])) > 2 * len(_at_spaces(table[-1])):  # a title with two spaces
        table = table[1:]

    # The outline has an x wherever any line has a character.
    width = max(map(len, table))
    blank = np.all([[character == " " for character in line.ljust(width)] for line in table], axis=0)
    outline = "".join(" " if gap else "x" for gap in blank)
    gutters = [run.span() for run in re.finditer("(?<=x) +", outline)]

    # A gutter of one space may run through labels such as "New York", so it is cut only if the wide ones are too few.
    wide = [start for start, end in gutters if end - start > 1]
    n_columns = len(wide) + 1
    wide_suffice = all(len(_at_padding(line)) <= n_columns for line in table)

    word_counts = {len(_at_spaces(line)) for line in table}
    if len(word_counts) == 1 and not (wide_suffice and word_counts == {n_columns}):
        return []
    return wide if wide_suffice else [start for start, _ in gutters]


def _without_title(lines: Sequence[str]) -> Sequence[str]:
    """Return the lines from the last row of names that follows an empty line, above the first row of numbers."""
    start = 0
    for place, line in enumerate(lines):
        words = line.split()
        if 2 * count_values(words) > len(words):
            return lines[start:]
        if _has_padding(line) and place > 0 and not lines[place - 1].strip():
            start = place
    return lines
