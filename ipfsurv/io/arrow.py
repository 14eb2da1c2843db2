"""Arrow's types as pandas columns, with no value changed."""

from collections.abc import Collection

import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ipfsurv.io.distinct import TEXT

EXACT = 2**53
"""A double holds every whole number up to this."""


def from_arrow(table: pa.Table, long_integers: Collection[str] = ()) -> pd.DataFrame:
    """With decimals as floats, dates as datetimes, and text left in Arrow.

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
    """In a type that pandas takes as it is."""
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
    """Whole decimals that a double would round, as integers or else as text. None for any other decimals."""
    if column.type.scale != 0 or column.type.precision < 16 or _fits_a_double(column):
        return None
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return column.cast(pa.string())


def decimals_as_floats(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The nearest doubles. Arrow's own cast can miss by one place, and so put 0.3 past a break at 0.3."""
    kind = column.type
    if kind.bit_width == 128 and 0 <= kind.scale <= 22:
        whole = pa.decimal128(kind.precision, 0)
        digits = pa.chunked_array([chunk.view(whole) for chunk in column.chunks], whole).cast(pa.float64())
        if _fits_a_double(digits):
            return compute.divide(digits, float(10**kind.scale))
    return column.cast(pa.string()).cast(pa.float64())
