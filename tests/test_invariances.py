"""Results do not depend on what should not matter. Each test compares every kind of result of two fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from tests.helpers import by_age, close, cube_of, drawn, quiet, simulated

FITTERS = {
    "cells": (ips.fit, "t + g*h + x", {"breaks": 3, "bands": {"x": 3}}),
    "scores": (ips.fit, "ns(t, df=2) + score(g):h", {"breaks": [0, 1, 2, 4, 13]}),
    "records": (ips.fit, "t + g + ns(x, df=3) + scale(z)", {"breaks": [0, 2, 13]}),
    "robust records": (ips.fit, "t*x + g + poly(z, 2)", {"breaks": [0, 2, 13], "cluster": "id"}),
    "breslow": (ips.cox, "g + bs(x, df=4) + center(z)", {"ties": "breslow", "strata": "h", "cluster": "id"}),
    "discrete": (ips.cox, "g + x + poly(z, 2)", {"ties": "discrete"}),
    "marginal": (ips.cox, "g + x*z", {"ties": "marginal"}),
    "over time": (ips.cox, "g + x:ns(t, df=2)", {"ties": "breslow"}),
}
each_fitter = pytest.mark.parametrize("name", FITTERS)
few = settings(max_examples=3)


SAMPLE = simulated(np.random.default_rng(0), 130, grain=0.25).assign(id=np.arange(130) // 2)


def fitted(name, records, model=None, **more):
    function, usual, options = FITTERS[name]
    with quiet():
        return function(records, model or usual, time="t", event="e", entry="entry", **options | more)


def results(fit, x=(0.0, 0.5), coefficients=True):
    """By name. Those that follow the rows are summed, and those that follow the terms are sorted."""
    at = {"g": ["a", "b"], "h": "u", "x": list(x), "z": 0.2}
    with quiet():
        if "cube" in dir(fit) and fit.method == "ipf":
            at["x"] = fit.cube.x.values[:2]
        found = {
            "likelihood": [fit.loglik, fit.aic, fit.bic, fit.deaths, fit.n_parameters],
            "curves": fit.curves([1, 3], at=at).to_dataarray(),
            "quantile": fit.quantile(0.3, at=at).to_dataarray(),
            "ratio": fit.hazard_ratio({"g": "b", "h": "u"}, {"g": "a", "h": "u"})
            if "h" in fit.model
            else fit.hazard_ratio({"g": "b"}, {"g": "a"}),
            "drops": np.sort(ips.drop_terms(fit)["lr"]),
        }
        if coefficients:
            found |= {"coefficients": fit.coefficients(), "covariance": fit.covariance()}
        if isinstance(fit, ips.HazardFit):
            return found | {"mean": fit.restricted_mean(3, at=at).to_dataarray()}
        tests = [fit.proportional_hazards_test(transform=kind).iloc[-1] for kind in ("km", "rank")]
        found |= {"tests": fit.tests(), "proportional": tests, "figures": [fit.concordance, fit.tied_share]}
        return found


def check_same(found, wanted):
    for name in wanted:
        np.testing.assert_allclose(np.asarray(found[name], float), wanted[name], rtol=1e-5, atol=1e-6, err_msg=name)


@each_fitter
@given(st.permutations(range(130)))
@few
def test_the_order_of_rows(name, order):
    records = SAMPLE
    check_same(results(fitted(name, records.iloc[order])), results(fitted(name, records)))


@each_fitter
@given(st.data())
@few
def test_the_order_of_terms(name, data):
    records, shuffled = SAMPLE, " + ".join(data.draw(st.permutations(FITTERS[name][1].split(" + ")[::-1])))
    check_same(*(results(fitted(name, records, model), coefficients=False) for model in (shuffled, None)))


@each_fitter
@given(drawn(130, 2, 1, 3, 0))
@few
def test_weights_against_repeated_rows(name, weights):
    records = SAMPLE.assign(w=weights)
    repeated = records.loc[records.index.repeat(records.w)]
    check_same(results(fitted(name, records, weights="w")), results(fitted(name, repeated)))


@pytest.mark.parametrize("name", [name for name in FITTERS if name != "cells"])
@given(st.sampled_from([(2000, 1), (0, 1e-9), (-5e6, 1e3)]))
@few
def test_the_origin_and_unit_of_a_covariate(name, change):
    records, (origin, unit) = SAMPLE, change
    moved = fitted(name, records.assign(x=origin + unit * records.x))
    found = results(moved, x=(origin, origin + unit / 2), coefficients=False)
    check_same(found, results(fitted(name, records), coefficients=False))


@each_fitter
@given(st.sets(st.sampled_from(["", "aa", "bb", "d"]), min_size=1))
@few
def test_levels_that_nobody_has(name, empty):
    records = SAMPLE
    wider = records.assign(g=pd.Categorical(records.g, sorted({*"abc", *empty})))
    check_same(results(fitted(name, wider)), results(fitted(name, records)))


@each_fitter
def test_editing_the_records_after_the_fit(name):
    records = SAMPLE
    arrays = {column: values.to_numpy(copy=True) for column, values in records.items()}
    fit = fitted(name, pd.DataFrame(arrays, copy=False))
    for values in arrays.values():
        np.random.default_rng(1).shuffle(values)
    check_same(results(fit), results(fitted(name, records)))
    ips.compare(fit, fitted(name, records), test=False)


@pytest.mark.parametrize("model", ["ns(age, df=3)", "bs(age, df=4)", "poly(age, 2)", "scale(age)", "log(age - 30)"])
def test_intervals_without_exposure(model):
    deaths = np.array([30, 22, 15, 14, 22, 35, 50, 60])
    tight = ips.fit(by_age(deaths, 1000, np.arange(40, 85, 5)), model)
    breaks = np.append(np.arange(0, 120, 5), np.inf)
    wide = ips.fit(by_age(np.pad(deaths, 8), np.pad(np.full(8, 1000), 8), breaks), model)
    close([wide.g2, wide.df], [tight.g2, tight.df])
    close(wide.coefficients(), tight.coefficients(), 1e-6)
    with quiet():
        close(wide.hazard[8:16], tight.hazard)
        assert np.isnan(wide.hazard[-1]) and ips.compare(wide, ips.fit(wide.cube, "age"))["lr_df"].iloc[1] == wide.df


def test_a_level_without_exposure_takes_no_score():
    cube = cube_of([10, 0, 20, 40], [1, 0, 1, 1]).assign_coords(a=["none", "trace", "low", "high"])
    fit = ips.fit(cube, "score(a)")
    close([fit.coefficients()["ratio"].iloc[1], *fit.hazard], [2, 10, np.nan, 20, 40])


@pytest.mark.parametrize(
    "model", ["a + b + score(a):score(b)", "a*c + b*c + c:score(a):score(b)", "a + b + score(b):poly(a, 2) + c"]
)
@given(drawn((5, 4, 2), 30, 20, 25, 41))
@few
def test_calendar_years_as_scores(model, deaths):
    cube = cube_of(deaths)
    plain, years = ips.fit(cube, model), ips.fit(cube.assign_coords(a=cube.a + 2015, b=cube.b + 1950), model)
    close([years.g2, years.df, *years.expected.values.flat], [plain.g2, plain.df, *plain.expected.values.flat], 1e-7)


def test_factors_beside_their_scores_have_the_coefficients_of_a_glm():
    cube = cube_of(np.random.default_rng(0).poisson(30, (3, 3, 2))).assign_coords(a=[4, 5, 9], b=[2, 3, 7])
    cells = cube.to_dataframe().reset_index()
    glm = sm.GLM.from_formula("deaths ~ C(a)*C(c) + C(b)*C(c) + I(a*b) + I(a*b*c)", cells, family=sm.families.Poisson())
    ours = ips.fit(cube, "a*c + b*c + c:score(a):score(b)").coefficients()
    close(np.sort(ours[["estimate", "se"]], axis=0).T, np.sort([glm.fit().params, glm.fit().bse]), 1e-6)


@pytest.mark.parametrize("name", ["records", "breslow"])
def test_powers_of_the_calendar_year(name):
    records = SAMPLE.assign(x=lambda rows: rows.index % 7)
    plain, years = (fitted(name, records.assign(x=records.x + year), "x + I(x**2) + I(x**3)") for year in (0, 2015))
    a, b, c = plain.coefficients()["estimate"][-3:]
    close(years.loglik, plain.loglik, 1e-7)
    close(years.coefficients()["estimate"][-3:], [a - 2 * b * 2015 + 3 * c * 2015**2, b - 3 * c * 2015, c], 1e-4)
    assert fitted(name, records.assign(x=records.x + 1e6), "x + I(x / 3)").aliased == ("I(x / 3)",)
