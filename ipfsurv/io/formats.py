"""A file's rows, as the reader of its format gives them."""

import lzma
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ipfsurv.errors import DataError
from ipfsurv.io import archive, binary, signatures, statistical
from ipfsurv.io.cleaning import Cleaner
from ipfsurv.io.delimited import read_text
from ipfsurv.io.encoding import uncompressed
from ipfsurv.io.json_tables import read_json
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.r_data import read_r
from ipfsurv.io.sheets import sheet_parts
from ipfsurv.io.workbook import read_sheet

Parts = Iterator[tuple[Cleaner, pd.DataFrame, float]]
"""Frames, each with the file's cleaner and the share of the file read so far."""


def raw_parts(path: Path, options: ReadOptions) -> Parts:
    try:
        yield from _parts(path, options, in_archive=False)
    except UnicodeError as error:
        raise DataError(
            f"{path.name} is not in the expected encoding ({error}). Set encoding= (--encoding)."
        ) from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{path.name} cannot be read: {error}. Check that it is whole, and readable.") from error


def typed_cleaner(options: ReadOptions) -> Cleaner:
    """For a format with types of its own, in which text stays text."""
    return Cleaner(options, point_is_usual=True, parses_text=False)


def _parts(path: Path, options: ReadOptions, in_archive: bool) -> Parts:
    """Text is unpacked as it is read. The readers of other formats need a plain file."""
    if path.is_dir():
        yield from _plain_parts(path, "parquet", options, in_archive)
        return
    with path.open("rb") as raw:
        stream = uncompressed(raw)
        kind = signatures.format_of(path, stream.read(signatures.START))
        if kind == "text":
            yield from read_text(path, options)
        elif stream is raw:
            yield from _plain_parts(path, kind, options, in_archive)
        else:
            with tempfile.TemporaryDirectory() as folder:
                with (plain := Path(folder, path.name)).open("wb") as copy:
                    stream.seek(0)
                    shutil.copyfileobj(stream, copy)
                yield from _plain_parts(plain, kind, options, in_archive)


def _plain_parts(path: Path, kind: str, options: ReadOptions, in_archive: bool) -> Parts:
    if kind == "workbook" or (kind == "zip" and archive.is_workbook(path)):
        yield from sheet_parts(read_sheet(path, options), options)
    elif kind == "zip":
        if in_archive:
            raise DataError(f"{path.name} is a zip archive inside another. Unpack the outer one first.")
        with tempfile.TemporaryDirectory() as folder:
            yield from _parts(*archive.extract_table(path, options, Path(folder)), in_archive=True)
    elif kind == "parquet":
        cleaner = typed_cleaner(options)
        yield from ((cleaner, frame, done) for frame, done in binary.read_parquet(path, options))
    elif kind == "json":
        yield Cleaner(options, point_is_usual=True), read_json(path, options), 1.0
    else:
        yield typed_cleaner(options), _typed_frame(path, kind, options), 1.0


def _typed_frame(path: Path, kind: str, options: ReadOptions) -> pd.DataFrame:
    if kind in statistical.KINDS:
        return statistical.read_statistical(path, kind, options)
    if kind == "xtbml":
        from ipfsurv.io.soa import read_xtbml

        return read_xtbml(path, options)
    return binary.read_feather(path, options) if kind == "feather" else read_r(path, options)
