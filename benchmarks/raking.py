"""Raking a matrix, a sparse list of trips, and whole people."""

import contextlib
import io
from collections.abc import Callable

import numpy as np

import ipfsurv as ips
from benchmarks.measure import Peer, Run, Section, extra_memory, installed, median, timed
from benchmarks.workloads import gravity, trip_list, wards
from ipfsurv import testing

TOLERANCE = 1e-10
Margins = dict[tuple[int, ...], np.ndarray]


def plain_loop(seed: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """What a user would write by hand, to the same tolerance."""
    column_factors = np.ones(len(columns))
    while True:
        row_factors = rows / (seed @ column_factors)
        sums = row_factors @ seed
        if np.abs(column_factors * sums / columns - 1).max() < TOLERANCE:
            return row_factors[:, None] * seed * column_factors
        column_factors = columns / sums


def by_pot(seed: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Run | None:
    """POT takes costs, and stops on the length of the absolute misses, so it is given the length of ours."""
    if not installed("ot"):
        return None
    import ot

    costs, length = -np.log(seed), TOLERANCE * float(np.linalg.norm(columns))
    return timed(lambda: ot.sinkhorn(rows, columns, costs, 1, numItermax=10**6, stopThr=length))


def by_aequilibrae(seed: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Run | None:
    """Its compiled core works in place, so it is timed with the copy that keeps the seed."""
    if not installed("aequilibrae"):
        return None
    from aequilibrae.distribution.cython.ipf_core import ipf_core

    def balanced() -> np.ndarray:
        table = seed.copy()
        ipf_core(table, rows, columns, max_iterations=10**6, tolerance=TOLERANCE)
        return table

    return timed(balanced)


def by_ipfn(seed: np.ndarray, margins: Margins) -> np.ndarray:
    from ipfn.ipfn import ipfn

    axes = [list(own) for own in margins]
    solver = ipfn(seed.astype(float), list(margins.values()), axes, convergence_rate=1e-9, rate_tolerance=0)
    with contextlib.redirect_stdout(io.StringIO()):
        return solver.iteration()


def by_humanleague(seed: np.ndarray, margins: Margins) -> np.ndarray:
    import humanleague

    return humanleague.ipf(seed.astype(float), list(margins), [own.astype(float) for own in margins.values()])[0]


def checked(function: Callable[[np.ndarray, Margins], np.ndarray]) -> str:
    """Say what `check_ipf` finds first."""
    try:
        testing.check_ipf(function)
    except AssertionError as failure:
        return str(failure).splitlines()[0].removeprefix("The function ")
    return "passes."


def race(section: Section, zones: int, steepness: int, rounds: int, targets: tuple[float | None, float | None]) -> None:
    """Race on one matrix. The `targets` are against the plain loop, and against POT."""
    problem = seed, rows, columns = gravity(zones, steepness)
    peers = [
        Peer("the plain loop", timed(lambda: plain_loop(*problem)), 1e-7, targets[0]),
        # Its threads spin on after it ends, which slows whoever comes next. So that is neither we nor the loop.
        Peer("AequilibraE `ipf_core`", by_aequilibrae(*problem), 1e-7),
        Peer("POT `sinkhorn`", by_pot(*problem), 1e-6, targets[1]),
    ]
    ours = timed(lambda: ips.ipf(seed, [rows, columns]).values)
    section.race(f"`gravity({zones}, {steepness})`", ours, peers, rounds)


def run() -> Section:
    work = (
        "From NumPy arrays to the raked array, to a relative miss of 1e-10. The plain loop keeps two vectors of "
        "multipliers, and writes the table once. The three are medians of 31, 3 and 2,001 calls. AequilibraE "
        "runs just before POT, and may slow it."
    )
    section = Section("Raking", work)
    race(section, 2000, 3, 31, (1, None))
    race(section, 1500, 100, 3, (5, None))
    race(section, 10, 3, 2001, (None, 1))

    trips, margins = trip_list()
    seconds = median(lambda: ips.ipf(trips, margins).to_frame(), 3).seconds
    memory = extra_memory(lambda: ips.ipf(trips, margins).to_frame())
    section.at_most(
        f"`trip_list()`, 160,000 rows over 16,000 zones, takes {seconds:.2g} s. Extra memory", memory, 200, " MB"
    )

    raked = ips.ipf(*wards())
    exact = median(lambda: raked.integers(exact=True), 3)
    assert not exact.answer.attrs["misses"]
    section.at_most(
        "`integers(exact=True)` on `wards()`, for each zone of 320 cells", exact.seconds / 60 * 1e3, 20, " ms"
    )

    for name, function in {"ipfn": by_ipfn, "humanleague": by_humanleague}.items():
        if installed(name):
            section.facts.append(f"Under `check_ipf`, `{name}` {checked(function)}")
    return section
