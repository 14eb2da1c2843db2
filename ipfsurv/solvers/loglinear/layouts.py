"""The two ways in which the cells of a raking problem can lie under its targets.

`Grid` is an array under whole margins, and `Listed` is a list of cells under any sums. Both give `raking.py` the same
few methods: to rake by IPF, to find the cells that can be positive, and to finish by Newton's method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Ints, Mask, divide
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import (
    Axes,
    GridCells,
    ListedCells,
    fewest_cells_moved,
    joined,
    margin_shape,
    sum_to,
)
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.loglinear.feasibility import Blocks, incidence
from ipfsurv.solvers.loglinear.fitting import SWEEPS_BEFORE_NEWTON, CellLikelihood
from ipfsurv.solvers.loglinear.matrix import scale_matrix
from ipfsurv.solvers.loglinear.support import FIRST_TRY, Support
from ipfsurv.solvers.regression.existence import forced_to_zero
from ipfsurv.solvers.regression.gram import fits_in_memory

_QUICK_ALGEBRA = 1e8
"""Below this effort a step of Newton's method costs about what a few sweeps do."""
_NEWTON_STEPS = 60
"""Newton's method stops after this many steps. From a table that IPF has brought near, it needs far fewer."""
_FEW_TARGETS = 2000
"""Up to this many, a Newton step is factored. With more the factors could fill up, so conjugate gradients find it."""
_MET = 1e-13
"""Rounding explains this relative miss. Newton's method would chase it along targets that imply each other."""
_DAMPING = 1e-14
"""This lets a step be solved for where some targets imply others. It changes the path, and not the solution."""
_PROJECTION_TOLERANCE = 1e-14
"""A random change of the multipliers is projected nearly to the precision of a float, to tell rounding from a move."""
_UNMOVED = 1e-9
"""A cell whose log that change moves by no more than this is taken not to move."""


class Grid:
    """The cells are a whole array, and the targets are whole margins of it."""

    fixes_total = True
    """Some margin has a target for every cell, and so fixes the table's total."""

    def __init__(self, shape: tuple[int, ...], margins: Sequence[Axes]) -> None:
        self.cells = GridCells(shape)
        self.margins = list(margins)
        self.is_two_way = len(margins) == 2
        self.fewest_cells_moved = fewest_cells_moved(shape, self.margins)

        # In a matrix, one of two margins has the first few axes, and the other has the rest.
        self.is_matrix = self.is_two_way and all(margins) and sum(sorted(margins), ()) == tuple(range(len(shape)))

    @cached_property
    def _model(self) -> CellDesign:
        return CellDesign.of_margins(self.cells.shape, self.margins)

    @property
    def sweeps_before_newton(self) -> int | None:
        """IPF gets this many sweeps before Newton's method takes over. It is None if that needs too much memory."""
        if not fits_in_memory(self._model.design):
            return None
        if self._model.design.effort < _QUICK_ALGEBRA:
            return FIRST_TRY
        return SWEEPS_BEFORE_NEWTON

    def targets_of(self, cells: Ints) -> Ints:
        """Return the targets of the cells at these positions, as margins × cells, numbered through all the margins."""
        under = []
        start = 0
        for axes in self.margins:
            shape = margin_shape(self.cells.shape, axes)
            numbers = np.arange(start, start + prod(shape)).reshape(shape)
            under.append(np.broadcast_to(numbers, self.cells.shape).flat[cells])
            start += numbers.size
        return np.array(under)

    def largest(self, values: Floats, margin: int) -> Floats:
        """Return, for each cell, the largest value under its target in one margin. The result broadcasts."""
        summed_axes = tuple(axis for axis in range(values.ndim) if axis not in self.margins[margin])
        return values.max(summed_axes, keepdims=True)

    def scale(
        self, seed: Floats, targets: Sequence[Floats], tolerance: float, sweeps: int, patience: ipf.Patience
    ) -> ipf.Scaling:
        """Rake a copy of the seed by IPF."""
        if self.is_matrix and sweeps > 0:
            scaling = self.scale_as_matrix(seed, targets, tolerance, sweeps, patience)
            if scaling is not None:
                return scaling
        return ipf.scale(
            self.cells, seed, self.margins, targets, tolerance=tolerance, max_sweeps=sweeps, patience=patience
        )

    def scale_as_matrix(
        self, seed: Floats, targets: Sequence[Floats], tolerance: float, sweeps: int, patience: ipf.Patience
    ) -> ipf.Scaling | None:
        """Rake a grid that `is_matrix` as `scale_matrix` does. The rows of the matrix are the first margin."""
        rows, columns = (own.ravel() for own in targets)
        is_turned = 0 not in self.margins[0]
        matrix = seed.reshape(len(columns), len(rows)).T if is_turned else seed.reshape(len(rows), len(columns))

        run = scale_matrix(matrix, rows, columns, tolerance, sweeps, patience)
        if run is None:
            return None

        table = (run.array.T if is_turned else run.array).reshape(seed.shape)
        logs, fitted = (
            [own.reshape(like.shape) for own, like in zip(found, targets, strict=True)]
            for found in (run.logs, run.fitted)
        )
        return ipf.Scaling(table, logs, fitted, run.converged, run.history)

    def support(self, cells: Mask, occupied: Mask) -> Mask:
        """Mark those of `cells` that can be positive in a table with the margins of one that is positive in `occupied`.

        If finding out would take too much memory, none is ruled out.
        """
        if not fits_in_memory(self._model.design):
            return cells
        return Support(self._model, cells).without_forced_zeros(occupied).cells

    def newton(self, support: Mask, seed: Floats, targets: Sequence[Floats], tolerance: float) -> Floats:
        """Rake by Newton's method, as a log-linear model with the seed for exposure. The seed is 0 off the support."""
        model = self._model
        observed = model.totals_of([self._implied_margin(targets, axes) for axes in model.term_axes])
        likelihood = CellLikelihood(model, observed, seed)
        run = likelihood.maximise(Support(model, support), None, tolerance, _NEWTON_STEPS)
        return likelihood.expected(run.last.at)

    def _implied_margin(self, targets: Sequence[Floats], axes: Axes) -> Floats:
        """Return the margin on `axes` of any table that meets the targets, from the first target that has them all."""
        first = next(m for m, own_axes in enumerate(self.margins) if set(axes) <= set(own_axes))
        return sum_to(targets[first], axes)


class _PartlyFreeCells(ListedCells):
    """The last level of each axis stands for no target: it sums to nothing, and its multiplier is 1."""

    def spread(self, margin: Floats) -> Floats:
        neutral = margin.copy()
        neutral.flat[-1] = 1
        return super().spread(neutral)

    def margin(
        self, values: Floats, axes: Axes, factors: Sequence[Floats] = (), weights: Floats | None = None
    ) -> Floats:
        sums = super().margin(values, axes, factors, weights)
        sums.flat[-1] = 0
        return sums


class Listed:
    """The cells are a list, and the targets are any sums of them. The methods are those of `Grid`.

    `under[m]` is each cell's place among `wanted[m]`, which is NaN where it is free. No cell is free in every margin.

    Each margin becomes an axis, whose levels are its targets and one more for the free cells. `targets` has the targets
    in that form, with 0 for the last level and in place of NaN.
    """

    fewest_cells_moved = 1
    sweeps_before_newton = FIRST_TRY

    def __init__(self, under: Sequence[Ints], wanted: Sequence[Floats]) -> None:
        shape = [len(targets) + 1 for targets in wanted]
        self.margins = [(m,) for m in range(len(shape))]

        codes = []
        self.targets = []
        for axes, places, targets in zip(self.margins, under, wanted, strict=True):
            free_level = len(targets)
            codes.append(np.where(np.isnan(targets)[places], free_level, places))
            self.targets.append(np.append(np.nan_to_num(targets), 0).reshape(margin_shape(shape, axes)))
        self.cells = _PartlyFreeCells(shape, codes)

        # A complete margin leaves no cell free.
        self._complete = [m for m, targets in enumerate(wanted) if not np.isnan(targets).any()]
        self.fixes_total = bool(self._complete)
        self.is_two_way = len(self._complete) == len(shape) == 2

    def targets_of(self, cells: Ints) -> Ints:
        """Return the targets of these cells, as margins × cells, with −1 where a cell is free."""
        sizes = np.array(self.cells.shape)[:, None]
        starts = sizes.cumsum(axis=0) - sizes
        levels = np.array([codes[cells] for codes in self.cells.codes.values()])
        return np.where(levels == sizes - 1, -1, levels + starts)

    def _incidence(self, cells: Mask) -> sparse.csr_array:
        """Return a matrix of targets × these cells, with 1 where the cell is under the target."""
        return incidence(self.targets_of(np.flatnonzero(cells)), sum(self.cells.shape))

    def largest(self, values: Floats, margin: int) -> Floats:
        """Return, for each cell, the largest value under its target in one margin, or 0 if it is free there."""
        codes = self.cells.codes[margin]
        top = np.full(self.cells.shape[margin], -np.inf)
        np.maximum.at(top, codes, values)
        top[-1] = 0
        return top[codes]

    def scale(
        self, seed: Floats, targets: Sequence[Floats], tolerance: float, sweeps: int, patience: ipf.Patience
    ) -> ipf.Scaling:
        """Rake a copy of the seed by IPF.

        Acceleration is guarded by the table's total, so a sweep must begin and end with margins that fix it.
        """
        if not self.fixes_total:
            return self._scale_plainly(seed, targets, tolerance, sweeps, patience)

        order = self._sweep_order()
        margins = [self.margins[m] for m in order]
        wanted = [targets[m] for m in order]
        run = ipf.scale(self.cells, seed, margins, wanted, tolerance=tolerance, max_sweeps=sweeps, patience=patience)

        # A margin that came twice in the sweep has two multipliers.
        logs = [
            np.sum([own for own, each in zip(run.logs, order, strict=True) if each == m], axis=0)
            for m in range(len(targets))
        ]
        return replace(run, logs=logs, fitted=[run.fitted[order.index(m)] for m in range(len(targets))])

    def _sweep_order(self) -> list[int]:
        """Put the partly free margins between complete ones. If only one is complete, it comes at both ends."""
        first, *other_complete = self._complete
        partly_free = [m for m in range(len(self.margins)) if m not in self._complete]
        if partly_free and not other_complete:
            return [first, *partly_free, first]
        return [first, *partly_free, *other_complete]

    def _scale_plainly(
        self, seed: Floats, targets: Sequence[Floats], tolerance: float, sweeps: int, patience: ipf.Patience
    ) -> ipf.Scaling:
        """Rake without acceleration, in runs of two sweeps, which end before it would begin."""
        span, share = patience
        history: list[float] = []
        logs = [np.zeros(own.shape) for own in targets]
        while True:
            most = min(2, sweeps - len(history))
            run = ipf.scale(self.cells, seed, self.margins, targets, tolerance=tolerance, max_sweeps=most)
            seed = run.array
            history += run.history
            logs = [so_far + more for so_far, more in zip(logs, run.logs, strict=True)]

            stalled = len(history) > span and history[-1] >= share * history[-1 - span]
            if run.converged or stalled or len(history) >= sweeps or not np.isfinite(history[-1]):
                return replace(run, logs=logs, history=history)

    def support(self, cells: Mask, occupied: Mask) -> Mask:
        """Mark those of `cells` that can be positive in a table with the margins of one that is positive in `occupied`.

        A cell is forced to zero if a change of the multipliers lowers it, raises none, and holds the occupied.
        """
        doubtful = cells & ~occupied
        if not doubtful.any():
            return cells

        held = self._incidence(occupied & self._in_blocks_of(doubtful, cells))

        # A cell that this random change leaves alone is moved by none that holds the occupied cells.
        change = _random_change_holding(held)
        doubtful[doubtful] = np.abs(change @ self._incidence(doubtful)) > _UNMOVED

        support = cells.copy()
        count = np.count_nonzero(doubtful)
        if count:
            # No row may rise, so a cell that is entered with both signs cannot move at all.
            moves = sparse.vstack([self._incidence(doubtful).T, held.T, -held.T], format="csr")
            support[doubtful] = ~forced_to_zero(moves)[:count]
        return support

    def _in_blocks_of(self, some: Mask, cells: Mask) -> Mask:
        """Mark those of `cells` that a chain of shared targets links to any of `some`."""
        places = np.flatnonzero(cells)
        blocks = Blocks(places, self.targets_of(places), joined(self.targets))
        their_blocks = blocks.of_cell[some[places]]
        return blocks.on_cells(np.isin(blocks.of_cell, their_blocks), cells.shape)

    def newton(self, support: Mask, seed: Floats, targets: Sequence[Floats], tolerance: float) -> Floats:
        """Rake by Newton's method, with a log multiplier λ for each target.

        With A the incidence matrix, the table is seed × exp(Aᵀλ), and λ maximises Σ target × λ − Σ table. The score is
        target − A table.
        """
        sums = self._incidence(support)
        wanted = joined(targets)
        log_seed = np.log(seed[support])

        def objective(at: Floats) -> newton.Point[_Curvature] | None:
            table = np.exp(log_seed + at @ sums)
            total = table.sum()
            if not np.isfinite(total):
                return None

            score = wanted - sums @ table
            if (np.abs(score) <= _MET * wanted).all():
                score[:] = 0
            return newton.Point(at, float(wanted @ at - total), score, _Curvature(sums, table))

        run = newton.maximise(objective, np.zeros(len(wanted)), tolerance=tolerance, max_iterations=_NEWTON_STEPS)
        table = np.zeros(len(seed))
        table[support] = np.exp(log_seed + run.last.at @ sums)
        return table


def _random_change_holding(held: sparse.csr_array) -> Floats:
    """Return a random change of the log multipliers that moves none of some cells, given their incidence matrix.

    It is the residual of a normal vector, regressed on the columns of `held`.
    """
    from scipy.sparse.linalg import lsqr

    change = np.random.default_rng(0).normal(size=held.shape[0])
    fit = lsqr(held, change, atol=_PROJECTION_TOLERANCE, btol=_PROJECTION_TOLERANCE, iter_lim=10 * len(change))
    return change - held @ fit[0]


@dataclass(frozen=True)
class _Curvature:
    """The information of the log multipliers is sums × diag(table) × sumsᵀ, which is sparse."""

    sums: sparse.csr_array
    """This is the incidence matrix, targets × cells."""
    table: Floats

    def solve(self, score: Floats) -> Floats:
        """Return the Newton step, from the information scaled to a unit diagonal and damped."""
        from scipy.sparse.linalg import cg, splu

        scale = divide(1, np.sqrt(self.sums @ self.table))
        root = sparse.diags_array(scale) @ self.sums @ sparse.diags_array(np.sqrt(self.table))
        matrix = root @ root.T + _DAMPING * sparse.eye_array(len(score))

        if len(score) > _FEW_TARGETS:
            # A rough step will do, since the next one corrects it.
            return scale * cg(matrix, scale * score, rtol=1e-4, maxiter=200)[0]
        try:
            return scale * splu(matrix.tocsc(), "MMD_AT_PLUS_A").solve(scale * score)
        except RuntimeError:  # It is singular in spite of the damping, so only its diagonal is used.
            return scale**2 * score


Layout = Grid | Listed
