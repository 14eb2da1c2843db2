"""What the likelihoods of rows share: the absorbed term is fitted by an IPF step inside each of Newton's."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.regression.design import Design
from ipfsurv.solvers.regression.eliminated import Diagonal
from ipfsurv.solvers.regression.gram import Gram
from ipfsurv.solvers.regression.information import Information, floors_of

NEVER = -1e4
"""Stands for the log hazard of an absorbed cell without deaths; its exponential is exactly 0."""


class HazardLikelihood(ABC):
    design: Design
    observed: Floats
    """The sum of each column of the design over the deaths."""
    unit: float
    """What one death weighs."""

    @abstractmethod
    def absorbed_totals(self, parameters: Floats) -> Floats:
        """The deaths expected in each cell of the absorbed term."""

    @abstractmethod
    def derivatives(self, parameters: Floats) -> tuple[float, Floats, Gram]:
        """The log-likelihood (less a constant for any offset or standard), its score and its information."""

    @abstractmethod
    def expected(self, parameters: Floats) -> Floats:
        """Each row's expected deaths, times its weight."""

    @abstractmethod
    def meat(self, parameters: Floats, clusters: Ints) -> Any:
        """The sum of squares of the clusters' scores."""

    def profiled(self, parameters: Floats, skip: Mask | None = None) -> newton.Point[Information] | None:
        """The objective after an IPF step on the absorbed term."""
        wanted = self.observed[: self.design.absorbed]
        parameters = parameters.copy()
        absorbed = parameters[: len(wanted)]
        with np.errstate(all="ignore"):
            absorbed[:] = np.where(wanted > 0, absorbed + np.log(wanted / self.absorbed_totals(parameters)), NEVER)
            if not np.isfinite(absorbed).all():
                return None
            value, score, gram = self.derivatives(parameters)
        if not (np.isfinite(value) and gram.finite):
            return None
        return newton.Point(parameters, value, score, self.information(gram, score, skip))

    def information(self, gram: Gram, score: Floats, skip: Mask | None = None) -> Information:
        floors = floors_of(gram.corner.diagonal(), score[self.design.absorbed :], self.unit)
        return Information(Diagonal(gram.diagonal), gram.cross, gram.corner, floors, skip)
