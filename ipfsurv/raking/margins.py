"""A user's margins, lined up with the seed and checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import xarray as xr

from ipfsurv.cube.schema import check_counts, first_cell
from ipfsurv.errors import DataError, listing, show, unknown
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.loglinear import ipf as solver
from ipfsurv.solvers.loglinear.cells import Axes, GridCells, margin_shape, margins_of, sum_to


@dataclass(frozen=True, eq=False)
class Margin:
    name: str
    axes: Axes
    targets: Floats
    """On every axis of the seed, with length 1 on those that are summed."""

    def cell(self, seed: xr.DataArray, where: Mask) -> str:
        return _cell(seed, self.axes, where)


def lined_up(seed: xr.DataArray, arrays: Sequence[xr.DataArray]) -> list[Margin]:
    """With dimensions matched by name, and levels by label."""
    margins = []
    for number, array in enumerate([arrays] if isinstance(arrays, xr.DataArray) else arrays, 1):
        name = f"margin {number} ({', '.join(map(str, array.dims)) or 'total'})"
        axes = _axes(seed, array, name)
        margins.append(Margin(name, axes, _aligned(seed, array, axes, name)))
    return margins


def read_margins(seed: xr.DataArray, arrays: Sequence[xr.DataArray], rescale: bool, tolerance: float) -> list[Margin]:
    margins = lined_up(seed, arrays)
    if rescale:
        for place in range(1, len(margins)):
            margins[place] = _rescaled(margins[place], margins[:place])
    for first, second in combinations(margins, 2):
        _check_agreement(seed, first, second, tolerance, rescale)
    return margins


def outermost(margins: Sequence[Margin]) -> list[Margin]:
    """One that lies within another says nothing more, and would join blocks that are independent."""
    kept: list[Margin] = []
    for margin in margins:
        if not any({*margin.axes} < {*other.axes} for other in margins) and margin.axes not in [m.axes for m in kept]:
            kept.append(margin)
    return kept


def _axes(seed: xr.DataArray, margin: xr.DataArray, name: str) -> Axes:
    check_counts(margin, name.capitalize()[0] + name[1:])
    if strays := [dim for dim in margin.dims if dim not in seed.dims]:
        raise DataError(f"The seed lacks a dimension of {name}. {unknown('dimension', strays[0], seed.dims)}")
    return tuple(sorted(seed.dims.index(dim) for dim in margin.dims))


def _aligned(seed: xr.DataArray, margin: xr.DataArray, axes: Axes, name: str) -> Floats:
    values = margin.transpose(*(seed.dims[axis] for axis in axes)).values.astype(float)
    for place, dim in enumerate(seed.dims[axis] for axis in axes):
        if (dim in seed.indexes) != (dim in margin.indexes):
            raise DataError(
                f"Only one of the seed and {name} has labels on {dim!r}. Label both: order is never assumed."
            )
        ours, theirs = seed.get_index(dim), margin.get_index(dim)
        if len(extra := theirs[~theirs.isin(ours)]):
            raise DataError(f"The seed lacks a level of {dim!r} in {name}. {unknown('level', extra[0], ours)}")
        if len(lacking := ours[~ours.isin(theirs)]):
            raise DataError(f"There is no target for {dim}={listing(lacking)} in {name}. Add one; it may be 0.")
        values = values.take(theirs.get_indexer(ours), place)
    return values.reshape(margin_shape(seed.shape, axes))


def _shared(a: Axes, b: Axes) -> Axes:
    return tuple(axis for axis in a if axis in b)


def _cell(seed: xr.DataArray, axes: Axes, where: Mask) -> str:
    like = seed.isel({dim: 0 for axis, dim in enumerate(seed.dims) if axis not in axes}, drop=True)
    return first_cell(like, where.reshape(like.shape))


def _rescaled(margin: Margin, earlier: Sequence[Margin]) -> Margin:
    """Raked to what it shares with the margins before it."""
    shared = [_shared(margin.axes, other.axes) for other in earlier]
    wanted = [sum_to(other.targets, axes) for other, axes in zip(earlier, shared, strict=True)]
    with np.errstate(all="ignore"):
        targets = solver.scale(GridCells(margin.targets.shape), margin.targets, shared, wanted, tolerance=1e-13).array
    return replace(margin, targets=targets) if np.isfinite(targets).all() else margin


def _check_agreement(seed: xr.DataArray, a: Margin, b: Margin, tolerance: float, rescaled: bool) -> None:
    shared = _shared(a.axes, b.axes)
    first, second = sum_to(a.targets, shared), sum_to(b.targets, shared)
    gap = np.abs(first - second)
    # However large the totals, a gap of 1 is never rounding in a float.
    allowed = np.minimum(max(tolerance / 2, 1e-14) * np.maximum(first, second), np.maximum(0.5, 1e-14 * first))
    if (excess := divide(gap, allowed)).max() <= 1:
        return
    worst = excess == excess.max()
    where = f"at {_cell(seed, shared, worst)}" if shared else "in total"
    advice = "Correct them, or pass rescale=True (--rescale) to adjust later margins to earlier ones."
    if rescaled:
        advice = f"The zeros of {b.name} keep rescaling from mending that. Correct them, or give that margin first."
    raise DataError(
        f"The targets of {a.name} and {b.name} disagree {where}: {show(first[worst][0])} against "
        f"{show(second[worst][0])}, a gap of {gap[worst][0]:.6g}. {advice}"
    )


def check_reachable(seed: xr.DataArray, margins: Sequence[Margin]) -> None:
    """Refuse a target with no cell to fill. Where all margins share a dimension, that spoils one zone only."""
    kept = outermost(margins)
    if len(kept) > 1 and any(seed.shape[axis] > 1 for axis in set.intersection(*({*m.axes} for m in kept))):
        return
    open_cells = seed.values > 0
    for margin in (margin for margin in margins if not margin.targets.all()):
        open_cells &= margin.targets > 0
    if open_cells.all():
        return
    counts = margins_of(GridCells(seed.shape), open_cells.astype(float, order="C"), [m.axes for m in margins])
    for margin, count in zip(margins, counts, strict=True):
        if (hopeless := (margin.targets > 0) & (count == 0)).any():
            raise DataError(
                f"In {margin.name} the target at {margin.cell(seed, hopeless)} is "
                f"{show(margin.targets[hopeless][0])}, but every cell under it is zero in the seed or under another "
                "margin. Give the seed a positive value there."
            )
