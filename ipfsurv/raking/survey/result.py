"""The result of `rake_weights`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipfsurv.errors import plural
from ipfsurv.raking.result import Verdict, outcome_text
from ipfsurv.results.summary import Result, Summary, number
from ipfsurv.solvers.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Weighted(Result):
    """Survey weights, as `rake_weights` gives them.

    Attributes
    ----------
    weights : pandas.Series
        One for each row, with the rows' index. NaN for a row that was left out for a missing value.
    ratios : pandas.Series
        New / old weight. NaN for a row that took no part.
    margins : pandas.DataFrame
        By any groups, `margin` and `level`: the number of `respondents`, and their weight `before`, as a `target`, and
        `after`.
    status : {"converged", "boundary", "infeasible", "iteration limit"}
        "boundary" is solved, with some weights forced to zero. "infeasible" is proved: no weights within the bounds
        meet the targets, and those given are a compromise. With groups, it is the worst of theirs.
    iterations : int
        Steps of Newton's method.
    bounds : tuple of float
        The least and the greatest ratio allowed.
    notes : list of str
        What was left out, adjusted or not met.
    groups : pandas.DataFrame or None
        With `by`, each group's `respondents`, `status`, `total`, `largest_over_mean` weight, `design_effect` and
        `effective_sample_size`.
    """

    weights: pd.Series
    ratios: pd.Series
    margins: pd.DataFrame
    status: Verdict
    iterations: int
    bounds: tuple[float, float]
    notes: list[str]
    _source_of_total: str
    groups: pd.DataFrame | None = None
    _cap: float | None = None
    _at_cap: int = 0

    @property
    def converged(self) -> bool:
        """Whether every target is met within the tolerance."""
        return self.status in ("converged", "boundary")

    @property
    def effective_sample_size(self) -> float:
        """Kish's (Σw)² / Σw²: the size of a sample with equal weights that would be as precise."""
        return int(self.ratios.count()) / self.design_effect

    @property
    def design_effect(self) -> float:
        """Kish's n Σw² / (Σw)², over the n respondents who took part. It knows nothing of strata or clusters."""
        return design_effect_of(self._weights_in_use.to_numpy())

    @property
    def at_bounds(self) -> tuple[int, int]:
        """How many respondents are at the lower bound, and how many at the upper."""
        lower, upper = (int(np.isclose(self.ratios, bound, rtol=1e-9, atol=0).sum()) for bound in self.bounds)
        return lower, upper

    @property
    def _weights_in_use(self) -> pd.Series:
        return self.weights[self.ratios.notna().to_numpy()]

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        weights = self._weights_in_use
        of_rows = f" of {plural(len(self.weights), 'row')}" if len(weights) < len(self.weights) else ""
        source = f", {self._source_of_total}" if self.converged else ""
        facts = {
            "Respondents": f"{len(weights):,}{of_rows}",
            "Outcome": outcome_text(self.status, self.iterations),
            "Total weight": number(round(weights.sum(), 4)) + source,
            "Weights": f"{_range(weights)}; median {number(weights.median())}",
            "New / old weight": _range(self.ratios),
        }

        if self.bounds != (0, np.inf):
            pairs = zip(self.at_bounds, self.bounds, strict=True)
            facts["At the bounds"] = "; ".join(f"{count:,} at {bound:g}" for count, bound in pairs if bound < np.inf)
        if self._cap is not None:
            facts["At the cap"] = f"{self._at_cap:,} at {self._cap:g} times the mean weight"
        facts["Design effect"] = f"{self.design_effect:.4f} (Kish)"
        facts["Effective sample size"] = f"{self.effective_sample_size:,.1f}"

        tables = {} if self.groups is None else {"Groups": self.groups}
        tables["Margins"] = self._margins_with_shares()
        return self._with_assumptions(Summary("Raked weights", facts, tables, self.notes))

    def _margins_with_shares(self) -> pd.DataFrame:
        sums = self.margins[["before", "target", "after"]]
        totals = sums.groupby(level=list(range(sums.index.nlevels - 1))).transform("sum")
        shares = (100 * sums / totals).round(6).add_suffix(" %")
        return pd.concat([self.margins["respondents"], shares, sums[["target", "after"]].round(4)], axis=1)


def design_effect_of(weights: Floats) -> float:
    """Return Kish's n Σw² / (Σw)²."""
    return float(len(weights) * ((weights / weights.sum()) ** 2).sum())


def _range(values: pd.Series) -> str:
    return f"{number(values.min())} to {number(values.max())}"
