"""The variance of the linear predictor in each of many cells, from which their leverages follow.

The information has a leading block A, which is eliminated, and a corner, whose Schur complement is S. With R the
`ratio`, A⁻¹ times the cross block, a row x = (x₁, x₂) of the design has the variance x₁ᵀA⁻¹x₁ + xᵀCx. Here C = MS⁻¹Mᵀ,
and M is −R stacked on the identity.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, renumber
from ipfsurv.solvers.regression.information import Information

_MOST_SHARED = 3000
"""The covariances of at most this many parameters are held together, which is 72 MB."""


def variances_of(rows: sparse.csr_array, information: Information) -> Floats:
    """Return xᵀ information⁻¹ x for each row x of `rows`, which is cells × parameters.

    Where many rows share few parameters, the covariances of those are found once, and each row adds up its own.
    """
    count = rows.shape[0]
    lengths = np.diff(rows.indptr)
    longest = int(lengths.max(initial=0))
    shared, columns = renumber(rows.indices, rows.shape[1])

    # Sharing does not pay with as many parameters as rows, or if a row has more pairs than the corner has columns.
    if len(shared) >= count or longest**2 > 2 * len(information.keep):
        return information.variance(rows)
    if len(shared) > _MOST_SHARED:
        halves = (rows[: count // 2], rows[count // 2 :])
        return np.concatenate([variances_of(half, information) for half in halves])

    covariance = _through_corner(information, shared)

    # Each row's entries, and their places among the shared parameters, are padded with zeros to the same length.
    filled = np.arange(longest) < lengths[:, None]
    places = np.zeros(filled.shape, np.intp)
    places[filled] = columns
    values = np.zeros(filled.shape)
    values[filled] = rows.data

    variances = information.leading.variance(rows[:, : information.eliminated])
    for i, j in combinations_with_replacement(range(longest), 2):
        times = 1 if i == j else 2
        variances += times * values[:, i] * values[:, j] * covariance[places[:, i], places[:, j]]
    return variances


def _through_corner(information: Information, parameters: Ints) -> Floats:
    """Return C for some parameters, in rising order: the part of their covariance that is due to the corner."""
    from scipy.linalg import solve_triangular

    is_leading = parameters < information.eliminated
    ratio = information.ratio[parameters[is_leading]]
    places_in_corner = parameters[~is_leading] - information.eliminated
    identity_rows = places_in_corner[:, None] == np.arange(len(information.keep))
    moves = np.vstack([-_dense(ratio), identity_rows])

    # With S = LLᵀ, C is the cross-product of L⁻¹Mᵀ.
    whitened = solve_triangular(information.lower, moves[:, information.keep].T, lower=True, check_finite=False)
    return whitened.T @ whitened


def _dense(matrix: Floats | sparse.csr_array) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
