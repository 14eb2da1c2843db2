"""The maximum-likelihood fit of a Poisson log-linear model to cells, or its limit where none exists."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import margin_shape, margins_of
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.loglinear.support import FIRST_TRY, Support, largest_miss
from ipfsurv.solvers.regression.estimate import Estimate
from ipfsurv.solvers.regression.existence import Limit, distinct_rows, project
from ipfsurv.solvers.regression.gram import fits_in_memory
from ipfsurv.solvers.regression.information import Information

_CHEAP_ALGEBRA = 400
"""Up to this many parameters outside the largest term, a rank costs less than a trial fit."""
_LOGLIK_WITHIN = 1e-8
"""For a model that is fitted only to be tested."""
SWEEPS_BEFORE_NEWTON = 300
"""IPF that has not converged by then is crawling, and Newton's method is quicker."""


@dataclass(frozen=True, eq=False)
class CellSolution:
    """`exposed` are the cells in the model, and `support` those of them with a positive fitted value."""

    model: CellDesign
    expected: Floats
    parameters: Floats
    exposed: Support
    support: Support
    status: str
    iterations: int
    finished_by_newton: bool = False

    @cached_property
    def aliased(self) -> Mask:
        """Numeric columns that earlier ones determine. They are held at zero."""
        if not self.model.scores:
            return np.zeros(self.model.design.width, bool)
        return self.exposed.fixed & self.model.design.numeric_columns()

    def estimate(self) -> Estimate:
        return Estimate(self.parameters, self._limit(), self._information)

    def null_space(self, cells: Support) -> sparse.csr_array:
        """The directions that move none of these cells, with the aliased columns held still."""
        return cells.structure.null_space()[:, np.flatnonzero(~self.aliased[cells.fixed])]

    def _information(self) -> Information:
        return Information.of(self.model.gram(self.expected), singular=1e-15, skip=self.support.fixed)

    def _limit(self) -> Limit:
        if self.support.plainly_full:
            return Limit(sparse.csr_array((self.model.design.width, 0)), sparse.csr_array((0, 0)))
        null = self.null_space(self.support)
        rays = [sparse.csr_array((0, null.shape[1]))]
        for _, rows in self.model.rows(np.flatnonzero(self.exposed.cells & ~self.support.cells)):
            moves = project(rows, null)
            rays.append(moves[distinct_rows(moves)[0]])
        limit = Limit(null, sparse.vstack(rays, format="csr"))
        return limit.with_aliased(self.exposed.structure, self.aliased) if self.aliased.any() else limit


@dataclass(frozen=True)
class Start:
    """A related fit, from which another begins if it is wanted only for its likelihood."""

    term_arrays: Sequence[Floats]
    within: bool
    """Whether that fit is off the boundary and has every term of the new one, which is then off it too."""


def fit_cells(
    model: CellDesign,
    deaths: Floats,
    exposure: Floats,
    *,
    method: str,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    start: Start | None = None,
) -> CellSolution:
    """Deaths must be zero where exposure is."""
    cells, generators = model.cells, model.generators
    targets = margins_of(cells, deaths, generators)
    exposed = Support(model, exposure > 0)
    support = exposed.under(targets)
    interior = start is not None and start.within

    def seed() -> Floats:
        return exposure if support is exposed else exposure * support.cells

    def by_ipf(sweeps: int) -> ipf.Scaling:
        logs = None if start is None else _warm_logs(model, start.term_arrays)
        accuracy = tolerance or (_enough_for_loglik(targets[0].sum()) if interior else ipf.TOLERANCE)
        return ipf.scale(cells, seed(), generators, targets, start=logs, tolerance=accuracy, max_sweeps=sweeps)

    def by_newton(at: Floats | None, tolerance: float, most: int) -> tuple[newton.Run[Information], Floats]:
        run = newton_on_cells(support, model.totals(deaths), seed(), at, tolerance * newton.unit_of(deaths), most)
        return run, cells.times_exponential(seed(), model.term_arrays(run.last.at))

    if method == "newton":
        support = support if interior else support.without_forced_zeros(deaths > 0)
        run, expected = by_newton(None, tolerance or newton.TOLERANCE, max_iterations or newton.MAX_ITERATIONS)
        return CellSolution(model, expected, run.last.at, exposed, support, run.status, run.iterations)

    scaling = None
    algebra = fits_in_memory(model.design)
    if len(generators) > 1 and algebra and not interior:
        if model.design.width - model.design.absorbed > _CHEAP_ALGEBRA:
            scaling = by_ipf(min(FIRST_TRY, max_iterations or FIRST_TRY))
        if scaling is None or not _plainly_interior(support, scaling, targets):
            wider, support = support, support.without_forced_zeros(deaths > 0)
            scaling = scaling if scaling and scaling.converged and support is wider else None
    scaling = scaling or by_ipf(max_iterations or (SWEEPS_BEFORE_NEWTON if algebra else ipf.MAX_SWEEPS))
    parameters, sweeps = model.parameters_of(scaling.logs), len(scaling.history)
    if not scaling.converged and max_iterations is None and algebra:
        run, expected = by_newton(parameters, newton.TOLERANCE, newton.MAX_ITERATIONS)
        if run.status == "converged":
            steps = sweeps + run.iterations
            return CellSolution(model, expected, run.last.at, exposed, support, "converged", steps, True)
    status = "converged" if scaling.converged else "iteration limit"
    return CellSolution(model, scaling.array, parameters, exposed, support, status, sweeps)


def _enough_for_loglik(deaths: float) -> float:
    """A tolerance for IPF. The log-likelihood errs by the deaths times the square of the margins' relative error."""
    return float(np.clip(np.sqrt(_LOGLIK_WITHIN / max(deaths, 1)), ipf.TOLERANCE, 1e-8))


def _plainly_interior(support: Support, scaling: ipf.Scaling, targets: Sequence[Floats]) -> bool:
    """Cells on their way to zero hold about as much as the margins miss by; too few are that small to be such a set.

    Where large margins miss by more than many sound cells hold, a few more sweeps settle it sooner than a rank.
    """
    model = support.model

    def few_are_small(scaled: ipf.Scaling) -> bool:
        return Support(model, scaled.array > 30 * largest_miss(scaled, targets)).plainly_full

    if not (scaling.converged and support.plainly_full):
        return False
    return few_are_small(scaling) or few_are_small(
        ipf.scale(model.cells, scaling.array, model.generators, targets, tolerance=1e-13, max_sweeps=3)
    )


def _warm_logs(model: CellDesign, arrays: Sequence[Floats]) -> list[Floats]:
    """Share out another model's terms among this one's generators, by mean removal."""
    logs = [np.zeros(margin_shape(model.cells.shape, axes)) for axes in model.generators]
    for array in arrays:
        for log, axes in zip(logs, model.generators, strict=True):
            share = array.mean(tuple(axis for axis in range(array.ndim) if axis not in axes), keepdims=True)
            log += share
            array = array - share
    return logs


def newton_on_cells(
    support: Support, observed: Floats, seed: Floats, start: Floats | None, tolerance: float, max_iterations: int
) -> newton.Run[Information]:
    """Until the totals of the design's columns are those `observed`. The seed is zero outside the support."""
    model, skip = support.model, support.fixed
    design, cells = model.design, model.cells

    def expected_at(parameters: Floats) -> Floats:
        return cells.times_exponential(seed, model.term_arrays(parameters))

    def objective(parameters: Floats) -> newton.Point[Information] | None:
        with np.errstate(all="ignore"):
            fitted = cells.margin(expected := expected_at(parameters), model.term_axes[0])
            wanted = observed[: design.absorbed].reshape(fitted.shape)
            shift = np.log(np.where(wanted > 0, divide(wanted, fitted, np.inf), 1))
        if not np.isfinite(shift).all():
            return None
        total = cells.margin(expected, model.term_axes[0], [np.exp(shift)]).sum()
        parameters = parameters + np.pad(shift.ravel(), (0, design.width - design.absorbed))
        information = Information.of(model.gram(expected), singular=1e-15, skip=skip)
        value = float(observed @ parameters - total)
        return newton.Point(parameters, value, observed - model.totals(expected), information)

    first = np.zeros(design.width) if start is None else start
    return newton.maximise(objective, first, tolerance=tolerance, max_iterations=max_iterations)
