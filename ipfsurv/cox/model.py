"""One Cox model at its maximum, between the solver's coefficients and the user's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cox.data import CoxData
from ipfsurv.errors import ModelError, listing, unknown
from ipfsurv.formula.coding import Coding, Contrasts
from ipfsurv.formula.parsing import Formula
from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.cox.maximum import Maximum, find_maximum
from ipfsurv.solvers.cox.partial import PartialLikelihood
from ipfsurv.solvers.regression.estimate import Estimate
from ipfsurv.solvers.regression.existence import Limit
from ipfsurv.solvers.regression.information import Information


@dataclass(frozen=True)
class Settings:
    ties: str
    risk: str
    tolerance: float = newton.TOLERANCE
    max_iterations: int = newton.MAX_ITERATIONS


@dataclass(frozen=True, eq=False)
class CoxModel:
    data: CoxData
    settings: Settings
    coding: Coding
    contrasts: Contrasts
    likelihood: PartialLikelihood
    maximum: Maximum

    @classmethod
    def of(cls, data: CoxData, formula: Formula, settings: Settings, start: Any = None) -> "CoxModel":
        coding, likelihood = data.likelihood(formula, settings.ties, settings.risk)
        contrasts = coding.coefficients()
        first = (
            None
            if start is None
            else np.linalg.solve(contrasts.matrix.toarray(), _starting_values(start, contrasts.names))
        )
        maximum = find_maximum(likelihood, first, settings.max_iterations, settings.tolerance)
        return cls(data, settings, coding, contrasts, likelihood, maximum)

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
        return Estimate(self.beta, Limit.after_newton(information, self.beta, running, ignored), information)

    @cached_property
    def estimate(self) -> Estimate:
        if self.data.covariates.clusters is None:
            return self.plain_estimate
        return replace(self.plain_estimate, meat=self.meat(self.beta))

    def meat(self, beta: Floats) -> Floats:
        assert self.data.covariates.clusters is not None
        from scipy import sparse

        clusters = self.data.covariates.clusters[self.data.copies]
        members = sparse.csc_array((np.ones(len(clusters)), clusters, np.arange(len(clusters) + 1)))
        scores = members @ self.likelihood.scores(beta)
        return scores.T @ scores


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
