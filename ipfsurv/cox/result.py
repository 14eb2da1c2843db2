"""The result of `cox`."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cox import diagnostics
from ipfsurv.cox.model import CoxModel
from ipfsurv.cox.poisson_form import PoissonForm, poisson_form
from ipfsurv.cube.dimension import Dimension, labelled
from ipfsurv.errors import ModelError, check_choice
from ipfsurv.results.coefficients import likelihood_fact, reference_fact, with_notes
from ipfsurv.results.curves import check_times
from ipfsurv.results.model_fit import ModelFit
from ipfsurv.results.summary import Summary, chi_square, number, outcome
from ipfsurv.solvers.cox.maximum import profile_limit
from ipfsurv.solvers.distributions import critical_value

TIES = {
    "breslow": "Breslow's, also Peto's (SAS: BRESLOW; R: breslow)",
    "efron": "Efron's (SAS: EFRON; R: efron)",
    "discrete": "Cox's discrete (SAS: DISCRETE; R: exact)",
    "marginal": "Kalbfleisch and Prentice's marginal (SAS: EXACT; R: none)",
}


class CoxFit(ModelFit[CoxModel]):
    """A Cox model, as `cox` gives it. Costly results come on first use."""

    @property
    def ties(self) -> str:
        """The treatment of tied deaths."""
        return self._inner.settings.ties

    @property
    def risk(self) -> str:
        """The form of the relative risk: "exponential" or "linear"."""
        return self._inner.settings.risk

    @property
    def null_loglik(self) -> float:
        """With every coefficient at zero."""
        return self._inner.null.value

    @property
    def deviance(self) -> float:
        """−2 log L."""
        return -2 * self.loglik

    @property
    def tied_share(self) -> float:
        """The share of deaths that are at the same time as another in their stratum."""
        return self._inner.data.tied_share

    @property
    def score(self) -> pd.Series:
        """The gradient of the log-likelihood at the estimate."""
        score = self._inner.maximum.regression.run.last.score @ self._inner.to_user
        return pd.Series(score, self._inner.contrasts.names, name="score")

    @property
    def trace(self) -> pd.DataFrame:
        """Each iteration: the log-likelihood, score′ information⁻¹ score, halvings of the step, and coefficients."""
        steps, contrasts = self._inner.maximum.regression.run.trace, self._inner.contrasts
        rows = [(step.value, step.decrement, step.halvings, *contrasts.matrix @ step.at) for step in steps]
        return pd.DataFrame(rows, columns=["loglik", "decrement", "halvings", *contrasts.names]).rename_axis(
            "iteration"
        )

    @cached_property
    def concordance(self) -> float:
        """Harrell's C, within strata."""
        return diagnostics.concordance(self._inner)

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
        if self._inner.robust or self.status not in ("converged", "aliased", "infinite"):
            raise ModelError("Profile intervals need a fit at its maximum, of independent records (no cluster=).")
        drop, rows = critical_value(level) ** 2 / 2, []
        for value, functional in zip(
            self._inner.values(self._inner.contrasts), self._inner.contrasts.matrix.toarray(), strict=True
        ):
            limits = (
                value
                if np.isnan(value) or value * side == np.inf
                else profile_limit(self._inner.likelihood, self._inner.maximum, functional, drop, side)
                for side in (-1, 1)
            )
            rows.append((value, *limits))
        return pd.DataFrame(rows, self._inner.contrasts.names, ["estimate", "lower", "upper"])

    def tests(self) -> pd.DataFrame:
        """The likelihood-ratio, Wald and score tests that all coefficients are zero."""
        return diagnostics.global_tests(self._inner)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Per record: "martingale", "deviance", "cox-snell", and by coefficient "score" and "dfbeta". Per death, by
        coefficient: "schoenfeld" and "scaled-schoenfeld"."""
        return diagnostics.residuals(self._inner, kind)

    def proportional_hazards_test(self, *, transform: str = "km") -> pd.DataFrame:
        """For each term, and all: does its effect change with "km", "rank", "identity" or "log" of time?"""
        return diagnostics.proportional_hazards_test(self._inner, transform)

    def convexity_test(self, lowest: int | None = None, highest: int | None = None) -> diagnostics.ConvexityTest:
        """Arjas and Venzon's test on this many subjects at each end; by default the tie groups nearest a quarter."""
        return diagnostics.convexity_test(self._inner, lowest, highest)

    def poisson_form(self) -> PoissonForm:
        return poisson_form(self._inner)

    def baseline_survival(self, times: Any = None, *, at: str = "zero", extrapolate: bool = False) -> xr.DataArray:
        """In each stratum, with the model's columns at "zero" or at their "means", and no offset."""
        check_choice("at", at, ("zero", "means"))
        values = self._inner.curves.change_times if times is None else check_times(times)
        found = self._inner.curves.at_origin(values, at, extrapolate)
        dims = [*found.dims, Dimension(self._inner.curves.time_name, pd.Index(values))]
        return labelled(np.exp(-found.cumulative), dims, "survival").assign_attrs(at=at)

    def summary(self, *, reference: Mapping[str, Any] | None = None, level: float = 0.95) -> Summary:
        newton = f"Newton's method; {outcome(self.converged, self.iterations)}"
        facts = {
            "Data": self._inner.data.describe(),
            "Ties": TIES[self.ties],
            "Method": "evaluated at the given coefficients" if self.status == "evaluated" else newton,
            "Log-likelihood": likelihood_fact(self._inner),
        }
        if self.risk == "linear":
            facts["Relative risk"] = "linear, 1 + β′z"
        if self._inner.robust:
            facts["Standard errors"] = "cluster-robust"
        tables = {}
        if self._inner.coding.design.width:
            for name, test in self.tests().iterrows():
                facts[f"{name[0].upper()}{name[1:]} test"] = chi_square(*test)
            facts |= {"Concordance": number(self.concordance)} | reference_fact(self._inner, reference)
            ratios = "Odds ratios" if self.ties == "discrete" else "Hazard ratios"
            table = self.coefficients(reference=reference, level=level)
            tables[f"{ratios}, with {100 * level:.4g}% intervals"] = with_notes(table, self._inner, reference)
        return Summary(f"Cox regression: {self.model}", facts, tables, self._inner.notes())
