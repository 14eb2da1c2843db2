"""Delimited and padded text, a block at a time."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError
from ipfsurv.io.cleaning import TEXT, Cleaner
from ipfsurv.io.encoding import find_encoding, uncompressed
from ipfsurv.io.layout import Layout, Line, find_header
from ipfsurv.io.options import ReadOptions

BLOCK_CHARACTERS = 1 << 24
_SAMPLE_LINES = 300
_SEPARATORS = "\t;|,"
_WORD = re.compile(r'"[^"]*"|\S+')


def _split(text: str, separator: str, first: int, strict: bool = True) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            if strict and any(cell.count("\n") > 1 and cell.count(separator) > 2 * cell.count("\n") for cell in cells):
                raise csv.Error
            yield number, cells
            number = first + reader.line_num
        if strict and text.count('"') % 2 and number > first and cells and cells[-1].endswith("\n"):
            number -= cells[-1].count("\n")
            raise csv.Error
    except csv.Error:
        if strict:
            raise DataError(f"Line {number} opens a quotation mark that is not closed. Close or remove it.") from None


def _agreement(rows: Sequence[Sequence[str]]) -> int:
    """How many rows have the commonest number of cells."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def sniff(sample: str) -> str:
    """The separator on whose count most lines agree; a space stands for padded text."""
    scores = {mark: _agreement([cells for _, cells in _split(sample, mark, 1, strict=False)]) for mark in _SEPARATORS}
    best = max(_SEPARATORS, key=lambda mark: scores[mark] + 2 * (mark != "," and scores[mark] > 1))
    lines = [line for line in sample.split("\n") if line.strip()]
    clear = [line for line in lines if not re.search(r"[\t;|]|(?<![0-9]),|,(?![0-9])", re.sub('"[^"]*"', "", line))]
    padded = max(_agreement([_WORD.findall(line) for line in clear]), sum("  " in line.strip() for line in clear))
    return " " if padded > scores[best] and (padded > 1 or len(lines) == 1) and 2 * padded > len(lines) - 6 else best


def _padded_splitter(sample: str) -> Callable[[str], list[str]]:
    """Split at spaces or, where cells hold spaces or are blank, at the gutters that run down the table."""

    def words(line: str) -> list[str]:
        return [word.strip('"') for word in _WORD.findall(line)]

    lines = [line.rstrip() for line in sample.split("\n") if line.strip()]
    table = [line for line in lines if "  " in line.strip()] or lines
    if table is lines:
        return words
    table = table[len(table) > 2 and len(words(table[0])) > 2 * len(words(table[-1])) :]  # a title with two spaces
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


def _blocks(stream: IO[str]) -> Iterator[str]:
    """Whole lines, never cut inside quotation marks."""
    while block := stream.read(BLOCK_CHARACTERS):
        block += stream.readline()
        quotes = block.count('"')
        rest: list[str] = []
        while quotes % 2 and len(rest) < 1000 and (line := stream.readline()):
            quotes += line.count('"')
            rest.append(line)
        yield block + "".join(rest)


def _regular(block: str, separator: str, layout: Layout, first: int) -> pd.DataFrame | None:
    """Arrow's reader, many times faster, for a long block in which every line is a full row of data."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    try:
        table = arrow.read_csv(
            io.BytesIO(block.encode()),
            arrow.ReadOptions(column_names=layout.names),
            arrow.ParseOptions(delimiter=separator),
            arrow.ConvertOptions(column_types=dict.fromkeys(layout.names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != block.count("\n") or f'{separator} "' in block or layout.held or layout.units == first:
        return None
    frame = table.to_pandas(types_mapper=lambda _: pd.api.types.pandas_dtype(TEXT))
    frame.index = pd.RangeIndex(first, first + len(frame))
    if layout.names[1:] and ((frame.iloc[:, 1] == "") | frame.iloc[:, 1].str.isspace()).any():
        filled = sum((column.str.strip() != "").to_numpy(int) for _, column in frame.items())
        if np.any(filled < 2):  # an empty row, or a note
            return None
    repeats_header = (frame.iloc[:, 0] == layout.header[0]) & (frame.iloc[:, -1] == layout.header[-1])
    return None if repeats_header.any() or frame.iloc[:, 0].str.startswith("#").any() else layout.finish(frame)


def read_text(path: Path, options: ReadOptions) -> Iterator[tuple[Cleaner, pd.DataFrame, float]]:
    """Frames of text, each with the file's cleaner and the share of the file read so far."""
    encoding = find_encoding(path, options.encoding)
    with path.open("rb") as raw, io.TextIOWrapper(uncompressed(raw), encoding) as stream:
        sample = "".join(islice(stream, max(_SAMPLE_LINES, (options.header_row or 0) + 1))).removeprefix("\ufeff")
        declared = re.match(r'"?sep=([^"\n])"?[,;]*\n', sample)
        separator = options.separator or (declared[1] if declared else sniff(sample))
        by_spaces = _padded_splitter(sample) if separator == " " and sample.strip() else None

        def split(text: str, first: int, strict: bool = True) -> Iterator[Line]:
            text = text.rstrip("\x1a")
            if by_spaces is None:
                return _split(text, separator, first, strict)
            return enumerate(map(by_spaces, text.split("\n")), first)

        top = list(split(sample, 1, strict=False))[bool(declared) :]
        place = find_header(top, options.header_row)
        layout, cleaner = Layout(top[place], top[place + 1 :]), Cleaner(options, point_is_usual=separator != ";")
        number = top[place][0] + 1 + sum(cell.count("\n") for cell in top[place][1])
        carried = "".join(islice(io.StringIO(sample), number - 1, None))
        blocks = _blocks(stream)
        block: str | None = carried + next(blocks, "")
        while block is not None:
            frames = []
            if by_spaces is None and len(block) > 200_000:  # footnotes can only be among the last lines
                cut = block.rfind("\n", 0, -20_000) + 1
                if (frame := _regular(block[:cut], separator, layout, number)) is not None:
                    frames, block, number = [frame], block[cut:], number + len(frame)
            frames.append(layout.frame(split(block, number)))
            yield cleaner, pd.concat(frames), raw.tell() / path.stat().st_size
            number, block = number + block.count("\n"), next(blocks, None)
