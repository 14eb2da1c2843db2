"""The variance of the linear predictor in each of many cells."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, renumber
from ipfsurv.solvers.regression.information import Information

_MOST_SHARED = 3000
"""Parameters whose covariances are held together: 72 MB."""


def variances_of(rows: sparse.csr_array, information: Information) -> Floats:
    """Where many rows share few parameters, the covariances of those are found once, and each row adds up its own."""
    count, lengths = rows.shape[0], np.diff(rows.indptr)
    shared, columns = renumber(rows.indices, rows.shape[1])
    depth = int(lengths.max(initial=0))
    if len(shared) >= count or depth**2 > 2 * len(information.keep):
        return information.variance(rows)
    if len(shared) > _MOST_SHARED:
        return np.concatenate([variances_of(half, information) for half in (rows[: count // 2], rows[count // 2 :])])
    covariance = _through_corner(information, shared)
    filled = np.arange(depth) < lengths[:, None]
    places, values = np.zeros(filled.shape, np.intp), np.zeros(filled.shape)
    places[filled], values[filled] = columns, rows.data
    variances = information.leading.variance(rows[:, : information.eliminated])
    for i, j in combinations_with_replacement(range(depth), 2):
        variances += (1 if i == j else 2) * values[:, i] * values[:, j] * covariance[places[:, i], places[:, j]]
    return variances


def _through_corner(information: Information, parameters: Ints) -> Floats:
    """The covariances of some parameters, in rising order, less what they would be if the corner were known."""
    from scipy.linalg import solve_triangular

    is_leading = parameters < information.eliminated
    ratio: Any = information.ratio[parameters[is_leading]]
    own = parameters[~is_leading, None] - information.eliminated == np.arange(len(information.keep))
    moves = np.vstack([-(ratio.toarray() if sparse.issparse(ratio) else ratio), own])
    white = solve_triangular(information.lower, moves[:, information.keep].T, lower=True, check_finite=False)
    return white.T @ white
