"""Zip files: a workbook, or an archive with a table in it."""

import re
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath

from ipfsurv.errors import DataError
from ipfsurv.io.files import refusal
from ipfsurv.io.options import ReadOptions, choose_table

_COMPANIONS = (".dic", ".sas7bcat")
"""They describe the data file beside them."""
_CLUTTER = r"(.*/)?(__MACOSX/.*|(\.|~\$)[^/]*|Thumbs\.db|desktop\.ini|_SUCCESS)"
_DOCUMENTS = (
    r"(.*/)?(read_?me|licen[cs]e|citation(?=\.txt))[^/]*|.*\.(pdf|docx?|rtf|html?|md|png|jpe?g|sas|do|sps|r|py)"
)
_NOT_TABLES = {
    "word/document.xml": "a Word document (docx)",
    "ppt/presentation.xml": "a PowerPoint presentation (pptx)",
    "Index/Document.iwa": "an Apple Numbers or Pages document",
}


def is_workbook(path: Path) -> bool:
    """Whether a zip file is .xlsx, .xlsb or .ods. Other documents are refused."""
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
    """Put the chosen member and its companions in the folder. The options are those that remain for the member."""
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
    """The member, and the sheet within it. `sheet` names a member, a sheet of the only one, or member/sheet."""
    if sheet is None:
        return choose_table(tables, None, file), None
    for name in members:
        if sheet == name or sheet.startswith(f"{name}/"):
            return name, sheet[len(name) + 1 :] or None
    alike = [name for name in members if sheet in (PurePosixPath(name).name, PurePosixPath(name).stem)]
    if len(alike) == 1 and (len(tables) > 1 or sheet == PurePosixPath(alike[0]).name):
        return alike[0], None
    return (tables[0], sheet) if len(tables) == 1 else (choose_table(tables, sheet, file), None)


def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, folder: Path) -> Path:
    """Under the last part of its name alone, so that no name leads out of the folder."""
    target = folder / (re.split(r"[/\\:]", member.filename)[-1].strip(". ") or "table")
    if member.flag_bits & 1:
        raise DataError(f"{member.filename!r} in the zip archive needs a password. Unpack it first.")
    try:
        with archive.open(member) as packed, target.open("wb") as copy:
            shutil.copyfileobj(packed, copy)
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise DataError(
            f"{member.filename!r} cannot be taken from the zip archive: {error}. Unpack it first."
        ) from error
    return target
