"""A design on cells, where every sum over cells is taken from a margin."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from math import prod

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, blocks
from ipfsurv.solvers.loglinear.cells import Axes, Cells, GridCells, grid, margin_shape, margins_of
from ipfsurv.solvers.regression.design import Block, Data, Design, predictor
from ipfsurv.solvers.regression.gram import Gram, gram_for

_PAIR_COST = 2_000_000
"""The Python time of one pair of terms, in multiplications by BLAS."""
_ENTRY_COST = 100
"""Likewise, that of making and weighting one entry of a dense row."""
_DENSE_ENTRIES = 8_000_000
"""Made at a time: 64 MB."""


@dataclass(frozen=True, eq=False)
class CellDesign:
    """Variable v lies on axis `axis_of[v]`; a numeric one has `scores[v]`, an array of columns × levels."""

    design: Design
    cells: Cells
    axis_of: tuple[int, ...]
    scores: Mapping[int, Floats]

    @classmethod
    def of_margins(cls, shape: tuple[int, ...], margins: Sequence[Axes]) -> "CellDesign":
        """The model that fixes these margins of a grid."""
        terms = {part for axes in margins for size in range(len(axes) + 1) for part in combinations(axes, size)}
        design = Design.hierarchical(shape, len(shape), sorted(sorted(terms), key=len), stratify=True)
        return cls(design, GridCells(shape), tuple(range(len(shape))), {})

    @cached_property
    def term_axes(self) -> list[Axes]:
        return [tuple(sorted({self.axis_of[v] for v in term})) for term in self.design.terms]

    @cached_property
    def generators(self) -> list[Axes]:
        """The margins that the factors fix."""
        fixed = [a for a, t in zip(self.term_axes, self.design.terms, strict=True) if not set(t) & set(self.scores)]
        return [axes for axes in fixed if not any(set(axes) < set(other) for other in fixed)]

    def data(self, levels: Mapping[int, Ints]) -> Data:
        return {
            v: self.scores[v][:, levels[axis]] if v in self.scores else levels[axis]
            for v, axis in enumerate(self.axis_of)
            if axis in levels
        }

    @cached_property
    def on_margins(self) -> list[Block]:
        """Each term on the cells of its own margin."""
        return [self.design.block(t, self.data(grid(self.cells.shape, a))) for t, a in enumerate(self.term_axes)]

    def term_arrays(self, parameters: Floats) -> list[Floats]:
        """Each term's contribution to the log hazard, as a margin."""
        shapes = [margin_shape(self.cells.shape, axes) for axes in self.term_axes]
        return [predictor([b], parameters, prod(s)).reshape(s) for b, s in zip(self.on_margins, shapes, strict=True)]

    def totals(self, values: Floats) -> Floats:
        return self.totals_of(margins_of(self.cells, values, self.term_axes))

    def totals_of(self, margins: Sequence[Floats]) -> Floats:
        """From the margin of each term."""
        return np.concatenate([b.total(m.ravel()) for b, m in zip(self.on_margins, margins, strict=True)])

    def rows(self, positions: Ints) -> Iterator[tuple[Ints, sparse.csr_array]]:
        for part in blocks(len(positions)):
            chosen = positions[part]
            yield chosen, self.design.rows(self.data(self.cells.levels(chosen)), len(chosen))

    @cached_property
    def is_small(self) -> bool:
        """Whether one product of dense rows beats a loop over the pairs of terms."""
        cells = prod(self.cells.shape) if isinstance(self.cells, GridCells) else len(self.cells.codes[0])
        pairs, width = len(self.design.terms) ** 2 / 2, self.design.width
        return (
            self.design.strata is None
            and not self.design.thin
            and cells * width * (width + _ENTRY_COST) < pairs * _PAIR_COST
        )

    def _columns(self, positions: Ints) -> Floats:
        return self.design.columns(self.data(self.cells.levels(positions)), len(positions))

    def gram(self, weights: Floats) -> Gram:
        gram = gram_for(self.design)
        if self.is_small:
            places = np.flatnonzero(weights)
            for part in blocks(len(places), _DENSE_ENTRIES // self.design.width):
                gram.add_dense(self._columns(places[part]), weights.flat[places[part]])
            return gram
        if not isinstance(self.cells, GridCells):
            weights = weights.ravel()
            for part in blocks(len(weights), max(1 << 18, self.design.absorbed)):
                levels = self.cells.levels(np.arange(part.start, part.stop))
                gram.add_rows(self.design.blocks(self.data(levels)), weights[part])
            return gram
        terms = [term for term in range(len(self.design.terms)) if prod(self.design.shape(term))]
        pairs: dict[Axes, list[tuple[int, int]]] = {}
        for a, b in combinations_with_replacement(terms, 2):
            pairs.setdefault(tuple(sorted({*self.term_axes[a], *self.term_axes[b]})), []).append((a, b))
        for (axes, members), margin in zip(pairs.items(), margins_of(self.cells, weights, list(pairs)), strict=True):
            data = self.data(grid(self.cells.shape, axes))
            built = {term: self.design.block(term, data) for term in {term for pair in members for term in pair}}
            for a, b in members:
                gram.add(built[a], built[b], built[b].weighted(margin.ravel()))
        return gram

    def parameters_of(self, logs: Sequence[Floats]) -> Floats:
        """Parameters from the log multipliers of the generators, by differences against level 0."""
        parameters = np.zeros(self.design.width)
        for term, axes in enumerate(self.term_axes):
            corner = tuple(slice(None) if axis in axes else slice(1) for axis in range(len(self.cells.shape)))
            array = np.zeros(margin_shape(self.cells.shape, axes))
            variables = zip(self.design.terms[term], self.design.skips(term), strict=True)
            differenced = [self.axis_of[v] for v, skip in variables if skip]
            for generator, log in zip(self.generators, logs, strict=True):
                if set(differenced) <= set(generator):
                    array += log[corner]
            for axis in differenced:
                array = np.delete(array, 0, axis) - np.take(array, [0], axis)
            parameters[self.design.span(term)] = array.ravel()
        return parameters
