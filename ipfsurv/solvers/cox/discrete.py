"""Cox's discrete likelihood: the sum over all subsets of d from a risk set, by one recursion on ratios.

With B(k) the sum over subsets of size k among the rows so far, the state is ρ(k) = B(k) / B(k − 1), which cannot
overflow. A new row of risk r is in a subset of size k with probability r / (ρ(k) + r), and the mean and covariance
of a subset's covariate sum are mixtures with that probability. Rows join latest first, so one pass serves every
death time of a stratum; delayed entry breaks the nesting, and then each tied time has a pass of its own.
"""

from collections.abc import Iterator

import numpy as np

from ipfsurv.errors import SizeError
from ipfsurv.solvers.arrays import Floats, Ints, Mask, blocks
from ipfsurv.solvers.cox.risk_sets import RiskSets
from ipfsurv.solvers.kernel import Kernel
from ipfsurv.wording import option

MAX_STEPS = 20_000_000_000
"""Of the recursion: minutes for each iteration."""
MAX_ROWS = 100_000_000
"""With delayed entry each tied risk set is listed, at several numbers a row."""


@Kernel
def _shares(risk: Floats, fresh: Mask, depth: Ints, read: Ints, ratio: Floats, shares: Floats, logs: Floats) -> None:
    """Each row's chance of being in a subset of each size, and log B where a tied time is complete.

    Rows are in order of joining, and `risk` is positive. `fresh` marks a row that starts a new pass, `depth` is the
    largest size of subset still needed there, and `read` the deaths of the time that it completes, or 0. `ratio` has
    ρ for each size, and is carried from block to block. The outputs are `shares`, rows × sizes, and `logs`, by row.
    """
    grown = np.empty_like(ratio)
    for i in range(len(risk)):
        if fresh[i]:
            ratio[:] = 0.0
        r, share = risk[i], shares[i]
        for k in range(depth[i]):
            grown[k] = ratio[k] + r
            share[k] = r / grown[k]
        for k in range(depth[i] - 1):
            grown[k] = ratio[k] / grown[k] * (ratio[k + 1] + r)
        ratio[0] += r
        for k in range(depth[i] - 1):
            ratio[k + 1] = grown[k]
        logs[i] = 0.0
        for k in range(read[i]):
            logs[i] += np.log(ratio[k])


@Kernel
def _moments(
    shares: Floats,
    x: Floats,
    fresh: Mask,
    depth: Ints,
    read: Ints,
    scale: Floats,
    state: Floats,
    means: Floats,
    total: Floats,
) -> None:
    """The mean covariate sum where a tied time is complete, and Σ scale × its covariance.

    `x` is rows × coefficients, and `scale` by row; the others are as in `_shares`. `state`, which is carried from
    block to block, has a row for each mean and each covariance, and a column for each size of subset from 0. The
    outputs are `means`, like `x`, and the lower triangle of `total`, which is added to.
    """
    width = x.shape[1]
    gaps, new = np.empty((width, shares.shape[1])), np.empty(shares.shape[1])
    for i in range(len(x)):
        if fresh[i]:
            state[:] = 0.0
        share, size = shares[i], depth[i]
        for a in range(width):
            mean, gap, value = state[a], gaps[a], x[i, a]
            for k in range(size):
                gap[k] = mean[k] + value - mean[k + 1]
            for k in range(size):
                mean[k + 1] += share[k] * gap[k]
            means[i, a] = mean[read[i]]
        row = width
        for a in range(width):
            for b in range(a + 1):
                spread, one, other = state[row], gaps[a], gaps[b]
                for k in range(size):
                    new[k] = share[k] * (spread[k] - spread[k + 1] + (1 - share[k]) * one[k] * other[k])
                for k in range(size):
                    spread[k + 1] += new[k]
                total[a, b] += scale[i] * spread[read[i]]
                row += 1


@Kernel
def _backwards(shares: Floats, fresh: Mask, depth: Ints, read: Ints, values: Floats, owed: Floats, out: Floats) -> None:
    """For each row, Σ over tied times of its chance of being among the deaths × that time's values.

    `values` and `out` are rows × columns; the others are as in `_shares`. `owed`, columns × sizes, is carried from
    block to block: `owed[:, k]` belongs to subsets that still have k + 1 members to find among the earlier rows.
    """
    taken = np.zeros(owed.shape[1] + 1)
    for i in range(len(shares) - 1, -1, -1):
        for c in range(len(owed)):
            if read[i]:
                owed[c, read[i] - 1] += values[i, c]
            out[i, c] = 0.0
            for k in range(depth[i]):
                taken[k] = owed[c, k] * shares[i, k]
                out[i, c] += taken[k]
            taken[depth[i]] = 0.0
            for k in range(depth[i]):
                owed[c, k] += taken[k + 1] - taken[k]
        if fresh[i]:
            owed[:] = 0.0


class Subsets:
    """The order in which rows join, and after which of them each tied death time is complete."""

    def __init__(self, sets: RiskSets) -> None:
        self.times = np.flatnonzero(sets.counts > 1)
        counts = sets.counts[self.times]
        low, place = np.searchsorted(self.times, sets.first), np.searchsorted(self.times, sets.last, side="right") - 1
        rows = np.flatnonzero(place >= low)
        run = sets.strata[self.times]
        if np.array_equal(low[rows], np.searchsorted(run, run)[place[rows]]):
            rows = rows[np.argsort(place[rows], kind="stable")]
            place = place[rows]
        else:
            _check_size(int(sets.sizes()[self.times].sum()), MAX_ROWS, "rows in the tied risk sets")
            rows, place = sets.members(self.times)
            run = np.arange(len(self.times))
        rows, place = rows[::-1], place[::-1]
        lift = run * (counts.max() + 1)
        self.rows, self.depth = rows, (np.maximum.accumulate(counts + lift) - lift)[place]
        self.fresh = np.diff(run[place], prepend=-1) != 0
        self.complete = np.flatnonzero(np.diff(place, append=-1))[::-1]
        self.read = np.zeros(len(rows), np.int64)
        self.read[self.complete] = counts
        self.steps, self.deepest = int(self.depth.sum()), int(counts.max())
        _check_size(self.steps, MAX_STEPS, "rows at risk × tied deaths")

    def _forwards(self, risk: Floats, size: int, cost: int) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Each block of rows with the ratios before it, its shares, and its logs of B."""
        ratio = np.zeros(self.deepest)
        for part in blocks(len(self.rows), size):
            yield part, ratio.copy(), *self._block(risk, part, ratio, cost)

    def _block(self, risk: Floats, part: slice, ratio: Floats, cost: int) -> tuple[Floats, Floats]:
        shares, logs = np.empty((part.stop - part.start, self.deepest)), np.empty(part.stop - part.start)
        chosen = np.maximum(risk[self.rows[part]], 1e-290)
        _shares.sized(self.steps * cost)(chosen, *self._controls(part), ratio, shares, logs)
        return shares, logs

    def _controls(self, part: slice) -> tuple[Mask, Ints, Ints]:
        return self.fresh[part], self.depth[part], self.read[part]

    def moments(self, risk: Floats, x: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
        """log B(d) and the mean covariate sum at each tied time, and Σ scale × its covariance."""
        width = x.shape[1]
        state = np.zeros((width * (width + 3) // 2, self.deepest + 1))
        logs, means, total = np.empty(len(self.rows)), np.empty((len(self.rows), width)), np.zeros((width, width))
        scales = np.zeros(len(self.rows))
        scales[self.complete] = scale
        cost = 3 * (len(state) + 2)
        for part, _, shares, block_logs in self._forwards(risk, 65536 // self.deepest, cost):
            logs[part] = block_logs
            _moments.sized(self.steps * cost)(
                shares, x[self.rows[part]], *self._controls(part), scales[part], state, means[part], total
            )
        return logs[self.complete], means[self.complete], total + np.tril(total, -1).T

    def inclusion(self, risk: Floats, values: Floats) -> Floats:
        """For each row, Σ over tied times of its chance of being among the deaths × that time's values."""
        cost = 2 * (values.shape[1] + 1)
        size = max(int(np.sqrt(len(self.rows))), 65536 // self.deepest)
        checkpoints = [(part, ratio) for part, ratio, _, _ in self._forwards(risk, size, cost)]
        carried, found = np.zeros((2, len(self.rows), values.shape[1]))
        carried[self.complete] = values
        owed = np.zeros((values.shape[1], self.deepest))
        for part, ratio in reversed(checkpoints):
            shares, _ = self._block(risk, part, ratio, cost)
            _backwards.sized(self.steps * cost)(shares, *self._controls(part), carried[part], owed, found[part])
        out = np.zeros((len(risk), values.shape[1]))
        np.add.at(out, self.rows, found)
        return out


def _check_size(found: int, limit: int, what: str) -> None:
    if found > limit:
        raise SizeError(
            f"Discrete ties would need {found:,} {what}; the limit is {limit:,}. Use {option('ties', 'marginal')}, "
            f"which is exact too and has no such limit, or {option('ties', 'efron')}."
        )
