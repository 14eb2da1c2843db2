"""Small tables with many dimensions, where the cost is in the number of terms and of models."""

from itertools import combinations

import numpy as np

import ipfsurv as ips
from benchmarks.measure import Peer, R, Section, Timing, timed
from benchmarks.workloads import poisson_table


def run() -> Section:
    work = "`select` by AIC from `.^2` on `poisson_table((2,) * 8, 5)`; and `.^3` on `poisson_table((2,) * 12, 0.5)`."
    section = Section("Many terms", work)
    cube = poisson_table((2,) * 8, 5)
    cells = cube["deaths"].to_dataframe().reset_index()
    step = "f <- step(glm(deaths ~ .^2, poisson, d), trace=0)"
    with R(cells, setup="d[1:8] <- lapply(d[1:8], factor)") as r:
        peer = Peer("R `step`", r.timed(step, "fitted(f)"), 1e-7, target=2)
        section.race("`select`", timed(lambda: ips.select(cube, ".^2"), lambda s: s.fit.expected.values), [peer])

    larger = poisson_table((2,) * 12, 0.5)
    expected = ips.fit(larger, ".^3").expected.values.ravel()

    def coefficients() -> Timing:
        return timed(ips.fit(larger, ".^3").coefficients, lambda table: table["se"])()

    def by_hand() -> np.ndarray:
        bits = np.indices((2,) * 12).reshape(12, -1)
        terms = [term for order in range(4) for term in combinations(range(12), order)]
        columns = np.array([bits[list(term)].prod(axis=0) for term in terms], float)
        return np.sqrt(np.linalg.inv((columns * expected) @ columns.T).diagonal())

    peer = Peer("one dense product, by hand", timed(by_hand), 1e-9, target=0.333)
    section.race("`coefficients()` of 299 terms", coefficients, [peer], rounds=9)
    return section
