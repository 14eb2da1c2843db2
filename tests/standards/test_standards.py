"""Published tables as hazards, and standards looked up for a cube's cells."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ipfsurv as ips


def cube_of(starts, ends, deaths=1.0, exposure=100.0):
    rows = pd.DataFrame({"age": starts, "end": ends, "d": deaths, "e": exposure})
    return ips.from_counts(rows, deaths="d", exposure="e", time="age", end="end")


def groups_of(name, labels):
    return ips.from_counts(pd.DataFrame({name: labels, "d": 1, "e": 1.0}), deaths="d", exposure="e", by=name)


def expected(cube, standard):
    return ips.smr(cube, standard, by=list(cube["exposure"].dims))["expected"].values


def test_probabilities_over_any_width_and_base():
    rows = pd.DataFrame({"sex": list("FFM"), "age": ["0", "1-4", "1-4"], "q": [5, 2, 3]})
    hazards = ips.from_rates(rows, q="q", time="age", by="sex", per=1000)
    assert hazards["age_end"].values.tolist() == [1, 5]
    assert_allclose(1 - np.exp(-hazards * [1, 4]), [[0.005, 0.002], [np.nan, 0.003]])
    assert_allclose(ips.from_rates(rows.rename(columns={"q": "m"})[:2], rate="m", time="age", per=100), [0.05, 0.02])


def test_a_last_q_of_one_opens_the_table():
    rows = pd.DataFrame({"sex": list("FFFMM"), "age": [98, 99, 100, 98, 99], "q": [0.4, 0.5, 1, 0.5, 1]})
    hazards = ips.from_rates(rows, q="q", time="age", by="sex")
    assert hazards["age_end"].values[-1] == np.inf
    assert_allclose(hazards, [[-np.log(0.6), np.log(2), 2], [np.log(2), 2, 2]])
    with pytest.warns(ips.DataWarning, match="open interval from age 85"):
        abridged = ips.from_rates(pd.DataFrame({"age": ["80-84", "85+"], "q": [0.3, 1]}), q="q", time="age")
    assert np.isnan(abridged[-1])


@pytest.mark.parametrize(
    ("ages", "q", "message"),
    [([1, 2], [0.5, 12], "per=1000"), ([1, 1, 2], 0.1, "each cell once"), ([1, 2], [1, 0.5], "last rows")],
)
def test_bad_tables(ages, q, message):
    with pytest.raises(ips.DataError, match=message):
        ips.from_rates(pd.DataFrame({"age": ages, "q": q}), q="q", time="age")


def test_a_missing_row_is_said():
    with pytest.warns(ips.DataWarning) as seen:
        ips.from_rates(pd.DataFrame({"age": [60, 61, 63, 64], "q": 0.1}), q="q", time="age")
    assert "age 61 is taken to run to 63" in str(seen[-1].message)


def test_the_columns_of_a_life_table_as_standards():
    cube = cube_of([60, 61, 65], [61, 65, 70], [5, 10, 20])
    table = ips.life_table(cube)
    assert_allclose(expected(cube, table), [5, 10, 20])
    with pytest.warns(ips.DataWarning, match="converted from probabilities"):
        assert_allclose(expected(cube, table["qx"]), [5, 10, 20])
    for name in ("px", "lx", "ex", "Lx"):
        with pytest.raises(ips.DataError, match="not a hazard"):
            ips.smr(cube, table[name])
    with pytest.warns(ips.DataWarning, match="per 1000"):
        assert_allclose(expected(cube, ips.rates(cube, per=1000)["rate"]), [5, 10, 20])


def test_probabilities_by_bare_ages():
    cube = cube_of([60, 61], [61, 62])
    yearly, fives = (pd.Series(0.5, pd.Index(ages, name="age"), name="q_x") for ages in ([60, 61], [60, 65]))
    with pytest.warns(ips.DataWarning, match="converted"):
        assert_allclose(expected(cube, yearly), 100 * np.log(2))
    with pytest.raises(ips.DataError, match="over what intervals"):
        ips.smr(cube, fives)
    with pytest.warns(ips.DataWarning, match="converted"):
        assert_allclose(expected(cube, fives.rename("nqx")), 20 * np.log(2))


@pytest.mark.parametrize("labels", [[50, 55], ["50-54", "55+"]])
def test_wider_intervals_cover(labels):
    standard, ages = xr.DataArray([1.0, 2], {"age": labels}), np.arange(53, 58)
    assert_allclose(expected(cube_of(ages, ages + 1, exposure=1), standard[::-1]), [1, 1, 2, 2, 2])
    assert_allclose(expected(groups_of("age", ages), standard), [1, 1, 2, 2, 2])


def test_narrower_intervals_are_never_sampled():
    standard = xr.DataArray(np.arange(30.0, 50), {"age": np.arange(30, 50)})
    for cube in (cube_of([30, 35], [35, 40]), groups_of("age", [30, 35, 40]), groups_of("age", ["30-34", "35-39"])):
        with pytest.raises(ips.DataError, match="span several"):
            ips.smr(cube, standard)
    assert_allclose(expected(groups_of("age", [30, 35, 40]), standard.sel(age=[30, 35, 40])), [30, 35, 40])
    assert_allclose(expected(groups_of("age", [31, 33, 38]), standard), [31, 33, 38])


def test_codes_and_holes_are_not_spans():
    standard = xr.DataArray([1.0, 2, 3, 4, 5], {"stage": [10, 15, 20, 25, 30]})
    assert_allclose(expected(groups_of("stage", [10, 20, 30]), standard), [1, 3, 5])
    holed = xr.DataArray(np.ones(4), {"age": [50, 51, 53, 54]})
    for cube, table in ((groups_of("stage", [10, 12]), standard), (cube_of([51, 52], [52, 53]), holed)):
        with pytest.raises(ips.DataError, match="no usable rate"):
            ips.smr(cube, table)


def test_ages_nearest_birthday_are_not_matched_in_silence():
    rows = pd.DataFrame({"age": [60, 61], "q": [0.1, 0.2]})
    nearest = ips.from_rates(rows, q="q", time="age", nearest=True)
    cube = xr.Dataset({"deaths": nearest, "exposure": xr.ones_like(nearest)})
    assert_allclose(ips.smr(cube, nearest)["ratio"], 1)
    with pytest.warns(ips.DataWarning, match="half a year out"):
        ips.smr(cube, ips.from_rates(rows, q="q", time="age"))


def true_q(issue_age, duration):
    return (issue_age + duration) / 1000 * [0.5, 0.8, 1][min(duration, 2)]


def select_layouts():
    def long(ages, durations, first):
        rows = [(x, t + first, true_q(x, t)) for x in ages for t in durations]
        return pd.DataFrame(rows, columns=["age", "duration", "q"])

    ages, options = np.arange(40, 50), {"q": "q", "time": "duration", "issue_age": "age"}
    ultimate = pd.DataFrame({"age": ages + 2, "q": (ages + 2) / 1000})
    yield pd.concat([long([40, 41, 42], [0, 1], 1), ultimate]), options
    yield long(ages, [0, 1, 2], 0), options
    yield long(ages, [0, 1, 2], 1).replace({"duration": {1: "1", 2: "2", 3: "3+"}}), options
    for names, back in ((["q[x]", "q[x]+1", "qx+2"], 0), (["q[x]", "q[x-1]+1", "qx"], 1)):
        wide = {name: [true_q(x - back * t, t) for x in ages] for t, name in enumerate(names)}
        yield pd.DataFrame({"x": ages} | wide), {"q": names, "time": "x"}


POLICIES = pd.DataFrame({"issue_age": [40, 41], "years": [6, 5], "died": [1, 0]})
FOLLOWED = {"time": "years", "event": "died", "breaks": range(8), "clock": "duration"}


@pytest.mark.parametrize(("table", "options"), list(select_layouts()))
def test_select_tables_run_on_into_the_ultimate(table, options):
    standard = ips.from_rates(table, **options)
    total = -sum(np.log1p(-true_q(x, t)) for x, years in ((40, 6), (41, 5)) for t in range(years))
    assert_allclose(ips.smr(ips.tabulate(POLICIES, **FOLLOWED, by="issue_age"), standard)["expected"], total)
    assert_allclose(ips.fit(POLICIES, "1", **FOLLOWED, standard=standard).coefficients()["ratio"], 1 / total)
    with pytest.raises(ips.DataError, match=r"no usable rate for \(issue_age=70.* It has issue_age"):
        ips.smr(ips.tabulate(POLICIES.assign(issue_age=70), **FOLLOWED, by="issue_age"), standard)


def test_policy_years_from_one_are_not_matched_in_silence():
    from_one = xr.DataArray(np.full(9, 0.1), {"duration": np.arange(1, 10)})
    late = ips.tabulate(POLICIES.assign(entered=2), **FOLLOWED, entry="entered")
    with pytest.warns(ips.DataWarning, match="a year out"):
        ips.smr(late, from_one)
    with pytest.warns(ips.DataWarning, match="a year out"):
        ips.smr(groups_of("duration", [1, 2]), from_one.assign_coords(duration=np.arange(9)))
