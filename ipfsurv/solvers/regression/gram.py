"""Sums of Xᵀ W X, in three parts: that of the eliminated parameters, its cross with the rest, and the rest's corner."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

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
    return (
        rest <= MAX_DENSE_PARAMETERS
        and (design.cross_width + design.block_size) * design.eliminated <= MAX_CROSS_ENTRIES
    )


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
        self.width, self.diagonal, self.corner = design.width, np.zeros(self.eliminated), np.zeros((rest, rest))
        self.cross: Any = (sparse.csr_array if design.thin else np.zeros)((self.eliminated, rest))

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

    def add_across(self, product: Any) -> None:
        """Add a sparse aᵀ W b among all the parameters, and its mirror image, where a and b share no term."""
        entries = product.tocoo()
        low, high = np.minimum(entries.row, entries.col), np.maximum(entries.row, entries.col) - self.eliminated
        first = low < self.eliminated
        self.cross[low[first], high[first]] += entries.data[first]
        low, high, values = low[~first] - self.eliminated, high[~first], entries.data[~first]
        self.corner[low, high] += values
        self.corner[high, low] += values

    def plus(self, other: "Gram", times: float = 1.0) -> "Gram":
        total = copy(self)
        total.diagonal = self.diagonal + times * other.diagonal
        total.cross, total.corner = self.cross + times * other.cross, self.corner + times * other.corner
        return total

    def whole(self) -> sparse.csr_array:
        parts = [[self._eliminated_part(), self.cross], [self.cross.T, self.corner]]
        return sparse.csr_array(sparse.vstack([sparse.hstack([*map(sparse.csr_array, row)]) for row in parts]))

    def _eliminated_part(self) -> Any:
        return sparse.diags_array(self.diagonal)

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


def _sparse_product(a: Block, b: Block, weighted: Floats, width: int) -> sparse.csr_array:
    """aᵀ W b among all the parameters, given `b.weighted(W)`."""
    left, right = (sparse_rows([block], weighted.shape[1], width) for block in (a, replace(b, values=weighted)))
    return sparse.csr_array(left.T @ right)


class ThinGram(Gram):
    """For a thin design, whose `cross` is sparse."""

    def add(self, a: Block, b: Block, weighted: Floats) -> None:
        if a.start < self.eliminated <= b.start:
            self.cross += _sparse_product(a, b, weighted, self.width)[: self.eliminated, self.eliminated :]
        else:
            super().add(a, b, weighted)


class StratifiedGram(Gram):
    """For a design with strata, whose `diagonal` stays empty."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.places = design.by_stratum()
        self.blocks = np.zeros((*self.places.shape, self.places.shape[1]))
        self._in_blocks = np.argsort(self.places.ravel())
        """For each parameter within strata, its place in `places`."""

    def add(self, a: Block, b: Block, weighted: Floats) -> None:
        if a.start >= self.eliminated:
            super().add(a, b, weighted)
            return
        product, size = _sparse_product(a, b, weighted, self.width).tocoo(), self.places.shape[1]
        rows, columns, values = product.row, product.col, product.data
        across = columns >= self.eliminated
        self.cross[rows[across], columns[across] - self.eliminated] += values[across]
        stratum, row = np.divmod(self._in_blocks[rows[~across]], size)
        column = self._in_blocks[columns[~across]] % size
        self.blocks[stratum, row, column] += values[~across]
        if a.start != b.start:
            self.blocks[stratum, column, row] += values[~across]

    def _eliminated_part(self) -> Any:
        rows, columns = np.broadcast_arrays(self.places[:, :, None], self.places[:, None, :])
        return sparse.coo_array((self.blocks.ravel(), (rows.ravel(), columns.ravel())), (self.eliminated,) * 2)

    def leading(self, singular: float, unit: float, skip: Mask) -> Strata:
        floors = singular * np.maximum(np.einsum("kii->ki", self.blocks), unit)
        return Strata(self.blocks, self.places, np.where(skip[self.places], np.inf, floors))


def gram_for(design: Design) -> Gram:
    if design.strata is not None:
        return StratifiedGram(design)
    return ThinGram(design) if design.thin else Gram(design)
