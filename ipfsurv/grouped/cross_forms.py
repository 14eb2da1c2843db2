"""The one reader of cross tables, in every form that users hold them.

`ipf`, `rake_weights`, `fit`, the plots and the testing kit all come here. An array, a DataArray or a crosstab gives an
array whose levels are in the order given. A Series, a dict, a long frame or a sparse matrix gives a list of rows, in
the order given, whose levels are sorted as those of any factor are.
"""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, listing
from ipfsurv.grouped.cross_table import Axis, CrossTable
from ipfsurv.grouped.cross_totals import without_totals
from ipfsurv.io import columns
from ipfsurv.io.cleaning.floats import is_short
from ipfsurv.labels.names import find_name
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.wording import either, option


def read_cross_table(
    table: Any, what: str, *, value: Hashable | None = None, variables: Collection[Hashable] | None = None
) -> CrossTable:
    """Read a table in any form. `what` names it in messages, as "the seed".

    `value` is the column of numbers in a long frame, by default its last. `variables` are the names that the rest of
    the call speaks of. They tell a long frame from a matrix, and its axes from columns that only describe its rows.
    """
    if isinstance(table, np.ndarray | list | tuple | Real):
        return _of_array(table, what)
    if isinstance(table, xr.DataArray):
        return _of_data_array(table)
    if isinstance(table, Mapping):
        return _of_series(_as_series(table, what), what)
    if isinstance(table, pd.Series):
        return _of_series(table, what)
    if sparse.issparse(table):
        entries = table.tocoo()
        return CrossTable(tuple(map(Axis, entries.shape)), entries.data.astype(float), tuple(entries.coords))
    if not is_frame(table) and hasattr(table, "__array__"):
        return _of_array(table, what)
    if not is_frame(table):
        raise DataError(
            f"Expected {what} as an array, an xarray.DataArray, a Series, a dict or a frame, but found "
            f"{type(table).__name__}."
        )

    if value is None and is_matrix(table, variables or ()):
        return _of_matrix(table, what)
    return _of_long_frame(long_frame(table, what), what, value, variables)


def as_counts(data: Any, model: object = "") -> Any:
    """Turn a table of counts into a DataArray without its totals. Cubes, records and files are returned as they are.

    A frame is no such table if the `model` that is to be fitted speaks of any of its columns.
    """
    if isinstance(data, xr.DataArray):
        # One that has a ledger was made by from_counts, which has dealt with totals as it was asked to.
        if "ledger" in data.attrs or data.dtype.kind not in "biuf":
            return data
        return levels_kept(data, without_totals(_of_data_array(data), "the table")[0])

    words = re.findall(r"[^\W\d]\w*", str(model))
    if not (isinstance(data, np.ndarray | pd.Series) or is_matrix(data, words)):
        return data
    return without_totals(read_cross_table(data, "the table"), "the table")[0].to_xarray()


def levels_kept(array: xr.DataArray, table: CrossTable) -> xr.DataArray:
    """Select from a DataArray the levels that are still in the table that was read from it."""
    shorter = {axis.name: axis.labels for axis in table.axes if axis.size < array.sizes[axis.name]}
    return array.sel(shorter) if shorter else array


def is_frame(value: Any) -> bool:
    """Say whether this is a table of pandas, Polars or Arrow."""
    return isinstance(value, pd.DataFrame) or any(hasattr(type(value), name) for name in ("schema", "collect_schema"))


def is_matrix(frame: Any, variables: Collection[Hashable]) -> bool:
    """Say whether the columns of a frame are the levels of an axis, as in a crosstab, and not variables."""
    if not isinstance(frame, pd.DataFrame):
        return False
    if None not in frame.columns.names and None not in frame.index.names:
        return True
    if any(name in variables for name in frame.columns) or frame.shape[1] < 2:
        return False
    if not all(columns.is_numeric(column) for _, column in frame.items()):
        return False

    has_row_labels = frame.index.name not in (None, "line") or frame.index.dtype.kind not in "iu"
    if has_row_labels and frame.index.is_unique:
        return True
    # Rows that are only numbered are those of a long frame, unless nothing could be the name of a variable.
    return not any(re.search(r"[^\W\d]", str(name)) for name in frame.columns)


def long_frame(table: Any, what: str) -> pd.DataFrame:
    """Return a long table in pandas, with the named levels of its index among its columns."""
    if not isinstance(table, pd.DataFrame):
        table = columns.select(table, columns.column_names(table))
    if not table.columns.is_unique or table.columns.empty:
        raise DataError(f"The columns of {what} must have distinct names: labels first, and the numbers last.")

    in_index = [name for name in table.index.names if name not in (None, "line", *table.columns)]
    return table.reset_index(in_index) if in_index else table


def _of_array(table: Any, what: str) -> CrossTable:
    if isinstance(table, np.ma.MaskedArray):
        table = np.ma.filled(table.astype(float), np.nan)
    try:
        values = np.asarray(table)
        if values.dtype.kind not in "biufcmMSUV":  # Python's own objects may be numbers, or None for a free target.
            values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"Expected {what} as an array of numbers, with rows of one length ({error}).") from None

    if values.dtype.kind not in "biuf":
        raise DataError(f"Expected {what} as an array of numbers, but it holds {values.dtype} values.")
    return CrossTable(tuple(map(Axis, values.shape)), values)


def _of_data_array(array: xr.DataArray) -> CrossTable:
    groupings: dict[Hashable, dict[Hashable, pd.Index]] = {dim: {} for dim in array.dims}
    for name, coordinate in array.coords.variables.items():
        if coordinate.ndim == 1 and name not in array.dims:
            groupings[coordinate.dims[0]][name] = array[name].to_index()

    indexes = array.indexes
    axes = [Axis(size, dim, indexes.get(dim), groupings[dim]) for dim, size in array.sizes.items()]
    return CrossTable(tuple(axes), array.values, name=array.name)


def _as_series(table: Mapping[Any, Any], what: str) -> pd.Series:
    """Turn a dict into a Series. A key that is a tuple, or a dict within the dict, gives it more axes."""
    entries = {key if isinstance(key, tuple) else (key,): number for key, number in table.items()}
    while entries and all(isinstance(inner, Mapping) for inner in entries.values()):
        entries = {(*key, label): number for key, inner in entries.items() for label, number in inner.items()}

    is_table = len({len(key) for key in entries}) == 1 and not any(map(pd.api.types.is_list_like, entries.values()))
    if not is_table:
        raise DataError(
            f"As a dict, {what} must give one number for each label, as {{'F': 510, 'M': 490}}, or for each tuple of "
            "labels. Make a DataFrame of a dict of columns."
        )
    return pd.Series(list(entries.values()), pd.MultiIndex.from_tuples(list(entries)))


def _of_series(series: pd.Series, what: str) -> CrossTable:
    index = series.index
    names = list(index.names)
    labels = [pd.Series(index.get_level_values(level), name=name or what) for level, name in enumerate(names)]

    numbers = series.reset_index(drop=True).rename(what if series.name is None else series.name)
    return replace(_of_columns(names, labels, numbers, what), name=series.name)


def _of_long_frame(
    frame: pd.DataFrame, what: str, value: Hashable | None, variables: Collection[Hashable] | None
) -> CrossTable:
    numbers = frame.columns[-1] if value is None else find_name(value, frame.columns, f"column of {what}")
    labels = frame.drop(columns=[numbers])

    if variables is not None:
        if value is None:
            _warn_if_it_may_be_a_matrix(labels, numbers, variables, what)
        labels = labels.drop(columns=_descriptions(labels, variables))
    return _of_columns(list(labels.columns), [column for _, column in labels.items()], frame[numbers], what)


def _of_columns(names: list[Hashable], labels: list[pd.Series], numbers: pd.Series, what: str) -> CrossTable:
    factors = []
    for column in labels:
        columns.refuse(column, column.isna().to_numpy(), f"must have a label in every row of {what}")
        factors.append(columns.factor(column))

    axes = tuple(Axis.labelled(name, factor.labels) for name, factor in zip(names, factors, strict=True))
    return CrossTable(axes, _numbers(numbers), tuple(factor.codes for factor in factors), numbers.name)


def _numbers(column: pd.Series) -> Floats:
    """Read a column of numbers. Short floats stay so, which tells how precise they are."""
    values = columns.numbers(column, negative=False)
    return values.astype(np.float32) if is_short(column.dtype) else values


def _warn_if_it_may_be_a_matrix(
    labels: pd.DataFrame, numbers: Hashable, variables: Collection[Hashable], what: str
) -> None:
    """Warn of a frame that has each label of its first column once, and then only numbers that nothing speaks of."""
    if labels.shape[1] < 2 or not labels.iloc[:, 0].is_unique:
        return

    first, *others = labels.columns
    if all(name not in variables and columns.is_numeric(labels[name]) for name in others):
        as_matrix = either(f"set_index({first!r}) if it is a matrix", "--wide NAME if it is a matrix")
        assume(
            f"In {what}, only {numbers!r} is taken as numbers, and not {listing(others, 4)}",
            "a frame is long, with the numbers last",
            f"{option('value', numbers)}, or {as_matrix}",
            warning=True,
        )


def _descriptions(labels: pd.DataFrame, variables: Collection[Hashable]) -> list[Hashable]:
    """List the columns that only describe the combinations of others, as a distance does a pair of zones.

    Such a column has numbers or gaps, is not among the `variables`, and as an axis would have one level for each cell.
    """
    spare = labels[[name for name in labels if name not in variables]]
    candidates = [name for name, column in spare.items() if columns.is_numeric(column) or column.isna().any()]
    if not candidates:
        return []

    codes = {name: pd.factorize(column, use_na_sentinel=False)[0] for name, column in labels.items()}
    measured = [name for name in candidates if _has_gaps_or_fractions(labels[name])]

    found = []
    for name in candidates:
        # Whole numbers may be the codes of an axis, or ids, so they need more to show that they are not.
        if name in measured:
            keys = [codes[key] for key in labels if key not in measured]
        elif not labels[name].is_unique:
            keys = [codes[key] for key in labels if key in variables]
        else:
            continue

        is_a_grouping = any(determines(key, codes[name]) for key in keys) and labels[name].notna().all()
        if keys and not is_a_grouping and determines(columns.patterns(keys, len(labels))[0], codes[name]):
            found.append(name)

    for name in found:
        because = "the other columns settle it, and no margin is by it"
        assume(
            f"{name!r} is taken to describe the rows, and is no dimension",
            because,
            f"a margin by {name!r} would make it one",
        )
    return found


def _has_gaps_or_fractions(column: pd.Series) -> bool:
    if column.isna().any():
        return True
    values = columns.numbers(column, infinite=True)
    return bool((values != np.floor(values)).any())


def determines(fine: Ints, coarse: Ints) -> bool:
    """Say whether rows that share a `fine` code always share a `coarse` one."""
    group = np.zeros(int(fine.max(initial=0)) + 1, coarse.dtype)
    group[fine] = coarse
    return np.array_equal(group[fine], coarse)


def _of_matrix(frame: pd.DataFrame, what: str) -> CrossTable:
    """Read a crosstab. It becomes a list if it has several variables along one side, or repeats a label."""
    if None in frame.columns.names:
        because = f"all {frame.shape[1]} hold numbers, and no margin is by any of them"
        assume(
            f"The columns of {what} are taken as the levels of one dimension",
            because,
            f"{option('value')} would read it as a long frame",
        )

    dtype = frame.dtypes.iloc[0] if frame.size else None
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and (frame.dtypes == dtype).all():
        values = frame.to_numpy()
    else:
        values = np.array([_numbers(column) for _, column in frame.items()]).T.reshape(frame.shape)

    down, across = (_side(index, what) for index in (frame.index, frame.columns))
    axes = tuple(axis for axis, _ in (*down, *across))
    if tuple(axis.size for axis in axes) == frame.shape:
        return CrossTable(axes, values)

    codes = [np.repeat(own, frame.shape[1]) for _, own in down] + [np.tile(own, len(frame)) for _, own in across]
    return CrossTable(axes, values.astype(np.float32 if is_short(values.dtype) else float).ravel(), tuple(codes))


def _side(index: pd.Index, what: str) -> list[tuple[Axis, Ints]]:
    """Return each variable along one side of a crosstab, with its levels as they come, and the level of each line."""
    variables = []
    for level, name in enumerate(index.names):
        codes, labels = pd.factorize(index.get_level_values(level))
        if (codes < 0).any():
            raise DataError(f"A row or a column of {what} has no label. Give it one, or leave it out.")
        variables.append((Axis.labelled(name, columns.plain_labels(labels)), codes))
    return variables
