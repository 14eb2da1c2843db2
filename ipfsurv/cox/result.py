"""The result of `cox`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cox import diagnostics
from ipfsurv.cox.baseline import Baseline
from ipfsurv.cox.model import CoxModel
from ipfsurv.cox.poisson_form import PoissonForm, poisson_form
from ipfsurv.cube.dimension import Dimension, labelled
from ipfsurv.errors import ModelError, check_choice, listing, plural
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Formula
from ipfsurv.formula.transforms import Levels
from ipfsurv.results.coefficients import ModelFit
from ipfsurv.results.convergence import unfinished
from ipfsurv.results.curves import Accumulated, Curves, check_times, log_band
from ipfsurv.results.identity import Identity
from ipfsurv.results.summary import Summary, chi_square, number, outcome
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.cox.maximum import profile_limit
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.solvers.regression.estimate import Estimate

TIES = {
    "breslow": "Breslow's, also Peto's (SAS: BRESLOW; R: breslow)",
    "efron": "Efron's (SAS: EFRON; R: efron)",
    "discrete": "Cox's discrete (SAS: DISCRETE; R: exact)",
    "marginal": "Kalbfleisch and Prentice's marginal (SAS: EXACT; R: none)",
}


@dataclass(frozen=True, eq=False, repr=False)
class CoxFit(ModelFit, Curves):
    """A Cox model. Costly results come on first use."""

    _solved: CoxModel

    @property
    def ties(self) -> str:
        return self._solved.settings.ties

    @property
    def risk(self) -> str:
        return self._solved.settings.risk

    @property
    def status(self) -> str:
        status = self._solved.maximum.status
        if self._solved.settings.max_iterations == 0:
            return "evaluated"
        return "aliased" if status == "converged" and self._solved.dependent.any() else status

    @property
    def converged(self) -> bool:
        """Whether the score is within tolerance at finite coefficients."""
        return self._solved.maximum.status == "converged"

    @property
    def iterations(self) -> int:
        return self._solved.maximum.regression.run.iterations

    @property
    def loglik(self) -> float:
        return self._solved.maximum.regression.run.last.value

    @property
    def null_loglik(self) -> float:
        return self._solved.null.value

    @property
    def deviance(self) -> float:
        """−2 log L."""
        return -2 * self.loglik

    @property
    def n_parameters(self) -> int:
        return int((~self._solved.dependent).sum())

    @property
    def deaths(self) -> float:
        return float(self._solved.data.sets.deaths.sum())

    @property
    def tied_share(self) -> float:
        """The share of deaths that are at the same time as another in their stratum."""
        sets = self._solved.data.sets
        return float(sets.deaths[sets.counts > 1].sum() / sets.deaths.sum())

    @property
    def ledger(self) -> pd.DataFrame:
        return self._solved.data.ledger.frame("in the fit")

    @property
    def score(self) -> pd.Series:
        score = self._solved.maximum.regression.run.last.score @ self._solved.to_user
        return pd.Series(score, self._contrasts.names, name="score")

    @property
    def trace(self) -> pd.DataFrame:
        """Each iteration: the log-likelihood, score′ information⁻¹ score, halvings of the step, and coefficients."""
        steps, contrasts = self._solved.maximum.regression.run.trace, self._contrasts
        rows = [(step.value, step.decrement, step.halvings, *contrasts.matrix @ step.at) for step in steps]
        return pd.DataFrame(rows, columns=["loglik", "decrement", "halvings", *contrasts.names]).rename_axis(
            "iteration"
        )

    @cached_property
    def concordance(self) -> float:
        """Harrell's C, within strata."""
        return diagnostics.concordance(self._solved)

    def coefficients(self, *, reference: Mapping[str, Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        """As for `fit`. With linear risk the `ratio` is 1 + β; under discrete ties it is an odds ratio."""
        table = super().coefficients(reference=reference, level=level)
        if self.risk != "linear":
            return table
        if reference:
            raise ModelError(
                "With linear risk the reference level is part of the model. Reorder the categories, and refit."
            )
        ratio, reach = 1 + table["estimate"], critical_value(level) * table["se"]
        return table.assign(ratio=ratio, lower=ratio - reach, upper=ratio + reach)

    def profile_intervals(self, *, level: float = 0.95) -> pd.DataFrame:
        """Likelihood limits `lower` and `upper` for each coefficient, on the scale of its `estimate`."""
        if self._robust or self.status not in ("converged", "aliased", "infinite"):
            raise ModelError("Profile intervals need a fit at its maximum, of independent records (no cluster=).")
        drop, rows = critical_value(level) ** 2 / 2, []
        for value, functional in zip(self._values(self._contrasts), self._contrasts.matrix.toarray(), strict=True):
            limits = (
                value
                if np.isnan(value) or value * side == np.inf
                else profile_limit(self._solved.likelihood, self._solved.maximum, functional, drop, side)
                for side in (-1, 1)
            )
            rows.append((value, *limits))
        return pd.DataFrame(rows, self._contrasts.names, ["estimate", "lower", "upper"])

    def tests(self) -> pd.DataFrame:
        """The likelihood-ratio, Wald and score tests that all coefficients are zero."""
        return diagnostics.global_tests(self._solved)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Per record: "martingale", "deviance", "cox-snell", and by coefficient "score" and "dfbeta". Per death, by
        coefficient: "schoenfeld" and "scaled-schoenfeld"."""
        return diagnostics.residuals(self._solved, kind)

    def proportional_hazards_test(self, *, transform: str = "km") -> pd.DataFrame:
        """For each term, and all: does its effect change with "km", "rank", "identity" or "log" of time?"""
        return diagnostics.proportional_hazards_test(self._solved, transform)

    def convexity_test(self, lowest: int | None = None, highest: int | None = None) -> diagnostics.ConvexityTest:
        """Arjas and Venzon's test on this many subjects at each end; by default the tie groups nearest a quarter."""
        return diagnostics.convexity_test(self._solved, lowest, highest)

    def poisson_form(self) -> PoissonForm:
        return poisson_form(self._solved)

    def baseline_survival(self, times: Any = None, *, at: str = "zero", extrapolate: bool = False) -> xr.DataArray:
        """In each stratum, with the model's columns at "zero" or at their "means", and no offset."""
        check_choice("at", at, ("zero", "means"))
        values = self._clock[1] if times is None else check_times(times)
        found = self._baseline.at_origin(values, at, extrapolate)
        dims = [*found.dims, Dimension(self._clock[0], pd.Index(values))]
        return labelled(np.exp(-found.cumulative), dims, "survival").assign_attrs(at=at)

    @cached_property
    def _baseline(self) -> Baseline:
        return Baseline(self._solved)

    @property
    def _clock(self) -> tuple[str, Floats]:
        return self._solved.data.time, np.unique(self._solved.data.sets.times)

    def _accumulate(self, times: Floats, at: Any, extrapolate: bool, errors: bool) -> Accumulated:
        return self._baseline.at_covariates(times, at, extrapolate, errors)

    def _crossings(self, target: float, at: Any, z: float, extrapolate: bool) -> tuple[Any, Floats, Floats, Floats]:
        times = self._clock[1]
        found = self._accumulate(times, at, True, True)
        low, high = log_band(found.cumulative, divide(found.se, found.cumulative), z)
        reached = [values >= target for values in (found.cumulative, high, low)]
        estimate, lower, upper = (np.where(hit.any(axis=1), times[hit.argmax(axis=1)], np.nan) for hit in reached)
        return found.dims, estimate, lower, upper

    @property
    def _coding(self) -> Coding:
        return self._solved.coding

    @property
    def _estimate(self) -> Estimate:
        return self._solved.estimate

    @property
    def _aliased_columns(self) -> Mask:
        return self._solved.aliased

    @property
    def _robust(self) -> bool:
        return self._solved.data.covariates.clusters is not None

    @cached_property
    def _identity(self) -> Identity:
        return self._solved.data.identity(self.ties, self.risk)

    def _refit(self, formula: Formula) -> "CoxFit":
        kept = Formula.of(term for term in self._coding.terms if formula.has(term))
        return CoxFit(CoxModel.of(self._solved.data, kept, self._solved.settings))

    def _errors(self, functionals: Any, values: Floats) -> Floats:
        maximum = self._solved.maximum
        invalid = maximum.status == "boundary" or (maximum.status != "infinite" and maximum.drifted.any())
        return super()._errors(functionals, values) * (np.nan if invalid else 1)

    def _log_ratio(self, columns: Mapping[str, Levels | Floats], given: set[str]) -> tuple[Floats, Any]:
        strata = [columns[name] for name in self._solved.data.strata_names]
        if any(isinstance(levels, Levels) and np.ptp(levels.codes) for levels in strata):
            raise ModelError("Strata have baselines of their own, so there is no hazard ratio between them.")
        if self.risk != "linear":
            return super()._log_ratio(columns, given)
        if absent := [name for name in self._coding.formula.columns if name not in given]:
            raise ModelError(f"With linear risk a ratio depends on every covariate. Also give {listing(absent)}.")
        rows = self._coding.design.dense(self._coding.data(columns), 2)
        with np.errstate(invalid="ignore", divide="ignore"):
            eta, gradient = self._solved.likelihood.risk_function(rows, self._solved.beta)
        return -np.diff(eta), -np.diff(gradient, axis=0)

    def _notes(self) -> list[str]:
        leads = {
            "aliased": "The information matrix is singular.",
            "infinite": "The estimate is unbounded." if self.risk == "linear" else "The likelihood is monotone.",
            "boundary": "The estimate is on the boundary, where some record's linear risk 1 + β′z is zero. Standard "
            "errors do not apply there.",
        }
        lead = [leads[self.status]] if self.status in leads else unfinished(self.status, self.iterations)
        return lead + (self._estimate_notes() if self.status != "converged" else [])

    def _data_fact(self) -> str:
        data = self._solved.data
        strata = "" if data.strata is None else f" in {len(data.strata):,} strata of {data.strata.name}"
        deaths = f"{number(self.deaths)} deaths, {self.tied_share:.1%} of them tied"
        return f"{plural(len(data.index), 'record')}{strata}; {deaths}"

    def summary(self, *, reference: Mapping[str, Any] | None = None, level: float = 0.95) -> Summary:
        newton = f"Newton's method; {outcome(self.converged, self.iterations)}"
        facts = {
            "Data": self._data_fact(),
            "Ties": TIES[self.ties],
            "Method": "evaluated at the given coefficients" if self.status == "evaluated" else newton,
            "Log-likelihood": self._likelihood_fact(),
        }
        if self.risk == "linear":
            facts["Relative risk"] = "linear, 1 + β′z"
        if self._robust:
            facts["Standard errors"] = "cluster-robust"
        tables = {}
        if self._coding.design.width:
            for name, test in self.tests().iterrows():
                facts[f"{name[0].upper()}{name[1:]} test"] = chi_square(*test)
            facts |= {"Concordance": number(self.concordance)} | self._reference_fact(reference)
            ratios = "Odds ratios" if self.ties == "discrete" else "Hazard ratios"
            tables[f"{ratios}, with {100 * level:.4g}% intervals"] = self._marked_coefficients(reference, level)
        return Summary(f"Cox regression: {self.model}", facts, tables, self._notes())
