"""Convert Arrow's types to pandas columns, and read its binary files: Parquet, alone or as a folder, and Feather."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from json import JSONDecodeError
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ipfsurv.errors import DataError, listing, warn
from ipfsurv.io.cleaning.distinct import TEXT
from ipfsurv.io.cleaning.floats import as_printed
from ipfsurv.io.options import ReadOptions
from ipfsurv.labels.names import as_names, find_name, match_name

EXACT = 2**53
"""A double holds every whole number up to this."""
_EXACT_DIGITS = 15
_EXACT_POWER_OF_TEN = 22
"""A double holds 10²², and every smaller power of ten, exactly."""


def from_arrow(table: pa.Table, long_integers: Collection[str] = ()) -> pd.DataFrame:
    """Convert a table to pandas, with decimals as floats, dates as datetimes, and text left in Arrow.

    Whole numbers with nulls become floats unless that would round them, or they are among the `long_integers`.
    """
    table = pa.table([_plain(column) for column in table.columns], names=table.column_names)
    text = dict.fromkeys([pa.string(), pa.large_string()], pd.api.types.pandas_dtype(TEXT))
    frame = table.to_pandas(date_as_object=False, split_blocks=True, ignore_metadata=True, types_mapper=text.get)

    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    for i, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if column.type in nullable and column.null_count and (name in long_integers or not _fits_a_double(column)):
            frame.isetitem(i, column.to_pandas(types_mapper=nullable.get))
    return frame


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cast a column to a type that pandas takes as it is."""
    kind = column.type
    if pa.types.is_decimal(kind):
        return _decimal_ids(column) or decimals_as_floats(column)
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())

    if pa.types.is_dictionary(kind) and (pa.types.is_string_view(kind.value_type) or kind.index_type == pa.uint32()):
        levels = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
        return column.cast(pa.dictionary(pa.int32(), levels, kind.ordered))
    return column


def _fits_a_double(whole: pa.ChunkedArray) -> bool:
    return all(abs(end or 0) < EXACT for end in compute.min_max(whole).as_py().values())


def _decimal_ids(column: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Return whole decimals that a double would round as integers, or else as text. Return None for any others."""
    if column.type.scale != 0 or column.type.precision <= _EXACT_DIGITS or _fits_a_double(column):
        return None
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return column.cast(pa.string())


def decimals_as_floats(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the nearest doubles. Arrow's own cast can miss by one place, and so put 0.3 past a break at 0.3."""
    kind = column.type

    # Dividing one exact double by another gives the nearest double, and is quicker than going by way of text.
    if kind.bit_width == 128 and 0 <= kind.scale <= _EXACT_POWER_OF_TEN:
        whole = pa.decimal128(kind.precision, 0)
        digits = pa.chunked_array([chunk.view(whole) for chunk in column.chunks], whole).cast(pa.float64())
        if _fits_a_double(digits):
            return compute.divide(digits, float(10**kind.scale))
    return column.cast(pa.string()).cast(pa.float64())


PARQUET_ROWS = 1 << 20
"""This many rows are read at a time. They are tens of megabytes, against which the cost of a part is small."""
_BUFFER_BYTES = 1 << 22
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
"""The name of a folder has this for a missing value."""
_INTEGER_KEY = "0[0-9]?|-?[1-9][0-9]{0,17}"
"""This matches 0, 00 to 09, and whole numbers without padding that fit in 64 bits."""
_DAYS_IN_A_MONTH = 31
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
"""These folders say which of the files beside them are current."""


@dataclass(frozen=True)
class Piece:
    """A piece is some row groups of one Parquet file, with all that is needed to read them on another machine."""

    path: Path
    row_groups: range
    first_row: int
    """This counts from the start of the file."""
    rows: int
    schema: pa.Schema
    """These are the wanted columns, in the types that all the files share."""
    keys: dict[str, Any]
    """These are the values that the names of its folders give, as in year=2020."""
    ranges: dict[str, range]
    """pandas stores a named index of evenly spaced numbers as a range, and not as a column."""
    long_integers: frozenset[str] = frozenset()
    """These columns have, in some piece, whole numbers that a double would round."""

    def frames(self) -> Iterator[pd.DataFrame]:
        """Read the piece a batch at a time, indexed by row of the file. An empty piece still gives its columns."""
        if not self.rows:
            yield from_arrow(self.schema.empty_table())
            return

        with _reading(self.path, "Parquet"), _open(self.path) as file:
            stored = [name for name in self.schema.names if name in file.schema_arrow.names]
            start = self.first_row
            for batch in file.iter_batches(PARQUET_ROWS, row_groups=self.row_groups, columns=stored):
                columns = [self._column(field, batch, start) for field in self.schema]
                frame = from_arrow(pa.table(columns, names=self.schema.names), self.long_integers)
                frame.index = pd.RangeIndex(start, start + len(batch))
                start += len(batch)
                yield frame

    def _column(self, field: pa.Field, batch: pa.RecordBatch, start: int) -> pa.Array:
        """Return a column in the shared type. One that is not stored is an index, a folder's key, or missing."""
        if field.name in batch.schema.names:
            stored = batch[field.name]
            if pa.types.is_float32(stored.type) and pa.types.is_float64(field.type):
                return pa.array(as_printed(stored.to_numpy(zero_copy_only=False)))
            return stored if stored.type == field.type else stored.cast(field.type)

        if field.name in self.ranges:
            return pa.array(self.ranges[field.name][start : start + len(batch)], field.type)
        return pa.repeat(pa.scalar(self.keys.get(field.name)).cast(field.type), len(batch))


def read_parquet(path: Path, options: ReadOptions) -> Iterator[tuple[pd.DataFrame, float]]:
    """Read the wanted columns of a file or a folder, in frames that each come with the share of rows read so far."""
    pieces = parquet_pieces(path, options)
    total = sum(piece.rows for piece in pieces)

    done = 0
    for piece in pieces:
        for frame in piece.frames():
            frame.index = pd.RangeIndex(done, done + len(frame))
            done += len(frame)
            yield frame, done / max(total, 1)


def parquet_pieces(path: Path, options: ReadOptions) -> list[Piece]:
    """Divide a file or a folder into one or more pieces, of about `PARQUET_ROWS` rows where the row groups allow."""
    files = _parquet_files(path) if path.is_dir() else [path]
    keys = _partition_keys([file.relative_to(path).parent for file in files], options)

    pieces: list[Piece] = []
    schemas = []
    for file, own_keys in zip(files, keys, strict=True):
        with _reading(file, "Parquet"), _open(file) as opened:
            own = _pieces_of(file, opened, own_keys)
        pieces += own
        schemas.append(own[0].schema)

    schema = _shared_schema(files, schemas, options)
    in_parts = len(pieces) > 1 or pieces[0].rows > PARQUET_ROWS
    with _reading(path, "Parquet"):
        long_integers = frozenset(_long_integers(files, schema) if in_parts else ())

    pieces = [piece for piece in pieces if piece.rows] or pieces[:1]
    return [replace(piece, schema=schema, long_integers=long_integers) for piece in pieces]


def read_feather(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read Feather, whose version 2 is Arrow's IPC file, or an IPC stream."""
    from pyarrow import feather

    with _reading(path, "Feather or Arrow IPC"), pa.OSFile(str(path)) as file:
        is_stream = file.read(4) == b"\xff\xff\xff\xff"
        file.seek(0)
        if is_stream:
            table = pa.ipc.open_stream(file).read_all()
        elif file.read_at(6, 0) == b"ARROW1":
            table = pa.ipc.open_file(file).read_all()
        else:
            table = feather.read_table(path)  # version 1

        for name, values in _named_ranges(table.schema, len(table)).items():
            table = table.append_column(name, pa.array(values, pa.int64()))
        _warn_of_unnamed_labels(table.schema, options)
        return from_arrow(table.select(_wanted(table.column_names, options)))


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, JSONDecodeError) as error:  # pandas describes its index in JSON
        raise DataError(f"{path.name} cannot be read as {kind}: {error}") from error


def _open(path: Path) -> Any:
    """Open a Parquet file. Spark's INT96 times are read in microseconds, since nanoseconds span only 1677 to 2262."""
    from pyarrow import parquet

    return parquet.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False, coerce_int96_timestamp_unit="us")


def _wanted(stored: Sequence[str], options: ReadOptions) -> list[str]:
    """List the columns to read. Those in which pandas and Dask store an index without a name are not data."""
    names = [name for name in stored if not name.startswith(("__index_level", "__null_dask"))]
    asked = names if options.columns is None else [*options.columns, *as_names(options.text)]
    return list(dict.fromkeys(find_name(name, names) for name in asked))


def _warn_of_unnamed_labels(schema: pa.Schema, options: ReadOptions) -> None:
    """An index without a name is mostly what is left of row numbers. One of text may be the rows' only labels."""
    indexes = [field.type for field in schema if field.name.startswith("__index_level")]
    if options.columns is None and not all(map(pa.types.is_integer, indexes)):
        warn("The file has an index without a name, which is left out. To read it, name it before writing the file.")


def _named_ranges(schema: pa.Schema, rows: int) -> dict[str, range]:
    """Find any named index that pandas stored as a start, a stop and a step, and that still fits the rows."""
    ranges = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") is not None:
            ranges[str(index["name"])] = range(index["start"], index["stop"], index["step"])
    return {name: values for name, values in ranges.items() if len(values) == rows and name not in schema.names}


def _parquet_files(folder: Path) -> list[Path]:
    """List the data files under a folder, in the order of their paths."""
    for log, system in _TABLE_LOGS.items():
        if (folder / log).is_dir():
            raise DataError(
                f"{folder.name} is a {system} table, whose files may hold deleted rows. Export it as plain Parquet."
            )

    files = sorted(_data_files(folder), key=str)
    if not files:
        raise DataError(f"The folder {folder.name} has no Parquet files. Name a file, or a folder of them.")
    return files


def _data_files(folder: Path) -> Iterator[Path]:
    """Walk a folder, and pass over what writers leave there, such as _SUCCESS. A folder such as _arm=a is data."""
    for entry in folder.iterdir():
        hidden = entry.name.startswith((".", "_"))
        if entry.is_dir() and ("=" in entry.name or not hidden):
            yield from _data_files(entry)
        elif not hidden:
            yield entry


def _partition_keys(folders: Sequence[Path], options: ReadOptions) -> list[dict[str, Any]]:
    """Return, for each file, the values in a path such as year=2020/sex=F, as Arrow scalars."""
    written = [_written_keys(folder) for folder in folders]
    names = list(dict.fromkeys(name for keys in written for name in keys))
    verbatim = [match_name(name, names) for name in as_names(options.text)]

    typed: list[dict[str, Any]] = [{} for _ in folders]
    for name in names:
        texts = [None if keys.get(name, _NULL_KEY) == _NULL_KEY else keys[name] for keys in written]
        kind = pa.string() if name in verbatim else _key_type({text for text in texts if text is not None})
        for keys, value in zip(typed, pa.array(texts, pa.string()).cast(kind), strict=True):
            keys[name] = value
    return typed


def _written_keys(folder: Path) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in folder.parts if "=" in part)
    return {unquote(name): unquote(value) for name, value in pairs}


def _key_type(texts: set[str]) -> pa.DataType:
    """Choose text or integers. Keys that are padded with zeros are codes, unless they could be months or days."""
    if not all(re.fullmatch(_INTEGER_KEY, text) for text in texts):
        return pa.string()

    numbers = {int(text) for text in texts}
    is_padded = any(text != str(int(text)) for text in texts)
    would_merge = len(numbers) < len(texts)  # as 1 and 01 would
    if would_merge or (is_padded and max(numbers) > _DAYS_IN_A_MONTH):
        return pa.string()
    return pa.int64()


def _pieces_of(path: Path, file: Any, keys: dict[str, Any]) -> list[Piece]:
    """Divide one file into pieces. They have its own schema, with columns added for its index and its folders' keys."""
    stored = file.schema_arrow
    ranges = _named_ranges(stored, file.metadata.num_rows)
    added = dict.fromkeys(ranges, pa.int64()) | {name: value.type for name, value in keys.items()}
    added_fields = [pa.field(name, kind) for name, kind in added.items() if name not in stored.names]
    schema = pa.schema([*stored, *added_fields])
    values = {name: value.as_py() for name, value in keys.items()}

    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    pieces = []
    first_group = first_row = rows = 0
    for end, group in enumerate(groups, 1):
        rows += group.num_rows
        if rows >= PARQUET_ROWS or end == len(groups):
            pieces.append(Piece(path, range(first_group, end), first_row, rows, schema, values, ranges))
            first_group = end
            first_row += rows
            rows = 0
    return pieces or [Piece(path, range(0), 0, 0, schema, values, ranges)]


def _long_integers(files: Sequence[Path], schema: pa.Schema) -> Iterator[str]:
    """Find the columns that doubles would round, before reading, so that no part of them is read as doubles.

    The statistics of the row groups settle this for most columns, with no row read.
    """
    from pyarrow import dataset

    whole = pa.schema([field for field in schema if field.type in (pa.int64(), pa.uint64())])
    source = dataset.dataset([str(file) for file in files], whole, format="parquet")

    for field in whole:
        long = dataset.field(field.name) >= pa.scalar(EXACT, field.type)
        if field.type == pa.int64():
            long |= dataset.field(field.name) <= -EXACT

        scanners = (file.scanner(whole, columns=[], filter=long) for file in source.get_fragments())
        if any(scanner.head(1).num_rows for scanner in scanners):
            yield field.name


def _shared_schema(files: Sequence[Path], schemas: Sequence[pa.Schema], options: ReadOptions) -> pa.Schema:
    """Return every wanted column of any file, in a type that holds its values in all of them."""
    types: dict[str, dict[Path, pa.DataType]] = {}
    for file, schema in zip(files, schemas, strict=True):
        if len(set(schema.names)) < len(schema.names):
            raise DataError(f"{file.name} has two columns of one name, among {listing(schema.names)}. Rename one.")
        for field in schema:
            types.setdefault(field.name, {})[file] = field.type

    _warn_of_unnamed_labels(schemas[0], options)
    names = _wanted(list(types), options)
    for name in names:
        without = [file.name for file in files if file not in types[name]]
        if without:
            warn(f"Column {name!r} is not in {listing(without, 3)}, so it is missing in those rows.")
    return pa.schema([(name, _shared_type(name, types[name])) for name in names])


def _shared_type(name: str, types: dict[Path, pa.DataType]) -> pa.DataType:
    """Return the widest of the types that a column has in the files, or refuse it if none holds them all."""
    examples = {kind: file.name for file, kind in types.items()}
    if len(examples) == 1:
        return next(iter(examples))

    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in examples]
    try:
        return pa.unify_schemas([pa.schema([(name, kind)]) for kind in plain], promote_options="permissive")[0].type
    except pa.ArrowException as error:
        found = " and ".join(f"{kind} in {file}" for kind, file in examples.items())
        raise DataError(f"Column {name!r} is {found}. Write the files with one type.") from error
