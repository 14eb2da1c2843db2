"""Spells made ready for Cox regression: sorted into risk sets, and coded for any model in their columns."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cox.spells import Roles, Spells
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import part_of
from ipfsurv.errors import ModelError, SizeError, plural, show
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Formula, term_text
from ipfsurv.formula.transforms import Columns
from ipfsurv.io import columns as checks
from ipfsurv.io.columns import patterns
from ipfsurv.results.identity import Identity, checksums, sample_of
from ipfsurv.results.summary import number
from ipfsurv.solvers.arrays import Floats, Ints, blocks, in_threads
from ipfsurv.solvers.cox.partial import PartialLikelihood
from ipfsurv.solvers.cox.risk_sets import RiskSets

MAX_ENTRIES = 500_000_000
"""Of the dense matrix of covariates: 4 GB."""
MAX_COEFFICIENTS = 2000
"""Each iteration costs rows × the square of this."""
MAX_COPIES = 20_000_000
"""Under exact ties each person that a weight stands for becomes a row."""
SORTED_ROWS = 50_000
"""With delayed entry, sorting more rows than this is repaid by the first iteration."""


class CoxData(Spells):
    """`copies` gives the spell behind each row of the risk sets, and `firsts` the first row of each spell.

    They differ from the spells where rows are sorted for speed, and under the exact treatments of ties, where a
    spell of weight w stands as w rows.
    """

    def __init__(self, table: Any, formula: Formula, roles: Roles, exact: bool) -> None:
        super().__init__(table, formula, roles)
        self.time, self.strata_names, self.offset_name = roles.time, list(roles.strata), roles.offset
        self.people, count = checks.people(self.rows.weights), len(self.rows.exit)
        self.copies: Any = slice(None)
        self.firsts: Any = slice(None)
        weights = np.ones(count) if self.rows.weights is None else self.rows.weights
        if exact and self.rows.weights is not None:
            self._replicate(weights, str(roles.plan.weights))
            weights = np.ones(int(weights.sum()))
        self.stratum: Ints | None = None
        self.members: Ints = np.zeros(1, int)
        if self.strata_names:
            codes = [self.columns[name].codes for name in self.strata_names]
            stratum, members = patterns(codes, count)
            order = np.lexsort([own[members] for own in reversed(codes)])
            self.stratum, self.members = np.argsort(order)[stratum], members[order]
        each = self.rows.take(self.copies)
        self.sets = RiskSets.of(each.risk_entry(), each.exit, each.died, weights, part_of(self.stratum, self.copies))
        if not exact and not self.sets.nested and len(weights) > SORTED_ROWS:
            self.copies = self.sets.neighbourly_order()
            self.sets, self.firsts = self.sets.reordered(self.copies), np.empty_like(self.copies)
            self.firsts[self.copies] = np.arange(len(weights))

    def _replicate(self, weights: Floats, name: str) -> None:
        if (fractional := weights % 1 != 0).any():
            raise ModelError(
                f"The exact treatments of ties count people, so weights must be whole numbers, but {name!r} is "
                f"{show(weights[fractional][0])} in {self.name_rows(fractional)}. Use ties='efron'."
            )
        if weights.sum() > MAX_COPIES:
            raise SizeError(
                f"The weights stand for {weights.sum():,.0f} people; exact ties take {MAX_COPIES:,}. Use ties='efron'."
            )
        counts = weights.astype(np.intp)
        self.copies, self.firsts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts

    @cached_property
    def strata(self) -> Dimension | None:
        """The strata that occur, as one dimension."""
        levels = [self.dims[name].labels[self.columns[name].codes[self.members]] for name in self.strata_names]
        if len(levels) < 2:
            return Dimension(self.strata_names[0], levels[0]) if levels else None
        names = [", ".join(map(str, labels)) for labels in zip(*levels, strict=True)]
        return Dimension(", ".join(self.strata_names), pd.Index(names, dtype=object))

    @cached_property
    def follow_up_ends(self) -> Floats:
        ends = np.full(len(self.members), -np.inf)
        strata = np.zeros(len(self.rows.exit), int) if self.stratum is None else self.stratum
        np.maximum.at(ends, strata, self.rows.exit)
        return ends

    @property
    def tied_share(self) -> float:
        deaths = self.sets.counts if self.people is None else self.sets.deaths
        return float(self.sets.deaths[deaths > 1].sum() / self.sets.deaths.sum())

    def describe(self) -> str:
        strata = "" if self.strata is None else f" in {len(self.strata):,} strata of {self.strata.name}"
        deaths = f"{number(float(self.sets.deaths.sum()))} deaths, {self.tied_share:.1%} of them tied"
        return f"{plural(len(self.index), 'record')}{strata}; {deaths}"

    def clock_facts(self) -> dict[str, str]:
        """What the clock and each state measure, and from when."""
        states = [f"{name} is {self.dims[name].measures}" for name in self.states]
        facts = {"Time": self.clock_measures, "States": "; ".join(states)}
        return {name: text for name, text in facts.items() if text}

    def identity(self, ties: str, risk: str) -> Identity:
        settings = {"likelihoods": "cox", "ties": ties, "forms of risk": risk, "strata": sorted(self.strata_names)}
        sample = sample_of(self.columns | {self.time: self._event_times()})
        fixed = {name: values[self.openings] for name, values in self.columns.items() if name not in self.states}
        sums = checksums(self.records, fixed, part_of(self.covariates.offset, self.openings))
        for name in self.states:
            sums[f"times of {name!r}"] = self.columns[name].codes @ (self.rows.exit - self.rows.entry)
        return Identity(settings, sums, sample)

    def _event_times(self) -> Floats:
        return np.clip(self.records.exit[self.owners], self.sets.times.min(), self.sets.times.max())

    def _at_times(self, coding: Coding, columns: Columns, rows: Ints, times: Floats) -> Floats:
        spells = rows if isinstance(self.copies, slice) else self.copies[rows]
        chosen = {name: columns[name][spells] for name in coding.formula.columns if name != self.time}
        return coding.design.dense(coding.data(chosen | {self.time: times}), len(rows))

    def _matrix(self, coding: Coding) -> Floats:
        raw, matrix = coding.raw(self.columns), np.empty((len(self.sets.died), coding.design.width))

        def fill(part: slice) -> None:
            spells = part if isinstance(self.copies, slice) else self.copies[part]
            matrix[part] = coding.design.dense(coding.standardise(raw, spells), part.stop - part.start)

        in_threads(fill, blocks(len(matrix), 1 << 15), worthwhile=len(matrix) > 200_000)
        return matrix

    def likelihood(self, formula: Formula, ties: str, risk: str) -> tuple[Coding, PartialLikelihood]:
        varying = self.time in formula.columns
        coding = Coding(
            formula,
            self.dims,
            self.columns | ({self.time: self._event_times()} if varying else {}),
            self.name_rows,
            counts=self.people_at_entry(),
            baseline=[{self.time, *self.strata_names}],
            centred=risk != "linear",
        )
        if lone := [term for term in formula.highest() if term and term not in coding.terms]:
            raise ModelError(
                f"{term_text(lone[0])} depends only on time and strata, so it is part of the "
                f"baseline hazard. Leave it out, or cross it with a covariate, as in x:log({self.time})."
            )
        design, count = coding.design, len(self.rows.exit)
        if design.width > MAX_COEFFICIENTS or design.width * len(self.sets.died) > MAX_ENTRIES:
            raise SizeError(
                f"The model has {design.width:,} coefficients on {count:,} rows; the limits are {MAX_COEFFICIENTS:,}, "
                f"and {MAX_ENTRIES:,} for their product. Make a factor with many levels strata=, or use fit."
            )
        covariates: Any = partial(self._at_times, coding, self.columns) if varying else self._matrix(coding)
        offset = part_of(self.covariates.offset, self.copies)
        return coding, PartialLikelihood(
            self.sets, covariates, design.width, ties=ties, linear=risk == "linear", offset=offset
        )

    def side_by_side(self, coding: Coding, other: Coding, ties: str, risk: str) -> PartialLikelihood:
        """In the parameters of two models, of which the second may be of another fit to the same data."""
        columns = {**self.columns, self.time: self._event_times()}
        both = [(coding, coding.translated(columns)), (other, other.translated(columns))]

        def covariates(rows: Ints, times: Floats) -> Floats:
            return np.hstack([self._at_times(each, own, rows, times) for each, own in both])

        rows = np.arange(len(self.sets.died))
        varying = self.time in (*coding.formula.columns, *other.formula.columns)
        return PartialLikelihood(
            self.sets,
            covariates if varying else covariates(rows, np.zeros(len(rows))),
            coding.design.width + other.design.width,
            ties=ties,
            linear=risk == "linear",
            offset=part_of(self.covariates.offset, self.copies),
        )
