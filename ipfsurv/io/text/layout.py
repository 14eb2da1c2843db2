"""Decide which lines under a header are data, and not units, rules, comments, footnotes or a second table.

A line's `cells` are as written. Its `texts` are those that are filled, without their outer spaces.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, plural, warn
from ipfsurv.io import findings
from ipfsurv.io.cleaning.distinct import TEXT
from ipfsurv.io.cleaning.marks import MISSING, NOTE
from ipfsurv.io.options import ReadOptions, columns_to_examine
from ipfsurv.io.text.header import Header
from ipfsurv.io.text.lines import (
    Cells,
    Line,
    cell_at,
    count_values,
    filled,
    is_axis,
    is_value,
    is_word,
    reach,
    units_line,
    value_columns,
)
from ipfsurv.wording import named, option_of

SECTION = "table"
"""The titles of several tables with one header go to a column of this name."""

_SENTENCE = re.compile(r":( |$)|\b[a-z0-9]+[.!]$|(\S+ +){8}")
"""A label seldom has a colon, a full stop that ends no abbreviation, or nine words."""
_RULE = re.compile(r"[-=_+|: ]{3,}|```\w*")
"""This matches a ruled line, or the fence around a block in Markdown."""
_FIRST_ROWS = 6
"""This many lines under the header show which columns hold values."""
_LONGEST_KEY = 3
"""A footnote's number or sign has at most this many characters."""
_MOST_LABELS = 10_000
"""No more labels are remembered than about this many, since a column of ids has one for each row."""


class Layout:
    """A layout turns the lines under a header into frames of text, indexed by line number.

    A line that could be a note, a title or another header is `held` until the lines after it show which it is.
    """

    def __init__(self, header: Header, following: Sequence[Line], options: ReadOptions) -> None:
        self.header, self.names, self.last_row = header, header.names, options.last_row
        self._header_rows = [[cell.strip() for cell in cells] for _, cells in header.rows]
        self.units = units_line(following) if header.rows else None
        """This is the number of the line of units, if there is one."""

        first_rows = [(number, cells) for number, cells in following[:_FIRST_ROWS] if number != self.units]
        self._value_columns = value_columns(first_rows)
        value_names = {name for place, name in enumerate(self.names) if place in self._value_columns}
        self.examined = columns_to_examine(self.names, options, value_names)
        """The frames have only these columns."""

        self.held: list[Line] = []
        self.ended: str | None = None
        """Once the table has ended, this says why the lines after it are left out."""
        self._labels_seen: set[str] = set()
        self._gap: int | None = None
        """This is the first empty line since the last row of data."""
        self._next_header: int | None = None
        """This is the first held line that looks like the header of another table."""
        self._titles: dict[int, str] = {}
        """This gives the title of each later table, by the line on which the header comes again."""
        self._short_lines: list[int] = []
        self._empty_columns: list[str] | None = None
        """These have no name and no value. The first block decides them, and until then this is None."""

    def frame(self, lines: Iterable[Line]) -> pd.DataFrame:
        """Return the data of a table that comes in one piece."""
        return self.finish([self.rows(lines)], last=True)

    def rows(self, lines: Iterable[Line]) -> pd.DataFrame:
        """Return the data among the next lines of a table, as a piece for `finish` to join."""
        return self._as_frame(list(self._data(lines)))

    def _as_frame(self, kept: Sequence[Line]) -> pd.DataFrame:
        self._check_lengths(kept)

        width = len(self.names)
        rows = [(cells + [""] * width)[:width] for _, cells in kept]
        if len(self.examined) < width:
            places = pd.Index(self.names).get_indexer(self.examined).tolist()
            rows = [[row[place] for place in places] for row in rows]

        numbers = [number for number, _ in kept]
        index = pd.Index(numbers, dtype=np.int64)
        if numbers and numbers[-1] - numbers[0] == len(numbers) - 1:  # ranges join at no cost
            index = pd.RangeIndex(numbers[0], numbers[-1] + 1)
        return pd.DataFrame(rows, index, self.examined, dtype=TEXT)

    def _check_lengths(self, kept: Sequence[Line]) -> None:
        """Refuse a line with more values than there are names, and note those that end before the last name."""
        width = len(self.names)
        for number, cells in kept:
            if len(cells) > width and reach(cells) > width:
                raise DataError(
                    f"Line {number} has {reach(cells)} values, but {self.header.where} has {width} names. Quote "
                    f"values that contain the separator, or set {option_of('read_table', 'separator')}, "
                    f"{option_of('read_table', 'header_row')} or {option_of('read_table', 'last_row')}."
                )

        last_named = max((place + 1 for place, parts in enumerate(self.header.parts) if parts), default=0)
        self._short_lines += [number for number, cells in kept if len(cells) < last_named]

    def _data(self, lines: Iterable[Line]) -> Iterator[Line]:
        """Yield the lines that are data. Each of the others is left out, or held."""
        for number, cells in lines:
            texts = filled(cells)
            if self.last_row is not None and number > self.last_row:
                self.ended = self.ended or f"after {named('last_row')}"

            if not texts:
                self._gap = self._gap or number
            elif reason := self.ended or self._never_data(number, cells, texts):
                findings.left_out(number, reason, cells)
            elif self._is_another_header(cells):
                self._next_header = self._next_header or number
                self.held.append((number, cells))
            elif self._is_note(cells, texts) or self._is_sparse(cells, texts):
                self.held.append((number, cells))
            elif self._next_header is not None:
                self._end_at_next_table((number, cells))
            else:
                yield from self.held  # more data follow them, so they were data too
                yield number, cells
                self.held, self._gap = [], None
                self.remember(texts[:1])

    def _never_data(self, number: int, cells: Cells, texts: Cells) -> str | None:
        """Return why a line is left out wherever it stands, or None if it may be data."""
        if number == self.units:
            warn(f"Skipped line {number}, which gives units and not data: {listing(texts, 4)}.")
            return "units"

        # Looking for the first text spares most lines the full comparison.
        if any(texts[0] in row and row == [cell.strip() for cell in cells] for row in self._header_rows):
            self._start_section(number)
            return "the header again"

        if len(texts[0]) > 2 and _RULE.fullmatch("".join(texts)) and not self.held:
            return "a ruled line"
        if cells[0].startswith("#") and (set("".join(texts)) == {"#"} or self._is_note(cells, texts)):
            return "a comment"
        return None

    def _start_section(self, number: int) -> None:
        """Leave out what stands between two tables, which is notes on the one and then the title of the other."""
        title = filled(self.held[-1][1]) if self.held else []
        if len(title) == 1 and self.header.title not in ("", title[0]) and not NOTE.match(title[0]):
            self._titles[number] = title[0]
        self._leave_out_held("between tables")

    def _is_keyed_note(self, cells: Cells, texts: Cells) -> bool:
        """Say whether a line is a footnote's number or sign and then its text, under a heading such as "Notes:"."""
        if not self.held or len(texts) != 2:
            return False

        _, heading = self.held[0]
        if not filled(heading)[-1].endswith(":"):
            return False

        key, text = texts
        is_out_of_place = 1 in self._value_columns or len(cells) < len(self.names)
        return is_out_of_place and len(key) <= _LONGEST_KEY and not is_value(text) and text.lower() not in MISSING

    def _is_note(self, cells: Cells, texts: Cells) -> bool:
        """Say whether a line reads as a note: it starts as one does, or is prose that fills no row."""
        if self._is_keyed_note(cells, texts):
            return True

        label = texts[0]
        if label in self._labels_seen or is_value(label):
            return False
        if NOTE.match(label) and self._goes_on_as_note(cells, texts):
            return True

        if " " not in label or len(self.names) <= 1:
            return False
        if self.header.parts[0] and not cells[0].strip():  # prose starts in the first column, if that has a name
            return False
        return len(texts) == 1 or (len(cells) < len(self.names) and not count_values(cells))

    def _goes_on_as_note(self, cells: Cells, texts: Cells) -> bool:
        """Say whether a line that starts as a note is one. The id #12 starts so, but the rest of its row is data."""
        label = texts[0]
        if ":" in label:
            return True

        n_values = count_values(cells)
        is_wordy = n_values == 0 or n_values < len(texts) - 1
        is_full_row = n_values > 0 and len(cells) >= len(self.names) and 2 * len(texts) > len(self.names)
        return is_wordy and (not is_full_row or label.startswith("# "))

    def _is_sparse(self, cells: Cells, texts: Cells) -> bool:
        """Say whether a line is a lone cell after a note, or is half empty and has no values in a table that has."""
        if self.held and len(texts) == 1 and len(self.names) > 1:
            return True
        return bool(self._value_columns) and 2 * len(texts) <= len(self.names) and not count_values(cells)

    def _words_among_values(self, cells: Cells) -> int:
        return sum(is_word(cell_at(cells, place)) for place in self._value_columns)

    def _is_another_header(self, cells: Cells) -> bool:
        """Say whether a line after a gap or a title has words in place of values, or our corner with other years."""
        if not (self._gap or self.held):
            return False
        if len(filled(cells)) < 2 or not self._header_rows or not self._labels_seen:
            return False

        if not count_values(cells):
            fewest = 2 if len(self._value_columns) > 1 else 1
            return self._words_among_values(cells) >= fewest

        # The lines below have not been read, so a row of zeros stands in for them.
        has_same_corner = cell_at(cells, 0) == self._header_rows[-1][0]
        return has_same_corner and is_axis(cells, [(0, ["0"] * len(cells))])

    def _end_at_next_table(self, line: Line) -> None:
        warn(
            f"Another table seems to start on line {self._next_header}, and is not read. To read it, set "
            f"{option_of('read_table', 'header_row', self._next_header)}."
        )
        self.held.append(line)
        self.ended = "in another table"
        self._leave_out_held(self.ended)

    def _leave_out_held(self, reason: str) -> None:
        for number, cells in self.held:
            findings.left_out(number, reason, cells)
        self.held, self._next_header = [], None

    def _last_rows(self) -> list[Line]:
        """Return the lines still held at the end that are data with gaps, and leave out the others as notes."""
        n_rows = self._count_held_rows()
        rows, self.held = self.held[:n_rows], self.held[n_rows:]
        self._leave_out_held("below the table")
        return rows

    def _count_held_rows(self) -> int:
        """Count the held lines, from the first, that are data."""
        are_notes = [self._is_note(cells, filled(cells)) for _, cells in self.held]
        n_rows = are_notes.index(True) if any(are_notes) else len(self.held)

        if any(self._words_among_values(cells) and not cell_at(cells, 0) for _, cells in self.held[:n_rows]):
            warn(
                f"Lines {self.held[0][0]} to {self.held[-1][0]} are left out as notes, since they have words where "
                f"the table has values. To end the table yourself, set {option_of('read_table', 'last_row')}."
            )
            return 0

        doubtful = list(takewhile(self._could_be_row, self.held[n_rows:]))
        if not doubtful:
            return n_rows

        # Lines that could be either are rows only if `last_row` names the last of them.
        first, last = doubtful[0][0], doubtful[-1][0]
        if self.last_row == last:
            return n_rows + len(doubtful)
        warn(
            f"Left out {listing([filled(cells)[0] for _, cells in doubtful], 3)}, from line {first}, as a note under "
            f"the table. If it is data with empty cells, set {option_of('read_table', 'last_row', last)}."
        )
        return n_rows

    def _could_be_row(self, line: Line) -> bool:
        """Say whether a seeming note could as well be a row, as "New York,,," could right under the table."""
        number, cells = line
        is_after_gap = self._gap and self._gap < number
        if is_after_gap or len(cells) < len(self.names):
            return False

        place = next(place for place, cell in enumerate(cells) if cell.strip())
        label = cell_at(cells, place)
        return place not in self._value_columns and not NOTE.match(label) and not _SENTENCE.search(label)

    def remember(self, labels: Iterable[str]) -> None:
        """Remember labels that began rows of data, so that they are never taken to begin a note."""
        if len(self._labels_seen) < _MOST_LABELS:
            self._labels_seen.update(labels)

    def finish(self, pieces: Sequence[pd.DataFrame], *, last: bool) -> pd.DataFrame:
        """Join the pieces of one block of the file. `last` says that no block follows."""
        is_whole_file = last and self._empty_columns is None

        if last and (rest := self._last_rows()):
            pieces = [*pieces, self._as_frame(rest)]
        if short := self._short_lines:
            warn(f"{plural(len(short), 'line')}, first line {short[0]}, ended early. The rest is read as missing.")
            self._short_lines = []

        frame = pd.concat([piece for piece in pieces if len(piece)] or pieces)
        frame = self._without_empty_columns(frame)
        frame.index.name = "line"
        return self._with_titles(frame, is_whole_file) if self._titles else frame

    def _without_empty_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._empty_columns is None:
            nameless = [name for name, parts in zip(self.names, self.header.parts, strict=True) if not parts]
            self._empty_columns = [name for name in nameless if name in frame and (frame[name].str.strip() == "").all()]
        return frame.drop(columns=self._empty_columns) if self._empty_columns else frame

    def _with_titles(self, frame: pd.DataFrame, is_whole_file: bool) -> pd.DataFrame:
        """Add a column with the title of each row's table. Earlier blocks would lack it, so there must be only one."""
        titles = [self.header.title, *self._titles.values()]
        if not is_whole_file or SECTION in frame:
            raise DataError(
                f"Another table, {titles[1]!r}, starts on line {min(self._titles)}. Read one at a time, with "
                f"{option_of('read_table', 'header_row')} and {option_of('read_table', 'last_row')}."
            )

        warn(f"Joined the file's {len(titles)} tables. Column {SECTION!r} has their titles: {listing(titles)}.")
        places = np.searchsorted(list(self._titles), frame.index)
        frame.insert(0, SECTION, pd.array([titles[place] for place in places], dtype=TEXT))
        return frame
