"""Find which lines of a file name its columns, and what the names are.

`find_header` lists the steps. Each looks at the lines near the top, and returns its answer or leaves it to the next.
A line's `number` is the one that the user sees, from 1. Its `place` is its index in the list of lines.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ipfsurv.errors import DataError, listing, plural, warn
from ipfsurv.io import findings
from ipfsurv.io.cleaning.apostrophes import unmarked_name
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.text.lines import (
    Line,
    cell_at,
    count_meant,
    count_values,
    filled,
    is_axis,
    is_value,
    is_word,
    is_year,
    reach,
    units_line,
    value_columns,
)
from ipfsurv.labels.names import match_name
from ipfsurv.wording import option, option_of

SAMPLE_LINES = 300
"""The separator and the header are judged from this many lines, which is more than any preamble."""
_MOST_ROWS = 4
"""No more rows than this are joined into one header."""
_MOST_STACKED = 12
"""A stacked header has a line for each dimension of its table, and so may have this many."""
_ROWS_BELOW = 5
"""This many rows under a line show which columns hold values."""


@dataclass(frozen=True)
class Header:
    """A header names the columns of a table, and says where its data start."""

    parts: Sequence[tuple[str, ...]]
    """Each column has its labels from the top down, such as ("Males", "mx"). With none, it is unnamed."""
    rows: Sequence[Line]
    """These are the header's lines as written. They may come again at the top of each page."""
    body: int
    """The data start at this place among the lines."""
    evidence: str
    """This tells the user why these lines were taken."""
    title: str = ""
    """This is the line just above, if it has one cell."""

    @property
    def names(self) -> list[str]:
        names = []
        for number, parts in enumerate(self.parts, 1):
            words = " ".join(parts).split()
            names.append(unmarked_name(" ".join(words)) or f"column {number}")
        return names

    @property
    def where(self) -> str:
        """Say where the names came from, for a message."""
        return f"the header on line {self.rows[-1][0]}" if self.rows else option("names")


def find_header(lines: Sequence[Line], options: ReadOptions) -> Header:
    """Find the header among the first lines of a file, and record it and the lines above it among the findings."""
    if options.last_row is not None:
        lines = [(number, cells) for number, cells in lines if number <= options.last_row]
    if not any(filled(cells) for _, cells in lines):
        raise DataError("The file has no table in it.")

    header = (
        _as_told(lines, options)
        or _none_at_all(lines, options)
        or _as_a_comment(lines)
        or _over_row_names(lines)
        or _by_shape(lines)
    )

    following = lines[header.body :]
    header = _with_row_numbers(header, following)
    if options.names is not None:
        header = _renamed(header, options.names, following)
    header = _with_distinct_names(header, options)

    above = _lines_above(header, lines)
    _record(header, above)

    just_above = filled(above[-1][1]) if above else []
    return replace(header, title=just_above[0] if len(just_above) == 1 else "")


def _lines_above(header: Header, lines: Sequence[Line]) -> list[Line]:
    top, _ = header.rows[0] if header.rows else lines[min(header.body, len(lines) - 1)]
    return [(number, cells) for number, cells in lines[: header.body] if number < top and filled(cells)]


def _record(header: Header, above: Sequence[Line]) -> None:
    for number, cells in above:
        findings.left_out(number, "above the table", cells)

    noun = "lines" if len(header.rows) > 1 else "line"
    numbers = " and ".join(str(number) for number, _ in header.rows)
    findings.fact("Header", f"{noun} {numbers}: {header.evidence}" if header.rows else "none")


def _as_told(lines: Sequence[Line], options: ReadOptions) -> Header | None:
    """Take the lines that `header_row` names."""
    if not options.header_rows:
        return None

    places = {number: place for place, (number, cells) in enumerate(lines) if filled(cells)}
    for number in options.header_rows:
        if number not in places:
            raise DataError(f"Line {number} is empty. Lines count from 1.")
    rows = [places[number] for number in options.header_rows]

    if len(rows) == 1:
        place = rows[0]
        number, cells = lines[place]
        names = _uncommented(cells, lines[place + 1 :]) or cells
        lines = [*lines[:place], (number, names), *lines[place + 1 :]]
    return _joined(lines, rows, f"as {option_of('read_table', 'header_row')} says")


def _none_at_all(lines: Sequence[Line], options: ReadOptions) -> Header | None:
    """With `names`, start the data at the first full row, unless that has words where the others have values."""
    if options.names is None:
        return None

    first = _full_rows(lines)[0]
    number, cells = lines[first]
    values = _value_columns_under(lines, first)
    if values and all(is_word(cell_at(cells, place)) for place in values):
        warn(f"Line {number} is taken as a header, which {option('names')} replaces: {listing(filled(cells), 4)}.")
        return _joined(lines, [first], f"replaced by {option('names')}")
    return Header([() for _ in options.names], [], first, "")


def _as_a_comment(lines: Sequence[Line]) -> Header | None:
    """Find a header after "# ", as NumPy writes it, directly above the first row of data."""
    first = _full_rows(lines)[0]
    _, data = lines[first]
    if first == 0 or not count_values(data) or is_axis(data, lines[first + 1 :]):
        return None

    number, cells = lines[first - 1]
    names = _uncommented(cells, lines[first:])
    if names is None or len(names) != len(data):
        return None

    parts = [(name.strip(),) for name in names]
    return Header(parts, [(number, cells)], first, "a comment with a name for each column")


def _over_row_names(lines: Sequence[Line]) -> Header | None:
    """Find the header of one column as R writes it: a blank and its name, above row numbers and its values."""
    _, first = lines[0]
    below = [cells for _, cells in lines[1:] if filled(cells)]
    if len(first) != 2 or first[0].strip() or not is_word(first[1]) or not below:
        return None

    numbered = all(len(cells) == 2 and cells[0].isdigit() for cells in below)
    return _joined(lines, [0], "a name beside a blank, above row numbers") if numbered else None


def _uncommented(cells: Sequence[str], below: Sequence[Line]) -> list[str] | None:
    """Return the cells of a comment without its "#", or None if the line is no comment."""
    if cells and cells[0].startswith("# "):
        return [cells[0][2:], *cells[1:]]

    # A "#" by itself may name a column, unless the line has more cells than the next.
    if cells and cells[0] == "#" and below and len(cells) > len(below[0][1]):
        return list(cells[1:])
    return None


def _value_columns_under(lines: Sequence[Line], place: int) -> set[int]:
    return value_columns(lines[place + 1 : place + 1 + _ROWS_BELOW])


def _usual_width(lines: Sequence[Line]) -> int:
    """Return the greatest number of filled cells that is at least half as common as the commonest, other than 1."""
    widths = [len(filled(cells)) for _, cells in lines]
    times = Counter(width for width in widths if width > 1)
    most_times = max(times.values(), default=0)
    return max((width for width in times if 2 * times[width] >= most_times), default=1)


def _full_rows(lines: Sequence[Line]) -> list[int]:
    """List the places of the lines with at least half the usual number of cells. Comments count only if all are."""
    width = _usual_width(lines)
    fewest = max(min(width, 2), width / 2)  # one cell is enough only in a table of one column
    full = [place for place, (_, cells) in enumerate(lines) if len(filled(cells)) >= fewest]

    def is_comment(place: int) -> bool:
        _, cells = lines[place]
        _, last = lines[full[-1]]
        return cells[0].startswith("# ") or (cells[0] == "#" and len(cells) != len(last))

    return [place for place in full if not is_comment(place)] or full


def _by_shape(lines: Sequence[Line]) -> Header:
    """Take the fullest row above the first row of data, with any rows beside it that its names need."""
    width = _usual_width(lines)
    full = _full_rows(lines)

    candidates = _candidates(lines, full, width)
    best = max(candidates, key=lambda place: _merit(lines, place, width))
    best = _foot_of_stack(lines, best)
    _check_for_data(lines, best)

    rows = _with_rows_below(lines, [best])
    rows = _with_rows_above(lines, rows)

    skipped = [lines[place] for place in full if place < rows[0]]
    with_numbers = [number for number, cells in skipped if count_values(cells) > 1]
    if with_numbers:
        warn(
            f"Took line {lines[best][0]} as the header, and skipped the numbers on line {with_numbers[0]}. Set "
            f"{option_of('read_table', 'header_row')} if wrong."
        )

    evidence = "the fullest row above the data" if len(rows) == 1 else "one row alone leaves names blank or repeated"
    return _joined(lines, rows, evidence)


def _candidates(lines: Sequence[Line], full: list[int], width: int) -> list[int]:
    """List the places of the rows that could be the header: those of `full` above the first row of data."""
    n_filled = {place: len(filled(lines[place][1])) for place in full}
    nearly_complete = [place for place in full if n_filled[place] >= width - 1]
    first_is_complete = n_filled[full[0]] >= width

    for place in nearly_complete:
        _, cells = lines[place]
        if place == full[0] or not count_values(cells):
            continue
        # Under a first row that leaves columns unnamed, a row of years or ages is more names, and not data.
        if first_is_complete or not is_axis(cells, lines[place + 1 :]):
            return [above for above in full if above < place]

    # In a table of words alone, nothing shows where the data start.
    return nearly_complete[:1] or full[:1]


class _Merit(NamedTuple):
    """Rows are ranked as headers by these, each of which breaks ties in the one before."""

    fullness: int
    has_no_values: bool
    gaps_above: int
    """Titles stand apart, so the header comes after the last empty line."""
    earliness: int
    """Units come second, so the header is the first of its equals."""


def _merit(lines: Sequence[Line], place: int, width: int) -> _Merit:
    _, cells = lines[place]

    # A row that is all NA but for its label is data, however full it is.
    fullness = min(len(filled(cells)), width) if count_meant(cells) > 1 else 1
    gaps_above = sum(not filled(above) for _, above in lines[:place])
    return _Merit(fullness, not count_values(cells), gaps_above, -place)


def _foot_of_stack(lines: Sequence[Line], top: int) -> int:
    """Return the last line of a stacked header, or else `top` itself.

    Statistics Canada gives a line each to geography, sex and so on, then one to the years, and ends with the units.
    """
    for place in range(top + 1, min(top + _MOST_STACKED, len(lines) - 2)):
        cells = lines[place][1]
        if not cell_at(cells, 0):
            is_stack = place > top + 1 and any(map(is_year, lines[place - 1][1]))
            return place - 1 if is_stack and units_line(lines[place : place + 3]) else top
        if not all(is_year(cell) or is_word(cell) for cell in filled(cells)):
            break
    return top


def _check_for_data(lines: Sequence[Line], header: int) -> None:
    """Refuse the line at the place `header` if it is plainly a row of data, and warn if it may be."""
    number, cells = lines[header]
    below = lines[header + 1 :]
    values = {place for place, cell in enumerate(cells) if is_value(cell)}
    if not values or is_axis(cells, below):
        return

    advice = (
        f"If the file has no header, give {option_of('read_table', 'names')}. If it is the header, say so with "
        f"{option_of('read_table', 'header_row')}."
    )
    is_like_data = values == _value_columns_under(lines, header)
    words = {place: cell.strip() for place, cell in enumerate(cells) if is_word(cell)}
    a_word_recurs = any(cell_at(row, place) == word for place, word in words.items() for _, row in below)
    if len(values) == len(filled(cells)) or (is_like_data and a_word_recurs):
        raise DataError(f"Line {number} holds values where the column names should be. {advice}")

    # Columns are often named by years, or by the two codes of a status or a sex.
    texts = [cells[place].strip() for place in sorted(values)]
    are_codes = texts in (["0", "1"], ["1", "2"])
    are_years = all(len(text) == 4 and text.startswith(("19", "20")) for text in texts)
    if is_like_data and not are_codes and not are_years:
        warn(f"Took line {number} as the header, though it looks like the rows below it. {advice}")


def _repeated(names: Sequence[str]) -> list[str]:
    return [name for name, times in Counter(names).items() if times > 1]


def _with_rows_below(lines: Sequence[Line], rows: list[int]) -> list[int]:
    """Add the next row while it has names, not data, and those so far repeat or leave its columns blank."""
    for place in range(rows[-1] + 1, len(lines) - 1):
        if len(rows) >= _MOST_ROWS:
            break

        _, cells = lines[place]
        has_axis = is_axis(cells, lines[place + 1 :])
        if any(map(is_value, cells)) and not has_axis:
            break

        values = _value_columns_under(lines, place)
        has_names = has_axis or any(is_word(cell_at(cells, column)) for column in values)

        _, previous = lines[place - 1]
        fills_a_blank = any(cell_at(cells, column) and not cell_at(previous, column) for column in values - {0})
        is_needed = fills_a_blank or _repeated(_joined(lines, rows, "").names)
        if not (has_names and is_needed):
            break
        rows = [*rows, place]
    return rows


def _with_rows_above(lines: Sequence[Line], rows: list[int]) -> list[int]:
    """Add the row above while names repeat, or if it names the corner of a row of years or a column of values."""
    for place in reversed(range(rows[0])):
        _, cells = lines[place]
        if len(rows) >= _MOST_ROWS or not filled(cells[1:]):  # a first cell by itself is a title
            break

        _, top = lines[rows[0]]
        has_blank_corner = len(rows) == 1 and is_axis(top, lines[rows[0] + 1 :]) and not cell_at(top, 0)

        so_far = _joined(lines, rows, "")
        named = {column for column, parts in enumerate(so_far.parts) if parts}
        nameless = _value_columns_under(lines, rows[-1]) - named - {0}
        names_a_column = any(cell_at(cells, column) for column in nameless)

        adds_names = (has_blank_corner or names_a_column) and len(filled(cells)) > 1
        if not (adds_names or _repeated(so_far.names)):
            break
        rows = [place, *rows]
    return rows


def _joined(lines: Sequence[Line], rows: Sequence[int], evidence: str) -> Header:
    """Join rows into a header. Each label of an upper row spans the columns up to the next, as in merged cells."""
    written = [lines[place] for place in rows]
    width = max(len(cells) for _, cells in written)
    *upper, last = ([cell_at(cells, place) for place in range(width)] for _, cells in written)

    parts: list[tuple[str, ...]] = [(cell,) if cell else () for cell in last]
    years_suffice = is_axis(last, lines[rows[-1] + 1 :]) and not _repeated(filled(last))

    for row in reversed(upper):
        label = ""
        for place, cell in enumerate(_from_start_of_span(row, parts)):
            if cell or not parts[place]:  # a span ends at the next label, or at a column with no name
                label = cell

            is_named_enough = years_suffice and last[place]
            if label and label not in parts[place][:1] and not is_named_enough:
                parts[place] = (label, *parts[place])
    return Header(parts, written, rows[-1] + 1, evidence)


def _from_start_of_span(row: Sequence[str], below: Sequence[tuple[str, ...]]) -> list[str]:
    """Return the row with each label that is centred over a repeated set of names moved to the first of the set."""
    moved = list(row)
    first_repeated = next((names for names in below if names and below.count(names) > 1), None)
    starts = [place for place, names in enumerate(below) if names == first_repeated]

    for start, end in zip(starts, [*starts[1:], len(row)], strict=False):
        labelled = [place for place in range(start, end) if row[place]]
        if len(labelled) == 1 and not all(row[place] for place in starts):
            moved[labelled[0]] = ""
            moved[start] = row[labelled[0]]
    return moved


def _with_row_numbers(header: Header, following: Sequence[Line]) -> Header:
    """Add an unnamed first column if the rows start with row numbers, for which R writes no name."""
    rows = [cells for _, cells in following if len(filled(cells)) > 1]
    if not header.rows or not rows:
        return header

    have_one_more = all(len(row) == reach(row) == len(header.parts) + 1 for row in rows)
    first = [row[0] for row in rows]
    if have_one_more and not _repeated(first) and all(cell.isdigit() for cell in first):
        return replace(header, parts=[(), *header.parts])
    return header


def _renamed(header: Header, names: Sequence[str], following: Sequence[Line]) -> Header:
    """Give the columns the user's names. Empty cells at the end of the rows may be named or not."""
    rows = [cells for _, cells in following if len(filled(cells)) > 1] or [[""] * len(names)]
    least = _commonest(map(reach, rows))
    most = _commonest(map(len, rows))
    if not least <= len(names) <= most:
        raise DataError(
            f"{option('names')} has {plural(len(names), 'name')}, but the rows have {least} values. Name every column."
        )
    return replace(header, parts=[(name,) for name in names])


def _commonest(counts: Iterable[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _with_distinct_names(header: Header, options: ReadOptions) -> Header:
    """Refuse repeated names, unless `columns` leaves them out. Then tell them apart by their places."""
    names = header.names
    repeated = _repeated(names)
    if not repeated:
        return header

    if options.columns is None or options.wide or any(match_name(name, repeated) for name in options.columns):
        raise DataError(
            f"{header.where[0].upper()}{header.where[1:]} repeats {listing(repeated)}. Give each column its own name, "
            f"as with {option_of('read_table', 'names')}; or if the header has several lines, list them in "
            f"{option_of('read_table', 'header_row')}."
        )

    parts = list(header.parts)
    for place, name in enumerate(names):
        if name in repeated:
            parts[place] = (name, f"(column {place + 1})")
    return replace(header, parts=parts)
