"""The result of `rake_weights`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipfsurv.errors import plural
from ipfsurv.raking.result import Verdict
from ipfsurv.results.summary import Result, Summary, number, outcome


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
        By `margin` and `level`: the number of `respondents`, and their weight `before`, as a `target`, and `after`.
    status : {"converged", "boundary", "infeasible", "iteration limit"}
        "boundary" is solved, with some weights forced to zero. "infeasible" is proved: no weights within the bounds
        meet the targets, and those given are a compromise.
    iterations : int
        Steps of Newton's method.
    bounds : tuple of float
        The least and the greatest ratio allowed.
    notes : list of str
        What was left out, adjusted or not met.
    """

    weights: pd.Series
    ratios: pd.Series
    margins: pd.DataFrame
    status: Verdict
    iterations: int
    bounds: tuple[float, float]
    notes: list[str]
    _source_of_total: str

    @property
    def converged(self) -> bool:
        """Whether every target is met within the tolerance."""
        return self.status in ("converged", "boundary")

    @property
    def effective_sample_size(self) -> float:
        """Kish's (Σw)² / Σw²: the size of a sample with equal weights that would be as precise."""
        return float(1 / ((self.weights / self.weights.sum()) ** 2).sum())

    @property
    def design_effect(self) -> float:
        """Kish's n Σw² / (Σw)², over the n respondents who took part. It knows nothing of strata or clusters."""
        return int(self.ratios.count()) / self.effective_sample_size

    @property
    def at_bounds(self) -> tuple[int, int]:
        """How many respondents are at the lower bound, and how many at the upper."""
        lower, upper = (int(np.isclose(self.ratios, bound, rtol=1e-9, atol=0).sum()) for bound in self.bounds)
        return lower, upper

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        weights, verdict = self.weights[self.ratios.notna().to_numpy()], outcome(self.converged, self.iterations)
        verdicts = {"infeasible": "infeasible", "boundary": f"{verdict}, on the boundary"}
        of_rows = f" of {plural(len(self.weights), 'row')}" if len(weights) < len(self.weights) else ""
        source = f", {self._source_of_total}" if self.converged else ""
        facts = {
            "Respondents": f"{len(weights):,}{of_rows}",
            "Outcome": verdicts.get(self.status, verdict),
            "Total weight": number(round(weights.sum(), 4)) + source,
            "Weights": f"{_range(weights)}; median {number(weights.median())}",
            "New / old weight": _range(self.ratios),
        }
        if self.bounds != (0, np.inf):
            pairs = zip(self.at_bounds, self.bounds, strict=True)
            facts["At the bounds"] = "; ".join(f"{count:,} at {bound:g}" for count, bound in pairs if bound < np.inf)
        facts["Design effect"] = f"{self.design_effect:.4f} (Kish)"
        facts["Effective sample size"] = f"{self.effective_sample_size:,.1f}"
        sums = self.margins[["before", "target", "after"]]
        shares = (100 * sums / sums.groupby("margin").transform("sum")).round(6).add_suffix(" %")
        table = pd.concat([self.margins["respondents"], shares, sums[["target", "after"]].round(4)], axis=1)
        return self._with_assumptions(Summary("Raked weights", facts, {"Margins": table}, self.notes))


def _range(values: pd.Series) -> str:
    return f"{number(values.min())} to {number(values.max())}"
