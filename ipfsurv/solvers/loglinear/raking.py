"""Rake to a verdict: solved, solved in the limit with cells forced to zero, or proved to have no solution.

IPF comes first, and a problem that it plainly solves costs nothing more. Otherwise each block in doubt gets a linear
programme. A table that meets the targets then shows which cells are forced to zero, as the deaths do in a hazard model.
The other cells, the *support*, are raked again, by Newton's method if IPF crawls.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ipfsurv.errors import ModelError
from ipfsurv.solvers.arrays import Floats, Ints, Mask, extremes
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import joined, split_like, sum_to
from ipfsurv.solvers.loglinear.feasibility import Blocks, Conflict
from ipfsurv.solvers.loglinear.layouts import Grid, Layout
from ipfsurv.solvers.loglinear.support import FIRST_TRY

_BRISK = (30, 0.1)
"""The first run goes on while every so many sweeps leave only this share of the miss. Later runs are patient."""
_STEADY = (100, 0.25)
"""On a large matrix the first run is this patient, since a look into the problem costs as much as many sweeps."""
_CLEARLY_POSITIVE = 100.0
"""Cells on their way to zero hold no more than a few times what the margins miss by. One with this many is not such.

Any other cell is called *faint*.
"""
_ROUNDING = 2e-16
"""Rounding alone can leave this relative miss."""
_MANY_CELLS = 20_000
"""Up to this many cells, every faint one is in doubt."""
_SHRUNK = 1e-3
"""Among many cells some are tiny from the start. There, a cell is in doubt only if raking has cut its share by this."""
_STRIDE = 25.0
"""One run takes on this range of log seeds. A wider one is brought in by steps of this size."""
_SAFE = 1e-60
"""Seeds between this and its reciprocal are raked as they stand, since no product of a few overflows."""
_LEAST_IN_A_MATRIX = 1e-200
"""A matrix is tried as it stands if no cell is below this, so that none can underflow on the way."""
_CLEAR_OF_THE_TOTAL = 0.999
"""A sum of targets below this share of the total is under it, whatever their rounding."""
_LOWEST_LOG = -400.0
"""This stands for any lower log during a step, which cannot bring it into sight."""


@dataclass(frozen=True, eq=False)
class Raking:
    """This is a raked table, with what was learnt of the cells and targets that stand in the way of a solution."""

    table: Floats
    history: list[float]
    """This is the largest relative miss met in each sweep. A finish by Newton's method counts as one."""
    forced: Ints
    """These are the positions of the cells that are positive in the seed, and must be zero."""
    conflicts: list[Conflict]
    """There is one for each block that has no solution. Targets are numbered through all the margins."""
    logs: list[Floats] | None = None
    """If IPF alone met every target, these are the log multipliers of each margin."""


def rake(
    seed: Floats, layout: Layout, targets: Sequence[Floats], tolerance: float, sweeps: int, least: float = 0.0
) -> Raking:
    """Scale the seed until every target is met to within a relative `tolerance`, or `sweeps` are used up.

    The targets must agree wherever their margins overlap, and no margin may lie within another. `least` is a bound
    under every cell of the seed, if the caller knows one.
    """
    with np.errstate(all="ignore"):
        if isinstance(layout, Grid) and layout.is_matrix:
            raking = _of_nearly_full_matrix(seed, layout, targets, tolerance, sweeps, least)
            if raking is not None:
                return raking
        return _Problem(seed, layout, targets, tolerance, sweeps).solve()


def _of_nearly_full_matrix(
    seed: Floats, layout: Grid, targets: Sequence[Floats], tolerance: float, sweeps: int, least: float
) -> Raking | None:
    """Rake a matrix whose zeros are too few to need a verdict. Return None for any other, or if IPF stalls."""
    if least <= _LEAST_IN_A_MATRIX:
        is_positive = seed > 0
        if np.any(seed <= _LEAST_IN_A_MATRIX, where=is_positive) or _zeros_could_bind(~is_positive, layout, targets):
            return None

    run = layout.scale_as_matrix(seed, targets, tolerance, sweeps, _first_patience(seed, layout))
    if run is None or not run.converged:
        return None

    forced = np.zeros(0, int)
    if not all(own.all() for own in targets):
        forced = np.flatnonzero((seed > 0) & ((targets[0] == 0) | (targets[1] == 0)))
    return Raking(run.array, run.history, forced, [], run.logs)


def _zeros_could_bind(is_zero: Mask, layout: Grid, targets: Sequence[Floats]) -> bool:
    """Say whether the zeros of a matrix might force other cells to zero, or leave it with no solution.

    That takes a block of zeros whose rows' and columns' targets together come to the whole total. The rows of such a
    block are among the zeros of any one of its columns, and likewise its columns, which bounds both sums.
    """
    rows, columns = targets
    of_rows = sum_to(is_zero * rows, layout.margins[1]).max(initial=0, where=columns > 0)
    of_columns = sum_to(is_zero * columns, layout.margins[0]).max(initial=0, where=rows > 0)
    return bool(of_rows + of_columns >= _CLEAR_OF_THE_TOTAL * rows.sum())


def _first_patience(seed: Floats, layout: Layout) -> ipf.Patience:
    """Choose how long IPF may crawl before the problem is looked into."""
    is_large_matrix = isinstance(layout, Grid) and layout.is_matrix and seed.size > _MANY_CELLS
    return _STEADY if is_large_matrix else _BRISK


class _Findings:
    """This gathers what the linear programmes have shown about the blocks so far.

    `examined` and `infeasible` mark blocks. `occupied` marks the open cells that are positive in the table that a
    programme found. In a block that has not been examined, all are taken to be.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.examined = np.zeros(blocks.count, bool)
        self.infeasible = np.zeros(blocks.count, bool)
        self.occupied = np.ones(len(blocks.cells), bool)
        self.conflicts: dict[int, Conflict] = {}

    def examine(self, chosen: Mask, guide: Floats, tolerance: float) -> None:
        """Add the findings on some more blocks. The arguments are those of `Blocks.examine`."""
        positive, conflicts = self.blocks.examine(chosen, guide, tolerance)
        self.examined |= chosen

        self.occupied[chosen[self.blocks.of_cell]] = False
        self.occupied[positive] = True

        self.conflicts |= conflicts
        self.infeasible[list(conflicts)] = True

    def infeasible_cells(self) -> Mask:
        """Mark the open cells whose block has no solution."""
        return self.infeasible[self.blocks.of_cell]

    def feasible_targets(self) -> Floats:
        """Return all the targets, with 0 for those whose block has no solution, so that the rest can be met."""
        return np.where(self.infeasible[self.blocks.of_target], 0, self.blocks.wanted)


class _Problem:
    """This holds one raking problem, and the history of all the runs that are made on it.

    `open` marks the cells that are positive in the seed and under no target of zero. `start` is the seed, or a stand-in
    if that is not safe to rake. If the stand-in is `narrowed`, it has the same zeros but another solution.
    """

    def __init__(self, seed: Floats, layout: Layout, targets: Sequence[Floats], tolerance: float, sweeps: int) -> None:
        self.seed = seed
        self.layout = layout
        self.targets = targets
        self.tolerance = tolerance
        self.sweeps = sweeps
        self.total = max(float(target.sum()) for target in targets)
        self.history: list[float] = []

        self.open = seed > 0
        for target in targets:
            if not target.all():
                self.open &= layout.cells.spread(target) > 0

        self.start, self.narrowed = self._safe_seed()

    def solve(self) -> Raking:
        """Try IPF alone, and look into the blocks only if that leaves a doubt."""
        first = self.layout.scale(
            self.start, self.targets, self.tolerance, self.sweeps, _first_patience(self.seed, self.layout)
        )
        self.history += first.history

        if first.converged and not self.narrowed and self._plainly_interior(first):
            return Raking(
                first.array, self.history, self._forced(self.open), [], first.logs if self.start is self.seed else None
            )
        if not first.converged and self._sweeps_left() == 0:
            return Raking(self._finite(first.array), self.history, self._forced(self.open), [])
        return self._solve_by_blocks(first)

    def _solve_by_blocks(self, first: ipf.Scaling) -> Raking:
        """Examine the blocks in doubt and rake on the support that they show, until no new block is in doubt."""
        blocks = self._blocks(self.open)
        findings = _Findings(blocks)
        doubtful = self._in_doubt(blocks, first)
        guide = np.nan_to_num(first.array.flat[blocks.cells], posinf=0)

        while True:
            findings.examine(doubtful, guide, self.tolerance)
            targets = split_like(findings.feasible_targets(), self.targets)
            support = self._support(findings, findings.occupied)
            scaling = self._finish(support, targets, first)

            # Cells that fell too slowly to raise a doubt in the first run have fallen by now.
            is_met = _misses(scaling, targets) <= self.tolerance * joined(targets)
            unmet = blocks.having(~is_met)
            doubtful = (unmet | self._in_doubt(blocks, scaling)) & ~findings.examined
            if not doubtful.any():
                break

        # Targets of very different sizes can hide a needed cell, so the unmet blocks are tried with all their cells.
        if unmet.any() and np.count_nonzero(support) < len(blocks.cells):
            wider = self._support(findings, findings.occupied | unmet[blocks.of_cell])
            again = self._finish(wider, targets, first)
            if again.converged:
                support = wider
                scaling = again

        # A block that has no solution is left as the first run left it.
        unsolved = blocks.on_cells(findings.infeasible_cells(), self.seed.shape)
        table = np.where(unsolved, self._finite(first.array), self._finite(scaling.array))

        closed = self.layout.targets_of(self._forced(self.open))
        proofs = [conflict.in_full(blocks.wanted, closed) for _, conflict in sorted(findings.conflicts.items())]
        return Raking(table, self.history, self._forced(support | unsolved), proofs)

    def _safe_seed(self) -> tuple[Floats, bool]:
        """Return a seed that is safe to rake, and whether its range had to be narrowed for that."""
        least, most = extremes(self.seed)
        if least == 0:
            least = float(self.seed.min(initial=np.inf, where=self.seed > 0))
        if least > _SAFE and most < 1 / _SAFE:
            return self.seed, False

        logs = self._balanced_logs(self.open)
        log_range = -logs.min()
        power = _STRIDE / log_range if log_range > _STRIDE else 1.0
        return np.exp(power * logs) * self.open, bool(power != 1)

    def _balanced_logs(self, cells: Mask) -> Floats:
        """Return the log seed of some cells, less a constant for each target so that the largest under it is 0.

        Raking would absorb those constants, so the solution is the same. The other cells get 0.
        """
        logs = np.where(cells, np.log(self.seed), -np.inf)
        for margin in range(len(self.targets)):
            top = self.layout.largest(logs, margin)
            logs -= np.where(np.isfinite(top), top, 0)
        return np.where(cells, logs, 0)

    def _blocks(self, chosen: Mask) -> Blocks:
        cells = np.flatnonzero(chosen)
        return Blocks(cells, self.layout.targets_of(cells), joined(self.targets))

    def _plainly_interior(self, scaling: ipf.Scaling) -> bool:
        """Tell whether a run that converged shows, with no linear programme, that no open cell is forced to zero."""
        if len(self.targets) == 1:
            return True

        total_miss = _misses(scaling, self.targets).sum()
        faint = (scaling.array <= _CLEARLY_POSITIVE * total_miss) & self.open
        doubtful = len(self._shrunk(scaling.array, np.flatnonzero(faint)))
        absent = self.open.size - int(np.count_nonzero(self.open))
        if doubtful == 0 or doubtful + absent < self.layout.fewest_cells_moved:
            return True

        if not self.layout.is_two_way:
            return False
        # Between two margins, a cell is forced to zero only if no chain of positive ones links its targets.
        firm = self._blocks(self.open & ~faint)
        return firm.count == 1 or firm.count == self._blocks(self.open).count

    def _in_doubt(self, blocks: Blocks, scaling: ipf.Scaling) -> Mask:
        """Mark the blocks that have a cell that may be on its way to zero, or a positive target with no open cell."""
        block_misses = np.bincount(blocks.of_target, _misses(scaling, self.targets), blocks.count)
        # Written as a negation, this counts NaN as faint.
        faint = ~(scaling.array.flat[blocks.cells] > _CLEARLY_POSITIVE * block_misses[blocks.of_cell])

        falling = np.zeros(self.seed.size, bool)
        falling[self._shrunk(scaling.array, blocks.cells[faint])] = True
        has_falling_cell = np.bincount(blocks.of_cell, falling[blocks.cells], blocks.count) > 0

        has_no_cell = np.bincount(blocks.of_cell, minlength=blocks.count) == 0
        return has_falling_cell | (has_no_cell & blocks.having(blocks.wanted > 0))

    def _shrunk(self, table: Floats, faint: Ints) -> Ints:
        """Return the positions of those faint cells that raking may have made so."""
        if table.size <= _MANY_CELLS:
            return faint
        growth = self.total / self.start.sum()
        kept_share = table.flat[faint] > _SHRUNK * self.start.flat[faint] * growth
        return faint[~kept_share]

    def _support(self, findings: _Findings, occupied: Mask) -> Mask:
        """Mark the cells that can be positive, in the blocks that may have a solution. `occupied` marks open cells."""
        blocks = findings.blocks
        feasible = ~findings.infeasible_cells()
        shape = self.seed.shape
        return self.layout.support(blocks.on_cells(feasible, shape), blocks.on_cells(feasible & occupied, shape))

    def _finish(self, support: Mask, targets: Sequence[Floats], first: ipf.Scaling) -> ipf.Scaling:
        """Rake on the cells that can be positive. A seed whose range defeats that is brought in by steps."""
        if not support.any():
            return self._measured(np.zeros(self.start.shape), targets)

        if not self.narrowed:
            # The first run is a head start, unless it has taken some cell of the support out of range.
            least_safe = _SAFE * joined(targets).max()
            is_sound = np.all((first.array > least_safe) & (first.array < np.inf), where=support)
            head_start = first.array if is_sound else self.start
            scaling = self._by_ipf_then_newton(support, np.where(support, head_start, 0), targets)
            if scaling.converged or self._sweeps_left() == 0:
                return scaling

        return self._by_steps(support, targets)

    def _by_steps(self, support: Mask, targets: Sequence[Floats]) -> ipf.Scaling:
        """Rake the seed to the power 1/n, 2/n and so on to 1, each time from the multipliers found so far.

        The table is held as logs between the steps, so that a cell too small for a float is not lost. Only the sweeps
        of the last step are counted.
        """
        log_seed = self._balanced_logs(support)
        steps = int(-log_seed.min() // _STRIDE) + 1
        log_table = np.zeros(log_seed.shape)
        for step in range(steps):
            log_table += log_seed / steps
            if self.layout.fixes_total:  # Then a constant factor makes no difference.
                log_table -= log_table.max()

            seed = np.exp(np.maximum(log_table, _LOWEST_LOG)) * support
            scaling = self._by_ipf_then_newton(support, seed, targets, counted=step == steps - 1)

            log_table += np.where(scaling.array > 0, np.log(scaling.array / seed), 0)
            log_table = np.where(support, log_table, -np.inf)

        return self._measured(np.where(support, np.exp(log_table), 0), targets)

    def _by_ipf_then_newton(
        self, support: Mask, seed: Floats, targets: Sequence[Floats], counted: bool = True
    ) -> ipf.Scaling:
        """Rake by IPF; and where that crawls, by Newton's method, with a few more sweeps after it."""
        sweeps_before_newton = self.layout.sweeps_before_newton
        if sweeps_before_newton is None:
            return self._by_ipf(seed, targets, self.sweeps, counted)

        scaling = self._by_ipf(seed, targets, sweeps_before_newton, counted)
        if scaling.converged or (counted and self._sweeps_left() == 0):
            return scaling

        is_sound = np.all((scaling.array > 0) & (scaling.array < np.inf), where=support)
        head_start = scaling.array if is_sound else seed
        try:
            table = self.layout.newton(support, head_start, targets, self._newton_tolerance(targets))
        except ModelError:  # The likelihood is not finite even at the start.
            return scaling

        if counted:
            self.history.append(ipf.relative_error(self._measured(table, targets).fitted, targets))
        return self._by_ipf(table, targets, FIRST_TRY, counted)

    def _newton_tolerance(self, targets: Sequence[Floats]) -> float:
        """Return a bound on Newton's decrement, which is at least about (relative miss)² × target for every target."""
        wanted = joined(targets)
        least = float(np.min(wanted, where=wanted > 0, initial=np.inf))
        return self.tolerance**2 * least

    def _by_ipf(self, seed: Floats, targets: Sequence[Floats], most: int, counted: bool) -> ipf.Scaling:
        """Make at most so many sweeps. Those that are `counted` enter the history, and come out of the user's limit."""
        if counted:
            most = min(most, self._sweeps_left())
        scaling = self.layout.scale(seed, targets, self.tolerance, most, ipf.PATIENT)
        if counted:
            self.history += scaling.history
        return scaling

    def _measured(self, table: Floats, targets: Sequence[Floats]) -> ipf.Scaling:
        """Measure a table against the targets, by a run of no sweeps."""
        return self._by_ipf(table, targets, 0, counted=False)

    def _sweeps_left(self) -> int:
        return max(self.sweeps - len(self.history), 0)

    def _finite(self, table: Floats) -> Floats:
        """Fill in the seed, scaled to the total, wherever raking broke down."""
        if np.isfinite(table).all():
            return table
        return np.where(np.isfinite(table), table, self.start / self.start.sum() * self.total) * self.open

    def _forced(self, positive: Mask) -> Ints:
        """Return the positions of the cells that are positive in the seed, but are not among these."""
        return np.flatnonzero((self.seed > 0) & ~positive)


def _misses(scaling: ipf.Scaling, targets: Sequence[Floats]) -> Floats:
    """Return |fitted − target| for all the targets, end to end.

    It is never less than rounding, behind which a cell on its way to zero could hide.
    """
    wanted = joined(targets)
    return np.maximum(np.abs(joined(scaling.fitted) - wanted), _ROUNDING * wanted)
