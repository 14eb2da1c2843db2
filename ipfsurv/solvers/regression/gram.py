"""Sums of Xᵀ W X, in three parts: that of the eliminated parameters, its cross with the rest, and the rest's corner."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ipfsurv.errors import SizeError
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.regression.design import Block, Design, sparse_rows
from ipfsurv.solvers.regression.eliminated import Diagonal, Strata

MAX_DENSE_PARAMETERS = 10_000
"""Their square block takes 800 MB."""
MAX_CROSS_ENTRIES = 200_000_000
"""Of the block between them and the largest term: 1.6 GB."""


def fits_in_memory(design: Design) -> bool:
    rest = design.width - design.eliminated
    return rest <= MAX_DENSE_PARAMETERS and (rest + design.block_size) * design.eliminated <= MAX_CROSS_ENTRIES


class Gram:
    """Where the eliminated parameters are those of the absorbed term, so that their part is a diagonal."""

    def __init__(self, design: Design) -> None:
        self.eliminated, rest = design.eliminated, design.width - design.eliminated
        if not fits_in_memory(design):
            raise SizeError(
                f"This needs the information matrix of {rest:,} parameters beside the largest factor's "
                f"{self.eliminated:,}. The limits are {MAX_DENSE_PARAMETERS:,} such parameters, and "
                f"{MAX_CROSS_ENTRIES:,} for the product of the two. Merge levels or drop an interaction."
            )
        self.diagonal, self.cross, self.corner = (
            np.zeros(self.eliminated),
            np.zeros((self.eliminated, rest)),
            np.zeros((rest, rest)),
        )

    @property
    def finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.diagonal, self.cross, self.corner))

    def add(self, a: Block, b: Block, weighted: Floats) -> None:
        """Add aᵀ W b and its mirror image, given `b.weighted(W)`."""
        if a.start == b.start < self.eliminated:
            self.diagonal += a.total(weighted[0])
        else:
            self.put(a.span, b.span, a.cross(b, weighted))

    def put(self, rows: slice, columns: slice, product: Floats) -> None:
        if rows.start > columns.start:
            rows, columns, product = columns, rows, product.T
        across = slice(columns.start - self.eliminated, columns.stop - self.eliminated)
        if rows.start < self.eliminated:
            self.cross[:, across] += product
            return
        down = slice(rows.start - self.eliminated, rows.stop - self.eliminated)
        self.corner[down, across] += product
        if down != across:
            self.corner[across, down] += product.T

    def add_dense(self, columns: Floats, weights: Floats) -> None:
        """From parameters × rows, which are overwritten."""
        columns *= np.sqrt(weights)
        first, rest = columns[: self.eliminated], columns[self.eliminated :]
        self.diagonal += np.einsum("ij,ij->i", first, first)
        self.cross += first @ rest.T
        self.corner += rest @ rest.T

    def leading(self, singular: float, unit: float, skip: Mask) -> Diagonal | Strata:
        """The part of the eliminated parameters, factored."""
        return Diagonal(self.diagonal)

    def add_rows(self, row_blocks: Sequence[Block], weights: Floats) -> None:
        for j, b in enumerate(row_blocks):
            weighted = b.weighted(weights)
            for a in row_blocks[: j + 1]:
                self.add(a, b, weighted)


class StratifiedGram(Gram):
    """For a design with strata, whose `diagonal` stays empty."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.width, self.places = design.width, design.by_stratum()
        self.blocks = np.zeros((*self.places.shape, self.places.shape[1]))
        self._in_blocks = np.argsort(self.places.ravel())
        """For each parameter within strata, its place in `places`."""

    def add(self, a: Block, b: Block, weighted: Floats) -> None:
        if a.start >= self.eliminated:
            super().add(a, b, weighted)
            return
        count, size = weighted.shape[1], self.places.shape[1]
        left, right = (sparse_rows([block], count, self.width) for block in (a, replace(b, values=weighted)))
        product = sparse.coo_array(left.T @ right)
        rows, columns, values = product.row, product.col, product.data
        across = columns >= self.eliminated
        self.cross[rows[across], columns[across] - self.eliminated] += values[across]
        stratum, row = np.divmod(self._in_blocks[rows[~across]], size)
        column = self._in_blocks[columns[~across]] % size
        self.blocks[stratum, row, column] += values[~across]
        if a.start != b.start:
            self.blocks[stratum, column, row] += values[~across]

    def leading(self, singular: float, unit: float, skip: Mask) -> Strata:
        floors = singular * np.maximum(np.einsum("kii->ki", self.blocks), unit)
        return Strata(self.blocks, self.places, np.where(skip[self.places], np.inf, floors))
