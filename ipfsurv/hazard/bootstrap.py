"""Goodness of fit where expected counts are too small for χ²: a note that says so, and a parametric bootstrap."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd

from ipfsurv.errors import ConvergenceWarning, ModelError, plural, show, silenced, warn
from ipfsurv.hazard.fitted_cells import FittedCells
from ipfsurv.hazard.model import HazardModel
from ipfsurv.results.summary import Result, Summary
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats, blocks
from ipfsurv.solvers.loglinear.replicates import Refitter

Sampling = Literal["poisson", "multinomial"]

_STATISTICS = {"g2": ("G²", "deviance"), "pearson": ("Pearson", "pearson")}
_STATISTICS |= {"freeman_tukey": ("Freeman-Tukey", "freeman-tukey")}
"""Each one's name in print, and the deviates whose squares it sums."""
_TIED = 1e-7
"""Statistics that differ by less, or by a smaller share, are equal but for rounding and convergence."""
_CELLS_AT_A_TIME = 1 << 18
"""Over all the tables that are refitted together. So few stay in the cache."""
_MOST_CELLS_TOGETHER = 1 << 16
"""In a larger table the time goes on arithmetic, not on Python, and a fit on its own needs fewer sweeps."""


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapTest(Result):
    """Tests of fit against tables drawn from the fitted model, as `HazardFit.bootstrap_test` gives them.

    Attributes
    ----------
    model : str
        The formula.
    table : pandas.DataFrame
        For G², Pearson and Freeman-Tukey: the `statistic`, its `p_value`, the `monte_carlo_se` of that, and the
        `chi_square_p_value` that it replaces.
    simulated : pandas.DataFrame
        `g2`, `pearson` and `freeman_tukey` in each replicate. NaN where its fit did not converge.
    sampling : {"poisson", "multinomial"}
        How the tables were drawn.
    seed : int
        Of the random numbers.
    """

    model: str
    table: pd.DataFrame
    simulated: pd.DataFrame
    sampling: Sampling
    seed: int

    @property
    def replicates(self) -> int:
        """The tables that the p-values rest on."""
        return int(self.simulated["g2"].count())

    @property
    def p_value(self) -> float:
        """Of G²: (1 + the replicates with one as large) / (1 + the replicates)."""
        return float(self.table["p_value"].loc["G²"])

    @property
    def pearson_p_value(self) -> float:
        """Of Pearson's χ²."""
        return float(self.table["p_value"].loc["Pearson"])

    @property
    def freeman_tukey_p_value(self) -> float:
        """Of the Freeman-Tukey statistic."""
        return float(self.table["p_value"].loc["Freeman-Tukey"])

    @property
    def monte_carlo_se(self) -> float:
        """The standard error of `p_value` from one seed to another. `table` has those of the others."""
        return float(self.table["monte_carlo_se"].loc["G²"])

    def summary(self) -> Summary:
        """What printing the test shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        drawn = "Poisson counts with the same exposure" if self.sampling == "poisson" else "multinomial, with its total"
        facts = {"Replicates": f"{self.replicates:,}, each refitted (seed {self.seed})"}
        facts["Sampling"] = f"from the fitted table: {drawn}"
        notes = _unconverged(self)
        if self.sampling == "poisson":
            notes.append(
                "The bootstrap holds exposure fixed. Where cells have only a few people, many of whom die, its "
                "p-values are too small, as are those of χ²: merge levels, or compare nested models."
            )
        if (self.table["p_value"] == 1 / (1 + self.replicates)).any():
            notes.append(f"With {plural(self.replicates, 'replicate')}, no p-value is below 1/{self.replicates + 1:,}.")
        return Summary(f"Parametric bootstrap of goodness of fit: {self.model}", facts, {"": self.table}, notes)


def _unconverged(test: BootstrapTest) -> list[str]:
    if not (count := len(test.simulated) - test.replicates):
        return []
    return [f"The fit did not converge in {count:,} of {plural(len(test.simulated), 'replicate')}, which are left out."]


def bootstrap_test(model: HazardModel, replicates: int, seed: int) -> BootstrapTest:
    for name, value, least in (("replicates", replicates, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise ModelError(f"{name} must be a whole number, {least} or more, but is {show(value)}.")
    goodness = model.goodness
    if obstacle := _obstacle(model):
        raise ModelError(f"There is no bootstrap test of {model.text!r}: {obstacle}")
    keeps_total = goodness.data.is_contingency and not model.settings.excess
    sampling: Sampling = "multinomial" if keeps_total else "poisson"
    cells = FittedCells(model)
    tables = _drawn(cells, sampling, replicates, np.random.default_rng(seed))
    with silenced():
        statistics = np.vstack(list(_statistics(cells, tables, is_log_linear=not model.settings.excess)))
    simulated = pd.DataFrame(statistics, columns=list(_STATISTICS)).rename_axis("replicate")
    observed = np.array([goodness.g2, goodness.pearson, goodness.freeman_tukey])
    table = _tests(observed, simulated.dropna().to_numpy())
    table["chi_square_p_value"] = [goodness.p_value(statistic) for statistic in observed]
    test = BootstrapTest(model.text, table, simulated, sampling, int(seed))
    for note in _unconverged(test):
        warn(note, ConvergenceWarning)
    return test


def _obstacle(model: HazardModel) -> str:
    """Why tables drawn from the fit would not be like the data. Empty if they would."""
    if model.data.amounts is not None:
        return "claims by amounts are not counts. Test the fit by lives, to cube[['deaths', 'exposure']]."
    if model.settings.dispersion is not None:
        return "dispersion= says that the counts are not Poisson, and leaves none to draw. Fit without it."
    if model.robust:
        return "it would draw independent counts, which those in a cluster are not. Fit without cluster=."
    if model.kind == "at risk":
        return "with breaks='deaths', the deaths themselves made the cells. Tabulate with a list of breaks."
    deaths = model.goodness.data.deaths.ravel()
    if any(np.abs(deaths[part] - np.rint(deaths[part])).max() > 1e-6 for part in blocks(len(deaths))):
        return "it draws whole numbers, and these counts have fractions. Fit the counts without their weights."
    if not model.converged and model.status != "infinite":
        return "the fit has not converged. Raise max_iterations."
    if model.goodness.df <= 0:
        return "it has no degrees of freedom, so it fits every table exactly. Fit a smaller model."
    return ""


def _drawn(cells: FittedCells, sampling: Sampling, replicates: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Cells × tables, some tables at a time. A cell that is fitted as zero is zero in all of them."""
    data = cells.counts
    levels = data.cells.levels(cells.positions)
    # By name, so that the order of the dimensions does not change what a seed gives.
    order = np.lexsort([levels[axis] for axis in np.argsort(data.names)[::-1]])
    expected, total, back = cells.expected[order], round(data.total_deaths), np.argsort(order)
    for part in blocks(replicates, _CELLS_AT_A_TIME // len(expected)):
        count = part.stop - part.start
        if sampling == "poisson":
            tables = rng.poisson(expected, (count, len(expected)))
        else:
            tables = rng.multinomial(total, expected / expected.sum(), count)
        yield np.ascontiguousarray(tables.T[back], float)


def _statistics(cells: FittedCells, tables: Iterator[Floats], *, is_log_linear: bool) -> Iterator[Floats]:
    """Tables × statistics, each table against its own fit."""
    refitter = None
    if is_log_linear and len(cells.positions) <= _MOST_CELLS_TOGETHER:
        refitter = Refitter(cells.expected, cells.rows(slice(None)), cells.margins())
    for deaths in tables:
        fitted, converged = np.empty(deaths.shape), np.zeros(deaths.shape[1], bool)
        if refitter is not None:
            fitted, converged = refitter.fit(deaths)
        for table in np.flatnonzero(~converged):
            fitted[:, table] = cells.refit(deaths[:, table])
        squares = (poisson.deviates(kind, deaths, fitted) ** 2 for _, kind in _STATISTICS.values())
        yield np.column_stack([values.sum(axis=0) for values in squares])


def _tests(observed: Floats, simulated: Floats) -> pd.DataFrame:
    count = len(simulated) or np.nan
    exceedances = np.sum(simulated >= observed - _TIED * np.maximum(observed, 1), axis=0)
    p_values = (1 + exceedances) / (1 + count)
    columns = {"statistic": observed, "p_value": p_values, "monte_carlo_se": np.sqrt(p_values * (1 - p_values) / count)}
    return pd.DataFrame(columns, pd.Index([name for name, _ in _STATISTICS.values()], name="test"))


def sparse_note(model: HazardModel) -> list[str]:
    """By Cochran's rule, χ² needs every expected count to be at least 1, and four in five to be at least 5."""
    if not model.has_goodness or model.goodness.df <= 0:
        return []
    expected = model.goodness.counts[1]
    cells = int(np.count_nonzero(expected > 0))
    under_1, under_5 = (cells - np.count_nonzero(expected >= least) for least in (1, 5))
    if not under_1 and 5 * under_5 <= cells:
        return []
    tiny = f", and below 1 in {under_1:,}" if under_1 else ""
    note = (
        f"The expected count is below 5 in {under_5:,} of {plural(cells, 'cell')}{tiny}, so χ² may give poor p-values "
        "for G², Pearson and Freeman-Tukey."
    )
    advice = "Merge levels to test the fit." if _obstacle(model) else "bootstrap_test() (--bootstrap) simulates them."
    return [f"{note} {advice}"]
