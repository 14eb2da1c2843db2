"""IPF on a dense cube."""

import contextlib
import io
from itertools import combinations
from unittest import mock

import numpy as np

import ipfsurv as ips
from benchmarks.measure import (
    Peer,
    R,
    Section,
    extra_memory,
    installed,
    median,
    ratio,
    timed,
)
from benchmarks.workloads import dense_cube

MODEL = "(a + b + c + d + e + f)^2"


def run() -> Section:
    cube, pairs = dense_cube(), list(combinations(range(6), 2))
    deaths, exposure = cube["deaths"].values, cube["exposure"].values
    section = Section(
        "Log-linear fit", "`dense_cube()`: 3.84 million cells, all 15 two-way terms, up to `fit(...).g2`."
    )

    def margin(table: np.ndarray, pair: tuple[int, ...]) -> np.ndarray:
        return table.sum(tuple(axis for axis in range(6) if axis not in pair))

    first = median(lambda: ips.fit(cube, MODEL).g2, 1)
    median(lambda: ips.fit(cube, MODEL).g2, 15)  # The pass is compiled once the fits have added up to about a dozen.

    def by_ipfn() -> np.ndarray:
        from ipfn.ipfn import ipfn

        targets = [margin(deaths, pair) for pair in pairs]
        solver = ipfn(exposure.copy(), targets, [list(pair) for pair in pairs], convergence_rate=1e-9, rate_tolerance=0)
        with contextlib.redirect_stdout(io.StringIO()):
            return solver.iteration()

    def to_g2() -> object:
        fit = ips.fit(cube, MODEL)
        assert fit.g2 > 0
        return fit

    def in_numpy() -> object:
        with mock.patch("ipfsurv.solvers.loglinear.contraction.pays", return_value=False):
            return to_g2()

    loglin = "f <- loglin(y, combn(6, 2, simplify=FALSE), start=e, fit=TRUE, eps=1e-4, iter=1000, print=FALSE)"
    with R({"y": deaths, "e": exposure}, setup=f"dim(y) <- dim(e) <- c{deaths.shape}") as r:
        peers = [
            Peer("R `loglin`, to 1e-4 deaths", r.timed(loglin, "aperm(f$fit)"), 1e-8, target=100),
            Peer("`ipfn`", timed(by_ipfn) if installed("ipfn") else None, 1e-7),
        ]
        ours = section.race("ipfsurv", timed(to_g2, lambda fit: fit.expected.values), peers)
    miss = max(np.abs(margin(ours.answer, pair) - margin(deaths, pair)).max() for pair in pairs)
    section.at_most("Largest miss in any margin", miss, 1e-4, " deaths")
    fitted = ips.fit(cube, MODEL)
    refits = ratio(lambda: ips.drop_terms(fitted), to_g2, 3)
    section.at_most("`drop_terms`, which is 15 refits, over the time of the fit", refits, 12)
    memory = extra_memory(lambda: ips.fit(cube, MODEL).g2)
    section.at_most(f"Extra memory, {memory:.0f} MB, over the cube's size", memory * 1e6 / cube.nbytes, 3)
    larger = cube.isel(a=np.tile(np.arange(40), 10)).assign_coords(a=np.arange(400))
    section.growth("38.4 million cells", ours.seconds, median(lambda: ips.fit(larger, MODEL).g2, 2).seconds)
    section.facts.append(
        f"First call in a process, with imports: {first.seconds:.2g} s. The first dozen fits of this size compile "
        f"nothing, and take {ratio(in_numpy, to_g2, 15):.2f}× the time."
    )
    return section
