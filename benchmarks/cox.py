"""Cox regression with Efron's ties."""

import numpy as np
import pandas as pd

import ipfsurv as ips
from benchmarks.measure import Section, best, extra_memory, in_r, installed
from benchmarks.piecewise import NAMES, TERMS
from benchmarks.workloads import continuous_records


def estimates(records: pd.DataFrame, model: str = TERMS, **options: str) -> np.ndarray:
    return ips.cox(records, model, time="t", event="e", **options).coefficients()[["estimate", "se"]].to_numpy().T


def _lifelines(records: pd.DataFrame) -> np.ndarray:
    from lifelines import CoxPHFitter

    fit = CoxPHFitter().fit(records, "t", "e")
    return np.array([fit.params_, fit.standard_errors_])


def _survival(records: pd.DataFrame) -> np.ndarray:
    import survival

    fit = survival.coxph(f"Surv(t, e) ~ {TERMS}", records)
    return np.array([np.array(fit.coefficients), np.sqrt(np.diag(np.array(fit.var)))])


def run() -> Section:
    records = continuous_records()
    work = "`continuous_records()`: a million rows, ten covariates, Efron's ties, from a DataFrame to standard errors."
    section, ours = Section("Cox regression", work), best(lambda: estimates(records))
    section.ours("ipfsurv", ours)
    answer = "f$coefficients, sqrt(diag(f$var))"
    theirs = in_r(records, "library(survival)", f"f <- coxph(Surv(t, e) ~ {TERMS}, d)", answer, repeats=2)
    section.peer("R `coxph`", theirs, ours, within=1e-6, target=20)
    setup = f"library(survival); x <- cbind({', '.join(NAMES)}); y <- Surv(t, e)"
    bare = 'f <- coxph.fit(x, y, NULL, NULL, NULL, coxph.control(), NULL, "efron", NULL, resid=FALSE)'
    section.peer("R's bare `coxph.fit`, from a matrix", in_r(records, setup, bare, answer, 2), ours, within=1e-6)
    for name, peer in (("lifelines", _lifelines), ("survival", _survival)):
        theirs = best(lambda peer=peer: peer(records), 1) if installed(name) else None
        section.peer(f"`{name}` on PyPI", theirs, ours, within=1e-4)
    fit = ips.cox(records, TERMS, time="t", event="e")
    for kind in ("martingale", "score", "schoenfeld"):
        cost = best(lambda kind=kind: fit.residuals(kind), 3).seconds
        section.at_most(f"{kind.capitalize()} residuals, over the time of the fit", cost / ours.seconds, 1)
    grouped = records.assign(family=np.arange(len(records)) // 4)
    robust = best(lambda: estimates(grouped, cluster="family"), 5).seconds - ours.seconds
    section.at_most("What robust errors add, over the time of the fit", robust / ours.seconds, 1)
    large, memory = continuous_records(10_000_000), extra_memory(lambda: estimates(records))
    section.growth("Efron, ten million rows", ours.seconds, best(lambda: estimates(large), 2).seconds)
    breslow = [best(lambda data=data: estimates(data, ties="breslow"), 2).seconds for data in (records, large)]
    section.growth("Breslow", *breslow)
    more = extra_memory(lambda: estimates(large))
    section.facts.append(f"Extra memory: {memory:.0f} MB, and {more:.0f} MB at ten million rows. Nothing is compiled.")
    return section
