"""A test has degrees of freedom only where the smaller model leaves the hazard positive."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ipfsurv as ips
from tests.helpers import close, cube_of, quiet, simulated


def test_strata_without_information_change_no_test_and_no_choice():
    deaths = np.zeros((2, 2, 12))
    deaths[:, :, 0], deaths[:, :, 1], deaths[:, 0, 2:] = [[20, 4], [5, 19]], [[9, 11], [12, 8]], 3
    cube = cube_of(deaths)
    with quiet():
        test = ips.drop_terms(ips.fit(cube, ".^3")).iloc[0]
        chosen = {ips.select(cube, criterion=criterion).model for criterion in ("lr", "aic", "bic")}
    close(test[["lr", "lr_df", "lr_p_value"]], ips.drop_terms(ips.fit(cube.isel(c=[0, 1]), ".^3")).iloc[0, :3])
    assert test["lr_df"] == 1 and chosen == {"a*b*c"}


@given(arrays(int, (2, 3, 3), elements=st.sampled_from([0, 0, 1, 5])), st.sampled_from(["a + b + c", "a*b + c", ".^2"]))
def test_against_the_saturated_model_it_is_the_test_of_fit(deaths, model):
    cube = cube_of(deaths)
    with quiet():
        small, large = ips.fit(cube, model), ips.fit(cube.transpose("c", "a", "b").isel(b=[2, 0, 1]), "a*b*c")
        assert ips.compare(small, large)["lr_df"].iloc[1] == small.df


@pytest.mark.parametrize(
    ("function", "small", "large", "options"),
    [
        (ips.fit, "g", "g*h", {"breaks": [0, 13]}),
        (ips.fit, "g", "g*x", {"breaks": [0, 13]}),
        (ips.fit, "t*g + x", "t*g*x", {"breaks": [0, 2, 13]}),
        (ips.cox, "g + x", "g*x", {}),
        (ips.cox, "g + x", "g*ns(x, knots=[0]) + g:log(t)", {"ties": "discrete"}),
    ],
)
def test_a_group_without_deaths_changes_no_test_on_records(function, small, large, options):
    records = simulated(np.random.default_rng(0), 200, grain=0.25)
    spared = records.query("x.abs() < 1")[:30].assign(g="d", e=0)

    def test(rows):
        with quiet():
            fits = [function(r, m, time="t", event="e", **options) for r, m in ((rows, small), (rows[::-1], large))]
        return ips.compare(*fits).iloc[1][["lr", "lr_df", "lr_p_value"]]

    close(test(pd.concat([records, spared])), test(records), 1e-6)
