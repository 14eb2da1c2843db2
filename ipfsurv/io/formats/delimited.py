"""Read delimited and padded text, a block of whole lines at a time.

A sample from the top of the file shows the separator and the header. Arrow then reads the blocks that hold nothing
but data. The rest are read line by line, so that notes and repeated headers can be told from rows.
"""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ipfsurv.errors import DataError
from ipfsurv.io import findings
from ipfsurv.io.cleaning.cleaner import Cleaner
from ipfsurv.io.cleaning.distinct import TEXT
from ipfsurv.io.files import find_encoding, unpacked_lines
from ipfsurv.io.formats.publishers import is_export, read_csv
from ipfsurv.io.formats.seer import Dictionary, dictionary_of
from ipfsurv.io.options import ReadOptions, choose_table
from ipfsurv.io.text.header import SAMPLE_LINES, Header, find_header
from ipfsurv.io.text.layout import Layout
from ipfsurv.io.text.lines import Line, padded_splitter, sniff, split_at
from ipfsurv.labels.names import match_name
from ipfsurv.solvers.arrays import blocks

Bytes = bytes | bytearray

BLOCK_BYTES = 1 << 24
"""This many bytes are read at a time, which bounds memory."""
ARROW_BYTES = 100_000
"""Fewer bytes than this are read line by line, which takes milliseconds and spares small files an import."""

_ARROW_CHUNK = 1 << 21
"""Arrow gives each core this many bytes at a time."""
_FOOT_BYTES = 20_000
"""The end of a file is always read line by line, since footnotes can be there."""
_SAMPLE_SIZE, _FEWEST_LONG_LINES = 300_000, 12
"""The sample that shows the header ends early at so many characters, once it has so many long lines."""
_PIECES = 16
"""A block is cut into at most this many pieces, so that cores share it evenly."""
_QUOTED_LINES = 1000
"""A block is stretched by at most this many lines to close a quotation mark, which may be a stray one."""
_CACHED_BYTES = 1 << 17
_LINE_END_SAMPLE = 1 << 16
"""This many bytes show how a file ends its lines."""
_REMEMBERED_LABELS = 300
"""The layout is told this many first cells of each block that Arrow reads, to help it tell later rows from notes."""
_LAST_SPACE = 0x3000
"""Unicode has no space after this code."""
_NO_CONTENT = " -=_+|:`" + "".join(chr(code) for code in range(_LAST_SPACE + 1) if chr(code).isspace())
"""Empty cells and ruled lines are made of these characters."""
_DECLARED_SEPARATOR = r'"?sep=([^"\n])"?[,;]*\n'
"""A file that is meant for Excel may open with a line such as sep=;."""
_END_OF_FILE = "\x1a"
"""DOS programs end a file with this character."""


class Part(NamedTuple):
    """A part is some rows of a file as they were read, with the cleaner that all its parts share."""

    cleaner: Cleaner
    frame: pd.DataFrame
    done: float = 1.0
    """This share of the file has been read so far."""


def _count(data: Bytes, character: bytes) -> int:
    """Count a character several times faster than bytes.count does, in parts that stay in the processor's cache."""
    if character not in data:
        return 0
    codes = np.frombuffer(data, np.uint8)
    return sum(int(np.count_nonzero(codes[part] == ord(character))) for part in blocks(len(codes), _CACHED_BYTES))


@dataclass(frozen=True)
class Block:
    """A block holds whole lines, each ended by a line feed, of which the first has the number `first`."""

    data: Bytes
    first: int
    ends_file: bool

    @cached_property
    def lines(self) -> int:
        return _count(self.data, b"\n")

    def pieces(self) -> list["Block"]:
        """Cut the block up, so that the file's foot or one odd line does not slow the rest. A small one stays whole."""
        size = len(self.data)
        if size < 2 * ARROW_BYTES:
            return [self]
        if self.ends_file:
            return self._cut([size - _FOOT_BYTES])

        count = min(_PIECES, size // ARROW_BYTES)
        return self._cut([size * i // count for i in range(1, count)])

    def _cut(self, places: Sequence[int]) -> list["Block"]:
        """Cut at the start of the line of each place, but never after a quotation that runs over the end of a line."""
        size = len(self.data)
        if b'"' in self.data:
            characters = np.frombuffer(self.data, np.uint8)
            quotes = np.flatnonzero(characters == ord('"'))
            line_ends = np.flatnonzero(characters == ord("\n"))
            is_quoted = np.searchsorted(quotes, line_ends) % 2 == 1  # an odd number of marks comes before it
            last_safe = int(line_ends[is_quoted].min(initial=size))
            places = [min(place, last_safe) for place in places]

        line_starts = {self.data.rfind(b"\n", 0, place) + 1 for place in places}
        pieces = []
        first = self.first
        for start, end in pairwise(sorted({0, *line_starts, size})):
            piece = Block(self.data[start:end], first, self.ends_file and end == size)
            pieces.append(piece)
            first += piece.lines
        return pieces


def read_blocks(path: Path, encoding: str, first: int) -> Iterator[tuple[Block, float]]:
    """Read one or more blocks from the line numbered `first`, each with the share of the file read so far."""
    with path.open("rb") as raw:
        texts = _texts(_as_lines(unpacked_lines(raw, path.name), encoding), first)
        data = next(texts, b"")
        done = raw.tell() if data else 0

        # Reading one text ahead shows which block ends the file.
        for following in texts:
            if len(following) < _FOOT_BYTES < len(data):  # footnotes stay together
                data += following
                continue

            block = Block(data, first, ends_file=False)
            yield block, done / path.stat().st_size
            data = following
            first += block.lines
            done = raw.tell()
    yield Block(data, first, ends_file=True), 1.0


def _as_lines(stream: IO[bytes], encoding: str) -> IO[Any]:
    """Return a stream that can be read by line. UTF-8 stays as bytes, unless its lines end in a carriage return."""
    start = stream.read(_LINE_END_SAMPLE)
    stream.seek(0)

    has_lone_return = b"\r" in start[:-1].replace(b"\r\n", b"")  # the last byte may be half of a pair
    if encoding in ("utf-8", "utf-8-sig") and b"\n" in start and not has_lone_return:
        return stream
    return io.TextIOWrapper(stream, encoding)


def _texts(stream: IO[Any], first: int) -> Iterator[Bytes]:
    """Read whole lines from the one numbered `first`, a block at a time. No block ends inside quotation marks."""
    with stream:
        for _ in range(first - 1):
            stream.readline()
        if first == 1 and stream.read(len(codecs.BOM_UTF8)) != codecs.BOM_UTF8:
            stream.seek(0)

        while data := _with_line_feeds(_whole_lines(stream)):
            quotes = _count(data, b'"')
            for _ in range(_QUOTED_LINES):
                if quotes % 2 == 0:
                    break
                line = _with_line_feeds(stream.readline())
                if not line:
                    break
                quotes += line.count(b'"')
                data += line
            yield data


def _whole_lines(stream: IO[Any]) -> Bytes:
    """Read a block and the rest of its last line, as UTF-8. A bytearray can take that rest without being copied."""
    if not isinstance(stream, io.BufferedReader):
        return bytearray(stream.read(BLOCK_BYTES) + stream.readline(), "utf-8")

    # A small file is spared the making of a whole block.
    start = stream.read(BLOCK_BYTES // 64)
    if len(start) < BLOCK_BYTES // 64:
        return start

    data = bytearray(BLOCK_BYTES)
    data[: len(start)] = start
    count = stream.readinto(memoryview(data)[len(start) :])
    del data[len(start) + count :]
    data += stream.readline()
    return data


def _with_line_feeds(text: str | Bytes) -> Bytes:
    data = text.encode() if isinstance(text, str) else text
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


@dataclass(frozen=True)
class ArrowReader:
    """This is many times faster than reading line by line, and is used only where it gives the same rows.

    `verbatim` are the columns in which even a leading space would show.
    """

    layout: Layout
    separator: str
    verbatim: Sequence[str]

    def read(self, block: Block) -> pd.DataFrame | None:
        """Read a block, or return None unless every line of it is a full row of data."""
        layout = self.layout

        # Footnotes, lines that are still in doubt, a line of units and the table's end all need the layout's care.
        if block.ends_file or len(block.data) < ARROW_BYTES or layout.held or layout.units == block.first:
            return None
        if layout.ended or (layout.last_row is not None and block.first + block.lines > layout.last_row):
            return None
        if not self.separator.isascii() or self._pads_quotes(block.data):
            return None

        table = self._parsed(block.data)
        if table is None or len(table) != block.lines or self._has_odd_rows(table, block):
            return None

        layout.remember(label.strip() for label in table.column(0)[:_REMEMBERED_LABELS].to_pylist())

        frame = table.select(layout.examined).to_pandas(
            types_mapper=lambda _: pd.api.types.pandas_dtype(TEXT), use_threads=False
        )
        return frame.set_axis(pd.RangeIndex(block.first, block.first + len(frame)))

    def _pads_quotes(self, data: Bytes) -> bool:
        """Say whether a quotation mark opens a cell after spaces. Arrow would keep it as text."""
        if b'"' not in data or b' "' not in data:
            return False
        return bool(re.search(rf'[{re.escape(self.separator)}\n] +"'.encode(), b"\n" + data))

    def _parsed(self, data: Bytes) -> pa.Table | None:
        """Split the lines into columns of text, or return None if one has too many cells or too few."""
        from pyarrow import csv

        names = self.layout.names
        needed = dict.fromkeys([*self.layout.examined, names[-1]], pa.large_string())  # the last shows a header
        try:
            return csv.read_csv(
                pa.py_buffer(data),
                csv.ReadOptions(column_names=names, block_size=_ARROW_CHUNK),
                csv.ParseOptions(delimiter=self.separator, quote_char='"' if b'"' in data else False),
                csv.ConvertOptions(column_types=needed, include_columns=list(needed), check_utf8=not data.isascii()),
            )
        except pa.ArrowInvalid:
            return None

    def _has_odd_rows(self, table: pa.Table, block: Block) -> bool:
        """Say whether any row is a comment, a repeated header, a ruled line, empty, or one cell, as a note is."""
        first, last = table.column(0), table.column(-1)
        if b"#" in block.data and _any(compute.starts_with(first, "#")):
            return True

        for _, header in self.layout.header.rows:
            alike = compute.equal(first, header[0].strip())
            if _any(alike) and _any(compute.and_(alike, compute.equal(last, header[-1].strip()))):
                return True

        if any(_any(compute.starts_with(table[name], " ")) for name in self.verbatim):
            return True
        return _has_bare_row(table)


def _any(marks: pa.ChunkedArray) -> bool:
    return bool(compute.any(marks).as_py())


def _has_bare_row(table: pa.Table) -> bool:
    """Say whether some row has content in fewer than two cells. Two columns mostly show that none has."""
    needed = min(2, table.num_columns)
    if all(_starts_with_content(chunk) for column in table.columns[:needed] for chunk in column.chunks):
        return False

    filled = np.zeros(len(table), np.int32)
    for column in table.columns:
        filled += compute.not_equal(compute.utf8_ltrim(column, _NO_CONTENT), "").to_numpy()
        if filled.min() >= needed:
            return False
    return True


def _starts_with_content(cells: pa.LargeStringArray) -> bool:
    """Say whether every cell starts with an ASCII letter or digit, which is quicker to see than that it has one."""
    # Arrow keeps the cells end to end, with an offset of 8 bytes for the start of each. An empty cell repeats one.
    _, offsets, characters = cells.buffers()
    starts = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    if not (starts[1:] > starts[:-1]).all():
        return False
    return not len(cells) or np.frombuffer(characters, np.uint8)[starts[:-1]].tobytes().isalnum()


def read_text(path: Path, options: ReadOptions) -> Iterator[Part]:
    """Read a file of text: a table of the Society of Actuaries, an export of SEER*Stat, or any other table."""
    encoding = find_encoding(path, options.encoding)
    findings.fact("Encoding", encoding)
    if options.header_rows or options.names is not None:
        yield from _table_parts(path, encoding, options)
        return

    top = _top(path, encoding)
    if is_export(top):
        yield Part(Cleaner(options, parses_text=False), read_csv(_whole_text(path, encoding), options))
        return

    dictionary = dictionary_of(path)
    if dictionary is not None and dictionary.describes(top):
        findings.fact("Names", f"from the SEER*Stat dictionary {dictionary.name}")
        for cleaner, frame, done in _seer_parts(path, encoding, options, dictionary):
            cleaner.levels = dictionary.levels
            yield Part(cleaner, dictionary.labelled(frame), done)
    else:
        yield from _table_parts(path, encoding, options)


def _seer_parts(path: Path, encoding: str, options: ReadOptions, dictionary: Dictionary) -> Iterator[Part]:
    """Read one page of an export, under the names that its dictionary gives. Its cells are still codes."""
    has_pages = len(dictionary.pages) > 1
    page = choose_table(dictionary.pages, options.sheet if has_pages else None, path.name)
    names = dictionary.pages[page]
    separator = options.separator or dictionary.separator

    if not has_pages:
        header_row = 1 if dictionary.has_header else None
        described = replace(options, names=names, header_row=header_row, separator=separator)
        try:
            yield from _table_parts(path, encoding, described)
        except DataError as error:
            raise DataError(
                f"{error} The names come from {dictionary.name}: check that both files are whole."
            ) from error
        return

    text = _whole_text(path, encoding)
    lines = [line for line in split_at(text, separator or sniff(text), 1) if dictionary.is_on_page(line[1], page)]
    if not lines:
        raise DataError(f"{path.name} has no rows of the page {page!r}, though its dictionary does. Export it again.")

    header = find_header(lines, replace(options, names=names))
    yield Part(Cleaner(options, header=header), Layout(header, lines, options).frame(lines))


@contextmanager
def _opened(path: Path, encoding: str) -> Iterator[IO[str]]:
    with path.open("rb") as raw, io.TextIOWrapper(unpacked_lines(raw, path.name), encoding) as stream:
        yield stream


def _whole_text(path: Path, encoding: str) -> str:
    with _opened(path, encoding) as stream:
        return stream.read().removeprefix("\ufeff")


def _top(path: Path, encoding: str, above: int = 0) -> str:
    """Read the lines that are known to be `above` the header, and a sample of the rest. Of long lines, few will do."""
    with _opened(path, encoding) as stream:
        lines = list(islice(stream, above))
        size = long_lines = 0
        for line in islice(stream, SAMPLE_LINES):
            lines.append(line)
            size += len(line)
            long_lines += len(line) > _SAMPLE_SIZE / SAMPLE_LINES
            if size > _SAMPLE_SIZE and long_lines >= _FEWEST_LONG_LINES:
                break
    return "".join(lines).removeprefix("\ufeff")


def _table_parts(path: Path, encoding: str, options: ReadOptions) -> Iterator[Part]:
    """Find the separator and the header in a sample of the file, and then read the lines below, a block at a time."""
    above = max(min(options.header_rows, default=1) - 1, 0)
    sample = _top(path, encoding, above)
    table = "\n".join(sample.split("\n")[above : options.last_row])

    declared = re.match(_DECLARED_SEPARATOR, sample)
    separator = options.separator or (declared[1] if declared else sniff(table))
    by_spaces = padded_splitter(table) if separator == " " and table.strip() else None
    findings.fact("Separator", {" ": "spaces", "\t": "tab"}.get(separator, repr(separator)))

    def split(text: str, first: int, strict: bool = True) -> Iterator[Line]:
        text = text.rstrip(_END_OF_FILE)
        if by_spaces is None:
            return split_at(text, separator, first, strict)
        return enumerate(map(by_spaces, text.split("\n")), first)

    top = list(split(sample, 1, strict=False))
    if declared:
        top = top[1:]
    header = find_header(top, options)
    layout = Layout(header, top[header.body :], options)
    cleaner = Cleaner(options, header=header, separator=separator)

    verbatim = [match_name(name, layout.names) for name in options.text]
    arrow = ArrowReader(layout, separator, [name for name in verbatim if name is not None])

    def frames(block: Block) -> Iterator[pd.DataFrame]:
        """Read the whole block with Arrow, or else as many pieces of it as possible, and the rest line by line."""
        if by_spaces is None:
            frame = arrow.read(block)
            if frame is not None:
                yield frame
                return

            pieces = block.pieces()
            if len(pieces) > 1:
                for piece in pieces:
                    yield from frames(piece)
                return

        yield layout.rows(split(block.data.decode(), block.first, strict=not layout.ended))

    for block, done in read_blocks(path, encoding, _first_line_of_body(header, top)):
        yield Part(cleaner, layout.finish(list(frames(block)), last=block.ends_file), done)

        # What follows the table is read only to say why each line was left out.
        if layout.ended and not findings.wanted():
            return


def _first_line_of_body(header: Header, top: Sequence[Line]) -> int:
    if not header.rows:
        number, _ = top[header.body]
        return number

    # A name in quotation marks can run over several lines.
    number, cells = header.rows[-1]
    return number + 1 + sum(cell.count("\n") for cell in cells)
