"""The two exact treatments of ties."""

import tempfile

import numpy as np

from benchmarks.cox import estimates
from benchmarks.measure import Section, Timing, best, extra_memory, in_new_process, in_r
from benchmarks.workloads import continuous_records

TERMS = "x0 + x1 + x2 + x3 + x4"
FIRST_CALL = f"""
import time
from benchmarks.cox import continuous_records, estimates
records = continuous_records(5000, unit=30)
estimates(records)
started = time.perf_counter()
estimates(records, {TERMS!r}, ties="discrete")
print(time.perf_counter() - started)
"""


def run() -> Section:
    records, coarse = continuous_records(5000, unit=30), continuous_records(5000, unit=120)
    section = Section("Exact ties", "`continuous_records(5000, unit=30)` on five covariates, to standard errors.")
    discrete, marginal = (best(lambda t=t: estimates(records, TERMS, ties=t)) for t in ("discrete", "marginal"))
    section.ours("ipfsurv, discrete", discrete)
    section.ours("ipfsurv, marginal", marginal)
    timed = f'f <- coxph(Surv(t, e) ~ {TERMS}, d, ties="exact")'
    theirs = in_r(records, "library(survival)", timed, "coef(f), sqrt(diag(vcov(f)))", repeats=2)
    section.peer('R `coxph(ties="exact")`, against discrete', theirs, discrete, within=1e-6, target=15)
    section.peer(
        "the same time, against marginal", theirs and Timing(theirs.seconds, None), marginal, within=None, target=15
    )
    larger = continuous_records(50_000, unit=30)
    for ties, timing in (("discrete", discrete), ("marginal", marginal)):
        heavy = best(lambda ties=ties: estimates(coarse, TERMS, ties=ties), 3)
        assert np.isfinite(heavy.answer).all()
        memory = extra_memory(lambda ties=ties: estimates(records, TERMS, ties=ties))
        section.facts.append(
            f"{ties.capitalize()}: {memory:.0f} MB extra; finite with `unit=120`, in {heavy.seconds:.2g} s."
        )
        section.growth(
            f"{ties}, with ties ten times as large",
            timing.seconds,
            best(lambda t=ties: estimates(larger, TERMS, ties=t), 2).seconds,
        )
    with tempfile.TemporaryDirectory() as cache:
        (cold,), _ = in_new_process(FIRST_CALL, NUMBA_CACHE_DIR=cache)
        (warm,), _ = in_new_process(FIRST_CALL, NUMBA_CACHE_DIR=cache)
    section.facts.append(
        f"Discrete ties use numba: {cold:.2g} s the first time ever, and {warm:.2g} s for a later process's first fit."
    )
    return section
