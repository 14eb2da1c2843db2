from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from tests.helpers import close, quiet, splitting
from tests.records.test_tabulate import balanced

OPTIONS = {"time": "exit", "entry": "entry", "event": "died"}
AGE = {"age": ("birth", range(130))}


@pytest.fixture(autouse=True, scope="module", params=["numpy", "compiled"])
def each_walk(request):
    with splitting(request.param == "compiled"):
        yield


def people(*rows):
    table = pd.DataFrame(rows, columns=["birth", "entry", "exit", "died"])
    return table.assign(**{name: pd.to_datetime(table[name]) for name in ("birth", "entry", "exit")})


def days_by(cube):
    return {label: round(value * 365.25, 6) for label, value in cube.exposure.to_series().items() if value}


def years_since(origin, day):
    return day.year - origin.year - (day < pd.Timestamp(origin) + pd.DateOffset(years=day.year - origin.year))


LIVES = st.tuples(
    st.sampled_from(["1960-02-29", "1959-12-31", "1961-01-01", "1960-03-01", "1962-08-31"]),
    st.sampled_from(["2016-02-29", "2015-12-31", "2017-02-28", "2018-07-04"]).map(pd.Timestamp),
    st.sampled_from([1, 365, 366, 731]),
    st.sampled_from([1, 0]),
)


@given(st.lists(LIVES, min_size=1, max_size=4), st.sampled_from(["left", "right"]))
@settings(max_examples=20)
def test_equals_counting_day_by_day(lives, closed):
    records = people(*((born, entry, entry + timedelta(days), died) for born, entry, days, died in lives))
    cube = ips.tabulate(
        records, **OPTIONS, breaks=range(4), scales=AGE | {"year": (None, range(2015, 2022))}, closed=closed
    )
    deaths, days = np.zeros((2, *cube.deaths.shape))
    for row in records.itertuples():

        def cell(day, row=row):
            return years_since(row.entry, day), years_since(row.birth, day), day.year - 2015

        for day in pd.date_range(row.entry, row.exit, inclusive="left"):
            days[cell(day)] += 1
        deaths[cell(row.exit - timedelta(int(closed == "right")))] += row.died
    close(cube.exposure * 365.25, days)
    close(cube.deaths, deaths)
    balanced(cube)


def test_born_on_29_february():
    cube = ips.tabulate(people(("1960-02-29", "2018-02-28", "2021-03-01", 0)), **OPTIONS, scales=AGE)
    assert days_by(cube) == {58: 365, 59: 366, 60: 365, 61: 1}


def test_monthly_breaks_from_a_month_end():
    cube = ips.tabulate(people(("2019-01-31", "2019-01-31", "2019-05-31", 0)), **OPTIONS, breaks=np.arange(7) / 12)
    assert list(days_by(cube).values()) == [28, 31, 30, 31]


@pytest.mark.parametrize(("closed", "age"), [("right", 59), ("left", 60)])
def test_a_death_on_a_birthday(closed, age):
    cube = ips.tabulate(people(("1960-05-05", "2020-01-01", "2020-05-05", 1)), **OPTIONS, scales=AGE, closed=closed)
    assert cube.deaths.sel(age=age) == 1 == cube.deaths.sum()


def test_window_and_those_still_in_force():
    records = people(
        ("1950-01-01", "2010-01-01", None, None),
        ("1950-01-01", "2019-01-01", "2021-06-01", 1),
        ("1950-01-01", "2010-01-01", "2012-01-01", 1),
        ("1950-01-01", "2019-06-01", None, 1),
        ("1950-01-01", "2023-01-01", None, 0),
    )
    options = OPTIONS | {"scales": {"year": (None, range(2000, 2030))}}
    with pytest.warns(ips.DataWarning, match="1 row with 'exit' missing"):
        cube = ips.tabulate(records, **options, window=("2018-01-01", date(2020, 1, 1)))
    assert days_by(cube) == {2018: 365, 2019: 730} and cube.deaths.sum() == 0
    assert ips.ledger(cube).loc["left out: after the window", "deaths"] == 1
    balanced(cube)
    with pytest.raises(ips.DataError, match="still in force.*window="):
        ips.tabulate(records, **options)
    with pytest.raises(ips.DataError, match="window must be"):
        ips.tabulate(records, **options, window=("01/02/2018", "01/02/2020"))


def test_dates_of_every_type():
    records = people(("1960-05-05", "2020-01-01", "2021-07-05", 1))
    wanted, names = days_by(ips.tabulate(records, **OPTIONS, scales=AGE)), ["birth", "entry", "exit"]
    for convert in (
        lambda c: c.dt.date,
        lambda c: c.dt.tz_localize("Asia/Tokyo"),
        lambda c: c.astype("date32[pyarrow]"),
    ):
        assert (
            days_by(ips.tabulate(records.assign(**{n: convert(records[n]) for n in names}), **OPTIONS, scales=AGE))
            == wanted
        )
    with pytest.raises(ips.DataError, match="must be dates"), quiet():
        ips.tabulate(records.assign(birth=1960), **OPTIONS, scales=AGE)
