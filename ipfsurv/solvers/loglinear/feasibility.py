"""Decide, block by block, whether any table meets some targets: find one that does, or a proof that none can.

The proof is a weight for each of a few targets, such that no cell counts positively in their weighted sum, and yet
that sum is positive (Farkas's lemma). One linear programme gives the table or the weights.

The targets of all margins are numbered in one run, and `wanted` has their values. `under` is margins × cells: it has
the number of each cell's target in each margin, or −1 where the margin leaves the cell free. A cell is *open* if it is
positive in the seed and under no target of zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, Mask, divide

_CELLS_AT_ONCE = 3000
"""Small blocks share a programme until it has about this many cells, since its cost grows faster than its size."""
_CELLS_FOR_A_TARGET = 3
"""A larger block begins with so many of its cells under each target, and takes in others as they prove to matter."""
_TIE_BREAK = 1e-3
"""The gains of those other cells are raised at random by up to this share, to break ties."""
_SIMPLEX_TARGETS = 500
"""With fewer targets a programme is solved by the dual simplex method, and otherwise by an interior-point method."""
_WIDEST_RANGE = 1e6
"""Targets are scaled so that the smallest is 1, unless the largest would then exceed this."""
_NOISE = 1e-9
"""On that scale, this is the precision of a programme."""
_PROOF_ROUNDING = 1e-12
"""In a proof, a cell may count positively by this much, which is put down to rounding."""


@dataclass(frozen=True)
class Conflict:
    """These targets, given by their numbers, cannot all be met, and the weights prove it."""

    targets: Ints
    weights: Floats

    def in_full(self, wanted: Floats, closed: Ints) -> "Conflict":
        """Add the targets of zero that the proof leans on, so that it holds for the cells that they shut as well.

        `closed` is `under` for those cells. A negative weight on a target of zero leaves the weighted sum as it is.
        """
        weights = np.zeros(len(wanted))
        weights[self.targets] = self.weights
        closed = closed[:, np.isin(closed, self.targets).any(axis=0)]

        while True:
            counts_positively = counted_in(weights, closed) > _NOISE
            if not counts_positively.any():
                return Conflict(np.flatnonzero(weights), weights[weights != 0])

            # The target of zero that shuts most of them is taken, to keep the proof short.
            their_targets = closed[:, counts_positively]
            zero_targets = their_targets[(their_targets >= 0) & (wanted[their_targets] == 0)]
            commonest = np.bincount(zero_targets).argmax()
            weights[commonest] -= np.abs(weights).max()


class Blocks:
    """This sorts the open cells of a problem into blocks that share no target with each other.

    `cells` has their positions in the flattened table, and each is under at least one target. There are `count` blocks,
    and `of_cell` and `of_target` say which one each cell and target is in. A target with no open cell is a block alone.
    """

    def __init__(self, cells: Ints, under: Ints, wanted: Floats) -> None:
        from scipy.sparse.csgraph import connected_components

        self.cells = cells
        self.under = under
        self.wanted = wanted

        # Each cell links the last of its targets to the others. Where it is free, that target is linked to itself.
        last = under.max(axis=0)
        tails = np.tile(last, len(under) - 1)
        heads = np.where(under[:-1] < 0, last, under[:-1]).ravel()
        links = sparse.coo_array((np.ones(len(tails), bool), (tails, heads)), shape=(len(wanted), len(wanted)))

        self.count, self.of_target = connected_components(links, directed=False)
        self.of_cell = self.of_target[last]

    def on_cells(self, chosen: Mask, shape: tuple[int, ...]) -> Mask:
        """Turn a mask of the open cells into a mask of the whole table, which has this shape."""
        cells = np.zeros(shape, bool)
        cells.flat[self.cells[chosen]] = True
        return cells

    def having(self, targets: Mask) -> Mask:
        """Mark the blocks that have any of some targets."""
        return np.bincount(self.of_target, targets, self.count) > 0

    def examine(self, chosen: Mask, guide: Floats, tolerance: float) -> tuple[Ints, dict[int, Conflict]]:
        """Look for a table that meets the targets of the chosen blocks.

        Return its positive cells, by their places among the open ones, and a conflict for each block that has no such
        table. `guide` is a value for each open cell, larger where it is likelier to be needed.
        """
        occupied = [np.zeros(0, int)]
        conflicts = {}
        for cells, targets in self._batches(chosen):
            # Targets and blocks are numbered afresh within the batch. The spare last entry keeps −1 as −1.
            renumbered = np.full(len(self.wanted) + 1, -1)
            renumbered[targets] = np.arange(len(targets))
            under = renumbered[self.under[:, cells]]
            blocks, block = np.unique(self.of_target[targets], return_inverse=True)
            wanted = self.wanted[targets]

            table, weights = _nearest_table(under, _rescaled(wanted, block), block, guide[cells])
            occupied.append(cells[table > _NOISE])

            for b in np.flatnonzero(_proves(weights, under, wanted, block, tolerance)):
                in_proof = np.flatnonzero((block == b) & (weights != 0))
                smallest = np.abs(weights[in_proof]).min()
                conflicts[int(blocks[b])] = Conflict(targets[in_proof], weights[in_proof] / smallest)
        return np.concatenate(occupied), conflicts

    def _batches(self, chosen: Mask) -> Iterator[tuple[Ints, Ints]]:
        """Give the open cells and the targets of the chosen blocks, a few blocks at a time."""
        sizes = np.where(chosen, np.bincount(self.of_cell, minlength=self.count), 0)
        is_large = sizes > _CELLS_AT_ONCE

        # Small blocks fill the batches from 0 up. A large block is a batch alone, with a negative number.
        shared_batch = np.cumsum(np.where(is_large, 0, sizes)) // _CELLS_AT_ONCE
        own_batch = -1 - np.arange(self.count)
        batch = np.where(is_large, own_batch, shared_batch)
        numbers = np.unique(batch[chosen])
        if len(numbers) == 0:
            return iter(())

        def by_batch(block: Ints) -> list[Ints]:
            members = np.flatnonzero(chosen[block])
            members = members[np.argsort(batch[block[members]], kind="stable")]
            starts = np.searchsorted(batch[block[members]], numbers[1:])
            return np.split(members, starts)

        return zip(by_batch(self.of_cell), by_batch(self.of_target), strict=True)


def incidence(under: Ints, count: int) -> sparse.csr_array:
    """Return a matrix of `count` targets × cells, with 1 where the cell is under the target."""
    bound = under >= 0
    targets = under[bound]
    cells = np.nonzero(bound)[1]
    return sparse.csr_array((np.ones(len(targets)), (targets, cells)), (count, under.shape[1]))


def counted_in(weights: Floats, under: Ints) -> Floats:
    """Return how much each cell counts in a weighted sum of the targets: the sum of the weights of its own targets."""
    return np.append(weights, 0)[under].sum(axis=0)  # The index −1, for no target, finds the appended 0.


def _rescaled(wanted: Floats, block: Ints) -> Floats:
    """Scale the targets of each block as `_WIDEST_RANGE` says. `block` is the block of each target."""
    count = block.max() + 1
    least = np.full(count, np.inf)
    np.minimum.at(least, block, wanted)
    most = np.zeros(count)
    np.maximum.at(most, block, wanted)

    unit = np.maximum(least, most / _WIDEST_RANGE)
    return divide(wanted, unit[block])


def _nearest_table(under: Ints, wanted: Floats, block: Ints, guide: Floats) -> tuple[Floats, Floats]:
    """Return the table whose largest miss in each block is least, and the weights of the targets that hold it there.

    A large programme is solved by column generation. It begins with a few of the cells. A cell that is left out can
    lessen the miss only if it counts positively under the weights, so the best of those are added until none is left.
    """
    cells = under.shape[1]
    if cells > 2 * _CELLS_AT_ONCE:
        taken = _foremost(under, guide * np.random.default_rng(0).exponential(size=cells))
    else:
        taken = np.ones(cells, bool)

    while True:
        table = np.zeros(cells)
        table[taken], weights = _programme(under[:, taken], wanted, block)

        gains = np.where(taken, 0, counted_in(weights, under))
        helpful = gains > _NOISE
        if not helpful.any():
            return table, weights
        taken |= helpful & _foremost(under, gains + _TIE_BREAK * gains * np.random.default_rng(0).random(cells))


def _foremost(under: Ints, merit: Floats) -> Mask:
    """Mark the few cells of most merit under each target."""
    by_merit = np.argsort(-merit)
    chosen = np.zeros(len(merit), bool)
    for targets in under:
        # The sort is stable, so the cells under one target stay in order of merit.
        order = by_merit[np.argsort(targets[by_merit], kind="stable")]
        in_order = targets[order]
        rank = np.arange(len(order)) - np.searchsorted(in_order, in_order)
        chosen[order[(rank < _CELLS_FOR_A_TARGET) & (in_order >= 0)]] = True
    return chosen


def _programme(under: Ints, wanted: Floats, block: Ints) -> tuple[Floats, Floats]:
    """Minimise Σ s over tables x ≥ 0, where each target is met to within the slack s of its block: |Ax − wanted| ≤ s.

    A is the incidence matrix. Return x, and each target's dual weight, which is 0 in a block whose targets are met. In
    any other block the sizes of the weights sum to 1, so few of them are not 0.
    """
    from scipy.optimize import linprog

    cells = under.shape[1]
    count = len(wanted)
    sums = incidence(under, count)
    in_block = sparse.csr_array((np.ones(count), (np.arange(count), block)))

    # The unknowns are x and then s. The rows are Ax − s ≤ wanted and then −Ax − s ≤ −wanted.
    answer = linprog(
        np.append(np.zeros(cells), np.ones(in_block.shape[1])),
        A_ub=sparse.block_array([[sums, -in_block], [-sums, -in_block]], format="csr"),
        b_ub=np.append(wanted, -wanted),
        method="highs-ds" if count < _SIMPLEX_TARGETS else "highs-ipm",
        options={"primal_feasibility_tolerance": _NOISE, "dual_feasibility_tolerance": _NOISE},
    )
    if answer.status != 0:  # Then nothing is proved, and no cell is ruled out.
        return np.ones(cells), np.zeros(count)

    table = answer.x[:cells]
    slack = answer.x[cells:]
    weights = answer.ineqlin.marginals[:count] - answer.ineqlin.marginals[count:]
    matters = (slack[block] > 0) & (np.abs(weights) > _NOISE)
    return table, np.where(matters, weights, 0)


def _proves(weights: Floats, under: Ints, wanted: Floats, block: Ints, tolerance: float) -> Mask:
    """Mark the blocks in which these weights show that no table comes within the tolerance.

    The weights w are not taken on trust. No cell may count positively, and Σ w × target > tolerance × Σ |w| × target.
    """
    count = block.max() + 1
    counts_positively = counted_in(weights, under) > _PROOF_ROUNDING
    no_cell_counts = np.bincount(block[under.max(axis=0)], counts_positively, count) == 0

    weighted_sum = np.bincount(block, weights * wanted, count)
    allowance = tolerance * np.bincount(block, np.abs(weights) * wanted, count)
    return no_cell_counts & (weighted_sum > allowance)
