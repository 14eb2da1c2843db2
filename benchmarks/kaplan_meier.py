"""Kaplan-Meier curves, on tied days and on continuous times."""

import numpy as np
import pandas as pd

import ipfsurv as ips
from benchmarks.measure import Peer, R, Section, extra_memory, timed
from benchmarks.workloads import continuous_records

TIMES = list(range(100, 3001, 100))
VARIABLES = ("survival", "survival_se", "survival_lower", "survival_upper", "cumulative_hazard")


def samples() -> dict[str, pd.DataFrame]:
    rng, days = np.random.default_rng(5), continuous_records()[["t", "e"]]
    days["g"] = rng.integers(0, 10, len(days))
    return {"tied days": days, "continuous times": days.assign(t=days["t"] - rng.uniform(size=len(days)))}


def estimates(records: pd.DataFrame, by: list[str]) -> np.ndarray:
    """The median's limits need the bands at every death time, so this does all that `survfit` does."""
    km = ips.kaplan_meier(records, time="t", event="e", by=by)
    curves, median = km.curves(TIMES), km.median()
    return np.concatenate(
        [*(curves[name].values.ravel() for name in VARIABLES), median["estimate"].values.ravel() / 1e3]
    )


def run() -> Section:
    work = (
        "The times and events of `continuous_records()`: a million rows, from a DataFrame to curves with log-log bands "
        "and medians with limits. R is timed on `survfit` alone. It merges times within about 1.5e-8, and so ties "
        "more of them."
    )
    section = Section("Kaplan-Meier", work)
    answer = (
        f"with(summary(f, c({', '.join(map(str, TIMES))})), c(surv, std.err, lower, upper, cumhaz)), "
        "quantile(f, 0.5, conf.int = FALSE) / 1e3"
    )
    for name, records in samples().items():
        with R(records, ["survival"], "d$g <- factor(d$g)") as r:
            for by, groups in (([], "one curve"), (["g"], "ten groups")):
                call = f'f <- survfit(Surv(t, e) ~ {"g" if by else 1}, d, conf.type = "log-log")'
                peer = Peer("R `survfit`", r.timed(call, answer), 1e-9 if name == "tied days" else 1e-5, target=20)
                ours = timed(lambda records=records, by=by: estimates(records, by))
                section.race(f"ipfsurv, {name}, {groups}", ours, [peer], rounds=3)
    many = records.assign(g=np.arange(len(records)) % 1000)
    memory = [extra_memory(lambda data=data: estimates(data, ["g"])) for data in (records, many)]
    section.facts.append(
        f"Extra memory on continuous times: {memory[0]:.0f} MB, and {memory[1]:.0f} MB in 1,000 groups."
    )
    return section
