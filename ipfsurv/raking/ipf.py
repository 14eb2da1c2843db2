"""`ipf`: scale any labelled table to given margins."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.schema import check_counts
from ipfsurv.errors import ConvergenceWarning, DataError, EstimateWarning, check_choice, warn
from ipfsurv.raking.agreement import check_reachable, outermost, reconciled, sums_under
from ipfsurv.raking.margins import Margin, lined_up
from ipfsurv.raking.result import Raked, Verdict, notes_on
from ipfsurv.raking.tables import Table, as_seed
from ipfsurv.results.convergence import check_iteration_options
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.loglinear import ipf as solver
from ipfsurv.solvers.loglinear.feasibility import Conflict
from ipfsurv.solvers.loglinear.layouts import Grid, Listed
from ipfsurv.solvers.loglinear.raking import Raking, rake


@public
def ipf(
    seed: Table,
    margins: Sequence[Table],
    *,
    missing: Literal["raise", "free"] = "raise",
    rescale: bool = False,
    tolerance: float = solver.TOLERANCE,
    max_iterations: int = solver.MAX_SWEEPS,
) -> Raked:
    """Scale a seed until its sums equal every margin, by iterative proportional fitting.

    Dimensions are matched by name, and levels by label.

    Parameters
    ----------
    seed : xarray.DataArray, pandas.Series or frame
        Numbers that are not negative. The result keeps its zeros, and the interactions that no margin covers. A Series
        has a named index. A frame is long, with the numbers in its last column. In both, repeated rows add, and absent
        ones are zero.
    margins : list of xarray.DataArray, pandas.Series or frames
        The targets, each on some of the seed's dimensions, or on coordinates that group their levels. They may overlap.
    missing : {"raise", "free"}, default "raise"
        Whether a target of NaN is refused, or left unconstrained.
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
    check_choice("missing", missing, ("raise", "free"))
    seed = as_seed(seed)
    check_counts(seed, "The seed")
    given = reconciled(lined_up(seed, margins, free=missing == "free"), rescale, tolerance)
    if not given or not seed.ndim:
        raise DataError("ipf takes a seed with named dimensions, and a list of at least one margin.")
    values, kept = np.ascontiguousarray(seed.values, float), outermost(given)
    check_reachable(values, given)
    raking = _raked(values, given, kept, tolerance, max_iterations)
    if raking.conflicts and (precision := max(margin.precision for margin in given)) > tolerance:
        tolerance = precision  # the conflict may be only the rounding of short floats
        raking = _raked(values, given, kept, tolerance, max_iterations)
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
        conflicts=_conflicts(kept, [] if converged else raking.conflicts),
        _margins=tuple(given),
    )
    if not converged:
        warn(notes_on(result)[0], ConvergenceWarning)
    elif not _all_under_zero_targets(seed, raking.forced, given):
        warn(notes_on(result)[0], EstimateWarning)
    return result


def _raked(seed: Floats, given: Sequence[Margin], kept: Sequence[Margin], tolerance: float, sweeps: int) -> Raking:
    if (_errors(seed, given)["relative"] <= tolerance).all():
        return Raking(seed.copy(), [], np.zeros(0, int), [])
    # A margin within another can miss by the tolerance and by their disagreement, which may be half as much.
    accuracy = tolerance if len(kept) == len(given) else tolerance / 2
    if all(margin.is_plain for margin in kept):
        return rake(seed, Grid(seed.shape, [m.axes for m in kept]), [m.targets for m in kept], accuracy, sweeps)
    return _raked_as_list(seed, kept, accuracy, sweeps)


def _raked_as_list(seed: Floats, margins: Sequence[Margin], tolerance: float, sweeps: int) -> Raking:
    """For margins that are coarser than the seed, or partly free. A cell under no target stays as it is."""
    under, wanted = [m.places(seed.shape) for m in margins], [m.targets.ravel() for m in margins]
    bound = np.any([~np.isnan(targets)[places] for places, targets in zip(under, wanted, strict=True)], axis=0)
    cells = np.flatnonzero(bound)
    layout = Listed([places[cells] for places in under], wanted)
    raking = rake(seed.ravel()[cells], layout, layout.targets, tolerance, sweeps)
    table = seed.copy()
    table.flat[cells] = raking.table
    # The layout has one more place after each margin's targets.
    ends = np.cumsum([targets.size for targets in layout.targets])
    conflicts = [Conflict(c.targets - np.searchsorted(ends, c.targets, "right"), c.weights) for c in raking.conflicts]
    return Raking(table, raking.history, cells[raking.forced], conflicts)


def _verdict(raking: Raking, converged: bool) -> Verdict:
    if converged:
        return "boundary" if len(raking.forced) else "converged"
    return "infeasible" if raking.conflicts else "iteration limit"


def _errors(table: Floats, margins: Sequence[Margin]) -> pd.DataFrame:
    misses = []
    with np.errstate(all="ignore"):  # the sums of a huge seed overflow
        for sums, margin in zip(sums_under(table, margins), margins, strict=True):
            fitted, targets = (np.where(np.isnan(margin.targets), 0, values) for values in (sums, margin.targets))
            misses.append((np.abs(fitted - targets).max(), solver.relative_error([fitted], [targets])))
    return pd.DataFrame(misses, pd.Index([m.name for m in margins], name="margin"), ["absolute", "relative"])


def _all_under_zero_targets(seed: xr.DataArray, cells: Ints, margins: Sequence[Margin]) -> bool:
    """Such cells were asked to be zero, and are no surprise."""
    zeros = [np.broadcast_to(margin.spread(margin.targets == 0), seed.shape).flat[cells] for margin in margins]
    return bool(np.any(zeros, axis=0).all())


def _labels(seed: xr.DataArray, cells: Ints) -> pd.DataFrame:
    places = zip(seed.dims, np.unravel_index(cells, seed.shape), strict=True)
    return pd.DataFrame({dim: seed[dim].values[codes] for dim, codes in places})


def _conflicts(margins: Sequence[Margin], conflicts: Sequence[Conflict]) -> pd.DataFrame:
    starts, rows = np.cumsum([0, *(m.targets.size for m in margins)]), []
    for number, conflict in enumerate(conflicts, 1):
        for target, weight in zip(conflict.targets, conflict.weights, strict=True):
            m = int(np.searchsorted(starts, target, side="right")) - 1
            margin, place = margins[m], target - starts[m]
            rows.append((number, margin.name, margin.cell(place), margin.targets.flat[place], round(weight, 9)))
    return pd.DataFrame(rows, columns=["conflict", "margin", "cell", "target", "weight"])
