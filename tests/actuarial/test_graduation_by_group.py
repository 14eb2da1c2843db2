"""Graduation tests in each group, the worst deviation, and tests that are zero by construction."""

import re

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips


def experience(**exposures):
    rows = pd.MultiIndex.from_product([list(exposures), range(60, 80)], names=["plan", "age"]).to_frame(index=False)
    rows["end"] = rows["age"] + 1
    rows["exposure"] = rows["plan"].map(exposures).astype(float)
    rows["deaths"] = np.random.default_rng(1).poisson(rows["exposure"] * 0.02 * np.exp((rows["age"] - 60) / 10))
    return ips.from_counts(rows, deaths="deaths", exposure="exposure", time="age", end="end", by=["plan"])


GRADUATIONS = [
    lambda cube: ips.smooth(cube, penalty=50),
    lambda cube: ips.smooth(cube, law="gompertz"),
    lambda cube: ips.fit(cube, "gompertz(age) * plan" if "plan" in cube.dims else "gompertz(age)"),
]


@pytest.mark.parametrize("graduate", GRADUATIONS)
def test_a_group_is_tested_as_it_would_be_alone(graduate):
    cube = experience(a=1000, b=3000)
    both, alone = (ips.graduation_tests(graduate(part)) for part in (cube, cube.sel(plan="b", drop=True)))
    pd.testing.assert_frame_equal(both.group_tests.loc["b"], alone.tests, atol=1e-5)
    np.testing.assert_allclose(both.group_bands.loc["b"], alone.bands, rtol=1e-6)
    assert both.groups["df"].sum() == pytest.approx(both.df)
    assert np.isnan(both.tests.loc["cumulative deviations", "p_value"])
    assert alone.groups is None and "in each group" in repr(both)
    assert re.search(r"\nsigns +\d+ ", repr(both))


@pytest.mark.parametrize("graduate", GRADUATIONS)
def test_a_group_without_deviations_takes_no_df(graduate):
    cube = experience(a=1000, b=8)
    both = ips.graduation_tests(graduate(cube), min_expected=19)
    alone = ips.graduation_tests(graduate(cube.sel(plan="a", drop=True)), min_expected=19)
    assert both.groups["deviations"].iloc[1] == 0
    assert both.df == pytest.approx(alone.df)


def test_the_worst_deviation_is_named_and_a_standard_keeps_its_total_test():
    cube = experience(a=1000, b=3000)
    standard = ips.fit(cube, "gompertz(age)").hazard
    cube["deaths"].loc[{"plan": "b", "age": 70}] += 150
    result = ips.graduation_tests(cube, standard=standard)
    assert result.summary().facts["Worst"].startswith(f"+{result.deviations.max():.2f} at age 70, plan b:")
    assert result.tests.loc["cumulative deviations", "p_value"] < 0.5


def test_a_saturated_fit_has_no_p_values():
    assert ips.graduation_tests(ips.fit(experience(a=1000, b=3000), "age * plan")).tests["p_value"].isna().all()
