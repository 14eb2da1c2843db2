"""A design on cells, where every sum over cells is taken from a margin."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import prod

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, blocks
from ipfsurv.solvers.loglinear.cells import Axes, Cells, GridCells, grid, margin_shape, margins_of
from ipfsurv.solvers.regression.design import Block, Data, Design, predictor
from ipfsurv.solvers.regression.information import Gram


@dataclass(frozen=True, eq=False)
class CellDesign:
    """Variable v lies on axis `axis_of[v]`; a numeric one has `scores[v]`, an array of columns × levels."""

    design: Design
    cells: Cells
    axis_of: tuple[int, ...]
    scores: Mapping[int, Floats]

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
        margins = margins_of(self.cells, values, self.term_axes)
        return np.concatenate([b.total(m.ravel()) for b, m in zip(self.on_margins, margins, strict=True)])

    def rows(self, positions: Ints) -> Iterator[tuple[Ints, sparse.csr_array]]:
        for part in blocks(len(positions)):
            chosen = positions[part]
            yield chosen, self.design.rows(self.data(self.cells.levels(chosen)), len(chosen))

    def gram(self, weights: Floats) -> Gram:
        gram = Gram(self.design)
        if not isinstance(self.cells, GridCells):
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
            for generator, log in zip(self.generators, logs, strict=True):
                if term == 0 or set(axes) <= set(generator):
                    array += log[corner]
            for axis in axes if term else ():
                array = np.delete(array, 0, axis) - np.take(array, [0], axis)
            parameters[self.design.span(term)] = array.ravel()
        return parameters
