"""What any solution of a raking problem must satisfy. A failure names the worst cell."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ipfsurv.errors import DataError, show
from ipfsurv.grouped.cross_forms import read_cross_table
from ipfsurv.grouped.cross_table import CrossTable
from ipfsurv.raking.margins import Margin, sums_under
from ipfsurv.raking.multipliers import fitted_logs
from ipfsurv.raking.problem import read_problem
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.loglinear.layouts import Grid, Listed
from ipfsurv.testing.raking import as_drawn
from ipfsurv.types import TableMargins


def assert_margins_match(table: xr.DataArray | np.ndarray, margins: TableMargins, *, tolerance: float = 1e-8) -> None:
    """Assert that a table is finite, is not negative, and sums to every margin.

    Parameters
    ----------
    table : xarray.DataArray or array
        The table to check.
    margins : list or dict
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
    cells, aligned = _lined_up(table, margins)

    misses = []
    for margin, sums in zip(aligned, sums_under(cells.values, cells, aligned), strict=True):
        known = np.nan_to_num(margin.targets)
        scale = np.where(known > 0, known, known.max() or 1)
        relative = np.where(np.isnan(margin.targets), 0, np.abs(sums - known) / scale)
        misses.append((np.where(relative > margin.precision, relative, 0), sums, margin))

    relative, sums, margin = max(misses, key=lambda miss: miss[0].max())
    if relative.max() > tolerance:
        worst = relative.argmax()
        raise AssertionError(
            f"In {margin.name} the worst cell is {margin.cell(worst)}: the table sums to "
            f"{show(sums.flat[worst])} there, and the target is {show(margin.targets.flat[worst])}. That is a relative "
            f"miss of {relative.max():.3g}, and the tolerance is {tolerance:g}."
        )


def assert_interactions_kept(
    table: xr.DataArray | np.ndarray, seed: xr.DataArray | np.ndarray, margins: TableMargins, *, tolerance: float = 1e-8
) -> None:
    """Assert that a table is the seed times a multiplier for each target, or a limit of such tables.

    Then it keeps the seed's zeros, and every odds ratio that the margins leave free. With `assert_margins_match`, this
    holds for one table only.

    Parameters
    ----------
    table : xarray.DataArray or array
        The table to check.
    seed : xarray.DataArray or array
        What it was raked from. If `raking_problems` drew it, it may have been scaled in place since.
    margins : list or dict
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
    if isinstance(seed, xr.DataArray) and isinstance(table, np.ndarray) and table.shape == seed.shape:
        table = seed.copy(data=table)

    cells, aligned = _lined_up(table, margins)
    values, before = cells.values, _seed_like(table, seed)

    filled = (before == 0) & (values > 0)
    if filled.any():
        worst = filled & (values == values[filled].max())
        raise AssertionError(f"The seed is 0 at {cells.first_cell(worst)}, but the table is {show(values[worst][0])}.")

    emptied = _can_be_positive(before > 0, cells, aligned) & (values == 0)
    if emptied.any():
        worst = emptied & (before == before[emptied].max())
        raise AssertionError(
            f"The table is 0 at {cells.first_cell(worst)}, where the seed is {show(before[worst][0])} and the margins "
            "do not force it to be."
        )

    unexplained = fitted_logs(values, before, cells, aligned).unexplained
    largest = np.abs(unexplained).max()
    if largest > tolerance:
        worst = np.abs(unexplained) == largest
        raise AssertionError(
            f"The table is not the seed times a multiplier for each target. The worst cell is "
            f"{cells.first_cell(worst)}: it is {show(values[worst][0])}, and the nearest such table has "
            f"{show(values[worst][0] / np.exp(unexplained[worst][0]))}. The tolerance is {tolerance:g}, relatively."
        )


def _lined_up(table: xr.DataArray | np.ndarray, margins: TableMargins) -> tuple[CrossTable, list[Margin]]:
    """Assert that a table is finite and not negative. Return its cells, and the margins on its axes."""
    __tracebackhide__ = True
    if not isinstance(table, xr.DataArray | np.ndarray):
        raise DataError(f"The table must be a DataArray or a NumPy array, but is {type(table).__name__}.")

    has_names = isinstance(margins, list | tuple) and any(isinstance(own, xr.DataArray) for own in margins)
    if has_names and isinstance(table, np.ndarray):
        raise DataError(
            "The margins name their dimensions, but the table is a plain array. Label it with seed.copy(data=...)."
        )

    given = read_cross_table(table, "the table")
    bad = ~((given.values >= 0) & (given.values < np.inf))
    if bad.any():
        raise AssertionError(f"The table is {show(given.values[bad][0])} at {given.first_cell(bad)}.")

    start, aligned = read_problem(table, margins, free=True, keep_totals=True, zones=False)
    return start.cells, aligned


def _seed_like(table: xr.DataArray | np.ndarray, seed: xr.DataArray | np.ndarray) -> Floats:
    """Return the seed as it was before raking, with its axes and levels in the table's order."""
    __tracebackhide__ = True
    # Code that works in place leaves the table where the seed was, and the table would be compared with itself.
    values = np.asarray(seed)
    drawn = as_drawn(values)
    if drawn is not None and np.array_equal(values, table):
        seed = seed.copy(data=drawn) if isinstance(seed, xr.DataArray) else drawn
    elif drawn is None and np.shares_memory(values, np.asarray(table)):
        raise AssertionError(
            "The table and the seed are one array in memory, so they cannot be compared. If your code works in place, "
            "give it a copy of the seed."
        )

    if isinstance(table, xr.DataArray) and isinstance(seed, xr.DataArray):
        if set(seed.dims) != set(table.dims):
            raise AssertionError(f"The table has the dimensions {table.dims}, and the seed {seed.dims}.")
        return _lined_up(table, [seed])[1][0].targets

    if np.shape(seed) != table.shape:
        raise AssertionError(f"The table has the shape {table.shape}, and the seed {np.shape(seed)}.")
    return np.asarray(seed, float)


def _can_be_positive(in_seed: Mask, cells: CrossTable, margins: Sequence[Margin]) -> Mask:
    """Mark those cells of the seed that are positive in any table with the same sums under the known targets."""
    values = cells.values
    is_open = in_seed.copy()
    is_bound = np.zeros(values.shape, bool)
    for margin, sums in zip(margins, sums_under(values, cells, margins), strict=True):
        known = ~np.isnan(margin.targets)
        is_open &= ~margin.spread(known & (sums == 0), cells)
        is_bound |= margin.spread(known, cells)

    if all(margin.is_plain for margin in margins):
        return Grid(values.shape, [margin.axes for margin in margins]).support(is_open, values > 0)

    layout = Listed([m.places(cells)[is_bound.ravel()] for m in margins], [m.targets.ravel() for m in margins])
    is_open[is_bound] = layout.support(is_open[is_bound], values[is_bound] > 0)
    return is_open
