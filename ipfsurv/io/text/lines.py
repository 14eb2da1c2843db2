"""The lines of a file or sheet as cells, split at a separator or at gutters; and what a line looks like."""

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
"""A line's number, from 1, and its cells."""

_VALUE = re.compile(f"{NUMBER}|{DATE}")
_YEAR = re.compile("1[789][0-9]{2}|2[01][0-9]{2}")
_FILLERS = frozenset([*MISSING, *WITHHELD, *NOT_A_NUMBER])


def filled(cells: Cells) -> list[str]:
    return [text for cell in cells if (text := cell.strip())]


def reach(cells: Cells) -> int:
    """How many cells there are up to the last that is filled."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def cell_at(cells: Cells, place: int) -> str:
    return cells[place].strip() if place < len(cells) else ""


def is_value(cell: str) -> bool:
    """A number or a date."""
    return bool(_VALUE.fullmatch(cell.strip().lower()))


def is_word(cell: str) -> bool:
    """Neither a value nor something that stands for one."""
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
    """Whether a row's numbers are the years or ages of a wide table, and so are names.

    They stand to the right of a corner without numbers, and rise or fall in small steps, perhaps several times over.
    """
    places = [place for place, cell in enumerate(cells) if is_value(cell)]
    texts = [cells[place].strip() for place in places]
    if len(texts) < 2 or not all(re.fullmatch("[0-9]{1,4}", text) for text in texts):
        return False
    numbers = [int(text) for text in texts]
    once = list(dict.fromkeys(numbers))
    steps = [b - a for a, b in pairwise(once)]
    if not steps or not (all(step > 0 for step in steps) or all(step < 0 for step in steps)):
        return False
    if len(numbers) % len(once):
        return False
    if all(map(_YEAR.fullmatch, texts)):
        under = [cell_at(row, place) for _, row in below[:3] for place in places]
        return max(map(abs, steps)) <= 25 and not all(map(_YEAR.fullmatch, filled(under)))
    regular = len(once) > 2 and steps[0] > 0 and (len(set(steps)) == 1 or once[:3] == [0, 1, 5])
    return regular and places[0] > 0 and steps[-1] in (1, 4, 5, 10)


def units_line(following: Sequence[Line]) -> int | None:
    """Return the number of the first line, if it has only dashes, bracketed words, and words above numbers."""
    if len(following) < 3 or not count_values(following[1][1]):
        return None

    number, cells = following[0]
    for place, cell in enumerate(map(str.strip, cells)):
        is_above_numbers = all(is_value(cell_at(row, place)) for _, row in following[1:3])
        is_unit = re.fullmatch(r"[^\W\d][\w /,]*|%", cell) and cell.lower() not in (*MISSING, *WITHHELD)
        if not ((is_unit and is_above_numbers) or re.fullmatch(r"-?|[(\[][^\d].*[)\]]", cell)):
            return None

    # One cell by itself is enough only beside a blank label.
    fewest = 2 if cell_at(cells, 0) else 1
    return number if len(filled(cells)) >= fewest else None


_SEPARATORS = "\t;|,"
_QUOTED_CELL = re.compile(r'(?<![^\n\t;|,]) *+"(?:[^"]++|"")*+"(?![^\n\t;|,])')
_WORD = re.compile(r'"[^"]*"|\S+')


def split_at(text: str, separator: str, first: int, strict: bool = True) -> Iterator[Line]:
    """With `strict`, a stray quotation mark is an error, and does not swallow the rows after it."""
    # A cell may hold the outline of an area. Python has one limit for the whole process, so it is only ever raised.
    if csv.field_size_limit() < min(len(text), LONGEST_LINE):
        csv.field_size_limit(LONGEST_LINE)

    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            if strict and first + reader.line_num - number > 2 and _swallows_rows(cells, separator):
                raise csv.Error
            yield number, cells
            number = first + reader.line_num
        if strict and text.count('"') % 2 and number > first and cells and cells[-1].endswith("\n"):
            number -= cells[-1].count("\n")
            raise csv.Error
    except csv.Error:
        if strict:
            raise DataError(f"Line {number} opens a quotation mark that is not closed. Close or remove it.") from None


def _swallows_rows(cells: Cells, separator: str) -> bool:
    """Whether the inner lines of a quoted cell are rows of one width with values, as the lines of a note are not."""
    for cell in cells:
        inner = [line.split(separator) for line in cell.split("\n")[1:-1]]
        if len({len(row) for row in inner}) == 1 and len(inner[0]) >= max(len(cells), 2):
            return len(inner) > 2 or all(map(count_values, inner))
    return False


def _agreement(rows: Sequence[Sequence[str]]) -> int:
    """How many rows have the commonest number of cells."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def sniff(sample: str) -> str:
    """The separator on whose count most lines agree; a space stands for padded text."""
    # Whichever mark separates the cells, one that stands inside a quoted cell does not.
    bare = _QUOTED_CELL.sub("cell", sample)
    scores = {mark: _agreement([cells for _, cells in split_at(bare, mark, 1, strict=False)]) for mark in _SEPARATORS}
    best = max(_SEPARATORS, key=lambda mark: scores[mark] + 2 * (mark != "," and scores[mark] > 1))
    lines = [line for line in sample.split("\n") if line.strip()]
    clear = [line for line in lines if not re.search(r"[\t;|]|(?<![0-9]),|,(?![0-9])", re.sub('"[^"]*"', "", line))]
    padded = max(_agreement([_WORD.findall(line) for line in clear]), sum("  " in line.strip() for line in clear))
    return " " if padded > scores[best] and (padded > 1 or len(lines) == 1) and 2 * padded > len(lines) - 6 else best


def padded_splitter(sample: str) -> Callable[[str], list[str]]:
    """Split at spaces or, where cells hold spaces or are blank, at the gutters that run down the table."""

    def words(line: str) -> list[str]:
        return [word.strip('"') for word in _WORD.findall(line)]

    lines = [line.rstrip() for line in _without_title(sample.split("\n")) if line.strip() and line[:2] != "# "]
    table = [line for line in lines if "  " in line.strip()] or lines
    if table is lines:
        return words
    if len(table) > 2 and len(words(table[0])) > 2 * len(words(table[-1])):  # a title with two spaces
        table = table[1:]
    width = max(map(len, table))
    blank = np.all([[c == " " for c in line.ljust(width)] for line in table], axis=0)
    gutters = [run.span() for run in re.finditer("(?<=x) +", "".join(" " if gap else "x" for gap in blank))]
    wide = [start for start, end in gutters if end - start > 1]
    enough = all(len(re.split("  +", line.strip())) <= len(wide) + 1 for line in table)
    counts = {len(words(line)) for line in table}
    if len(counts) == 1 and not (enough and counts == {len(wide) + 1}):
        return words
    cuts = wide if enough else [start for start, _ in gutters]

    def at_gutters(line: str) -> list[str]:
        if any(line[cut : cut + 1].strip() for cut in cuts):
            return re.split("  +", line.strip())
        return [line[a:b].strip().strip('"') for a, b in zip([0, *cuts], [*cuts, None], strict=True)]

    return at_gutters if cuts else words


def _without_title(lines: Sequence[str]) -> Sequence[str]:
    """From the last row of names that follows an empty line, above the first row of numbers."""
    start = 0
    for place, line in enumerate(lines):
        words = line.split()
        if words and 2 * count_values(words) > len(words):
            break
        if "  " in line.strip() and place and not lines[place - 1].strip():
            start = place
    else:
        return lines
    return lines[start:]
