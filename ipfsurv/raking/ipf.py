"""`ipf`: scale any labelled table to given margins."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.schema import check_counts, first_cell
from ipfsurv.errors import ConvergenceWarning, DataError, listing, plural, show, unknown, warn
from ipfsurv.results.convergence import check_iteration_options
from ipfsurv.results.summary import Result, Summary, number, outcome
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.solvers.loglinear import ipf as solver
from ipfsurv.solvers.loglinear.cells import Axes, GridCells, margin_shape, margins_of, sum_to


@dataclass(frozen=True, eq=False, repr=False)
class Raked(Result):
    """A table scaled to margins, as `ipf` gives it.

    Attributes
    ----------
    table : xarray.DataArray
        Like the seed.
    converged : bool
        Whether every margin is met within the tolerance.
    iterations : int
        Sweeps over the margins.
    errors : pandas.DataFrame
        Each margin's largest miss, `absolute` and `relative`.
    history : pandas.Series
        The largest relative miss met in each sweep.
    """

    table: xr.DataArray
    converged: bool
    iterations: int
    errors: pd.DataFrame
    history: pd.Series

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        shape = " × ".join(f"{name} {size}" for name, size in self.table.sizes.items())
        facts = {
            "Table": f"{plural(self.table.size, 'cell')} ({shape}); total {number(float(self.table.sum()))}",
            "Outcome": outcome(self.converged, self.iterations),
        }
        return Summary(
            "Iterative proportional fitting", facts, {"Largest miss in each margin": self.errors}, _notes(self)
        )


def _notes(raked: Raked) -> list[str]:
    if raked.converged:
        return []
    worst = raked.errors["relative"].idxmax()
    return [
        f"The margins were not met after {plural(raked.iterations, 'iteration')}: {worst} is off by "
        f"{number(raked.errors.loc[worst, 'absolute'])}. The seed's zeros, or the margins taken together, may "
        "allow no such table. If `history` is still falling, raise max_iterations."
    ]


@public
def ipf(
    seed: xr.DataArray,
    margins: Sequence[xr.DataArray],
    *,
    rescale: bool = False,
    tolerance: float = solver.TOLERANCE,
    max_iterations: int = solver.MAX_SWEEPS,
) -> Raked:
    """Scale a seed until its sums equal every margin, by iterative proportional fitting.

    Dimensions are matched by name, and levels by label.

    Parameters
    ----------
    seed : xarray.DataArray
        Numbers that are not negative. The result keeps its zeros, and the interactions that no margin covers.
    margins : list of xarray.DataArray
        The targets, each on some of the seed's dimensions. They may overlap.
    rescale : bool, default False
        Adjust each margin to agree with those before it. Otherwise margins that disagree are refused.
    tolerance : float, optional
        The relative miss allowed in any cell of any margin.
    max_iterations : int, optional
        The most sweeps over the margins.

    Returns
    -------
    Raked
        The fitted `table`, and how well it meets each margin.

    References
    ----------
    Deming and Stephan (1940), Annals of Mathematical Statistics 11, 427-444.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> import xarray as xr
    >>> seed = xr.DataArray([[1, 1], [1, 1]], dims=["sex", "age"])
    >>> margins = [xr.DataArray([40, 60], dims="sex"), xr.DataArray([75, 25], dims="age")]
    >>> ips.ipf(seed, margins).table.values
    array([[30., 10.],
           [45., 15.]])
    """
    check_iteration_options(tolerance, max_iterations)
    margins = [margins] if isinstance(margins, xr.DataArray) else list(margins)
    if not margins or not all(isinstance(array, xr.DataArray) for array in (seed, *margins)) or not seed.ndim:
        raise DataError("ipf takes a seed and a list of margins, each an xarray.DataArray with named dimensions.")
    check_counts(seed, "The seed")
    names = [f"margin {i} ({', '.join(map(str, margin.dims)) or 'total'})" for i, margin in enumerate(margins, 1)]
    axes = [_axes(seed, margin, name) for margin, name in zip(margins, names, strict=True)]
    targets = [_aligned(seed, margin, own, name) for margin, own, name in zip(margins, axes, names, strict=True)]
    if rescale:
        targets = _rescaled(targets, axes)
    for a, b in combinations(range(len(margins)), 2):
        _check_agreement(seed, [targets[a], targets[b]], _shared(axes[a], axes[b]), names[a], names[b], tolerance)
    cells, table = GridCells(seed.shape), np.array(seed.values, dtype=float, order="C")
    fitted, history = margins_of(cells, table, axes), []
    _check_reachable(seed, cells, table, axes, targets, names)
    if solver.relative_error(fitted, targets) > tolerance:
        scaling = solver.scale(cells, table, axes, targets, tolerance=tolerance, max_sweeps=max_iterations)
        table, fitted, history = scaling.array, scaling.fitted, scaling.history
    misses = [(np.abs(f - t).max(), solver.relative_error([f], [t])) for f, t in zip(fitted, targets, strict=True)]
    errors = pd.DataFrame(misses, pd.Index(names, name="margin"), ["absolute", "relative"])
    sweeps = pd.Series(history, pd.RangeIndex(1, len(history) + 1, name="iteration"), float, "relative")
    result = Raked(seed.copy(data=table), bool((errors["relative"] <= tolerance).all()), len(history), errors, sweeps)
    for note in _notes(result):
        warn(note, ConvergenceWarning)
    return result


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


def _cell(seed: xr.DataArray, axes: Axes, where: np.ndarray) -> str:
    like = seed.isel({dim: 0 for axis, dim in enumerate(seed.dims) if axis not in axes}, drop=True)
    return first_cell(like, where.reshape(like.shape))


def _rescaled(targets: Sequence[Floats], axes: Sequence[Axes]) -> list[Floats]:
    """Rake each margin to what it shares with the ones before it."""
    done = [targets[0]]
    for target, own in zip(targets[1:], axes[1:], strict=True):
        shared = [_shared(own, earlier) for earlier in axes[: len(done)]]
        wanted = [sum_to(earlier, common) for earlier, common in zip(done, shared, strict=True)]
        done.append(solver.scale(GridCells(target.shape), target, shared, wanted, tolerance=1e-13).array)
    return done


def _check_agreement(
    seed: xr.DataArray, pair: Sequence[Floats], shared: Axes, a: str, b: str, tolerance: float
) -> None:
    first, second = (sum_to(target, shared) for target in pair)
    gap = np.abs(first - second)
    # However large the totals, a gap of 1 is never rounding in a float.
    excess = divide(
        gap, np.minimum(max(tolerance / 2, 1e-14) * np.maximum(first, second), np.maximum(0.5, 1e-14 * first))
    )
    if excess.max() > 1:
        worst = excess == excess.max()
        where = f"at {_cell(seed, shared, worst)}" if shared else "in total"
        raise DataError(
            f"The targets of {a} and {b} disagree {where}: {show(first[worst][0])} against {show(second[worst][0])}, "
            f"a gap of {gap[worst][0]:.6g}. Correct them, or pass rescale=True (--rescale) to adjust later margins "
            "to earlier ones."
        )


def _check_reachable(
    seed: xr.DataArray,
    cells: GridCells,
    table: Floats,
    axes: Sequence[Axes],
    targets: Sequence[Floats],
    names: Sequence[str],
) -> None:
    open_cells = table
    for target in targets:
        open_cells = open_cells if target.all() else open_cells * (target > 0)
    for own, target, available, name in zip(axes, targets, margins_of(cells, open_cells, axes), names, strict=True):
        if (hopeless := (target > 0) & (available == 0)).any():
            raise DataError(
                f"In {name} the target at {_cell(seed, own, hopeless)} is {show(target[hopeless][0])}, but every cell "
                "under it is zero in the seed or under another margin. Give the seed a positive value there."
            )
