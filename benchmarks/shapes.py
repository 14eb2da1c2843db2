"""A sweep over the shapes of tables, in search of a time that is out of line with the size."""

from collections.abc import Callable, Iterator
from functools import partial
from math import prod

import numpy as np
import xarray as xr

import ipfsurv as ips
from benchmarks.measure import Section, median
from benchmarks.workloads import poisson_table

FITS = {
    "many levels": [((1000, 1000), 2, "."), ((40, 40, 40), 2, ".^2"), ((300, 300, 3), 2, ".^2")],
    "many strata": [((100_000, 2, 2), 1, ".^2"), ((1000, 6, 5, 4), 1, ".^2"), ((500, 3, 3, 3), 2, ".^3")],
    "many dimensions": [((2,) * 20, 1, "."), ((2,) * 16, 0.5, ".^2"), ((3,) * 11, 0.5, ".^2")],
    "many terms": [((2,) * 10, 3, ".^4"), ((2,) * 14, 1, ".^3"), ((3,) * 7, 3, ".^3")],
    "many zeros": [((1000, 1000), 0.001, "."), ((20, 20, 20), 0.05, ".^2"), ((3000, 10, 5), 0.1, ".^2")],
    "many terms and zeros": [((2,) * 10, 0.1, ".^3"), ((4,) * 5, 0.2, ".^3")],
}


def _rakings() -> Iterator[tuple[str, np.ndarray, np.ndarray, list[str]]]:
    """A name, the seed, the table whose margins are the targets, and their dimensions."""
    rng = np.random.default_rng(0)
    draw = partial(rng.gamma, 1, 1)
    yield "dense", draw((2000, 2000)), draw((2000, 2000)), ["a", "b"]
    filled = rng.random((100, 100, 100)) < 0.3
    yield "a seed with 70% zeros", filled * draw(filled.shape), filled * draw(filled.shape), ["ab", "ac", "bc"]
    distances = np.hypot(*(rng.random((2, 1000, 1)) - rng.random((2, 1, 1000))))
    yield "a steep gravity model", np.exp(-40 * distances), draw((1000, 1000)), ["a", "b"]
    seed, truth = draw((600, 600)), draw((600, 600))
    seed[:300, 300:] = truth[:300, 300:] = truth[300:, :300] = 0
    yield "a quarter forced to zero", seed, truth.copy(), ["a", "b"]
    truth[0, -1] = 5
    yield "the same, made infeasible", seed, truth, ["a", "b"]
    filled = rng.random((20_000, 4, 3)) < 0.7
    yield "sparse zones", filled * draw(filled.shape), filled * rng.poisson(1, filled.shape), ["ab", "ac"]
    chain = np.eye(1000) + np.eye(1000, k=1)
    yield "a chain", chain, chain * draw(chain.shape), ["a", "b"]


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[0]}^{len(shape)}" if len(shape) > 3 and len(set(shape)) == 1 else " × ".join(map(str, shape))


def _fit(cube: xr.Dataset, model: str) -> str:
    fit = ips.fit(cube, model)
    return f"{fit.status}; {fit.df:,} df, {len(fit.coefficients()):,} coefficients"


def _rake(seed: xr.DataArray, margins: list[xr.DataArray]) -> str:
    return ips.ipf(seed, margins).status


def run() -> Section:
    work = "`fit` on Poisson counts, to df and every coefficient with its error; and `ipf`, to its verdict. No peer."
    section = Section("A sweep of shapes", work, header=("", "table", "cells", "seconds", "outcome"))

    def add(name: str, table: str, cells: int, job: Callable[[], str]) -> None:
        timing = median(job, 3)
        section.rows.append(f"| {name} | {table} | {cells:,} | {timing.seconds:.2g} | {timing.answer} |")

    for name, cases in FITS.items():
        for shape, mean, model in cases:
            job = partial(_fit, poisson_table(shape, mean), model)
            add(name, f"{_size(shape)}, mean {mean}, `{model}`", prod(shape), job)
    for name, seed, truth, kept in _rakings():
        whole = xr.DataArray(truth, dims=list("abc")[: truth.ndim])
        margins = [whole.sum([dim for dim in whole.dims if dim not in dims]) for dims in kept]
        add("raking", f"{_size(seed.shape)}, {name}", seed.size, partial(_rake, whole.copy(data=seed), margins))
    return section
