"""A user's path, checked."""

import os
from pathlib import Path

from ipfsurv.errors import DataError, unknown
from ipfsurv.types import FilePath


def as_path(path: FilePath) -> Path:
    """With ~ expanded where it names a home. Excel's ~$ files name none."""
    if not isinstance(path, str | os.PathLike) or not isinstance(text := os.fspath(path), str):
        raise DataError(f"Expected the path of a file, but found {type(path).__name__}.")
    if not text or "\0" in text:
        raise DataError(f"{text!r} cannot be the name of a file.")
    return Path(os.path.expanduser(text))


def existing(path: FilePath) -> Path:
    found = as_path(path)
    try:
        if found.exists():
            return found
        beside = sorted(other.name for other in found.parent.iterdir()) if found.parent.is_dir() else []
    except OSError as error:
        raise DataError(f"Cannot look for {found}: {error.strerror}.") from error
    raise DataError(unknown("file", found.name, beside).split(" Choose from")[0] + f" Looked in {found.parent}.")
