"""Where the table is among the rows of a sheet: under any titles, and above any footnotes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, plural, warn
from ipfsurv.io.cleaning import MISSING, WITHHELD
from ipfsurv.io.dates import DATE
from ipfsurv.io.distinct import TEXT
from ipfsurv.io.numbers import NUMBER

Line = tuple[int, list[str]]
"""A line's number, from 1, and its cells."""

_VALUE = re.compile(f"{NUMBER}|{DATE}")
_NOTE = re.compile(r"(source|(foot)?notes?|data source|copyright|generated|exported)\b.*[: ]|[*†‡©#]+ ?\w|---", re.I)
_RULE = re.compile(r"[-=_+|: ]{3,}|```\w*")


def _filled(cells: Sequence[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip())]


def _reach(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _values(cells: Sequence[str]) -> int:
    return sum(bool(_VALUE.fullmatch(cell.lower())) for cell in _filled(cells))


def find_header(lines: Sequence[Line], header_row: int | None) -> int:
    """The place in `lines` of the column names: the fullest row above the first row of data."""
    used = [i for i, (_, cells) in enumerate(lines) if _filled(cells)]
    if header_row is not None:
        used = [i for i in used if lines[i][0] == header_row]
    if not used:
        raise DataError("The file has no table in it." if header_row is None else f"Line {header_row} is empty.")
    if header_row is not None:
        return used[0]
    counts = {i: len(_filled(lines[i][1])) for i in used}
    usual = Counter(count for count in counts.values() if count > 1).most_common()
    width = max((count for count, times in usual if 2 * times >= usual[0][1]), default=1)
    wide = [i for i in used if counts[i] >= max(min(width, 2), width / 2)]
    wide = [i for i in wide if not lines[i][1][0].startswith("# ")] or wide
    data = next((i for i in wide[1:] if _values(lines[i][1]) and counts[i] >= width - 1), None)
    above = [i for i in wide if i < data] if data is not None else [i for i in wide if counts[i] >= width - 1][:1]
    # Of rows that are equally full, the first after the last gap: titles stand apart, and units come second.
    best = max(
        above or wide[:1], key=lambda i: (min(counts[i], width), not _values(lines[i][1]), i - used.index(i), -i)
    )
    number, cells = lines[best]
    if _values(cells) == counts[best]:
        raise DataError(f"Line {number} holds values where the column names should be. Add a row of names above it.")
    if skipped := [lines[i][0] for i in wide if i < best and _values(lines[i][1]) > 1]:
        warn(
            f"Took line {number} as the header, and skipped the numbers on line {skipped[0]}. Set header_row= if wrong."
        )
    return best


def _units_line(following: Sequence[Line]) -> int | None:
    """The line under the header, if it has only dashes, bracketed words, and words above columns of numbers."""
    if len(following) < 3 or not _filled(cells := following[0][1]) or not _values(following[1][1]):
        return None
    numeric = [all(_values(row[i : i + 1]) for _, row in following[1:3]) for i in range(len(cells))]
    for cell, above_numbers in zip(map(str.strip, cells), numeric, strict=True):
        word = above_numbers and re.fullmatch(r"[^\W\d][\w /]*|%", cell) and cell.lower() not in (*MISSING, *WITHHELD)
        if not (word or re.fullmatch(r"-?|[(\[][^\d].*[)\]]", cell)):
            return None
    return following[0][0] if len(_filled(cells)) > 1 else None


class Layout:
    """Turns the lines under a header into frames of text, indexed by line number."""

    def __init__(self, header: Line, following: Sequence[Line]) -> None:
        self.number, cells = header
        self.header = [cell.strip() for cell in cells]
        full = [row for _, row in following if len(_filled(row)) > 1]
        first = [row[0] for row in full]
        row_names = full and all(len(row) == _reach(row) == len(cells) + 1 for row in full)
        if row_names and len(set(first)) == len(first) and all(cell.isdigit() for cell in first):
            self.header.insert(0, "")  # R writes no name for its row numbers
        self.names = [" ".join(cell.split()) or f"column {i + 1}" for i, cell in enumerate(self.header)]
        if repeated := [name for name, times in Counter(self.names).items() if times > 1]:
            raise DataError(
                f"The header on line {self.number} repeats {listing(repeated)}. Give each column its own name."
            )
        self.units = _units_line(following)
        self.held: list[Line] = []
        self.seen: set[str] = set()
        self.short: list[int] = []
        self.unnamed: list[str] | None = None

    def _is_note(self, cells: Sequence[str]) -> bool:
        filled = _filled(cells)
        if filled[0] in self.seen or _VALUE.fullmatch(filled[0].lower()):
            return False
        if _NOTE.match(filled[0]):
            # A label may begin as a note does, like the id #12: then the rest of its row shows it to be data.
            full = len(cells) >= len(self.names) and 2 * len(filled) > len(self.names) and _values(cells)
            wordy = _values(cells) < max(len(filled) - 1, 1)
            if ":" in filled[0] or (wordy and (not full or filled[0].startswith("# "))):
                return True
        prose = " " in filled[0] and len(self.names) > 1 and bool(cells[0].strip() or not self.header[0])
        return prose and (len(filled) == 1 or (len(cells) < len(self.names) and not _values(cells)))

    def frame(self, lines: Iterable[Line]) -> pd.DataFrame:
        return self.finish([self.rows(lines)])

    def rows(self, lines: Iterable[Line]) -> pd.DataFrame:
        """Rows that could be footnotes are held back; they are data only if more data follows them."""
        kept = list(self._data(lines))
        width = len(self.names)
        if long := [(number, cells) for number, cells in kept if len(cells) > width and _reach(cells) > width]:
            raise DataError(
                f"Line {long[0][0]} has {_reach(long[0][1])} values, but the header on line {self.number} has {width} "
                "names. Quote values that contain the separator, or set separator= or header_row=."
            )
        named = _reach(self.header)
        self.short += [number for number, cells in kept if len(cells) < named]
        rows = [(cells + [""] * width)[:width] for _, cells in kept]
        lines_kept = pd.Index([number for number, _ in kept], dtype=np.int64)
        if len(kept) and kept[-1][0] - kept[0][0] == len(kept) - 1:  # ranges join at no cost
            lines_kept = pd.RangeIndex(kept[0][0], kept[-1][0] + 1)
        return pd.DataFrame(rows, lines_kept, self.names, dtype=TEXT)

    def _data(self, lines: Iterable[Line]) -> Iterator[Line]:
        for number, cells in lines:
            filled = _filled(cells)
            if number == self.units:
                warn(f"Skipped line {number}, which gives units and not data: {listing(filled, 4)}.")
                continue
            if (
                not filled
                or cells == self.header
                or (len(filled[0]) > 2 and _RULE.fullmatch("".join(filled)) and not self.held)
            ):
                continue
            if self._is_note(cells) or (self.held and len(filled) == 1 < len(self.names)):
                if not cells[0].startswith("#"):
                    self.held.append((number, cells))
                continue
            yield from self.held
            self.held = []
            self.remember(filled[:1])
            yield number, cells

    def remember(self, labels: Iterable[str]) -> None:
        """A label that began a row of data never begins a note."""
        if len(self.seen) < 10_000:
            self.seen.update(labels)

    def finish(self, pieces: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Join a block's rows, less the columns that have neither a name nor, in the first block, a value."""
        if short := self.short:
            warn(f"{plural(len(short), 'line')}, first line {short[0]}, ended early. The rest is read as missing.")
            self.short = []
        frame = pd.concat([piece for piece in pieces if len(piece)] or pieces)
        if self.unnamed is None:
            nameless = [name for name, cell in zip(self.names, self.header, strict=True) if not cell]
            self.unnamed = [name for name in nameless if not (frame[name].str.strip() != "").any()]
        return frame.drop(columns=self.unnamed).rename_axis("line")
