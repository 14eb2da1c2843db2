"""The maximum-likelihood fit of a Poisson log-linear model to cells, or its limit where no maximum exists.

A cell expects m = exposure × exp(xβ) deaths. At the maximum, Xᵀm = Xᵀd for the observed deaths d: for a model of
factors, the fitted margins equal the observed ones, which is what IPF brings about. If those margins can be met only
with m = 0 in some cells, the fit is made on the others, and some parameters are infinite.
"""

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
from ipfsurv.solvers.regression.gram import Gram, fits_in_memory
from ipfsurv.solvers.regression.information import Information

SWEEPS_BEFORE_NEWTON = 300
"""IPF that has not converged by then is crawling, and Newton's method is quicker."""

_CHEAP_ALGEBRA = 400
"""With up to this many parameters outside the largest term, a rank costs less than a trial run of IPF."""
_LOGLIK_WITHIN = 1e-8
"""A model that is fitted only to be tested needs its log-likelihood to within this."""
_SINGULAR = 1e-15
"""The rank is settled on the support beforehand, so the information passes over a column only at rounding's level."""
_CLEARLY_POSITIVE = 30
"""A cell on its way to zero holds about as much as the margins miss by. One with this many times more is not such."""


@dataclass(frozen=True, eq=False)
class CellLikelihood:
    """log L = βᵀXᵀd − Σ m, less a constant, where m = seed × exp(Xβ).

    Its score is Xᵀ(d − m), and its information is Xᵀ diag(m) X.
    """

    model: CellDesign
    observed: Floats
    """Xᵀd, which is all that the likelihood needs of the deaths."""
    seed: Floats
    unit: float = 1.0
    """What one death weighs."""

    @classmethod
    def of(cls, model: CellDesign, deaths: Floats, seed: Floats) -> "CellLikelihood":
        return cls(model, model.totals(deaths), seed, newton.unit_of(deaths))

    def expected(self, parameters: Floats) -> Floats:
        return self.model.cells.times_exponential(self.seed, self.model.term_arrays(parameters))

    def derivatives(self, parameters: Floats) -> tuple[float, Floats, Gram]:
        """The log-likelihood, its score and its information."""
        expected = self.expected(parameters)
        return self._derivatives_at(parameters, expected, expected.sum())

    def _derivatives_at(self, parameters: Floats, expected: Floats, total: float) -> tuple[float, Floats, Gram]:
        value = float(self.observed @ parameters - total)
        return value, self.observed - self.model.totals(expected), self.model.gram(expected)

    def profiled(self, parameters: Floats, skip: Mask) -> newton.Point[Information] | None:
        """The objective after a step of IPF on the absorbed term, which is that term's maximum given the others."""
        model, absorbed = self.model, self.model.design.absorbed
        with np.errstate(all="ignore"):
            expected = self.expected(parameters)
            fitted = model.cells.margin(expected, model.term_axes[0])
            wanted = self.observed[:absorbed].reshape(fitted.shape)
            shift = np.log(np.where(wanted > 0, divide(wanted, fitted, np.inf), 1))
        if not np.isfinite(shift).all():
            return None

        # Taking the margin with a factor also scales the expected deaths, in place and in the same pass.
        total = model.cells.margin(expected, model.term_axes[0], [np.exp(shift)]).sum()
        parameters = parameters + np.pad(shift.ravel(), (0, len(parameters) - absorbed))

        value, score, gram = self._derivatives_at(parameters, expected, total)
        return newton.Point(parameters, value, score, Information.of(gram, singular=_SINGULAR, skip=skip))

    def maximise(
        self, support: Support, start: Floats | None, tolerance: float, max_iterations: int
    ) -> newton.Run[Information]:
        """Newton's method, on the parameters that the support determines. The seed must be zero outside it."""
        skip = support.fixed
        first = np.zeros(self.model.design.width) if start is None else start
        return newton.maximise(
            lambda at: self.profiled(at, skip), first, tolerance=tolerance * self.unit, max_iterations=max_iterations
        )


@dataclass(frozen=True, eq=False)
class CellFit:
    """A fit to cells. On the boundary, its parameters are finite stand-ins that are right on the support."""

    model: CellDesign
    expected: Floats
    parameters: Floats
    exposed: Support
    """The cells that are in the model."""
    support: Support
    """Those of them that have a positive fitted value."""
    status: str
    iterations: int
    finished_by_newton: bool = False

    @property
    def on_boundary(self) -> bool:
        return self.support is not self.exposed

    @property
    def forced_zeros(self) -> Mask:
        return self.exposed.cells & ~self.support.cells

    @cached_property
    def aliased(self) -> Mask:
        """The numeric columns that earlier ones determine. They are held at zero."""
        if not self.model.scores:
            return np.zeros(self.model.design.width, bool)
        return self.exposed.fixed & self.model.design.numeric_columns()

    def estimate(self) -> Estimate:
        return Estimate(self.parameters, self._limit(), self._information)

    def null_space(self, cells: Support) -> sparse.csr_array:
        """Parameters × the directions that move none of these cells, with the aliased columns held still."""
        return cells.structure.null_space()[:, np.flatnonzero(~self.aliased[cells.fixed])]

    def _information(self) -> Information:
        return Information.of(self.model.gram(self.expected), singular=_SINGULAR, skip=self.support.fixed)

    def _limit(self) -> Limit:
        """The directions that the support leaves free, and how the log hazard of each forced zero falls along them."""
        if self.support.plainly_full:
            return Limit(sparse.csr_array((self.model.design.width, 0)), sparse.csr_array((0, 0)))

        null = self.null_space(self.support)
        rays = [sparse.csr_array((0, null.shape[1]))]
        for _, rows in self.model.rows(np.flatnonzero(self.forced_zeros)):
            moves = project(rows, null)
            distinct, _ = distinct_rows(moves)
            rays.append(moves[distinct])

        limit = Limit(null, sparse.vstack(rays, format="csr"))
        if self.aliased.any():
            return limit.with_aliased(self.exposed.structure, self.aliased)
        return limit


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
) -> CellFit:
    """Find the cells that are forced to zero, and fit the others by "ipf" or by "newton".

    The deaths must be zero wherever the exposure is.
    """
    targets = margins_of(model.cells, deaths, model.generators)
    exposed = Support(model, exposure > 0)
    support = exposed.under(targets)
    known_interior = start is not None and start.within

    def seed() -> Floats:
        return exposure if support is exposed else exposure * support.cells

    def by_ipf(sweeps: int) -> ipf.Scaling:
        logs = None if start is None else _warm_logs(model, start.term_arrays)
        usual = _enough_for_loglik(targets[0].sum()) if known_interior else ipf.TOLERANCE
        return ipf.scale(
            model.cells, seed(), model.generators, targets, start=logs, tolerance=tolerance or usual, max_sweeps=sweeps
        )

    def by_newton(at: Floats | None, tolerance: float, most: int) -> tuple[newton.Run[Information], Floats]:
        likelihood = CellLikelihood.of(model, deaths, seed())
        run = likelihood.maximise(support, at, tolerance, most)
        return run, likelihood.expected(run.last.at)

    if method == "newton":
        if not known_interior:
            support = support.without_forced_zeros(deaths > 0)
        run, expected = by_newton(None, tolerance or newton.TOLERANCE, max_iterations or newton.MAX_ITERATIONS)
        return CellFit(model, expected, run.last.at, exposed, support, run.status, run.iterations)

    # With one margin, only a margin of zero forces a cell to zero. With more, finding the others takes a rank. Where
    # that is costly, a short trial run of IPF comes first, and often shows that there are none.
    trial = None
    has_algebra = fits_in_memory(model.design)
    if len(model.generators) > 1 and has_algebra and not known_interior:
        if model.design.width - model.design.absorbed > _CHEAP_ALGEBRA:
            trial = by_ipf(min(FIRST_TRY, max_iterations or FIRST_TRY))

        if trial is None or not _plainly_interior(support, trial, targets):
            narrowed = support.without_forced_zeros(deaths > 0)
            lost_cells = narrowed is not support
            support = narrowed

            # The trial run can stand as the fit only if it finished, and was made on the right cells.
            if trial is not None and (lost_cells or not trial.converged):
                trial = None

    scaling = trial or by_ipf(max_iterations or (SWEEPS_BEFORE_NEWTON if has_algebra else ipf.MAX_SWEEPS))
    parameters = model.parameters_of(scaling.logs)
    sweeps = len(scaling.history)
    if scaling.converged:
        return CellFit(model, scaling.array, parameters, exposed, support, "converged", sweeps)

    # A user who limits the iterations wants to see where IPF has got to. Otherwise Newton's method finishes the job.
    if max_iterations is None and has_algebra:
        run, expected = by_newton(parameters, newton.TOLERANCE, newton.MAX_ITERATIONS)
        if run.status == "converged":
            steps = sweeps + run.iterations
            return CellFit(model, expected, run.last.at, exposed, support, "converged", steps, finished_by_newton=True)
    return CellFit(model, scaling.array, parameters, exposed, support, "iteration limit", sweeps)


def _enough_for_loglik(deaths: float) -> float:
    """A tolerance for IPF. The log-likelihood errs by the deaths times the square of the margins' relative error."""
    return float(np.clip(np.sqrt(_LOGLIK_WITHIN / max(deaths, 1)), ipf.TOLERANCE, 1e-8))


def _plainly_interior(support: Support, trial: ipf.Scaling, targets: Sequence[Floats]) -> bool:
    """Whether a run of IPF shows that no cell is forced to zero.

    Such cells would be small by now, and they come in sets of at least `fewest_cells_moved`. So if fewer cells than
    that are small or missing, there are none.
    """
    if not (trial.converged and support.plainly_full):
        return False
    model = support.model

    def few_are_small(scaling: ipf.Scaling) -> bool:
        return Support(model, scaling.array > _CLEARLY_POSITIVE * largest_miss(scaling, targets)).plainly_full

    if few_are_small(trial):
        return True

    # Large margins can miss by more than many sound cells hold. A few more sweeps settle that sooner than a rank.
    return few_are_small(ipf.scale(model.cells, trial.array, model.generators, targets, tolerance=1e-13, max_sweeps=3))


def _warm_logs(model: CellDesign, arrays: Sequence[Floats]) -> list[Floats]:
    """Share out another model's terms among this one's generators: each takes the mean of what is left of a term."""
    logs = [np.zeros(margin_shape(model.cells.shape, axes)) for axes in model.generators]
    for array in arrays:
        for log, axes in zip(logs, model.generators, strict=True):
            others = tuple(axis for axis in range(array.ndim) if axis not in axes)
            share = array.mean(others, keepdims=True)
            log += share
            array = array - share
    return logs
