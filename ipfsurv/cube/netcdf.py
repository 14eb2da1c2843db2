"""A Dataset as NetCDF can hold it, and back: see docs/format.md."""

import json
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.errors import DataError

VERSION = "ipfsurv_format"
_RENAMED, _AS_JSON, _RESOLUTION = "ipfsurv_names", "ipfsurv_attributes", "ipfsurv_resolution"
_READ_BY_OTHERS = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates", "bounds", "calendar", "dtype"),
    *("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
    *(VERSION, _RENAMED, _AS_JSON, _RESOLUTION),
}
"""Attributes that xarray, HDF5 or this module would act on."""
_UNITS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s", "milliseconds": "ms", "microseconds": "us"}
_UNITS |= {"nanoseconds": "ns"}


def encoded(cube: xr.Dataset, version: int) -> xr.Dataset:
    stored = cube.drop_encoding().copy()
    for holder in _holders(stored):
        if odd := {name: value for name, value in holder.attrs.items() if not _is_native(name, value, holder)}:
            holder.attrs = {name: value for name, value in holder.attrs.items() if name not in odd}
            holder.attrs[_AS_JSON] = json.dumps(odd, default=_listed)
    for variable in stored.variables.values():
        if variable.dtype.kind in "mM" and isinstance(variable.dtype, np.dtype):
            variable.attrs[_RESOLUTION] = np.datetime_data(variable.dtype)[0]
    names = _stored_names(cube)
    return stored.rename(names).assign_attrs({VERSION: version} | ({_RENAMED: json.dumps(names)} if names else {}))


def _holders(cube: xr.Dataset) -> list[Any]:
    """Everything that has attributes."""
    return [cube, *cube.variables.values()]


def _is_native(name: Any, value: Any, holder: Any) -> bool:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w .+@-]*(?<! )", name) or name in _READ_BY_OTHERS:
        return False
    if name == "units" and isinstance(holder, xr.Variable) and holder.dtype.kind in "mM":
        return False
    if isinstance(value, str):
        reads_as_time = name == "units" and " since " in value
        return value != "" and value.replace("\n", "").isprintable() and not reads_as_time
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and len(value) > 1 and value.dtype.kind in "iuf"
    return isinstance(value, float | np.floating | np.integer) or (type(value) is int and abs(value) < 2**63)


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return value.tolist()
    raise DataError(f"An attribute holds a {type(value).__name__}, which NetCDF cannot. Make it text, or delete it.")


def _stored_names(cube: xr.Dataset) -> dict[Hashable, str]:
    """NetCDF-4 reads a slash as a group, and lists the coordinates that are not dimensions with spaces between."""
    names: dict[Hashable, str] = {}
    every = list(dict.fromkeys([*cube.variables, *cube.dims]))
    for name in every:
        if not isinstance(name, str):
            raise DataError(f"NetCDF needs names that are text, but the cube has {name!r}. Rename it.")
        stored = re.sub(r"[\0\ud800-\udfff]|^\.?$", "_", name.replace("/", "∕"))
        if name in cube.coords and name not in cube.dims:
            stored = re.sub(r"\s", "␣", stored)
        if stored != name:
            while stored in every or stored in names.values():
                stored += "_"
            names[name] = stored
    return names


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """From a file of ours, opened with nothing masked, scaled or read as a time."""
    cube = raw.drop_encoding()
    del cube.attrs[VERSION]
    names = json.loads(cube.attrs.pop(_RENAMED, "{}"))
    times = {name: _as_time(variable) for name, variable in cube.variables.items() if _is_time(variable)}
    cube = cube.assign_coords({name: times.pop(name) for name in cube.coords if name in times}).assign(times)
    for holder in _holders(cube):
        if isinstance(fill := holder.attrs.get("_FillValue"), float | np.floating) and np.isnan(fill):
            del holder.attrs["_FillValue"]  # xarray adds it to every float
        holder.attrs.update(json.loads(holder.attrs.pop(_AS_JSON, "{}")))
    return cube.rename({stored: name for name, stored in names.items()})


def _is_time(variable: xr.Variable) -> bool:
    """By the marks that xarray leaves. Units alone, such as "days since transplant", are the user's."""
    marked = "calendar" in variable.attrs or str(variable.attrs.get("dtype")).startswith("timedelta64")
    return marked and variable.dtype.kind == "i" and str(variable.attrs.get("units")).split(" ")[0] in _UNITS


def _as_time(variable: xr.Variable) -> xr.Variable:
    unit, _, origin = variable.attrs["units"].partition(" since ")
    values = variable.values.astype(np.int64).astype(f"timedelta64[{_UNITS[unit]}]")
    if origin:
        values = values + np.datetime64(origin)
    resolution = variable.attrs.get(_RESOLUTION, "ns")  # nanoseconds are what xarray would give
    as_saved = values.astype(f"{values.dtype.kind}8[{resolution}]")
    if np.array_equal(as_saved.astype(values.dtype), values, equal_nan=True):
        values = as_saved
    marks = ("units", "calendar", "dtype", _RESOLUTION)
    attrs = {name: value for name, value in variable.attrs.items() if name not in marks}
    return xr.Variable(variable.dims, values, attrs)


def with_interval_ends(cube: xr.Dataset) -> xr.Dataset:
    """Unless it was renamed for storing, a coordinate with a space in its name comes back as a variable."""
    spaced = [name for name in cube.variables if re.search(r"\s", str(name)) and "closed" in cube[name].attrs]
    return cube.set_coords([own for name in spaced for own in (name, f"{name}_end") if own in cube.data_vars])
