"""What every regression result offers: named coefficients, their covariance, and information criteria."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, ModelError, listing, plural, unknown
from ipfsurv.formula.coding import Coding, Contrasts
from ipfsurv.formula.parsing import Formula, term_columns
from ipfsurv.formula.transforms import Levels
from ipfsurv.results.identity import Identity
from ipfsurv.results.summary import Result, number
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.distributions import critical_value, two_sided
from ipfsurv.solvers.regression.estimate import Estimate


def inference(estimate: Floats, se: Floats, level: float, df: float | None = None) -> dict[str, Floats]:
    """The columns of a table of log ratios. `lower` and `upper` bound the ratio."""
    with np.errstate(all="ignore"):
        z, reach = estimate / se, critical_value(level, df) * se
        ratios = {"ratio": np.exp(estimate), "lower": np.exp(estimate - reach), "upper": np.exp(estimate + reach)}
    return {"estimate": estimate, "se": se, "z": z, "p_value": two_sided(z, df)} | ratios


class ModelFit(Result):
    """`status` is "converged", "boundary", "aliased", "infinite", "iteration limit", "stalled" or "evaluated"."""

    @property
    @abstractmethod
    def status(self) -> str: ...

    @property
    @abstractmethod
    def _coding(self) -> Coding: ...

    @property
    @abstractmethod
    def _estimate(self) -> Estimate: ...

    @property
    @abstractmethod
    def _aliased_columns(self) -> Mask: ...

    @property
    @abstractmethod
    def _identity(self) -> Identity: ...

    @abstractmethod
    def _refit(self, formula: Formula) -> "ModelFit":
        """Another model on the same rows, started from this one, without warnings."""

    @property
    @abstractmethod
    def converged(self) -> bool: ...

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
    def _robust(self) -> bool: ...

    @property
    def _error_df(self) -> float | None:
        return None

    @property
    def model(self) -> str:
        return self._coding.formula.text

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """With the number of deaths as the sample size."""
        return -2 * self.loglik + float(np.log(max(self.deaths, 1))) * self.n_parameters

    @cached_property
    def _contrasts(self) -> Contrasts:
        return self._coding.coefficients()

    @cached_property
    def _usual_values(self) -> Floats:
        return self._work_out(self._contrasts)

    def _values(self, contrasts: Contrasts) -> Floats:
        return self._usual_values if contrasts is self._contrasts else self._work_out(contrasts)

    def _work_out(self, contrasts: Contrasts) -> Floats:
        return np.where(contrasts.resting_on(self._aliased_columns), np.nan, self._estimate.values(contrasts.matrix))

    def _against(self, reference: Mapping[str, Any] | None) -> Contrasts:
        return self._coding.coefficients(reference) if reference else self._contrasts

    def coefficients(self, *, reference: Mapping[str, Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        """By name: the log ratio `estimate`, `se`, `z`, `p_value`, and the `ratio` with its `lower` and `upper` limits.

        Each level is set against its factor's first, or the one named in `reference`. An estimate is ±inf where it
        is infinite, and NaN where it is aliased or not estimable.
        """
        contrasts = self._against(reference)
        values = self._values(contrasts)
        return pd.DataFrame(
            inference(values, self._errors(contrasts.matrix, values), level, self._error_df), contrasts.names
        )

    def _errors(self, functionals: Any, values: Floats) -> Floats:
        return self._estimate.errors(functionals, values)

    def covariance(self, *, reference: Mapping[str, Any] | None = None) -> pd.DataFrame:
        contrasts = self._against(reference)
        known = np.isfinite(self._errors(contrasts.matrix, self._values(contrasts)))
        matrix = np.where(np.outer(known, known), self._estimate.covariance(contrasts.matrix), np.nan)
        return pd.DataFrame(matrix, contrasts.names, contrasts.names)

    @property
    def aliased(self) -> tuple[str, ...]:
        """Coefficients of columns that are constant, or that the columns before them determine."""
        return tuple(self._contrasts.names[self._contrasts.resting_on(self._aliased_columns)])

    @property
    def infinite(self) -> tuple[str, ...]:
        return tuple(self._contrasts.names[np.isinf(self._values(self._contrasts))])

    @property
    def not_estimable(self) -> tuple[str, ...]:
        unknown_values = np.isnan(self._values(self._contrasts)) & ~self._contrasts.resting_on(self._aliased_columns)
        return tuple(self._contrasts.names[unknown_values])

    def hazard_ratio(self, cell: Mapping[str, Any], against: Mapping[str, Any], *, level: float = 0.95) -> pd.Series:
        """The hazard at one set of covariates over that at another, with the columns of `coefficients`.

        What neither names is the same in both, and may be left out only if the ratio does not depend on it.
        """
        coding = self._coding
        known = list(dict.fromkeys([*coding.formula.columns, *coding.dims]))
        if strays := [name for name in (*cell, *against) if name not in known]:
            raise DataError(unknown("covariate", strays[0], known))
        if lone := set(cell) ^ set(against):
            raise DataError(f"Give {listing(sorted(lone))} on both sides of the ratio.")
        differing = {name for name in cell if cell[name] != against[name]}
        needed = {name for term in coding.terms if term_columns(term) & differing for name in term_columns(term)}
        if absent := sorted(needed - set(cell)):
            raise ModelError(f"In this model the ratio depends on {listing(absent)}. Give its value on both sides.")
        given, _ = coding.read(pd.DataFrame([dict(cell), dict(against)]), list(cell))
        columns = {name: values[np.zeros(2, int)] for name, values in self._identity.sample.items()} | given
        value, functional = self._log_ratio(columns, set(cell))
        table = inference(value, self._errors(functional, value), level, self._error_df)
        return pd.Series({name: float(column[0]) for name, column in table.items()}, name="hazard ratio")

    def _log_ratio(self, columns: Mapping[str, Levels | Floats], given: set[str]) -> tuple[Floats, Any]:
        rows = self._coding.design.rows(self._coding.data(columns), 2)
        return self._estimate.values(rows[[0]] - rows[[1]]), rows[[0]] - rows[[1]]

    def _marked_coefficients(self, reference: Mapping[str, Any] | None, level: float) -> pd.DataFrame:
        table = self.coefficients(reference=reference, level=level).rename_axis(None)
        kinds = [self._against(reference).resting_on(self._aliased_columns), table["estimate"].isna()]
        notes = np.select([*kinds, np.isinf(table["estimate"])], ["aliased", "not estimable", "infinite"], "")
        return table.assign(note=notes) if any(notes) else table

    def _reference_fact(self, reference: Mapping[str, Any] | None) -> dict[str, str]:
        levels = [f"{n} {self._coding.dims[n].names()[i]}" for n, i in self._coding.references(reference).items()]
        return {"Reference levels": ", ".join(levels)} if levels else {}

    def _likelihood_fact(self) -> str:
        criteria = f"AIC {number(self.aic)}, BIC {number(self.bic)}"
        return f"{number(self.loglik)} with {plural(self.n_parameters, 'parameter')}; {criteria}"

    def _estimate_notes(self) -> list[str]:
        notes = []
        if self.aliased:
            notes.append(
                f"Aliased, and left out of the fit: {listing(self.aliased)}. Each is constant, or a combination of "
                "the columns before it."
            )
        if self.infinite:
            notes.append(
                f"Infinite: {listing(self.infinite)}. The likelihood keeps rising as each runs off; the other "
                "estimates are its limit."
            )
        if self.not_estimable:
            notes.append(f"Not estimable from these data: {listing(self.not_estimable)}.")
        return notes
