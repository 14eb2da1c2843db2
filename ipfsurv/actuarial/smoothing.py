"""`smooth`: Whittaker-Henderson graduation of a cube, over one dimension or two."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, Literal

import numpy as np
import xarray as xr

from ipfsurv.actuarial.smoothed import Smoothed, Smoothing
from ipfsurv.arguments import public
from ipfsurv.cube.columns import plain_labels
from ipfsurv.cube.dimension import Dimension, labelled
from ipfsurv.cube.schema import check_size, name_cells, refuse_numbers_at_risk
from ipfsurv.cube.spans import with_intervals
from ipfsurv.cube.standards import standard_rates
from ipfsurv.errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    SizeError,
    check_choice,
    check_dimensions,
    unknown,
    warn,
)
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.io.options import as_names
from ipfsurv.io.progress import progress_bar
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.smoothing.whittaker import CRITERIA, Extension, Roughness, Smoother
from ipfsurv.types import Names, Standard

MAX_LEVELS = 3000
"""The penalty of each dimension is a dense matrix of the square of this."""
MAX_BAND_ENTRIES = 30_000_000
"""Of the banded matrix that is factored at every iteration: 240 MB."""


@public
def smooth(
    cube: xr.Dataset,
    over: Names | None = None,
    *,
    penalty: float | Mapping[str, float] | None = None,
    criterion: Literal["reml", "aic", "bic"] = "reml",
    order: int | Mapping[str, int] = 2,
    extrapolate: Mapping[str, float | tuple[float | None, float | None]] | None = None,
    standard: Standard | None = None,
) -> Smoothed:
    """Smooth the log hazard by Whittaker-Henderson graduation, over one dimension or two.

    This maximises the log-likelihood − ½ Σ penalty × ‖differences of the log hazard‖², separately for every level of
    the other dimensions.

    Parameters
    ----------
    cube : xarray.Dataset
        Deaths and exposure.
    over : str or list, optional
        By default, the cube's time dimension.
    penalty : float or dict, optional
        One number, or one for each dimension. Those not given are chosen by `criterion`.
    criterion : {"reml", "aic", "bic"}, default "reml"
        How penalties are chosen.
    order : int or dict, default 2
        Of the differences. With 2, a huge penalty gives the Gompertz line.
    extrapolate : dict, optional
        By dimension, the start of the last interval wanted, as {"age": 120}; or the starts of the first and last.
    standard : DataArray, Series or cube, optional
        Reference hazards, as in `smr`. It is then the ratio to them that is smoothed.

    Returns
    -------
    Smoothed
        The `hazard` in every cell, with its standard error.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> columns = dict(time="time", end="end", entered="entered", deaths="deaths", withdrawn="withdrawn")
    >>> cube = ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["donor"])
    >>> smoothed = ips.smooth(cube.sum("donor"), penalty=100)
    >>> round(smoothed.edf, 1)
    6.0
    """
    check_choice("criterion", criterion, CRITERIA)
    data = CellData.of_cube(cube).relative_to(standard)
    refuse_numbers_at_risk(data.kind, "Smoothing")
    names = [dim.name for dim in data.dims if dim.role == "time" or len(data.dims) == 1]
    names = names if over is None else as_names(over)
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise ModelError(
            f"Name one dimension or two to smooth over, with over=. The cube has: {', '.join(data.names)}."
        )
    axes = sorted((_axis(name, data.names) for name in names), key=lambda axis: -len(data.dims[axis]))
    smoothed, others = [data.dims[a] for a in axes], [a for a in range(len(data.dims)) if a not in axes]
    orders = _each("order", order, smoothed, 2)
    given = _each("penalty", penalty, smoothed)
    if not all(value is None or _is_positive(value) for value in given):
        raise ModelError(f"A penalty must be a positive number, but is {penalty!r}. To have it chosen, leave it out.")
    penalties = np.array(given, float)
    wider = [
        _widened(dim, limit) for dim, limit in zip(smoothed, _each("extrapolate", extrapolate, smoothed), strict=True)
    ]
    _check_grid(smoothed, wider, orders)
    roughness = Roughness([_points(dim) for dim in smoothed], orders)
    beyond = Roughness([_points(dim) for dim in wider], orders, roughness.steps) if extrapolate else None
    inside = np.zeros([len(dim) for dim in wider], bool)
    inside[np.ix_(*(new.labels.get_indexer(old.labels) for old, new in zip(smoothed, wider, strict=True)))] = True
    deaths, seed = (v.transpose(*others, *axes).reshape(-1, *roughness.shape) for v in (data.deaths, data.seed))
    groups = [data.dims[axis] for axis in others]
    if (thin := np.array([not roughness.determined_by(counts > 0) for counts in deaths])).any():
        where = f" in {name_cells(labelled(thin, groups), thin.reshape([*map(len, groups)]))}" if groups else ""
        raise DataError(
            f"There are deaths in too few cells{where} to fix even the polynomial that differences of order "
            f"{max(orders)} leave free. Merge groups, or lower the order."
        )
    fits = []
    with progress_bar("Smoothing") as update:
        for counts, exposure in zip(deaths, seed, strict=True):
            fits.append(Extension(Smoother(roughness, counts, exposure).choose(penalties, criterion), beyond, inside))
            update(len(fits) / len(deaths), "")
    dims = [dict(zip(axes, wider, strict=True)).get(axis, dim) for axis, dim in enumerate(data.dims)]
    check_size({dim.name: len(dim) for dim in dims})
    rates = None if standard is None else standard_rates(standard, labelled(np.zeros([*map(len, dims)]), dims)).values
    chosen = criterion.upper() if None in given else None
    smoothing = Smoothing(
        over=tuple(names),
        order=dict(zip((dim.name for dim in smoothed), orders, strict=True)),
        criterion=chosen,
        data=data,
        dims=tuple(dims),
        axes=(*others, *axes),
        fits=tuple(fits),
        standard=rates,
    )
    result = Smoothed(smoothing)
    if not result.converged:
        warn("Smoothing did not converge. Try a larger penalty, or leave out ages with no deaths.", ConvergenceWarning)
    return result


def _is_positive(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" and bool(0 < value < np.inf)


def _axis(name: str, names: Sequence[str]) -> int:
    check_dimensions([name], names)
    return names.index(name)


def _each(option: str, value: Any, dims: Sequence[Dimension], default: Any = None) -> list[Any]:
    if not isinstance(value, Mapping):
        return [default if value is None else value] * len(dims)
    if strays := [name for name in value if name not in [dim.name for dim in dims]]:
        raise ModelError(f"In {option}=: {unknown('smoothed dimension', strays[0], [dim.name for dim in dims])}")
    return [value.get(dim.name, default) for dim in dims]


def _check_grid(dims: Sequence[Dimension], wider: Sequence[Dimension], orders: Sequence[Any]) -> None:
    for dim, order in zip(dims, orders, strict=True):
        if order not in range(1, 7) or not isinstance(order, int | np.integer) or order >= len(dim):
            raise ModelError(
                f"order must be from 1 to 6, and below the {len(dim)} levels of {dim.name!r}, but is {order!r}."
            )
    sizes = [len(dim) for dim in wider]
    if max(sizes) > MAX_LEVELS or prod(sizes) * orders[0] * prod(sizes[1:]) > MAX_BAND_ENTRIES:
        raise SizeError(
            f"A grid of {' × '.join(map(str, sizes))} is too large: the limits are {MAX_LEVELS:,} levels, and "
            f"{MAX_BAND_ENTRIES:,} for cells × order × the shorter side. Collapse to wider intervals."
        )


def _points(dim: Dimension) -> Floats:
    """Midpoints of intervals, where an open one counts as wide as the one before it; or else the labels."""
    span = (dim if dim.labels.dtype.kind in "iuf" else with_intervals(dim)).intervals
    points = dim.labels.to_numpy(float) if span is None else span.points
    if span is not None and np.isinf(points[-1]):
        points[-1] = span.starts[-1] + span.widths[-2] / 2
    if not (np.isfinite(points).all() and np.all(np.diff(points) > 0)):
        raise DataError(
            f"To smooth over {dim.name!r} its levels must be finite and rise. Use cube.sortby({dim.name!r})."
        )
    return points


def _widened(dim: Dimension, limit: Any) -> Dimension:
    """With more levels at either end, as wide as the outermost."""
    if limit is None:
        return dim
    span = dim.intervals
    low, high = limit if isinstance(limit, tuple | list) and len(limit) == 2 else (None, limit)
    if (
        dim.labels.dtype.kind not in "iuf"
        or len(dim) < 2
        or not all(isinstance(v, int | float | np.number | None) for v in (low, high))
    ):
        raise ModelError(f"To extrapolate {dim.name!r}, its levels and the limit {limit!r} must be numbers.")
    starts = dim.labels.to_numpy(float)
    first, last = np.diff(starts)[[0, -1]] if span is None else span.widths[[0, -1]]
    if high is not None and high > starts[-1] and np.isinf(last):
        raise ModelError(
            f"The last interval of {dim.name!r} is open. To extrapolate, first leave it out with cube.sel."
        )
    room = [0 if low is None else (starts[0] - low) / first, 0 if high is None else (high - starts[-1]) / last]
    if not max(room) < MAX_LEVELS:
        raise SizeError(f"extrapolate={limit!r} would add over {MAX_LEVELS:,} levels to {dim.name!r}.")
    before = starts[0] - first * np.arange(int(room[0] + 1e-9), 0, -1)
    after = starts[-1] + last * np.arange(1, int(room[1] + 1e-9) + 1)
    starts = np.concatenate([before, starts, after])
    if span is None:
        return Dimension(dim.name, plain_labels(list(starts)))
    ends = np.concatenate([before + first, span.ends, after + last])
    return Dimension.spanning(replace(span, starts=starts, ends=ends), dim.role)
