"""Newton's method on records."""

import numpy as np
import pandas as pd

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
from benchmarks.workloads import continuous_records

NAMES = [f"x{i}" for i in range(10)]
TERMS = " + ".join(NAMES)
BREAKS = np.linspace(0, 3650, 21)


def _ours(records: pd.DataFrame, more: str = "") -> np.ndarray:
    table = ips.fit(records, f"t + {TERMS}{more}", time="t", event="e", breaks=BREAKS).coefficients()
    return table.loc[NAMES, ["estimate", "se"]].to_numpy().T


def _glum(records: pd.DataFrame) -> np.ndarray:
    """The fastest GLM library at hand, on rows split with NumPy."""
    from glum import GeneralizedLinearRegressor

    last = np.searchsorted(BREAKS, records["t"]) - 1
    row, interval = np.nonzero(np.arange(20) <= last[:, None])
    exposure = np.minimum(records["t"].to_numpy()[row], BREAKS[interval + 1]) - BREAKS[interval]
    deaths = records["e"].to_numpy()[row] * (interval == last[row])
    x = records[NAMES].iloc[row].assign(interval=pd.Categorical(interval))
    model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True, gradient_tol=1e-9)
    model.fit(x, deaths, offset=np.log(exposure))
    errors = model.std_errors(x, deaths, offset=np.log(exposure), dispersion=1, robust=False, expected_information=True)
    return np.array([model.coef_[:10], errors[1:11]])


def run() -> Section:
    records = continuous_records(100_000)
    work = "`continuous_records(100_000)`: ten covariates and 20 intervals, from a DataFrame to standard errors."
    section = Section("Continuous covariates", work)
    split = 's <- survSplit(Surv(t, e) ~ ., d, cut=seq(0, 3650, length=21)[2:20], episode="k")'
    fit = f"g <- coef(summary(glm(e ~ {TERMS} + factor(k) + offset(log(t - tstart)), poisson, s)))"
    with R(records, ["survival"]) as r:
        peers = [
            Peer("R `survSplit` + `glm`", r.timed(f"{split}; {fit}", "g[2:11, 1:2]"), 1e-5, target=80),
            Peer("split rows + `glum`", timed(lambda: _glum(records)) if installed("glum") else None, 1e-5),
        ]
        section.race("ipfsurv", timed(lambda: _ours(records)), peers)
    wide = records.assign(centre=np.random.default_rng(4).integers(0, 5000, len(records)))
    slower = ratio(lambda: _ours(wide, " + C(centre)"), lambda: _ours(records), 15)
    section.at_most("Time with a factor of 5,000 levels added", slower, 2)
    million = continuous_records()
    small, large = median(lambda: _ours(million), 3).seconds, continuous_records(10_000_000)
    section.growth("one to ten million rows", small, median(lambda: _ours(large), 2).seconds)
    memory = extra_memory(lambda: _ours(large))
    section.at_most(
        f"Extra memory at ten million rows, {memory:.0f} MB, over the data's",
        memory * 1e6 / large.memory_usage().sum(),
        2,
    )
    return section
