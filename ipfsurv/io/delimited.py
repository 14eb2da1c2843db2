"""Delimited and padded text, a block at a time."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from ipfsurv.io import findings, seer, soa
from ipfsurv.io.blocks import ArrowReader, Block, read_blocks
from ipfsurv.io.cleaning import Cleaner
from ipfsurv.io.encoding import find_encoding, uncompressed
from ipfsurv.io.header import SAMPLE_LINES, find_header
from ipfsurv.io.layout import Layout
from ipfsurv.io.lines import Line
from ipfsurv.io.options import ReadOptions, match_name
from ipfsurv.io.splitting import padded_splitter, sniff, split_at

Part = tuple[Cleaner, pd.DataFrame, float]
"""A frame of text, with the file's cleaner and the share of the file read so far."""


def read_text(path: Path, options: ReadOptions) -> Iterator[Part]:
    encoding = find_encoding(path, options.encoding)
    findings.fact("Encoding", encoding)
    if not options.header_rows and options.names is None:
        if soa.is_export(_top(path, encoding, SAMPLE_LINES)):
            table = soa.read_csv(_top(path, encoding, None), options)
            yield Cleaner(options, point_is_usual=True, parses_text=False), table, 1.0
            return
        if (dictionary := seer.dictionary_of(path)) is not None:
            for cleaner, frame, done in _table_parts(path, encoding, dictionary.reading(options)):
                yield cleaner, dictionary.labelled(frame), done
            return
    yield from _table_parts(path, encoding, options)


def _top(path: Path, encoding: str, lines: int | None) -> str:
    with path.open("rb") as raw, io.TextIOWrapper(uncompressed(raw), encoding) as stream:
        return "".join(islice(stream, lines)).removeprefix("\ufeff")


def _table_parts(path: Path, encoding: str, options: ReadOptions) -> Iterator[Part]:
    above = min(options.header_rows, default=1) - 1
    sample = _top(path, encoding, above + SAMPLE_LINES)
    table = "\n".join(sample.split("\n")[above : options.last_row])
    declared = re.match(r'"?sep=([^"\n])"?[,;]*\n', sample)
    separator = options.separator or (declared[1] if declared else sniff(table))
    by_spaces = padded_splitter(table) if separator == " " and table.strip() else None
    findings.fact("Separator", {" ": "spaces", "\t": "tab"}.get(separator, repr(separator)))

    def split(text: str, first: int, strict: bool = True) -> Iterator[Line]:
        text = text.rstrip("\x1a")
        if by_spaces is None:
            return split_at(text, separator, first, strict)
        return enumerate(map(by_spaces, text.split("\n")), first)

    top = list(split(sample, 1, strict=False))[1 if declared else 0 :]
    header = find_header(top, options)
    layout = Layout(header, top[header.body :], options.last_row)
    cleaner = Cleaner(options, point_is_usual=separator != ";", header=header)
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
            yield layout.rows(split(block.data.decode(), block.first, strict=not layout.ended))

    if header.rows:
        number, cells = header.rows[-1]
        first = number + 1 + sum(cell.count("\n") for cell in cells)
    else:
        first = top[header.body][0]
    for block, done in read_blocks(path, encoding, first):
        yield cleaner, layout.finish(list(pieces(block)), last=block.ends_file), done
        if layout.ended and not findings.wanted():
            return
