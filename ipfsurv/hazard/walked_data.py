"""Records on any clocks, with causes or a standard, made ready for Newton's method."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Levels
from ipfsurv.cube.ledger import NO_EXPOSURE, part_of
from ipfsurv.errors import DataError, plural, warn
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Formula
from ipfsurv.hazard.record_data import identity_of
from ipfsurv.hazard.reference import Reference, log_likelihood_constant
from ipfsurv.hazard.row_data import RowData, refuse_mixed_words
from ipfsurv.io import columns as checks
from ipfsurv.records.intervals import OnIntervals
from ipfsurv.records.reading import Covariates
from ipfsurv.records.walking import Splitter
from ipfsurv.results.identity import Identity
from ipfsurv.results.residuals import record_residuals
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.piecewise.excess import ExcessLikelihood
from ipfsurv.solvers.piecewise.life_lines import Split
from ipfsurv.solvers.piecewise.pieces import Clocks, Deaths, LikelihoodOfPieces, Pieces
from ipfsurv.solvers.piecewise.profiled import HazardLikelihood


class WalkedData(RowData):
    """If the records are `tabular`, the deaths that their cells leave out for want of exposure go here too."""

    def __init__(
        self, records: OnIntervals, covariates: Covariates, reference: Reference | None, tabular: bool
    ) -> None:
        records = replace(records, records=replace(records.records, rows=records.records.rows.detached()))
        self.records, self.covariates, self.reference = records, covariates.detached(), reference
        rows = records.records.rows.apart()
        count, account = len(rows.exit), rows.account
        self.index: pd.Index = account.kept(account.index)
        self.weights = np.ones(count) if rows.weights is None else rows.weights
        self.clusters = covariates.clusters
        self.shape = [len(dim) for dim in records.moving]
        order = np.arange(count) if self.clusters is None else np.argsort(self.clusters, kind="stable")
        batch = partial(records.batch, rows, lambda part: np.zeros(len(part), np.int32))
        self.splitter = Splitter(batch, order, records.window, records.plan.closed)

        time = self._survey()
        if lost := float(self.weights[stray := self._stray_deaths(tabular)].sum()):
            if not tabular:
                warn(f"Left out {plural(lost, 'death')} without exposure, in {checks.name_rows(self.index, stray)}.")
            account.note(NO_EXPOSURE, 0, lost, 0)
        self.died: Mask = (self.last >= 0) & ~stray
        self.dead = np.flatnonzero(self.died & (self.weights > 0))
        self.deaths = float(self.weights[self.dead].sum())
        self.ledger = account.ledger(self.deaths, time)
        if reference is not None:
            self.standard = None if reference.is_background else reference.on_grid

    def _survey(self) -> float:
        """Walk once, to find where each row dies and which levels have exposure. Returns the exposure."""
        count = len(self.weights)
        self.last, self._sudden = np.full(count, -1), np.zeros(count, bool)
        """The cell of each death, and whether the record has no time there."""
        by_row, self._exposed_cells = np.zeros(count), np.zeros(self.shape, bool)
        self._expected_by_standard = 0.0
        for rows, owners, split, exposure in self._each_part():
            ends = split.starts[1:][split.died] - 1
            self.last[rows[split.died]], self._sudden[rows[split.died]] = split.cells[ends], split.spans[ends] == 0
            by_row[rows] = np.bincount(owners, exposure, len(rows))
            self._exposed_cells.flat[split.cells[exposure > 0]] = True
            for cause in self._causes if self.reference is not None else ():
                assert self.reference is not None
                places = self._places(rows[owners][exposure > 0], split.cells[exposure > 0], cause)
                self._expected_by_standard += self.reference.checked_at(places) @ exposure[exposure > 0]
        axes = range(len(self.shape))
        self.used = {
            dim.name: np.asarray(self._exposed_cells.any(axis=tuple(other for other in axes if other != axis)))
            for axis, dim in enumerate(self.records.moving)
        }
        for dim, codes in zip(self.records.groups, self.records.codes, strict=True):
            self.used[dim.name] = np.bincount(codes, by_row, len(dim)) > 0
        people, counted = checks.people(self.records.records.rows.weights), (by_row > 0) | (self.last >= 0)
        self.counts = people if counted.all() else counted * (1.0 if people is None else people)
        return float(by_row.sum())

    def _each_part(self) -> Iterator[tuple[Ints, Ints, Split, Floats]]:
        """Its rows; each piece's place among them; the pieces; and their weighted exposure."""
        for part, rows in enumerate(self.splitter.parts):
            split = self.splitter.split(part)
            owners = np.repeat(np.arange(len(rows)), np.diff(split.starts))
            yield rows, owners, split, split.spans * self.weights[rows][owners]

    def _stray_deaths(self, tabular: bool) -> Mask:
        """Those on a break, in an interval where nobody has any time; or, for a table, in such a cell."""
        stray, sudden = np.zeros(len(self.last), bool), np.flatnonzero(self._sudden)
        if tabular and len(sudden):
            groups = checks.patterns(self.records.codes, len(stray))[0] * self._exposed_cells.size
            stray[sudden] = True
            for rows, owners, split, exposure in self._each_part():
                exposed = (groups[rows][owners] + split.cells)[exposure > 0]
                stray[sudden] &= ~np.isin(groups[sudden] + self.last[sudden], exposed)
            return stray
        for dim, places in zip(self.records.moving, np.unravel_index(self.last[sudden], self.shape), strict=True):
            stray[sudden] |= ~self.used[dim.name][places]
        return stray

    @property
    def _causes(self) -> range:
        return range(1 if self.records.records.cause is None else len(self.records.records.cause.dim))

    def _places(self, rows: Ints, cells: Ints, causes: Ints | int) -> dict[str, Ints]:
        """Of some pieces, along every dimension."""
        records = self.records
        places = {dim.name: codes[rows] for dim, codes in zip(records.groups, records.codes, strict=True)}
        places |= {
            dim.name: codes for dim, codes in zip(records.moving, np.unravel_index(cells, self.shape), strict=True)
        }
        return (
            places
            if records.records.cause is None
            else places | {records.records.cause.dim.name: np.broadcast_to(causes, len(rows))}
        )

    def _columns_at(self, rows: Ints, cells: Ints, causes: Ints | int) -> dict[str, Any]:
        places = self._places(rows, cells, causes)
        levels = {dim.name: Levels(dim, places[dim.name]) for dim in self.records.dimensions}
        return levels | {name: values[rows] for name, values in self.covariates.numbers.items()}

    @property
    def _causes_of_death(self) -> Ints | int:
        return 0 if self.records.records.cause is None else self.records.records.cause.codes[self.dead]

    @cached_property
    def _rates_at_deaths(self) -> Floats | None:
        if self.reference is None:
            return None
        return self.reference.at_deaths(self._places(self.dead, self.last[self.dead], self._causes_of_death))

    @property
    def constant(self) -> float:
        offset = None if self.covariates.offset is None else self.covariates.offset[self.dead]
        return log_likelihood_constant(
            self.reference, self.weights[self.dead], offset, self._rates_at_deaths, self._expected_by_standard
        )

    @cached_property
    def identity(self) -> Identity:
        known = identity_of(self.records, self.covariates)
        if self.reference is None:
            return known
        return self.reference.identified(known, self._expected_by_standard / self.ledger.kept[2])

    def residuals(self, kind: str, expected: Floats) -> pd.Series:
        return record_residuals(kind, self.died, expected, self.records.records.rows.weights, self.index)

    def describe_size(self) -> str:
        clocks = " × ".join(f"{dim.name} {len(dim):,}" for dim in self.records.moving)
        return f"{plural(len(self.died), 'record')} over {clocks} intervals"

    def exposed(self) -> Iterator[tuple[dict[str, Any], int]]:
        for rows, owners, split, exposure in self._each_part():
            for cause in self._causes if (count := int((exposure > 0).sum())) else ():
                yield self._columns_at(rows[owners][exposure > 0], split.cells[exposure > 0], cause), count

    @property
    def _columns(self) -> dict[str, Any]:
        return {**self.records.records.groups, **self.covariates.numbers}

    def coding(self, formula: Formula) -> Coding:
        if not self.deaths:
            raise DataError("There are no deaths within the breaks, so there is nothing to estimate.")
        records = self.records
        dims = {dim.name: dim for dim in records.dimensions}
        refuse_mixed_words(formula, [name for name, dim in dims.items() if dim not in records.groups])
        name_rows = partial(checks.name_rows, self.index)
        return Coding(formula, dims, self._columns, name_rows, used=self.used, counts=self.counts)

    def likelihood(self, coding: Coding) -> HazardLikelihood:
        records, reference, offset = self.records, self.reference, self.covariates.offset
        raw = coding.raw_to_fit(self._columns)

        def by_level(dim: Any) -> dict[int, Any]:
            return dict(coding.standardise(coding.raw_to_fit({dim.name: Levels(dim, np.arange(len(dim)))})))

        of_clocks = {v: (axis, x) for axis, dim in enumerate(records.moving) for v, x in by_level(dim).items()}
        of_cause = {} if records.records.cause is None else by_level(records.records.cause.dim)
        clocks = Clocks(self.shape, of_clocks)

        def row_data(rows: Ints, causes: Ints | int) -> dict[int, Any]:
            codes = np.broadcast_to(causes, len(rows))
            return {**coding.standardise(raw, rows), **{v: values[..., codes] for v, values in of_cause.items()}}

        def read(part: int) -> Iterator[Pieces]:
            rows, split = self.splitter.parts[part], self.splitter.split(part)
            counts = np.diff(split.starts)
            exposure = (
                split.spans
                if records.records.rows.weights is None
                else split.spans * np.repeat(self.weights[rows], counts)
            )
            for cause in self._causes:
                pieces = Pieces(rows, row_data(rows, cause), part_of(offset, rows), split.starts, split.cells, exposure)
                if reference is None:
                    yield pieces
                else:
                    yield reference.applied(pieces, partial(self._rates, rows, counts, split.cells, cause))

        data = row_data(self.dead, self._causes_of_death) | clocks.data(self.last[self.dead])
        deaths = Deaths(self.dead, data, self.weights[self.dead], part_of(offset, self.dead), self._rates_at_deaths)
        parts = len(self.splitter.parts)
        plain = LikelihoodOfPieces(coding.design, clocks, deaths, len(self.died), parts, read, keep=parts == 1)
        return ExcessLikelihood(plain) if reference is not None and reference.is_background else plain

    def _rates(self, rows: Ints, counts: Ints, cells: Ints, cause: int) -> Floats:
        assert self.reference is not None
        return self.reference.at(self._places(np.repeat(rows, counts), cells, cause))
