"""The piecewise-exponential likelihood of rows whose follow-up comes in pieces, one for each cell of the clocks.

The log hazard of a piece is a part that belongs to its row, plus a part that belongs to its *column*: the cell, and the
values of any covariates whose effects change with a clock. So expected deaths are a sparse matrix of rows × columns,
and the score and information are its margins and one product. The pieces are read again for every evaluation.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Ints, cores, divide, in_threads, renumber
from ipfsurv.solvers.piecewise.profiled import HazardLikelihood
from ipfsurv.solvers.regression.design import Data, Design, predictor
from ipfsurv.solvers.regression.gram import Gram

Sum = TypeVar("Sum")


@dataclass(frozen=True)
class Pieces:
    """Some rows, at risk of one cause. Row i has the pieces from `starts[i]` to `starts[i + 1]`."""

    rows: Ints
    """Their places among all the rows."""
    data: Data
    offset: Floats | None
    starts: Ints
    cells: Ints
    exposure: Floats
    """Of each piece: weighted, and times the standard's rate if the model is of the ratio to one."""
    background: Callable[[], Floats] | None = None
    """The standard's rate in each piece, if the model is of the excess over one."""


@dataclass(frozen=True)
class Deaths:
    """The rows that end in a death, with the data of every variable at that moment."""

    rows: Ints
    data: Data
    weights: Floats
    offset: Floats | None
    background: Floats | None = None


@dataclass(frozen=True)
class Clocks:
    """The grid of cells. For each variable that is a function of one clock: its axis, and its data on the intervals."""

    shape: Sequence[int]
    variables: Mapping[int, tuple[int, Any]]

    def data(self, cells: Ints) -> dict[int, Any]:
        places = np.unravel_index(cells, self.shape) if self.variables else ()
        return {v: values[..., places[axis]] for v, (axis, values) in self.variables.items()}


class _Chunk:
    def __init__(self, design: Design, clocks: Clocks, pieces: Pieces) -> None:
        self.design, self.pieces, self.counts = design, pieces, np.diff(pieces.starts)
        timed = [t for t, term in enumerate(design.terms) if set(term) & set(clocks.variables)]
        varying = sorted({v for t in timed for v in design.terms[t]} - set(clocks.variables))
        self.columns, cells, members = self._columns(prod(clocks.shape), varying)
        self.shape = (len(pieces.rows), len(cells))
        self.by_row = design.blocks(pieces.data, [t for t in range(len(design.terms)) if t not in timed])
        self.by_column = design.blocks(clocks.data(cells) | {v: pieces.data[v][..., members] for v in varying}, timed)

    def _columns(self, size: int, varying: Sequence[int]) -> tuple[Ints, Ints, Any]:
        """Each piece's column; and each column's cell, and one of its rows."""
        cells, sizes = self.pieces.cells, [self.design.sizes[v] for v in varying]
        if not varying:
            found, columns = renumber(cells, size)
            return columns, found, None
        owners = np.repeat(np.arange(len(self.counts)), self.counts)
        if varying[-1] >= self.design.factors or prod(sizes) * size > 8 * len(cells):
            return np.arange(len(cells)), cells, owners
        groups = np.ravel_multi_index([self.pieces.data[v] for v in varying], sizes)
        found, columns = renumber(groups[owners] * size + cells, prod(sizes) * size)
        members = np.empty(len(found), np.intp)
        members[columns] = owners
        return columns, found % size, members

    def matrix(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self.pieces.starts), self.shape)

    def hazard(self, parameters: Floats) -> Floats:
        """Of each piece. Its two parts are added as logarithms, since they may run to opposite infinities."""
        of_row = predictor(self.by_row, parameters, self.shape[0])
        if self.pieces.offset is not None:
            of_row += self.pieces.offset
        logs = predictor(self.by_column, parameters, self.shape[1]).take(self.columns)
        logs += np.repeat(of_row, self.counts)
        if self.pieces.exposure.min(initial=1) == 0:
            logs[self.pieces.exposure == 0] = -np.inf
        return np.exp(logs, out=logs)

    def expected(self, parameters: Floats) -> sparse.csr_array:
        return self.matrix(self.hazard(parameters) * self.pieces.exposure)

    def margins(self, weights: sparse.csr_array) -> tuple[Floats, Floats]:
        return weights @ np.ones(self.shape[1]), weights.T @ np.ones(self.shape[0])

    def absorbed_totals(self, parameters: Floats) -> Floats:
        expected = self.expected(parameters)
        if self.by_row and self.by_row[0].start == 0:
            return self.by_row[0].total(expected @ np.ones(self.shape[1]))
        return self.by_column[0].total(expected.T @ np.ones(self.shape[0]))

    @cached_property
    def designs(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return self.design.matrix(self.by_row, self.shape[0]), self.design.matrix(self.by_column, self.shape[1])

    def add_sums(self, weights: sparse.csr_array, totals: Floats, gram: Gram) -> None:
        for row_blocks, margin in zip((self.by_row, self.by_column), self.margins(weights), strict=True):
            gram.add_rows(row_blocks, margin)
            for block in row_blocks:
                totals[block.span] += block.total(margin)
        if self.by_row and self.by_column:
            of_rows, of_columns = self.designs
            gram.add_across(of_rows.T.tocsr() @ (weights @ of_columns))

    def scores(self, parameters: Floats) -> sparse.csr_array:
        """Rows × parameters: the sums of the design over each row's expected deaths."""
        expected, (of_rows, of_columns) = self.expected(parameters), self.designs
        return sparse.diags_array(self.margins(expected)[0]) @ of_rows + expected @ of_columns


class LikelihoodOfPieces(HazardLikelihood):
    """`read` gives one of the `parts`, once for each cause. With clusters, parts must take them in rising order.

    With `keep`, the pieces take no more room than the rows, and are read once.
    """

    def __init__(
        self,
        design: Design,
        clocks: Clocks,
        deaths: Deaths,
        count: int,
        parts: int,
        read: Callable[[int], Iterator[Pieces]],
        *,
        keep: bool,
    ) -> None:
        self.design, self.clocks, self.deaths, self.count = design, clocks, deaths, count
        self._parts, self._read = parts, read
        self._kept = (
            [[_Chunk(design, clocks, pieces) for pieces in read(part)] for part in range(parts)] if keep else []
        )
        self.of_deaths = design.blocks(deaths.data)
        self.observed = self.over_deaths(deaths.weights)
        self.unit = newton.unit_of(deaths.weights)

    def over_deaths(self, weights: Floats) -> Floats:
        return np.concatenate([block.total(weights) for block in self.of_deaths])

    def _chunks(self, parts: Sequence[int]) -> Iterator[_Chunk]:
        for part in parts:
            if self._kept:
                yield from self._kept[part]
            else:
                yield from (_Chunk(self.design, self.clocks, pieces) for pieces in self._read(part))

    def _in_lanes(self, work: Callable[[Iterator[_Chunk]], Sum]) -> list[Sum]:
        lanes = [range(first, self._parts, cores()) for first in range(min(cores(), self._parts))]
        return in_threads(lambda parts: work(self._chunks(parts)), lanes)

    def absorbed_totals(self, parameters: Floats) -> Floats:
        def add_up(chunks: Iterator[_Chunk]) -> Floats:
            return reduce(np.add, (chunk.absorbed_totals(parameters) for chunk in chunks))

        return np.sum(self._in_lanes(add_up), axis=0)

    def sums(self, weights: Callable[[_Chunk], sparse.csr_array]) -> tuple[Floats, Gram]:
        """Xᵀ w and Xᵀ W X over all the pieces."""

        def add_up(chunks: Iterator[_Chunk]) -> tuple[Floats, Gram]:
            totals, gram = np.zeros(self.design.width), Gram(self.design)
            for chunk in chunks:
                chunk.add_sums(weights(chunk), totals, gram)
            return totals, gram

        totals, grams = zip(*self._in_lanes(add_up), strict=True)
        return np.sum(totals, axis=0), reduce(Gram.plus, grams)

    def over_expected(self, parameters: Floats) -> tuple[Floats, Gram]:
        return self.sums(lambda chunk: chunk.expected(parameters))

    def derivatives(self, parameters: Floats) -> tuple[float, Floats, Gram]:
        totals, gram = self.over_expected(parameters)
        value = float((self.observed * parameters).sum() - totals[: self.design.absorbed].sum())
        return value, self.observed - totals, gram

    def fisher_information(self, parameters: Floats) -> Gram:
        """Over a background, the modelled deaths inform only by their share of all deaths."""

        def weights(chunk: _Chunk) -> sparse.csr_array:
            hazard, background = chunk.hazard(parameters), chunk.pieces.background
            share = 1.0 if background is None else divide(hazard, hazard + np.nan_to_num(background()))
            return chunk.matrix(hazard * share * chunk.pieces.exposure)

        return self.sums(weights)[1]

    def expected(self, parameters: Floats) -> Floats:
        """With any background, and over all causes."""
        found = np.zeros(self.count)
        for chunk in self._chunks(range(self._parts)):
            pieces = chunk.pieces
            with np.errstate(all="ignore"):  # a fit that ran off may have stopped at the edge of overflow
                hazard = chunk.hazard(parameters) + (np.nan_to_num(pieces.background()) if pieces.background else 0)
                found[pieces.rows] += chunk.margins(chunk.matrix(hazard * pieces.exposure))[0]
        return found

    def meat(self, parameters: Floats, clusters: Ints, shares: Floats | float = 1.0) -> Any:
        """`shares` of the deaths are the model's. Only the last cluster of a part can run on into the next."""
        deaths, count = self.deaths, int(clusters.max()) + 1
        dead = _membership(clusters[deaths.rows], count, deaths.weights * shares)
        observed = dead @ self.design.matrix(self.of_deaths, len(deaths.rows))
        meat: Any = sparse.csr_array((self.design.width, self.design.width))
        done, carried = 0, sparse.csr_array((1, self.design.width))
        for part in range(self._parts):
            chunks = list(self._chunks([part]))
            own = clusters[chunks[0].pieces.rows] - done
            size = int(own.max()) + 1
            expected = _membership(own, size, np.ones(len(own))) @ sum(chunk.scores(parameters) for chunk in chunks)
            expected += _membership(np.zeros(1, int), size, np.ones(1)) @ carried
            whole = size if part == self._parts - 1 else size - 1
            scores = observed[done : done + whole] - expected[:whole]
            meat += scores.T @ scores
            done, carried = done + whole, expected[[size - 1]]
        return meat


def _membership(groups: Ints, count: int, weights: Floats) -> sparse.csr_array:
    return sparse.csr_array((weights, (groups, np.arange(len(groups)))), shape=(count, len(groups)))
