"""Meanings travel with a cube, and assumptions with a result."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from ipfsurv.cube import evidence
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.meaning import Meaning, time_unit_of
from tests.helpers import close

RECORDS = pd.DataFrame({"t": [5, 14, 30, 22], "e": [1, 1, 0, 1], "født": [1950, 1950, 1960, 1960], "g": list("abab")})
OPTIONS = {"time": "t", "event": "e", "breaks": [0, 12, 24, 36], "by": ["født", "g"]}
DECLARED = {"meanings": {"t": "duration", "født": "cohort"}, "unit": "months"}
CUBE = ips.tabulate(RECORDS, **OPTIONS, **DECLARED)


def stored(cube):
    ips.save_cube(cube, "cube.nc")
    return ips.open_cube("cube.nc")


@pytest.mark.parametrize(
    "change",
    [
        lambda cube: cube.sel(g="a"),
        lambda cube: cube.sum("g", keep_attrs=False),
        lambda cube: ips.collapse(cube, {"t": [0, 24, 36], "født": {"all": [1950, 1960]}}),
        lambda cube: ips.combine([cube.sel(født=[1950]), cube.sel(født=[1960])]),
        lambda cube: ips.tabulate(dd.from_pandas(RECORDS, npartitions=3), **OPTIONS, **DECLARED),
        lambda cube: ips.fit(cube, "1").cube,
        lambda cube: ips.rates(cube.sum("g"))["rate"],
        stored,
    ],
)
def test_meanings_survive(change, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changed = change(CUBE)
    meanings = [Dimension.of(changed, name).meaning for name in ("t", "født")]
    assert [(each.kind, each.unit) for each in meanings] == [("duration", "months"), ("cohort", "years")]
    assert time_unit_of(changed) == "months"


def test_a_cube_with_nothing_declared_stores_no_guess():
    cube = ips.tabulate(RECORDS.rename(columns={"t": "age"}), time="age", event="e", breaks=[0, 40], by="g")
    assert Dimension.of(cube, "age").meaning == Dimension.of(cube, "g").meaning == Meaning()


def test_a_stored_cube_that_has_its_clocks_only_in_words():
    assert Meaning.of({"measures": "years since born"}) == Meaning(None, "years", "years", "born", "years since born")
    assert Meaning.of({"measures": "the calendar year"}).kind == "calendar"
    assert Meaning.of({"unit": "furlongs", "meaning": np.arange(3)}) == Meaning()


def test_a_unit_is_stated_and_never_changed():
    with pytest.raises(ips.DataError, match="converts nothing"):
        ips.life_table(CUBE, unit="years")
    with pytest.raises(ips.DataError, match="do not add"):
        ips.combine([CUBE, ips.tabulate(RECORDS, **OPTIONS, unit="days")])
    with pytest.raises(ips.DataError, match="different meanings"):
        ips.combine([CUBE, ips.tabulate(RECORDS, **OPTIONS, unit="months", meanings={"t": "age"})])
    with pytest.warns(ips.DataWarning, match="taken to be in months"):
        ips.combine([CUBE, ips.tabulate(RECORDS, **OPTIONS)])


def test_months_are_valued_as_months():
    rows = pd.DataFrame({"duration": ["0-11 months", "12-23 months", "24-35 months"], "deaths": 10, "months": 12_000})
    table = ips.life_table(ips.from_counts(rows, deaths="deaths", exposure="months", time="duration"), interest=0.04)
    close(table["annuity_due"][0], sum((np.exp(-0.01) / 1.04) ** year for year in range(3)))
    close(table["duration"], [0, 12, 24])
    close(table["mx"], 10 / 12_000)


def test_a_life_table_that_cannot_be_true():
    age = np.arange(0, 100, 5)
    rows = pd.DataFrame({"alder": age, "til": age + 5, "d": 1e5 * np.exp(0.1 * age - 10.5), "dager": 365.25e5})
    cube = ips.from_counts(rows, deaths="d", exposure="dager", time="alder", end="til")
    with pytest.warns(ips.DataWarning, match="unit={'alder': 'years', 'exposure': 'days'}"):
        ips.life_table(cube, open_last=True)
    assert 70 < ips.life_table(cube, open_last=True, unit={"alder": "years", "exposure": "days"})["ex"][0] < 90


def test_one_rule_chooses_the_time_axis():
    def axis(name=None, **dims):
        found = evidence.time_axis([Dimension(key, pd.Index([0, 1]), **more) for key, more in dims.items()], name)
        return found and found.name

    spans = {"intervals": Dimension.of(CUBE, "t").intervals}
    assert axis("g", age={"role": "time"}, g={}) == "g"
    assert axis(age=spans, t={"role": "time"}) == "t"
    assert axis(age={}, bmi=spans) == "bmi"
    assert axis(duration=spans, age=spans) == axis(g={}, age={}) == "age"
    assert axis(a={}, b={"meaning": Meaning("age")}, age={}) == "b"
    assert axis(a={}, b={}) is None


def test_assumptions_are_inherited_shown_and_kept(tmp_path):
    age = np.arange(100)
    deaths = np.random.default_rng(0).poisson(8000 * np.where(age == 0, 0.004, 0.0001 + np.exp(0.1 * age - 10.5)))
    cube = xr.Dataset({"deaths": ("alder", deaths), "exposure": ("alder", np.full(100, 8000.0))}, {"alder": age})
    with pytest.warns(ips.DataWarning, match="'alder' is taken as age"):
        smoothed = ips.smooth(cube)
    close(smoothed.hazard, ips.smooth(cube.rename(alder="age")).hazard)

    found = ips.assumptions(pickle.loads(pickle.dumps(smoothed)))
    assert list(found) == ["assumed", "because", "option"] and "meanings={'alder': 'age'}" in found["option"].item()
    assert "taken as age" in smoothed.summary().facts["Assumed"]

    with pytest.warns(ips.DataWarning, match="last interval"):
        table = ips.life_table(smoothed)
    assert ips.assumptions(table)["assumed"][0] == found["assumed"].item()
    ips.write_report(table, tmp_path / "table.html")
    assert "is taken as age" in (tmp_path / "table.html").read_text("utf-8")

    assert ips.assumptions(cube).empty and ips.assumptions(ips.smooth(cube, meanings={"alder": "age"})).empty
    with pytest.raises(ips.DataError, match="Expected a result"):
        ips.assumptions("cube.nc")
