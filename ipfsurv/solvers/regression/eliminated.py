"""The leading part of an information matrix, which is solved apart: a diagonal, or a small block for each stratum."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, Mask, divide


class Diagonal:
    def __init__(self, diagonal: Floats) -> None:
        self._inverse = divide(1.0, diagonal)
        self.free: Mask = self._inverse > 0

    def apply_inverse(self, right: Any) -> Any:
        """A vector, or a matrix that may be sparse."""
        return sparse.diags_array(self._inverse) @ right if sparse.issparse(right) else (right.T * self._inverse).T

    def variance(self, functionals: sparse.csr_array) -> Floats:
        return functionals.multiply(functionals) @ self._inverse

    def null_space(self) -> sparse.csr_array:
        empty = np.flatnonzero(~self.free)
        return sparse.csr_array((np.ones(len(empty)), (empty, np.arange(len(empty)))), (len(self.free), len(empty)))


class Strata:
    """All blocks are factored at once, column by column, by making each column orthogonal to those before it.

    `blocks` is strata × size × size. `places`, strata × size, numbers their parameters, and `floors` has the pivot at
    or below which each counts as dependent.
    """

    def __init__(self, blocks: Floats, places: Ints, floors: Floats) -> None:
        self._places = places
        self._white = np.zeros(blocks.shape)
        """Rows of variance 1 that are uncorrelated, or zero where a column is dependent."""
        self._null: list[tuple[Ints, Ints, Floats]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self.free: Mask = np.zeros(places.size, bool)
        for j in range(places.shape[1]):
            earlier, column = self._white[:, :j, :j], blocks[:, j, :j]
            shares = np.einsum("kij,kj->ki", earlier, column)
            residual = np.column_stack([-np.einsum("ki,kij->kj", shares, earlier), np.ones(len(blocks))])
            pivots = blocks[:, j, j] - np.einsum("ki,ki->k", shares, shares)
            self.free[places[:, j]] = kept = pivots > floors[:, j]
            self._white[kept, j, : j + 1] = residual[kept] / np.sqrt(pivots[kept, None])
            stratum, slot = np.nonzero((np.abs(residual) > 1e-6) & ~kept[:, None])
            self._null.append((places[stratum, slot], places[stratum, j], residual[stratum, slot]))

    def apply_inverse(self, right: Floats) -> Floats:
        columns = right[:, None] if right.ndim == 1 else right
        out = np.empty(columns.shape)
        out[self._places] = self._white.transpose(0, 2, 1) @ (self._white @ columns[self._places])
        return out.reshape(right.shape)

    @cached_property
    def _whitening(self) -> sparse.csr_array:
        stratum, row, slot = np.nonzero(self._white)
        where = (self._places[stratum, slot], self._places[stratum, row])
        return sparse.csr_array((self._white[stratum, row, slot], where), (len(self.free),) * 2)

    def variance(self, functionals: sparse.csr_array) -> Floats:
        white = functionals @ self._whitening
        return white.multiply(white).sum(axis=1)

    def null_space(self) -> sparse.csr_array:
        rows, owners, values = map(np.concatenate, zip(*self._null, strict=True))
        direction = np.cumsum(~self.free) - 1
        return sparse.csr_array((values, (rows, direction[owners])), (len(self.free), int((~self.free).sum())))
