"""Raking to a verdict: solved, solved in the limit with cells forced to zero, or proved to have no solution.

IPF comes first, and a problem that it plainly solves costs nothing more. Otherwise each block in doubt gets a linear
programme. A table that meets the targets then shows which cells are forced to zero, as the deaths do in a hazard model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ipfsurv.errors import ModelError
from ipfsurv.solvers.arrays import Floats, Ints, Mask, extremes
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.feasibility import Blocks, Conflict
from ipfsurv.solvers.loglinear.layouts import Layout, joined
from ipfsurv.solvers.loglinear.support import FIRST_TRY

_BRISK = (30, 0.1)
"""The first run goes on while every so many sweeps leave only this share of the miss."""
_PATIENT = (200, 0.99)
"""Likewise for later runs, which end only if they stall."""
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


def rake(seed: Floats, layout: Layout, targets: Sequence[Floats], tolerance: float, sweeps: int) -> Raking:
    """The targets agree wherever their margins overlap, and no margin lies within another."""
    with np.errstate(all="ignore"):
        return _Problem(seed, layout, targets, tolerance, sweeps).solve()


class _Problem:
    def __init__(self, seed: Floats, layout: Layout, targets: Sequence[Floats], tolerance: float, sweeps: int) -> None:
        self.seed, self.layout, self.targets, self.tolerance, self.sweeps = seed, layout, targets, tolerance, sweeps
        self.total = max(float(target.sum()) for target in targets)
        self.history: list[float] = []
        self.open = seed > 0
        for target in (target for target in targets if not target.all()):
            self.open &= layout.cells.spread(target) > 0

    def _blocks(self, chosen: Mask) -> Blocks:
        cells = np.flatnonzero(chosen)
        return Blocks(cells, self.layout.targets_of(cells), joined(self.targets))

    def solve(self) -> Raking:
        start, narrowed = self._tamed()
        first = self.layout.scale(start, self.targets, self.tolerance, self.sweeps, _BRISK)
        self.history += first.history
        if first.converged and not narrowed and self._plainly_interior(first, start):
            return Raking(first.array, self.history, self._forced(self.open), [])
        if not first.converged and len(self.history) >= self.sweeps:
            return Raking(self._finite(first.array, start), self.history, self._forced(self.open), [])
        blocks = self._blocks(self.open)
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
            unmet = blocks.having(~(self._misses(scaling, targets) <= self.tolerance * joined(targets)))
            # Cells that fell too slowly to raise a doubt in the first run have fallen by now.
            if not (doubtful := (unmet | self._in_doubt(blocks, scaling, start)) & ~examined).any():
                break
        if unmet.any() and np.count_nonzero(support) < len(
            blocks.cells
        ):  # targets of very different sizes can hide a needed cell
            wider = self._support(blocks, ~hopeless[blocks.of_cell], occupied | unmet[blocks.of_cell])
            if (again := self._finish(wider, start, narrowed, targets, first)).converged:
                support, scaling = wider, again
        unsolved = blocks.on_cells(hopeless[blocks.of_cell], self.seed.shape)
        table = np.where(unsolved, self._finite(first.array, start), self._finite(scaling.array, start))
        closed = self.layout.targets_of(self._forced(self.open))
        proofs = [conflict.in_full(blocks.wanted, closed) for _, conflict in sorted(conflicts.items())]
        return Raking(table, self.history, self._forced(support | unsolved), proofs)

    def _tamed(self) -> tuple[Floats, bool]:
        """A seed that is safe to rake, and whether its range had to be narrowed for that."""
        seed = self.seed
        least, most = extremes(seed)
        least = least or float(seed.min(initial=np.inf, where=seed > 0))
        if least > _SAFE and most < 1 / _SAFE:
            return seed, False
        logs = self._balanced_logs(self.open)
        share = min(1.0, _STRIDE / max(-logs.min(), 1e-300))
        return np.exp(share * logs) * self.open, bool(share != 1)

    def _balanced_logs(self, cells: Mask) -> Floats:
        """Of some cells, less a multiplier for each target, so that the largest under it is 0. Elsewhere 0."""
        logs = np.where(cells, np.log(self.seed), -np.inf)
        for margin in range(len(self.targets)):
            top = self.layout.largest(logs, margin)
            logs -= np.where(np.isfinite(top), top, 0)
        return np.where(cells, logs, 0)

    def _scale(self, seed: Floats, targets: Sequence[Floats], most: int, counted: bool = True) -> ipf.Scaling:
        most = min(most, max(self.sweeps - len(self.history), 0)) if counted else most
        scaling = self.layout.scale(seed, targets, self.tolerance, most, _PATIENT)
        self.history += scaling.history if counted else []
        return scaling

    def _misses(self, scaling: ipf.Scaling, targets: Sequence[Floats]) -> Floats:
        """Never less than rounding, behind which a cell on its way to zero could hide."""
        return np.maximum(np.abs(joined(scaling.fitted) - joined(targets)), _ROUNDING * joined(targets))

    def _split(self, wanted: Floats) -> list[Floats]:
        parts = np.split(wanted, np.cumsum([target.size for target in self.targets])[:-1])
        return [part.reshape(target.shape) for part, target in zip(parts, self.targets, strict=True)]

    def _shrunk(self, table: Floats, start: Floats, cells: Ints) -> Ints:
        """Of some cells that hold little, those that raking may have made so."""
        if table.size <= _MANY_CELLS:
            return cells
        return cells[~(table.flat[cells] > _SHRUNK * start.flat[cells] * (self.total / start.sum()))]

    def _plainly_interior(self, scaling: ipf.Scaling, start: Floats) -> bool:
        if len(self.targets) == 1:
            return True
        faint = (scaling.array <= _CLEARLY_POSITIVE * self._misses(scaling, self.targets).sum()) & self.open
        doubtful = len(self._shrunk(scaling.array, start, np.flatnonzero(faint)))
        absent = self.open.size - np.count_nonzero(self.open)
        if not doubtful or doubtful + int(absent) < self.layout.fewest_cells_moved:
            return True
        if not self.layout.is_two_way:
            return False
        # Between two margins, a cell is forced to zero only if no chain of positive ones links its targets.
        firm = self._blocks(self.open & ~faint)
        return firm.count == 1 or firm.count == self._blocks(self.open).count

    def _in_doubt(self, blocks: Blocks, scaling: ipf.Scaling, start: Floats) -> Mask:
        misses = np.bincount(blocks.of_target, self._misses(scaling, self.targets), blocks.count)
        faint = ~(scaling.array.flat[blocks.cells] > _CLEARLY_POSITIVE * misses[blocks.of_cell])
        doubtful = np.zeros(self.seed.size, bool)
        doubtful[self._shrunk(scaling.array, start, blocks.cells[faint])] = True
        empty = np.bincount(blocks.of_cell, minlength=blocks.count) == 0
        return (np.bincount(blocks.of_cell, doubtful[blocks.cells], blocks.count) > 0) | (
            empty & blocks.having(blocks.wanted > 0)
        )

    def _support(self, blocks: Blocks, solvable: Mask, occupied: Mask) -> Mask:
        shape = self.seed.shape
        return self.layout.support(blocks.on_cells(solvable, shape), blocks.on_cells(solvable & occupied, shape))

    def _finish(
        self, support: Mask, start: Floats, narrowed: bool, targets: Sequence[Floats], first: ipf.Scaling
    ) -> ipf.Scaling:
        """On the cells that can be positive. A seed whose range defeats that is brought in by steps."""
        if not support.any():
            return self._scale(np.zeros(start.shape), targets, 0)
        if not narrowed:
            sound = np.all((first.array > _SAFE * joined(targets).max()) & (first.array < np.inf), where=support)
            scaling = self._solved(support, np.where(support, first.array if sound else start, 0), targets)
            if scaling.converged or len(self.history) >= self.sweeps:
                return scaling
        logs = self._balanced_logs(support)
        steps = int(-logs.min() // _STRIDE) + 1
        table = np.zeros(logs.shape)
        for step in range(steps):
            table += logs / steps
            if self.layout.fixes_total:
                table -= table.max()
            begun = np.exp(np.maximum(table, _LOWEST_LOG)) * support
            scaling = self._solved(support, begun, targets, counted=step == steps - 1)
            table += np.where(scaling.array > 0, np.log(scaling.array / begun), 0)
            table = np.where(support, table, -np.inf)
        exact = np.where(support, np.exp(table), 0)
        return self._scale(exact, targets, 0)

    def _solved(self, support: Mask, seed: Floats, targets: Sequence[Floats], counted: bool = True) -> ipf.Scaling:
        """By IPF; and where that crawls, by Newton's method."""
        patience = self.layout.sweeps_before_newton
        scaling = self._scale(seed, targets, patience or self.sweeps, counted)
        if scaling.converged or not patience or (counted and len(self.history) >= self.sweeps):
            return scaling
        sound = np.all((scaling.array > 0) & (scaling.array < np.inf), where=support)
        least = float(np.min(joined(targets), where=joined(targets) > 0, initial=np.inf))
        try:
            table = self.layout.newton(support, scaling.array if sound else seed, targets, self.tolerance**2 * least)
        except ModelError:  # not finite even at the start
            return scaling
        if counted:
            self.history.append(ipf.relative_error(self._scale(table, targets, 0).fitted, targets))
        return self._scale(table, targets, FIRST_TRY, counted)

    def _finite(self, table: Floats, start: Floats) -> Floats:
        """With the seed, scaled to the total, wherever raking broke down."""
        if np.isfinite(table).all():
            return table
        return np.where(np.isfinite(table), table, start / start.sum() * self.total) * self.open

    def _forced(self, positive: Mask) -> Ints:
        return np.flatnonzero((self.seed > 0) & ~positive)
