"""The multipliers that take a seed to a table are found from the two, by least squares on their logarithms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ipfsurv.grouped.cross_table import CrossTable
from ipfsurv.raking.margins import Margin
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.solvers.loglinear.cells import split_like


class FittedLogs(NamedTuple):
    """In each positive cell, log(table / seed) is the sum of its targets' `logs`, and of what is `unexplained`."""

    logs: list[Floats]
    unexplained: Floats


def fitted_logs(table: Floats, seed: Floats, cells: CrossTable, margins: Sequence[Margin]) -> FittedLogs:
    """Regress log(table / seed) on an indicator of each known target, in the cells where the table is positive."""
    from scipy.sparse.linalg import lsqr

    positive = table > 0
    rows = np.arange(np.count_nonzero(positive))

    # Each indicator is scaled to length 1, which is what lets least squares converge in few steps.
    blocks, scales = [], []
    for margin in margins:
        under, size = margin.places(cells)[positive.ravel()], margin.targets.size
        scale = np.where(np.isnan(margin.targets.ravel()), 0, divide(1, np.sqrt(np.bincount(under, minlength=size))))
        blocks.append(sparse.csr_array((scale[under], (rows, under)), (len(rows), size)))
        scales.append(scale)
    design = sparse.hstack(blocks, "csr")

    left = np.log(table[positive]) - np.log(seed[positive])
    coefficients = np.zeros(design.shape[1])
    for _ in range(2):  # The second takes out the rounding of the first.
        step = lsqr(design, left, atol=1e-14, btol=1e-14, iter_lim=20 * design.shape[1])[0]
        coefficients += step
        left -= design @ step

    unexplained = np.zeros(table.shape)
    unexplained[positive] = left
    logs = split_like(coefficients * np.concatenate(scales), [margin.targets for margin in margins])
    return FittedLogs(logs, unexplained)
