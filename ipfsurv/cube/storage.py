"""Cubes in NetCDF files, which plain xarray also opens."""

import json
from pathlib import Path

import xarray as xr

from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.schema import cube_arrays
from ipfsurv.errors import DataError
from ipfsurv.io.read import existing
from ipfsurv.io.write import atomically
from ipfsurv.types import FilePath

FORMAT_VERSION = 1
"""See docs/format.md."""

_VERSION, _RENAMED = "ipfsurv_format", "ipfsurv_names"


def is_stored_cube(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02")


def save_cube(cube: xr.Dataset, path: FilePath) -> None:
    """Write a cube as NetCDF, with its ledger and the format's version.

    An interrupted write leaves the old file as it was.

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
    # NetCDF-4 reads a slash as a group, so such names are stored with a division sign and restored on opening.
    renamed = {str(name): str(name).replace("/", "∕") for name in {*cube.variables, *cube.dims} if "/" in str(name)}
    attrs = Ledger.of(cube).attrs() | {_VERSION: FORMAT_VERSION} | ({_RENAMED: json.dumps(renamed)} if renamed else {})
    stored = cube.drop_encoding().rename(renamed).assign_attrs(attrs)
    with atomically(path) as draft:
        try:
            stored.to_netcdf(draft, engine="h5netcdf")
        except (ValueError, TypeError) as error:
            raise DataError(f"This cube cannot be stored as NetCDF: {error}") from error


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
        cube = xr.load_dataset(found, decode_timedelta=False)
        version = int(cube.attrs.pop(_VERSION, FORMAT_VERSION))
        cube = cube.rename({stored: name for name, stored in json.loads(cube.attrs.pop(_RENAMED, "{}")).items()})
    except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
        raise DataError(f"{found.name} cannot be read as a cube: {error}. Check that it is whole.") from error
    if version > FORMAT_VERSION:
        raise DataError(
            f"{found.name} is in format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade ipfsurv."
        )
    cube_arrays(cube)
    return cube.drop_encoding()
