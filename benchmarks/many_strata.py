"""Tables that are long in one dimension."""

import numpy as np

import ipfsurv as ips
from benchmarks.measure import Peer, R, Section, median, timed
from benchmarks.workloads import poisson_table


def run() -> Section:
    section = Section("Many strata", "`poisson_table((2, 2, 8000), 1)` with `.^2`, up to the true `df`.")

    def to_df(cube: object) -> ips.HazardFit:
        fit = ips.fit(cube, ".^2")
        assert fit.df > 0
        return fit

    cube = poisson_table((2, 2, 8000), 1)
    loglin = "f <- loglin(y, combn(3, 2, simplify=FALSE), fit=TRUE, eps=1e-6, iter=1000, print=FALSE)"
    with R({"y": cube["deaths"].values}, setup="dim(y) <- c(2, 2, 8000)") as r:
        peer = Peer("R `loglin`, with only the nominal df", r.timed(loglin, "aperm(f$fit)"), 1e-6, target=0.1)
        section.race("ipfsurv", timed(lambda: to_df(cube), lambda fit: fit.expected.values), [peer], rounds=9)

    def with_errors(shape: tuple[int, ...], mean: float) -> float:
        table = poisson_table(shape, mean)
        timing = median(lambda: to_df(table).coefficients(), 3)
        assert np.isfinite(timing.answer["se"]).any()
        return timing.seconds

    small, large = (with_errors((2, 2, strata), 1) for strata in (10_000, 100_000))
    section.growth("10,000 to 100,000 strata, with every coefficient and its error", small, large)
    section.facts.append(
        f"3000 × 10 × 5 cells with `.^2`, to df and all errors: {with_errors((3000, 10, 5), 2):.2g} s."
    )
    return section
