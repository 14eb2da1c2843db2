"""Records on one clock, made ready for Newton's method."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension, Levels
from ipfsurv.cube.ledger import NO_EXPOSURE, Ledger
from ipfsurv.errors import DataError, plural, warn
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Formula
from ipfsurv.hazard.row_data import RowData, refuse_mixed_words
from ipfsurv.io import columns as checks
from ipfsurv.io.columns import patterns
from ipfsurv.records.binning import spells_in
from ipfsurv.records.intervals import OnIntervals
from ipfsurv.records.reading import Covariates
from ipfsurv.results.identity import Identity, checksums, sample_of
from ipfsurv.results.residuals import record_residuals
from ipfsurv.solvers.arrays import Floats, blocks
from ipfsurv.solvers.piecewise.likelihood import PiecewiseLikelihood, Rows


def identity_of(records: OnIntervals, covariates: Covariates) -> Identity:
    columns: dict[str, Any] = {**records.records.groups, **covariates.numbers}
    clocks = {dim.name: Levels(dim, np.arange(len(dim))) for dim in records.dimensions if dim not in records.groups}
    spans = [dim.intervals for dim in records.clocks if dim.intervals is not None]
    settings = {
        "likelihoods": ("records", spans[0].risk_sets),
        "breaks": [(span.closed, span.breaks.tolist()) for span in spans],
        "causes": None if records.records.cause is None else sorted(records.records.cause.dim.names()),
    }
    return Identity(
        settings,
        checksums(records.records.rows, columns, covariates.offset) | {"standards": 1.0},
        sample_of(columns) | clocks,
    )


class RecordData(RowData):
    """Rows on one clock, ready for any model in their covariates."""

    def __init__(self, records: OnIntervals, covariates: Covariates, tabular: bool) -> None:
        """If the records also make cells, the deaths that those leave out for want of exposure go here too."""
        records = replace(records, records=replace(records.records, rows=records.records.rows.detached()))
        self.records, self.covariates, self.rows = records, covariates, records.records.rows.apart()
        self._detached, self.clusters = False, covariates.clusters
        self.time: Dimension = records.clocks[0]
        span, account = self.time.intervals, self.rows.account
        assert span is not None
        self.spells, self.died = spells_in(span, self.rows, records.window)
        self.weights, count = self.rows.weights, len(self.died)
        self.index: pd.Index = account.kept(account.index)
        self._spells = {(part.start, part.stop): self.spells(part) for part in blocks(count)}
        group, members = patterns(records.codes, count) if tabular else (np.zeros(count, np.int8), np.zeros(1))
        exposure, exposed, time = np.zeros((len(members), len(span))), np.empty(count, bool), 0.0
        for part, spells in zip(blocks(count), self._spells.values(), strict=True):
            weights = self._weights(part)
            exposure += spells.exposure(group[part].astype(np.intp), len(members), (weights > 0)[None] * 1.0)[0]
            lengths = spells.integrate(0, np.ones((1, len(span)))) * weights
            exposed[part], time = lengths > 0, time + lengths.sum()
        if not exposure.all():
            stray = self.died & (exposure[group, np.concatenate([s.last for s in self._spells.values()])] <= 0)
            if lost := float(self._weights(slice(0, count))[stray].sum()):
                if not tabular:
                    warn(
                        f"Left out {plural(lost, 'death')} without exposure, in {checks.name_rows(self.index, stray)}."
                    )
                account.note(NO_EXPOSURE, 0, lost, 0)
                self.died = self.died & ~stray
        self.used = {self.time.name: exposure.sum(axis=0) > 0}
        for dim, codes in zip(records.groups, records.codes, strict=True):
            self.used[dim.name] = np.bincount(codes, exposed, len(dim)) > 0
        people = checks.people(self.weights)
        counted = exposed | self.died
        self.counts = people if counted.all() else counted * (1.0 if people is None else people)
        self.deaths = float(self.died.sum() if self.weights is None else self.weights[self.died].sum())
        if not self.deaths:
            raise DataError("There are no deaths within the breaks, so there is nothing to estimate.")
        self.ledger: Ledger = account.ledger(self.deaths, account.kept(account.time).sum() if span.risk_sets else time)
        self.kind = "at risk" if span.risk_sets else "time"

    @property
    def constant(self) -> float:
        offset = self.covariates.offset
        return 0.0 if offset is None else float((offset * self._weights(slice(0, len(offset))))[self.died].sum())

    @property
    def columns(self) -> dict[str, Any]:
        return {**self.records.records.groups, **self.covariates.numbers}

    def detach(self) -> None:
        """Copy the caller's columns. It waits until the first fit has freed its own, to keep the peak of memory low."""
        if not self._detached:
            self.covariates, self._detached = self.covariates.detached(), True
            self.records = replace(self.records, records=replace(self.records.records, covariates=self.covariates))

    def _weights(self, part: slice) -> Floats:
        return np.ones(part.stop - part.start) if self.weights is None else self.weights[part]

    @cached_property
    def identity(self) -> Identity:
        return identity_of(self.records, self.covariates)

    def residuals(self, kind: str, expected: Floats) -> pd.Series:
        return record_residuals(kind, self.died, expected, self.weights, self.index)

    def describe_size(self) -> str:
        return f"{plural(len(self.died), 'record')} over {plural(len(self.time), 'interval')}"

    def exposed(self) -> Iterator[tuple[dict[str, Any], int]]:
        """This splits the records, one interval at a time."""
        columns = self.columns
        for part, spells in zip(blocks(len(self.died)), self._spells.values(), strict=True):
            for interval in range(len(self.time)):
                exposed = spells.integrate(0, np.eye(1, len(self.time), interval)) * self._weights(part) > 0
                if len(rows := part.start + np.flatnonzero(exposed)):
                    when = {self.time.name: Levels(self.time, np.full(len(rows), interval))}
                    yield {name: values[rows] for name, values in columns.items()} | when, len(rows)

    def coding(self, formula: Formula) -> Coding:
        time = self.time.name
        refuse_mixed_words(formula, [time])
        dims = {dim.name: dim for dim in (*self.records.groups, self.time) if dim.name in (*formula.columns, time)}
        name_rows = partial(checks.name_rows, self.index)
        return Coding(formula, dims, self.columns, name_rows, used=self.used, counts=self.counts)

    def likelihood(self, coding: Coding) -> PiecewiseLikelihood:
        raw, offset = coding.raw_to_fit(self.columns), self.covariates.offset
        clock = coding.standardise(coding.raw_to_fit({self.time.name: Levels(self.time, np.arange(len(self.time)))}))

        def read(part: slice) -> Rows:
            weights, spells = self._weights(part), self._spells.get((part.start, part.stop)) or self.spells(part)
            with np.errstate(over="ignore"):
                exposure = weights if offset is None else weights * np.exp(offset[part])
            return Rows(coding.standardise(raw, part), spells, weights * self.died[part], exposure)

        return PiecewiseLikelihood(coding.design, clock, len(self.died), len(self.time), read)
