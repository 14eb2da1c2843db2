"""Harrell's concordance in O(n log n), with a Fenwick tree of the risk scores of those still at risk."""

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.cox.risk_sets import RiskSets
from ipfsurv.solvers.kernel import Kernel

_JOIN, _DIE, _LEAVE = 0, 1, 2
"""What a row does, as time runs backwards."""


@Kernel
def _count(actions: Ints, ranks: Ints, weights: Floats, size: int) -> tuple[float, float]:
    """The weights of concordant pairs and of all pairs.

    The arrays have an entry for each action, latest first. `ranks` number the distinct scores, and are below `size`.
    """
    tree, exactly = np.zeros(size + 1), np.zeros(size)
    present = concordant = pairs = 0.0
    for i in range(len(actions)):
        if actions[i] == _DIE:
            below, node = 0.0, ranks[i]
            while node > 0:
                below += tree[node]
                node -= node & -node
            concordant += weights[i] * (below + exactly[ranks[i]] / 2)
            pairs += weights[i] * present
        else:
            change = weights[i] if actions[i] == _JOIN else -weights[i]
            present += change
            exactly[ranks[i]] += change
            node = ranks[i] + 1
            while node <= size:
                tree[node] += change
                node += node & -node
    return concordant, pairs


def concordant_pairs(sets: RiskSets, scores: Floats) -> tuple[float, float]:
    """Among pairs of a death and a survivor of that time: those where the death scores higher (ties half), and all."""
    levels, ranks = np.unique(scores, return_inverse=True)
    alive = np.flatnonzero(sets.last - sets.died >= sets.first)
    leaving = alive[sets.first[alive] > 0]
    joins, leaves = (sets.last - sets.died)[alive], sets.first[leaving]
    rows = np.concatenate([alive, sets.dead, leaving])
    actions = np.repeat(np.array([_JOIN, _DIE, _LEAVE], np.int8), [len(alive), len(sets.dead), len(leaving)])
    backwards = sets.size - 1 - np.concatenate([joins, sets.death_time, leaves])
    order = np.argsort(backwards.astype(np.uint16) if sets.size <= 2**16 else backwards, kind="stable")
    count = _count.sized(len(rows) * np.log2(len(levels) + 1) / 2)
    concordant, pairs = count(actions[order], ranks[rows][order], sets.weights[rows][order], len(levels))
    return float(concordant), float(pairs)
