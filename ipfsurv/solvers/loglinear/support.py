"""Find which cells can be positive in a table with given margins, and the rank of a model on them.

Raking and hazard models share this: in both, the other cells are forced to zero.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import DerivedCells, fewest_cells_moved, margins_of
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.regression.existence import forced_to_zero, project
from ipfsurv.solvers.regression.information import SINGULAR, Information

FIRST_TRY = 60
"""A fit well inside the boundary converges in fewer sweeps than this."""

_FEW_DIRECTIONS = 20
"""With no more directions in doubt, the linear programme is quick as it stands."""
_SINGULAR_FACTORS = 1e-9
"""This takes the place of `SINGULAR` in a model of factors alone, whose columns hold only 0 and 1."""
_LEAST_DIAGONAL = 1e-6
"""In judging the rank, a column's sum of squares is taken to be at least this."""
_ATTEMPTS = 8
"""IPF gets this many runs to show that more cells can be positive. The linear programme can do without it."""
_STEADY = 0.8
"""A cell that keeps no more than this share of its value through such a run is taken to be falling to zero."""
_CLEARLY_POSITIVE = 1e4
"""A cell that holds this many times the largest miss of a margin is not on its way to zero."""
_NEGLIGIBLE = 1e-9
"""The cell must clear that bar by this much, however small the miss."""
_ROUNDING = 1e-15
"""Rounding alone can leave this relative miss."""


class Support:
    """This is a set of cells, given as a mask, with the rank of a model on them."""

    def __init__(self, model: CellDesign, cells: Mask) -> None:
        self.model = model
        self.cells = cells
        self.count = int(np.count_nonzero(cells))

    @cached_property
    def plainly_full(self) -> bool:
        """This is true if so few cells are missing that the rank must be full."""
        # The bound holds only for factors whose levels are fully crossed.
        if self.model.scores or isinstance(self.model.cells, DerivedCells):
            return False

        shape = self.model.cells.shape
        missing = prod(shape) - self.count
        return missing < fewest_cells_moved(shape, self.model.generators)

    @cached_property
    def structure(self) -> Information:
        """This is XᵀX on these cells: the information with unit weights, whose rank does not depend on the counts."""
        singular = SINGULAR if self.model.scores else _SINGULAR_FACTORS
        gram = self.model.gram(self.cells.astype(float))
        return Information.of(gram, singular=singular, unit=_LEAST_DIAGONAL)

    @property
    def rank(self) -> int:
        if self.plainly_full:
            return self.model.design.width
        return self.structure.rank

    @property
    def fixed(self) -> Mask:
        """This marks the parameters that these cells do not determine, given the others, and that a fit holds still."""
        if self.plainly_full:
            return np.zeros(self.model.design.width, bool)
        return ~self.structure.free

    def narrowed(self, cells: Mask) -> "Support":
        """Keep a subset of the cells. If that is all of them, return this same object, with what it has worked out."""
        if np.count_nonzero(cells) == self.count:
            return self
        return Support(self.model, cells)

    def under(self, targets: Sequence[Floats]) -> "Support":
        """Drop the cells under a target of zero."""
        support = self
        for target in targets:
            if not target.all():
                support = support.narrowed(support.cells & (self.model.cells.spread(target) > 0))
        return support

    def without_forced_zeros(self, occupied: Mask) -> "Support":
        """Drop the cells that are zero in every table with the margins of one whose positive cells are `occupied`.

        A cell is forced to zero if some direction of the parameters lowers it, raises no cell, and holds the positive
        ones still. There is no such direction if the positive cells have the rank of them all.
        """
        positive = self.narrowed(occupied)
        if positive.plainly_full or positive.rank == self.rank:
            return self

        if self.rank - positive.rank > _FEW_DIRECTIONS and not self.model.scores:
            positive = self.narrowed(self._surely_positive(positive.cells))
            if positive.rank == self.rank:
                return self

        forced = self._forced_zeros(positive)
        cells = self.cells.copy()
        cells.flat[forced] = False
        return self.narrowed(cells)

    def _forced_zeros(self, positive: "Support") -> Ints:
        """Return the positions of the cells that can be lowered while the `positive` ones are held and none rises."""
        directions = positive.structure.null_space()
        doubtful = np.flatnonzero(self.cells & ~positive.cells)

        # `moves` is doubtful cells × directions: how far each direction moves the log of each cell.
        moves = sparse.vstack([project(rows, directions) for _, rows in self.model.rows(doubtful)], format="csr")
        moving = np.flatnonzero(abs(moves).sum(axis=1) > 0)
        if moving.size == 0:
            return np.zeros(0, int)

        is_forced = forced_to_zero(moves[moving])
        return doubtful[moving[is_forced]]

    def _surely_positive(self, positive: Mask) -> Mask:
        """Add more cells that are not forced to zero to `positive`, which leaves the linear programme little to do.

        Any array with the margins of the positive cells shows that its own cells are such. IPF finds one, once the
        cells that keep falling are set aside.
        """
        cells = self.model.cells
        generators = self.model.generators
        targets = margins_of(cells, positive.astype(float), generators)

        array = self.cells.astype(float)
        for attempt in range(_ATTEMPTS):
            scaling = ipf.scale(cells, array, generators, targets, max_sweeps=FIRST_TRY)
            if scaling.converged:
                bar = _CLEARLY_POSITIVE * largest_miss(scaling, targets) + _NEGLIGIBLE
                return positive | (scaling.array > bar)

            # The first run starts far from the targets, so a fall in it says nothing.
            is_kept = positive | (scaling.array > _STEADY * array) | (attempt == 0)
            array = scaling.array * is_kept
        return positive


def largest_miss(scaling: ipf.Scaling, targets: Sequence[Floats]) -> float:
    """Return the largest |fitted − target| in any margin.

    It is never less than rounding, behind which a cell on its way to zero could hide.
    """
    pairs = zip(scaling.fitted, targets, strict=True)
    return max(np.maximum(np.abs(fitted - target), _ROUNDING * target).max() for fitted, target in pairs)
