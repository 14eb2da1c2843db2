"""Which lines under a header are data: not units, rules, comments or footnotes, nor a second table."""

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
"""The column that holds the titles of several tables with one header."""

_SENTENCE = re.compile(r":( |$)|\b[a-z0-9]+[.!]$|(\S+ +){8}")
"""What a label seldom has: a colon, a full stop that ends no abbreviation, or nine words."""
_RULE = re.compile(r"[-=_+|: ]{3,}|```\w*")


class Layout:
    """Turns the lines under a header into frames of text, indexed by line number.

    A line that could be a note, a title or another header is `held` until the lines after it show which it is.
    """

    def __init__(self, header: Header, following: Sequence[Line], options: ReadOptions) -> None:
        self.header, self.names, self.last_row = header, header.names, options.last_row
        self.units = units_line(following) if header.rows else None
        self.held: list[Line] = []
        self.ended: str | None = None
        """Once the table has ended, why the lines after it are left out."""
        self._header_rows = [[cell.strip() for cell in cells] for _, cells in header.rows]
        self._values = value_columns([line for line in following[:6] if line[0] != self.units])
        self.examined = columns_to_examine(
            self.names, options, {self.names[i] for i in self._values if i < len(self.names)}
        )
        """The frames have only these columns."""
        self._seen: set[str] = set()
        self._gap: int | None = None
        """The first empty line since the last row of data."""
        self._next_header: int | None = None
        self._sections: dict[int, str] = {}
        self._short: list[int] = []
        self._unnamed: list[str] | None = None

    def frame(self, lines: Iterable[Line]) -> pd.DataFrame:
        return self.finish([self.rows(lines)], last=True)

    def rows(self, lines: Iterable[Line]) -> pd.DataFrame:
        return self._as_frame(list(self._data(lines)))

    def _as_frame(self, kept: Sequence[Line]) -> pd.DataFrame:
        width = len(self.names)
        if long := [(number, cells) for number, cells in kept if len(cells) > width and reach(cells) > width]:
            raise DataError(
                f"Line {long[0][0]} has {reach(long[0][1])} values, but {self.header.where} has {width} names. Quote "
                f"values that contain the separator, or set {option_of('read_table', 'separator')}, "
                f"{option_of('read_table', 'header_row')} or {option_of('read_table', 'last_row')}."
            )
        named = max((place + 1 for place, parts in enumerate(self.header.parts) if parts), default=0)
        self._short += [number for number, cells in kept if len(cells) < named]
        rows = [(cells + [""] * width)[:width] for _, cells in kept]
        if len(self.examined) < width:
            places = pd.Index(self.names).get_indexer(self.examined).tolist()
            rows = [[row[place] for place in places] for row in rows]

        lines_kept = pd.Index([number for number, _ in kept], dtype=np.int64)
        if len(kept) and kept[-1][0] - kept[0][0] == len(kept) - 1:  # ranges join at no cost
            lines_kept = pd.RangeIndex(kept[0][0], kept[-1][0] + 1)
        return pd.DataFrame(rows, lines_kept, self.examined, dtype=TEXT)

    def _data(self, lines: Iterable[Line]) -> Iterator[Line]:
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
                yield from self.held
                yield number, cells
                self.held, self._gap = [], None
                self.remember(texts[:1])

    def _never_data(self, number: int, cells: Cells, texts: Cells) -> str | None:
        """Why a line is left out wherever it stands."""
        if number == self.units:
            warn(f"Skipped line {number}, which gives units and not data: {listing(texts, 4)}.")
            return "units"
        if any(texts[0] in row and row == [cell.strip() for cell in cells] for row in self._header_rows):
            self._start_section(number)
            return "the header again"
        if len(texts[0]) > 2 and _RULE.fullmatch("".join(texts)) and not self.held:
            return "a ruled line"
        if cells[0].startswith("#") and (set("".join(texts)) == {"#"} or self._is_note(cells, texts)):
            return "a comment"
        return None

    def _start_section(self, number: int) -> None:
        """What stands between two tables is notes on the one, and then the title of the other."""
        title = filled(self.held[-1][1]) if self.held else []
        if len(title) == 1 and self.header.title not in ("", title[0]) and not NOTE.match(title[0]):
            self._sections[number] = title[0]
        self._leave_out_held("between tables")

    def _is_keyed_note(self, cells: Cells, texts: Cells) -> bool:
        """Say whether a line is a footnote's number or sign and then its text, under a heading such as "Notes:"."""
        if not self.held or not filled(self.held[0][1])[-1].endswith(":") or len(texts) != 2:
            return False
        is_out_of_place = 1 in self._values or len(cells) < len(self.names)
        return is_out_of_place and len(texts[0]) <= 3 and not is_value(texts[1]) and texts[1].lower() not in MISSING

    def _is_note(self, cells: Cells, texts: Cells) -> bool:
        if self._is_keyed_note(cells, texts):
            return True
        if texts[0] in self._seen or is_value(texts[0]):
            return False
        if NOTE.match(texts[0]):
            # A label may begin as a note does, like the id #12: then the rest of its row shows it to be data.
            full = len(cells) >= len(self.names) and 2 * len(texts) > len(self.names) and count_values(cells)
            wordy = count_values(cells) < max(len(texts) - 1, 1)
            if ":" in texts[0] or (wordy and (not full or texts[0].startswith("# "))):
                return True
        prose = " " in texts[0] and len(self.names) > 1 and bool(cells[0].strip() or not self.header.parts[0])
        return prose and (len(texts) == 1 or (len(cells) < len(self.names) and not count_values(cells)))

    def _is_sparse(self, cells: Cells, texts: Cells) -> bool:
        """A lone cell after a note; or a row that is half empty, and has no values in a table that has."""
        if self.held and len(texts) == 1 < len(self.names):
            return True
        return bool(self._values) and 2 * len(texts) <= len(self.names) and not count_values(cells)

    def _words_among_values(self, cells: Cells) -> int:
        return sum(is_word(cell_at(cells, place)) for place in self._values)

    def _is_another_header(self, cells: Cells) -> bool:
        """After a gap or a title: words where the values have been, or the same corner with other years."""
        if not (self._gap or self.held) or len(filled(cells)) < 2 or not self._header_rows or not self._seen:
            return False
        if not count_values(cells):
            return self._words_among_values(cells) >= min(max(len(self._values), 1), 2)
        return cell_at(cells, 0) == self._header_rows[-1][0] and is_axis(cells, [(0, ["0"] * len(cells))])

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
        """The rows still held at the end that are data with gaps. The others are notes."""
        is_note = [self._is_note(cells, filled(cells)) for _, cells in self.held]
        count = is_note.index(True) if any(is_note) else len(self.held)
        if any(self._words_among_values(cells) and not cell_at(cells, 0) for _, cells in self.held[:count]):
            warn(
                f"Lines {self.held[0][0]} to {self.held[-1][0]} are left out as notes, since they have words where "
                f"the table has values. To end the table yourself, set {option_of('read_table', 'last_row')}."
            )
            count = 0
        elif doubtful := list(takewhile(self._could_be_row, self.held[count:])):
            count += self._settle(doubtful)
        data, self.held = self.held[:count], self.held[count:]
        self._leave_out_held("below the table")
        return data

    def _could_be_row(self, line: Line) -> bool:
        """Right under the table, in a column of labels, and with as many cells: "New York,,," as much as a note."""
        number, cells = line
        place, label = next((place, cell.strip()) for place, cell in enumerate(cells) if cell.strip())
        if (self._gap and self._gap < number) or len(cells) < len(self.names) or place in self._values:
            return False
        return not (NOTE.match(label) or _SENTENCE.search(label))

    def _settle(self, doubtful: Sequence[Line]) -> int:
        """How many of these lines are rows: all if `last_row` names the last of them, and otherwise none."""
        last = doubtful[-1][0]
        if self.last_row == last:
            return len(doubtful)
        warn(
            f"Left out {listing([filled(cells)[0] for _, cells in doubtful], 3)}, from line {doubtful[0][0]}, as a "
            f"note under the table. If it is data with empty cells, set {option_of('read_table', 'last_row', last)}."
        )
        return 0

    def remember(self, labels: Iterable[str]) -> None:
        """A label that began a row of data never begins a note."""
        if len(self._seen) < 10_000:
            self._seen.update(labels)

    def finish(self, pieces: Sequence[pd.DataFrame], *, last: bool) -> pd.DataFrame:
        """Join a block's rows, less the columns that have neither a name nor, in the first block, a value."""
        if last and (rest := self._last_rows()):
            pieces = [*pieces, self._as_frame(rest)]
        if short := self._short:
            warn(f"{plural(len(short), 'line')}, first line {short[0]}, ended early. The rest is read as missing.")
            self._short = []
        frame = pd.concat([piece for piece in pieces if len(piece)] or pieces)
        whole = last and self._unnamed is None
        if self._unnamed is None:
            nameless = [name for name, parts in zip(self.names, self.header.parts, strict=True) if not parts]
            self._unnamed = [name for name in nameless if name in frame and (frame[name].str.strip() == "").all()]
        if self._unnamed:
            frame = frame.drop(columns=self._unnamed)
        frame.index.name = "line"
        return self._with_titles(frame, whole) if self._sections else frame

    def _with_titles(self, frame: pd.DataFrame, whole: bool) -> pd.DataFrame:
        titles = [self.header.title, *self._sections.values()]
        if not whole or SECTION in frame:
            raise DataError(
                f"Another table, {titles[1]!r}, starts on line {min(self._sections)}. Read one at a time, with "
                f"{option_of('read_table', 'header_row')} and {option_of('read_table', 'last_row')}."
            )
        warn(f"Joined the file's {len(titles)} tables. Column {SECTION!r} has their titles: {listing(titles)}.")
        places = np.searchsorted(list(self._sections), frame.index)
        frame.insert(0, SECTION, pd.array([titles[place] for place in places], dtype=TEXT))
        return frame
