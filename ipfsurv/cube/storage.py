"""Cubes in NetCDF files, which plain xarray also opens."""

import io
from pathlib import Path
from typing import Any

import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube import netcdf
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.schema import cube_arrays
from ipfsurv.errors import DataError
from ipfsurv.io.files import existing
from ipfsurv.io.write import atomically
from ipfsurv.types import FilePath

FORMAT_VERSION = 1
"""See docs/format.md."""

_REFUSALS = (ValueError, TypeError, LookupError, RuntimeError, OverflowError, AttributeError, ImportError)
"""How xarray and HDF5 turn down what they cannot convert. Older xarray asks for cftime where dates are far apart."""


def is_stored_cube(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            return stream.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02")
    except OSError as error:
        raise DataError(f"{path.name} cannot be read: {error.strerror}.") from error


@public
def save_cube(cube: xr.Dataset, path: FilePath) -> None:
    """Write a cube as NetCDF, with its ledger and the format's version.

    It opens again identical, or is refused. An interrupted write leaves the old file as it was.

    Parameters
    ----------
    cube : xarray.Dataset
        Deaths and exposure.
    path : str or path
        The file to write, usually named .nc.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> table = ips.load_dataset("valve")
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="exposure", by=["age", "valve"])
    >>> ips.save_cube(cube, "valve.nc")
    """
    cube_arrays(cube)
    Ledger.of(cube)  # refuses a ledger that could not be read back
    with atomically(path) as draft:
        try:
            content = _in_memory(netcdf.encoded(cube.compute(), FORMAT_VERSION))
            change = _first_change(cube, _read(io.BytesIO(content), "the copy", "h5netcdf"))
        except DataError:
            raise
        except _REFUSALS as error:
            raise DataError(f"This cube cannot be stored as NetCDF: {error}") from error
        if change:
            raise DataError(f"NetCDF would change {change} of this cube. Use plain text, numbers or dates there.")
        draft.write_bytes(content)


def _in_memory(stored: xr.Dataset) -> bytes:
    """HDF5 can crash the process if its disk fills. The buffer needs no lock, which a Dask cluster could not name."""
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        stored.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w", lock=False))
    return buffer.getvalue()


def _first_change(cube: xr.Dataset, copy: xr.Dataset) -> str:
    for name, variable in cube.variables.items():
        if name not in copy.variables or not variable.identical(copy.variables[name]):
            return f"the values or attributes of {name!r}"
    same = set(cube.coords) == set(copy.coords) and xr.Dataset(attrs=cube.attrs).identical(xr.Dataset(attrs=copy.attrs))
    return "" if same else "the coordinates or attributes"


@public
def open_cube(path: FilePath) -> xr.Dataset:
    """Read a cube that `save_cube`, `ipfsurv tabulate` or xarray's `to_netcdf` wrote.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    xarray.Dataset
        The cube, in memory.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> table = ips.load_dataset("valve")
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="exposure", by=["age", "valve"])
    >>> ips.save_cube(cube, "valve.nc")
    >>> ips.open_cube("valve.nc").identical(cube)
    True
    """
    found = existing(path)
    if not is_stored_cube(found):
        raise DataError(f"{found.name} is not a NetCDF file. Read a table with read_table.")
    try:
        cube = _read(found, found.name)
    except DataError:
        raise
    except (OSError, *_REFUSALS) as error:
        raise DataError(f"{found.name} cannot be read as a cube: {error}. Check that it is whole.") from error
    cube_arrays(cube)
    return cube


def _read(source: Any, name: str, engine: str | None = None) -> xr.Dataset:
    raw = xr.load_dataset(source, engine=engine, mask_and_scale=False, decode_times=False, decode_timedelta=False)
    if netcdf.VERSION not in raw.attrs:
        return netcdf.with_interval_ends(xr.decode_cf(raw, decode_timedelta=False).drop_encoding())
    if (version := int(raw.attrs[netcdf.VERSION])) > FORMAT_VERSION:
        raise DataError(
            f"{name} is in format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade ipfsurv."
        )
    return netcdf.with_interval_ends(netcdf.decoded(raw))
