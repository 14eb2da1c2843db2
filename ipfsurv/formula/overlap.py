"""Coefficients where `diag` or `symm` overlaps other terms, as `symm(a, b)` does `a + b`.

Some of its levels are then held at zero, as any factor's reference level is, and have no coefficient. They are those
on the diagonal where possible, so that in quasi-symmetry a pair's coefficient is ½ log(mᵢⱼ mⱼᵢ / mᵢᵢ mⱼⱼ).
"""

import numpy as np
from scipy import sparse

from ipfsurv.formula.coding import Coding
from ipfsurv.formula.contrasts import Contrasts
from ipfsurv.formula.parsing import Term, Word
from ipfsurv.solvers.arrays import Floats, Ints

_ROUNDING = 1e-7
"""Directions among factors are made of small whole numbers and their ratios, so anything less is zero."""


def without_overlap(coding: Coding, contrasts: Contrasts, null: sparse.csr_array) -> Contrasts:
    """`null` is parameters × the directions in which no cell of the model moves."""
    moves = _cleared(contrasts.matrix @ null)
    held, moves = _hold(moves[:, np.unique(moves.indices)].toarray(), _candidates(coding, contrasts))
    matrix = _cleared(contrasts.matrix - _cleared(sparse.csr_array(moves)) @ contrasts.matrix[held], 1e-14)
    kept = ~np.isin(np.arange(len(contrasts.names)), held)
    rows, parameters = contrasts.own
    own = ((np.cumsum(kept) - 1)[rows[kept[rows]]], parameters[kept[rows]])
    names = contrasts.names
    references = [
        f"{word.text}[{p.names[p.reference]}]" for word, p in coding.pairings.items() if word.pairing == "symm"
    ]
    return Contrasts(
        names[kept], matrix[np.flatnonzero(kept)], contrasts.terms[kept], own, (*references, *names[~kept])
    )


def _cleared(matrix: sparse.csr_array, below: float = _ROUNDING) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(abs(matrix) > below))


def _hold(moves: Floats, candidates: Ints) -> tuple[Ints, Floats]:
    """Gauss-Jordan elimination on coefficients × directions, which are overwritten.

    Gives the candidates that can be held at zero together and, for each, a direction that moves it by 1 and no other.
    """
    held, directions, free = [], [], np.ones(moves.shape[1], bool)
    for row in candidates:
        sizes = np.abs(moves[row]) * free
        if sizes.max(initial=0) < _ROUNDING:
            continue
        pivot = sizes.argmax()
        direction, touched = moves[:, pivot] / moves[row, pivot], np.flatnonzero(moves[row])
        moves[:, touched] -= np.outer(direction, moves[row, touched])
        moves[:, pivot], free[pivot] = direction, False
        held.append(row)
        directions.append(pivot)
    return np.array(held, int), moves[:, directions]


def _candidates(coding: Coding, contrasts: Contrasts) -> Ints:
    """The coefficients that may be held at zero, the best first. Of `diag`, only those that another term covers."""
    ranks = np.full(len(contrasts.names), np.inf)
    for place, term in enumerate(coding.terms):
        word = next((word for word in term if word.pairing), None)
        if word is None or not all(each.factor for each in term):
            continue
        rows = np.flatnonzero(contrasts.terms == place)
        if any(_covers(other, term) for other in coding.terms if other != term):
            ranks[rows] = -1
        elif any(each.pairing == "symm" for each in term):
            ranks[rows] = _ranks(coding, term)
    backwards = np.flatnonzero(np.isfinite(ranks))[::-1]
    return backwards[np.argsort(ranks[backwards], kind="stable")]


def _ranks(coding: Coding, term: Term) -> Ints:
    """For each coefficient of a term, how far down its levels are in the order of references."""
    ranks = np.zeros(1, int)
    for word in (coding.words[v] for v in coding.indices(term)):
        if word.pairing:
            own = np.argsort(coding.pairings[word].order[1:])
        else:
            own = np.zeros(np.count_nonzero(coding.used[word.key]) - 1, int)
        ranks = np.add.outer(ranks, own).ravel()
    return ranks


def _covers(larger: Term, term: Term) -> bool:
    """Whether a term spans another in some way other than having it as a margin."""
    columns = {word.key for word in larger if word.factor and not word.pairing}
    symmetric = [set(word.columns) for word in larger if word.pairing == "symm"]

    def spanned(word: Word) -> bool:
        return word in larger or set(word.columns) <= columns or bool(word.pairing and set(word.columns) in symmetric)

    return not set(term) <= set(larger) and all(map(spanned, term))
