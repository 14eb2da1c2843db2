"""From a fit to an answer: predictions, ratios, averaged curves, restricted means and concordance."""

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from tests.cox.cohort import COHORT, DATED, R
from tests.helpers import TIES, close

AT = pd.DataFrame({"x": [35, 50, 80], "g": ["a", "b", "c"]})
TIMES = [1, 3, 6]


def test_predictions_and_ratios_within_levels():
    fit = ips.cox(COHORT, "g * x", **DATED)
    close(fit.predict(AT)[["estimate", "se"]].T, [R["predicted"]["fit"], R["predicted"]["se.fit"]], 1e-6)
    ratios = fit.hazard_ratio({"x": 60}, {"x": 50}, within="g")
    close(ratios[["estimate", "se"]].T, [R["within"]["estimate"], R["within"]["se"]], 1e-6)
    assert list(ratios.index) == ["a", "b", "c"]


@pytest.mark.parametrize("r", R["splines"], ids=lambda r: r["text"])
def test_the_ratio_curve_of_a_spline(r):
    fit = ips.cox(COHORT, r["text"].replace("Boundary.knots", "boundary_knots"), **DATED)
    close(fit.coefficients()["estimate"], r["coef"], 1e-6)
    close(fit.hazard_ratio({"x": [32, 45, 58, 68]}, {"x": 50})[["estimate", "se"]].T, [r["estimate"], r["se"]], 1e-6)
    close(ips.cox(COHORT, r["text"], **DATED).loglik, fit.loglik)


@pytest.mark.parametrize("knots", ["[60, 40]", "50", "[200, 300]", "[40, 60], knots=[30]"])
def test_bad_boundary_knots(knots):
    with pytest.raises(ips.ModelError, match="boundary"):
        ips.cox(COHORT, f"ns(x, df=2, boundary_knots={knots})", **DATED)


@pytest.mark.parametrize(("name", "cluster"), [("plain", None), ("clustered", "family")])
def test_the_error_of_concordance(name, cluster):
    fit = ips.cox(COHORT, "x + g", **DATED, cluster=cluster)
    close([fit.concordance, fit.concordance_se], R["concordance"][name])


def test_averaged_curves_and_restricted_means():
    fit = ips.cox(COHORT, "x + g", **DATED)
    close(fit.survival(TIMES, at={"g": ["a", "b", "c"]}, average_over=COHORT), R["averaged"], 1e-6)
    close(fit.restricted_mean(6, at=AT)["estimate"], R["means"], 1e-6)


@pytest.mark.parametrize("cluster", [None, "family"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        *(("x + g", {"ties": ties}) for ties in TIES),
        (
            "x + g",
            {"strata": "s", "offset": "off", "weights": "w", "robust": False, "window": ("2001-01-01", "2020-01-01")},
        ),
        ("x + g + x:log(ended)", {}),
        ("I(x > 50) + g", {"risk": "linear"}),
    ],
)
def test_an_average_is_that_of_single_curves(model, options, cluster):
    fit, people = ips.cox(COHORT, model, **DATED, **options, cluster=cluster), COHORT[:6]
    each = fit.curves(TIMES, at=people)
    mean = fit.survival(TIMES, average_over=people, weights="w")
    close(mean, np.average(each["survival"], axis=0, weights=people.w))
    close(fit.curves(TIMES, average_over=people[:1])["cumulative_hazard_se"], each["cumulative_hazard_se"][0])


def test_robust_errors_are_the_influence_of_each_cluster():
    records = COHORT[:50].assign(group=COHORT.id % 5)
    options = DATED | {"ties": "breslow", "strata": "s", "weights": "w", "robust": False, "states": {"on": "treated"}}
    asked = {"at": {"on": True}, "average_over": records}

    def answers(weights):
        fit = ips.cox(records.assign(w=weights), "x + on", **options, tolerance=1e-16)
        return np.append(fit.cumulative_hazard(TIMES, **asked), fit.restricted_mean(5, **asked)["estimate"])

    nudges = [1e-4 * records.w * (records.group == group) for group in range(5)]
    influence = [(answers(records.w + nudge) - answers(records.w - nudge)) / 2e-4 for nudge in nudges]
    fit = ips.cox(records, "x + on", **options, cluster="group")
    found = np.append(fit.curves(TIMES, **asked)["cumulative_hazard_se"], fit.restricted_mean(5, **asked)["se"])
    close(found, np.linalg.norm(influence, axis=0), 1e-6)


def test_plain_errors_follow_from_the_full_likelihood():
    """Breslow's estimates maximise a likelihood in β and the log of each step, whose information gives the errors."""
    exit, died = (COHORT.ended - COHORT.entered).dt.days.to_numpy() / 365.25, COHORT.died.to_numpy() == 1
    x, (times, deaths) = COHORT.x.to_numpy() - 50, np.unique(exit[died], return_counts=True)
    fit = ips.cox(COHORT, "x", **DATED, ties="breslow")
    beta = fit.coefficients().loc["x", "estimate"]
    risks = np.exp(beta * x)[:, None] * (exit[:, None] >= times)
    steps = deaths / risks.sum(axis=0)
    expected = risks * steps
    information = np.diag([(x**2 @ expected).sum(), *deaths])
    information[0, 1:] = information[1:, 0] = x @ expected

    def answers(parameters):
        survival = np.exp(-np.outer(np.exp(parameters[0] * x), np.cumsum(np.exp(parameters[1:])))).mean(axis=0)
        area = times[0] + survival[:-1] @ np.diff(np.minimum(times, 5))
        return np.append(-np.log(survival[np.searchsorted(times, TIMES, "right") - 1]), area)

    best = np.append(beta, np.log(steps))
    slopes = np.array([(answers(best + nudge) - answers(best - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(best))])
    curves, mean = fit.curves(TIMES, average_over=COHORT), fit.restricted_mean(5, average_over=COHORT)
    close(np.append(curves["cumulative_hazard"], mean["estimate"]), answers(best))
    errors = np.sqrt(np.diag(slopes.T @ np.linalg.solve(information, slopes)))
    close(np.append(curves["cumulative_hazard_se"], mean["se"]), errors, 1e-6)


def test_a_restricted_mean_stops_at_the_end_of_follow_up():
    fit = ips.cox(COHORT, "g", **DATED, strata="s")
    with pytest.warns(ips.EstimateWarning, match="extrapolate"):
        assert fit.restricted_mean(50)["estimate"].isnull().all()
    assert fit.restricted_mean(50, extrapolate=True)["estimate"].notnull().all()


@pytest.mark.parametrize("cluster", [None, "family"])
def test_where_nobody_has_died_everybody_lives(cluster):
    fit = ips.cox(COHORT.assign(died=COHORT.died * COHORT.s), "x", **DATED, strata="s", cluster=cluster)
    close(fit.restricted_mean(0.01, at={"x": 50}).to_dataframe()[["estimate", "se"]], [[0.01, 0]] * 2)
    close(fit.restricted_mean(5, at={"x": 50, "s": 0})["estimate"], 5)
    each = fit.curves(TIMES, at=COHORT)
    close(fit.curves(TIMES, average_over=COHORT)["survival"], each["survival"].mean("curve"))


def test_a_combination_of_strata_that_the_data_lack():
    records = COHORT[(COHORT.g != "c") | (COHORT.s == 0)]
    fit = ips.cox(records, "x + x:g", **DATED, strata=["g", "s"])
    with pytest.raises(ips.DataError, match="Row 2 of at="):
        fit.survival(TIMES, at={"x": 50, "g": "c", "s": [0, 1]})
    with pytest.raises(ips.DataError, match="The average puts"):
        fit.survival(TIMES, at={"s": 1}, average_over=records)

    by_group = ips.cox(records.assign(old=np.where(records.x > 50, "y", "n")), "old:g", **DATED, strata=["g", "s"])
    unknown = by_group.restricted_mean(1)["estimate"].isnull()
    assert unknown.sel(g="c", s=1).all() and unknown.sum() == 2


def test_ratios_that_a_cox_model_does_not_give():
    with pytest.raises(ips.ModelError, match="no hazard ratio between"):
        ips.cox(COHORT, "x + x:g", **DATED, strata="g").hazard_ratio({"x": 50, "g": "a"}, {"x": 50, "g": "b"})

    linear = ips.cox(COHORT, "I(x > 50) + g", **DATED, risk="linear")
    with pytest.raises(ips.ModelError, match="Also give"):
        linear.hazard_ratio({"g": "b"}, {"g": "a"})
    with pytest.raises(ips.ModelError, match="reference level is part of the model"):
        linear.coefficients(reference={"g": "b"})


@pytest.mark.parametrize("risk", ["exponential", "linear"])
def test_there_is_no_ratio_between_two_times(risk):
    rows = ips.load_dataset("leukemia")
    fit = ips.cox(rows, "placebo + placebo:log(weeks)", time="weeks", event="relapse", risk=risk)
    with pytest.raises(ips.ModelError, match="no hazard ratio between two values of 'weeks'"):
        fit.hazard_ratio({"placebo": 1, "weeks": [2, 10]}, {"placebo": 0, "weeks": 2})
    ratios = fit.hazard_ratio({"placebo": 1, "weeks": [2, 10]}, {"placebo": 0, "weeks": [2, 10]})
    assert np.isfinite(ratios["ratio"]).all()


def test_the_null_model_has_a_baseline_at_the_means():
    fit = ips.cox(ips.load_dataset("leukemia"), "1", time="weeks", event="relapse")
    close(fit.baseline_survival(at="means"), fit.baseline_survival())


def test_an_offset_may_also_be_the_strata():
    rows = ips.load_dataset("leukemia").assign(x=np.arange(42) % 5, dose=lambda rows: rows["placebo"] / 2)
    columns = {"time": "weeks", "event": "relapse", "strata": "dose"}
    plain, with_offset = ips.cox(rows, "x", **columns), ips.cox(rows, "x", **columns, offset="dose")
    at = {"x": 1, "dose": [0, 0.5]}
    close(with_offset.survival([5, 10], at=at), plain.survival([5, 10], at=at))
    close(with_offset.predict(at)["estimate"], plain.predict(at)["estimate"] + [0, 0.5])
