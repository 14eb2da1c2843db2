"""Which lines of a file name its columns, and what the names are.

`find_header` lists the steps. Each looks at the lines near the top, and returns its answer or leaves it to the next.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
"""From which the separator and the header are judged: more than any preamble."""
_MOST_ROWS = 4
"""Of one header."""
_MOST_STACKED = 12
"""A stacked header has a line for each dimension of its table, and so may have this many."""


@dataclass(frozen=True)
class Header:
    """`parts` has, for each column, its labels from the top down: ("Males", "mx"). None at all leaves it unnamed."""

    parts: Sequence[tuple[str, ...]]
    rows: Sequence[Line]
    """As written. They may come again at the top of each page."""
    body: int
    """The place among the lines at which the data start."""
    evidence: str
    title: str = ""
    """The line just above, if it has one cell."""

    @property
    def names(self) -> list[str]:
        joined = (unmarked_name(" ".join(" ".join(parts).split())) for parts in self.parts)
        return [name or f"column {place}" for place, name in enumerate(joined, 1)]

    @property
    def where(self) -> str:
        return f"the header on line {self.rows[-1][0]}" if self.rows else option("names")


def find_header(lines: Sequence[Line], options: ReadOptions) -> Header:
    if options.last_row is not None:
        lines = [line for line in lines if line[0] <= options.last_row]
    if not any(filled(cells) for _, cells in lines):
        raise DataError("The file has no table in it.")
    header = _as_told(lines, options) or _none_at_all(lines, options)
    header = header or _as_a_comment(lines) or _over_row_names(lines) or _by_shape(lines)
    header = _with_row_numbers(header, lines[header.body :])
    if options.names is not None:
        header = _renamed(header, options.names, lines[header.body :])
    header = _with_distinct_names(header, options)
    top = header.rows[0][0] if header.rows else lines[min(header.body, len(lines) - 1)][0]
    above = [(number, cells) for number, cells in lines[: header.body] if number < top and filled(cells)]
    for number, cells in above:
        findings.left_out(number, "above the table", cells)
    numbers = " and ".join(str(number) for number, _ in header.rows)
    findings.fact("Header", f"line{'s' * (len(header.rows) > 1)} {numbers}: {header.evidence}" if numbers else "none")
    return replace(header, title=filled(above[-1][1])[0] if above and len(filled(above[-1][1])) == 1 else "")


def _as_told(lines: Sequence[Line], options: ReadOptions) -> Header | None:
    places = {number: place for place, (number, cells) in enumerate(lines) if filled(cells)}
    if empty := [number for number in options.header_rows if number not in places]:
        raise DataError(f"Line {empty[0]} is empty. Lines count from 1.")
    if not options.header_rows:
        return None
    rows = [places[number] for number in options.header_rows]
    if len(rows) == 1:
        number, cells = lines[rows[0]]
        lines = [*lines[: rows[0]], (number, _uncommented(cells, lines[rows[0] + 1 :]) or cells), *lines[rows[0] + 1 :]]
    return _joined(lines, rows, f"as {option_of('read_table', 'header_row')} says")


def _none_at_all(lines: Sequence[Line], options: ReadOptions) -> Header | None:
    """With `names`, the data start at the first full row, unless that has words where the others have values."""
    if options.names is None:
        return None
    first = _full_rows(lines)[0]
    number, cells = lines[first]
    values = value_columns(lines[first + 1 : first + 6])
    if values and all(is_word(cell_at(cells, place)) for place in values):
        warn(f"Line {number} is taken as a header, which {option('names')} replaces: {listing(filled(cells), 4)}.")
        return _joined(lines, [first], f"replaced by {option('names')}")
    return Header([() for _ in options.names], [], first, "")


def _as_a_comment(lines: Sequence[Line]) -> Header | None:
    """A header after "# ", as NumPy writes it, directly above the first row of data."""
    first = _full_rows(lines)[0]
    if first == 0 or not count_values(lines[first][1]) or is_axis(lines[first][1], lines[first + 1 :]):
        return None
    number, cells = lines[first - 1]
    names = _uncommented(cells, lines[first:])
    if names is None or len(names) != len(lines[first][1]):
        return None
    return Header(
        [(name.strip(),) for name in names], [(number, cells)], first, "a comment with a name for each column"
    )


def _over_row_names(lines: Sequence[Line]) -> Header | None:
    """One column as R writes it: a blank and its name, above row names and its values."""
    (_, first), below = lines[0], [cells for _, cells in lines[1:] if filled(cells)]
    if len(first) != 2 or first[0].strip() or not is_word(first[1]) or not below:
        return None
    numbered = all(len(cells) == 2 and cells[0].isdigit() for cells in below)
    return _joined(lines, [0], "a name beside a blank, above row numbers") if numbered else None


def _uncommented(cells: Sequence[str], below: Sequence[Line]) -> list[str] | None:
    if cells and cells[0].startswith("# "):
        return [cells[0][2:], *cells[1:]]
    return list(cells[1:]) if cells and cells[0] == "#" and below and len(cells) > len(below[0][1]) else None


def _usual_width(lines: Sequence[Line]) -> int:
    usual = Counter(count for _, cells in lines if (count := len(filled(cells))) > 1).most_common()
    return max((count for count, times in usual if 2 * times >= usual[0][1]), default=1)


def _full_rows(lines: Sequence[Line]) -> list[int]:
    """The places of lines with at least half the usual number of cells, but for comments."""
    width = _usual_width(lines)
    full = [i for i, (_, cells) in enumerate(lines) if len(filled(cells)) >= max(min(width, 2), width / 2)]

    def is_comment(place: int) -> bool:
        cells = lines[place][1]
        return cells[0].startswith("# ") or (cells[0] == "#" and len(cells) != len(lines[full[-1]][1]))

    return [place for place in full if not is_comment(place)] or full


def _by_shape(lines: Sequence[Line]) -> Header:
    """The fullest row above the first row of data, with any rows beside it that its names need."""
    width, full = _usual_width(lines), _full_rows(lines)
    counts = {i: len(filled(lines[i][1])) for i in full}

    def is_data(place: int) -> bool:
        cells = lines[place][1]
        if not count_values(cells) or counts[place] < width - 1:
            return False
        return counts[full[0]] >= width or not is_axis(cells, lines[place + 1 :])

    data = next((i for i in full[1:] if is_data(i)), None)
    above = [i for i in full if i < data] if data is not None else [i for i in full if counts[i] >= width - 1][:1]

    def merit(place: int) -> tuple[int, bool, int, int]:
        """Of rows that are equally full, the first after the last gap: titles stand apart, and units come second."""
        gaps = sum(not filled(cells) for _, cells in lines[:place])
        cells = lines[place][1]

        # A row that is all NA but for its label is data, however full it is.
        fullness = min(counts[place], width) if count_meant(cells) > 1 else 1
        return fullness, not count_values(cells), gaps, -place

    best = _foot_of_stack(lines, max(above or full[:1], key=merit))
    _check_for_data(lines[best], lines[best + 1 :])
    rows = _with_rows_above(lines, _with_rows_below(lines, [best]))
    if skipped := [lines[i][0] for i in full if i < rows[0] and count_values(lines[i][1]) > 1]:
        warn(
            f"Took line {lines[best][0]} as the header, and skipped the numbers on line {skipped[0]}. Set "
            f"{option_of('read_table', 'header_row')} if wrong."
        )
    evidence = "the fullest row above the data" if len(rows) == 1 else "one row alone leaves names blank or repeated"
    return _joined(lines, rows, evidence)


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


def _check_for_data(line: Line, below: Sequence[Line]) -> None:
    """Refuse a header that is plainly a row of data, and warn of one that may be."""
    number, cells = line
    values = {place for place, cell in enumerate(cells) if is_value(cell)}
    if not values or is_axis(cells, below):
        return
    advice = (
        f"If the file has no header, give {option_of('read_table', 'names')}. If it is the header, say so with "
        f"{option_of('read_table', 'header_row')}."
    )
    alike = values == value_columns(below[:5])
    recurs = any(cell.strip() in (cell_at(row, i) for _, row in below) for i, cell in enumerate(cells) if is_word(cell))
    if len(values) == len(filled(cells)) or (alike and recurs):
        raise DataError(f"Line {number} holds values where the column names should be. {advice}")
    texts = [cells[place].strip() for place in sorted(values)]
    if (
        alike
        and texts not in (["0", "1"], ["1", "2"])
        and not all(text[:2] in ("19", "20") and len(text) == 4 for text in texts)
    ):
        warn(f"Took line {number} as the header, though it looks like the rows below it. {advice}")


def _repeated(names: Sequence[str]) -> list[str]:
    return [name for name, times in Counter(names).items() if times > 1]


def _with_rows_below(lines: Sequence[Line], rows: list[int]) -> list[int]:
    """Add the next row while it has names, not data, and those so far repeat or leave its columns blank."""
    while len(rows) < _MOST_ROWS and (place := rows[-1] + 1) < len(lines) - 1:
        cells, below = lines[place][1], lines[place + 1 :]
        if any(map(is_value, cells)) and not is_axis(cells, below):
            break

        values = value_columns(below[:5])
        naming = is_axis(cells, below) or any(is_word(cell_at(cells, i)) for i in values)
        so_far = _joined(lines, rows, "")
        blank = [i for i in values if i and cell_at(cells, i) and not cell_at(lines[rows[-1]][1], i)]
        if not naming or not (blank or _repeated(so_far.names)):
            break
        rows = [*rows, place]
    return rows


def _with_rows_above(lines: Sequence[Line], rows: list[int]) -> list[int]:
    """Add the row above while names repeat, or if it names the corner of a row of years or a column of values."""
    while len(rows) < _MOST_ROWS and (place := rows[0] - 1) >= 0 and any(filled(lines[place][1][1:])):
        top = lines[rows[0]][1]
        corner = len(rows) == 1 and is_axis(top, lines[rows[0] + 1 :]) and not cell_at(top, 0)
        so_far, above = _joined(lines, rows, ""), lines[place][1]
        nameless = [i for i in value_columns(lines[rows[-1] + 1 :][:5]) if i and not any(so_far.parts[i : i + 1])]
        names_more = (corner or any(cell_at(above, i) for i in nameless)) and len(filled(above)) > 1
        if not (_repeated(so_far.names) or names_more):
            break
        rows = [place, *rows]
    return rows


def _joined(lines: Sequence[Line], rows: Sequence[int], evidence: str) -> Header:
    """Each label of an upper row spans the columns up to the next, as in merged cells."""
    written = [lines[place] for place in rows]
    width = max(len(cells) for _, cells in written)
    *upper, last = ([cell_at(cells, place) for place in range(width)] for _, cells in written)
    parts: list[tuple[str, ...]] = [(cell,) if cell else () for cell in last]
    years_suffice = is_axis(last, lines[rows[-1] + 1 :]) and not _repeated(filled(last))
    for row in reversed(upper):
        spanning = ""
        for place, cell in enumerate(_from_start_of_span(row, parts)):
            spanning = cell or (spanning if parts[place] else "")
            if spanning and spanning not in parts[place][:1] and not (years_suffice and last[place]):
                parts[place] = (spanning, *parts[place])
    return Header(parts, written, rows[-1] + 1, evidence)


def _from_start_of_span(row: Sequence[str], below: Sequence[tuple[str, ...]]) -> list[str]:
    """With labels that are centred over a repeated set of names moved to the first of the set."""
    moved = list(row)
    first = next((names for names in below if names and below.count(names) > 1), None)
    starts = [place for place, names in enumerate(below) if names == first]
    for start, end in zip(starts, [*starts[1:], len(row)], strict=False):
        labelled = [place for place in range(start, end) if row[place]]
        if len(labelled) == 1 and not all(row[place] for place in starts):
            moved[labelled[0]] = ""
            moved[start] = row[labelled[0]]
    return moved


def _with_row_numbers(header: Header, following: Sequence[Line]) -> Header:
    """R writes no name for its row numbers."""
    full = [row for _, row in following if len(filled(row)) > 1]
    first = [row[0] for row in full]
    longer = header.rows and full and all(len(row) == reach(row) == len(header.parts) + 1 for row in full)
    if longer and len(set(first)) == len(first) and all(cell.isdigit() for cell in first):
        return replace(header, parts=[(), *header.parts])
    return header


def _renamed(header: Header, names: Sequence[str], following: Sequence[Line]) -> Header:
    rows = [cells for _, cells in following if len(filled(cells)) > 1] or [[""] * len(names)]
    least, most = (Counter(map(size, rows)).most_common(1)[0][0] for size in (reach, len))
    if not least <= len(names) <= most:
        raise DataError(
            f"{option('names')} has {plural(len(names), 'name')}, but the rows have {least} values. Name every column."
        )
    return replace(header, parts=[(name,) for name in names])


def _with_distinct_names(header: Header, options: ReadOptions) -> Header:
    """Repeated names do no harm if `columns` leaves them out."""
    names = header.names
    if not (repeated := _repeated(names)):
        return header
    if options.columns is None or options.wide or any(match_name(name, repeated) for name in options.columns):
        raise DataError(
            f"{header.where[0].upper()}{header.where[1:]} repeats {listing(repeated)}. Give each column its own name, "
            f"as with {option_of('read_table', 'names')}; or if the header has several lines, list them in "
            f"{option_of('read_table', 'header_row')}."
        )
    parts = [(name, f"(column {i + 1})") if name in repeated else header.parts[i] for i, name in enumerate(names)]
    return replace(header, parts=parts)
