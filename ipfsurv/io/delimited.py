"""Delimited and padded text, a block at a time."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError
from ipfsurv.io.blocks import ArrowReader, Block, read_blocks
from ipfsurv.io.cleaning import Cleaner
from ipfsurv.io.encoding import find_encoding, uncompressed
from ipfsurv.io.layout import Layout, Line, find_header
from ipfsurv.io.options import ReadOptions, match_name

_SAMPLE_LINES = 300
"""From which the separator and the header are judged: more than any preamble."""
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

    top = list(split(sample, 1, strict=False))[1 if declared else 0 :]
    place = find_header(top, options.header_row)
    layout, cleaner = Layout(top[place], top[place + 1 :]), Cleaner(options, point_is_usual=separator != ";")
    verbatim = [match_name(name, layout.names) for name in options.text]
    arrow = ArrowReader(layout, separator, [name for name in verbatim if name is not None])

    def pieces(block: Block) -> Iterator[pd.DataFrame]:
        """Arrow's where it can be trusted: with the whole block, or else with as many pieces of it as possible."""
        if by_spaces is None and (frame := arrow.read(block)) is not None:
            yield frame
        elif by_spaces is None and len(smaller := block.pieces()) > 1:
            for piece in smaller:
                yield from pieces(piece)
        else:
            yield layout.rows(split(block.data.decode(), block.first))

    first = top[place][0] + 1 + sum(cell.count("\n") for cell in top[place][1])
    for block, done in read_blocks(path, encoding, first):
        yield cleaner, layout.finish(list(pieces(block))), done
