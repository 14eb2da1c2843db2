"""Opening a file as text: compression and character encoding."""

import bz2
import codecs
import gzip
import lzma
import re
from pathlib import Path
from typing import IO, Any

from ipfsurv.errors import DataError, warn

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh[1-9](1AY|\x17rE)": bz2.open, b"\xfd7zXZ": lzma.open}
"""Patterns of a file's first bytes. In bzip2 the level comes before the mark of a block, or of the end."""
_BLOCK = 1 << 20
"""Bytes checked at a time."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]


def uncompressed(raw: IO[bytes]) -> IO[bytes]:
    start = raw.read(8)
    raw.seek(0)
    return next((opener(raw) for magic, opener in _COMPRESSED.items() if re.match(magic, start)), raw)


def as_text(start: bytes) -> str:
    """The first bytes of a file, decoded well enough to tell its format."""
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8")
    return start.decode(marked, "replace")


def find_encoding(path: Path, declared: str | None) -> str:
    if declared is not None:
        try:
            "".encode(declared)
        except LookupError:
            raise DataError(f"There is no encoding {declared!r}. Try 'utf-8', 'utf-16' or 'cp1252'.") from None
        return "utf-8-sig" if codecs.lookup(declared).name == "utf-8" else declared
    with path.open("rb") as raw:
        stream = uncompressed(raw)
        block = stream.read(_BLOCK)
        if marked := next((name for mark, name in _MARKS.items() if block.startswith(mark)), None):
            return marked
        even, odd = block[0::2].count(0), block[1::2].count(0)
        if max(even, odd) > len(block) / 8 + 4 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        if even or odd:
            line = block.count(b"\n", 0, block.index(0)) + 1
            raise DataError(f"{path.name} is not text: line {line} has a NUL byte. Save it again as CSV or Excel.")
        decoder, passed = codecs.getincrementaldecoder("utf-8")(), 0
        while True:
            try:
                if not block.isascii() or decoder.getstate()[0]:
                    decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                stream.seek(0)
                lines = 1 + sum(stream.read(_BLOCK).count(b"\n") for _ in range(passed))
                return _guess_code_page(error.object, error.start, lines, path)
            if not block:
                return "utf-8"
            passed, block = passed + 1, stream.read(_BLOCK)


def _guess_code_page(block: bytes, position: int, lines: int, path: Path) -> str:
    """A code page leaves no mark, so the choice is always reported. Western text is likeliest, and hard to detect."""
    from charset_normalizer import from_bytes

    foreign = b"\n".join([line for line in block.splitlines() if not line.isascii()][:500])
    number = lines + block.count(b"\n", 0, position)
    as_utf8 = foreign.decode("utf-8", "replace")
    if (broken := as_utf8.count("\ufffd")) * 2 < sum(not c.isascii() for c in as_utf8) - broken:
        raise DataError(
            f"{path.name} is UTF-8 but for the byte {block[position]:#x} on line {number}. Correct that line, or set "
            "encoding= (--encoding)."
        )
    western = foreign.decode("cp1252", "replace")
    runs = any(not any(c.isascii() for c in western[i : i + 3]) for i in range(len(western) - 2))
    best = from_bytes(foreign, cp_isolation=_CODE_PAGES).best() if runs or "\ufffd" in western else None
    encoding = best.encoding if best else "latin-1" if "\ufffd" in western else "cp1252"
    line = block[block.rfind(b"\n", 0, position) + 1 :].splitlines()[0].decode(encoding, "replace")
    warn(
        f"{path.name} is not UTF-8. In the encoding {encoding}, line {number} reads {line[:70]!r}. "
        "If that is wrong, set encoding= (--encoding)."
    )
    return encoding
