"""The information matrix, with its largest factor profiled out by a Schur complement."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ipfsurv.errors import SizeError
from ipfsurv.solvers.arrays import Floats, Mask, blocks, divide
from ipfsurv.solvers.regression.design import Block, Design

MAX_DENSE_PARAMETERS = 10_000
"""Their square block takes 800 MB."""
MAX_CROSS_ENTRIES = 200_000_000
"""Of the block between them and the largest term: 1.6 GB."""
SINGULAR = 1e-11
"""A column counts as dependent on those before it once 1 − R² falls below this."""

_KICK = 4.0
"""A stride on a straight slope, in standardised covariates: a factor of 55 in the hazard."""
_FAINTEST = 1e-11
"""The least spread of a standardised covariate, among those at risk, that is not put down to rounding."""


def floors_of(size: Floats, score: Floats, unit: float) -> Floats:
    """The pivots at or below which a column has no information, whatever the scale of its covariate.

    They are what rounding leaves of its sum of squares, `size`; or so little beside its score that the likelihood is a
    straight slope.
    """
    return np.maximum(SINGULAR * np.maximum(size, np.abs(score)), _FAINTEST**2 * unit)


def fits_in_memory(design: Design) -> bool:
    rest = design.width - design.absorbed
    return rest <= MAX_DENSE_PARAMETERS and rest * design.absorbed <= MAX_CROSS_ENTRIES


class Gram:
    """Sums Xᵀ W X in three parts: the absorbed diagonal, its cross with the rest, and the rest's corner."""

    def __init__(self, design: Design) -> None:
        self.absorbed, rest = design.absorbed, design.width - design.absorbed
        if not fits_in_memory(design):
            raise SizeError(
                f"This needs the information matrix of {rest:,} parameters beside the largest term's "
                f"{self.absorbed:,}. The limits are {MAX_DENSE_PARAMETERS:,} such parameters, and "
                f"{MAX_CROSS_ENTRIES:,} for the product of the two. Merge levels or drop an interaction."
            )
        self.diagonal, self.cross, self.corner = (
            np.zeros(self.absorbed),
            np.zeros((self.absorbed, rest)),
            np.zeros((rest, rest)),
        )

    @property
    def finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.diagonal, self.cross, self.corner))

    def add(self, a: Block, b: Block, weighted: Floats) -> None:
        """Add aᵀ W b and its mirror image, given `b.weighted(W)`."""
        if a.start == b.start < self.absorbed:
            self.diagonal += a.total(weighted[0])
        else:
            self.put(a.span, b.span, a.cross(b, weighted))

    def put(self, rows: slice, columns: slice, product: Floats) -> None:
        if rows.start > columns.start:
            rows, columns, product = columns, rows, product.T
        across = slice(columns.start - self.absorbed, columns.stop - self.absorbed)
        if rows.start < self.absorbed:
            self.cross[:, across] += product
            return
        down = slice(rows.start - self.absorbed, rows.stop - self.absorbed)
        self.corner[down, across] += product
        if down != across:
            self.corner[across, down] += product.T

    def add_rows(self, row_blocks: Sequence[Block], weights: Floats) -> None:
        for j, b in enumerate(row_blocks):
            weighted = b.weighted(weights)
            for a in row_blocks[: j + 1]:
                self.add(a, b, weighted)


def _forward(lower: Floats, right: Floats) -> Floats:
    if len(lower) <= 64:  # spares small jobs the import
        return np.linalg.solve(lower, right).astype(float, copy=False)
    from scipy.linalg import solve_triangular

    return solve_triangular(lower, right, lower=True, check_finite=False)


def _backward(lower: Floats, right: Floats) -> Floats:
    return _forward(lower.T[::-1, ::-1], right[::-1])[::-1]


def _cholesky(matrix: Floats, floors: Floats) -> tuple[Mask, Floats]:
    """Factor the columns in order, passing over each whose pivot is not above its floor."""
    keep = matrix.diagonal() > floors
    if not keep.all():
        keep[keep.copy()], lower = _cholesky(matrix[np.ix_(keep, keep)], floors[keep])
        return keep, lower
    try:
        lower = np.linalg.cholesky(matrix).astype(float, copy=False)
        if np.all(lower.diagonal() ** 2 > floors) or len(matrix) == 1:
            return keep, lower
    except np.linalg.LinAlgError:
        pass
    half = len(matrix) // 2
    keep[:half], top = _cholesky(matrix[:half, :half], floors[:half])
    side = _forward(top, matrix[:half, half:][keep[:half]])
    keep[half:], bottom = _cholesky(matrix[half:, half:] - side.T @ side, floors[half:])
    return keep, np.block([[top, np.zeros((len(top), len(bottom)))], [side.T[keep[half:]], bottom]])


class Information:
    """A factored information matrix of any rank. Columns in `skip`, and dependent ones, stay where they are.

    `floors` are the pivots at or below which a column of the corner counts as dependent.
    """

    def __init__(
        self, diagonal: Floats, cross: Floats, corner: Floats, floors: Floats, skip: Mask | None = None
    ) -> None:
        self.absorbed = len(diagonal)
        self.inverse_diagonal = divide(1.0, diagonal)
        self.ratio = cross * self.inverse_diagonal[:, None]
        self.schur = corner - cross.T @ self.ratio
        self.floors = floors if skip is None else np.where(skip, np.inf, floors)
        self.keep, self.lower = _cholesky(self.schur, self.floors)

    @classmethod
    def of(
        cls, gram: Gram, *, singular: float = SINGULAR, unit: float = 0.0, skip: Mask | None = None
    ) -> "Information":
        floors = singular * np.maximum(gram.corner.diagonal(), unit)
        return cls(gram.diagonal, gram.cross, gram.corner, floors, skip)

    @classmethod
    def plain(cls, matrix: Floats, floors: Floats, skip: Mask | None = None) -> "Information":
        return cls(np.zeros(0), np.zeros((0, len(matrix))), matrix, floors, skip)

    @property
    def free(self) -> Mask:
        """The parameters that the matrix determines, given the others."""
        return np.concatenate([self.inverse_diagonal > 0, self.keep])

    @property
    def pivots(self) -> Floats:
        """The information in each column of the corner, given those before it; 0 where it is not free."""
        pivots = np.zeros(len(self.keep))
        pivots[self.keep] = self.lower.diagonal() ** 2
        return pivots

    @property
    def rank(self) -> int:
        return int(self.free.sum())

    def _reduced(self, right: Floats) -> Floats:
        return right[self.absorbed :] - self.ratio.T @ right[: self.absorbed]

    def _complete(self, right: Floats, rest: Floats) -> Floats:
        return np.concatenate([(right[: self.absorbed].T * self.inverse_diagonal).T - self.ratio @ rest, rest])

    def apply_inverse(self, right: Floats) -> Floats:
        """A generalised inverse times a vector or a matrix."""
        reduced = self._reduced(right)
        rest = np.zeros_like(reduced)
        rest[self.keep] = _backward(self.lower, _forward(self.lower, reduced[self.keep]))
        return self._complete(right, rest)

    def solve(self, score: Floats) -> Floats:
        """The Newton step. On a straight slope, where curvature has vanished but the score has not, a fixed stride."""
        step = self.apply_inverse(score)
        if np.isfinite(self.floors[~self.keep]).any():
            slope = self._null_of_corner.T @ self._reduced(score)
            stride = _KICK * np.sign(slope) * (np.abs(slope) > 1e5 * self.floors[~self.keep])
            step += self._complete(np.zeros_like(score), self._null_of_corner @ stride)
        return step

    @cached_property
    def _null_of_corner(self) -> Floats:
        null = np.zeros((len(self.keep), int((~self.keep).sum())))
        null[~self.keep] = np.eye(null.shape[1])
        null[self.keep] = -_backward(self.lower, _forward(self.lower, self.schur[np.ix_(self.keep, ~self.keep)]))
        return null

    def null_space(self) -> sparse.csr_array:
        """One direction for each parameter that is not free, in which it moves by 1 and the others of them rest."""
        empty = np.flatnonzero(self.inverse_diagonal == 0)
        shape = (len(self.free), len(empty))
        units = sparse.csr_array((np.ones(len(empty)), (empty, np.arange(len(empty)))), shape=shape)
        if self.keep.all():
            return units
        rest = np.vstack([-self.ratio @ self._null_of_corner, self._null_of_corner])
        return sparse.hstack([units, sparse.csr_array(rest * (np.abs(rest) > 1e-6))], format="csr")

    def variance(self, functionals: Any) -> Floats:
        """The variance of each row's linear function of the parameters."""
        out = np.empty(functionals.shape[0])
        for rows in blocks(len(out), 4_000_000 // max(len(self.keep), 1)):
            part = sparse.csr_array(functionals[rows])
            absorbed = part[:, : self.absorbed]
            reduced = part[:, self.absorbed :].toarray() - absorbed @ self.ratio
            white = _forward(self.lower, reduced.T[self.keep])
            out[rows] = absorbed.multiply(absorbed) @ self.inverse_diagonal + np.einsum("ij,ij->j", white, white)
        return out
