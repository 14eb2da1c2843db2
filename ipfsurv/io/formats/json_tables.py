"""Read tables in JSON: records, columns, pandas' orientations, JSON lines, and the cubes of statistical offices."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ipfsurv.errors import DataError, SizeError, listing, warn
from ipfsurv.io.cleaning.categories import distinct_labels
from ipfsurv.io.cleaning.distinct import TEXT
from ipfsurv.io.files import AROUND_JSON, find_encoding
from ipfsurv.io.formats.arrow import from_arrow
from ipfsurv.io.options import ReadOptions, choose_table
from ipfsurv.labels.names import as_names, match_name
from ipfsurv.solvers.arrays import Ints

Columns = dict[str, Sequence[Any]]

_MOST_CELLS = 20_000_000
"""A JSON-stat cube may have this many cells. A small file can declare one of any size."""


class _Dimension(list[str]):
    """These are the labels of a JSON-stat cube's cells along one dimension, which also has its `levels` in order."""

    def __init__(self, levels: list[str], places: Ints) -> None:
        super().__init__(np.array(levels, object)[places].tolist())
        self.levels = levels


def read_json(path: Path, options: ReadOptions) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Read a table, and the levels of the columns that it declares to be categories.

    Numbers and booleans keep their types. Any other column with text in it is to be cleaned as in a CSV file.
    """
    try:
        tables = dict(_tables(_parse(path, options), ""))
    except (DataError, SizeError, UnicodeError):
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(f"{path.name} is JSON, but its table is malformed ({error!r}). Export it again.") from error
    if not tables:
        raise DataError(f"{path.name} is JSON, but holds no table. Give a list of records, or columns of one length.")

    sheet = None if "" in tables else options.sheet  # a file that is itself the table has no names to choose from
    columns = tables[choose_table(tables, sheet, path.name)]
    levels = {name: values.levels for name, values in columns.items() if isinstance(values, _Dimension)}

    verbatim = [match_name(name, columns) for name in as_names(options.text)]
    frame = pd.DataFrame({name: _typed(values, name in verbatim) for name, values in columns.items()})
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), levels


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make an object of JSON. Of two values under one key, Python would keep the last in silence."""
    made = dict(pairs)
    if len(made) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise DataError(f"An object of the JSON file has the key {key!r} twice. Give each column its own name.")
    return made


def _parse(path: Path, options: ReadOptions) -> Any:
    """Parse the file as one document, or else as a list of documents with one on each line."""
    text = path.read_text(find_encoding(path, options.encoding, has_lines=False)).removeprefix("\ufeff")
    text = AROUND_JSON.sub(lambda found: "\n" * found[0].count("\n"), text)  # lines keep their numbers

    try:
        return json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":  # which says that a second document follows the first
            raise _invalid(path, error.lineno, error.msg) from error

    documents = []
    decoder = json.JSONDecoder(object_pairs_hook=_object)
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                documents.append(decoder.decode(line))
        except json.JSONDecodeError as error:
            raise _invalid(path, number, error.msg) from error
    return documents


def _invalid(path: Path, line: int, problem: str) -> DataError:
    return DataError(
        f"{path.name} is not valid JSON on line {line}: {problem}. Check that it is whole, with no other text "
        "around it."
    )


def _tables(value: Any, name: str) -> Iterator[tuple[str, Columns]]:
    """Give the value if it is a table, or else the tables inside it, under names such as result.records."""
    if not value or not isinstance(value, dict | list):
        return
    if isinstance(value, dict) and value.get("class") == "collection" and "link" in value:
        yield from _collected(value)
        return

    columns = _from_object(value) if isinstance(value, dict) else _from_list(value)
    if columns is not None:
        yield name, columns
        return

    members = value.items() if isinstance(value, dict) else enumerate(value, 1)
    for key, inner in members:
        yield from _tables(inner, f"{name}.{key}" if name else str(key))


def _collected(collection: dict[str, Any]) -> Iterator[tuple[str, Columns]]:
    """Give the data sets of a JSON-stat collection under their labels. Some collections only have links to them."""
    cubes = dict(enumerate(filter(_is_json_stat, collection["link"]["item"]), 1))
    if not cubes:
        raise DataError("This JSON-stat collection lists data sets, but holds none. Download the one that you need.")

    labels = distinct_labels({number: cube.get("label") or str(number) for number, cube in cubes.items()})
    for number, cube in cubes.items():
        yield labels[number], _from_json_stat(cube)


def _from_list(value: list[Any]) -> Columns | None:
    """Read a list of records, or of rows under a row of names. Return None for any other list."""
    if _all(value, dict):
        return None if all(map(_is_json_stat, value)) else _from_records(value)
    if _all(value, list) and _all(value[0], str) and len(value) > 1:
        return _from_rows(value[0], value[1:])
    return None


def _from_object(value: dict[str, Any]) -> Columns | None:
    """Read an object in any of the layouts of a table, or return None if it has none of them."""
    if _is_json_stat(value):
        return _from_json_stat(value)
    if isinstance(value.get("data"), list) and isinstance(value.get("columns"), list):
        return _from_split(value)
    if isinstance(value.get("data"), list) and "fields" in value.get("schema", ()):
        return _from_table_schema(value)

    parts = list(value.values())
    if _all(parts, list) and all(map(_are_cells, parts)):
        if len({len(part) for part in parts}) > 1:
            lengths = {key: len(part) for key, part in value.items()}
            raise ValueError(f"columns of different lengths: {lengths}")
        return value
    if _all(parts, dict) and all(_are_cells(part.values()) for part in parts):
        return _from_nested(value)
    return None


def _all(values: Any, kind: type) -> bool:
    return all(isinstance(value, kind) for value in values)


def _are_cells(values: Any) -> bool:
    return not any(isinstance(value, dict | list) for value in values)


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Give the values of nested objects names such as address.town."""
    pairs: list[tuple[str, Any]] = []
    for key, value in record.items():
        if isinstance(value, dict):
            pairs += _flat(value, f"{prefix}{key}.").items()
        else:
            pairs.append((prefix + key, value))
    return _object(pairs)


def _free_name(name: str, columns: Columns) -> str:
    """Name a column of our own making, so that it takes the place of none of the file's."""
    while name in columns:
        name += "_"
    return name


def _from_records(records: list[dict[str, Any]]) -> Columns:
    flat = [record if _are_cells(record.values()) else _flat(record) for record in records]
    names = dict.fromkeys(name for record in flat for name in record)
    return {name: [record.get(name) for record in flat] for name in names}


def _from_rows(names: list[Any], rows: list[list[Any]]) -> Columns:
    if len(set(map(str, names))) < len(names):
        raise ValueError("two columns have one name")
    for number, row in enumerate(rows, 1):
        if len(row) != len(names):
            raise ValueError(f"row {number} has {len(row)} values for {len(names)} columns")
    return {str(name): [row[i] for row in rows] for i, name in enumerate(names)}


def _with_index(labels: Sequence[Any], columns: Columns) -> Columns:
    """Put the labels of the rows in a first column, unless they only count from 0."""
    if [str(label) for label in labels] == [str(row) for row in range(len(labels))]:
        return columns
    if any(len(values) != len(labels) for values in columns.values()):
        raise ValueError("the index and the data differ in length")

    name = "level_0" if "index" in columns else "index"  # as pandas names it
    return {_free_name(name, columns): labels} | columns


def _from_nested(value: dict[str, dict[str, Any]]) -> Columns:
    """Read pandas' "columns" orientation, or its "index" one. The file does not say which it is."""
    inner = list(dict.fromkeys(key for part in value.values() for key in part))
    by_outer: Columns = {name: [part.get(key) for key in inner] for name, part in value.items()}
    if all(map(str.isdigit, inner)):
        return _with_index(inner, by_outer)

    # A column has values of one type, where a row may have several.
    by_inner = _from_records(list(value.values()))
    if all(map(str.isdigit, value)) or _mixed_share(by_inner) < _mixed_share(by_outer):
        return _with_index(list(value), by_inner)

    if len(value) > len(inner) and _mixed_share(by_inner) == _mixed_share(by_outer):
        warn(
            f"The outer keys of the JSON file, {listing(value, 3)}, are read as its columns. If they are its rows, "
            "write it as a list of records."
        )
    return _with_index(inner, by_outer)


def _mixed_share(columns: Columns) -> float:
    """Return the share of the columns that hold values of more than one type."""
    return float(np.mean([len(set(map(type, values)) - {type(None)}) > 1 for values in columns.values()]))


def _from_split(value: dict[str, Any]) -> Columns:
    """Read pandas' "split" orientation, or PxWeb's, in which a row is its keys and then its values."""
    names, rows = value["columns"], value["data"]
    if names and _all(names, dict):
        ordered = sorted(names, key=lambda column: column["type"] == "c")  # "c" marks a column of values
        return _from_rows([column["text"] for column in ordered], [row["key"] + row["values"] for row in rows])
    if rows and _all(rows, dict):
        return _with_index(value.get("index", []), _from_records(rows))
    return _with_index(value.get("index", []), _from_rows(names, rows))


def _from_table_schema(value: dict[str, Any]) -> Columns:
    """Read pandas' "table" orientation, which also gives the order of categories."""
    columns: Columns = {}
    for field in value["schema"]["fields"]:
        name = str(field["name"])
        cells = [record.get(name) for record in value["data"]]
        levels = field.get("constraints", {}).get("enum")

        if levels is not None and (strays := set(cells) - {None, *levels}):
            raise ValueError(f"{name} has {listing(strays)}, which its schema does not allow")

        only_counts_rows = name == "index" and cells == list(range(len(cells)))
        if not only_counts_rows:
            columns[name] = cells if levels is None else pd.Categorical(cells, levels, field.get("ordered", False))
    return columns


def _is_json_stat(value: dict[str, Any]) -> bool:
    return "value" in value and isinstance(value.get("dimension"), dict)


def _from_json_stat(cube: dict[str, Any]) -> Columns:
    """Read a JSON-stat cube as a row for each cell. The last dimension varies fastest."""
    shape = cube if "id" in cube else cube["dimension"]  # version 1 has id and size among the dimensions
    levels = {name: _category_labels(cube["dimension"][name]["category"]) for name in shape["id"]}
    sizes = [len(labels) for labels in levels.values()]

    cells = prod(sizes)
    if cells > _MOST_CELLS:
        raise SizeError(f"This JSON-stat cube has {cells:,} cells, and the limit is {_MOST_CELLS:,}. Ask for a part.")
    if sizes != shape["size"]:
        raise DataError(f"This JSON-stat cube has the size {shape['size']}, but {sizes} categories. Download it again.")

    places = np.unravel_index(np.arange(cells), sizes)
    columns: Columns = {name: _Dimension(levels[name], place) for name, place in zip(levels, places, strict=True)}
    columns[_free_name("value", columns)] = _by_cell(cube["value"], cells)

    # One status for the whole cube tells no cell from another.
    status = cube.get("status")
    if (isinstance(status, dict) and status) or (isinstance(status, list) and len(status) > 1):
        columns[_free_name("status", columns)] = _by_cell(status, cells)
    return columns


def _category_labels(category: dict[str, Any]) -> list[str]:
    """List a dimension's labels in the order of its index. Two that are alike are told apart by their codes."""
    names = category.get("label", {})
    index = category.get("index", list(names))
    codes = sorted(index, key=lambda code: index[code]) if isinstance(index, dict) else index
    return list(distinct_labels({code: str(names.get(code, code)) for code in codes}).values())


def _by_cell(values: list[Any] | dict[str, Any], cells: int) -> list[Any]:
    """Return a value for each cell. A sparse cube gives only some, each under the number of its cell."""
    if isinstance(values, list):
        if len(values) != cells:
            raise ValueError(f"{len(values)} values for {cells} cells")
        return values

    full = [None] * cells
    for place, value in values.items():
        if int(place) < 0:
            raise ValueError(f"a value for the cell {place}")
        full[int(place)] = value
    return full


def _typed(values: Sequence[Any], verbatim: bool) -> pd.Series:
    """Make a column of numbers or of booleans if that is all there is, and otherwise of text."""
    if isinstance(values, pd.Categorical):
        return pd.Series(values)

    kinds = set(map(type, values)) - {type(None)}
    if not verbatim and (kinds <= {int, float} or kinds == {bool}):
        with suppress(pa.ArrowException, OverflowError):  # numbers too long for 64 bits stay as they are written
            return from_arrow(pa.table({"cells": pa.array(values, None if kinds else pa.float64())}))["cells"]
    return pd.Series([value if isinstance(value, str) else _as_text(value) for value in values], dtype=TEXT)


def _as_text(value: Any) -> str:
    return "" if value is None else json.dumps(value, ensure_ascii=False)
