"""Whitehead's Poisson form of a Cox model: a table of counts whose log-linear fit has the same coefficients.

Each death time has its own cells, and its own parameter. Under Breslow's ties a cell is those at risk who share their
covariates, and its count is their deaths. Under discrete ties a cell is the subsets of the risk set, as large as the
deaths, that share a sum of covariates. Its count is 1 if the subset that died is among them, and otherwise 0.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb, log
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipfsurv.cox.model import CoxModel
from ipfsurv.errors import ModelError, SizeError
from ipfsurv.formula.parsing import Formula, term_text
from ipfsurv.results.summary import Result, Summary, number
from ipfsurv.solvers import newton, poisson
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.cox.partial import PartialLikelihood
from ipfsurv.solvers.cox.risk_sets import RiskSets
from ipfsurv.wording import option

MAX_CELLS = 2_000_000
"""The cells are listed in Python, which takes seconds at this size."""

_ROWS_PER_CELL = 25
"""Against that limit, this many rows of the risk sets count as one cell, since NumPy groups them."""
_CELLS_PER_EXTENSION = 20
"""Against that limit, each way to extend a subset by one group counts as this many cells."""
_RESOLUTION = 1e-13
"""Covariates are summed exactly, as whole multiples of this share of their largest value."""
_LEAST_UNIT = 1e-300
"""This keeps the unit above zero for a column that is all zeros."""
_BIN_WIDTH = 1e4 * np.pi
"""Sums that differ by rounding fall in one bin of this many units. With π, round numbers miss the bins' edges."""


@dataclass(frozen=True, eq=False, repr=False)
class PoissonForm(Result):
    """A Cox model as a table of counts, as `CoxFit.poisson_form` gives it.

    Attributes
    ----------
    deviance : float
        This is the deviance of the counts under the full model.
    df : int
        These are its degrees of freedom.
    table : pandas.DataFrame
        It gives `deviance` and `df` as the terms are added one by one to the death times (Whitehead's A).
    cells : pandas.DataFrame
        By death time, it gives the `log_size`, `count` and `expected` count of each cell.
    """

    deviance: float
    df: int
    table: pd.DataFrame
    cells: pd.DataFrame

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        facts = {"Deviance": f"{number(self.deviance)} on {self.df:,} df", "Cells": f"{len(self.cells):,}"}
        note = "Differences of deviance are χ² tests. A deviance by itself is not, since the cells grow with the data."
        return Summary("Poisson form of a Cox model", facts, {"Analysis of deviance": self.table}, [note])


class _Cells(NamedTuple):
    """These are the cells of one death time."""

    x: Floats
    """These are their covariates, with the offset as a last column: cells × (coefficients + 1)."""
    log_sizes: Floats
    """A cell's size is the weight at risk in it or, under discrete ties, its number of subsets."""
    counts: Floats


def _check_size(cells: float) -> None:
    if cells > MAX_CELLS:
        raise SizeError(f"The Poisson form needs over {MAX_CELLS:,} cells. It suits a few categorical covariates.")


def _count_subsets(x: Ints, sizes: Floats, wanted: int) -> dict[tuple[int, ...], int]:
    """Count the subsets of `wanted` people that have each sum of covariates.

    Group g has `sizes[g]` people, who all have the covariates `x[g]`. The groups are brought in one at a time, and
    there are C(size, k) ways to take k more people from a group.
    """
    # A key is the number of people taken so far, followed by the sum of their covariates.
    nobody = (0,) * (x.shape[1] + 1)
    ways: dict[tuple[int, ...], int] = {nobody: 1}

    for covariates, size in zip(x, map(int, sizes), strict=True):
        _check_size(_CELLS_PER_EXTENSION * len(ways) * (min(size, wanted) + 1))
        extended: dict[tuple[int, ...], int] = defaultdict(int)
        for (taken, *total), count in ways.items():
            for more in range(min(size, wanted - taken) + 1):
                key = (taken + more, *(total + more * covariates))
                extended[key] += count * comb(size, more)
        ways = extended

    return {key[1:]: count for key, count in ways.items() if key[0] == wanted}


def _subset_cells(x: Floats, sizes: Floats, deaths: Floats) -> _Cells:
    """Make a cell for each distinct sum of covariates over the subsets that are as large as the deaths.

    Each row of `x` is a group of people at risk, with its size and its deaths.
    """
    # Python's integers neither round nor overflow, so a sum does not depend on the order of its terms.
    unit = np.abs(x).max(axis=0) * _RESOLUTION + _LEAST_UNIT
    whole = np.round(x / unit).astype(np.int64).astype(object)
    subsets = _count_subsets(whole, sizes, int(deaths.sum()))

    # The sum of those who died goes last, so that it is put in a cell with the others.
    observed = deaths.astype(int).astype(object) @ whole
    sums = np.array([*subsets, observed], float) * unit
    bins = np.round(sums / unit / _BIN_WIDTH)
    _, first, cell = np.unique(bins, return_index=True, return_inverse=True, axis=0)
    cell = cell.ravel()

    log_sizes = np.full(len(first), -np.inf)
    np.logaddexp.at(log_sizes, cell[:-1], [log(count) for count in subsets.values()])
    counts = np.zeros(len(first))
    counts[cell[-1]] = 1
    return _Cells(sums[first], log_sizes, counts)


def _covariates_and_offset(likelihood: PartialLikelihood, rows: Ints, batch: RiskSets) -> Floats:
    """Give the covariates of each row in a batch of risk sets, at its death time, with its offset as a last column."""
    if callable(likelihood.covariates):
        x = likelihood.covariates(rows, batch.times[batch.last])
    else:
        x = likelihood.covariates[rows]

    offset = np.zeros(len(x)) if likelihood.offset is None else likelihood.offset[rows]
    return np.column_stack([x, offset])


def _cells_by_time(model: CoxModel) -> Iterator[tuple[int, _Cells]]:
    """Yield the number of each death time, and its cells."""
    sets = model.data.sets
    _check_size(sets.sizes().sum() / _ROWS_PER_CELL)

    n_cells = 0
    for times, rows, batch in sets.one_by_one(MAX_CELLS):
        x = _covariates_and_offset(model.likelihood, rows, batch)
        # A batch lists the whole risk set of one time, and then that of the next.
        edges = np.searchsorted(batch.last, np.arange(len(times) + 1))

        for time, start, stop in zip(times, edges[:-1], edges[1:], strict=True):
            distinct, group = np.unique(x[start:stop], axis=0, return_inverse=True)
            sizes = np.bincount(group.ravel(), batch.weights[start:stop])
            deaths = np.bincount(group.ravel(), batch.death_weights[start:stop])

            if model.settings.ties == "discrete":
                cells = _subset_cells(distinct, sizes, deaths)
            else:
                cells = _Cells(distinct, np.log(sizes), deaths)

            n_cells += len(cells.x)
            _check_size(n_cells)
            yield time, cells


def _fitted_cells(model: CoxModel) -> pd.DataFrame:
    """List every cell with its expected count, by death time and any stratum.

    A death time's total count is shared among its cells in proportion to size × exp(β′x + offset).
    """
    parts = []
    for time, cells in _cells_by_time(model):
        eta = cells.x[:, :-1] @ model.beta + cells.x[:, -1] + cells.log_sizes
        expected = cells.counts.sum() * np.exp(eta - np.logaddexp.reduce(eta))
        parts.append(np.column_stack([np.full(len(eta), time), cells.log_sizes, cells.counts, expected]))
    times, log_sizes, counts, expected = np.vstack(parts).T
    times = times.astype(int)

    data = model.data
    labels = pd.DataFrame({data.time: data.sets.times[times]})
    if data.strata is not None:
        labels[data.strata.name] = data.strata.labels[data.sets.strata[times]]

    columns = {"log_size": log_sizes, "count": counts, "expected": expected}
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(labels))


def _analysis_of_deviance(model: CoxModel, deviance: float, n_cells: int) -> pd.DataFrame:
    """Give the deviance and df of the death times alone, and then as each term is added.

    A smaller model's deviance is that of the full model, plus twice the log partial likelihood that it gives up.
    """
    terms = model.coding.terms
    # The smaller models are fitted to the end, even if the full one was only evaluated.
    settings = replace(model.settings, max_iterations=newton.MAX_ITERATIONS)
    null_df = n_cells - model.data.sets.size

    rows = {}
    for count in range(len(terms) + 1):
        smaller = model if count == len(terms) else CoxModel.of(model.data, Formula.of(terms[:count]), settings)
        name = f"+ {term_text(terms[count - 1])}" if count else "death times"
        rows[name] = (deviance + 2 * (model.loglik - smaller.loglik), null_df - smaller.n_parameters)

    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), ["deviance", "df"])


def poisson_form(model: CoxModel) -> PoissonForm:
    """Lay a fitted model out as cells, with their deviance and its analysis."""
    if model.settings.ties not in ("breslow", "discrete") or model.settings.risk == "linear":
        raise ModelError(
            f"A Poisson form exists only for exponential risk with {option('ties', 'breslow')} or "
            f"{option('ties', 'discrete')}."
        )

    cells = _fitted_cells(model)
    deviance = poisson.deviance(cells["count"].to_numpy(), cells["expected"].to_numpy())
    table = _analysis_of_deviance(model, deviance, len(cells))
    return PoissonForm(deviance, int(table["df"].iloc[-1]), table, cells)
