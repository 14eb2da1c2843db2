"""Read the dictionary beside an export of SEER*Stat, which names its columns and labels their codes.

A survival session may export several pages into one file, such as a summary page and a life page. Each has its own
columns, of which the first says which page a row belongs to.
"""

import configparser
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ipfsurv.errors import DataError
from ipfsurv.io.cleaning.categories import distinct_labels
from ipfsurv.io.text.lines import Cells, sniff, split_at

_SEPARATORS = {"tab": "\t", "comma": ",", "semi-colon": ";", "semicolon": ";", "space": " "}


@dataclass(frozen=True)
class Dictionary:
    name: str
    pages: Mapping[str, Sequence[str]]
    """These are the names of the columns of each page."""
    labels: Mapping[str, Mapping[str, str]]
    """These are by column, and then by code, in the dictionary's order."""
    separator: str | None
    has_header: bool

    @property
    def levels(self) -> dict[str, list[str]]:
        return {name: list(labels.values()) for name, labels in self.labels.items()}

    def labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Replace the codes by their labels. A code that has none stays as it is."""
        coded = [name for name in self.labels if name in frame]
        return frame.assign(**{name: frame[name].replace(dict(self.labels[name])) for name in coded})

    def describes(self, top: str) -> bool:
        """Say whether the file that starts so is the export, and not a clean copy that was saved under its name."""
        own_separator = sniff(top)
        rows = [cells for _, cells in split_at(top, own_separator, 1, strict=False) if cells][:2]
        names = {name for page in self.pages.values() for name in page}
        starts_with_names = bool(rows) and any(" ".join(cell.split()) in names for cell in rows[0])
        if not starts_with_names:
            return self.separator is None or self.separator in top or len(names) == 1

        # The export too may start with names, but then it goes on with codes.
        if not self.has_header or self.separator not in (None, own_separator):
            return False
        for name, cell in zip(rows[0], rows[-1], strict=False):
            labels = self.labels.get(name, {})
            if cell not in labels and cell in labels.values():
                return False
        return True

    def is_on_page(self, cells: Cells, page: str) -> bool:
        """Say whether a row's first cell names the page, by its code or by its label."""
        code = cells[0] if cells else ""
        first_column = self.pages[page][0]
        label = self.labels.get(first_column, {}).get(code, code)
        return label.casefold() == page.casefold()


def dictionary_of(path: Path) -> Dictionary | None:
    """Read the dictionary beside a file. Return None if there is none, or it is some other program's."""
    stem = Path(path.stem).stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.stem
    candidates = (path.with_name(stem + suffix) for suffix in (".dic", ".DIC"))
    beside = next(filter(Path.is_file, candidates), None)
    if beside is None:
        return None

    content = beside.read_bytes()
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")

    if "[Export Options]" not in text:
        return None
    if beside == path:
        raise DataError(
            f"{path.name} is a SEER*Stat dictionary. Read the data file beside it, which has the same name."
        )

    sections = configparser.ConfigParser(delimiters="=", interpolation=None, strict=False, allow_no_value=True)
    sections.optionxform = str  # type: ignore[assignment, method-assign]  # codes keep their case
    try:
        sections.read_string(text)
    except configparser.Error as error:
        raise DataError(f"{beside.name} cannot be read as a SEER*Stat dictionary: {error}. Export it again.") from error
    return _parsed(beside.name, sections)


def _parsed(name: str, sections: configparser.ConfigParser) -> Dictionary:
    """Gather the names from sections such as [Life Page Variables], and the labels from those such as [Format=Sex]."""
    export = {key.lower(): (value or "").lower() for key, value in sections["Export Options"].items()}

    pages: dict[str, list[str]] = {}
    labels: dict[str, dict[str, str]] = {}
    for title, entries in sections.items():
        if title.startswith("Format=") and export.get("variable format", "numeric") == "numeric":
            column = " ".join(title.removeprefix("Format=").split())
            labels[column] = distinct_labels({code: label.strip('" ') for code, label in entries.items() if label})
        elif title.endswith("Variables"):
            names = [entry for key, entry in entries.items() if re.fullmatch("var[0-9]+name", key, re.I) and entry]
            pages[title.removesuffix("Variables").strip()] = [" ".join(name.split()) for name in names]

    separator = _SEPARATORS.get(export.get("field delimiter", ""))
    return Dictionary(name, pages, labels, separator, export.get("variable names included") == "true")
