"""The rows of a table of counts, or the cells of a cube, made ready for Newton's method."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension, Levels
from ipfsurv.cube.ledger import part_of
from ipfsurv.errors import DataError, ModelError, check_dimensions, plural
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Formula
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.goodness import Goodness, GoodnessOfRows
from ipfsurv.hazard.reference import Reference, log_likelihood_constant
from ipfsurv.hazard.row_data import RowData
from ipfsurv.io import columns as checks
from ipfsurv.results.identity import Identity, sample_of
from ipfsurv.results.summary import size_text
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats, Ints, Mask, blocks
from ipfsurv.solvers.piecewise.excess import ExcessLikelihood
from ipfsurv.solvers.piecewise.pieces import Clocks, Deaths, LikelihoodOfPieces, Pieces
from ipfsurv.solvers.piecewise.profiled import HazardLikelihood

ROW = "row"
"""The one dimension of a table whose rows are fitted as they are."""


@dataclass(frozen=True, eq=False)
class Counted:
    """What is known of each of the cells that have exposure, in their order."""

    columns: Mapping[str, Levels | Floats]
    looked_up: Mapping[str, Ints]
    """Their places along the dimensions of any standard."""
    offset: Floats | None = None
    clusters: Ints | None = None


class TableData(RowData):
    """`cells` hold the counts: on a cube's dimensions, or on `ROW` alone."""

    is_table = True

    def __init__(self, cells: CellData, counted: Counted, reference: Reference | None, known: Identity) -> None:
        self.cells, self.columns, self.reference, self._known = cells, counted.columns, reference, known
        self._counted, self.offset, self.clusters = counted, counted.offset, counted.clusters
        self.positions = np.flatnonzero(cells.exposure > 0)
        self.counts, self.exposure = (values.ravel()[self.positions] for values in (cells.deaths, cells.exposure))
        self.dead = np.flatnonzero(self.counts)
        self.deaths, self.ledger, self.kind = cells.total_deaths, cells.ledger, cells.kind
        self.dims: dict[str, Dimension] = {n: c.dim for n, c in self.columns.items() if isinstance(c, Levels)}
        self.rates = None
        if reference is not None:
            places = {ROW: self.positions, **counted.looked_up}
            self.rates = reference.checked_at(places)
            reference.at_deaths({name: codes[self.dead] for name, codes in places.items()})
            self.standard = None if reference.is_background else reference.on_grid

    @classmethod
    def of_cells(cls, cells: CellData, reference: Reference, known: Identity | None) -> "TableData":
        codes = cells.cells.levels(np.flatnonzero(cells.exposure > 0))
        levels = {dim.name: Levels(dim, codes[axis]) for axis, dim in enumerate(cells.dims)}
        counted = Counted(levels, {name: column.codes for name, column in levels.items()})
        return cls(cells, counted, reference, known or cells.identity())

    def with_deaths(self, deaths: Floats) -> "TableData":
        return TableData(replace(self.cells, deaths=deaths), self._counted, self.reference, self._known)

    @property
    def _expected_by_standard(self) -> float:
        return 0.0 if self.rates is None else float(self.rates @ self.exposure)

    @property
    def constant(self) -> float:
        offset, rates = part_of(self.offset, self.dead), part_of(self.rates, self.dead)
        return log_likelihood_constant(
            self.reference, self.counts[self.dead], offset, rates, self._expected_by_standard
        )

    @cached_property
    def identity(self) -> Identity:
        levels = {name: Levels(dim, np.flatnonzero(self._used[name])) for name, dim in self.dims.items()}
        known = Identity(self._known.settings, self._known.sums, sample_of(self.columns) | levels)
        if self.reference is None:
            return known
        return self.reference.identified(known, self._expected_by_standard / self.exposure.sum())

    @cached_property
    def _used(self) -> dict[str, Mask]:
        levels = {name: column for name, column in self.columns.items() if isinstance(column, Levels)}
        return {name: np.bincount(column.codes, minlength=len(column.dim)) > 0 for name, column in levels.items()}

    @property
    def _index(self) -> pd.Index:
        index = self.cells.index(self.positions) if self.cells.dims else pd.RangeIndex(1)
        return index.get_level_values(0) if index.nlevels == 1 else index

    def coding(self, formula: Formula) -> Coding:
        check_dimensions(formula.columns, list(self.columns), ModelError)
        if not self.deaths:
            raise DataError("There are no deaths, so there is nothing to estimate.")
        return Coding(formula, self.dims, self.columns, partial(checks.name_rows, self._index), used=self._used)

    def likelihood(self, coding: Coding) -> HazardLikelihood:
        raw, count = coding.raw_to_fit(self.columns), len(self.counts)
        order = np.arange(count) if self.clusters is None else np.argsort(self.clusters, kind="stable")
        parts = [order[part] for part in blocks(count)]

        def read(part: int) -> Iterator[Pieces]:
            rows, size = parts[part], len(parts[part])
            one_each = (np.arange(size + 1), np.zeros(size, np.intp), self.exposure[rows])
            pieces = Pieces(rows, coding.standardise(raw, rows), part_of(self.offset, rows), *one_each)
            yield (
                pieces if self.reference is None else self.reference.applied(pieces, partial(part_of, self.rates, rows))
            )

        dead = self.dead
        data = coding.standardise(raw, dead)
        deaths = Deaths(dead, data, self.counts[dead], part_of(self.offset, dead), part_of(self.rates, dead))
        plain = LikelihoodOfPieces(coding.design, Clocks([1], {}), deaths, count, len(parts), read, keep=True)
        return ExcessLikelihood(plain) if self.reference is not None and self.reference.is_background else plain

    def exposed(self) -> Iterator[tuple[dict[str, Any], int]]:
        yield dict(self.columns), len(self.counts)

    def goodness(self, expected: Floats, positive: Mask, rank: int, nominal_rank: int) -> Goodness:
        fitted = np.zeros(self.cells.deaths.shape)
        fitted.flat[self.positions] = np.where(positive, expected, 0)
        return GoodnessOfRows(self.cells, fitted, int(positive.sum()), rank, nominal_rank)

    def residuals(self, kind: str, expected: Floats) -> pd.Series:
        if kind in poisson.DEVIATES:
            return pd.Series(poisson.deviates(kind, self.counts, expected), self._index, name=kind)
        return pd.Series(expected if kind == "cox-snell" else self.counts - expected, self._index, name=kind)

    def describe_size(self) -> str:
        if self.cells.names == [ROW]:
            return plural(len(self.counts), "row")
        return size_text(len(self.counts), self.cells.dims)
