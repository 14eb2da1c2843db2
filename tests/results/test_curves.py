import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import ipfsurv as ips
from tests.helpers import by_age, close, gradient, simulated

BREAKS, DEATHS, EXPOSURE = [0, 1, 3, 7], np.array([30.0, 20, 25]), np.array([100.0, 150, 120])


def saturated(deaths=DEATHS):
    return ips.fit(by_age(deaths, EXPOSURE, BREAKS), "age")


def delta_method(quantity):
    return np.sqrt(gradient(lambda deaths: quantity(saturated(deaths)), DEATHS) ** 2 @ DEATHS)


def test_curves_by_hand():
    curves, rates = saturated().curves([0, 1, 2, 7]), DEATHS / EXPOSURE
    cumulative = np.array([0, 0.3, 0.3 + rates[1], rates @ [1, 2, 4]])
    close(curves.survival, np.exp(-cumulative))
    close(curves.hazard, rates[[0, 0, 1, 2]])
    close(curves.hazard_upper, (rates * np.exp(1.959964 / np.sqrt(DEATHS)))[[0, 0, 1, 2]], 1e-6)
    close(curves.cumulative_hazard_se, delta_method(lambda fit: fit.cumulative_hazard([0, 1, 2, 7]).values), 1e-6)
    assert ((curves.survival_lower <= curves.survival) & (curves.survival <= curves.survival_upper)).all()


def test_quantiles_invert_the_curve_and_its_bands():
    fit = saturated()
    median = fit.median()
    curves = fit.curves([float(median[name]) for name in ("estimate", "lower", "upper")])
    close([curves.survival[0], curves.survival_lower[1], curves.survival_upper[2]], [0.5] * 3)
    assert np.isnan(fit.quantile(0.99).estimate)
    close(fit.survival(float(fit.quantile(0.99, extrapolate=True).estimate), extrapolate=True), [0.01])


def test_restricted_mean():
    fit = saturated()
    close(fit.restricted_mean(5).estimate, quad(lambda t: fit.survival(t).item(), 0, 5, points=[1, 3])[0])
    close(fit.restricted_mean(5).se, delta_method(lambda other: other.restricted_mean(5).estimate.item()), 1e-6)


def test_nothing_is_extrapolated_unasked():
    fit = saturated()
    with pytest.warns(ips.EstimateWarning, match="extrapolate=True"):
        assert list(np.isnan(fit.survival([7, 8]))) == [False, True]
    with pytest.warns(ips.EstimateWarning):
        assert np.isnan(fit.restricted_mean(8).estimate)
    close(fit.survival(8, extrapolate=True), fit.survival(7).item() * np.exp(-25 / 120))
    open_ended = ips.fit(by_age([5], [10], [0, np.inf]), "1")
    close([open_ended.survival(100).item(), open_ended.median().estimate], [np.exp(-50), 2 * np.log(2)], 1e-9, 0)


def test_an_unknown_interval_spoils_only_what_comes_after():
    fit = ips.fit(by_age([3, 0, 2], [10, 0, 10], BREAKS), "age")
    close(fit.survival([1, 2, 5]), [np.exp(-0.3), np.nan, np.nan])


def test_groups_and_rows_give_the_same_curves(collapsed):
    fit = ips.fit(collapsed, "time*donor + match")
    at = pd.DataFrame({"donor": ["LRD", "Cad"], "match": [4, "0-2"]}, index=["best", "worst"])
    close(fit.survival([50, 900], at=at).sel(curve="best"), fit.survival([50, 900]).sel(donor="LRD", match="4"))
    with pytest.raises(ips.DataError, match="no level 'dog'"):
        fit.survival(1, at={"donor": "dog", "match": 4})
    with pytest.raises(ips.DataError, match="needs a value of 'match'"):
        fit.survival(1, at={"donor": "Cad"})
    with pytest.raises(ips.ModelError, match="time intervals"):
        ips.fit(collapsed.sum("time"), "donor").survival(1)


def test_steps_at_each_death_time(leukemia):
    fit = ips.fit(leukemia, "weeks + C(placebo)", time="weeks", event="relapse", breaks="deaths")
    cox = ips.cox(leukemia, "C(placebo)", time="weeks", event="relapse", ties="breslow")
    for name, values in fit.curves([0, 5.5, 6, 23]).items():
        close(values, cox.curves([0, 5.5, 6, 23])[name], 1e-6)
    close(fit.median().to_dataarray(), cox.median().to_dataarray())
    close(fit.restricted_mean(20).estimate, fit.survival(np.arange(20)).sum("weeks"))


def test_competing_risks():
    records = simulated(np.random.default_rng(1), 600)
    records["cause"] = np.where(records.e, np.where(records.z > 0.3, "heart", "cancer"), None)
    options = {"time": "t", "event": "e", "breaks": [0, 2, 5, 12]}
    cube = ips.tabulate(records, **options, by="g", cause="cause")
    fit = ips.fit(cube, "cause*t + cause*g")
    assert "cause" not in cube.exposure.dims and ips.ledger(cube)["time"].nunique() <= 2
    heart = ips.fit(records.assign(e=records.cause == "heart"), "t + g", **options)
    close(fit.hazard.sel(cause="heart"), heart.hazard)
    incidence = fit.cumulative_incidence([0, 1, 5, 9])
    close(incidence.sum("cause"), 1 - fit.survival([0, 1, 5, 9]))

    def density(t):
        return heart.curves(t).hazard[0].item() * fit.survival(t)[0].item()

    close(incidence.sel(cause="heart", g="a", t=9), quad(density, 0, 9, points=[2, 5])[0])
    close(ips.fit(records, "cause*t + cause*g", **options, cause="cause").cumulative_incidence([0, 1, 5, 9]), incidence)
    close(ips.rates(cube, []).rate, records.e.sum() / records.t.sum())
