"""Layouts that belong to one publisher.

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
    axes: list[str] = field(default_factory=list)
    scaling: str = "0"
    cells: list[tuple[str, ...]] = field(default_factory=list)
    """The place on each axis, and then the value."""
    last_axis_is_one_value: bool = False


def is_export(top: str) -> bool:
    """Below the first line, it takes both of the Society's opening lines to show it."""
    return bool(re.search(r'\A"?Table Name:|\n"?Table Name:.*\n"?Table Identity:', top))


def read_csv(text: str, options: ReadOptions) -> pd.DataFrame:
    separator = options.separator or text.partition("Table Name:")[2].lstrip('" ')[:1] or ","
    tables: list[_Table] = []
    content, across = "", None
    for number, cells in split_at(text, separator, 1):
        if not filled(cells):
            continue
        key = cells[0].strip()
        if key.startswith("Table #"):
            tables.append(_Table())
            across = None
        elif across is not None:
            columns = [(column,) if len(tables[-1].axes) > 1 else () for column in across]
            tables[-1].cells += [(key, *c, cell) for c, cell in zip(columns, cells[1:], strict=False) if cell.strip()]
            continue
        elif key == "Content Type:":
            content = cell_at(cells, 1)
        elif tables and key.endswith("AxisName:"):
            tables[-1].axes = filled(cells[1:])
        elif tables and key == "Scaling Factor:":
            tables[-1].scaling = cell_at(cells, 1)
        elif tables and key == "Row\\Column":
            across = filled(cells[1:])
        findings.left_out(number, "describes a table", cells)
    return _long(tables, content, options)


def read_xtbml(path: Path, options: ReadOptions) -> pd.DataFrame:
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
    """The parser knows the forms of Unicode, but not code pages such as GBK that a file may declare."""
    declared = re.match(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    encoding = encoding or (declared[1].decode() if declared else None)
    return data.decode(encoding) if encoding else data


def _cells(element: Any, place: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Axes nest, and each that has an attribute `t` adds to the place of the values inside it."""
    for child in element:
        here = (*place, child.get("t")) if "t" in child.attrib else place
        if len(child):
            yield from _cells(child, here)
        elif (child.text or "").strip():
            yield (*here, child.text)


def _long(tables: Sequence[_Table], content: str, options: ReadOptions) -> pd.DataFrame:
    """The values are probabilities, `q`, unless the file holds a scale or factors for other tables."""
    if not any(table.cells for table in tables):
        raise DataError(
            "The file looks like a table of the Society of Actuaries, but has no values. Download it again."
        )
    value = "value" if any(word in content.lower() for word in ("scale", "factor", "cost")) else "q"
    frames = []
    for number, table in enumerate(tables, 1):
        # An ultimate table may declare an axis with its one duration, which its values then leave out.
        axes = table.axes[: len(table.cells[0]) - 1] if table.cells and table.last_axis_is_one_value else table.axes
        names = [*(axis.strip().lower() for axis in axes), value]
        try:
            frame = pd.DataFrame(table.cells, columns=names, dtype=object)
            frames.append(frame.apply(lambda cells: pd.to_numeric(cells.str.replace(",", "."))).assign(table=number))
        except (ValueError, TypeError) as error:
            raise DataError(f"Table {number} is not numbers by {' and '.join(table.axes)}: {error}.") from error
        if table.scaling.strip().strip("0."):
            warn(f"Table {number} has the scaling factor {table.scaling.strip()}. Its values are read as written.")
    findings.fact("Layout", f"the Society of Actuaries', with {' and '.join(' × '.join(t.axes) for t in tables)}")
    long = pd.concat(frames, ignore_index=True)
    axes = [name for name in long if name not in ("table", value)]
    long = long[[*(["table"] if len(tables) > 1 else []), *axes, value]]

    if value == "q" and long["q"].max() > 1:
        kind = f"The file's content is {content.strip()!r}, and its" if content.strip() else "The file's"
        warn(
            f"{kind} values run to {long['q'].max():,g}, so they are not probabilities, although their column is "
            "called 'q'. They may be survivors, or rates per 1,000."
        )
    return long


_PACKED = re.compile(r"(\w+(?:,\w+)*)\\\w+")


def has_packed_keys(frame: pd.DataFrame) -> bool:
    name = str(frame.columns[0]) if len(frame.columns) > 1 else ""
    return "," in name and bool(_PACKED.fullmatch(name))


def unpacked(frame: pd.DataFrame) -> pd.DataFrame:
    """With a column for each key. What follows the backslash only says what runs across."""
    packed = frame.iloc[:, 0].astype(TEXT).fillna("")
    names = str(frame.columns[0]).partition("\\")[0].split(",")
    if (wrong := packed.str.count(",") != len(names) - 1).any():
        raise DataError(
            f"Line {packed.index[wrong][0]} starts with {packed[wrong].iloc[0]!r}, but the header packs the "
            f"{len(names)} keys {', '.join(names)}. Correct that line."
        )
    if taken := [name for name in names if name in frame or names.count(name) > 1]:
        raise DataError(f"The header packs the key {taken[0]!r}, which is the name of another column. Rename one.")

    findings.fact("Packed keys", ", ".join(names))
    keys = pd.DataFrame(packed.str.split(",").tolist(), frame.index, names, dtype=TEXT)
    return pd.concat([keys, frame.iloc[:, 1:]], axis=1)
