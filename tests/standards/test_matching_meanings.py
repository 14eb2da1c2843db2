"""A standard that differs from the cube in its names, its units or where it counts from."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from tests.helpers import close

TABLE = pd.DataFrame({"age": [60, 65], "end": [65, 70], "deaths": [10, 90], "years": 1000.0, "rate": [0.01, 0.09]})
COLUMNS = {"time": "age", "end": "end"}
STANDARD = ips.from_rates(TABLE, rate="rate", **COLUMNS)
PEOPLE = pd.DataFrame({"age": 60, "years": 10.0, "died": [1, 1, 0, 0]})
FOLLOWED = {"time": "years", "event": "died", "breaks": [0, 5, 10]}


def counts(rows=TABLE, **more):
    return ips.from_counts(rows, deaths="deaths", exposure="years", **COLUMNS, **more)


@pytest.mark.parametrize(("risk", "expected"), [("exponential", 8 / 6), ("excess", 2 / 73050)])
def test_the_unit_of_data_without_dimensions_reaches_the_standard(risk, expected):
    # There are 8 deaths in 200 years, where 6 are expected.
    rows = pd.DataFrame({"deaths": [3, 5], "days": 36525.0})
    columns = {"deaths": "deaths", "exposure": "days", "unit": "days"}
    for data, options in ((ips.from_counts(rows, **columns), {}), (rows, columns)):
        with pytest.warns(ips.DataWarning, match="taken as per year"):
            fit = ips.fit(data, "1", standard=xr.DataArray(0.03), risk=risk, **options)
        close(fit.coefficients()["ratio"], [expected])


def test_person_days_beside_ages_in_years():
    days = TABLE.assign(years=TABLE.years * 365.25)
    with pytest.warns(ips.DataWarning, match="unit={'exposure': 'days', 'age': 'years'}"):
        ips.smr(counts(days), STANDARD)

    advised = {"exposure": "days", "age": "years"}
    close(ips.smr(counts(days, unit=advised), STANDARD)["ratio"], 1)
    close(ips.smr(counts(days), STANDARD, unit=advised)["ratio"], 1)
    close(ips.ledger(counts(days, unit=advised))["time"], 2000)
    with pytest.warns(ips.DataWarning, match="'age' is taken to be in years"):
        close(ips.smr(counts(days, unit="days"), STANDARD)["ratio"], 1)


@pytest.mark.parametrize(("unit", "lacking"), [({"years": "days"}, "age"), ({"age": "months"}, "years")])
def test_one_columns_unit_is_never_taken_for_anothers(unit, lacking):
    with pytest.raises(ips.DataError, match=f"give the unit of '{lacking}' too"):
        counts(unit=unit)


def test_rates_per_day():
    daily = TABLE.assign(rate=TABLE.rate / 365.25)
    with pytest.warns(ips.DataWarning, match="wrong unit"):
        ips.smr(counts(), ips.from_rates(daily, rate="rate", **COLUMNS))
    close(ips.from_rates(daily, rate="rate", **COLUMNS, unit={"rate": "days", "age": "years"}), STANDARD)


def test_a_cubes_own_rates_keep_its_unit():
    cube = ips.from_counts(TABLE, deaths="deaths", exposure="years", by="end", unit="days")
    in_years = ips.from_counts(
        TABLE.assign(years=1000 / 365.25), deaths="deaths", exposure="years", by="end", unit="years"
    )
    for standard in (cube, ips.rates(cube)["rate"], ips.rates(cube, by=[])["rate"], ips.fit(cube, "end").hazard):
        close([ips.smr(each, standard)["ratio"] for each in (cube, in_years)], 1)


def test_a_population_in_months():
    months = counts(TABLE.assign(age=12 * TABLE.age, end=12 * TABLE.end, years=[1, 3]), unit="months")
    close(ips.rates(counts(), population=months)["rate"], 0.25 * 0.01 + 0.75 * 0.09)


@pytest.mark.parametrize("name", ["age", "alder"])
def test_nobody_ages_on_a_plain_column(name):
    people = PEOPLE.rename(columns={"age": name})
    standard = ips.from_rates(TABLE.rename(columns={"age": name}), rate="rate", time=name, end="end")
    calls = [
        lambda **more: ips.fit(people, "1", **FOLLOWED, standard=standard, **more),
        lambda **more: ips.fit(people, "1", **FOLLOWED, standard=standard, method="newton", **more),
        lambda **more: ips.smr(ips.tabulate(people, **FOLLOWED, by=name, **more), standard),
    ]
    for call in calls:
        with pytest.warns(ips.DataWarning, match="as it was at entry"):
            call()
        call(meanings={name: "issue age"})

    ageing = ips.fit(people, "1", **FOLLOWED, scales={name: (name, [60, 65, 70])}, standard=standard)
    close(ageing.coefficients()["ratio"], 1)


def test_rows_that_are_already_split_by_age_need_no_clock():
    split = pd.DataFrame({"age": [60, 65] * 4, "years": 5.0, "died": [0, 1, 0, 1, 0, 0, 0, 0]})
    close(ips.fit(split, "1", **FOLLOWED | {"breaks": [0, 5]}, standard=STANDARD).coefficients()["ratio"], 1)


SELECT = pd.DataFrame({"issue_age": 40, "år": range(1, 9), "q": 0.001 * 1.2 ** np.arange(8)})


@pytest.mark.parametrize("first", [1, 3])
@pytest.mark.parametrize("as_time", [False, True])
def test_policy_years_from_one(first, as_time):
    rows = SELECT[first - 1 : 6].assign(years=1e5, deaths=lambda rows: -1e5 * np.log1p(-rows.q), end=SELECT["år"] + 1)
    options = {"time": "år", "end": "end", "by": "issue_age"} if as_time else {"by": ["issue_age", "år"]}
    cube = ips.from_counts(rows, deaths="deaths", exposure="years", **options)
    select = ips.from_rates(SELECT, q="q", time="år", issue_age="issue_age")
    with pytest.warns(ips.DataWarning, match="meanings={'år': 'policy year'}"):
        ips.smr(cube, select)

    declared = {"år": "policy year"}
    close(ips.smr(cube, select, meanings=declared)["ratio"], 1)
    close(ips.smr(cube, ips.from_rates(SELECT, q="q", time="år", meanings=declared), meanings=declared)["ratio"], 1)
    if as_time:
        table = ips.life_table(cube, issue_age=40, meanings=declared)
        close([table["age"][0], table["qx"][0]], [39 + first, SELECT.q[first - 1]])


def test_a_clock_against_a_standard_by_policy_year():
    standard = ips.from_rates(SELECT, q="q", time="år", meanings={"år": "policy year"})
    cube = ips.tabulate(PEOPLE.assign(years=2), **FOLLOWED | {"breaks": [0, 1, 2]}, meanings={"years": "duration"})
    with pytest.warns(ips.DataWarning, match="wrong unit"):
        close(ips.smr(cube, standard)["expected"], -4 * np.log1p(-SELECT.q[:2]).sum())


@pytest.mark.parametrize("breaks", [range(50, 61), [50, 55, 60]])
def test_a_cubes_own_q_is_its_own_standard(breaks):
    life = np.random.default_rng(0).exponential(30, 20_000)
    people = pd.DataFrame({"age": 50.0, "years": life.clip(max=10), "died": life < 10})
    cube = ips.tabulate(people, time="years", event="died", scales={"attained": ("age", breaks)}, initial=True)
    bands = ips.collapse(cube, {"attained": [50, 55, 60]})
    q = ips.rates(bands)["q"]
    with pytest.warns(ips.DataWarning, match="converted from probabilities"):
        close(ips.smr(bands, q)["ratio"], 1, 0.005)
    with pytest.warns(ips.DataWarning, match="made as probabilities"):
        ips.smr(bands, q.rename("sannsynlighet"))
    ips.smr(bands, q.rename("hazard"))


def test_a_standard_that_ends_before_the_follow_up():
    standard = xr.DataArray(np.full(3, 0.05), {"age": [60, 61, 62]})
    cube = counts(pd.DataFrame({"age": [60, 61, 62], "end": [61, 62, np.inf], "deaths": 5, "years": 100}))
    with pytest.warns(ips.DataWarning, match="at age 62, is taken to hold for ever"):
        ips.smr(cube, standard)


@pytest.mark.parametrize("names", [["Males qx", "Females qx"], ["Females qx", "Males qx"], ["q1", "q2"]])
def test_two_sexes_are_not_taken_for_a_select_table_in_silence(names):
    age = np.arange(60, 70)
    table = pd.DataFrame(
        {"age": age, "Males qx": age / 1000, "Females qx": age / 2000, "q1": age / 500, "q2": age / 900}
    )
    with pytest.warns(ips.DataWarning, match="such as the sexes"):
        ips.from_rates(table, q=names, time="age")
    assert "duration" in ips.from_rates(table, q=names, time="age", issue_age="age").dims


@pytest.mark.parametrize(
    ("cube", "advice"),
    [
        (counts().rename(age="alder", age_end="alder_end"), "meanings={'alder': 'age'}"),
        (counts().sel(age=60), r"in a list: \[60\]"),
        (counts().sum("age"), "give both the same"),
    ],
)
def test_advice_on_a_dimension_that_the_cube_lacks(cube, advice):
    with pytest.raises(ips.DataError, match=advice):
        ips.smr(cube, STANDARD)


def test_an_age_among_the_groups_keeps_its_unit_when_it_is_merged():
    age = np.arange(100)
    rows = pd.DataFrame({"age": age, "deaths": 1e4 * np.exp(0.1 * age - 10.5), "years": 1e4, "days": 365.25e4})
    in_years = ips.from_counts(rows, deaths="deaths", exposure="years", by="age")
    in_days = ips.from_counts(rows, deaths="deaths", exposure="days", by="age", unit="days")
    in_years, in_days = (ips.collapse(cube, {"age": range(0, 101, 10)}) for cube in (in_years, in_days))
    close(ips.life_table(in_days)["ex"], ips.life_table(in_years)["ex"])
    close(ips.fit(in_days, "age").survival(70), ips.fit(in_years, "age").survival(70))


def test_childrens_ages_among_the_groups():
    standard = ips.from_rates(pd.DataFrame({"age": [0, 1], "end": [1, 60], "r": [0.05, 0.01]}), rate="r", **COLUMNS)
    rows = pd.DataFrame({"age_months": range(24), "deaths": 30, "months": 12_000})
    options = {"deaths": "deaths", "exposure": "months", "unit": "months"}
    cube = ips.from_counts(rows, **options, by="age_months", meanings={"age_months": "age"})
    for table in (standard, standard.to_series()):
        close(ips.smr(cube, table)["expected"], 12 * (50 + 10))
    with pytest.warns(ips.DataWarning, match="'age' is taken to be in years"):
        ips.from_counts(rows.rename(columns={"age_months": "age"}), **options, by="age")


def test_declarations_that_disagree():
    with pytest.raises(ips.DataError, match="says otherwise"):
        ips.life_table(counts(unit="years"), unit={"age": "months"})
    standard = ips.from_rates(TABLE, rate="rate", **COLUMNS, meanings={"age": "age"})
    with pytest.raises(ips.DataError, match="means 'duration' in the cube, but 'age'"):
        ips.smr(counts(meanings={"age": "duration"}), standard)


def test_a_standard_that_has_lost_its_unit():
    in_months = pd.Series(0.001, pd.Index(range(0, 1200, 12), name="age"))
    with pytest.warns(ips.DataWarning, match="it runs to 1188"):
        ips.smr(counts(TABLE[:1].assign(deaths=1), unit="years"), in_months)
