"""Which table to read, of a file that holds several."""

from collections.abc import Collection

from ipfsurv.errors import DataError, listing
from ipfsurv.io.options import find_name


def choose_table(names: Collection[str], sheet: str | None, file: str) -> str:
    """The one that `sheet` names, or else the only one."""
    if not names:
        raise DataError(f"{file} holds no table.")
    if sheet is not None:
        return find_name(sheet, names, "table")
    if len(names) > 1:
        raise DataError(f"{file} holds several tables: {listing(names, 20)}. Choose one with sheet= (--sheet).")
    return next(iter(names))
