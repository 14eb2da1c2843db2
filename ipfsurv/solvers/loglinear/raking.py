"""Raking to a verdict: solved, solved in the limit with cells forced to zero, or proved to have no solution.

IPF comes first, and a problem that it plainly solves costs nothing more. Otherwise each block in doubt gets a linear
programme. A table that meets the targets then shows which cells are forced to zero, as the deaths do in a hazard model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipfsurv.errors import ModelError
from ipfsurv.solvers.arrays import Floats, Ints, Mask, extremes
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import Axes, GridCells, fewest_cells_moved, margins_of, sum_to
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.loglinear.feasibility import Blocks, Conflict
from ipfsurv.solvers.loglinear.fitting import SWEEPS_BEFORE_NEWTON, newton_on_cells
from ipfsurv.solvers.loglinear.support import FIRST_TRY, Support
from ipfsurv.solvers.regression.gram import fits_in_memory

_BRISK = (30, 0.1)
"""The first run goes on while every so many sweeps leave only this share of the miss."""
_CLEARLY_POSITIVE = 100.0
"""Cells on their way to zero hold no more than a few times what the margins miss by. One with this many is not such."""
_ROUNDING = 2e-16
"""The relative miss that rounding alone can leave."""
_MANY_CELLS = 20_000
"""Up to this many cells, every faint one is in doubt."""
_SHRUNK = 1e-3
"""Among many cells some are tiny from the start. There, a cell is in doubt only if raking has cut its share by this."""
_STRIDE = 25.0
"""The range of log seeds that one run takes on. A wider one is brought in by steps of this size."""
_QUICK_ALGEBRA = 1e8
"""Below this effort a step of Newton's method costs about what a few sweeps do."""
_STEPS = 60
"""Of Newton's method, which from a table that IPF has brought near needs far fewer."""
_SAFE = 1e-60
"""Seeds between this and its reciprocal are raked as they stand, since no product of a few overflows."""
_LOWEST_LOG = -400.0
"""Stands for any lower one during a step, which cannot bring it into sight."""


@dataclass(frozen=True, eq=False)
class Raking:
    table: Floats
    history: list[float]
    """The largest relative miss met in each sweep. A finish by Newton's method counts as one."""
    forced: Ints
    """The cells that are positive in the seed, and must be zero."""
    conflicts: list[Conflict]
    """One for each block that has no solution. Targets are numbered through all the margins."""


def rake(seed: Floats, margins: Sequence[Axes], targets: Sequence[Floats], tolerance: float, sweeps: int) -> Raking:
    """The targets agree wherever their margins overlap, and no margin lies within another."""
    with np.errstate(all="ignore"):
        return _Problem(seed, margins, targets, tolerance, sweeps).solve()


class _Problem:
    def __init__(
        self, seed: Floats, margins: Sequence[Axes], targets: Sequence[Floats], tolerance: float, sweeps: int
    ) -> None:
        self.seed, self.cells, self.tolerance, self.sweeps = seed, GridCells(seed.shape), tolerance, sweeps
        self.margins, self.targets = list(margins), targets
        self.history: list[float] = []
        self.open = seed > 0
        for target in (target for target in targets if not target.all()):
            self.open &= target > 0

    @cached_property
    def model(self) -> CellDesign:
        return CellDesign.of_margins(self.seed.shape, self.margins)

    def solve(self) -> Raking:
        start, narrowed = self._tamed()
        first = ipf.scale(
            self.cells,
            start,
            self.margins,
            self.targets,
            tolerance=self.tolerance,
            max_sweeps=self.sweeps,
            patience=_BRISK,
        )
        self.history += first.history
        if first.converged and not narrowed and self._plainly_interior(first, start):
            return Raking(first.array, self.history, self._forced(self.open), [])
        if not first.converged and len(self.history) >= self.sweeps:
            return Raking(self._finite(first.array, start), self.history, self._forced(self.open), [])
        blocks = Blocks(self.open, self.targets)
        conflicts: dict[int, Conflict] = {}
        occupied, examined = np.ones(len(blocks.cells), bool), np.zeros(blocks.count, bool)
        doubtful = self._in_doubt(blocks, first, start)
        guide = np.nan_to_num(first.array.flat[blocks.cells], posinf=0)
        while True:
            needed, found = blocks.examine(doubtful, guide, self.tolerance)
            occupied[doubtful[blocks.of_cell]] = False
            occupied[needed], examined, conflicts = True, examined | doubtful, conflicts | found
            hopeless = np.isin(np.arange(blocks.count), list(conflicts))
            targets = self._split(np.where(hopeless[blocks.of_target], 0, blocks.wanted))
            support = self._support(blocks, ~hopeless[blocks.of_cell], occupied)
            scaling = self._finish(support, start, narrowed, targets, first)
            unmet = blocks.having(~(self._misses(scaling, targets) <= self.tolerance * _joined(targets)))
            if not (doubtful := unmet & ~examined).any():
                break
        if unmet.any() and support.count < len(blocks.cells):  # targets of very different sizes can hide a needed cell
            wider = self._support(blocks, ~hopeless[blocks.of_cell], occupied | unmet[blocks.of_cell])
            if (again := self._finish(wider, start, narrowed, targets, first)).converged:
                support, scaling = wider, again
        unsolved = self._on_grid(blocks, hopeless[blocks.of_cell])
        table = np.where(unsolved, self._finite(first.array, start), self._finite(scaling.array, start))
        closed = blocks.targets_of(self._forced(self.open)) if conflicts else np.zeros((0, 0), int)
        proofs = [self._in_full(conflict, blocks.wanted, closed) for _, conflict in sorted(conflicts.items())]
        return Raking(table, self.history, self._forced(support.cells | unsolved), proofs)

    def _tamed(self) -> tuple[Floats, bool]:
        """A seed that is safe to rake, and whether its range had to be narrowed for that."""
        seed = self.seed
        least, most = extremes(seed)
        least = least or float(seed.min(initial=np.inf, where=seed > 0))
        if least > _SAFE and most < 1 / _SAFE:
            return seed, False
        logs = self._balanced_logs()
        share = min(1.0, _STRIDE / max(-logs.min(), 1e-300))
        return np.exp(share * logs) * self.open, bool(share != 1)

    def _balanced_logs(self) -> Floats:
        """Of the open cells, less a multiplier for each target, so that the largest under it is 0. Elsewhere 0."""
        logs = np.where(self.open, np.log(self.seed), -np.inf)
        for axes in self.margins:
            top = logs.max(tuple(axis for axis in range(logs.ndim) if axis not in axes), keepdims=True)
            logs -= np.where(np.isfinite(top), top, 0)
        return np.where(self.open, logs, 0)

    def _scale(self, seed: Floats, targets: Sequence[Floats], most: int, counted: bool = True) -> ipf.Scaling:
        most = min(most, max(self.sweeps - len(self.history), 0)) if counted else most
        scaling = ipf.scale(self.cells, seed, self.margins, targets, tolerance=self.tolerance, max_sweeps=most)
        self.history += scaling.history if counted else []
        return scaling

    def _misses(self, scaling: ipf.Scaling, targets: Sequence[Floats]) -> Floats:
        """Never less than rounding, behind which a cell on its way to zero could hide."""
        return np.maximum(np.abs(_joined(scaling.fitted) - _joined(targets)), _ROUNDING * _joined(targets))

    def _split(self, joined: Floats) -> list[Floats]:
        parts = np.split(joined, np.cumsum([target.size for target in self.targets])[:-1])
        return [part.reshape(target.shape) for part, target in zip(parts, self.targets, strict=True)]

    def _shrunk(self, table: Floats, start: Floats, cells: Ints) -> Ints:
        """Of some cells that hold little, those that raking may have made so."""
        if table.size <= _MANY_CELLS:
            return cells
        return cells[~(table.flat[cells] > _SHRUNK * start.flat[cells] * (self.targets[0].sum() / start.sum()))]

    def _plainly_interior(self, scaling: ipf.Scaling, start: Floats) -> bool:
        if len(self.margins) == 1:
            return True
        faint = (scaling.array <= _CLEARLY_POSITIVE * self._misses(scaling, self.targets).sum()) & self.open
        doubtful = len(self._shrunk(scaling.array, start, np.flatnonzero(faint)))
        absent = self.open.size - np.count_nonzero(self.open)
        if not doubtful or doubtful + int(absent) < fewest_cells_moved(self.seed.shape, self.margins):
            return True
        if len(self.margins) > 2:
            return False
        # Between two margins, a cell is forced to zero only if no chain of positive ones links its targets.
        firm = Blocks(self.open & ~faint, self.targets)
        return firm.count == 1 or firm.count == Blocks(self.open, self.targets).count

    def _in_doubt(self, blocks: Blocks, scaling: ipf.Scaling, start: Floats) -> Mask:
        misses = np.bincount(blocks.of_target, self._misses(scaling, self.targets), blocks.count)
        faint = ~(scaling.array.flat[blocks.cells] > _CLEARLY_POSITIVE * misses[blocks.of_cell])
        doubtful = np.zeros(self.seed.size, bool)
        doubtful[self._shrunk(scaling.array, start, blocks.cells[faint])] = True
        empty = np.bincount(blocks.of_cell, minlength=blocks.count) == 0
        return (np.bincount(blocks.of_cell, doubtful[blocks.cells], blocks.count) > 0) | (
            empty & blocks.having(blocks.wanted > 0)
        )

    def _on_grid(self, blocks: Blocks, chosen: Mask) -> Mask:
        cells = np.zeros(self.seed.shape, bool)
        cells.flat[blocks.cells[chosen]] = True
        return cells

    def _support(self, blocks: Blocks, solvable: Mask, occupied: Mask) -> Support:
        support = Support(self.model, self._on_grid(blocks, solvable))
        if not fits_in_memory(self.model.design):
            return support
        return support.without_forced_zeros(self._on_grid(blocks, solvable & occupied))

    def _finish(
        self, support: Support, start: Floats, narrowed: bool, targets: Sequence[Floats], first: ipf.Scaling
    ) -> ipf.Scaling:
        """On the cells that can be positive. A seed whose range defeats that is brought in by steps."""
        if not narrowed:
            sound = np.all((first.array > _SAFE * targets[0].max()) & (first.array < np.inf), where=support.cells)
            scaling = self._solved(support, np.where(support.cells, first.array if sound else start, 0), targets)
            if scaling.converged or len(self.history) >= self.sweeps:
                return scaling
        logs = self._balanced_logs()
        steps = int(-logs.min() // _STRIDE) + 1
        table = np.zeros(logs.shape)
        for step in range(steps):
            table += logs / steps
            begun = np.exp(np.maximum(table - table.max(), _LOWEST_LOG)) * support.cells
            scaling = self._solved(support, begun, targets, counted=step == steps - 1)
            table = table - table.max() + np.where(scaling.array > 0, np.log(scaling.array / begun), 0)
            table = np.where(support.cells, table, -np.inf)
        exact = np.where(support.cells, np.exp(table), 0)
        return self._scale(exact, targets, 0)

    def _solved(self, support: Support, seed: Floats, targets: Sequence[Floats], counted: bool = True) -> ipf.Scaling:
        """By IPF; and where that crawls, by Newton's method."""
        algebra = fits_in_memory(self.model.design)
        patience = FIRST_TRY if self.model.design.effort < _QUICK_ALGEBRA else SWEEPS_BEFORE_NEWTON
        scaling = self._scale(seed, targets, patience if algebra else self.sweeps, counted)
        if scaling.converged or not algebra or (counted and len(self.history) >= self.sweeps):
            return scaling
        sound = np.all((scaling.array > 0) & (scaling.array < np.inf), where=support.cells)
        seed, model = scaling.array if sound else seed, self.model
        margins = [
            next(sum_to(target, axes) for own, target in zip(self.margins, targets, strict=True) if {*axes} <= {*own})
            for axes in model.term_axes
        ]
        least = float(np.min(_joined(targets), where=_joined(targets) > 0, initial=np.inf))
        try:
            run = newton_on_cells(support, model.totals_of(margins), seed, None, self.tolerance**2 * least, _STEPS)
        except ModelError:  # not finite even at the start
            return scaling
        table = self.cells.times_exponential(seed, model.term_arrays(run.last.at))
        if counted:
            self.history.append(ipf.relative_error(margins_of(self.cells, table, self.margins), targets))
        return self._scale(table, targets, FIRST_TRY, counted)

    def _finite(self, table: Floats, start: Floats) -> Floats:
        """With the seed, scaled to the total, wherever raking broke down."""
        if np.isfinite(table).all():
            return table
        return np.where(np.isfinite(table), table, start / start.sum() * self.targets[0].sum()) * self.open

    def _forced(self, positive: Mask) -> Ints:
        return np.flatnonzero((self.seed > 0) & ~positive)

    def _in_full(self, conflict: Conflict, wanted: Floats, closed: Ints) -> Conflict:
        """With the targets of zero that it leans on. `closed` has the targets of the cells that those shut."""
        if not closed.size:
            return conflict
        weights = np.zeros(len(wanted))
        weights[conflict.targets] = conflict.weights
        closed = closed[:, np.isin(closed, conflict.targets).any(axis=0)]
        while (counted := weights[closed].sum(axis=0) > 1e-9).any():
            zeros = closed[:, counted][wanted[closed[:, counted]] == 0]
            weights[np.bincount(zeros).argmax()] -= np.abs(weights).max()
        return Conflict(np.flatnonzero(weights), weights[weights != 0])


def _joined(margins: Sequence[Floats]) -> Floats:
    return np.concatenate([margin.ravel() for margin in margins])
