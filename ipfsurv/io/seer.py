"""SEER*Stat's exports, whose names and labels are in a dictionary beside the data."""

import configparser
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from ipfsurv.errors import DataError
from ipfsurv.io import findings
from ipfsurv.io.options import ReadOptions

_SEPARATORS = {"tab": "\t", "comma": ",", "semi-colon": ";", "semicolon": ";", "space": " "}


@dataclass(frozen=True)
class Dictionary:
    names: Sequence[str]
    labels: Mapping[str, Mapping[str, str]]
    """By column, and then by code."""
    separator: str | None
    has_header: bool

    def reading(self, options: ReadOptions) -> ReadOptions:
        separator = options.separator or self.separator
        return replace(options, names=self.names, header_row=1 if self.has_header else None, separator=separator)

    def labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(**{name: frame[name].replace(dict(labels)) for name, labels in self.labels.items()})


def dictionary_of(path: Path) -> Dictionary | None:
    """None if there is no such file, or it is some other program's."""
    stem = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
    beside = next((found for end in (".dic", ".DIC") if (found := path.with_name(stem + end)).is_file()), None)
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
    try:
        sections.read_string(text)
    except configparser.Error as error:
        raise DataError(f"{beside.name} cannot be read as a SEER*Stat dictionary: {error}. Export it again.") from error
    findings.fact("Names", f"from the SEER*Stat dictionary {beside.name}")
    return _parsed(sections)


def _parsed(sections: configparser.ConfigParser) -> Dictionary:
    export = {key: (value or "").lower() for key, value in sections["Export Options"].items()}
    variables: Mapping[str, str] = next((sections[name] for name in sections if name.endswith("Variables")), {})
    names = [" ".join(name.split()) for key, name in variables.items() if re.fullmatch("var[0-9]+name", key)]
    formats = {" ".join(name.removeprefix("Format=").split()): sections[name] for name in sections}
    labels = {}
    if export.get("variable format", "numeric") == "numeric":
        for name in set(names) & set(formats):
            labels[name] = {code: label.strip('" ') for code, label in formats[name].items() if label}
    separator = _SEPARATORS.get(export.get("field delimiter", ""))
    return Dictionary(names, labels, separator, export.get("variable names included") == "true")
