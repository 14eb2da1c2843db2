"""Open a user's file, and find its compression, its encoding, and the format that its first bytes show."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
from pathlib import Path
from typing import IO, Any

from ipfsurv.errors import DataError, SizeError, unknown, warn
from ipfsurv.types import FilePath
from ipfsurv.wording import either, option_of


def as_path(path: FilePath) -> Path:
    """Check a file's name, and expand ~ where it names a home folder. Excel's ~$ files name none."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str):
        raise DataError(f"Expected the path of a file, but found {type(path).__name__}.")
    if not text or "\0" in text:
        raise DataError(f"{text!r} cannot be the name of a file.")
    return Path(os.path.expanduser(text))


def existing(path: FilePath) -> Path:
    """Return the path of a file that exists, or else refuse it and suggest a name like it."""
    found = as_path(path)
    try:
        if found.exists():
            return found
        beside = sorted(other.name for other in found.parent.iterdir()) if found.parent.is_dir() else []
    except OSError as error:
        raise DataError(f"Cannot look for {found}: {error.strerror}.") from error

    without_choices = unknown("file", found.name, beside).split(" Choose from")[0]
    raise DataError(f"{without_choices} Looked in {found.parent}.")


_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh[1-9](1AY|\x17rE)": bz2.open, b"\xfd7zXZ": lzma.open}
"""These match a file's first bytes. In bzip2 the level comes before the mark of a block, or of the end."""
_BLOCK = 1 << 20
"""This many bytes are checked at a time."""
LONGEST_LINE = 64 << 20
"""A line of a table may have this many bytes."""
_LINE_END = re.compile(rb"[\r\n]")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""UTF-32 comes first, since one of its marks starts with that of UTF-16."""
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
_LINES_TO_GUESS_FROM = 500
_UNDECODED = "\ufffd"
"""Decoding puts this character in the place of bytes that mean nothing in the encoding."""


def uncompressed(raw: IO[bytes]) -> IO[bytes]:
    """Return a stream that unpacks the file, or the file itself if it is not compressed."""
    start = raw.read(8)
    raw.seek(0)

    for pattern, opener in _COMPRESSED.items():
        if re.match(pattern, start):
            return opener(raw)
    return raw


class _ShortLines(io.RawIOBase):
    """This passes on a stream, and stops at a line that is too long. A small gzip file can hold one of gigabytes."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self._stream: Any = stream
        self._name = name
        self._since_line_end = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_SET:
            self._since_line_end = 0
        return int(self._stream.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer)[:_BLOCK]
        count: int = self._stream.readinto(view)

        self._since_line_end = 0 if _LINE_END.search(view[:count]) else self._since_line_end + count
        if self._since_line_end > LONGEST_LINE:
            raise SizeError(
                f"{self._name} has a line of more than {LONGEST_LINE >> 20} MB, which is the limit. Check that it is "
                "a table, with a line for each row."
            )
        return count


def unpacked_lines(raw: IO[bytes], name: str) -> IO[bytes]:
    """Unpack a file of text as it is read, and refuse it if a line passes the limit."""
    return io.BufferedReader(_ShortLines(uncompressed(raw), name))


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    return None


def find_encoding(path: Path, declared: str | None, *, has_lines: bool = True) -> str:
    """Return the encoding that is declared, marked or evident. JSON need not have lines, so it has no limit on them."""
    if declared is not None:
        try:
            "".encode(declared)
        except LookupError:
            raise DataError(f"There is no encoding {declared!r}. Try 'utf-8', 'utf-16' or 'cp1252'.") from None
        return "utf-8-sig" if codecs.lookup(declared).name == "utf-8" else declared

    with path.open("rb") as raw:
        stream = unpacked_lines(raw, path.name) if has_lines else uncompressed(raw)
        block = stream.read(_BLOCK)
        return _marked_encoding(block) or _unmarked_utf16(block, path) or _utf8_or_code_page(stream, block, path)


def _unmarked_utf16(block: bytes, path: Path) -> str | None:
    """Recognise UTF-16, in which every other byte of plain text is NUL. Any other file with a NUL is refused."""
    even, odd = block[0::2].count(0), block[1::2].count(0)

    # The NULs must be common, and nearly all on one side.
    if max(even, odd) > len(block) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"

    if even or odd:
        line = block.count(b"\n", 0, block.index(0)) + 1
        raise DataError(f"{path.name} is not text: line {line} has a NUL byte. Save it again as CSV or Excel.")
    return None


def _utf8_or_code_page(stream: IO[bytes], block: bytes, path: Path) -> str:
    """Check that the first `block` and the rest of the stream are UTF-8. If they are not, guess a code page."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    blocks_passed = 0
    while True:
        # ASCII is valid as it is, unless the block before it ended in the middle of a character.
        pending_bytes, _ = decoder.getstate()
        try:
            if pending_bytes or not block.isascii():
                decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            stream.seek(0)
            first_line = 1 + sum(stream.read(_BLOCK).count(b"\n") for _ in range(blocks_passed))
            return _guess_code_page(error.object, error.start, first_line, path)

        if not block:
            return "utf-8"
        block = stream.read(_BLOCK)
        blocks_passed += 1


def _guess_code_page(block: bytes, position: int, first_line: int, path: Path) -> str:
    """Guess the encoding of a block that stops being UTF-8 at `position`. A code page leaves no mark, so this warns."""
    foreign_lines = [line for line in block.splitlines() if not line.isascii()]
    foreign = b"\n".join(foreign_lines[:_LINES_TO_GUESS_FROM])
    number = first_line + block.count(b"\n", 0, position)

    # A code page seldom makes valid UTF-8 by chance, so a file that mostly does is UTF-8 with some damage.
    as_utf8 = foreign.decode("utf-8", "replace")
    broken = as_utf8.count(_UNDECODED)
    sound = sum(not character.isascii() for character in as_utf8) - broken
    if sound > 2 * broken:
        raise DataError(
            f"{path.name} is UTF-8 but for the byte {block[position]:#x} on line {number}. Correct that line, or set "
            f"{option_of('read_table', 'encoding')}."
        )

    encoding = _likeliest_code_page(foreign)
    line_start = block.rfind(b"\n", 0, position) + 1
    line = block[line_start:].splitlines()[0].decode(encoding, "replace")
    warn(
        f"{path.name} is not UTF-8. In the encoding {encoding}, line {number} reads {line[:70]!r}. If that is wrong, "
        f"set {option_of('read_table', 'encoding')}."
    )
    return encoding


def _likeliest_code_page(text: bytes) -> str:
    """Take the text to be Western unless there is a sign that it is not: that is likeliest, and hard to detect."""
    from charset_normalizer import from_bytes

    western = text.decode("cp1252", "replace")
    has_undecoded = _UNDECODED in western
    has_foreign_word = re.search(r"[^\x00-\x7f]{3}", western)  # Western words seldom have three accents in a row

    if has_undecoded or has_foreign_word:
        best = from_bytes(text, cp_isolation=_CODE_PAGES).best()
        if best:
            return best.encoding
    return "latin-1" if has_undecoded else "cp1252"


START = 8192
"""This many bytes show any format. They are enough to pass the comments that may open an XML file."""

_READ = {
    rb"PAR1": "parquet",
    rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff..\0\0": "feather",  # version 2, version 1, or a stream
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb"\xd0\xcf\x11\xe0": "workbook",  # .xls; the newer workbooks are zip files
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": "dta",  # before Stata 13, a version and a byte order
    rb"\$FL[23]": "sav",
    rb".{40}ASCII SPSS PORT FILE": "por",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xpt",
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n[0-9]{6}\r?\n": "r",  # .rda, .rds, .rds as text
}
"""The formats that are read start with these bytes."""
_BY_SUFFIX = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xpt"}
"""The old versions of these formats have no sure mark, so the file's name is used."""

_EXPORT = "Export the table as CSV or Parquet."
_UNPACK = "Unpack it first: zip, gzip, bzip2 and xz are read."
_COPY = "Copy the table into a CSV file or a workbook."
_REFUSED = {
    rb"%PDF-": ("a PDF document", _COPY),
    rb"\{\\rtf": ("an RTF document", _COPY),
    rb"SQLite format 3\0": ("an SQLite database", _EXPORT),
    rb".{8}DUCK.\0": ("a DuckDB database", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE) DB": ("an Access database", _EXPORT),
    rb"[\x03\x30\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f]...\0....\0\0": ("a dBase (DBF) table", _EXPORT),
    rb"ORC[\x00-\x08\x0b\x0c\x0e-\x1f\x80-\xff]|ORC.{0,64}[\x00-\x08]": ("an ORC file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle (loading one can run any code)", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"MATLAB [0-9.]+ MAT-file": ("a MATLAB file", _EXPORT),
    rb"\*\*COMPRESSED\*\* |LIB CONTROL ": ("a SAS CPORT file", "Load it with PROC CIMPORT, and give the .sas7bdat."),
    rb"\0{12}\xc2\xea\x81\x63": ("a SAS catalog of formats", "Give the .sas7bdat file of the same name beside it."),
    rb"7z\xbc\xaf\x27\x1c": ("a 7z archive", _UNPACK),
    rb"Rar!\x1a\x07": ("a RAR archive", _UNPACK),
    rb".{257}ustar(\0| {2}\0)": ("a tar archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard (zstd) file", _UNPACK),
    rb"\x04\x22\x4d\x18": ("an LZ4 file", _UNPACK),
    rb"\x1f\x9d": ("a Unix compress (.Z) file", _UNPACK),
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ": ("a file that is compressed twice", "Unpack it once."),
    rb"\x89PNG": ("a PNG image (not text)", _COPY),
    rb"\xff\xd8\xff": ("a JPEG image (not text)", _COPY),
    rb"GIF8[79]a": ("a GIF image (not text)", _COPY),
    rb"II\*\0|MM\0\*": ("a TIFF image (not text)", _COPY),
    rb"RIFF....WEBP": ("a WebP image (not text)", _COPY),
}
"""The formats that are refused start with these bytes. Each has its name, and advice."""
_SAVE = "Open it in a spreadsheet program, and save it as .xlsx or CSV."
_JSON = r'(\[\s*)?\{\s*"([^"\\\n]|\\.)*"\s*:|\[\s*\[\s*"'
"""A table in JSON starts as {"key": or [{"key": or [["name does."""
AROUND_JSON = re.compile(r"^[ \t]*(?:(?://|#|```|~~~).*|/\*(?s:.*?)\*/)", re.MULTILINE)
"""This matches comments and Markdown fences that open a line. No string of JSON spans lines, so none is touched."""
_PC_AXIS = r'(CHARSET|AXIS-VERSION|CODEPAGE|LANGUAGE|MATRIX)\s*=\s*"[^"]*"\s*;|DECIMALS\s*=\s*[0-9]+\s*;'
"""A PC-Axis file opens with a keyword, as in CHARSET="ANSI";."""
_XML_PROLOGUE = r"(<\?.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE[^>]*>\s*)*"
_XML_ROOT = rf"(?>{_XML_PROLOGUE})<(?:[\w.-]+:)?(?P<root>[A-Za-z_][\w.-]*)[\s>/]"
"""This finds the name of the first tag, without its namespace, after any declarations and comments."""
_HTML_TAGS = ("html", "head", "meta", "body", "table", "div", "style", "title", "script", "link", "p", "h1")


def format_of(path: Path, start: bytes) -> str:
    """Name the format that a file's unpacked `start` shows, or refuse it. Whatever shows none is "text"."""
    if re.match(rb"\x89HDF|CDF[\x01\x02\x05]", start):  # HDF5 or NetCDF
        raise DataError(
            f"{path.name} is a stored cube: "
            f"{either('open it with open_cube', 'write its cells with ipfsurv tabulate -o cells.csv')}. Other NetCDF "
            "and HDF5 is not read."
        )

    for pattern, kind in _READ.items():
        if re.match(pattern, start, re.DOTALL):
            return kind
    for pattern, (name, advice) in _REFUSED.items():
        if re.match(pattern, start, re.DOTALL):
            raise refusal(path, name, advice)

    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]]  # two, for a name such as trial.dta.gz
    by_suffix = next((_BY_SUFFIX[suffix] for suffix in suffixes if suffix in _BY_SUFFIX), None)
    text = start.decode(_marked_encoding(start) or "utf-8", "replace").lstrip()
    return _text_format(path, text, suffixes) or by_suffix or "text"


def refusal(path: Path, name: str, advice: str = _COPY) -> DataError:
    return DataError(f"{path.name} is {name}, a format that is not read. {advice}")


def _text_format(path: Path, text: str, suffixes: list[str]) -> str | None:
    """Recognise JSON and markup. Labels such as <1 and [0,5) can open a table, so one character proves nothing."""
    if _is_json(text, suffixes):
        return "json"

    if re.match(_PC_AXIS, text):
        raise refusal(path, "a PC-Axis file", "Download the table as CSV or JSON-stat.")
    if text.startswith("MIME-Version:"):
        raise refusal(path, "a web page (MHTML)", _SAVE)
    if text.startswith("ID;P") and re.search(r"^[CFP];", text, re.MULTILINE):
        raise refusal(path, "a SYLK spreadsheet", _SAVE)
    return _markup_format(path, text) if text.startswith("<") else None


def _is_json(text: str, suffixes: list[str]) -> bool:
    """Say whether a file that starts with this text is JSON."""
    named = bool({".json", ".jsonl", ".ndjson"} & set(suffixes))
    bare = AROUND_JSON.sub("", text).lstrip()
    if re.match(_JSON, bare) or (named and bare.startswith(("[", "{"))):
        return True

    # Where the file's name or a fence says JSON, it may start on any line. Other text is then an error in it.
    return (named or "```" in text) and bool(re.search(f"^(?:{_JSON})", bare, re.MULTILINE))


def _markup_format(path: Path, text: str) -> str | None:
    """Recognise XTbML, and refuse other XML and HTML. Return None for text that only starts with "<"."""
    opening = re.match(_XML_ROOT, text, re.DOTALL)
    root = opening["root"].lower() if opening else ""

    declared = text.lower().startswith(("<?xml", "<!doctype"))
    has_tags = root and re.search("</[A-Za-z]|/>|xmlns", text)  # a tag that closes, or a namespace
    if not (declared or root == "html" or has_tags):
        return None
    if root == "xtbml":
        return "xtbml"
    if root == "workbook":
        raise refusal(path, "an XML workbook (SpreadsheetML 2003)", _SAVE)
    if root in _HTML_TAGS or text.lower().startswith("<!doctype html"):
        raise refusal(path, "a web page (HTML)", f"If it shows the table: {_SAVE[0].lower()}{_SAVE[1:]}")
    raise refusal(path, "an XML document", _EXPORT)
