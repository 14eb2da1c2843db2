"""Iterative proportional fitting (IPF): scale an array until its margins meet some targets.

A sweep multiplies the array by target / fitted for each margin in turn. Two things make that quick. `_Sweeper` takes
the margins in groups, with one pass over the cells for each group. `Anderson` extrapolates the log multipliers from
the last few sweeps, and `scale` takes such a jump back if it lowers the likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ipfsurv.solvers.arrays import Floats, copied, divide, unbuffered
from ipfsurv.solvers.loglinear import contraction
from ipfsurv.solvers.loglinear.anderson import Anderson
from ipfsurv.solvers.loglinear.cells import (
    Axes,
    Cells,
    GridCells,
    Group,
    joined,
    margin_shape,
    margins_of,
    split_like,
    sum_to,
)

Patience = tuple[int, float]
"""A run has stalled if a number of sweeps, the first entry, leave more than a share, the second, of the miss."""

TOLERANCE = 1e-10
"""This bounds |fitted − target| / target in every cell of every margin."""
MAX_SWEEPS = 1000
"""This is far more than any problem needs that is not near a boundary."""
PATIENT = (200, 0.99)
"""So many sweeps without a gain of 1% are a stall."""
ROUNDING = 1e-13
"""A fall of the log-likelihood by this share of the table's total is put down to rounding."""

_MEMORY = 10
"""Anderson's extrapolation uses this many past sweeps."""
_SETBACK = 2
"""If a sweep multiplies the miss by more than this, the past sweeps are a poor guide, and are forgotten."""
_FASTEST_RATE = 1e-3
"""A sweep is never expected to leave less than this share of the miss."""
_LARGE = 1 << 20
"""Above this many cells, a pass saves time by taking one multiplier as weights, and writing nothing for it."""
_SAFE_LOG = 300.0
"""Multipliers can wait for the end of a run as long as the log of their product cannot be beyond this."""
_COSTLY_PASS = 16
"""With over this many cells for each one of a group's own margin, a pass costs far more than the group's updates."""


@dataclass(frozen=True)
class Scaling:
    """This is where a run of IPF ended, whether or not it met its targets."""

    array: Floats
    logs: list[Floats]
    """These are the accumulated log multipliers of each margin (0 where its target is 0)."""
    fitted: list[Floats]
    """These are the margins of `array`."""
    converged: bool
    history: list[float]
    """This is the largest relative miss met in each sweep."""


def relative_error(fitted: Sequence[Floats], targets: Sequence[Floats]) -> float:
    """Return the largest |fitted − target| / target in any margin. To miss a target of 0 counts as 1."""
    errors = [
        divide(np.abs(margin - target), np.where(target > 0, target, margin)).max()
        for margin, target in zip(fitted, targets, strict=True)
    ]
    return float(np.max(errors))


class _Sweeper:
    """This holds the array and its multipliers, and makes the sweeps with as few passes over the cells as it can.

    The margins of a group are matched on the group's own margin, which is small. The multiplier that results waits in
    `pending` until a later pass applies it, so the table at any moment is `array` times all that is pending. Within its
    own margin, a group is split the same way again, into `subgroups`.

    While a large grid `is_contracted`, no pass applies anything, and `array` is still the caller's seed.

    `logs` has the accumulated log multipliers of all the margins, end to end, whether they are pending or not.
    """

    def __init__(self, cells: Cells, seed: Floats, margins: Sequence[Axes], targets: Sequence[Floats]) -> None:
        self.cells = cells
        self.margins = margins
        self.targets = targets
        self.all_positive = [bool(target.all()) for target in targets]

        self.groups = cells.groups(margins)
        self.subgroups = [self._subgroups_of(group) for group in self.groups]

        is_large_grid = isinstance(cells, GridCells) and seed.size > _LARGE and len(self.groups) > 1
        self.is_contracted = is_large_grid and contraction.pays(cells.shape, [group.axes for group in self.groups])
        self.array = np.ascontiguousarray(seed, float) if self.is_contracted else copied(seed)

        self.logs = np.zeros(sum(target.size for target in targets))
        self.pending: dict[int, Floats] = {}

    def _subgroups_of(self, group: Group) -> list[Group]:
        """Split a group within its own margin. The members keep their numbers among all the margins."""
        own_cells = GridCells(margin_shape(self.cells.shape, group.axes))
        inner = own_cells.groups([self.margins[m] for m in group.members])
        return [Group(axes, [group.members[i] for i in places]) for axes, places in inner]

    def shift(self, change: Floats) -> None:
        """Add `change` to the log multipliers, and so scale the table."""
        self.logs += change
        factors = split_like(np.exp(change), self.targets)
        for group, subgroups in enumerate(self.subgroups):
            self._defer(group, [reduce(np.multiply, (factors[m] for m in members)) for _, members in subgroups])

    def _defer(self, group: int, factors: list[Floats]) -> None:
        """Multiply some factors into a group's pending multiplier. The smallest go first, which is cheapest."""
        if group in self.pending:
            factors = [*factors, self.pending[group]]
        self.pending[group] = reduce(np.multiply, sorted(factors, key=np.size))

    def group_margin(self, group: int) -> Floats:
        """Return the table's margin on a group's axes, in one pass, which applies what other groups have pending."""
        if self.is_contracted and not len(self.margins) * np.abs(self.logs).max() < _SAFE_LOG:
            self._stop_contracting()

        axes = self.groups[group].axes
        others = sorted(other for other in self.pending if other != group)
        if self.is_contracted:
            margin = contraction.contracted(self.array, [self.pending[other] for other in others], axes)
        else:
            weights = None
            if others and self.array.size > _LARGE:
                weights = self.pending[others.pop()]  # This one counts in the sum, but stays pending.
            margin = self.cells.margin(self.array, axes, [self.pending.pop(other) for other in others], weights)

        # The group's own multiplier is constant within each sum, so it needs no pass over the cells.
        margin *= self.pending.get(group, 1.0)
        return margin

    def _stop_contracting(self) -> None:
        """Write the table, with all that is pending, so that later passes can change it in place."""
        if self.is_contracted:
            every_axis = tuple(range(self.array.ndim))
            self.array = contraction.contracted(self.array, list(self.pending.values()), every_axis)
            self.pending.clear()
            self.is_contracted = False

    def sweep(self, first: Floats) -> float:
        """Match each margin in turn, and return the largest relative miss met on the way, or ∞ if one was NaN.

        `first` is the `group_margin` of group 0, which the caller has already.
        """
        logs = split_like(self.logs, self.targets)
        misses = []
        for group in range(len(self.groups)):
            group_margin = first if group == 0 else self.group_margin(group)
            misses += self._match_group(group, group_margin, logs)
        return float(np.nan_to_num(np.max(misses), nan=np.inf, posinf=np.inf))

    def _match_group(self, group: int, group_margin: Floats, logs: list[Floats]) -> list[float]:
        """Match a group's margins by scaling its own margin in place, and defer the multiplier. Return the misses."""
        # Where a pass over the cells costs far more than the updates, repeating them saves passes.
        rounds = 1
        if len(self.groups[group].members) > 1 and _COSTLY_PASS * group_margin.size < self.array.size:
            rounds = 2

        subgroups = self.subgroups[group]
        factors = [np.ones(margin_shape(group_margin.shape, axes)) for axes, _ in subgroups]
        misses = []
        for _ in range(rounds):
            for (axes, members), factor in zip(subgroups, factors, strict=True):
                subgroup_margin = sum_to(group_margin, axes)
                change = np.ones(factor.shape)
                for m in members:
                    ratio, miss = self._ratio(m, sum_to(subgroup_margin * change, self.margins[m]), logs[m])
                    change *= ratio
                    misses.append(miss)
                group_margin *= change
                factor *= change

        self._defer(group, factors)
        return misses

    def _ratio(self, margin: int, fitted: Floats, logs: Floats) -> tuple[Floats, float]:
        """Return target / fitted for a margin, and its miss, the largest |ratio − 1|. Add the ratio's log to `logs`."""
        target = self.targets[margin]
        if self.all_positive[margin] and fitted.min() > 0:
            ratio = target / fitted
            logs += np.log(ratio)
            return ratio, max(ratio.max() - 1, 1 - ratio.min())

        # Where the target or the fitted sum is 0 the ratio is 0, which empties the cells and has no log to add.
        ratio = divide(target, fitted)
        logs += np.log(np.where(ratio > 0, ratio, 1.0))
        return ratio, np.abs(ratio - 1).max(initial=0, where=target > 0)

    def settle(self, tolerance: float, history: list[float]) -> Scaling:
        """Apply all that is pending, and measure every margin against its target."""
        self._stop_contracting()
        factors = list(self.pending.values())
        self.pending.clear()
        fitted = margins_of(self.cells, self.array, self.margins, factors)

        converged = relative_error(fitted, self.targets) <= tolerance
        return Scaling(self.array, split_like(self.logs, self.targets), fitted, converged, history)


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
    patience: Patience = PATIENT,
) -> Scaling:
    """Scale a copy of `seed` until its margins meet `targets`, from the log multipliers in `start`.

    `seed` is laid out as `cells` says, and `targets[m]` and `start[m]` are margins on the axes `margins[m]`. The run
    gives up after `max_sweeps`, or when it stalls by the measure of `patience`.
    """
    state = _Sweeper(cells, seed, margins, targets)
    if start is not None:
        state.shift(joined(start))

    wanted = joined(targets)
    total = float(targets[-1].sum())
    anderson = Anderson(np.sqrt(divide(wanted, total)), _MEMORY)
    history: list[float] = []
    jump = None
    while len(history) < max_sweeps:
        # The first pass of a sweep gives the table's total, which is all that is needed to judge the last jump.
        first = state.group_margin(0)
        if jump is not None and not _keeps_likelihood(jump, wanted, total, first.sum()):
            state.shift(-jump)
            anderson.forget()
            first = state.group_margin(0)

        before = state.logs.copy()
        miss = state.sweep(first)
        history.append(miss)
        if not np.isfinite(miss + state.logs.sum()):  # Targets that no table meets can take it out of range.
            break

        rate = _rate(history)
        if rate > _SETBACK:
            anderson.forget()

        # A sweep measures each miss before mending it. To measure what is left costs passes, so it is foreseen first.
        foreseen_miss = miss * np.clip(rate, _FASTEST_RATE, 1)
        if foreseen_miss <= tolerance or len(margins) == 1:
            scaling = state.settle(tolerance, history)
            if scaling.converged:
                return scaling

        if has_stalled(history, patience) or len(history) == max_sweeps:
            break

        if len(history) > 1:
            jump = anderson.jump(before, state.logs.copy())
            if jump is not None:
                state.shift(jump)

    return state.settle(tolerance, history)


def _keeps_likelihood(jump: Floats, wanted: Floats, total_before: float, total_after: float) -> bool:
    """Tell whether a jump left the Poisson log-likelihood, Σ target × log multiplier − the table's total, no lower."""
    gain = (wanted * jump).sum() - (total_after - total_before)
    return bool(gain >= -ROUNDING * total_before)


def _rate(history: list[float]) -> float:
    """Return the last miss over the one before it, or 1 if there is none to divide by."""
    if len(history) < 2 or history[-2] == 0:
        return 1.0
    return history[-1] / history[-2]


def has_stalled(history: list[float], patience: Patience) -> bool:
    """Tell whether the least miss of the latest sweeps is too little below the least of those before them."""
    span, share = patience
    if len(history) <= span:
        return False
    return min(history[-span:]) > share * min(history[:-span])
