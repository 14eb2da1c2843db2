"""The models that a search tries on a small table, fitted without a coding or a result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ipfsurv.formula.parsing import Formula, Term
from ipfsurv.hazard.cells import CellData
from ipfsurv.results.protocols import Candidate
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.distributions import chi_square_tail

SMALL_CELLS = 50_000
"""No table with more is worth a look."""
_MOST_WORK = 30_000_000
"""Cells × parameters². At this size the dense products of one model take about as long as IPF."""


class SmallTable:
    """The exposed cells, and the columns of each term on them. What is not plain is left to `in_full`."""

    def __init__(self, data: CellData, dispersion: float, in_full: Callable[[Formula], Candidate]) -> None:
        self.data, self.dispersion, self.in_full = data, dispersion, in_full
        self.places = np.flatnonzero(data.seed)
        self.deaths, self.seed = data.deaths.flat[self.places], data.seed.flat[self.places]
        self._columns: dict[Term, Floats] = {(): np.ones((1, len(self.places)))}

    @cached_property
    def _levels(self) -> dict[str, tuple[Floats, Floats]]:
        """By dimension, each cell's level, and the levels that have a parameter."""
        codes = self.data.cells.levels(self.places)
        return {name: (codes[axis], np.unique(codes[axis])[1:]) for axis, name in enumerate(self.data.names)}

    def columns(self, term: Term) -> Floats:
        if term not in self._columns:
            codes, levels = self._levels[term[-1].key]
            product = self.columns(term[:-1])[:, None] * (codes == levels[:, None])
            self._columns[term] = product.reshape(-1, len(codes))
        return self._columns[term]

    def _is_small(self, formula: Formula) -> bool:
        width = sum(prod(len(self._levels[word.key][1]) for word in term) for term in formula.terms)
        return len(self.places) * width**2 <= _MOST_WORK

    def fit(self, formula: Formula, near: Floats) -> Candidate:
        """`near` is the expected deaths of a related fit, in the exposed cells."""
        from ipfsurv.solvers.loglinear.small import fit_interior

        plain = all(word.factor and not word.pairing for word in formula.words)
        if plain and near.all() and self._is_small(formula):
            columns = np.concatenate([self.columns(term) for term in formula.terms])
            if (expected := fit_interior(columns, self.deaths, self.seed, near)) is not None:
                return InteriorTrial(self, formula, expected, len(columns))
        return self.in_full(formula)


@dataclass(frozen=True, eq=False)
class InteriorTrial(Candidate):
    """A model of full rank whose maximum is finite."""

    table: SmallTable
    model: Formula
    expected: Floats
    """In the exposed cells."""
    rank: int

    def trial(self, formula: Formula) -> Candidate:
        return self.table.fit(formula, self.expected)

    @property
    def formula(self) -> Formula:
        return self.model

    @property
    def status(self) -> str:
        return "converged"

    @cached_property
    def g2(self) -> float:
        return poisson.deviance(self.table.deaths, self.expected)

    @property
    def loglik(self) -> float:
        return self.table.data.saturated_loglik - self.g2 / 2

    @property
    def deaths(self) -> float:
        return float(self.table.deaths.sum())

    @property
    def n_parameters(self) -> int:
        return self.rank

    @property
    def finite_rank(self) -> int:
        return self.rank

    @property
    def robust(self) -> bool:
        return False

    @property
    def dispersion(self) -> float:
        return self.table.dispersion

    def goodness_of_fit(self) -> dict[str, float]:
        df = len(self.expected) - self.rank
        return {"g2": self.g2, "df": df, "p_value": chi_square_tail(self.g2, df)}
