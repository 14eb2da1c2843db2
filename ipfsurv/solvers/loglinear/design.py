"""The design of a log-linear model on the cells of a table.

Write X for the design matrix, cells × parameters. A term is constant over the cells under one entry of its own margin,
so Xβ, Xᵀy and XᵀWX can be found from margins, without building X.
"""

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
"""One pair of terms takes as much time in Python as this many multiplications by BLAS."""
_ENTRY_COST = 100
"""Making and weighting one entry of a dense row takes as long as this many multiplications by BLAS."""
_DENSE_ENTRIES = 8_000_000
"""This many entries of dense rows are made at a time, which is 64 MB."""
_LISTED_AT_ONCE = 1 << 18
"""At least this many listed cells are added to the information at a time."""


@dataclass(frozen=True, eq=False)
class CellDesign:
    """A design, with each of its variables placed on an axis of some cells.

    Variable v lies on axis `axis_of[v]`. A numeric one has `scores[v]`, an array of columns × the levels of that axis.
    """

    design: Design
    cells: Cells
    axis_of: tuple[int, ...]
    scores: Mapping[int, Floats]

    @classmethod
    def of_margins(cls, shape: tuple[int, ...], margins: Sequence[Axes]) -> "CellDesign":
        """Make the model that fixes these margins of a grid. Its terms are all the subsets of their axes."""
        terms: set[Axes] = set()
        for axes in margins:
            for size in range(len(axes) + 1):
                terms.update(combinations(axes, size))

        in_order = sorted(terms, key=lambda term: (len(term), term))
        design = Design.hierarchical(shape, len(shape), in_order, stratify=True)
        return cls(design, GridCells(shape), axis_of=tuple(range(len(shape))), scores={})

    @cached_property
    def term_axes(self) -> list[Axes]:
        """For each term, these are the axes that its variables lie on."""
        return [tuple(sorted({self.axis_of[v] for v in term})) for term in self.design.terms]

    @cached_property
    def generators(self) -> list[Axes]:
        """These are the margins that the terms of factors alone fix, less any that lies within another."""
        terms = zip(self.term_axes, self.design.terms, strict=True)
        fixed = [axes for axes, variables in terms if set(variables).isdisjoint(self.scores)]
        return [axes for axes in fixed if not any(set(axes) < set(other) for other in fixed)]

    def data(self, levels: Mapping[int, Ints]) -> Data:
        """Turn some cells' levels, by axis, into the data of the variables that lie on those axes."""
        data = {}
        for v, axis in enumerate(self.axis_of):
            if axis not in levels:
                continue
            if v in self.scores:
                data[v] = self.scores[v][:, levels[axis]]
            else:
                data[v] = levels[axis]
        return data

    def _data_on_margin(self, axes: Axes) -> Data:
        return self.data(grid(self.cells.shape, axes))

    def _data_at(self, positions: Ints) -> Data:
        return self.data(self.cells.levels(positions))

    @cached_property
    def on_margins(self) -> list[Block]:
        """For each term, this is its block of the design, with a row for each cell of the term's own margin."""
        return [self.design.block(term, self._data_on_margin(axes)) for term, axes in enumerate(self.term_axes)]

    def term_arrays(self, parameters: Floats) -> list[Floats]:
        """Return each term's contribution to the log hazard, as a margin. Together they add up to Xβ."""
        arrays = []
        for block, axes in zip(self.on_margins, self.term_axes, strict=True):
            shape = margin_shape(self.cells.shape, axes)
            arrays.append(predictor([block], parameters, prod(shape)).reshape(shape))
        return arrays

    def totals(self, values: Floats) -> Floats:
        """Return Xᵀ values, which has one total for each parameter."""
        return self.totals_of(margins_of(self.cells, values, self.term_axes))

    def totals_of(self, margins: Sequence[Floats]) -> Floats:
        """Return Xᵀ values, given the margin of those values for each term."""
        terms = zip(self.on_margins, margins, strict=True)
        return np.concatenate([block.total(margin.ravel()) for block, margin in terms])

    def rows(self, positions: Ints) -> Iterator[tuple[Ints, sparse.csr_array]]:
        """Yield the positions of these cells a batch at a time, each batch with its rows of X."""
        for part in blocks(len(positions)):
            chosen = positions[part]
            yield chosen, self.design.rows(self._data_at(chosen), len(chosen))

    @cached_property
    def is_small(self) -> bool:
        """This is true if one product of dense rows gives XᵀWX sooner than a loop over the pairs of terms."""
        if self.design.strata is not None or self.design.thin:
            return False

        cells = prod(self.cells.shape) if isinstance(self.cells, GridCells) else len(self.cells.codes[0])
        width = self.design.width
        pairs = len(self.design.terms) ** 2 / 2
        return cells * width * (width + _ENTRY_COST) < pairs * _PAIR_COST

    def gram(self, weights: Floats) -> Gram:
        """Return XᵀWX, where W is diagonal with a weight for each cell. With fitted values, it is the information."""
        gram = gram_for(self.design)
        if self.is_small:
            self._add_dense_rows(gram, weights)
        elif isinstance(self.cells, GridCells):
            self._add_pairs_of_terms(gram, weights)
        else:
            self._add_listed_rows(gram, weights.ravel())
        return gram

    def _add_dense_rows(self, gram: Gram, weights: Floats) -> None:
        """Sum XᵀWX from the dense rows of the cells that have any weight."""
        positions = np.flatnonzero(weights)
        for part in blocks(len(positions), _DENSE_ENTRIES // self.design.width):
            chosen = positions[part]
            gram.add_dense(self.design.columns(self._data_at(chosen), len(chosen)), weights.flat[chosen])

    def _add_listed_rows(self, gram: Gram, weights: Floats) -> None:
        """Sum XᵀWX over the listed cells, as if each were a record."""
        for part in blocks(len(weights), max(_LISTED_AT_ONCE, self.design.absorbed)):
            data = self._data_at(np.arange(part.start, part.stop))
            gram.add_rows(self.design.blocks(data), weights[part])

    def _add_pairs_of_terms(self, gram: Gram, weights: Floats) -> None:
        """Sum XᵀWX block by block. The block of two terms needs only the margin of the weights on the axes of both."""
        with_parameters = [term for term in range(len(self.design.terms)) if prod(self.design.shape(term))]
        pairs_on: dict[Axes, list[tuple[int, int]]] = {}
        for a, b in combinations_with_replacement(with_parameters, 2):
            axes = tuple(sorted({*self.term_axes[a], *self.term_axes[b]}))
            pairs_on.setdefault(axes, []).append((a, b))

        margins = margins_of(self.cells, weights, list(pairs_on))
        for (axes, pairs), margin in zip(pairs_on.items(), margins, strict=True):
            data = self._data_on_margin(axes)
            terms = {term for pair in pairs for term in pair}
            block_of = {term: self.design.block(term, data) for term in terms}
            for a, b in pairs:
                gram.add(block_of[a], block_of[b], block_of[b].weighted(margin.ravel()))

    def parameters_of(self, logs: Sequence[Floats]) -> Floats:
        """Return the β for which Xβ is the sum of `logs`, the log multipliers that IPF found for the generators."""
        parameters = np.zeros(self.design.width)
        for term in range(len(self.design.terms)):
            parameters[self.design.span(term)] = self._term_parameters(term, logs).ravel()
        return parameters

    def _term_parameters(self, term: int, logs: Sequence[Floats]) -> Floats:
        """Take the sum of `logs` at level 0 of the axes outside a term, and difference it against level 0 within it.

        Only the axes whose level 0 has no parameter are differenced.
        """
        axes = self.term_axes[term]
        variables = zip(self.design.terms[term], self.design.skips(term), strict=True)
        differenced = [self.axis_of[v] for v, skip in variables if skip]
        others_at_zero = tuple(slice(None) if axis in axes else slice(1) for axis in range(len(self.cells.shape)))

        effects = np.zeros(margin_shape(self.cells.shape, axes))
        for generator, log in zip(self.generators, logs, strict=True):
            # A generator that lacks one of those axes would cancel in the differences.
            if set(differenced) <= set(generator):
                effects += log[others_at_zero]

        for axis in differenced:
            effects = np.delete(effects, 0, axis) - np.take(effects, [0], axis)
        return effects
