"""IPF on a matrix, which need not write the table until the end.

The table is diag(u) × seed × diag(v). A sweep sets u = rows / (seed v) and then v = columns / (seedᵀ u), which is two
products of a matrix and a vector. Anderson's method extrapolates log v. Once u is set from v, the Poisson
log-likelihood is Σ rows × log u + Σ columns × log v less a constant, and a jump that lowers it is taken back.
"""

import numpy as np

from ipfsurv.solvers.arrays import BLOCK_ROWS, Floats, blocks, divide, unbuffered
from ipfsurv.solvers.loglinear.anderson import Anderson
from ipfsurv.solvers.loglinear.ipf import ROUNDING, Patience, Scaling, has_stalled

_MEMORY = 30
"""Anderson's extrapolation uses this many past sweeps. On a steep seed, ten take over twice as many sweeps."""
_SMALL = 40_000
"""With up to this many cells, an extrapolation costs more than several sweeps, so plain sweeps come first."""
_PLAIN_SWEEPS = 36
"""A small matrix gets up to this many plain sweeps."""
_BATCH = 12
"""Their misses are measured this many at a time, since measuring one costs more than making it."""
_POLISH = 0.01
"""They cost so little that they go on to this share of the tolerance, and a cell of 4.5 then prints as 4.5."""
_AMPLE_SWEEPS = 200
"""If the user allows fewer sweeps than this, none is plain, since extrapolation needs fewer."""
_SAFE_LOG = 200.0
"""If no log multiplier is beyond this, the product of two with a cell of the seed stays within the range of floats."""


def scale_matrix(
    seed: Floats, rows: Floats, columns: Floats, tolerance: float, max_sweeps: int, patience: Patience
) -> Scaling | None:
    """Scale a matrix to the totals of its rows and columns, as `ipf.scale` does, in at least one sweep.

    Return None if the multipliers run out of range, as they can where there is no solution.
    """
    by_row, by_column = _Margin(rows), _Margin(columns)
    history: list[float] = []

    if seed.size <= _SMALL and max_sweeps >= _AMPLE_SWEEPS and not (by_row.has_zeros or by_column.has_zeros):
        while len(history) < _PLAIN_SWEEPS:
            if _sweep_plainly(seed, by_row, by_column, _POLISH * tolerance, history):
                return _written(seed, by_row, by_column, tolerance, history)

    jumps = _Jumps(by_row, by_column)
    plain_sweeps = len(history)
    while True:
        row_miss = by_row.meet(seed @ by_column.multipliers)
        if jumps.take_back_if_worse():
            continue

        before = by_column.multipliers
        column_miss = by_column.meet(by_row.multipliers @ seed)
        history.append(max(row_miss, column_miss))
        if not np.isfinite(row_miss + column_miss):
            return None

        # After a sweep the columns are met, and no row is off by more than the columns were.
        if column_miss <= tolerance / 2 or len(history) >= max_sweeps or has_stalled(history[plain_sweeps:], patience):
            return _written(seed, by_row, by_column, tolerance, history)
        jumps.extrapolate(before)


class _Margin:
    """This holds the targets of the rows, or those of the columns, and their multipliers."""

    def __init__(self, targets: Floats) -> None:
        self.targets = targets
        self.has_zeros = not targets.all()
        self.multipliers = (targets > 0).astype(float)

    def meet(self, sums: Floats) -> float:
        """Set the multipliers from the sums that the lines have without them. Return the miss that this mends."""
        before = self.multipliers
        if self.has_zeros:
            self.multipliers = np.divide(self.targets, sums, out=np.zeros(len(sums)), where=self.targets > 0)
            ratios = divide(self.multipliers, before, 1.0)
        else:
            self.multipliers = self.targets / sums
            ratios = self.multipliers / before
        return float(np.abs(ratios - 1).max())

    def logs_of(self, multipliers: Floats) -> Floats:
        """Return the logs of some multipliers, with 0 under a target of zero."""
        return np.log(np.where(self.targets > 0, multipliers, 1) if self.has_zeros else multipliers)

    def likelihood(self) -> float:
        return float(self.targets @ self.logs_of(self.multipliers))


def _sweep_plainly(seed: Floats, by_row: _Margin, by_column: _Margin, enough: float, history: list[float]) -> bool:
    """Make a batch of sweeps, and add their misses to the history. Stop at any that leaves `enough`, and say so."""
    of_rows, of_columns = [by_row.multipliers], [by_column.multipliers]
    for _ in range(_BATCH):
        of_rows.append(by_row.targets / seed.dot(of_columns[-1]))
        of_columns.append(by_column.targets / of_rows[-1].dot(seed))

    row_misses, column_misses = (
        np.abs(own[1:] / own[:-1] - 1).max(axis=1) for own in map(np.array, (of_rows, of_columns))
    )
    is_met = column_misses <= enough
    count = int(is_met.argmax()) + 1 if is_met.any() else _BATCH

    by_row.multipliers, by_column.multipliers = of_rows[count], of_columns[count]
    history += np.maximum(row_misses, column_misses)[:count].tolist()
    return bool(is_met[count - 1])


class _Jumps:
    """This extrapolates the columns' multipliers, and remembers what is needed to take the last jump back."""

    def __init__(self, by_row: _Margin, by_column: _Margin) -> None:
        self.by_row = by_row
        self.by_column = by_column
        self.total = float(by_column.targets.sum())
        self.anderson = Anderson(np.sqrt(by_column.targets / self.total), _MEMORY)
        self.origin: tuple[Floats, Floats, float] | None = None
        """These are the multipliers of the rows and of the columns before the last jump, and the likelihood there."""

    def _likelihood(self) -> float:
        return self.by_row.likelihood() + self.by_column.likelihood()

    def extrapolate(self, before: Floats) -> None:
        """Record a sweep that began with these multipliers of the columns, and jump if there is a way to go."""
        after = self.by_column.multipliers
        jump = self.anderson.jump(self.by_column.logs_of(before), self.by_column.logs_of(after))
        if jump is not None:
            self.origin = self.by_row.multipliers, after, self._likelihood()
            self.by_column.multipliers = after * np.exp(jump)

    def take_back_if_worse(self) -> bool:
        """Judge the last jump, once the rows have been met after it. Say whether it had to be taken back."""
        if self.origin is None:
            return False

        of_rows, of_columns, likelihood = self.origin
        self.origin = None
        if self._likelihood() >= likelihood - ROUNDING * (self.total + abs(likelihood)):
            return False

        self.by_row.multipliers, self.by_column.multipliers = of_rows, of_columns
        self.anderson.forget()
        return True


def _written(
    seed: Floats, by_row: _Margin, by_column: _Margin, tolerance: float, history: list[float]
) -> Scaling | None:
    """Write the table, and measure its margins."""
    logs = [margin.logs_of(margin.multipliers) for margin in (by_row, by_column)]
    if not max(np.abs(own).max() for own in logs) < _SAFE_LOG:
        return None

    # A block of rows takes its second multiplier while it is still in the cache.
    height, width = seed.shape
    table = np.empty_like(seed)
    with unbuffered():
        for rows in blocks(height, BLOCK_ROWS // width if seed.flags.c_contiguous else height):
            np.multiply(seed[rows], by_row.multipliers[rows, None], out=table[rows])
            table[rows] *= by_column.multipliers

    # The columns were met last, so only the rows need measuring. Any cell that went out of range would show there.
    row_sums = table @ np.ones(width)
    converged = bool((np.abs(row_sums - by_row.targets) <= tolerance * by_row.targets).all())
    return Scaling(table, logs, [row_sums, by_column.targets], converged, history)
