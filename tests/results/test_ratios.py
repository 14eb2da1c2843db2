from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from tests.helpers import by_age, close, cube_of, quiet
from tests.results.cohort import CUTS, R, cube, fitted

LIMITS = ["ratio", "lower", "upper"]
PREDICTED_AT = {
    "cube": {"time": [3, 12.5, 55], "g": 2, "h": 0},
    "records": {"x": [45, 58, 80], "time": 4, "g": 2, "h": 0},
    "clocks": {"age": [51, 72, 110], "time": 4, "on": True, "h": 0, "x": 58},
    "standard": {"g": 2, "x": [45, 58]},
    "grouped": {"time": 4, "g": 2, "z": [0, 1]},
    "excess": {"time": 4, "h": 0, "x": [45, 58]},
}


@pytest.mark.parametrize("kind", PREDICTED_AT)
def test_predictions_equal_glm(kind):
    found = fitted(kind).predict(PREDICTED_AT[kind])
    close(found[["estimate", "se"]], R[kind]["predict"], 1e-6)
    assert list(found) == ["estimate", "se", "ratio" if kind == "standard" else "hazard", "lower", "upper"]


@pytest.mark.parametrize(
    ("kind", "answer", "name", "against"),
    [("records", "spline", "x", 60), ("cube", "clock", "time", 10), ("clocks", "clock", "age", 60)],
)
def test_a_splines_ratio_curve_equals_epi(kind, answer, name, against):
    cells = pd.DataFrame({name: PREDICTED_AT[kind][name]}, index=list("abc"))
    found = fitted(kind).hazard_ratio(cells, {name: against})
    close(found[LIMITS], R[kind][answer], 1e-6)
    assert list(found.index) == list("abc")


def test_ratios_within_levels_equal_epi():
    found = fitted("cube").hazard_ratio({"g": [2, 3]}, {"g": 1}, within="h")
    close(found[LIMITS], R["cube"]["within"], 1e-6)
    assert found.index.names == ["h", "g"] and list(found.index) == [(0, 2), (0, 3), (1, 2), (1, 3)]
    found = fitted("clocks").hazard_ratio({"on": True}, {"on": False}, within="h")
    close(found[LIMITS], R["clocks"]["within"], 1e-6)


def test_a_number_is_a_point_in_time_and_a_label_names_an_interval():
    fit, starts, middles = fitted("cube"), CUTS[:-1], np.add(CUTS[:-1], CUTS[1:]) / 2
    group = {"g": 2, "h": 0}
    labels = [f"{start:g}–{end:g}" for start, end in pairwise(CUTS)]
    close(fit.predict({"time": labels, **group}).hazard, fit.hazard.sel(group))
    close(fit.predict({"time": middles, **group}).hazard, fit.hazard.sel(group))
    close(fit.predict({"time": starts, **group}), fit.predict({"time": np.add(starts, 1e-9), **group}))
    close(fit.predict({"time": starts, **group}), fit.predict({"time": starts, **group}, exact=True))


@pytest.mark.parametrize("width", [1, 10])
def test_a_value_means_the_same_whatever_is_asked_beside_it(width):
    fit = ips.fit(by_age([50, 60, 120, 400], 1000, 50 + width * np.arange(5)), "I(age) + I(age**2)")
    ages = 50 + width * np.array([1, 2, 2.5, 3])
    answers = [
        lambda at: fit.hazard_ratio({"age": at}, {"age": ages[0]})["ratio"].to_numpy(),
        lambda at: fit.predict({"age": at})["hazard"].to_numpy(),
    ]
    for answer in answers:
        close(answer(ages), [answer([age])[0] for age in ages])


def test_a_whole_number_names_a_single_year_unless_exact():
    fit = ips.fit(by_age([50, 60, 120, 400], 1000, range(50, 55)), "I(age)")
    close(fit.predict({"age": [50, 51, 52, 53]}).hazard, fit.hazard)
    close(fit.predict({"age": 51}, exact=True).hazard, np.sqrt(fit.hazard[:2].prod()))


def test_a_number_is_in_the_interval_that_holds_it_if_the_clock_is_a_factor():
    fit = ips.fit(cube(), "time")
    close(fit.predict({"time": [5, 7.5, 100]}), fit.predict({"time": [4, 4, 40]}))
    with pytest.raises(ips.DataError, match="run from 0 to 100"):
        fit.predict({"time": 101})


def test_what_the_data_do_not_determine_is_not_a_number():
    with quiet():
        fit = ips.fit(cube_of([[3, 0], [4, 0]], [[1, 1], [1, 0]]), "a*b")
    found = fit.predict({"a": [0, 0, 1], "b": [0, 1, 1]})
    close(found.estimate, [np.log(3), -np.inf, np.nan])
    close(found.se, [3**-0.5, np.nan, np.nan])
    close(fit.hazard_ratio({"b": 1}, {"b": 0}, within="a").ratio, [0, np.nan])


@pytest.mark.parametrize(
    ("cells", "against", "within", "message"),
    [
        ({"on": True}, {"on": False}, None, "depends on 'h'.*within="),
        ({"x": [1, 2, 3]}, {"x": [1, 2]}, None, "3 and 2 rows"),
        ({"x": 1, "h": 0}, {"x": 2}, None, "both sides"),
        ({"on": True}, {"on": False}, "x", "continuous"),
        ({"on": True}, {"on": False}, "on", "leave it out"),
        ({"x": [1, np.nan]}, {"x": 2}, None, "needs a value"),
    ],
)
def test_unclear_ratios_are_refused(cells, against, within, message):
    with pytest.raises((ips.DataError, ips.ModelError), match=message):
        fitted("clocks").hazard_ratio(cells, against, within=within)


def test_a_standard_cancels_where_it_is_the_same_on_both_sides():
    fit = fitted("standard")
    close(fit.hazard_ratio({"g": 2}, {"g": 1}), fit.coefficients().loc["g[2]"])
    close(fit.hazard_ratio({"x": [60, 61]}, {"x": 60}).estimate, [0, fit.coefficients().estimate["x"]])
    close(fit.hazard_ratio({"age": 65}, {"age": 40}).ratio, 2)
