"""The names of columns: one or several, and matched to those that a table has."""

from collections.abc import Iterable
from typing import Any

from ipfsurv.errors import DataError, listing, unknown


def as_names(names: Any) -> list[Any]:
    """One name or several, as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _loosely(name: Any) -> list[str]:
    return str(name).casefold().replace("_", " ").split()


def match_name(name: Any, available: Iterable[Any]) -> Any:
    """The column of this name, or else the only one that differs in case or spacing; None if there is neither."""
    columns = list(available)
    if columns.count(name) > 1:
        raise DataError(f"Two columns are called {name!r}. Rename one.")
    if name in columns:
        return name
    wanted = str(name).strip()
    # In a life table, lx and Lx are different quantities.
    alike = [c for c in columns if _loosely(c) == _loosely(wanted) and {c, wanted} != {"lx", "Lx"}]
    if len(alike) > 1:
        raise DataError(f"{name!r} could mean any of the columns {listing(alike)}. Give the name exactly.")
    return alike[0] if alike else None


def find_name(name: Any, available: Iterable[Any], what: str = "column") -> Any:
    columns = list(available)
    if (found := match_name(name, columns)) is None:
        raise DataError(unknown(what, name, columns))
    return found
