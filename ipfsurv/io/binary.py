"""Excel, Parquet, Stata, SAS and SPSS files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ipfsurv.errors import DataError, listing, require, warn
from ipfsurv.io.distinct import TEXT
from ipfsurv.io.options import ReadOptions, as_names, find_name

STATISTICAL = {
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}
PARQUET_ROWS = 1 << 20
"""Read at a time: tens of megabytes, against which the cost of a part is small."""


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table or batch, with decimals as floats, dates as datetimes, and text left in Arrow."""
    import pyarrow as pa

    for i, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):
            table = table.set_column(i, field.name, table.column(i).cast(pa.float64()))
    text = dict.fromkeys([pa.string(), pa.large_string()], pd.api.types.pandas_dtype(TEXT))
    return table.to_pandas(date_as_object=False, split_blocks=True, ignore_metadata=True, types_mapper=text.get)


def read_parquet(path: Path, options: ReadOptions) -> Iterator[tuple[pd.DataFrame, float]]:
    """A file, or a folder of them; only the wanted columns are read."""
    import pyarrow as pa
    from pyarrow import dataset

    try:
        source = dataset.dataset(path, format="parquet", partitioning="hive")
        names = [name for name in source.schema.names if not name.startswith(("__index_level", "__null_dask"))]
        if options.columns is not None:
            names = list(dict.fromkeys(find_name(name, names) for name in [*options.columns, *as_names(options.text)]))
        total, done = source.count_rows(), 0
        for batch in _batches(source, names) if total else [source.schema.empty_table().select(names)]:
            frame = from_arrow(batch)
            frame.index = pd.RangeIndex(done, done := done + len(frame))
            yield frame, done / max(total, 1)
    except pa.ArrowException as error:
        raise DataError(f"{path.name} cannot be read as Parquet: {error}") from error


def _batches(source: Any, names: list[str]) -> Iterator[Any]:
    """One file at a time, since a scan of the whole data set reads ahead without bound."""
    import pyarrow as pa
    from pyarrow import dataset, parquet

    for fragment in source.get_fragments():
        keys = dataset.get_partition_keys(fragment.partition_expression)
        with parquet.ParquetFile(fragment.path, buffer_size=1 << 22, pre_buffer=False) as file:
            stored = [name for name in names if name in file.schema_arrow.names]
            for batch in file.iter_batches(PARQUET_ROWS, columns=stored):
                columns = [batch[name] if name in stored else pa.repeat(keys.get(name), len(batch)) for name in names]
                yield pa.table(columns, names=names)


def read_statistical(path: Path, suffix: str, options: ReadOptions) -> pd.DataFrame:
    """Value labels become categories in the order of their codes; declared missing codes become missing."""
    pyreadstat = require("pyreadstat", "stats", "Reading Stata, SAS and SPSS files")
    extra: dict[str, Any] = {"encoding": options.encoding} if options.encoding and suffix != ".por" else {}
    if suffix == ".sas7bdat" and path.with_suffix(".sas7bcat").exists():
        extra["catalog_file"] = str(path.with_suffix(".sas7bcat"))
    try:
        frame, meta = getattr(pyreadstat, STATISTICAL[suffix])(str(path), **extra)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise DataError(f"{path.name} cannot be read as a {suffix} file: {error}.") from error
    for name in frame.columns:
        kind = pd.api.types.infer_dtype(frame[name])
        if kind in ("date", "datetime"):
            frame[name] = frame[name].astype("datetime64[us]")
        elif kind in ("integer", "floating", "mixed-integer-float"):
            frame[name] = pd.to_numeric(frame[name])
        if labels := meta.variable_value_labels.get(name):
            frame[name] = _labelled(frame[name], labels)
        if frame[name].dtype.kind == "f" and (frame[name] % 1 == 0).all() and frame[name].abs().max() < 2**53:
            frame[name] = frame[name].astype("int64")
    return frame


def _labelled(codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    present = sorted(code for code in codes.dropna().unique() if code != "")
    named = {code: labels[code].strip() for code in present if code in labels}
    if len(named) < len(present):
        if named:
            warn(
                f"Column {codes.name!r} has labels for only some values ({listing(named.values())}), "
                "so it keeps its codes. If any of those stands for missing, recode it."
            )
        return codes
    texts = list(named.values())
    names = {code: f"{text} ({code})" if texts.count(text) > 1 else text for code, text in named.items()}
    return pd.Series(pd.Categorical(codes.map(names), list(names.values())), index=codes.index)
