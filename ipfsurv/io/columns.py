"""Read a user's table, with the one set of input checks.

`select` takes the named columns of any kind of table into pandas. `numbers`, `days`, `events` and `factor` then turn a
column into arrays, or raise a DataError that names the column and says what is wrong with it.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from decimal import Decimal
from typing import Any, overload

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, show, warn
from ipfsurv.io.cleaning.floats import as_printed, is_short
from ipfsurv.labels.levels import in_order, lookalikes, spelling
from ipfsurv.labels.names import as_names, find_name
from ipfsurv.solvers.arrays import Floats, Ints, Mask, blocks
from ipfsurv.types import EventValues
from ipfsurv.wording import either, option

UNSELECTED = "ipfsurv_unselected"
"""This attribute of a frame holds the ledger of rows that were taken out of it."""

_EVENT_WORDS = {"1": 1, "0": 0, "yes": 1, "no": 0, "y": 1, "n": 0}
"""These values of an event column, as `spelling` gives them, need no `event_values`. Those that map to 1 are deaths."""

_ROWS_NAMED = 5
"""A message names this many rows, and counts the rest."""
_SCANNED_ROWS = 1 << 19
"""A column is scanned this many rows at a time, so that a second look at them finds them in the cache."""
_MICROSECONDS_A_DAY = 86_400e6
_EXACT_INTEGERS = 2**53
"""Below this, a float can hold every whole number."""
_MOST_INT8, _MOST_INT16 = 126, 30_000
"""Codes up to these, and the count of their levels, fit in 8 and in 16 bits."""
_MOST_PATTERNS = 2**62
"""This many combinations of levels can safely be numbered in 64 bits."""


def column_names(data: Any) -> list[Any]:
    """List the columns of a pandas, Polars, Arrow or Dask table, and refuse anything else."""
    if hasattr(data, "collect_schema"):  # Polars, eager or lazy
        return list(data.collect_schema().names())

    # A Series streams Arrow too, so a table must also have columns.
    has_columns = hasattr(type(data), "schema") or hasattr(type(data), "columns")
    is_table = isinstance(data, pd.DataFrame) or (has_columns and hasattr(data, "__arrow_c_stream__")) or is_dask(data)
    if not is_table:
        raise DataError(
            f"Expected a pandas, Polars or Arrow table, but found {type(data).__name__}. Read a file with read_table."
        )

    # The class is asked, since a pandas frame has an attribute for any column that is called "schema".
    if hasattr(data.__class__, "schema"):
        return list(data.schema.names)
    return list(data.columns)


def is_dask(data: object) -> bool:
    """Say whether this is a Dask collection, without importing Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "to_delayed")


def named(names: Iterable[object]) -> list[str]:
    """List the distinct column names among some options, of which any may be None."""
    given = []
    for name in names:
        if isinstance(name, str):
            given.append(name)
        elif name is not None:
            raise DataError(
                f"Columns are given by name, as text, but found {type(name).__name__}. Put the values in the table, "
                "in a column with a text name."
            )
    return list(dict.fromkeys(given))


def select(data: Any, names: Iterable[object]) -> pd.DataFrame:
    """Take columns of a pandas, Polars or Arrow table, without a copy, under the names as they were asked for."""
    available = column_names(data)
    found = {name: find_name(name, available) for name in named(names)}

    if is_dask(data):
        raise DataError("This needs the rows in memory. Call .compute() on the Dask DataFrame, or tabulate it first.")
    if not isinstance(data, pd.DataFrame):
        data = _to_pandas(data, list(dict.fromkeys(found.values())))

    frame = pd.DataFrame({name: data[column] for name, column in found.items()}, index=data.index, copy=False)
    if UNSELECTED in data.attrs:
        frame.attrs[UNSELECTED] = data.attrs[UNSELECTED]
    return frame


def _to_pandas(data: Any, names: list[str]) -> pd.DataFrame:
    """Convert only these columns of a Polars or Arrow table."""
    import pyarrow as pa

    from ipfsurv.io.formats.arrow import from_arrow

    if hasattr(data, "collect_schema"):
        return from_arrow(data.lazy().select(names).collect().to_arrow())
    return from_arrow(pa.table(data).select(names))


def name_rows(index: pd.Index, where: Mask) -> str:
    """Name some rows for a message, by their index labels. Those of a file are called lines."""
    count = int(np.count_nonzero(where))

    noun = "line" if index.name == "line" else "row"
    if count > 1:
        noun += "s"

    labels = listing(index[np.flatnonzero(where)[:_ROWS_NAMED]])
    if count > _ROWS_NAMED:
        labels += f" and {count - _ROWS_NAMED:,} more"
    return f"{noun} {labels}"


def refuse(column: pd.Series, where: Mask, problem: str, advice: str = "Correct it, or leave the row out.") -> None:
    """Raise a DataError if `where` marks any row. It shows the first such value, and names the rows."""
    if where.any():
        value = column.iloc[int(np.argmax(where))]
        raise DataError(
            f"Column {column.name!r} {problem}, but has {show(value)} in {name_rows(column.index, where)}. {advice}"
        )


def is_numeric(column: pd.Series) -> bool:
    """Say whether a column holds real numbers. Booleans do not count."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float", "decimal")
    return pd.api.types.is_numeric_dtype(column) and column.dtype.kind not in "bc"


def is_boolean(column: pd.Series) -> bool:
    """Say whether a column holds True and False, whatever type it is stored as."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return values.dtype.kind == "b" or (values.dtype == object and pd.api.types.infer_dtype(values) == "boolean")


def is_dates(column: pd.Series) -> bool:
    """Say whether a column holds dates, with or without a time of day."""
    if column.dtype.kind == "M":
        return True
    return column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime")


def numbers(column: pd.Series, *, negative: bool = True, infinite: bool = False) -> Floats:
    """Read a column as floats, with NaN where a value is missing. `negative` and `infinite` allow such values.

    The array may be the caller's own: do not write to it.
    """
    if column.dtype.kind in "mMc" or is_dates(column):  # durations, dates or complex numbers
        raise DataError(f"Column {column.name!r} must be numbers, but holds {column.dtype} values. Convert it first.")

    numeric = column
    if not pd.api.types.is_numeric_dtype(column):
        numeric = pd.to_numeric(column.astype(object), errors="coerce")
        refuse(column, (numeric.isna() & column.notna()).to_numpy(), "must be numbers")
    values = _doubles(numeric)

    # The range shows whether anything is wrong, so a sound column is never searched row by row.
    low, high = _range_with_zero(values)
    if not infinite and np.isinf([low, high]).any():
        refuse(column, np.isinf(values), "must be finite")
    if not negative and low < 0:
        refuse(column, values < 0, "cannot be negative")
    return values


def _range_with_zero(values: Floats) -> tuple[float, float]:
    """Return the least and the greatest of 0 and the values, ignoring NaN. With 0, even an empty column has a range."""
    lows, highs = [0.0], [0.0]
    for part in blocks(len(values), _SCANNED_ROWS):
        lows.append(np.fmin.reduce(values[part]))
        highs.append(np.fmax.reduce(values[part]))
    return np.nanmin(lows), np.nanmax(highs)


def _doubles(column: pd.Series) -> Floats:
    """Convert a numeric column to doubles.

    Decimals and short floats become the doubles that they print as, so that one that prints as a break is on it.
    """
    dtype = column.dtype
    if is_short(dtype):
        return as_printed(column.to_numpy(getattr(dtype, "numpy_dtype", dtype), na_value=np.nan))

    if isinstance(dtype, pd.ArrowDtype) and dtype.type is Decimal:
        import pyarrow as pa

        from ipfsurv.io.formats.arrow import decimals_as_floats

        return decimals_as_floats(pa.chunked_array(pa.array(column))).to_numpy()

    if isinstance(dtype, np.dtype):
        return np.asarray(column, float)
    return column.to_numpy(float, na_value=np.nan)


@overload
def own(values: Floats) -> Floats: ...
@overload
def own(values: None) -> None: ...
def own(values: Floats | None) -> Floats | None:
    """Copy what `numbers` gave, which may be the caller's array."""
    return None if values is None else values.copy()


def people(weights: Floats | None) -> Floats | None:
    """Return how many people each row stands for, or None for one each.

    Whole weights are counts. Others are sampling weights, which, as in R, move no knot, band or scale of time.
    """
    if weights is None:
        return None

    are_whole = np.array_equal(weights, np.floor(weights))
    counts = weights if are_whole else (weights > 0).astype(float)
    if np.all(counts == 1):
        return None
    return counts


def time_zone(column: pd.Series) -> tzinfo | str | None:
    """Return the time zone of some dates, or None. Python's datetimes can each have their own: the first's is taken."""
    if column.dtype == object:
        first = next(iter(column.dropna()), None)
        return getattr(first, "tzinfo", None)

    dtype = getattr(column.dtype, "pyarrow_dtype", column.dtype)
    return getattr(dtype, "tz", None)


def days(column: pd.Series, zone: tzinfo | str | None = None) -> Floats:
    """Read dates as days since 1970, with NaN where one is missing.

    Those in a time zone go by the wall clock of `zone`, or else of their own.
    """
    if column.isna().all():
        return np.full(len(column), np.nan)
    if not is_dates(column):
        raise DataError(
            f"Column {column.name!r} must be dates like the others, but holds {column.dtype} values. "
            f"{how_to_get_dates()}"
        )

    own_zone = time_zone(column)
    if own_zone is not None:
        if column.dtype.kind == "M":
            instants = column.astype("datetime64[us, UTC]")
        else:
            instants = pd.to_datetime(column, utc=True)
        column = instants.dt.tz_convert(zone or own_zone).dt.tz_localize(None)

    stamps = column.astype("datetime64[us]").to_numpy()
    return np.where(np.isnat(stamps), np.nan, stamps.view(np.int64) / _MICROSECONDS_A_DAY)


def events(column: pd.Series, event_values: EventValues | None) -> tuple[Mask, Mask | None]:
    """Return which rows end in a death, and which do not say (None if all do).

    `event_values` are the values that mean a death. Without them, the column must be a plain yes or no, such as 0/1.
    """
    if event_values is None:
        integers = _small_integers(column)
        if integers is not None and list(integers.labels) == [0, 1]:
            return integers.codes.view(bool), None

    if isinstance(column.dtype, pd.CategoricalDtype):
        used = Factor(column.cat.categories, column.cat.codes.to_numpy()).used()
        codes, labels = used.codes, used.labels
    else:
        codes, labels = pd.factorize(column)

    if event_values is None:
        is_death = _evident_deaths(column, labels)
    else:
        wanted = {spelling(value) for value in event_list(event_values)}
        is_death = [spelling(label) in wanted for label in labels]
        if isinstance(column.dtype, pd.CategoricalDtype):
            _refuse_codes_for_labels(column, event_list(event_values))

    # A missing value has the code −1, which picks the False at the end.
    died = np.array([*is_death, False])[codes]
    if codes.min(initial=0) < 0:
        return died, codes < 0
    return died, None


def event_values_in(column: pd.Series, event_values: EventValues | None) -> list[Any]:
    """List those of the event values that a column has. A category counts even if no row has it."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    labels = column.cat.categories if is_categorical else column.dropna().unique()
    spellings = set(map(spelling, labels))
    return [value for value in event_list(event_values) if spelling(value) in spellings]


def _evident_deaths(column: pd.Series, labels: pd.Index) -> list[bool]:
    """Say which labels of an event column mean a death, and refuse to guess unless each is a plain yes or no."""
    meanings = [_EVENT_WORDS.get(spelling(label)) for label in labels]
    if None in meanings:
        raise DataError(
            f"Column {column.name!r} has the codes {listing(sorted(labels, key=str))}, so it is not clear which mean "
            f"a death. Name them with {option('event_values')}."
        )
    return [meaning == 1 for meaning in meanings]


def _refuse_codes_for_labels(column: pd.Series, event_values: list[Any]) -> None:
    """Refuse event values that are all whole numbers, for a categorical column whose labels are words.

    A labelled column of Stata, SPSS or R is read as its labels, which no code can match.
    """

    def is_code(value: Any) -> bool:
        return re.fullmatch("-?[0-9]+", spelling(value)) is not None

    labels = list(column.cat.categories)
    has_a_word = any(not re.search("[0-9]", str(label)) for label in labels)
    in_words = has_a_word and not any(map(is_code, labels))
    asked_by_code = bool(event_values) and all(map(is_code, event_values))

    if len(labels) > 1 and in_words and asked_by_code:
        raise DataError(
            f"Column {column.name!r} holds the labels {listing(labels, 20)}, not codes such as "
            f"{listing(event_values)}. Name the labels that mean a death in {option('event_values')}."
        )


def how_to_get_dates() -> str:
    """Say what to do with a column of dates that has come as text or as numbers."""
    return either(
        "Convert it with pandas.to_datetime, or read the file with read_table.",
        "See how it is read with ipfsurv read; --date-format and --na may help.",
    )


def event_list(event_values: EventValues | None) -> list[Any]:
    """List the values that mean a death, whether one or several were given."""
    return as_names(event_values) if isinstance(event_values, Iterable) else [event_values]


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor holds a categorical column as its labels, and a code for each row."""

    labels: pd.Index
    codes: Ints
    """A code is the row's place among the labels, or −1 where its value is missing."""

    def used(self) -> "Factor":
        """Drop the levels that no row has."""
        seen = np.zeros(len(self.labels) + 1, bool)  # the extra place at the end takes the code −1
        is_used = seen[:-1]
        for part in blocks(len(self.codes)):
            seen[self.codes[part]] = True
            if is_used.all():
                return self

        renumbered = np.append(np.cumsum(is_used) - 1, -1).astype(self.codes.dtype)
        return Factor(self.labels[is_used], renumbered[self.codes])


def plain_labels(labels: Any) -> pd.Index:
    """Give labels one type that xarray and NetCDF can hold. Whole floats become integers, and odd types become text."""
    index = pd.Index(list(labels), tupleize_cols=False)

    are_floats = index.dtype.kind == "f" and len(index) > 0
    if are_floats and np.all(np.abs(index) < _EXACT_INTEGERS) and np.all(index % 1 == 0):
        return index.astype(np.int64)

    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufM":  # booleans, numbers or dates
        return index
    return pd.Index([str(label) for label in labels], dtype=object)


def _small_integers(column: pd.Series) -> Factor | None:
    """Make a factor of small whole numbers from 0, or return None for any other column.

    Such numbers are their own codes, at the cost of one reading of the column.
    """
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and column.dtype.isnative):
        return None

    # Read as unsigned, a negative number is larger than any that its own type can hold, so one maximum finds it too.
    values = column.to_numpy()
    unsigned = f"u{values.itemsize}"
    most_allowed = min(_MOST_INT16, np.iinfo(values.dtype).max)

    codes: Ints = np.empty(len(column), np.int8)
    largest = 0
    for part in blocks(len(values), _SCANNED_ROWS):
        largest = max(largest, int(values[part].view(unsigned).max()))
        if largest > most_allowed:
            return None
        if largest > _MOST_INT8:
            codes = codes.astype(np.int16, copy=False)
        codes[part] = values[part]

    return Factor(pd.Index(np.arange(largest + 1)), codes).used()


def factor(column: pd.Series) -> Factor:
    """Read a column as a factor. A categorical column keeps its levels and their order."""
    integers = _small_integers(column)
    if integers is not None:
        return integers

    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy(copy=True)
        labels = list(column.cat.categories)
    else:
        codes, labels = _factorize_in_order(column)

    plain = plain_labels(labels)
    if not plain.is_unique:
        raise DataError(
            f"Column {column.name!r} mixes text and numbers that read alike: {listing(labels)}. Use one type."
        )
    return Factor(plain, codes)


def _factorize_in_order(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Return each row's code, and the distinct values in the order that `in_order` gives them."""
    try:
        codes, as_met = pd.factorize(pd.Series(_doubles(column)) if is_short(column.dtype) else column)
    except TypeError as error:
        raise DataError(f"Column {column.name!r} holds values that cannot be levels ({error}).") from error

    labels = in_order(list(as_met))
    places = pd.Index(labels, tupleize_cols=False).get_indexer(as_met)
    renumbered = np.append(places, -1).astype(np.int32)  # the code −1 picks the last entry, and so stays −1
    return renumbered[codes], labels


def warn_of_lookalikes(name: str, labels: pd.Index) -> None:
    """Warn if some levels of a column differ only by case or spaces."""
    if labels.dtype.kind != "O":
        return

    groups = lookalikes(labels)
    if groups:
        warn(
            f"Column {name!r} has levels that differ only by case or spaces, and are kept apart: "
            f"{'; '.join(listing(group) for group in groups[:5])}. If they are one group, give them one spelling."
        )


def patterns(factors: Sequence[Ints], count: int) -> tuple[Ints, Ints]:
    """Number the combinations of levels that occur in `count` rows, given the codes of each factor.

    Returns each row's combination, and one row that has each combination.
    """
    # Each factor is one more digit of a number, in the base of its own count of levels.
    pattern: Ints = np.zeros(count, np.int64)
    n_possible = 1
    for codes in factors:
        n_levels = int(codes.max()) + 1
        if n_possible * n_levels > _MOST_PATTERNS:
            # Numbering only the combinations that occur makes room, since there are no more of them than rows.
            pattern = pd.factorize(pattern)[0]
            n_possible = count

        pattern = pattern * n_levels + codes
        n_possible *= n_levels

    pattern, distinct = pd.factorize(pattern)
    members = np.empty(len(distinct), np.intp)
    members[pattern] = np.arange(count)
    return pattern, members
