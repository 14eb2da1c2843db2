"""Initial exposure, age nearest birthday and age from that at entry: against a count of days, and against R."""

import json
from collections import Counter
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil.relativedelta import relativedelta

import ipfsurv as ips
from ipfsurv.cube.schema import intervals_of
from ipfsurv.errors import DataError

R = json.loads((Path(__file__).parents[1] / "oracle" / "census.json").read_text())
WINDOW = (date(2012, 7, 1), date(2017, 1, 1))
DATED = {"time": "ended", "entry": "issued", "event": "died", "window": WINDOW}


def policies():
    """With leap days, ends of months, and deaths on birthdays, half-birthdays and anniversaries."""
    rows = [
        ("1960-02-29", "2012-02-29", "2016-02-29", 1, 52),
        ("1961-08-31", "2013-01-31", "2015-02-28", 1, 51),
        ("1958-05-10", "2011-03-03", "2014-05-10", 1, 53),
        ("1959-12-31", "2015-06-30", "2016-12-20", 1, 55),
        ("1962-03-15", "2014-10-01", "2017-02-01", 1, 52.5),
        ("1957-07-04", "2010-01-01", "2012-06-01", 1, 52),
        ("1960-10-30", "2013-08-31", "2015-11-11", 0, 53),
    ]
    frame = pd.DataFrame(rows, columns=["born", "issued", "ended", "died", "issue_age"])
    return frame.astype(dict.fromkeys(["born", "issued", "ended"], "datetime64[s]")).assign(assured=np.arange(1, 8))


def age_on(day, row, column, nearest):
    start, months = (row.born, 0) if column == "born" else (row.issued, int(row.issue_age * 12))
    months += 6 if nearest else 0
    return next(age for age in range(60, 0, -1) if start.date() + relativedelta(months=12 * age - months) <= day)


def day_by_day(rows, column, nearest, closed):
    """By age and year. With (a, b], a death belongs to the day before its date."""
    sums = {name: Counter() for name in ("deaths", "exposure", "initial_exposure", "initial_exposure_amount")}
    for row in rows.itertuples():
        end = row.ended.date()
        days = pd.date_range(max(row.issued.date(), WINDOW[0]), min(end, WINDOW[1]) - timedelta(1)).date
        lived = Counter((age_on(day, row, column, nearest), day.year) for day in days)
        sums["exposure"] += lived
        last = end - timedelta(closed == "right")
        if row.died and WINDOW[0] <= last < WINDOW[1]:
            cell = (age_on(last, row, column, nearest), last.year)
            sums["deaths"][cell] += 1
            while age_on(end, row, column, nearest) == cell[0]:
                lived[cell] += 1
                end += timedelta(1)
        sums["initial_exposure"] += lived
        sums["initial_exposure_amount"] += {cell: count * row.assured for cell, count in lived.items()}
    return sums


@pytest.mark.parametrize(
    ("column", "nearest", "closed"),
    [("born", True, "left"), ("born", False, "right"), ("issue_age", False, "left"), ("issue_age", True, "right")],
)
def test_dated_conventions_equal_a_count_of_days(column, nearest, closed):
    scales = {"age": (column, range(50, 60)), "year": (None, range(2012, 2019))}
    options = {
        "scales": scales,
        "nearest": ["age"] if nearest else [],
        "closed": closed,
        "initial": True,
        "amounts": "assured",
    }
    cube = ips.tabulate(policies(), **DATED, **options)
    for name, expected in day_by_day(policies(), column, nearest, closed).items():
        found = cube[name].to_series() * (1 if name == "deaths" else 365.25)
        assert found[found > 0].to_dict() == pytest.approx(dict(expected)), name


def test_numeric_scales_equal_pyears():
    options = {"scales": {"attained": ("age", range(58, 69))}, "nearest": "attained", "initial": "attained"}
    cube = ips.tabulate(
        pd.DataFrame(R["records"]), time="t", event="died", breaks=[0, 2, 6], amounts="assured", **options
    )
    for name in ("deaths", "exposure", "deaths_amount", "exposure_amount", "exposure_amount_squared"):
        np.testing.assert_allclose(cube[name].T, R[name], rtol=1e-10)
    np.testing.assert_allclose(cube["initial_exposure"].sum("t"), R["initial_by_age"], rtol=1e-10)


def test_initial_exposure_on_one_clock():
    """A death at time 0, one on a break, one in the open interval, and a withdrawal."""
    rows = pd.DataFrame({"t": [0, 0.25, 1, 2.5, 1.5], "d": [1, 1, 1, 1, 0]})
    for closed, expected in [("right", [5, 1.5, 0.5]), ("left", [5, 2.5, 0.5])]:
        cube = ips.tabulate(rows, time="t", event="d", breaks=[0, 1, 2, np.inf], initial=True, closed=closed)
        assert cube["initial_exposure"].values.tolist() == expected


def test_an_issue_age_is_also_a_group_and_keeps_step_with_duration():
    rows = policies().query("issue_age % 1 == 0")
    design = DATED | {"scales": {"age": ("issue_age", range(50, 60))}, "breaks": range(7), "clock": "duration"}
    cells = (
        ips.tabulate(rows, **design, by="issue_age")["exposure"].to_series().loc[lambda time: time > 0].reset_index()
    )
    assert (cells.age == cells.issue_age + cells.duration).all()
    fit = ips.fit(rows, "1", **design)
    assert fit.cube["age"].attrs["measures"] == "issue_age at issued, advancing on the anniversaries of issued"


def test_an_exact_age_at_entry_stands_for_the_date_of_birth():
    rows = policies().assign(exact=lambda rows: (rows.issued - rows.born).dt.days / 365.25)
    a, b = (ips.tabulate(rows, **DATED, scales={"age": (column, range(50, 60))}) for column in ("born", "exact"))
    np.testing.assert_allclose(a["exposure"], b["exposure"], atol=len(rows) * 2 / 365)


def test_nearest_ages_keep_their_true_spans(tmp_path):
    design = DATED | {"scales": {"age": ("born", range(50, 60))}}
    cube = ips.tabulate(policies(), **design, nearest="age")
    ips.save_cube(cube, tmp_path / "cube.nc")
    for same in (cube.sel(age=slice(50, 55)), ips.combine([cube, cube]), ips.open_cube(tmp_path / "cube.nc")):
        assert intervals_of(same, "age").points[:2].tolist() == [50, 51]
    assert intervals_of(ips.collapse(cube, {"age": [50, 55, 59]}), "age").exact.breaks.tolist() == [49.5, 54.5, 58.5]
    with pytest.raises(DataError, match="half a year apart"):
        ips.combine([cube, ips.tabulate(policies(), **design)])
    with pytest.raises(DataError, match="do not all have initial exposure"):
        ips.combine([cube, ips.tabulate(policies(), **design, nearest="age", initial=True)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nearest": "aeg"}, "nearest=.*'age'"),
        ({"initial": "year"}, "initial=.*'year'"),
        ({"initial": True, "breaks": [0, 9], "scales": {"x": ("born", [50, 60])}}, "Name it"),
        ({"nearest": "age", "scales": {"age": ("born", [49.5, 60.5])}}, "whole ages"),
        ({"scales": {"age": ("year_of_birth", [50, 60])}}, "must be dates like the others, or years of age"),
    ],
)
def test_conventions_that_cannot_be_followed(options, message):
    with pytest.raises(DataError, match=message):
        ips.tabulate(
            policies().assign(year_of_birth=1960), **DATED, **{"scales": {"age": ("born", [50, 60])}} | options
        )
