"""`ipf`: scale any labelled table to given margins."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.schema import check_counts
from ipfsurv.errors import ConvergenceWarning, DataError, EstimateWarning, show, warn
from ipfsurv.raking.margins import Margin, check_reachable, outermost, read_margins
from ipfsurv.raking.result import Raked, Verdict, notes_on
from ipfsurv.results.convergence import check_iteration_options
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.loglinear import ipf as solver
from ipfsurv.solvers.loglinear.cells import GridCells, margins_of
from ipfsurv.solvers.loglinear.feasibility import Conflict
from ipfsurv.solvers.loglinear.raking import Raking, rake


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
        The fitted `table`, and its `status`: solved, solved with cells forced to zero, or proved to have no solution.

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
    arrays = [margins] if isinstance(margins, xr.DataArray) else list(margins)
    if not arrays or not all(isinstance(array, xr.DataArray) for array in (seed, *arrays)) or not seed.ndim:
        raise DataError("ipf takes a seed and a list of margins, each an xarray.DataArray with named dimensions.")
    check_counts(seed, "The seed")
    given = read_margins(seed, arrays, rescale, tolerance)
    check_reachable(seed, given)
    values, kept = np.ascontiguousarray(seed.values, float), outermost(given)
    if (_errors(values, given)["relative"] <= tolerance).all():
        raking = Raking(values.copy(), [], np.zeros(0, int), [])
    else:
        # A margin within another can miss by the tolerance and by their disagreement, which may be half as much.
        accuracy = tolerance if len(kept) == len(given) else tolerance / 2
        raking = rake(values, [m.axes for m in kept], [m.targets for m in kept], accuracy, max_iterations)
    errors = _errors(raking.table, given)
    converged = bool((errors["relative"] <= tolerance).all())
    result = Raked(
        table=seed.copy(data=raking.table),
        converged=converged,
        iterations=len(raking.history),
        errors=errors,
        history=pd.Series(
            raking.history, pd.RangeIndex(1, len(raking.history) + 1, name="iteration"), float, "relative"
        ),
        status=_verdict(raking, converged),
        forced_zeros=_labels(seed, raking.forced),
        conflicts=_conflicts(seed, kept, [] if converged else raking.conflicts),
    )
    if not converged:
        warn(notes_on(result)[0], ConvergenceWarning)
    elif not _all_under_zero_targets(seed, raking.forced, given):
        warn(notes_on(result)[0], EstimateWarning)
    return result


def _verdict(raking: Raking, converged: bool) -> Verdict:
    if converged:
        return "boundary" if len(raking.forced) else "converged"
    return "infeasible" if raking.conflicts else "iteration limit"


def _errors(table: Floats, margins: Sequence[Margin]) -> pd.DataFrame:
    with np.errstate(all="ignore"):  # the sums of a huge seed overflow
        sums = margins_of(GridCells(table.shape), table, [margin.axes for margin in margins])
        misses = [
            (np.abs(fitted - margin.targets).max(), solver.relative_error([fitted], [margin.targets]))
            for fitted, margin in zip(sums, margins, strict=True)
        ]
    return pd.DataFrame(misses, pd.Index([m.name for m in margins], name="margin"), ["absolute", "relative"])


def _all_under_zero_targets(seed: xr.DataArray, cells: Ints, margins: Sequence[Margin]) -> bool:
    """Such cells were asked to be zero, and are no surprise."""
    targets = [np.broadcast_to(margin.targets, seed.shape).flat[cells] for margin in margins]
    return bool((np.min(targets, axis=0) == 0).all())


def _labels(seed: xr.DataArray, cells: Ints) -> pd.DataFrame:
    places = zip(seed.dims, np.unravel_index(cells, seed.shape), strict=True)
    return pd.DataFrame({dim: seed[dim].values[codes] for dim, codes in places})


def _conflicts(seed: xr.DataArray, margins: Sequence[Margin], conflicts: Sequence[Conflict]) -> pd.DataFrame:
    starts, labels = np.cumsum([0, *(m.targets.size for m in margins)]), [seed[dim].values for dim in seed.dims]
    rows = []
    for number, conflict in enumerate(conflicts, 1):
        for target, weight in zip(conflict.targets, conflict.weights, strict=True):
            m = int(np.searchsorted(starts, target, side="right")) - 1
            place = np.unravel_index(target - starts[m], margins[m].targets.shape)
            cell = ", ".join(f"{seed.dims[axis]}={show(labels[axis][place[axis]])}" for axis in margins[m].axes)
            rows.append((number, margins[m].name, f"({cell})", margins[m].targets[place], round(weight, 9)))
    return pd.DataFrame(rows, columns=["conflict", "margin", "cell", "target", "weight"])
