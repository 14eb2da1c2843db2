"""Every number against R's survival package, as tests/oracle/km.R recorded it."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipfsurv as ips
from ipfsurv.results.protocols import internals

R = json.loads((Path(__file__).parents[1] / "oracle" / "km.json").read_text())
RECORDS = pd.DataFrame(R["records"])
each_case = pytest.mark.parametrize("case", R["cases"])


@cache
def estimate(case):
    return ips.kaplan_meier(RECORDS, event="e", by="g", cause="why", **R["cases"][case]["options"])


def recorded(case, name):
    return np.array([group[name] for group in R["cases"][case]["groups"]], float)


def same(found, expected, rtol=1e-9):
    assert_allclose(found, np.array(expected, float), rtol=rtol, atol=1e-12)


@each_case
def test_survival_and_cumulative_hazard(case):
    km = estimate(case)
    curves = km.curves(R["times"])
    for name in ("survival", "survival_se", "survival_lower", "survival_upper", "cumulative_hazard_se"):
        same(curves[name], recorded(case, name))
    same(km.survival(R["times"]), recorded(case, "survival"))
    same(km.cumulative_hazard(R["times"]), recorded(case, "cumulative_hazard"))
    assert curves["cumulative_hazard"].equals(km.cumulative_hazard(R["times"]))


@each_case
def test_cumulative_incidence(case):
    km = estimate(case)
    curves = km.curves(R["times"])
    same(km.cumulative_incidence(R["times"]), recorded(case, "cumulative_incidence"))
    same(curves["cumulative_incidence"].sum("why"), 1 - curves["survival"])
    if "cluster" in R["cases"][case]["options"]:
        same(curves["cumulative_incidence_se"], recorded(case, "incidence_se_by_differences"), rtol=1e-7)
    else:
        for name in ("cumulative_incidence_se", "cumulative_incidence_lower", "cumulative_incidence_upper"):
            same(curves[name], recorded(case, name))


@each_case
def test_numbers_at_risk_and_censored(case):
    km = estimate(case)
    for place, group in enumerate(R["cases"][case]["groups"]):
        same(km.at_risk(group["exits"])[place], group["at_risk"])
        censorings, censored = internals(km).curves[place].table.censorings, np.array(group["censored"])
        same(censorings.times, np.array(group["exits"])[censored > 0])
        same(censorings.weights, censored[censored > 0])


@each_case
def test_quantiles(case):
    for i, q in enumerate([0.25, 0.5, 0.75]):
        same(estimate(case).quantile(q).to_array().T, recorded(case, "quantiles")[:, i])


@pytest.mark.parametrize("half", R["halves"])
def test_a_curve_that_sits_on_one_half(half):
    km = ips.kaplan_meier(pd.DataFrame({"t": half["t"], "e": half["e"]}), time="t", event="e")
    same(km.median().to_array(), half["median"])


@each_case
def test_restricted_means_and_their_differences(case):
    answers, km = R["cases"][case], estimate(case)
    mean, se = recorded(case, "mean"), np.array(answers.get("robust_mean_se", recorded(case, "mean_se")))
    found = km.restricted_mean(R["horizon"], level=0.9)
    same(found.to_array(), [mean, se, *stats.norm.interval(0.9, mean, se)])
    difference, se = (mean - mean[0])[1:], np.array(answers.get("difference_se", np.hypot(se, se[0])))[1:]
    limits, z = stats.norm.interval(0.95, difference, se), difference / se
    found = km.restricted_mean_difference(R["horizon"]).to_array()
    same(found[:, 1:], [difference, se, *limits, z, 2 * stats.norm.sf(abs(z))])
    same(found[:, 0], [0, 0, 0, 0, np.nan, np.nan])
    same(km.restricted_mean_difference(R["horizon"], reference={"g": "c"})["estimate"], mean - mean[2])


@each_case
def test_log_rank(case):
    for answer in R["cases"][case]["tests"]:
        test = estimate(case).log_rank(rho=answer["rho"], strata=answer.get("strata"))
        same([test.statistic, test.df, test.p_value], [answer["statistic"], 2, stats.chi2.sf(answer["statistic"], 2)])
        if "observed" in answer:
            same([test.observed, test.expected], [answer["observed"], answer["expected"]])


def test_the_mean_number_of_recurrent_events():
    answer = R["recurrent"]
    km = ips.kaplan_meier(pd.DataFrame(answer["records"]), time="t", event="e", entry="entry", cluster="id")
    found = km.mean_events(R["times"])
    same([found["estimate"], found["se"]], [answer["estimate"], answer["se"]])
    assert "mean_events" in repr(km)
    with pytest.warns(ips.EstimateWarning, match="Follow-up ends"):
        assert km.mean_events(99)["estimate"].isnull().all()
