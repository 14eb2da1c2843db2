"""A dimension of a table, and arrays labelled by several."""

# xarray imports Dask with its first array, and Dask this module, which cannot load once the main thread has ended.
import concurrent.futures.process  # noqa: F401
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.schema import Intervals, check_names, intervals_of
from ipfsurv.errors import DataError, unknown
from ipfsurv.io.columns import plain_labels


@dataclass(frozen=True, eq=False)
class Dimension:
    """`role` is "time" for the dimension along which survival runs, and "cause" for competing causes."""

    name: str
    labels: pd.Index
    intervals: Intervals | None = None
    role: str | None = None
    measures: str | None = None
    """For a clock or a state, what it shows and from when, such as "years since born"."""

    @classmethod
    def spanning(cls, intervals: Intervals, role: str | None = None, measures: str | None = None) -> "Dimension":
        return cls(intervals.name, plain_labels(intervals.starts), intervals, role, measures)

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray, name: str, role: str | None = None) -> "Dimension":
        labels, measures = pd.Index(data[name].values, tupleize_cols=False), data[name].attrs.get("measures")
        return cls(name, labels, intervals_of(data, name), role, measures if isinstance(measures, str) else None)

    def __len__(self) -> int:
        return len(self.labels)

    def names(self) -> list[str]:
        return [str(label) for label in self.labels] if self.intervals is None else self.intervals.names()

    def position(self, label: Any) -> int:
        """Where a level is; an interval is named by its start."""
        try:
            return int(self.labels.get_loc(label))
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            for spellings in (self.names(), [str(known) for known in self.labels]):
                if str(label) in spellings:
                    return spellings.index(str(label))
        raise DataError(f"In {self.name!r}: {unknown('level', label, self.labels)}")

    def coords(self) -> dict[str, Any]:
        """The marks sit on the index, where `sel`, `sum` and NetCDF keep them."""
        marks: dict[str, Any] = {"measures": self.measures} if self.measures else {}
        if self.intervals is None:
            return {self.name: (self.name, self.labels.to_numpy(), marks)}
        marks["closed"] = self.intervals.closed
        marks |= ({"role": "time"} if self.role == "time" else {}) | (
            {"risk_sets": 1} if self.intervals.risk_sets else {}
        )
        if self.intervals.shift:
            marks["shift"] = self.intervals.shift
        return {
            self.name: (self.name, self.labels.to_numpy(), marks),
            f"{self.name}_end": (self.name, self.intervals.ends),
        }


def labelled(values: Any, dims: Sequence[Dimension], name: str | None = None) -> xr.DataArray:
    coords = {key: coord for dim in dims for key, coord in dim.coords().items()}
    values = np.reshape(values, [len(dim) for dim in dims])
    return xr.DataArray(values, coords, [dim.name for dim in dims], None if name in coords else name)


def dataset(
    variables: Mapping[str, Any], dims: Sequence[Dimension], attrs: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Variables are arrays on all the dimensions, or DataArrays."""
    check_dimension_names(dims, list(variables))
    arrays = {name: v if isinstance(v, xr.DataArray) else labelled(v, dims) for name, v in variables.items()}
    return xr.Dataset(arrays, attrs=attrs)


def check_dimension_names(dims: Sequence[Dimension], variables: Sequence[str] = ()) -> None:
    check_names([dim.name for dim in dims], [*variables, *(f"{dim.name}_end" for dim in dims if dim.intervals)])
