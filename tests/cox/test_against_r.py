import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from tests.helpers import close
from tests.oracle import R, generated

PLAIN = {"time": "time", "event": "event"}
FULL = PLAIN | {"entry": "entry", "strata": "s", "weights": "w", "robust": False, "offset": "off"}


@pytest.fixture(params=[(ties, form) for ties in ("efron", "breslow") for form in ("plain", "full")], ids="-".join)
def case(request, recorded):
    (ties, form), (records, r) = request.param, recorded
    options = (PLAIN if form == "plain" else FULL) | {"ties": ties}
    return ips.cox(records, "x + g", **options), r["cox"][ties][form], records, options, r["breaks"][1:3]


def test_estimates_and_tests(case):
    fit, r, records, options, _ = case
    close(fit.coefficients()[["estimate", "se"]].T, [r["coef"], r["se"]], 1e-6)
    close([fit.null_loglik, fit.loglik, fit.concordance], [*r["loglik"], r["concordance"]])
    close(fit.tests()["statistic"], r["tests"], 1e-6)
    robust = ips.cox(records, "x + g", **options, cluster="id")
    close(robust.coefficients()["se"], r["robust"], 1e-6)
    close(robust.tests().loc["Wald", "statistic"], r["robust_wald"], 1e-6)
    bare = ips.cox(records, "x + g", **options | {"offset": None}, cluster="id")
    close(bare.tests().loc["score", "statistic"], r["robust_score"], 1e-6)


def test_residuals(case):
    fit, r, *_ = case
    for kind in ("martingale", "deviance", "score", "dfbeta"):
        close(fit.residuals(kind)[::5], r[kind], 1e-6)
    close((fit.residuals("schoenfeld") ** 2).sum(), r["schoenfeld"], 1e-6)
    if r["scaled"]:
        close((fit.residuals("scaled-schoenfeld") ** 2).sum(), r["scaled"], 1e-6)


@pytest.mark.parametrize("transform", ["km", "rank", "identity", "log"])
def test_proportional_hazards(case, transform):
    fit, r, *_ = case
    close(fit.proportional_hazards_test(transform=transform)["statistic"], r["zph"][transform], 1e-6)


def test_curves(case):
    fit, r, records, _, times = case
    curves = fit.curves(times, at=pd.DataFrame({"x": [55, 65], "g": records.g.cat.categories[:2], "s": [0, 1]}))
    for ours, theirs in (("survival", "survival"), ("survival_lower", "lower"), ("survival_upper", "upper")):
        close(np.ravel(curves[ours]), r[theirs], 1e-6)


def test_discrete_ties_and_effects_over_time(recorded):
    records, r = recorded
    exact = ips.cox(records, "x + g", **PLAIN, strata="s", ties="discrete")
    close(exact.coefficients()[["estimate", "se"]].T, [r["exact"]["coef"], r["exact"]["se"]], 1e-6)
    close(exact.loglik, r["exact"]["loglik"])
    varying = ips.cox(records, "x + g + x:log(time)", **PLAIN)
    close(varying.coefficients()[["estimate", "se"]].T, [r["varying"]["coef"], r["varying"]["se"]], 1e-6)


@pytest.mark.parametrize(
    ("name", "options"), [("marginal", {"ties": "marginal"}), ("linear", {"ties": "breslow", "risk": "linear"})]
)
def test_likelihoods_that_r_maximises_from_their_definitions(name, options):
    fit = ips.cox(generated(), "I(x / 60) + I(g == 4)", **PLAIN, **options)
    close(fit.loglik, R[name]["loglik"], 1e-10)
    close(fit.coefficients()[["estimate", "se"]].T, [R[name]["coef"], R[name]["se"]], 1e-4)  # R differentiates by steps


def test_convexity():
    r, fit = R["convexity"], ips.cox(generated(), "I(x / 60) + I(g == 4)", **PLAIN, ties="breslow")
    close(fit.convexity_test(r["lowest"], r["highest"]).statistic, r["statistic"])
