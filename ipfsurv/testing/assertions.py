"""What any solution of a raking problem must satisfy. A failure names the worst cell."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ipfsurv.cube.schema import first_cell
from ipfsurv.errors import DataError, show
from ipfsurv.raking.margins import Margin, lined_up
from ipfsurv.raking.tables import Table
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.loglinear.layouts import Grid, Listed


def assert_margins_match(table: xr.DataArray, margins: Sequence[Table], *, tolerance: float = 1e-8) -> None:
    """Assert that a table is finite, is not negative, and sums to every margin.

    Parameters
    ----------
    table : xarray.DataArray
        The table to check.
    margins : list of xarray.DataArray, pandas.Series or frames
        The targets, as `ipf` takes them. One that is NaN is free.
    tolerance : float, default 1e-08
        The miss allowed, relative to the target; for a target of zero, relative to its margin's largest.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> import xarray as xr
    >>> from ipfsurv import testing
    >>> seed = xr.DataArray([[1, 2], [3, 4]], dims=["a", "b"])
    >>> margins = [xr.DataArray([5, 5], dims="a"), xr.DataArray([4, 6], dims="b")]
    >>> testing.assert_margins_match(ips.ipf(seed, margins).table, margins)
    """
    __tracebackhide__ = True
    values, misses = _checked(table), []
    for margin in lined_up(table, margins, free=True):
        sums, known = margin.sums(values), np.nan_to_num(margin.targets)
        scale = np.where(known > 0, known, known.max() or 1)
        relative = np.where(np.isnan(margin.targets), 0, np.abs(sums - known) / scale)
        misses.append((np.where(relative > margin.precision, relative, 0), sums, margin))
    relative, sums, margin = max(misses, key=lambda miss: miss[0].max())
    if relative.max() > tolerance:
        worst = relative == relative.max()
        raise AssertionError(
            f"In {margin.name} the worst cell is {margin.cell(worst.argmax())}: the table sums to "
            f"{show(sums[worst][0])} there, and the target is {show(margin.targets[worst][0])}. That is a relative "
            f"miss of {relative.max():.3g}, and the tolerance is {tolerance:g}."
        )


def assert_interactions_kept(
    table: xr.DataArray, seed: xr.DataArray, margins: Sequence[Table], *, tolerance: float = 1e-8
) -> None:
    """Assert that a table is the seed times a multiplier for each target, or a limit of such tables.

    Then it keeps the seed's zeros, and every odds ratio that the margins leave free. With `assert_margins_match`, this
    holds for one table only.

    Parameters
    ----------
    table : xarray.DataArray
        The table to check.
    seed : xarray.DataArray
        What it was raked from.
    margins : list of xarray.DataArray, pandas.Series or frames
        The targets, of which it matters only what they cover, and which are NaN.
    tolerance : float, default 1e-08
        The relative difference allowed in any cell.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> import xarray as xr
    >>> from ipfsurv import testing
    >>> seed = xr.DataArray([[1, 2], [3, 4]], dims=["a", "b"])
    >>> margins = [xr.DataArray([5, 5], dims="a"), xr.DataArray([4, 6], dims="b")]
    >>> testing.assert_interactions_kept(ips.ipf(seed, margins).table, seed, margins)
    """
    __tracebackhide__ = True
    values = _checked(table)
    if set(seed.dims) != set(table.dims):
        raise AssertionError(f"The table has the dimensions {table.dims}, and the seed {seed.dims}.")
    before, aligned = lined_up(table, [seed])[0].targets, lined_up(table, margins, free=True)
    if (filled := (before == 0) & (values > 0)).any():
        worst = filled & (values == values[filled].max())
        raise AssertionError(f"The seed is 0 at {first_cell(table, worst)}, but the table is {show(values[worst][0])}.")
    if (emptied := _can_be_positive(before > 0, values, aligned) & (values == 0)).any():
        worst = emptied & (before == before[emptied].max())
        raise AssertionError(
            f"The table is 0 at {first_cell(table, worst)}, where the seed is {show(before[worst][0])} and the margins "
            "do not force it to be."
        )
    unexplained = _unexplained(values, before, aligned)
    if (largest := np.abs(unexplained).max()) > tolerance:
        worst = np.abs(unexplained) == largest
        raise AssertionError(
            f"The table is not the seed times a multiplier for each target. The worst cell is "
            f"{first_cell(table, worst)}: it is {show(values[worst][0])}, and the nearest such table has "
            f"{show(values[worst][0] / np.exp(unexplained[worst][0]))}. The tolerance is {tolerance:g}, relatively."
        )


def _checked(table: xr.DataArray) -> Floats:
    __tracebackhide__ = True
    if not isinstance(table, xr.DataArray):
        raise DataError(f"The table must be a DataArray, as seed.copy(data=...) makes, but is {type(table).__name__}.")
    values = np.ascontiguousarray(table.values, float)
    if (bad := ~((values >= 0) & (values < np.inf))).any():
        raise AssertionError(f"The table is {show(values[bad][0])} at {first_cell(table, bad)}.")
    return values


def _can_be_positive(cells: Mask, values: Floats, margins: Sequence[Margin]) -> Mask:
    """Those of some cells that are positive in any table with the same sums under the known targets."""
    bound = np.zeros(values.shape, bool)
    for margin in margins:
        known = ~np.isnan(margin.targets)
        cells, bound = cells & ~margin.spread(known & (margin.sums(values) == 0)), bound | margin.spread(known)
    if all(margin.is_plain for margin in margins):
        return Grid(values.shape, [margin.axes for margin in margins]).support(cells, values > 0)
    layout = Listed([m.places(values.shape)[bound.ravel()] for m in margins], [m.targets.ravel() for m in margins])
    cells[bound] = layout.support(cells[bound], values[bound] > 0)
    return cells


def _unexplained(values: Floats, seed: Floats, margins: Sequence[Margin]) -> Floats:
    """What least squares on the margins' terms leaves of log(table / seed), in the positive cells."""
    positive: Mask = values > 0
    out, rows = np.zeros(values.shape), np.arange(np.count_nonzero(positive))
    if not len(rows):
        return out
    blocks = []
    for margin in margins:
        under, size = margin.places(values.shape)[positive.ravel()], margin.targets.size
        is_known = ~np.isnan(margin.targets.ravel())
        weights = np.where(is_known, divide(1, np.sqrt(np.bincount(under, minlength=size))), 0)[under]
        blocks.append(sparse.csr_array((weights, (rows, under)), (len(rows), size)))
    design, left = sparse.hstack(blocks, "csr"), np.log(values[positive]) - np.log(seed[positive])
    for _ in range(2):  # the second takes out the rounding of the first
        left = left - design @ lsqr(design, left, atol=1e-14, btol=1e-14, iter_lim=20 * design.shape[1])[0]
    out[positive] = left
    return out
