"""What other rooms may rely on behind a public result.

A result shows users only its documented members, and keeps the rest in one inner object. Plots, comparison and the
actuarial code ask for that with `internals`, and then use the members written down here.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy import sparse

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import Ledger
from ipfsurv.errors import EstimateWarning, warn
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.contrasts import Contrasts, contrasts_of
from ipfsurv.formula.parsing import Formula
from ipfsurv.formula.transforms import Columns
from ipfsurv.results.identity import Identity
from ipfsurv.results.summary import Result
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.regression.estimate import Estimate

_ROUNDING = 1e-12
"""A standardised covariate that is no further than this from another value is the same value."""


def marks(estimate: Estimate, gradients: Any, rounding: float = _ROUNDING) -> Floats:
    """For log hazards or log ratios, given their gradients by the parameters: 0 for each that is finite, else −inf,
    inf or NaN. Add it to the value."""
    if estimate.limit.determines_all:
        return np.zeros(gradients.shape[0])
    gradients = sparse.csr_array(gradients)
    gradients = sparse.csr_array(gradients.multiply(abs(gradients) > rounding))
    if estimate.limit.rests_on_aliased(gradients).any():
        warn(
            "The model has aliased columns, which vary together in the data and do not in what was asked for. Their "
            "separate effects are unknown, so the result is NaN there. Leave out those in fit.aliased.",
            EstimateWarning,
        )
    return estimate.marks(gradients)


Inner = TypeVar("Inner", covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class WithInternals(Result, Generic[Inner]):
    """A result that a function of the package makes. Users do not construct one."""

    _inner: Inner


def internals(result: WithInternals[Inner]) -> Inner:
    return result._inner  # noqa: SLF001


@dataclass(frozen=True, eq=False)
class Accumulated:
    """Arrays of curves × times. `dims` lay out the curves."""

    dims: Sequence[Dimension]
    cumulative: Floats
    se: Floats | None = None
    """Of the cumulative hazard, if it was asked for."""
    hazard: tuple[Floats, Floats] | None = None
    """The hazard itself, and the standard error of its logarithm."""


class CurveSource(Protocol):
    """The cumulative hazard of a fit, for the covariates in the rows of `at` or for every group."""

    @property
    def time_name(self) -> str: ...

    @property
    def change_times(self) -> Floats:
        """The times at which the hazard changes."""

    @property
    def origin(self) -> float:
        """The time at which curves begin."""

    @property
    def jumps(self) -> bool:
        """Whether the hazard is all at the death times, so that curves are steps."""

    def accumulate(self, times: Floats, at: Any, extrapolate: bool, errors: bool) -> Accumulated: ...

    def crossings(self, target: float, at: Any, z: float, extrapolate: bool) -> tuple[Any, Floats, Floats, Floats]:
        """The curves' dimensions; and when the cumulative hazard, and then each of its bands, reach a target."""


class Candidate(ABC):
    """What a likelihood-ratio test or a search needs of a model at its maximum."""

    @property
    @abstractmethod
    def formula(self) -> Formula: ...

    @abstractmethod
    def trial(self, formula: Formula) -> "Candidate":
        """Another model on the same data, without warnings, and only as far as its likelihood."""

    @property
    @abstractmethod
    def status(self) -> str: ...

    @property
    @abstractmethod
    def loglik(self) -> float: ...

    @property
    @abstractmethod
    def deaths(self) -> float: ...

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The rank of the model, counting parameters that are infinite."""

    @property
    @abstractmethod
    def finite_rank(self) -> int:
        """The rank of the model where its hazard is not forced to zero."""

    @property
    @abstractmethod
    def robust(self) -> bool:
        """Whether errors are by clusters."""

    @property
    def dispersion(self) -> float:
        return 1.0

    @property
    def effective_parameters(self) -> float:
        """What the parameters are expected to add to twice the log-likelihood by chance alone."""
        return self.n_parameters

    @property
    def error_df(self) -> float | None:
        """The degrees of freedom of an estimated dispersion, which make tests t and F."""
        return None

    def goodness_of_fit(self) -> dict[str, float]:
        """`g2`, `df` and `p_value`, where there are cells."""
        return {}

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.effective_parameters

    @property
    def bic(self) -> float:
        return -2 * self.loglik + float(np.log(max(self.deaths, 1))) * self.effective_parameters

    @property
    def text(self) -> str:
        return self.formula.text


class FittedModel(Candidate):
    """Any regression at its maximum: a hazard model on cells or on records, or a Cox model."""

    coding: Coding

    @property
    def formula(self) -> Formula:
        return self.coding.formula

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @property
    @abstractmethod
    def iterations(self) -> int: ...

    @abstractmethod
    def rank_where_positive(self, smaller: "FittedModel") -> int:
        """The rank of this model where one that is nested in it has not forced the hazard to zero."""

    @property
    @abstractmethod
    def ledger(self) -> Ledger: ...

    @property
    @abstractmethod
    def estimate(self) -> Estimate: ...

    @property
    @abstractmethod
    def aliased(self) -> Mask:
        """The numeric columns of the design that earlier ones determine."""

    @property
    @abstractmethod
    def identity(self) -> Identity: ...

    @property
    @abstractmethod
    def curves(self) -> CurveSource: ...

    @abstractmethod
    def notes(self) -> list[str]:
        """What the fit warns of."""

    def cell_identity(self) -> Identity | None:
        """Where there are cells: theirs, by which a fit to records can be set beside one to their cube."""
        return None

    @cached_property
    def contrasts(self) -> Contrasts:
        """The coefficients against each factor's first level."""
        return contrasts_of(self.coding)

    def against(self, reference: Mapping[str, Any] | None) -> Contrasts:
        return contrasts_of(self.coding, reference) if reference else self.contrasts

    def values(self, contrasts: Contrasts) -> Floats:
        """±inf where a coefficient is infinite, and NaN where it is aliased or not estimable."""
        return self._usual_values if contrasts is self.contrasts else self._work_out(contrasts)

    @cached_property
    def _usual_values(self) -> Floats:
        return self._work_out(self.contrasts)

    def _work_out(self, contrasts: Contrasts) -> Floats:
        return np.where(contrasts.resting_on(self.aliased), np.nan, self.estimate.coefficients(contrasts.matrix))

    def errors(self, functionals: Any, values: Floats) -> Floats:
        """The standard error of each linear function of the parameters, given its value."""
        return self.estimate.errors(functionals, values)

    def predictors(self, available: Sequence[str]) -> list[str]:
        """The columns that a prediction reads, given those that the user has brought."""
        return self.formula.columns

    def linear_predictor(self, columns: Columns, count: int) -> tuple[Floats, Any]:
        """At each of some rows, and its gradient by the parameters."""
        rows = self.coding.design.rows(self.coding.data(columns), count)
        return rows @ self.estimate.parameters + marks(self.estimate, rows), rows

    def log_ratios(self, cells: Columns, against: Columns, count: int, given: set[str]) -> tuple[Floats, Any]:
        """Of the hazard in each of some rows to that in another, and their gradients. The user named `given`."""
        top, bottom = (self.coding.design.rows(self.coding.data(columns), count) for columns in (cells, against))
        return (top - bottom) @ self.estimate.parameters + marks(self.estimate, top - bottom), top - bottom
