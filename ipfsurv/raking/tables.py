"""A Series or a long frame, as a labelled array."""

from collections.abc import Hashable, Mapping
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.errors import DataError, SizeError, plural, warn
from ipfsurv.io import columns
from ipfsurv.io.cleaning.floats import is_short
from ipfsurv.types import Frame
from ipfsurv.wording import either

Table: TypeAlias = xr.DataArray | pd.Series | Frame
"""Numbers with named labels. A frame has the numbers in its last column."""

_MOST_CELLS = 500_000_000
"""One copy takes 4 GB."""


def is_table(value: Any) -> bool:
    return isinstance(value, xr.DataArray | pd.Series | pd.DataFrame) or any(
        hasattr(type(value), name) for name in ("schema", "collect_schema")
    )


def as_seed(table: Table) -> xr.DataArray:
    """A column that only groups the levels of another becomes a coordinate on that one."""
    if isinstance(table, xr.DataArray):
        return table
    labels, numbers = _long(table, "the seed")
    columns.refuse(numbers, numbers.isna().to_numpy(), "of the seed must be filled", "Use 0 for an empty cell.")
    factors = _factors(labels)
    finer = _groupings(factors)
    seed = _array({name: factor for name, factor in factors.items() if name not in finer}, numbers)
    for name, dim in finer.items():
        groups = factors[name].labels[_group_of_each(factors[dim], factors[name])]
        seed = seed.assign_coords({name: (dim, np.asarray(groups))})
    return seed


def as_margin(table: Table, what: str, *, free: bool = False) -> xr.DataArray:
    """An empty number stays NaN, and so does its sum with any rows that repeat it."""
    if isinstance(table, xr.DataArray):
        return table
    labels, numbers = _long(table, what)
    margin = _array(_factors(labels), numbers)
    if free and margin.ndim > 1 and (absent := margin.size - len(labels.drop_duplicates())):
        warn(f"In {what}, {plural(absent, 'absent row')} taken as 0. To leave a target free, give its row no number.")
    return margin


def _long(table: Any, what: str) -> tuple[pd.DataFrame, pd.Series]:
    """The columns of labels, and that of numbers."""
    if not is_table(table):
        raise DataError(
            f"Expected {what} as an xarray.DataArray, a Series or a long frame, but found {type(table).__name__}."
        )
    if isinstance(table, pd.DataFrame) and None not in (*table.index.names, *table.columns.names):
        table = table.stack(table.columns.names, future_stack=True)  # a cross-tabulation
    if isinstance(table, pd.Series):
        if None in table.index.names:
            raise DataError(f"The index of {what} has no name. Name it for its dimension, with rename_axis.")
        return table.index.to_frame(index=False), table.reset_index(drop=True)
    if not isinstance(table, pd.DataFrame):
        table = columns.select(table, columns.column_names(table))
    if not table.columns.is_unique or table.columns.empty:
        raise DataError(f"The columns of {what} must have distinct names: labels first, and the numbers last.")
    if named := [name for name in table.index.names if name not in (None, "line", *table.columns)]:
        table = table.reset_index(named)
    return table.iloc[:, :-1], table.iloc[:, -1]


def _factors(labels: pd.DataFrame) -> dict[Hashable, columns.Factor]:
    factors = {}
    for name, column in labels.items():
        columns.refuse(column, column.isna().to_numpy(), "must have a label in every row")
        factors[name] = columns.factor(column)
    return factors


def _group_of_each(fine: columns.Factor, coarse: columns.Factor) -> np.ndarray:
    groups = np.zeros(len(fine.labels), int)
    groups[fine.codes] = coarse.codes
    return groups


def _groupings(factors: Mapping[Hashable, columns.Factor]) -> dict[Hashable, Hashable]:
    """By each column that has one label for each level of a finer column, the finest such."""
    finest_first, finer = sorted(factors, key=lambda name: -len(factors[name].labels)), {}
    for name in finest_first:
        coarse = factors[name]
        for other in (other for other in finest_first if 1 < len(coarse.labels) < len(factors[other].labels)):
            if np.array_equal(_group_of_each(factors[other], coarse)[factors[other].codes], coarse.codes):
                finer[name] = other
                break
    return {name: finer[name] for name in factors if name in finer}


def _array(factors: Mapping[Hashable, columns.Factor], numbers: pd.Series) -> xr.DataArray:
    """Repeated rows add, and absent ones are 0. Short floats stay so, which tells how precise they are."""
    shape = [len(factor.labels) for factor in factors.values()]
    if prod(shape) > _MOST_CELLS:
        raise SizeError(
            f"The columns {list(factors)} cross in {prod(shape):,} cells. Leave some out, or use "
            f"{either('rake_weights', 'ipfsurv weights')}."
        )
    cells = np.zeros(len(numbers), np.intp)
    for factor in factors.values():
        cells = cells * len(factor.labels) + factor.codes
    values = np.bincount(cells, columns.numbers(numbers, negative=False), prod(shape)).reshape(shape)
    if is_short(numbers.dtype):
        values = values.astype(np.float32)
    coords = {name: factor.labels.rename(name) for name, factor in factors.items()}
    return xr.DataArray(values, coords, list(factors), name=numbers.name)
