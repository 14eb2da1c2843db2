"""A continuous covariate on three clocks, with dates."""

from typing import Any

import numpy as np
import pandas as pd

import ipfsurv as ips
from benchmarks.measure import Peer, R, Section, extra_memory, median, timed
from benchmarks.workloads import REGISTRY, registry

MODEL = "duration + age + year + sex + stage + score"
PLAN = {name: value for name, value in REGISTRY.items() if name != "by"} | {"clock": "duration"}
SAMPLE = 20_000
"""R's split rows and their design take 3 GB at this size, and ten times that for the whole."""
SPLIT = """
s <- Lexis(entry=list(duration=0, age=entered - born, year=entered), exit=list(year=ended), exit.status=dead,
           entry.status=0, data=d, notes=FALSE)
s <- splitLexis(splitLexis(splitLexis(s, 0:30, "duration"), 30:115, "age"), 1995:2025, "year")
band <- function(clock) timeBand(s, clock, "factor")
g <- coef(summary(glm(lex.Xst ~ score + band("duration") + band("age") + band("year") + sex + factor(stage), poisson, s,
                      offset=log(lex.dur))))
"""


def _ours(records: pd.DataFrame, **changes: Any) -> np.ndarray:
    return ips.fit(records, MODEL, **PLAN | changes).coefficients().loc["score", ["estimate", "se"]].to_numpy(float)


def _in_r(records: pd.DataFrame) -> R:
    """Epi counts in years of 365.25 days, where ipfsurv has true anniversaries, so the answers differ a little."""
    dates = records[["born", "entered", "ended"]].fillna(pd.Timestamp(REGISTRY["window"][1]))
    years = {name: 1970 + (dates[name] - pd.Timestamp(0)).dt.days / 365.25 for name in dates}
    codes = {"sex": records.sex == "male", "stage": pd.factorize(records.stage, sort=True)[0]}
    return R(years | codes | {"score": records.score, "dead": records.status == "dead"}, ["Epi"])


def run() -> Section:
    records = registry(200_000)
    work = f"`registry(200_000)` and `{MODEL}`, from a DataFrame with dates to standard errors."
    section, sample = Section("A continuous covariate on three clocks", work), records[:SAMPLE]
    with _in_r(sample) as r:
        peer = Peer("R `splitLexis` + `glm`", r.timed(SPLIT, "g[2, 1:2]"), 1e-3, target=30)
        small = section.race(f"the first {SAMPLE:,} records", timed(lambda: _ours(sample)), [peer], rounds=1)
    section.growth("all 200,000 records", small.seconds, median(lambda: _ours(records), 3).seconds)
    short, long = (extra_memory(lambda n=n: _ours(records, breaks=range(n + 1))) for n in (3, 30))
    section.facts.append(f"Extra memory: {short:.0f} MB with 3 years of follow-up, and {long:.0f} MB with 30.")
    return section
