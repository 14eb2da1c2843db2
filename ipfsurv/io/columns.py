"""The one set of input checks: a user's frame, and its columns as numbers, events and factors."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, show, warn
from ipfsurv.io.cleaning.floats import as_printed, is_short
from ipfsurv.labels.levels import in_order, lookalikes, spelling
from ipfsurv.labels.names import as_names, find_name
from ipfsurv.solvers.arrays import Floats, Ints, Mask, blocks

UNSELECTED = "ipfsurv_unselected"
"""The attribute of a frame that holds the ledger of rows that were taken out of it."""


_EVENT_WORDS = {"1": 1, "0": 0, "1.0": 1, "0.0": 0, "true": 1, "false": 0, "yes": 1, "no": 0, "y": 1, "n": 0}
_CENSORING = "[a-z]*cnsr|cens|(is)?censor(ed|ing|ship)?|censur(e|a|ado|ato)?|zensiert"


def column_names(data: Any) -> list[Any]:
    if hasattr(data, "collect_schema"):
        return list(data.collect_schema().names())
    has_columns = hasattr(type(data), "schema") or hasattr(type(data), "columns")  # a Series streams Arrow too
    if isinstance(data, pd.DataFrame) or (has_columns and hasattr(data, "__arrow_c_stream__")) or is_dask(data):
        return list(data.schema.names if hasattr(data.__class__, "schema") else data.columns)
    raise DataError(
        f"Expected a pandas, Polars or Arrow table, but found {type(data).__name__}. Read a file with read_table."
    )


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "to_delayed")


def named(names: Iterable[Any]) -> list[str]:
    """The distinct column names among some options."""
    given = [name for name in names if name is not None]
    if strays := [name for name in given if not isinstance(name, str)]:
        raise DataError(
            f"Columns are given by name, as text, but found {type(strays[0]).__name__}. Put the values in the table, "
            "in a column with a text name."
        )
    return list(dict.fromkeys(given))


def select(data: Any, names: Iterable[Any]) -> pd.DataFrame:
    """The named columns of a pandas, Polars or Arrow table, without a copy, under the names as they were asked for."""
    available = column_names(data)
    found = {name: find_name(name, available) for name in named(names)}
    if is_dask(data):
        raise DataError("This needs the rows in memory. Call .compute() on the Dask DataFrame, or tabulate it first.")
    if not isinstance(data, pd.DataFrame):
        import pyarrow as pa

        from ipfsurv.io.formats.arrow import from_arrow

        distinct = list(dict.fromkeys(found.values()))
        if hasattr(data, "collect_schema"):
            data = from_arrow(data.lazy().select(distinct).collect().to_arrow())
        else:
            data = from_arrow(pa.table(data).select(distinct))
    frame = pd.DataFrame({name: data[column] for name, column in found.items()}, index=data.index, copy=False)
    if UNSELECTED in data.attrs:
        frame.attrs[UNSELECTED] = data.attrs[UNSELECTED]
    return frame


def name_rows(index: pd.Index, where: Mask) -> str:
    """Rows by their index labels; those of a file, by line."""
    count = int(np.count_nonzero(where))
    labels = listing(index[np.flatnonzero(where)[:5]]) + (f" and {count - 5:,} more" if count > 5 else "")
    return f"{'line' if index.name == 'line' else 'row'}{'s' if count > 1 else ''} {labels}"


def refuse(column: pd.Series, where: Mask, problem: str, advice: str = "Correct it, or leave the row out.") -> None:
    if where.any():
        value = column.iloc[int(np.argmax(where))]
        raise DataError(
            f"Column {column.name!r} {problem}, but has {show(value)} in {name_rows(column.index, where)}. {advice}"
        )


def is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float", "decimal")
    return pd.api.types.is_numeric_dtype(column) and column.dtype.kind not in "bc"


def is_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or (
        column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime")
    )


def numbers(column: pd.Series, *, negative: bool = True, infinite: bool = False) -> Floats:
    """Floats, with NaN where a value is missing. The array may be the caller's own: do not write to it."""
    if column.dtype.kind in "mMc" or is_dates(column):
        raise DataError(f"Column {column.name!r} must be numbers, but holds {column.dtype} values. Convert it first.")
    read = column
    if not pd.api.types.is_numeric_dtype(column):
        read = pd.to_numeric(column.astype(object), errors="coerce")
        refuse(column, (read.isna() & column.notna()).to_numpy(), "must be numbers")
    values = _doubles(read)
    runs = (values[part] for part in blocks(len(values), 1 << 19))
    lows, highs = zip((0, 0), *((np.fmin.reduce(run), np.fmax.reduce(run)) for run in runs), strict=True)
    low, high = np.nanmin(lows), np.nanmax(highs)
    if not infinite and np.isinf([low, high]).any():
        refuse(column, np.isinf(values), "must be finite")
    if not negative and low < 0:
        refuse(column, values < 0, "cannot be negative")
    return values


def _doubles(column: pd.Series) -> Floats:
    """Decimals and short floats become the doubles that they print as, so that one that prints as a break is on it."""
    dtype = column.dtype
    if is_short(dtype):
        return as_printed(column.to_numpy(getattr(dtype, "numpy_dtype", dtype), na_value=np.nan))
    if isinstance(dtype, pd.ArrowDtype) and dtype.type is Decimal:
        import pyarrow as pa

        from ipfsurv.io.formats.arrow import decimals_as_floats

        return decimals_as_floats(pa.chunked_array(pa.array(column))).to_numpy()
    return np.asarray(column, float) if isinstance(dtype, np.dtype) else column.to_numpy(float, na_value=np.nan)


def own(values: Any) -> Any:
    """A copy of what `numbers` gave, which may be the caller's array."""
    return None if values is None else values.copy()


def people(weights: Floats | None) -> Floats | None:
    """How many people each row stands for, or None for one each.

    Whole weights are counts. Others are sampling weights, which, as in R, move no knot, band or scale of time.
    """
    if weights is None:
        return None
    counts = weights if np.array_equal(weights, np.floor(weights)) else (weights > 0).astype(float)
    return None if np.all(counts == 1) else counts


def time_zone(column: pd.Series) -> Any:
    """None for dates without one. Python's datetimes can each have their own, and then it is the first's."""
    if column.dtype == object:
        return getattr(next(iter(column.dropna()), None), "tzinfo", None)
    return getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz", None)


def days(column: pd.Series, zone: Any = None) -> Floats:
    """Dates as days since 1970. Those in a time zone go by the wall clock of `zone`, or else of their own."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    if not is_dates(column):
        raise DataError(
            f"Column {column.name!r} must be dates like the others, but holds {column.dtype} values. Convert it with "
            "pandas.to_datetime, or read the file with read_table."
        )
    if (own_zone := time_zone(column)) is not None:
        instants = (
            column.astype("datetime64[us, UTC]") if column.dtype.kind == "M" else pd.to_datetime(column, utc=True)
        )
        column = instants.dt.tz_convert(zone or own_zone).dt.tz_localize(None)
    stamps = column.astype("datetime64[us]").to_numpy()
    return np.where(np.isnat(stamps), np.nan, stamps.view(np.int64) / 86_400e6)


def events(column: pd.Series, event_values: Any) -> tuple[Mask, Mask | None]:
    """Which rows end in a death, and which do not say (None if all do)."""
    quick = _small_integers(column) if event_values is None else None
    if quick is not None and list(quick.labels) == [0, 1]:
        return quick.codes.view(bool), None
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = Factor(column.cat.categories, column.cat.codes.to_numpy()).used()
        codes, found = used.codes, used.labels
    else:
        codes, found = pd.factorize(column)
    if event_values is None:
        meaning = [_EVENT_WORDS.get(str(value).strip().lower()) for value in found]
        if None in meaning:
            raise DataError(
                f"Column {column.name!r} has the codes {listing(sorted(found, key=str))}, so it is not clear which "
                "mean a death. Name them with event_values= (--event-values)."
            )
    else:
        wanted = {spelling(value) for value in event_list(event_values)}
        meaning = [spelling(value) in wanted for value in found]
        if isinstance(column.dtype, pd.CategoricalDtype):
            _refuse_codes_for_labels(column, event_list(event_values))
    return np.array([*meaning, 0], bool)[codes], codes < 0 if codes.min(initial=0) < 0 else None


def _refuse_codes_for_labels(column: pd.Series, event_values: list[Any]) -> None:
    """A labelled column of Stata, SPSS or R is read as its labels, which no code can match."""

    def is_code(value: Any) -> bool:
        return re.fullmatch("-?[0-9]+", spelling(value)) is not None

    labels = list(column.cat.categories)
    in_words = any(not re.search("[0-9]", str(label)) for label in labels) and not any(map(is_code, labels))
    if len(labels) > 1 and in_words and event_values and all(map(is_code, event_values)):
        raise DataError(
            f"Column {column.name!r} holds the labels {listing(labels, 20)}, not codes such as "
            f"{listing(event_values)}. Name the labels that mean a death in event_values= (--event-values)."
        )


def looks_like_censoring(name: str) -> bool:
    """Whether a column is named as a flag of those who did not die, such as CNSR or is_censored."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return any(re.fullmatch(_CENSORING, word) for word in words) and not {"not", "non", "no", "un"} & set(words)


def event_list(event_values: Any) -> list[Any]:
    return as_names(event_values) if isinstance(event_values, Iterable) else [event_values]


@dataclass(frozen=True, eq=False)
class Factor:
    """Each row's place among the labels, or −1 where it is missing."""

    labels: pd.Index
    codes: Ints

    def used(self) -> "Factor":
        """Without the levels that no row has."""
        seen = np.zeros(len(self.labels) + 1, bool)
        for part in blocks(len(self.codes)):
            seen[self.codes[part]] = True
            if seen[:-1].all():
                return self
        renumbered = np.append(np.cumsum(seen[:-1]) - 1, -1).astype(self.codes.dtype)
        return Factor(self.labels[seen[:-1]], renumbered[self.codes])


def plain_labels(labels: Any) -> pd.Index:
    """Labels of one type that xarray and NetCDF can hold."""
    index = pd.Index(list(labels), tupleize_cols=False)
    if index.dtype.kind == "f" and len(index) and np.all(np.abs(index) < 2**53) and np.all(index % 1 == 0):
        return index.astype(np.int64)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufM":
        return index
    return pd.Index([str(label) for label in labels], dtype=object)


def _small_integers(column: pd.Series) -> Factor | None:
    """Whole numbers from 0 are their own codes, at the cost of one reading of the column."""
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and column.dtype.isnative):
        return None
    values, codes, top = column.to_numpy(), np.empty(len(column), np.int8), 0
    for part in blocks(len(values), 1 << 19):
        top = max(top, int(values[part].view(f"u{values.itemsize}").max()))  # a negative number reads as a huge one
        if top > min(30_000, np.iinfo(values.dtype).max):
            return None
        codes = codes.astype(np.int16, copy=False) if top > 126 else codes
        codes[part] = values[part]
    return Factor(pd.Index(np.arange(top + 1)), codes).used()


def factor(column: pd.Series) -> Factor:
    """A categorical column keeps its levels and their order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.cat.codes.to_numpy(copy=True), list(column.cat.categories)
    else:
        if (quick := _small_integers(column)) is not None:
            return quick
        try:
            codes, found = pd.factorize(pd.Series(_doubles(column)) if is_short(column.dtype) else column)
        except TypeError as error:
            raise DataError(f"Column {column.name!r} holds values that cannot be levels ({error}).") from error
        labels = in_order(list(found))
        codes = np.append(pd.Index(labels, tupleize_cols=False).get_indexer(found), -1).astype(np.int32)[codes]
    plain = plain_labels(labels)
    if not plain.is_unique:
        raise DataError(
            f"Column {column.name!r} mixes text and numbers that read alike: {listing(labels)}. Use one type."
        )
    return Factor(plain, codes)


def warn_of_lookalikes(name: str, labels: pd.Index) -> None:
    if labels.dtype.kind == "O" and (groups := lookalikes(labels)):
        warn(
            f"Column {name!r} has levels that differ only by case or spaces, and are kept apart: "
            f"{'; '.join(listing(group) for group in groups[:5])}. If they are one group, give them one spelling."
        )


def patterns(factors: Sequence[Ints], count: int) -> tuple[Ints, Ints]:
    """Each row's combination of levels, among those that occur; and one row with each."""
    pattern, size = np.zeros(count, np.int64), 1
    for codes in factors:
        if size * (levels := int(codes.max()) + 1) > 2**62:
            pattern, size = pd.factorize(pattern)[0], count
        pattern, size = pattern * levels + codes, size * levels
    pattern, distinct = pd.factorize(pattern)
    members = np.empty(len(distinct), np.intp)
    members[pattern] = np.arange(count)
    return pattern, members
