"""Which format a file has, and its rows as that format gives them."""

import lzma
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ipfsurv.errors import DataError
from ipfsurv.io import binary
from ipfsurv.io.cleaning import Cleaner
from ipfsurv.io.delimited import read_text
from ipfsurv.io.encoding import uncompressed
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.sheets import sheet_parts
from ipfsurv.io.workbook import read_sheet

_MAGIC = {
    b"PAR1": ".parquet",
    b"PK\x03\x04": ".xlsx",
    b"\xd0\xcf\x11\xe0": ".xlsx",
    b"<stata_dta>": ".dta",
    b"$FL": ".sav",
}
_REFUSED = {b"\x89HDF": "a stored cube: open it with open_cube", b"CDF\x01": "a stored cube: open it with open_cube"}


def raw_parts(path: Path, options: ReadOptions) -> Iterator[tuple[Cleaner, pd.DataFrame, float]]:
    try:
        if path.is_dir():
            yield from _binary_parts(path, ".parquet", options)
            return
        with path.open("rb") as raw:
            stream = uncompressed(raw)
            start = stream.read(16)
            if refusal := next((why for magic, why in _REFUSED.items() if start.startswith(magic)), None):
                raise DataError(f"{path.name} is {refusal}.")
            named = next((s.lower() for s in path.suffixes[-2:] if s.lower() in binary.STATISTICAL), None)
            suffix = next((suffix for magic, suffix in _MAGIC.items() if start.startswith(magic)), named)
            if suffix is None:
                yield from read_text(path, options)
            elif stream is raw:
                yield from _binary_parts(path, suffix, options)
            else:
                with tempfile.TemporaryDirectory() as folder:
                    with (plain := Path(folder, path.stem)).open("wb") as copy:
                        stream.seek(0)
                        shutil.copyfileobj(stream, copy)
                    yield from _binary_parts(plain, suffix, options)
    except UnicodeError as error:
        raise DataError(
            f"{path.name} is not in the expected encoding ({error}). Set encoding= (--encoding)."
        ) from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{path.name} cannot be read: {error}. Check that it is whole, and readable.") from error


def _binary_parts(path: Path, suffix: str, options: ReadOptions) -> Iterator[tuple[Cleaner, pd.DataFrame, float]]:
    cleaner = Cleaner(options, point_is_usual=True, parses_text=False)
    if suffix == ".parquet":
        yield from ((cleaner, frame, done) for frame, done in binary.read_parquet(path, options))
    elif suffix == ".xlsx":
        yield from sheet_parts(read_sheet(path, options), options)
    else:
        yield cleaner, binary.read_statistical(path, suffix, options), 1.0
