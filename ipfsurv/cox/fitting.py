"""`cox`, and the four treatments of ties side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ipfsurv.cox.data import CoxData
from ipfsurv.cox.model import CoxModel, Settings
from ipfsurv.cox.result import TIES, CoxFit
from ipfsurv.cube.records import Plan
from ipfsurv.errors import ModelError, check_choice
from ipfsurv.formula.parsing import Formula
from ipfsurv.io.options import as_names
from ipfsurv.results.convergence import check_iteration_options, warn_of
from ipfsurv.results.protocols import internals
from ipfsurv.results.summary import Result, Summary
from ipfsurv.solvers import newton


def cox(
    records: Any,
    model: Any,
    *,
    time: str,
    event: str,
    ties: str = "efron",
    risk: str = "exponential",
    entry: str | None = None,
    strata: str | Sequence[str] | None = None,
    weights: str | None = None,
    offset: str | None = None,
    cluster: str | None = None,
    event_values: Any = None,
    missing: str = "drop",
    start: Any = None,
    tolerance: float = newton.TOLERANCE,
    max_iterations: int = newton.MAX_ITERATIONS,
) -> CoxFit:
    """Cox regression. In the model, the time column stands for time itself: "x + x:log(days)".

    ties: "efron", "breslow", "discrete" (Cox's) or "marginal" (Kalbfleisch and Prentice's).
    risk: "exponential" for exp(β′z), or "linear" for 1 + β′z.
    weights: how many people each row stands for. For sampling weights, also give `cluster`.
    start: starting coefficients, as a list or by name. With max_iterations=0 the model is evaluated there.
    """
    if str(ties).lower() == "exact":
        raise ModelError(
            "ties='exact' is ambiguous. R's exact is Cox's discrete likelihood (SAS: DISCRETE): use ties='discrete'. "
            "SAS's EXACT is Kalbfleisch and Prentice's marginal likelihood: use ties='marginal'."
        )
    check_choice("ties", ties, list(TIES))
    check_choice("risk", risk, ("exponential", "linear"))
    check_iteration_options(tolerance, max_iterations, least=0)
    plan = Plan(time, event, entry=entry, weights=weights, event_values=event_values, missing=missing)
    data = CoxData(
        records, Formula.parse(model), plan, as_names(strata), offset, cluster, ties in ("discrete", "marginal")
    )
    fitted = CoxModel.of(data, data.formula, Settings(ties, risk, tolerance, max_iterations), start)
    warn_of(fitted.status, fitted.notes())
    return CoxFit(fitted)


@dataclass(frozen=True, eq=False, repr=False)
class TiesComparison(Result):
    """One model under each treatment of ties. `fits` holds them by name."""

    fits: Mapping[str, CoxFit]

    def coefficients(self, *, reference: Mapping[str, Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        tables = {ties: fit.coefficients(reference=reference, level=level) for ties, fit in self.fits.items()}
        names = next(iter(tables.values())).index
        order = pd.MultiIndex.from_product([names, list(tables)], names=["name", "ties"])
        return pd.concat(tables).swaplevel().reindex(order)

    def statistics(self) -> pd.DataFrame:
        rows = [(fit.deviance, fit.aic, fit.bic, fit.status, TIES[ties]) for ties, fit in self.fits.items()]
        return pd.DataFrame(
            rows, pd.Index(list(self.fits), name="ties"), ["deviance", "aic", "bic", "status", "method"]
        )

    def summary(self, *, reference: Mapping[str, Any] | None = None, level: float = 0.95) -> Summary:
        first = next(iter(self.fits.values()))
        note = "Under discrete ties the ratios are odds ratios. Likelihoods do not compare across treatments of ties."
        tables = {
            f"Ratios, with {100 * level:.4g}% intervals": self.coefficients(reference=reference, level=level),
            "Fit (deviance is −2 log L)": self.statistics(),
        }
        return Summary(
            f"Four treatments of ties: {first.model}", {"Data": internals(first).data.describe()}, tables, [note]
        )


def compare_ties(records: Any, model: Any, **options: Any) -> TiesComparison:
    """Fit one model under all four treatments of ties. The options are those of `cox`."""
    if "ties" in options:
        raise ModelError("compare_ties fits every treatment of ties, so it takes no ties=.")
    return TiesComparison({ties: cox(records, model, ties=ties, **options) for ties in TIES})
