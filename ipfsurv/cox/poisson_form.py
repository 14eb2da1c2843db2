"""Whitehead's Poisson form of a Cox model: a table of counts whose log-linear fit has the same coefficients."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb, log

import numpy as np
import pandas as pd

from ipfsurv.cox.model import CoxModel
from ipfsurv.errors import ModelError, SizeError
from ipfsurv.formula.parsing import Formula, term_text
from ipfsurv.results.summary import Result, Summary, number
from ipfsurv.solvers import newton, poisson
from ipfsurv.solvers.arrays import Floats

MAX_CELLS = 2_000_000
"""The cells are listed in Python, which takes seconds at this size."""


@dataclass(frozen=True, eq=False, repr=False)
class PoissonForm(Result):
    """A Cox model as a table of counts, as `CoxFit.poisson_form` gives it.

    Attributes
    ----------
    deviance : float
        Of the counts under the full model.
    df : int
        Its degrees of freedom.
    table : pandas.DataFrame
        `deviance` and `df` as the terms are added one by one to the death times (Whitehead's A).
    cells : pandas.DataFrame
        By death time: the `log_size`, `count` and `expected` count of each cell.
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


def _check(count: float) -> None:
    if count > MAX_CELLS:
        raise SizeError(f"The Poisson form needs over {MAX_CELLS:,} cells. It suits a few categorical covariates.")


def _subset_sums(groups: Floats, sizes: Floats, deaths: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct covariate sums over subsets as large as the deaths, the log count of each, and the one seen."""
    wanted, unit = int(deaths.sum()), np.abs(groups).max(axis=0) * 1e-13 + 1e-300
    steps = np.round(groups / unit).astype(np.int64).astype(object)
    ways: dict[tuple[int, ...], int] = {(0,) * (groups.shape[1] + 1): 1}
    for step, size in zip(steps, map(int, sizes), strict=True):
        _check(20 * len(ways) * (min(size, wanted) + 1))
        grown: dict[tuple[int, ...], int] = defaultdict(int)
        for (taken, *total), count in ways.items():
            for more in range(min(size, wanted - taken) + 1):
                grown[(taken + more, *(total + more * step))] += count * comb(size, more)
        ways = grown
    full = {key[1:]: count for key, count in ways.items() if key[0] == wanted}
    sums = np.array([*full, deaths.astype(int).astype(object) @ steps], float) * unit
    _, first, kind = np.unique(np.round(sums / unit / (1e4 * np.pi)), True, True, axis=0)
    logs = np.full(len(first), -np.inf)
    np.logaddexp.at(logs, kind.ravel()[:-1], [log(count) for count in full.values()])
    return sums[first], logs, (np.arange(len(first)) == kind.ravel()[-1]).astype(float)


def _cells(model: CoxModel) -> Iterator[tuple[int, Floats, Floats, Floats]]:
    """For each death time: its cells' covariates (the offset last), log sizes and counts."""
    likelihood, sets = model.likelihood, model.data.sets
    _check(sets.sizes().sum() / 25)
    total = 0
    for times, rows, risk in sets.one_by_one(MAX_CELLS):
        x = (
            likelihood.covariates(rows, risk.times[risk.last])
            if callable(likelihood.covariates)
            else likelihood.covariates[rows]
        )
        x = np.column_stack([x, np.zeros(len(x)) if likelihood.offset is None else likelihood.offset[rows]])
        edges = np.searchsorted(risk.last, np.arange(len(times) + 1))
        for time, own in zip(times, map(slice, edges[:-1], edges[1:]), strict=True):
            groups, place = np.unique(x[own], axis=0, return_inverse=True)
            sizes, deaths = (np.bincount(place.ravel(), w[own]) for w in (risk.weights, risk.weights * risk.died))
            if model.settings.ties == "discrete":
                groups, log_sizes, deaths = _subset_sums(groups, sizes, deaths)
            else:
                log_sizes = np.log(sizes)
            _check(total := total + len(groups))
            yield time, groups, log_sizes, deaths


def poisson_form(model: CoxModel) -> PoissonForm:
    if model.settings.ties not in ("breslow", "discrete") or model.settings.risk == "linear":
        raise ModelError("A Poisson form exists only for exponential risk with ties='breslow' or ties='discrete'.")
    data, parts = model.data, []
    for time, groups, log_sizes, deaths in _cells(model):
        eta = groups[:, :-1] @ model.beta + groups[:, -1] + log_sizes
        expected = deaths.sum() * np.exp(eta - np.logaddexp.reduce(eta))
        parts.append(np.column_stack([np.full(len(eta), time), log_sizes, deaths, expected]))
    time, log_sizes, deaths, expected = np.vstack(parts).T
    index = pd.DataFrame({data.time: data.sets.times[time.astype(int)]})
    if data.strata is not None:
        index[data.strata.name] = data.strata.labels[data.sets.strata[time.astype(int)]]
    cells = pd.DataFrame(
        {"log_size": log_sizes, "count": deaths, "expected": expected}, pd.MultiIndex.from_frame(index)
    )
    deviance, spare = poisson.deviance(deaths, expected), len(cells) - data.sets.size
    terms, settings, rows = model.coding.terms, replace(model.settings, max_iterations=newton.MAX_ITERATIONS), {}
    for count in range(len(terms) + 1):
        other = model if count == len(terms) else CoxModel.of(data, Formula.of(terms[:count]), settings)
        gain = model.maximum.regression.run.last.value - other.maximum.regression.run.last.value
        name = f"+ {term_text(terms[count - 1])}" if count else "death times"
        rows[name] = (deviance + 2 * gain, spare - int((~other.dependent).sum()))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), ["deviance", "df"])
    return PoissonForm(deviance, int(table["df"].iloc[-1]), table, cells)
