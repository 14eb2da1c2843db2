"""Levels and coefficients as they are printed, where that differs from the names by which they are looked up."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import plural
from ipfsurv.results.summary import could_be_years


def level_names(dim: Dimension) -> list[str]:
    """As `Dimension.names`, but single calendar years are "2019", and not "2019–2020"."""
    span = dim.intervals
    if span is None or span.risk_sets or not could_be_years(span.starts):
        return dim.names()
    closed = np.isfinite(span.ends)
    if (span.widths[closed] != 1).any() or (span.starts % 1).any():
        return dim.names()
    return [f"{start:.0f}" if ends else f"{start:.0f}+" for start, ends in zip(span.starts, closed, strict=True)]


def coefficient_names(names: pd.Index, dims: Iterable[Dimension]) -> pd.Index:
    for dim in (dim for dim in dims if dim.intervals is not None):
        for name, printed in zip(dim.names(), level_names(dim), strict=True):
            if name != printed:
                names = names.str.replace(f"{dim.name}[{name}]", f"{dim.name}[{printed}]", regex=False)
    return names


def group_index(groups: Sequence[Dimension]) -> pd.MultiIndex:
    """A row for each combination of levels."""
    return pd.MultiIndex.from_product([level_names(dim) for dim in groups], names=[dim.name for dim in groups])


def size_text(cells: int, dims: Sequence[Dimension]) -> str:
    """Such as "24 cells (sex 2 × age 12)", or "12 cells by age"."""
    if len(dims) < 2:
        return plural(cells, "cell") + "".join(f" by {dim.name}" for dim in dims)
    return f"{plural(cells, 'cell')} ({' × '.join(f'{dim.name} {len(dim):,}' for dim in dims)})"


def selected_in(data: object) -> list[Dimension]:
    """The dimensions of a Dataset that `sel` reduced to one level."""
    if not isinstance(data, xr.Dataset):
        return []
    single = {str(name): values.values[None] for name, values in data.coords.items() if values.ndim == 0}
    found = []
    for name in single:
        if not (name.endswith("_end") and name.removesuffix("_end") in single):
            own = {each: (name, single[each]) for each in (name, f"{name}_end") if each in single}
            found.append(Dimension.of(xr.Dataset(coords=own), name))
    return found
