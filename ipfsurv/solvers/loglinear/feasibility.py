"""Whether any table meets some targets, block by block: one that does, or a proof that none can.

The proof is a weight for each of a few targets, such that no cell counts positively in their weighted sum, and yet
that sum is positive (Farkas's lemma). One linear programme gives the table or the weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, Mask, divide

_CELLS_AT_ONCE = 3000
"""Of small blocks in one programme, whose cost grows faster than its size."""
_CELLS_FOR_A_TARGET = 3
"""A larger block begins with so many of its cells under each target, and takes in others as they prove to matter."""
_WIDEST_RANGE = 1e6
"""Targets are scaled so that the smallest is 1, unless the largest would then exceed this."""
_NOISE = 1e-9
"""On that scale, the precision of a programme."""


@dataclass(frozen=True)
class Conflict:
    """Targets, by their place among all of them, that cannot all be met; and the weights that prove it."""

    targets: Ints
    weights: Floats

    def in_full(self, wanted: Floats, closed: Ints) -> "Conflict":
        """With the targets of zero that it leans on. `closed` has the targets of the cells that those shut."""
        weights = np.zeros(len(wanted))
        weights[self.targets] = self.weights
        closed = closed[:, np.isin(closed, self.targets).any(axis=0)]
        while (counted := counted_in(weights, closed) > 1e-9).any():
            above = closed[:, counted]
            weights[np.bincount(above[(above >= 0) & (wanted[above] == 0)]).argmax()] -= np.abs(weights).max()
        return Conflict(np.flatnonzero(weights), weights[weights != 0])


class Blocks:
    """The open cells of a problem, in blocks that share no target with each other.

    The targets of all margins are numbered in one run. `under` is margins × open cells: each cell's targets, or
    −1 where a margin leaves it free. Every cell has at least one.
    """

    def __init__(self, cells: Ints, under: Ints, wanted: Floats) -> None:
        from scipy.sparse.csgraph import connected_components

        self.cells, self.under, self.wanted = cells, under, wanted
        last = under.max(axis=0)
        pairs = (np.tile(last, len(under) - 1), np.where(under[:-1] < 0, last, under[:-1]).ravel())
        links = sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), shape=(len(self.wanted),) * 2)
        self.count, self.of_target = connected_components(links, directed=False)
        self.of_cell = self.of_target[last]

    def on_cells(self, chosen: Mask, shape: tuple[int, ...]) -> Mask:
        """A choice among the open cells, as one among all."""
        cells = np.zeros(shape, bool)
        cells.flat[self.cells[chosen]] = True
        return cells

    def having(self, targets: Mask) -> Mask:
        """The blocks that have any of some targets."""
        return np.bincount(self.of_target, targets, self.count) > 0

    def examine(self, chosen: Mask, guide: Floats, tolerance: float) -> tuple[Ints, dict[int, Conflict]]:
        """For the chosen blocks: the cells that are positive in a table that meets their targets, or their conflicts.

        `guide` is a value for each open cell, larger where it is likelier to be needed.
        """
        occupied, conflicts = [np.zeros(0, int)], {}
        for cells, targets in self._batches(chosen):
            rows = np.full(len(self.wanted) + 1, -1)
            rows[targets] = np.arange(len(targets))
            blocks, block = np.unique(self.of_target[targets], return_inverse=True)
            under, wanted = rows[self.under[:, cells]], self.wanted[targets]
            table, weights = _nearest_table(under, _rescaled(wanted, block), block, guide[cells])
            occupied.append(cells[table > _NOISE])
            for b in np.flatnonzero(_proves(weights, under, wanted, block, tolerance)):
                own = np.flatnonzero((block == b) & (weights != 0))
                conflicts[int(blocks[b])] = Conflict(targets[own], weights[own] / np.abs(weights[own]).min())
        return np.concatenate(occupied), conflicts

    def _batches(self, chosen: Mask) -> Iterator[tuple[Ints, Ints]]:
        """The open cells and the targets of a few blocks at a time."""
        sizes = np.bincount(self.of_cell, minlength=self.count) * chosen
        large = sizes > _CELLS_AT_ONCE
        batch = np.where(large, -1 - np.arange(self.count), np.cumsum(sizes * ~large) // _CELLS_AT_ONCE)
        numbers = np.unique(batch[chosen])
        parts = []
        for owner in (self.of_cell, self.of_target):
            members = np.flatnonzero(chosen[owner])
            members = members[np.argsort(batch[owner[members]], kind="stable")]
            parts.append(np.split(members, np.searchsorted(batch[owner[members]], numbers[1:])))
        return zip(*parts, strict=True) if len(numbers) else iter(())


def incidence(under: Ints, count: int) -> sparse.csr_array:
    """Targets × cells, with 1 where the cell is under the target."""
    bound = under >= 0
    entries = (under[bound], np.nonzero(bound)[1])
    return sparse.csr_array((np.ones(len(entries[0])), entries), (count, under.shape[1]))


def counted_in(weights: Floats, under: Ints) -> Floats:
    """How much each cell counts in a weighted sum of the targets."""
    return np.append(weights, 0)[under].sum(axis=0)


def _rescaled(wanted: Floats, block: Ints) -> Floats:
    least, most = np.full(block.max() + 1, np.inf), np.zeros(block.max() + 1)
    np.minimum.at(least, block, wanted)
    np.maximum.at(most, block, wanted)
    return divide(wanted, np.maximum(least, most / _WIDEST_RANGE)[block])


def _nearest_table(under: Ints, wanted: Floats, block: Ints, guide: Floats) -> tuple[Floats, Floats]:
    """The table whose largest miss in each block is least, and the weights of the targets that hold it there."""
    taken = np.ones(under.shape[1], bool)
    if under.shape[1] > 2 * _CELLS_AT_ONCE:
        taken = _foremost(under, guide * np.random.default_rng(0).exponential(size=len(guide)))
    while True:
        table = np.zeros(len(taken))
        table[taken], weights = _programme(under[:, taken], wanted, block)
        gains = np.where(taken, 0, counted_in(weights, under))
        if not (gains > _NOISE).any():
            return table, weights
        taken |= (gains > _NOISE) & _foremost(under, gains + 1e-3 * gains * np.random.default_rng(0).random(len(gains)))


def _foremost(under: Ints, merit: Floats) -> Mask:
    """The few cells of most merit under each target."""
    by_merit, chosen = np.argsort(-merit), np.zeros(len(merit), bool)
    for targets in under:
        order = by_merit[np.argsort(targets[by_merit], kind="stable")]
        place = np.arange(len(order)) - np.searchsorted(targets[order], targets[order])
        chosen[order[(place < _CELLS_FOR_A_TARGET) & (targets[order] >= 0)]] = True
    return chosen


def _programme(under: Ints, wanted: Floats, block: Ints) -> tuple[Floats, Floats]:
    """Least Σ s, with each target of a block within that block's s. The dual weights sum to 1 in size, so are few."""
    from scipy.optimize import linprog

    cells, count = under.shape[1], len(wanted)
    sums = incidence(under, count)
    slack = sparse.csr_array((np.ones(count), (np.arange(count), block)))
    answer = linprog(
        np.append(np.zeros(cells), np.ones(slack.shape[1])),
        A_ub=sparse.block_array([[sums, -slack], [-sums, -slack]], format="csr"),
        b_ub=np.append(wanted, -wanted),
        method="highs-ds" if count < 500 else "highs-ipm",
        options={"primal_feasibility_tolerance": _NOISE, "dual_feasibility_tolerance": _NOISE},
    )
    if answer.status != 0:  # then nothing is proved, and no cell is ruled out
        return np.ones(cells), np.zeros(count)
    weights = answer.ineqlin.marginals[:count] - answer.ineqlin.marginals[count:]
    missed = answer.x[cells:][block] > 0
    return answer.x[:cells], np.where(missed & (np.abs(weights) > _NOISE), weights, 0)


def _proves(weights: Floats, under: Ints, wanted: Floats, block: Ints, tolerance: float) -> Mask:
    """The blocks in which these weights show that no table comes within the tolerance. They are not taken on trust."""
    count = block.max() + 1
    counted = counted_in(weights, under) > 1e-12
    excess = np.bincount(block, weights * wanted, count) - tolerance * np.bincount(
        block, np.abs(weights) * wanted, count
    )
    return (excess > 0) & (np.bincount(block[under.max(axis=0)], counted, count) == 0)
