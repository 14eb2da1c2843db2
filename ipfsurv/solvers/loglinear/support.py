"""Which cells can be positive in a table with given margins, and the rank of a model on them.

Raking and hazard models share this: in both, the other cells are forced to zero.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import DerivedCells, fewest_cells_moved, margins_of
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.regression.existence import forced_to_zero, project
from ipfsurv.solvers.regression.information import SINGULAR, Information

_FEW_DIRECTIONS = 20
"""With no more directions in doubt, the linear programme is quick as it stands."""
FIRST_TRY = 60
"""Sweeps. A fit well inside the boundary converges in fewer."""


class Support:
    """A set of cells, and the rank of the model on them."""

    def __init__(self, model: CellDesign, cells: Mask) -> None:
        self.model, self.cells = model, cells
        self.count = int(np.count_nonzero(cells))

    @cached_property
    def plainly_full(self) -> bool:
        """Whether so few cells are missing that the rank must be full."""
        if self.model.scores or isinstance(self.model.cells, DerivedCells):
            return False
        shape = self.model.cells.shape
        return prod(shape) - self.count < fewest_cells_moved(shape, self.model.generators)

    @cached_property
    def structure(self) -> Information:
        """The information with unit weights, whose rank does not depend on the sizes of the counts."""
        singular = SINGULAR if self.model.scores else 1e-9
        return Information.of(self.model.gram(self.cells.astype(float)), singular=singular, unit=1e-6)

    @property
    def rank(self) -> int:
        return self.model.design.width if self.plainly_full else self.structure.rank

    @property
    def fixed(self) -> Mask:
        return np.zeros(self.model.design.width, bool) if self.plainly_full else ~self.structure.free

    def narrowed(self, cells: Mask) -> "Support":
        return self if np.count_nonzero(cells) == self.count else Support(self.model, cells)

    def under(self, targets: Sequence[Floats]) -> "Support":
        """Drop the cells under a target of zero."""
        support = self
        for target in targets:
            if not target.all():
                support = support.narrowed(support.cells & (self.model.cells.spread(target) > 0))
        return support

    def without_forced_zeros(self, occupied: Mask) -> "Support":
        """Drop the cells that are zero in every table with the margins of one whose positive cells are `occupied`."""
        positive = self.narrowed(occupied)
        if positive.plainly_full or positive.rank == self.rank:
            return self
        if self.rank - positive.rank > _FEW_DIRECTIONS and not self.model.scores:
            positive = self.narrowed(self._surely_positive(positive.cells))
            if positive.rank == self.rank:
                return self
        null = positive.structure.null_space()
        doubtful = np.flatnonzero(self.cells & ~positive.cells)
        found = [(at, project(rows, null)) for at, rows in self.model.rows(doubtful)]
        moves = sparse.vstack([moved for _, moved in found], format="csr")
        moving = np.flatnonzero(abs(moves).sum(axis=1) > 0)
        cells = self.cells.copy()
        if moving.size:
            cells.flat[np.concatenate([at for at, _ in found])[moving[forced_to_zero(moves[moving])]]] = False
        return self.narrowed(cells)

    def _surely_positive(self, positive: Mask) -> Mask:
        """More cells that are not forced to zero, which leaves the linear programme little to do.

        Any array with the margins of the positive cells shows that its own cells are such. IPF finds one, once the
        cells that keep falling are set aside.
        """
        cells, generators = self.model.cells, self.model.generators
        targets, array = margins_of(cells, positive.astype(float), generators), self.cells.astype(float)
        for attempt in range(8):
            scaling = ipf.scale(cells, array, generators, targets, max_sweeps=FIRST_TRY)
            if scaling.converged:
                return positive | (scaling.array > 1e4 * largest_miss(scaling, targets) + 1e-9)
            array = scaling.array * (positive | (scaling.array > 0.8 * array) | (attempt == 0))
        return positive


def largest_miss(scaling: ipf.Scaling, targets: Sequence[Floats]) -> float:
    """Never less than rounding, behind which a cell on its way to zero could hide."""
    pairs = zip(scaling.fitted, targets, strict=True)
    return max(np.maximum(np.abs(fitted - target), 1e-15 * target).max() for fitted, target in pairs)
