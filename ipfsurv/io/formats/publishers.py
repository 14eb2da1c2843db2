"""Read the layouts that belong to one publisher.

- The Society of Actuaries' tables, as CSV or XTbML, are read in long form. A file may hold several: typically select
  rates by age and duration, and then ultimate rates by age alone.
- Eurostat packs several keys into its first column, whose name lists them.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ipfsurv.errors import DataError, warn
from ipfsurv.io import findings
from ipfsurv.io.cleaning.distinct import TEXT
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.text.lines import cell_at, filled, split_at


@dataclass
class _Table:
    """This is one of the Society's tables, as the text that the file has."""

    axes: list[str] = field(default_factory=list)
    scaling: str = "0"
    cells: list[tuple[str, ...]] = field(default_factory=list)
    """Each cell has its place on each axis, and then its value."""
    last_axis_is_one_value: bool = False

    def add_row(self, row: str, columns: Sequence[str], values: Sequence[str]) -> None:
        """Add the filled cells of one row of a grid. With one axis, the label of the column means nothing."""
        for column, value in zip(columns, values, strict=False):
            if value.strip():
                self.cells.append((row, column, value) if len(self.axes) > 1 else (row, value))


def is_export(top: str) -> bool:
    """Say whether the file that starts so is the Society's. Below line 1, that takes both of its opening lines."""
    return bool(re.search(r'\A"?Table Name:|\n"?Table Name:.*\n"?Table Identity:', top))


def read_csv(text: str, options: ReadOptions) -> pd.DataFrame:
    """Read the Society's CSV, in which each table is some lines that describe it, and then a grid of values."""
    after_first_key = text.partition("Table Name:")[2].lstrip('" ')
    separator = options.separator or after_first_key[:1] or ","

    tables: list[_Table] = []
    content = ""
    across = None  # the labels of the columns, once a grid has begun
    for number, cells in split_at(text, separator, 1):
        if not filled(cells):
            continue

        key = cells[0].strip()
        if key.startswith("Table #"):
            tables.append(_Table())
            across = None
        elif across is not None:
            if any(cell.strip() and not cell_at(across, place) for place, cell in enumerate(cells[1:])):
                raise DataError(f"Line {number} has a value under no heading. Correct it, or download the table again.")
            tables[-1].add_row(key, across, cells[1:])
            continue
        elif key == "Content Type:":
            content = cell_at(cells, 1)
        elif tables and key.endswith("AxisName:"):
            tables[-1].axes = filled(cells[1:])
        elif tables and key == "Scaling Factor:":
            tables[-1].scaling = cell_at(cells, 1)
        elif tables and key == "Row\\Column":
            across = [cell.strip() for cell in cells[1:]]
        findings.left_out(number, "describes a table", cells)
    return _long(tables, content, options)


def read_xtbml(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read the Society's XML. In its paths, {*} matches any namespace."""
    from xml.etree import ElementTree

    try:
        root = ElementTree.fromstring(_decoded(path.read_bytes(), options.encoding))
    except (ElementTree.ParseError, LookupError) as error:
        raise DataError(f"{path.name} cannot be read as XTbML: {error}. Download it again.") from error

    tables = [_of_element(table) for table in root.findall("{*}Table")]
    return _long(tables, root.findtext("{*}ContentClassification/{*}ContentType") or "", options)


def _of_element(table: Any) -> _Table:
    axes = table.findall("{*}MetaData/{*}AxisDef")
    least = axes[-1].findtext("{*}MinScaleValue") if axes else None
    return _Table(
        axes=[axis.findtext("{*}AxisName") or axis.get("id", "") for axis in axes],
        scaling=table.findtext("{*}MetaData/{*}ScalingFactor") or "0",
        cells=[cell for values in table.findall("{*}Values") for cell in _cells(values, ())],
        last_axis_is_one_value=least is not None and least == axes[-1].findtext("{*}MaxScaleValue"),
    )


def _decoded(data: bytes, encoding: str | None) -> str | bytes:
    """Decode XML that declares its encoding. The parser knows the forms of Unicode, but not code pages such as GBK."""
    declared = re.match(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    if declared and not encoding:
        encoding = declared[1].decode()
    return data.decode(encoding) if encoding else data


def _cells(element: Any, place: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Give each value after its place. Axes nest, and each that has an attribute `t` adds to the place."""
    for child in element:
        here = (*place, child.get("t")) if "t" in child.attrib else place
        if len(child):
            yield from _cells(child, here)
        elif (child.text or "").strip():
            yield (*here, child.text)


def _long(tables: Sequence[_Table], content: str, options: ReadOptions) -> pd.DataFrame:
    """Join the tables into one, with a column for each axis, one for the values, and `table` if there are several."""
    if not any(table.cells for table in tables):
        raise DataError(
            "The file looks like a table of the Society of Actuaries, but has no values. Download it again."
        )

    # The values are probabilities, unless the file holds a scale or factors for other tables.
    value = "value" if any(word in content.lower() for word in ("scale", "factor", "cost")) else "q"
    frames = [_as_numbers(table, number, value) for number, table in enumerate(tables, 1)]
    shapes = " and ".join(" × ".join(table.axes) for table in tables)
    findings.fact("Layout", f"the Society of Actuaries', with {shapes}")

    long = pd.concat(frames, ignore_index=True)
    axes = [name for name in long if name not in ("table", value)]
    numbering = ["table"] if len(tables) > 1 else []
    long = long[[*numbering, *axes, value]]

    if value == "q" and long["q"].max() > 1:
        kind = f"The file's content is {content.strip()!r}, and its" if content.strip() else "The file's"
        warn(
            f"{kind} values run to {long['q'].max():,g}, so they are not probabilities, although their column is "
            "called 'q'. They may be survivors, or rates per 1,000."
        )
    return long


def _as_numbers(table: _Table, number: int, value: str) -> pd.DataFrame:
    """Convert one table to a frame, with its values in the column `value` and its number in the column `table`."""
    # An ultimate table may declare an axis with its one duration, which its values then leave out.
    axes = table.axes
    if table.cells and table.last_axis_is_one_value:
        axes = axes[: len(table.cells[0]) - 1]
    names = [*(axis.strip().lower() for axis in axes), value]

    try:
        texts = pd.DataFrame(table.cells, columns=names, dtype=object)
        frame = texts.apply(lambda cells: pd.to_numeric(cells.str.replace(",", "."))).assign(table=number)
    except (ValueError, TypeError) as error:
        raise DataError(f"Table {number} is not numbers by {' and '.join(table.axes)}: {error}.") from error

    scaling = table.scaling.strip()
    if scaling.strip("0."):  # it is not 0, however that is written
        warn(f"Table {number} has the scaling factor {scaling}. Its values are read as written.")
    return frame


_PACKED = re.compile(r"(\w+(?:,\w+)*)\\\w+")
r"""This matches the name of Eurostat's first column, such as unit,sex,age,geo\time."""


def has_packed_keys(frame: pd.DataFrame) -> bool:
    name = str(frame.columns[0]) if len(frame.columns) > 1 else ""
    return "," in name and bool(_PACKED.fullmatch(name))


def unpacked(frame: pd.DataFrame) -> pd.DataFrame:
    """Give each packed key a column of its own. What follows the backslash only says what runs across."""
    packed = frame.iloc[:, 0].astype(TEXT).fillna("")
    names = str(frame.columns[0]).partition("\\")[0].split(",")

    wrong = packed.str.count(",") != len(names) - 1
    if wrong.any():
        raise DataError(
            f"Line {packed.index[wrong][0]} starts with {packed[wrong].iloc[0]!r}, but the header packs the "
            f"{len(names)} keys {', '.join(names)}. Correct that line."
        )

    taken = [name for name in names if name in frame or names.count(name) > 1]
    if taken:
        raise DataError(f"The header packs the key {taken[0]!r}, which is the name of another column. Rename one.")

    findings.fact("Packed keys", ", ".join(names))
    keys = pd.DataFrame(packed.str.split(",").tolist(), frame.index, names, dtype=TEXT)
    return pd.concat([keys, frame.iloc[:, 1:]], axis=1)
