"""The two exact treatments of ties."""

import tempfile

import numpy as np

from benchmarks.cox import estimates
from benchmarks.measure import (
    Peer,
    R,
    Section,
    extra_memory,
    in_new_process,
    median,
    timed,
)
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
    work = f'f <- coxph(Surv(t, e) ~ {TERMS}, d, ties="exact")'
    timings = {}
    with R(records, ["survival"]) as r:
        for ties, within in (("discrete", 1e-6), ("marginal", None)):
            peer = Peer('R `coxph(ties="exact")`', r.timed(work, "coef(f), sqrt(diag(vcov(f)))"), within, target=15)
            ours = timed(lambda ties=ties: estimates(records, TERMS, ties=ties))
            timings[ties] = section.race(f"ipfsurv, {ties}", ours, [peer])
    larger = continuous_records(50_000, unit=30)
    for ties, timing in timings.items():
        heavy = median(lambda ties=ties: estimates(coarse, TERMS, ties=ties), 3)
        assert np.isfinite(heavy.answer).all()
        memory = extra_memory(lambda ties=ties: estimates(records, TERMS, ties=ties))
        section.facts.append(
            f"{ties.capitalize()}: {memory:.0f} MB extra; finite with `unit=120`, in {heavy.seconds:.2g} s."
        )
        section.growth(
            f"{ties}, with ties ten times as large",
            timing.seconds,
            median(lambda t=ties: estimates(larger, TERMS, ties=t), 2).seconds,
        )
    with tempfile.TemporaryDirectory() as cache:
        (cold,), _ = in_new_process(FIRST_CALL, NUMBA_CACHE_DIR=cache)
        (warm,), _ = in_new_process(FIRST_CALL, NUMBA_CACHE_DIR=cache)
    section.facts.append(
        f"Discrete ties use numba: {cold:.2g} s the first time ever, and {warm:.2g} s for a later process's first fit."
    )
    return section
