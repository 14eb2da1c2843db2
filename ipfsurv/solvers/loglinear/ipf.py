"""Iterative proportional fitting: in blocks of margins, with Anderson acceleration guarded by the likelihood."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ipfsurv.solvers.arrays import Floats, copied, divide, unbuffered
from ipfsurv.solvers.loglinear.cells import Axes, Cells, GridCells, margin_shape, margins_of, sum_to

TOLERANCE = 1e-10
"""Bound on |fitted − target| / target in every cell of every margin."""
MAX_SWEEPS = 1000
"""Far more than any problem needs that is not near a boundary."""

_MEMORY = 10
"""Past sweeps in Anderson's extrapolation. Older ones add only rounding."""
_LONGEST_JUMP = 2.0
"""In any log multiplier: the extrapolation is linear, and is not trusted further."""
_PATIENCE = (200, 0.99)
"""So many sweeps without a gain of 1% are a stall."""
_LARGE = 1 << 20
"""Cells, above which a pass saves time by taking one multiplier as weights, and writing nothing for it."""


@dataclass(frozen=True)
class Scaling:
    """`logs` are the accumulated log multipliers of each margin (0 where its target is 0)."""

    array: Floats
    logs: list[Floats]
    fitted: list[Floats]
    """The margins of `array`."""
    converged: bool
    history: list[float]
    """The largest relative miss met in each sweep."""


def relative_error(fitted: Sequence[Floats], targets: Sequence[Floats]) -> float:
    errors = [divide(np.abs(f - t), np.where(t > 0, t, f)).max() for f, t in zip(fitted, targets, strict=True)]
    return float(np.max(errors))


class _Anderson:
    """Extrapolates a fixed-point iteration from its last few steps."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights
        self.past: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY + 1)

    def jump(self, before: Floats, after: Floats) -> Floats | None:
        self.past.append((after, (after - before) * self.weights))
        if len(self.past) < 2:
            return None
        points, residuals = (np.diff(column, axis=0) for column in zip(*self.past, strict=True))
        products = np.einsum("ik,jk->ij", residuals, residuals)
        scale = divide(1, np.sqrt(products.diagonal()))
        right = np.einsum("ik,k->i", residuals, self.past[-1][1]) * scale
        if not np.isfinite(products.sum() + right.sum()):
            return None
        mix = np.linalg.lstsq(products * np.outer(scale, scale), right, rcond=1e-13)[0] * scale
        jump: Floats = -np.einsum("i,ik->k", mix, points)
        return jump * (_LONGEST_JUMP / max(np.abs(jump).max(), _LONGEST_JUMP))


class _Sweeper:
    """The array and its multipliers. A group's multiplier waits in `pending` until the next pass applies it.

    Within its own margin, a group is split the same way again, into `steps`.
    """

    def __init__(self, cells: Cells, array: Floats, margins: Sequence[Axes], targets: Sequence[Floats]) -> None:
        self.cells, self.array, self.margins, self.targets = cells, array, margins, targets
        self.groups = cells.groups(margins)
        self.steps = []
        for axes, members in self.groups:
            inner = GridCells(margin_shape(cells.shape, axes)).groups([margins[m] for m in members])
            self.steps.append([(kept, [members[i] for i in some]) for kept, some in inner])
        self.ends = np.cumsum([target.size for target in targets])[:-1]
        self.positive = [bool(target.all()) for target in targets]
        self.logs = np.zeros(sum(target.size for target in targets))
        self.pending: dict[int, Floats] = {}

    def split(self, vector: Floats) -> list[Floats]:
        return [part.reshape(t.shape) for part, t in zip(np.split(vector, self.ends), self.targets, strict=True)]

    def shift(self, change: Floats) -> None:
        self.logs += change
        factors = self.split(np.exp(change))
        for group, steps in enumerate(self.steps):
            self._owe(group, [reduce(np.multiply, (factors[m] for m in members)) for _, members in steps])

    def _owe(self, group: int, factors: list[Floats]) -> None:
        earlier = [self.pending[group]] if group in self.pending else []
        self.pending[group] = reduce(np.multiply, sorted(factors + earlier, key=np.size))

    def group_margin(self, group: int) -> Floats:
        others = sorted(other for other in self.pending if other != group)
        weights = self.pending[others.pop()] if others and self.array.size > _LARGE else None
        factors = [self.pending.pop(other) for other in others]
        margin = self.cells.margin(self.array, self.groups[group][0], factors, weights)
        margin *= self.pending.get(group, 1.0)
        return margin

    def sweep(self, first: Floats) -> float:
        """Match each margin in turn. Returns the largest relative error met on the way."""
        logs, misses = self.split(self.logs), []
        for group, steps in enumerate(self.steps):
            small = self.group_margin(group) if group else first
            # Where a pass over the cells costs far more than the updates, repeating them saves passes.
            rounds = 2 if len(self.groups[group][1]) > 1 and 16 * small.size < self.array.size else 1
            factors = [np.ones(margin_shape(small.shape, kept)) for kept, _ in steps]
            for (kept, members), factor in list(zip(steps, factors, strict=True)) * rounds:
                tiny, change = sum_to(small, kept), np.ones(factor.shape)
                for m in members:
                    ratio, miss = self._ratio(m, sum_to(tiny * change, self.margins[m]), logs[m])
                    change *= ratio
                    misses.append(miss)
                small *= change
                factor *= change
            self._owe(group, factors)
        return float(np.nan_to_num(np.max(misses), nan=np.inf, posinf=np.inf))

    def _ratio(self, margin: int, fitted: Floats, logs: Floats) -> tuple[Floats, float]:
        """The multiplier that meets a margin, and the relative miss without it. Its log is added to `logs`."""
        target = self.targets[margin]
        if self.positive[margin] and fitted.min() > 0:
            ratio = target / fitted
            logs += np.log(ratio)
            return ratio, max(ratio.max() - 1, 1 - ratio.min())
        ratio = divide(target, fitted)
        logs += np.log(np.where(ratio > 0, ratio, 1.0))
        return ratio, np.abs(ratio - 1).max(initial=0, where=target > 0)

    def settle(self) -> list[Floats]:
        """Apply what is pending, and measure every margin."""
        return margins_of(self.cells, self.array, self.margins, [self.pending.pop(g) for g in list(self.pending)])


@unbuffered()
def scale(
    cells: Cells,
    seed: Floats,
    margins: Sequence[Axes],
    targets: Sequence[Floats],
    *,
    start: Sequence[Floats] | None = None,
    tolerance: float = TOLERANCE,
    max_sweeps: int = MAX_SWEEPS,
    patience: tuple[int, float] = _PATIENCE,
) -> Scaling:
    """Scale a copy of `seed` until its margins meet `targets`, from the log multipliers in `start`.

    `patience` is a number of sweeps, and the share of the miss that they may leave, before it gives up.
    """
    state = _Sweeper(cells, copied(seed), margins, targets)
    if start is not None:
        state.shift(np.concatenate([logs.ravel() for logs in start]))
    wanted = np.concatenate([target.ravel() for target in targets])
    total = float(targets[-1].sum())
    anderson = _Anderson(np.sqrt(divide(wanted, total)))
    history: list[float] = []
    jump = None
    while len(history) < max_sweeps:
        first = state.group_margin(0)
        if jump is not None and not (wanted * jump).sum() - (first.sum() - total) >= -1e-13 * total:
            state.shift(-jump)  # the likelihood fell
            anderson.past.clear()
            first = state.group_margin(0)
        before = state.logs.copy()
        history.append(state.sweep(first))
        if not np.isfinite(history[-1] + state.logs.sum()):  # targets that no table meets can take it out of range
            break
        rate = history[-1] / history[-2] if len(history) > 1 and history[-2] else 1.0
        if rate > 2:
            anderson.past.clear()
        if history[-1] * np.clip(rate, 1e-3, 1) <= tolerance or len(margins) == 1:
            fitted = state.settle()
            if relative_error(fitted, targets) <= tolerance:
                return Scaling(state.array, state.split(state.logs), fitted, True, history)
        span, share = patience
        stalled = len(history) > span and min(history[-span:]) > share * min(history[:-span])
        if stalled or len(history) == max_sweeps:
            break
        jump = anderson.jump(before, state.logs.copy()) if len(history) > 1 else None
        if jump is not None:
            state.shift(jump)
    fitted = state.settle()
    return Scaling(state.array, state.split(state.logs), fitted, relative_error(fitted, targets) <= tolerance, history)
