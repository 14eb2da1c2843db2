"""Units, decimal years and sampling weights on records; and doubts about numbers that cannot be what they seem."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from tests.helpers import close

R = json.loads((Path(__file__).parents[1] / "oracle" / "meanings.json").read_text())
ROW = np.arange(1, 61)
COHORT = pd.DataFrame({"born": 1930 + ROW * 37 % 200 / 10, "entered": 1995 + ROW * 13 % 70 / 10, "died": ROW % 3 > 0})
COHORT = COHORT.assign(x=ROW % 4 // 2, w=20.5 + ROW * 29 % 300, years=0.25 + ROW * 53 % 97 / 10)
COHORT = COHORT.assign(left=COHORT.entered + COHORT.years, age=COHORT.entered - COHORT.born)
DATED = {"entry": "entered", "time": "left", "event": "died"}
PLAIN = {"time": "years", "event": "died"}
AGES, PERIODS = range(40, 91, 10), range(1995, 2016, 5)


def estimate_and_error(fit):
    return fit.coefficients().loc["x", ["estimate", "se"]].to_numpy(float)


def test_sampling_weights_equal_r():
    options = PLAIN | {"weights": "w", "robust": True}
    close(estimate_and_error(ips.cox(COHORT, "x", **options)), R["cox"], 1e-6)
    for model in ("x", "C(x)"):
        found = ips.fit(COHORT, model, **options, breaks=[0, 20]).coefficients()
        close(found[["estimate", "se"]].iloc[1], R["poisson"], 1e-6)

    grouped = COHORT.assign(deaths=COHORT.died * COHORT.w, exposure=COHORT.years * COHORT.w)
    by_rows = ips.fit(grouped, "x", deaths="deaths", exposure="exposure", robust=True)
    close(estimate_and_error(by_rows), R["poisson"], 1e-6)


def test_weights_with_fractions_are_asked_about_on_every_route():
    options = PLAIN | {"weights": "w"}
    cube = ips.tabulate(COHORT, **options, breaks=[0, 20], by="x")
    calls = [
        lambda **more: ips.cox(COHORT, "x", **options, **more),
        lambda **more: ips.fit(COHORT, "x", **options, breaks=[0, 20], **more),
        lambda **more: ips.fit(cube, "x", **more),
    ]
    for call in calls:
        with pytest.warns(ips.DataWarning, match="robust=True"):
            assert "robust=True" in ips.assumptions(call())["option"].item()
        assert ips.assumptions(call(robust=False)).empty

    with pytest.warns(ips.DataWarning, match="too narrow"):
        ips.rates(cube)
    ips.rates(ips.tabulate(COHORT, **options, breaks=[0, 20], meanings={"w": "count"}))
    with pytest.raises(ips.ModelError, match="'robust': for records only"):
        ips.fit(cube, "x", robust=True)


@pytest.mark.parametrize(
    "call", [ips.life_table, ips.smooth, lambda cube: ips.graduation_tests(cube, standard=xr.DataArray(0.1))]
)
def test_weights_with_fractions_are_asked_about_by_actuarial_tables(call):
    options = PLAIN | {"weights": "w", "breaks": range(11)}
    with pytest.warns(ips.DataWarning, match="too narrow"):
        call(ips.tabulate(COHORT, **options))
    counted = call(ips.tabulate(COHORT, **options, meanings={"w": "count"}))
    assert "weights" not in " ".join(ips.assumptions(counted)["assumed"])


def test_whole_weights_can_be_sampling_weights():
    options = PLAIN | {"weights": "w"}
    whole = ips.kaplan_meier(COHORT.assign(w=2 * COHORT.w), **options, robust=True)
    close(whole.curves(5)["survival_se"], ips.kaplan_meier(COHORT, **options).curves(5)["survival_se"])


def test_tests_that_are_not_robust_say_so():
    options = PLAIN | {"weights": "w", "robust": True}
    fit = ips.cox(COHORT, "x", **options)
    assert "counts the sampling weights as people" in " ".join(fit.summary().notes)
    with pytest.warns(ips.EstimateWarning, match="sampling weights"):
        fit.proportional_hazards_test()
    assert "counts the sampling weights" in " ".join(ips.fit(COHORT, "C(x)", **options, breaks=3).summary().notes)


@pytest.mark.parametrize(("of_age", "of_period"), [("born", None), ("age", "entered")])
def test_decimal_years_equal_epi(of_age, of_period):
    options = DATED | {"scales": {"attained": (of_age, AGES), "period": (of_period, PERIODS)}, "unit": "decimal years"}
    cube = ips.tabulate(COHORT, **options, breaks=[0, 2, 20])
    close(cube["exposure"].sum("left").values.ravel(), R["years"])
    close(cube["exposure"].sum(["attained", "period"])[0], COHORT.years.clip(upper=2).sum())
    assert cube["deaths"].sum() == 40 and cube["exposure"].attrs["time_unit"] == "years"


def test_decimal_years_on_exact_times():
    options = DATED | {"unit": "decimal years"}
    close(estimate_and_error(ips.cox(COHORT, "x", **options, origin="born")), R["on_age"], 1e-6)
    close(ips.kaplan_meier(COHORT, **options).survival([2, 5]), ips.kaplan_meier(COHORT, **PLAIN).survival([2, 5]))
    for wrong in ({"origin": "age"}, {"states": {"on": "years"}}):
        with pytest.raises(ips.DataError, match="must be dates in decimal years"):
            ips.cox(COHORT, "x", **options, **wrong)


@pytest.mark.parametrize(
    ("entered", "left", "advice"),
    [
        (COHORT.entered, COHORT.left, "unit='decimal years'"),
        (42_000 + ROW, 42_100 + 7 * ROW, "origin='1899-12-30'"),
        (2010_01_01 + ROW % 28, 2015_03_01 + ROW % 28, "%Y%m%d"),
        (2010_01 + ROW % 12, 2015_01 + ROW % 12, "%Y%m'"),
    ],
)
def test_numbers_that_may_be_dates_are_asked_about_once(entered, left, advice):
    records = COHORT.assign(entered=entered, left=left)
    calls = [
        lambda: ips.cox(records, "x", **DATED),
        lambda: ips.kaplan_meier(records, **DATED),
        lambda: ips.fit(records, "x", **DATED, breaks=[0, np.inf]),
        lambda: ips.tabulate(dd.from_pandas(records, npartitions=4), **DATED, breaks=[0, np.inf]),
    ]
    for call in calls:
        with pytest.warns(ips.DataWarning, match=advice) as seen:
            result = call()
        assert len(seen) == len(ips.assumptions(result)) == 1


def test_numbers_that_are_known_to_be_times_are_not_asked_about():
    in_days = COHORT.assign(entered=COHORT.age * 365.25, left=(COHORT.age + COHORT.years) * 365.25)
    results = [
        ips.cox(in_days, "x", **DATED),
        ips.cox(COHORT, "x", **DATED, unit="years"),
        ips.cox(COHORT, "x", **DATED, origin="entered"),
        ips.tabulate(COHORT, **DATED, breaks=PERIODS),
    ]
    assert [len(ips.assumptions(result)) for result in results] == [0] * 4


@pytest.mark.parametrize(("unit", "year"), [("days", 365.25), ("months", 12)])
def test_clocks_in_different_units_are_put_into_years(unit, year):
    options = PLAIN | {"scales": {"age": ("age", AGES)}, "states": {"late": "switch"}}
    records = COHORT.assign(switch=COHORT.years / 2)
    in_years = ips.tabulate(records, **options, breaks=[0, 2, 20], window=(0, 8))

    records = records.assign(years=records.years * year, switch=records.switch * year)
    options |= {"breaks": np.array([0, 2, 20]) * year, "window": (0, 8 * year)}
    declared = ips.tabulate(records, **options, unit={"years": unit, "age": "years"})
    with pytest.warns(ips.DataWarning, match="'age' is taken to be in years"):
        evident = ips.tabulate(records, **options, unit=unit)
    for cube in (declared, evident):
        close(cube.to_dataarray(), in_years.to_dataarray())
        close(cube["years"], [0, 2])


def test_an_entry_or_a_state_may_have_its_own_unit():
    records = COHORT.assign(months=12 * COHORT.years, switch=COHORT.years.where(ROW % 2 > 0) / 2, start=0.2)
    options = {"event": "died", "entry": "start", "states": {"on": "switch"}}
    units = {"months": "months", "switch": "years", "start": "years"}
    found = ips.cox(records, "x + on", time="months", **options, unit=units)
    close(found.coefficients(), ips.cox(records, "x + on", time="years", **options).coefficients())


def test_numbers_that_cannot_be_true():
    with pytest.warns(ips.DataWarning, match="longer than any life"):
        ips.kaplan_meier(COHORT.assign(years=365 * COHORT.years), **PLAIN, unit="years")

    dates = pd.DataFrame(
        {"entered": np.datetime64("2000-01-01"), "left": np.array(["2001", "9999"], "M8[s]"), "died": 1}
    )
    with pytest.warns(ips.DataWarning, match="followed for 7,999 years"):
        ips.tabulate(dates, **DATED, breaks=[0, np.inf])

    for records, column in ((COHORT, "born"), (COHORT.assign(years=365 * COHORT.years), "age")):
        with pytest.warns(ips.DataWarning, match="is over 150"):
            ips.tabulate(records, **PLAIN, scales={"alder": (column, [40, 60, np.inf])})

    on_age = COHORT.assign(left=COHORT.age + COHORT.years)
    with pytest.warns(ips.DataWarning, match="in the future"):
        ips.tabulate(on_age, entry="age", time="left", event="died", scales={"year": ("entered", [1995, 2000, np.inf])})


def test_an_event_value_that_no_row_has_is_judged_by_the_whole_file():
    records = pd.DataFrame({"t": range(1, 7), "end": ["cancer", "alive", "alive", "alive", "alive", "stroke"]})
    options = {"time": "t", "event": "end", "breaks": [0, 9]}
    parts = dd.from_pandas(records, npartitions=3)
    assert ips.tabulate(parts, **options, event_values=["cancer", "stroke"])["deaths"].item() == 2
    with pytest.warns(ips.DataWarning, match="has the event_values 'strokes'"):
        ips.tabulate(parts, **options, event_values=["cancer", "strokes"])


def test_spells_that_start_a_day_later_restart_the_clock_too():
    starts = pd.Timestamp("2010-01-01") + pd.to_timedelta(17 * ROW, "D")
    spells = [(starts + pd.Timedelta(days=a), starts + pd.Timedelta(days=b), a > 0) for a, b in ((0, 700), (701, 800))]
    records = pd.concat(pd.DataFrame({"who": ROW, "entered": a, "left": b, "died": died}) for a, b, died in spells)
    with pytest.warns(ips.DataWarning, match="restarts the clock"):
        ips.kaplan_meier(records, **DATED, cluster="who")


def test_the_end_of_a_spell_is_no_censoring():
    records = pd.DataFrame({"who": [1, 1, 1, 2, 2], "entered": [0, 3, 5, 0, 3], "left": [3, 5, 9, 3, 7], "died": 0})
    records.loc[4, "died"] = 1
    for cluster, censored in (("who", 1), (None, 4)):
        summary = ips.kaplan_meier(records, **DATED, cluster=cluster).summary()
        assert summary.tables["Survival"]["censored"].item() == censored


def test_incidence_from_a_model_without_the_cause():
    options = PLAIN | {"breaks": [0, 20], "cause": "x"}
    with pytest.warns(ips.DataWarning, match="same hazard"):
        ips.fit(COHORT, "1", **options).cumulative_incidence(5)
    with pytest.warns(ips.DataWarning, match="same hazard"):
        ips.life_table(ips.fit(COHORT, "1", **options))
    with pytest.warns(ips.DataWarning, match="same hazard"):
        ips.fit(COHORT, "1", **options).curves(5)
    assert ips.assumptions(ips.fit(COHORT, "x", **options).cumulative_incidence(5)).empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "fortnights"}, "no unit 'fortnights'"),
        ({"unit": {"yeers": "days"}}, "Did you mean 'years'"),
        ({"unit": {"age": "months"}}, "give the unit of 'years' too"),
        ({"unit": "decimal years"}, "needs its start"),
        ({"meanings": {"years": "alder"}}, "no meaning 'alder'"),
        ({"meanings": {"alder": "age"}}, "no column or dimension 'alder'"),
        ({"meanings": ["age"]}, "with its name"),
        ({"meanings": {"years": "count"}}, "only weights"),
        ({"meanings": {"years": "policy year"}}, "counts from 0"),
    ],
)
def test_declarations_that_are_refused(options, message):
    with pytest.raises(ips.DataError, match=message):
        ips.tabulate(COHORT, **PLAIN, breaks=[1, 20], **options)


def test_the_nearest_birthday_in_months():
    records = pd.DataFrame({"years": [12], "age": [720], "died": [0]})
    cube = ips.tabulate(records, **PLAIN, scales={"age": ("age", [720, 732, 744])}, unit="months", nearest="age")
    close(cube["exposure"], [6, 6])


def test_a_scale_is_never_given_the_unit_of_follow_up_in_silence():
    records = COHORT.assign(years=12 * COHORT.years, alder=COHORT.age)
    with pytest.raises(ips.DataError, match="give the unit of 'attained' too"):
        ips.tabulate(records, **PLAIN, scales={"attained": ("age", AGES)}, unit={"years": "months"})
    with pytest.warns(ips.DataWarning, match="'attained' is taken to be in years"):
        ips.tabulate(records, **PLAIN, scales={"attained": ("age", AGES)}, unit="months")
    with pytest.warns(ips.DataWarning, match="look more like years"):
        ips.tabulate(records, **PLAIN, scales={"klokke": ("alder", [40, 60, np.inf])}, unit="months")
