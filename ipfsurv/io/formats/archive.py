"""Tell a workbook from an archive, since both are zip files, and take a table out of an archive."""

import re
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath

from ipfsurv.errors import DataError
from ipfsurv.io.files import refusal
from ipfsurv.io.options import ReadOptions, choose_table

_COMPANIONS = (".dic", ".sas7bcat")
"""These describe the data file beside them."""
_CLUTTER = r"(.*/)?(__MACOSX/.*|(\.|~\$)[^/]*|Thumbs\.db|desktop\.ini|_SUCCESS)"
"""This matches hidden files, and those that operating systems, Excel and Spark leave behind."""
_DOCUMENTS = (
    r"(.*/)?(read_?me[^/]*|(licen[cs]e|citation)([^a-z/][^/]*)?\.txt|licen[cs]e)"
    r"|.*\.(pdf|docx?|rtf|html?|md|png|jpe?g|sas|do|sps|r|py)"
)
"""This matches the notes, pictures and programs that come with data."""
_NOT_TABLES = {
    "word/document.xml": "a Word document (docx)",
    "ppt/presentation.xml": "a PowerPoint presentation (pptx)",
    "Index/Document.iwa": "an Apple Numbers or Pages document",
}
_ENCRYPTED = 1
"""This bit of a member's flags says that it needs a password."""


def is_workbook(path: Path) -> bool:
    """Say whether a zip file is .xlsx, .xlsb or .ods. Other documents are refused."""
    with _open(path) as archive:
        names = {name.replace("\\", "/") for name in archive.namelist()}
        for member, what in _NOT_TABLES.items():
            if member in names:
                raise refusal(path, what)

        if {"mimetype", "content.xml"} <= names:
            if b"spreadsheet" not in archive.read("mimetype"):
                raise refusal(path, "an OpenDocument text or presentation")
            return True
        return bool(names & {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin"})


def extract_table(path: Path, options: ReadOptions, folder: Path) -> tuple[Path, ReadOptions]:
    """Unpack the chosen member and its companions. Return its path, and the options that remain for it."""
    with _open(path) as archive:
        members = {info.filename.replace("\\", "/"): info for info in archive.infolist()}
        files = [name for name in members if not name.endswith("/") and not re.fullmatch(_CLUTTER, name, re.I)]
        companions = [name for name in files if name.lower().endswith(_COMPANIONS)]
        data = [name for name in files if name not in companions]
        tables = [name for name in data if not re.fullmatch(_DOCUMENTS, name, re.I)] or data

        chosen, sheet = _choose(tables, data, options.sheet, path.name)
        for name in companions:
            if PurePosixPath(name).parent == PurePosixPath(chosen).parent:
                _extract(archive, members[name], folder)
        return _extract(archive, members[chosen], folder), replace(options, sheet=sheet)


def _open(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise DataError(
            f"{path.name} cannot be read as a workbook or a zip archive: {error}. Check that it is whole."
        ) from error


def _choose(tables: list[str], members: list[str], sheet: str | None, file: str) -> tuple[str, str | None]:
    """Return the member to read, and any sheet within it.

    `sheet` names a member, or member/sheet, or a sheet of the only table.
    """
    if sheet is None:
        return choose_table(tables, None, file), None

    for name in members:
        if sheet == name or sheet.startswith(f"{name}/"):
            return name, sheet[len(name) + 1 :] or None

    # A member may be named without its folder. Without its suffix too, the name could be that of a sheet.
    alike = [name for name in members if sheet in (PurePosixPath(name).name, PurePosixPath(name).stem)]
    if len(alike) == 1 and (len(tables) > 1 or sheet == PurePosixPath(alike[0]).name):
        return alike[0], None

    if len(tables) == 1:
        return tables[0], sheet
    return choose_table(tables, sheet, file), None


def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, folder: Path) -> Path:
    """Unpack a member under the last part of its name alone, so that no name leads out of the folder."""
    last_part = re.split(r"[/\\:]", member.filename)[-1]
    target = folder / (last_part.strip(". ") or "table")

    if member.flag_bits & _ENCRYPTED:
        raise DataError(f"{member.filename!r} in the zip archive needs a password. Unpack it first.")
    try:
        with archive.open(member) as packed, target.open("wb") as copy:
            shutil.copyfileobj(packed, copy)
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise DataError(
            f"{member.filename!r} cannot be taken from the zip archive: {error}. Unpack it first."
        ) from error
    return target
