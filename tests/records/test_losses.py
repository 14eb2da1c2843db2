"""Whatever loses deaths says how many, and exposure is read as time only where it is time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from tests.helpers import by_age, close, quiet

RECORDS = pd.DataFrame(
    {"t": [1.0, 2, 3, 4, 5, 6], "e": [1, 1, 1, 0, 1, 1], "x": [45, 55, 65, 62, 58, 51], "g": [*"ababab"]}
)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bands": {"x": [50, 56, 64]}}, "2 rows and 2 deaths outside the bands of x"),
        ({"breaks": [0, 4.5]}, "2 deaths after the last break"),
        ({"breaks": [2.5, 9]}, "2 rows and 2 deaths before the first break"),
        ({"scales": {"age": ("x", [50, 99])}}, "1 row and 1 death before the first break"),
    ],
)
def test_a_loss_is_warned_of_and_repeated_in_the_summary(options, words):
    options = {"time": "t", "event": "e", "breaks": [0, 9]} | options
    with pytest.warns(ips.DataWarning, match=words):
        cube = ips.tabulate(RECORDS, **options)
    with pytest.warns(ips.DataWarning, match=words):
        fit = ips.fit(RECORDS, "1" if "scales" in options else "x", **options)
    assert words in repr(fit) and words in repr(ips.fit(cube, "1"))


def test_the_window_is_a_choice_that_the_summary_repeats():
    assert "1 death after the window" in repr(
        ips.fit(RECORDS, "g", time="t", event="e", breaks=[0, 9], window=(0, 5.5))
    )


def test_missing_values_say_how_many_deaths_go_with_them():
    with pytest.warns(ips.DataWarning, match="2 rows with 'x' missing, and so 1 death"):
        fit = ips.cox(RECORDS.assign(x=[45, 55, None, None, 58, 51]), "x", time="t", event="e")
    assert "2 rows and 1 death with 'x' missing" in repr(fit)


def test_deaths_without_exposure_count_in_every_total_that_has_some():
    cube = by_age([10, 20, 30, 2], [100, 100, 100, 0], [60, 61, 62, 63, np.inf])
    standard = xr.DataArray(np.full(4, 0.2), {"age": cube.age.values})
    close([ips.rates(cube, by=[])["rate"], ips.smr(cube, standard)["ratio"]], [62 / 300, 62 / 60])
    assert ips.graduation_tests(cube, standard=standard).bands["actual"].sum() == 62
    with pytest.warns(ips.EstimateWarning, match="share one rate"):
        close(ips.life_table(cube)["mx"][-1], 32 / 100)
    with pytest.warns(ips.DataWarning, match=r"NaN at \(age=63\), for 2 deaths without exposure"):
        assert ips.rates(cube)["deaths"].sum() == 62
    with pytest.warns(ips.DataWarning, match="2 deaths without exposure"):
        assert "2 deaths without exposure" in repr(ips.fit(cube, "1"))


USES = {
    "rates": ips.rates,
    "smr": lambda cube: ips.smr(cube, xr.DataArray(0.1)),
    "a standard": lambda cube: ips.smr(by_age([1, 2], 9, [0, 1, 2]), cube),
    "fit": lambda cube: ips.fit(cube, "1", standard=xr.DataArray(0.1)),
    "curves": lambda cube: ips.fit(cube, ".", time="x").survival(),
    "life_table": lambda cube: ips.life_table(cube, time="x"),
    "smooth": lambda cube: ips.smooth(cube, "x", order=1),
    "graduation_tests": lambda cube: ips.graduation_tests(cube, standard=xr.DataArray(0.1), time="x"),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("change", [lambda c: c, lambda c: c.isel(t=0), lambda c: c.sum("t", keep_attrs=True)])
def test_numbers_at_risk_are_never_read_as_time(use, change):
    cube = ips.tabulate(RECORDS, time="t", event="e", breaks="deaths", bands={"x": [40, 55, 70]})
    with quiet(), pytest.raises(ips.DataError, match="counts those at risk"):
        use(change(cube))


@pytest.mark.parametrize("model", ["g", "weibull(t) + x"])
def test_numbers_at_risk_need_the_death_times_in_the_model(model):
    with pytest.warns(ips.EstimateWarning, match="no model of the hazard"):
        ips.fit(RECORDS, model, time="t", event="e", breaks="deaths")


@pytest.mark.parametrize("use", [ips.rates, ips.life_table, lambda cube: ips.fit(cube, "1").survival()])
def test_a_table_without_exposure_has_no_hazard(use):
    cube = ips.from_counts(pd.DataFrame({"age": ["0-4", "5+"], "n": [3, 4]}), deaths="n", time="age")
    with pytest.warns(ips.DataWarning, match="this table has none"):
        use(cube)
