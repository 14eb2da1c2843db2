"""Raking of occupied cells, with bounds on new / old weight (Deville and Särndal, 1992).

Each target has a log multiplier. A cell's ratio is exp(the sum of its multipliers), cut off at the bounds. The
multipliers maximise a concave function whose score is the targets less the margins, so Newton's method finds them.
Without bounds the answer is that of IPF, but no table of all the variables is ever laid out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.newton import Point, Run, maximise

MAX_ITERATIONS = 200
"""A plain problem takes under ten, and a weight on its way to zero about thirty."""

_BUNDLE = 400
"""Margins are crossed while they have no more combinations than this, so that a table of two bundles fits the cache."""
_DENSE = 1 << 20
"""The most cells in a table of two bundles that is laid out in full."""
_FEW_TARGETS = 300
"""With more, a step comes from conjugate gradients. It need not be exact, since the margins are measured after it."""
_DAMPING = 0.1
"""This share of each target's miss is added to its curvature, which is zero if all its cells are at a bound."""
_ROUNDING = 1e-13
"""So is this share of the target itself, since margins that share a total make the information singular."""
_FALLING = -0.05
"""Once the targets are met, only a cell on its way to zero has its log ratio moved so far by one more step."""
_VANISHED = 1e-9
"""A ratio this far below the largest is taken for zero, if the targets are met without its cell."""
_GIVE = 1e-3
"""If no weights meet the targets, a miss costs miss² / (2 × this × target). Those that can be met then nearly are."""

Bounds = tuple[float, float | Floats]
"""These are the least and the greatest new / old weight. The greatest may be one for each cell, if all are finite."""


@dataclass(frozen=True, eq=False)
class Calibration:
    ratios: Floats
    """New / old weight in each cell."""
    status: Literal["converged", "infeasible", "iteration limit"]
    iterations: int


def calibrate(
    base: Floats,
    codes: Sequence[Ints],
    targets: Sequence[Floats],
    bounds: Bounds = (0.0, np.inf),
    tolerance: float = 1e-12,
    max_iterations: int = MAX_ITERATIONS,
) -> Calibration:
    """`base` is each cell's weight, and `codes` its place in each margin. All weights and targets are positive."""
    design = _Design(codes, [len(own) for own in targets])
    problem = _Problem(design, base, np.concatenate(targets), targets[0].sum(), bounds, tolerance)
    start = np.zeros(len(problem.targets))
    start[: len(targets[0])] = np.log(problem.total / base.sum())
    run = problem.solve(start, max_iterations)
    state = run.last.information
    if state.met:
        return Calibration(problem.polished(state).in_the_limit(), "converged", run.iterations)
    if not state.hopeless:
        return Calibration(state.ratios, "iteration limit", run.iterations)
    compromise = problem.solve(start, MAX_ITERATIONS, give=_GIVE)
    return Calibration(compromise.last.information.ratios, "infeasible", run.iterations)


class _Design:
    """The matrix of cells × targets, with a 1 where a cell counts towards a target.

    It is held as bundles of margins: each cell's combination of levels, and the targets of each combination.
    """

    def __init__(self, codes: Sequence[Ints], sizes: Sequence[int]) -> None:
        self.codes: list[Ints] = []
        self.members: list[sparse.csr_array] = []
        starts = np.cumsum([0, *sizes])
        for bundle in _bundles(sizes):
            shape = [sizes[margin] for margin in bundle]
            self.codes.append(np.ravel_multi_index([codes[margin] for margin in bundle], shape))
            levels = np.indices(shape).reshape(len(bundle), -1)
            rows, columns = np.tile(np.arange(levels.shape[1]), len(bundle)), (levels + starts[bundle, None]).ravel()
            self.members.append(sparse.csr_array((np.ones(len(rows)), (rows, columns)), (levels.shape[1], starts[-1])))

    def times(self, multipliers: Floats) -> Floats:
        sums = np.zeros(len(self.codes[0]))
        for codes, members in zip(self.codes, self.members, strict=True):
            sums += (members @ multipliers)[codes]
        return sums

    def margins(self, weights: Floats) -> Floats:
        pairs = zip(self.codes, self.members, strict=True)
        return np.sum([members.T @ np.bincount(codes, weights, members.shape[0]) for codes, members in pairs], axis=0)

    def gram(self, weights: Floats) -> sparse.csr_array:
        parts = []
        for codes, members in zip(self.codes, self.members, strict=True):
            parts.append(members.T @ sparse.diags_array(np.bincount(codes, weights, members.shape[0])) @ members)
        for a, b in combinations(range(len(self.codes)), 2):
            between = self.members[a].T @ self._two_way(a, b, weights) @ self.members[b]
            parts.append(between + between.T)
        return sum(parts[1:], parts[0])

    def _two_way(self, a: int, b: int, weights: Floats) -> sparse.csr_array:
        height, width = self.members[a].shape[0], self.members[b].shape[0]
        if height * width > _DENSE:
            return sparse.csr_array((weights, (self.codes[a], self.codes[b])), (height, width))
        sums = np.bincount(self.codes[a] * width + self.codes[b], weights, height * width)
        return sparse.csr_array(sums.reshape(height, width))


def _bundles(sizes: Sequence[int]) -> list[list[int]]:
    bundles: list[list[int]] = []
    for margin, size in enumerate(sizes):
        if bundles and size * np.prod([sizes[other] for other in bundles[-1]]) <= _BUNDLE:
            bundles[-1].append(margin)
        else:
            bundles.append([margin])
    return bundles


@dataclass(frozen=True, eq=False)
class _Problem:
    design: _Design
    base: Floats
    targets: Floats
    """Of all the margins, in one run."""
    total: float
    bounds: Bounds
    tolerance: float

    def solve(self, start: Floats, max_iterations: int, give: float = 0.0) -> "Run[_State]":
        with np.errstate(all="ignore"):
            return maximise(lambda at: self._point(at, give), start, max_iterations=max_iterations, tolerance=0)

    def polished(self, state: "_State") -> "_State":
        """After one more step, which as a rule leaves only rounding: a weight of 5 should not read 5.00000000008."""
        with np.errstate(all="ignore"):
            point = self._point(state.multipliers + state.step, 0.0)
        return point.information if point is not None and point.information.met else state

    def _point(self, multipliers: Floats, give: float) -> "Point[_State] | None":
        logs = self.design.times(multipliers)
        cut = np.clip(logs, *map(np.log, self.bounds))
        weights = self.base * np.exp(cut)
        conceded = give * self.targets * multipliers
        value = float((self.targets - conceded / 2) @ multipliers - np.sum(weights * (1 + (logs - cut))))
        if not np.isfinite(value):
            return None
        score = self.targets - conceded - self.design.margins(weights)
        return Point(multipliers, value, score, _State(self, multipliers, logs, weights, logs == cut, score, give))

    def disproved_by(self, direction: Floats) -> bool:
        """Whether this weighted sum of the targets exceeds the most that any weights within the bounds can give it."""
        slopes, (lower, upper) = self.design.times(direction), self.bounds
        if np.isinf(upper).any():  # the cell that counts most could take all the weight that the lower bound leaves
            most = lower * np.sum(self.base * slopes) + (self.total - lower * self.base.sum()) * slopes.max()
        else:
            most = np.sum(self.base * slopes * np.where(slopes > 0, upper, lower))
        return bool(self.targets @ direction - most > self.tolerance * (self.targets @ np.abs(direction)))


@dataclass(frozen=True, eq=False)
class _State:
    """The weights at some multipliers, and the curvature there."""

    problem: _Problem
    multipliers: Floats
    logs: Floats
    """Of the ratios, before they are cut off."""
    weights: Floats
    free: Mask
    """The cells that are not held by a bound."""
    score: Floats
    give: float

    @property
    def ratios(self) -> Floats:
        with np.errstate(over="ignore"):
            return np.clip(np.exp(self.logs), *self.problem.bounds)

    @cached_property
    def met(self) -> bool:
        return self._within_tolerance(self.score)

    @cached_property
    def hopeless(self) -> bool:
        return not self.give and any(map(self.problem.disproved_by, (self.multipliers, self.step)))

    @cached_property
    def step(self) -> Floats:
        targets = self.problem.targets
        damping = sparse.diags_array(_DAMPING * np.abs(self.score) + (self.give + _ROUNDING) * targets)
        information = self.problem.design.gram(self.weights * self.free) + damping
        if len(targets) <= _FEW_TARGETS:
            return np.linalg.solve(information.toarray(), self.score)
        return cg(information, self.score, rtol=1e-6, maxiter=1000, M=sparse.diags_array(1 / information.diagonal()))[0]

    def solve(self, score: Floats, /) -> Floats:
        """No step is left to take once the targets are met, or are proved to be out of reach."""
        return np.zeros(len(score)) if self.met or self.hopeless else self.step

    def in_the_limit(self) -> Floats:
        """The ratios, with zero in the cells that were on their way there."""
        design = self.problem.design
        if self.problem.bounds[0] > 0 or self.weights.min() > 100 * np.abs(self.score).sum():
            return self.ratios
        vanishing = (design.times(self.step) < _FALLING) | (self.ratios < _VANISHED * self.ratios.max())
        if self._within_tolerance(self.score + design.margins(self.weights * vanishing)):
            return np.where(vanishing, 0, self.ratios)
        return self.ratios

    def _within_tolerance(self, misses: Floats) -> bool:
        return bool((np.abs(misses) <= self.problem.tolerance * self.problem.targets).all())
