"""One Cox model at its maximum, between the solver's coefficients and the user's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipfsurv.cox.baseline import Baseline
from ipfsurv.cox.data import CoxData
from ipfsurv.cube.ledger import Ledger
from ipfsurv.errors import ModelError, listing, unknown
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.contrasts import contrasts_of
from ipfsurv.formula.parsing import Formula
from ipfsurv.formula.transforms import Columns
from ipfsurv.labels.names import match_name
from ipfsurv.results.coefficients import cluster_notes, estimate_notes
from ipfsurv.results.convergence import unfinished
from ipfsurv.results.identity import Identity
from ipfsurv.results.protocols import FittedModel, marks
from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Ints, Mask, renumber
from ipfsurv.solvers.cox.maximum import Maximum, find_maximum
from ipfsurv.solvers.cox.partial import PartialLikelihood
from ipfsurv.solvers.regression.estimate import Estimate
from ipfsurv.solvers.regression.existence import Limit
from ipfsurv.solvers.regression.information import Information

_VANISHED = 1e-9
"""At a limit, the most that is left of the information at zero in a direction that has lost it."""


@dataclass(frozen=True)
class Settings:
    """The options of `cox` that concern neither the data nor the formula."""

    ties: str
    risk: str
    tolerance: float = newton.TOLERANCE
    max_iterations: int = newton.MAX_ITERATIONS


@dataclass(frozen=True, eq=False)
class CoxModel(FittedModel):
    data: CoxData
    settings: Settings
    coding: Coding
    likelihood: PartialLikelihood
    maximum: Maximum

    @classmethod
    def of(cls, data: CoxData, formula: Formula, settings: Settings, start: Any = None) -> "CoxModel":
        coding, likelihood = data.likelihood(formula, settings.ties, settings.risk)
        first = None
        if start is not None:
            contrasts = contrasts_of(coding)
            first = np.linalg.solve(contrasts.matrix.toarray(), _starting_values(start, contrasts.names))
        maximum = find_maximum(likelihood, first, settings.max_iterations, settings.tolerance)
        return cls(data, settings, coding, likelihood, maximum)

    @property
    def beta(self) -> Floats:
        return self.maximum.regression.run.last.at

    @cached_property
    def null(self) -> newton.Point[Information]:
        point = self.maximum.regression.null or self.likelihood.point(np.zeros(len(self.beta)))
        assert point is not None
        return point

    @property
    def dependent(self) -> Mask:
        return self.maximum.regression.dependent

    @property
    def aliased(self) -> Mask:
        return self.dependent & self.coding.design.numeric_columns()

    @cached_property
    def to_user(self) -> Floats:
        """Turns scores, and the residuals that are like them, to the scale of the reported coefficients."""
        return np.linalg.inv(self.contrasts.matrix.toarray()).astype(float)

    @cached_property
    def plain_estimate(self) -> Estimate:
        information, running = self.maximum.information, self.maximum.drifted & (self.maximum.status == "infinite")
        ignored = self.aliased | (~information.free & ~self.dependent & ~running)
        limit = Limit.after_newton(information, self.beta, running, ignored)
        if self.aliased.any():
            limit = limit.with_aliased(self.null.information, self.aliased)
        return Estimate(self.beta, limit, information)

    @cached_property
    def estimate(self) -> Estimate:
        if self.data.covariates.clusters is None:
            return self.plain_estimate
        return replace(self.plain_estimate, meat=self.cluster_scores.T @ self.cluster_scores)

    @property
    def status(self) -> str:
        status = self.maximum.status
        if self.settings.max_iterations == 0:
            return "evaluated"
        return "aliased" if status == "converged" and self.dependent.any() else status

    @property
    def converged(self) -> bool:
        return self.maximum.status == "converged"

    @property
    def iterations(self) -> int:
        return self.maximum.regression.run.iterations

    @property
    def loglik(self) -> float:
        return self.maximum.regression.run.last.value

    @property
    def n_parameters(self) -> int:
        return int((~self.dependent).sum())

    @property
    def finite_rank(self) -> int:
        return self.maximum.information.rank if self.maximum.status == "infinite" else self.n_parameters

    def rank_where_positive(self, smaller: FittedModel) -> int:
        """The rank of this model's information at the smaller one's limit, from one likelihood that holds both."""
        assert isinstance(smaller, CoxModel)
        both = self.data.side_by_side(self.coding, smaller.coding, self.settings.ties, self.settings.risk)
        own = slice(len(self.beta))
        information = both.derivatives(np.append(np.zeros(len(self.beta)), smaller.beta))[3][own, own]
        at_zero = both.derivatives(np.zeros(both.width))[3][own, own]
        return Information.plain(information, _VANISHED * at_zero.diagonal(), self.dependent).rank

    @property
    def deaths(self) -> float:
        return float(self.data.sets.deaths.sum())

    def errors(self, functionals: Any, values: Floats) -> Floats:
        maximum = self.maximum
        invalid = maximum.status == "boundary" or (maximum.status != "infinite" and maximum.drifted.any())
        return super().errors(functionals, values) * (np.nan if invalid else 1)

    def marks(self, gradients: Floats, rounding: float = 1e-12) -> Floats:
        """As `estimability.marks`. A ratio of linear risks can stay finite while the coefficients run off."""
        if self.settings.risk != "linear" or self.maximum.status != "infinite":
            return marks(self.plain_estimate, gradients, rounding)
        growth = gradients @ self.beta  # by the log of their size: 1 or −1 if only one of the two risks follows them
        aliased = self.plain_estimate.limit.rests_on_aliased(gradients)
        return np.select([aliased, growth > 0.5, growth < -0.5], [np.nan, np.inf, -np.inf], 0)

    def predictors(self, available: Sequence[str]) -> list[str]:
        offset = self.data.offset_name
        names = [name for word in self.coding.words for name in word.columns]
        return list(dict.fromkeys([*names, *([offset] if offset and match_name(offset, available) else [])]))

    def linear_predictor(self, columns: Columns, count: int) -> tuple[Floats, Any]:
        """The log risk against covariates of zero, at the same time and in the same stratum."""
        coding, coded = self.coding, self.coding.data(columns)
        of_baseline = {self.data.time, *self.data.strata_names}
        same = {v: coded[v] for v, word in enumerate(coding.words) if set(word.columns) <= of_baseline}
        x = coding.design.dense(coded, count) - coding.design.dense({**coding.at_zero(count), **same}, count)
        with np.errstate(invalid="ignore", divide="ignore"):
            eta, gradients = self.likelihood.risk_function(x, self.beta)
        offset: Any = columns.get(self.data.offset_name or "", 0.0)
        return eta + offset + self.marks(gradients), gradients

    def log_ratios(self, cells: Columns, against: Columns, count: int, given: set[str]) -> tuple[Floats, Any]:
        strata: list[Any] = [(cells[name], against[name]) for name in self.data.strata_names]
        if any(np.any(top.codes != bottom.codes) for top, bottom in strata):
            raise ModelError("Strata have baselines of their own, so there is no hazard ratio between them.")
        if self.settings.risk != "linear":
            return super().log_ratios(cells, against, count, given)
        if absent := [name for name in self.coding.formula.columns if name not in given]:
            raise ModelError(f"With linear risk a ratio depends on every covariate. Also give {listing(absent)}.")
        with np.errstate(invalid="ignore", divide="ignore"):
            (top, top_gradient), (bottom, bottom_gradient) = (
                self.likelihood.risk_function(self.coding.design.dense(self.coding.data(columns), count), self.beta)
                for columns in (cells, against)
            )
            gradients = top_gradient - bottom_gradient
            return top - bottom + self.marks(gradients), gradients

    def notes(self) -> list[str]:
        leads = {
            "aliased": "The information matrix is singular.",
            "infinite": "The estimate is unbounded."
            if self.settings.risk == "linear"
            else "The likelihood is monotone.",
            "boundary": "The estimate is on the boundary, where some record's linear risk 1 + β′z is zero. Standard "
            "errors do not apply there.",
        }
        lead = [leads[self.status]] if self.status in leads else unfinished(self.status, self.iterations)
        return lead + (estimate_notes(self) if self.status != "converged" else []) + cluster_notes(self)

    @property
    def robust(self) -> bool:
        return self.data.covariates.clusters is not None

    @cached_property
    def identity(self) -> Identity:
        return self.data.identity(self.settings.ties, self.settings.risk)

    @property
    def ledger(self) -> Ledger:
        return self.data.ledger

    @cached_property
    def curves(self) -> Baseline:
        return Baseline(self)

    def trial(self, formula: Formula) -> "CoxModel":
        return CoxModel.of(self.data, Formula.of(t for t in self.coding.terms if formula.has(t)), self.settings)

    @cached_property
    def clusters(self) -> Ints:
        """Of each row of the risk sets, numbered from 0 without gaps."""
        assert self.data.covariates.clusters is not None
        clusters = self.data.covariates.clusters
        return renumber(clusters, int(clusters.max()) + 1)[1][self.data.copies]

    def scores_by_cluster(self, beta: Floats) -> Floats:
        """Clusters × parameters."""
        rows = len(self.clusters)
        return sparse.csc_array((np.ones(rows), self.clusters, np.arange(rows + 1))) @ self.likelihood.scores(beta)

    @cached_property
    def cluster_scores(self) -> Floats:
        return self.scores_by_cluster(self.beta)


def _starting_values(start: Any, names: pd.Index) -> Floats:
    if isinstance(start, Mapping | pd.Series):
        if strays := [name for name in dict(start) if name not in names]:
            raise ModelError(unknown("coefficient", strays[0], names))
        start = [dict(start).get(name, 0.0) for name in names]
    try:
        values = np.atleast_1d(np.asarray(start, float))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ModelError(f"start needs a finite number for each of {listing(names)}, but is {start!r}.")
    return values
