"""The lines of a file or sheet as cells, and what a line looks like."""

import re
from collections.abc import Sequence
from itertools import pairwise

from ipfsurv.io.dates import DATE
from ipfsurv.io.marks import MISSING, NOT_A_NUMBER, WITHHELD
from ipfsurv.io.numbers import NUMBER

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


def count_values(cells: Cells) -> int:
    return sum(map(is_value, filled(cells)))


def value_columns(lines: Sequence[Line]) -> set[int]:
    """The columns in which these lines have values, and no words."""
    rows = [cells for _, cells in lines if count_values(cells)]
    places = range(max(map(len, rows), default=0))
    columns = {place: [cell_at(cells, place) for cells in rows] for place in places}
    return {place for place, cells in columns.items() if any(map(is_value, cells)) and not any(map(is_word, cells))}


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
