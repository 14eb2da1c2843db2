"""Symmetric positive-definite band matrices, stored as LAPACK's lower bands."""

import numpy as np
from scipy import linalg, sparse

from ipfsurv.solvers.arrays import Floats, blocks


def to_bands(matrix: sparse.sparray, reach: int) -> Floats:
    bands = np.zeros((reach + 1, matrix.shape[0]), order="F")
    lower = sparse.tril(matrix, format="coo")
    bands[lower.row - lower.col, lower.col] = lower.data
    return bands


class Banded:
    """A Cholesky factor. Raises LinAlgError unless the matrix is positive definite; overwrites `bands`."""

    def __init__(self, bands: Floats) -> None:
        self.factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)

    def solve(self, right: Floats) -> Floats:
        return linalg.cho_solve_banded((self.factor, True), right, check_finite=False)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor[0]).sum())

    def _block(self, rows: slice, columns: slice) -> Floats:
        across = np.arange(columns.start, columns.stop)
        below = np.arange(rows.start, rows.stop)[:, None] - across
        return np.where(
            (below >= 0) & (below < len(self.factor)), self.factor[below.clip(0, len(self.factor) - 1), across], 0
        )

    def inverse_diagonal(self) -> Floats:
        """Takahashi's recursion, on blocks as wide as the band: the rest of the inverse is never formed."""
        parts = blocks(self.factor.shape[1], max(len(self.factor) - 1, 32))
        out, later, following = np.empty(self.factor.shape[1]), np.zeros((0, 0)), slice(0, 0)
        for part in reversed(parts):
            inverse = linalg.lapack.dtrtri(self._block(part, part), lower=1)[0]
            link = self._block(following, part) @ inverse
            later, following = inverse.T @ inverse + link.T @ later @ link, part
            out[part] = later.diagonal()
        return out
