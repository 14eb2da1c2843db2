"""How the cells of a raking problem lie under its targets: as a grid under its margins, or listed under any sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Ints, Mask, divide
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import Axes, GridCells, ListedCells, fewest_cells_moved, margin_shape, sum_to
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.loglinear.feasibility import Blocks, incidence
from ipfsurv.solvers.loglinear.fitting import SWEEPS_BEFORE_NEWTON, newton_on_cells
from ipfsurv.solvers.loglinear.support import FIRST_TRY, Support
from ipfsurv.solvers.regression.existence import forced_to_zero
from ipfsurv.solvers.regression.gram import fits_in_memory

Patience = tuple[int, float]

_QUICK_ALGEBRA = 1e8
"""Below this effort a step of Newton's method costs about what a few sweeps do."""
_STEPS = 60
"""Of Newton's method, which from a table that IPF has brought near needs far fewer."""
_FEW_TARGETS = 2000
"""Up to this many, a Newton step is factored. With more the factors could fill up, so conjugate gradients find it."""
_MET = 1e-13
"""A relative miss that rounding explains. Newton's method would chase it along targets that imply each other."""
_DAMPING = 1e-14
"""Lets a step be solved for where some targets imply others. It changes the path, and not the solution."""


def joined(margins: Sequence[Floats]) -> Floats:
    return np.concatenate([margin.ravel() for margin in margins])


class Grid:
    """Whole margins of an array."""

    fixes_total = True

    def __init__(self, shape: tuple[int, ...], margins: Sequence[Axes]) -> None:
        self.cells, self.margins = GridCells(shape), list(margins)
        self.is_two_way = len(margins) == 2
        self.fewest_cells_moved = fewest_cells_moved(shape, self.margins)

    @cached_property
    def _model(self) -> CellDesign:
        return CellDesign.of_margins(self.cells.shape, self.margins)

    @property
    def sweeps_before_newton(self) -> int | None:
        """None if Newton's method would take too much memory."""
        if not fits_in_memory(self._model.design):
            return None
        return FIRST_TRY if self._model.design.effort < _QUICK_ALGEBRA else SWEEPS_BEFORE_NEWTON

    def targets_of(self, cells: Ints) -> Ints:
        """Margins × cells, with the targets numbered through all the margins."""
        shapes = [margin_shape(self.cells.shape, axes) for axes in self.margins]
        starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
        numbers = (np.arange(*starts[m : m + 2]).reshape(shape) for m, shape in enumerate(shapes))
        return np.array([np.broadcast_to(own, self.cells.shape).flat[cells] for own in numbers])

    def largest(self, values: Floats, margin: int) -> Floats:
        """For each cell, the largest value under its target."""
        return values.max(tuple(axis for axis in range(values.ndim) if axis not in self.margins[margin]), keepdims=True)

    def scale(
        self, seed: Floats, targets: Sequence[Floats], tolerance: float, sweeps: int, patience: Patience
    ) -> ipf.Scaling:
        return ipf.scale(
            self.cells, seed, self.margins, targets, tolerance=tolerance, max_sweeps=sweeps, patience=patience
        )

    def support(self, cells: Mask, occupied: Mask) -> Mask:
        """Of some cells, those that can be positive in a table with the margins of one that is so in `occupied`."""
        if not fits_in_memory(self._model.design):
            return cells
        return Support(self._model, cells).without_forced_zeros(occupied).cells

    def newton(self, support: Mask, seed: Floats, targets: Sequence[Floats], tolerance: float) -> Floats:
        model = self._model
        margins = [
            next(sum_to(target, axes) for own, target in zip(self.margins, targets, strict=True) if {*axes} <= {*own})
            for axes in model.term_axes
        ]
        run = newton_on_cells(Support(model, support), model.totals_of(margins), seed, None, tolerance, _STEPS)
        return self.cells.times_exponential(seed, model.term_arrays(run.last.at))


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
    """Any sums over a list of cells, with the methods of `Grid`. Each margin is an axis, whose levels are its targets.

    `under[m]` is each cell's place among `wanted[m]`, which is NaN where it is free. No cell is free in every margin.
    """

    fewest_cells_moved = 1
    sweeps_before_newton = FIRST_TRY

    def __init__(self, under: Sequence[Ints], wanted: Sequence[Floats]) -> None:
        shape = [len(targets) + 1 for targets in wanted]
        codes = [np.where(np.isnan(t)[places], len(t), places) for places, t in zip(under, wanted, strict=True)]
        self.cells, self.margins = _PartlyFreeCells(shape, codes), [(m,) for m in range(len(shape))]
        self.targets = [
            np.append(np.nan_to_num(targets), 0).reshape(margin_shape(shape, axes))
            for targets, axes in zip(wanted, self.margins, strict=True)
        ]
        self._complete = [m for m, targets in enumerate(wanted) if not np.isnan(targets).any()]
        self.fixes_total = bool(self._complete)
        self.is_two_way = len(self._complete) == len(shape) == 2

    def targets_of(self, cells: Ints) -> Ints:
        sizes = np.array(self.cells.shape)[:, None]
        codes = np.array([codes[cells] for codes in self.cells.codes.values()])
        return np.where(codes == sizes - 1, -1, codes + sizes.cumsum(axis=0) - sizes)

    def _incidence(self, cells: Mask) -> sparse.csr_array:
        return incidence(self.targets_of(np.flatnonzero(cells)), sum(self.cells.shape))

    def largest(self, values: Floats, margin: int) -> Floats:
        top, codes = np.full(self.cells.shape[margin], -np.inf), self.cells.codes[margin]
        np.maximum.at(top, codes, values)
        top[-1] = 0
        return top[codes]

    def scale(
        self, seed: Floats, targets: Sequence[Floats], tolerance: float, sweeps: int, patience: Patience
    ) -> ipf.Scaling:
        """Acceleration is guarded by the table's total, so a sweep must begin and end with margins that fix it."""
        if not self.fixes_total:
            return self._scale_plainly(seed, targets, tolerance, sweeps, patience)
        order = self._complete[:1] + [m for m in range(len(targets)) if m not in self._complete]
        if len(order) + len(self._complete) > 2:
            order += self._complete[1:] or self._complete
        margins, wanted = [self.margins[m] for m in order], [targets[m] for m in order]
        run = ipf.scale(self.cells, seed, margins, wanted, tolerance=tolerance, max_sweeps=sweeps, patience=patience)
        return replace(run, fitted=[run.fitted[order.index(m)] for m in range(len(targets))])

    def _scale_plainly(
        self, seed: Floats, targets: Sequence[Floats], tolerance: float, sweeps: int, patience: Patience
    ) -> ipf.Scaling:
        """Two sweeps at a time, which is before acceleration begins."""
        history: list[float] = []
        span, share = patience
        while True:
            most = min(2, sweeps - len(history))
            run = ipf.scale(self.cells, seed, self.margins, targets, tolerance=tolerance, max_sweeps=most)
            seed, history = run.array, history + run.history
            stalled = len(history) > span and not history[-1] < share * history[-1 - span]
            if run.converged or stalled or len(history) >= sweeps or not np.isfinite(history[-1]):
                return replace(run, history=history)

    def support(self, cells: Mask, occupied: Mask) -> Mask:
        """A cell is forced to zero if a change of the multipliers lowers it, raises none, and holds the occupied."""
        from scipy.sparse.linalg import lsqr

        doubtful = cells & ~occupied
        if not doubtful.any():
            return cells
        places = np.flatnonzero(cells)
        blocks = Blocks(places, self.targets_of(places), joined(self.targets))
        nearby = blocks.on_cells(np.isin(blocks.of_cell, blocks.of_cell[doubtful[places]]), cells.shape)
        held = self._incidence(occupied & nearby)
        change = np.random.default_rng(0).normal(size=held.shape[0])
        change -= held @ lsqr(held, change, atol=1e-14, btol=1e-14, iter_lim=10 * len(change))[0]
        # A cell that this random change leaves alone is moved by none that holds the occupied cells.
        doubtful[doubtful] = np.abs(change @ self._incidence(doubtful)) > 1e-9
        support = cells.copy()
        if count := np.count_nonzero(doubtful):
            moves = sparse.vstack([self._incidence(doubtful).T, held.T, -held.T], format="csr")
            support[doubtful] = ~forced_to_zero(moves)[:count]
        return support

    def newton(self, support: Mask, seed: Floats, targets: Sequence[Floats], tolerance: float) -> Floats:
        sums, wanted, logs = self._incidence(support), joined(targets), np.log(seed[support])

        def objective(at: Floats) -> newton.Point[_Curvature] | None:
            table = np.exp(logs + at @ sums)
            if not np.isfinite(total := table.sum()):
                return None
            score = wanted - sums @ table
            if (np.abs(score) <= _MET * wanted).all():
                score[:] = 0
            return newton.Point(at, float(wanted @ at - total), score, _Curvature(sums, table))

        run = newton.maximise(objective, np.zeros(len(wanted)), tolerance=tolerance, max_iterations=_STEPS)
        table = np.zeros(len(seed))
        table[support] = np.exp(logs + run.last.at @ sums)
        return table


@dataclass(frozen=True)
class _Curvature:
    """sums × diag(table) × sumsᵀ, which is sparse."""

    sums: sparse.csr_array
    table: Floats

    def solve(self, score: Floats) -> Floats:
        from scipy.sparse.linalg import cg, splu

        scale = divide(1, np.sqrt(self.sums @ self.table))
        root = sparse.diags_array(scale) @ self.sums @ sparse.diags_array(np.sqrt(self.table))
        matrix = root @ root.T + _DAMPING * sparse.eye_array(len(score))
        if len(score) > _FEW_TARGETS:
            return scale * cg(matrix, scale * score, rtol=1e-4, maxiter=200)[0]
        try:
            return scale * splu(matrix.tocsc(), "MMD_AT_PLUS_A").solve(scale * score)
        except RuntimeError:  # singular in spite of the damping
            return scale**2 * score


Layout = Grid | Listed
