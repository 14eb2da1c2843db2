"""The maximum-likelihood fit of a Poisson log-linear model to cells, or its limit where none exists."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import fewest_cells_moved, margin_shape, margins_of
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.regression.estimate import Estimate
from ipfsurv.solvers.regression.existence import Limit, distinct_rows, forced_to_zero, project
from ipfsurv.solvers.regression.information import SINGULAR, Information, fits_in_memory

_CHEAP_ALGEBRA = 400
"""Up to this many parameters outside the largest term, a rank costs less than a trial fit."""
_FEW_DIRECTIONS = 20
"""With no more directions in doubt, the linear programme is quick as it stands."""
_FIRST_TRY = 60
"""Sweeps. A fit well inside the boundary converges in fewer."""
_SWEEPS_BEFORE_NEWTON = 300
"""IPF that has not converged by then is crawling, and Newton's method is quicker."""


class Support:
    """A set of cells, and the rank of the model on them."""

    def __init__(self, model: CellDesign, cells: Mask) -> None:
        self.model, self.cells = model, cells
        self.count = int(np.count_nonzero(cells))

    @cached_property
    def plainly_full(self) -> bool:
        """Whether so few cells are missing that the rank must be full."""
        shape = self.model.cells.shape
        return not self.model.scores and prod(shape) - self.count < fewest_cells_moved(shape, self.model.generators)

    @cached_property
    def structure(self) -> Information:
        """The information with unit weights, whose rank does not depend on the sizes of the counts."""
        singular = SINGULAR if self.model.scores else 1e-9
        return Information.of(self.model.gram(self.cells.astype(float)), singular=singular, unit=1e-6)

    @property
    def rank(self) -> int:
        return self.model.design.width if self.plainly_full else self.structure.rank

    @property
    def fixed(self) -> Mask:
        return np.zeros(self.model.design.width, bool) if self.plainly_full else ~self.structure.free

    def narrowed(self, cells: Mask) -> "Support":
        return self if np.count_nonzero(cells) == self.count else Support(self.model, cells)

    def without_forced_zeros(self, deaths: Floats) -> "Support":
        """Drop the cells that the likelihood drives to zero, although their margins are positive."""
        positive = self.narrowed(deaths > 0)
        if positive.plainly_full or positive.rank == self.rank:
            return self
        if self.rank - positive.rank > _FEW_DIRECTIONS and not self.model.scores:
            positive = self.narrowed(self._surely_positive(positive.cells))
            if positive.rank == self.rank:
                return self
        null = positive.structure.null_space()
        doubtful = np.flatnonzero(self.cells & ~positive.cells)
        found = [(at, project(rows, null)) for at, rows in self.model.rows(doubtful)]
        moves = sparse.vstack([moved for _, moved in found], format="csr")
        moving = np.flatnonzero(abs(moves).sum(axis=1) > 0)
        cells = self.cells.copy()
        if moving.size:
            cells.flat[np.concatenate([at for at, _ in found])[moving[forced_to_zero(moves[moving])]]] = False
        return self.narrowed(cells)

    def _surely_positive(self, positive: Mask) -> Mask:
        """More cells that are not forced to zero, which leaves the linear programme little to do.

        Any array with the margins of the positive cells shows that its own cells are such. IPF finds one, once the
        cells that keep falling are set aside.
        """
        cells, generators = self.model.cells, self.model.generators
        targets, array = margins_of(cells, positive.astype(float), generators), self.cells.astype(float)
        for attempt in range(8):
            scaling = ipf.scale(cells, array, generators, targets, max_sweeps=_FIRST_TRY)
            if scaling.converged:
                return positive | (scaling.array > 1e4 * _largest_miss(scaling, targets) + 1e-9)
            array = scaling.array * (positive | (scaling.array > 0.8 * array) | (attempt == 0))
        return positive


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

    def _information(self) -> Information:
        skip = self.support.fixed[self.model.design.absorbed :]
        return Information.of(self.model.gram(self.expected), singular=1e-15, skip=skip)

    def _limit(self) -> Limit:
        if self.support.plainly_full:
            return Limit(sparse.csr_array((self.model.design.width, 0)), sparse.csr_array((0, 0)))
        null = self.support.structure.null_space()[:, np.flatnonzero(~self.aliased[self.support.fixed])]
        rays = [sparse.csr_array((0, null.shape[1]))]
        for _, rows in self.model.rows(np.flatnonzero(self.exposed.cells & ~self.support.cells)):
            moves = project(rows, null)
            rays.append(moves[distinct_rows(moves)[0]])
        limit = Limit(null, sparse.vstack(rays, format="csr"))
        return limit.with_aliased(self.exposed.structure, self.aliased) if self.aliased.any() else limit


def fit_cells(
    model: CellDesign,
    deaths: Floats,
    exposure: Floats,
    *,
    method: str,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    start: Sequence[Floats] = (),
) -> CellSolution:
    """`start` is the term arrays of a related fit. Deaths must be zero where exposure is."""
    cells, generators = model.cells, model.generators
    targets = margins_of(cells, deaths, generators)
    support = exposed = Support(model, exposure > 0)
    for target in targets:
        if not target.all():
            support = support.narrowed(support.cells & (cells.spread(target) > 0))

    def seed() -> Floats:
        return exposure if support is exposed else exposure * support.cells

    def by_ipf(sweeps: int) -> ipf.Scaling:
        logs = _warm_logs(model, start) if start else None
        accuracy = tolerance or ipf.TOLERANCE
        return ipf.scale(cells, seed(), generators, targets, start=logs, tolerance=accuracy, max_sweeps=sweeps)

    if method == "newton":
        support = support.without_forced_zeros(deaths)
        return _by_newton(model, deaths, seed(), exposed, support, None, tolerance, max_iterations)

    scaling = None
    algebra = fits_in_memory(model.design)
    if len(generators) > 1 and algebra:
        if model.design.width - model.design.absorbed > _CHEAP_ALGEBRA:
            scaling = by_ipf(min(_FIRST_TRY, max_iterations or _FIRST_TRY))
        if scaling is None or not _plainly_interior(model, scaling, targets):
            wider, support = support, support.without_forced_zeros(deaths)
            scaling = scaling if scaling and scaling.converged and support is wider else None
    scaling = scaling or by_ipf(max_iterations or (_SWEEPS_BEFORE_NEWTON if algebra else ipf.MAX_SWEEPS))
    parameters, sweeps = model.parameters_of(scaling.logs), len(scaling.history)
    if not scaling.converged and max_iterations is None and algebra:
        by_newton = _by_newton(model, deaths, seed(), exposed, support, parameters, None, None)
        if by_newton.status == "converged":
            steps = sweeps + by_newton.iterations
            return CellSolution(
                model, by_newton.expected, by_newton.parameters, exposed, support, "converged", steps, True
            )
    status = "converged" if scaling.converged else "iteration limit"
    return CellSolution(model, scaling.array, parameters, exposed, support, status, sweeps)


def _largest_miss(scaling: ipf.Scaling, targets: Sequence[Floats]) -> float:
    return max(np.abs(fitted - target).max() for fitted, target in zip(scaling.fitted, targets, strict=True))


def _plainly_interior(model: CellDesign, scaling: ipf.Scaling, targets: Sequence[Floats]) -> bool:
    """Cells on their way to zero hold about as much as the margins miss by; too few are that small to be such a set."""
    return scaling.converged and Support(model, scaling.array > 30 * _largest_miss(scaling, targets)).plainly_full


def _warm_logs(model: CellDesign, arrays: Sequence[Floats]) -> list[Floats]:
    """Share out another model's terms among this one's generators, by mean removal."""
    logs = [np.zeros(margin_shape(model.cells.shape, axes)) for axes in model.generators]
    for array in arrays:
        for log, axes in zip(logs, model.generators, strict=True):
            share = array.mean(tuple(axis for axis in range(array.ndim) if axis not in axes), keepdims=True)
            log += share
            array = array - share
    return logs


def _by_newton(
    model: CellDesign,
    deaths: Floats,
    seed: Floats,
    exposed: Support,
    support: Support,
    start: Floats | None,
    tolerance: float | None,
    max_iterations: int | None,
) -> CellSolution:
    design, cells = model.design, model.cells
    observed, skip = model.totals(deaths), support.fixed[design.absorbed :]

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

    run = newton.maximise(
        objective,
        np.zeros(design.width) if start is None else start,
        tolerance=(tolerance or newton.TOLERANCE) * newton.unit_of(deaths),
        max_iterations=max_iterations or newton.MAX_ITERATIONS,
    )
    at = run.last.at
    return CellSolution(model, expected_at(at), at, exposed, support, run.status, run.iterations)
