"""Unknown ages, ages without exposure, and causes that share a population."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from tests.helpers import close

COUNTS = {"deaths": "d", "exposure": "pop"}


def assert_balanced(cube):
    ledger = ips.ledger(cube)
    close(ledger.iloc[1:].sum(), ledger.loc["in"])
    close(ledger.loc["in the cube", ["deaths", "time"]], [cube.deaths.sum(), cube.exposure.sum()])


@pytest.mark.parametrize(("lost", "message"), [(4, r"\('Alter unbekannt'\), and so 4 deaths"), (np.nan, "unbekannt")])
def test_unknown_ages_are_missing(lost, message):
    ages = ["unter 1 Jahr", "1-Jährige", "2 Jahre und mehr", "Alter unbekannt"]
    rows = pd.DataFrame({"age": ages, "d": [5, 3, 90, lost], "pop": [100, 110, 900, np.nan]})
    with pytest.warns(ips.DataWarning, match=message):
        cube = ips.from_counts(rows, **COUNTS, time="age")
    assert list(cube.age_end) == [1, 2, np.inf] and ips.ledger(cube).loc["left out: missing age", "rows"] == 1
    assert_balanced(cube)
    with pytest.raises(ips.DataError, match="'age' is missing in row 3"):
        ips.from_counts(rows, **COUNTS, time="age", missing="raise")


def test_the_oldest_ages_without_population_give_no_life_expectancy():
    rows = pd.DataFrame({"age": ["0-59", "60-84", "85+"], "d": [20, 50, 45], "pop": [9000, 2000, None]})
    with pytest.warns(ips.DataWarning) as caught:
        cube = ips.from_counts(rows, **COUNTS, time="age")
    assert "From age 85 on there are 45 deaths but no exposure" in str(caught[-1].message)
    assert ips.life_table(cube).attrs["ex"].startswith("partial")
    assert_balanced(cube)


@pytest.fixture
def causes():
    """With a code for the cause, a note, a second count, and no row for the women's falls of 2001."""
    index = pd.MultiIndex.from_product([[2001, 2002], ["F", "M"], ["fall", "fire", "poison"]])
    rows = index.to_frame(index=False, name=["year", "sex", "kind"])
    rows["d"] = [0, 23, 31, 14, 25, 47, 11, 19, 36, 17, 28, 52]
    rows["pop"] = np.repeat([2011, 2011, 2103, 2207], 3)
    rows["code"] = rows["kind"].map({"fall": 1, "fire": 2, "poison": 3})
    return rows.assign(note=np.where(rows["d"] < 20, "few", None), injured=rows["d"] * 3 + 1).iloc[1:]


@pytest.mark.parametrize("by", [["year", "sex"], ["year"], ["sex", "kind"], []])
def test_causes_share_one_population(causes, by):
    cube = ips.from_counts(causes.sample(frac=1, random_state=0), **COUNTS, by=by, cause="kind")
    groups = [name for name in by if name != "kind"]
    assert cube.deaths.dims == ("kind", *groups) and cube.exposure.dims == tuple(groups)
    people = xr.DataArray([[2011, 2011], [2103, 2207]], dims=["year", "sex"])
    close(cube.exposure, people.sum([dim for dim in people.dims if dim not in groups]))
    close(cube.deaths.sum(groups), causes.groupby("kind")["d"].sum())
    assert_balanced(cube)


def test_subdivided_causes_and_a_single_cause(causes):
    causes["chapter"] = np.where(causes["kind"] == "poison", "chemical", "physical")
    for rows in (causes, causes[causes["kind"] == "fire"]):
        assert list(ips.from_counts(rows, **COUNTS, by="year", cause="chapter").exposure) == [4022, 4310]


def test_a_suppressed_count_does_not_lose_the_population(causes):
    causes["d"] = causes["d"].mask(causes.index == 3)
    causes["pop"] = causes["pop"].mask(causes.index == 7)
    with pytest.warns(ips.DataWarning, match="Left out 1 row with 'd' missing. "):
        cube = ips.from_counts(causes, **COUNTS, by="year", cause="kind")
    assert list(cube.exposure) == [4022, 4310]
    assert_balanced(cube)


def test_causes_that_disagree_about_the_population(causes):
    causes.loc[4, "pop"] = 1999
    with pytest.raises(ips.DataError, match="'pop' runs from 1999 to 2011 in rows 3, 4, 5"):
        ips.from_counts(causes, **COUNTS, by="year", cause="kind")


def test_the_cube_is_that_of_records():
    records = pd.DataFrame({"t": [1, 2, 3, 4], "why": ["a", "b", "a", None], "died": [1, 1, 1, 0]})
    rows = pd.DataFrame({"t": 0, "end": 5, "why": ["a", "b"], "d": [2, 1], "pop": 10})
    expected = ips.tabulate(records, time="t", event="died", breaks=[0, 5], cause="why")
    found = ips.from_counts(rows, **COUNTS, time="t", end="end", cause="why")
    assert found.deaths.dims[0] == expected.deaths.dims[0]
    close(found.deaths, expected.deaths)
    close(found.exposure, expected.exposure)


@pytest.mark.parametrize("by", [["year"], ["year", "sex", "kind"]])
def test_a_repeated_population_is_noticed(causes, by):
    with pytest.warns(ips.DataWarning, match="'pop' is the same for every level of 'kind'.*cause='kind'"):
        ips.from_counts(causes, **COUNTS, by=by)


@pytest.mark.parametrize(
    "rows",
    [
        {"group": list("abcabc"), "g": list("xxxyyy"), "d": [0, 1, 1, 0, 0, 1], "pop": [5, 5, 5, 2, 2, 2]},
        {"arm": list("abcabc"), "g": list("xxxyyy"), "d": [3, 5, 9, 4, 7, 6], "pop": 100},
        {"year": [2001, 2002] * 2, "g": list("xxyy"), "d": [3, 5, 9, 4], "pop": [2011, 2011, 3017, 3017]},
    ],
    ids=["records", "equal arms", "one census"],
)
def test_equal_exposures_that_do_add_up(rows):
    rows = pd.DataFrame(rows)
    assert ips.from_counts(rows, **COUNTS, by="g").exposure.sum() == rows["pop"].sum()


def test_totals_in_a_column_that_is_summed_over():
    rows = pd.DataFrame({"age": [0, 0, 0, 1, 1, 1], "sex": list("MFTMFT"), "d": [5, 4, 9, 1, 2, 3]})
    rows["pop"] = [100, 110, 210, 120, 130, 250]
    with pytest.warns(ips.DataWarning, match="2 rows of totals"):
        assert list(ips.from_counts(rows, **COUNTS, by="age").deaths) == [9, 3]
    assert list(ips.from_counts(rows, **COUNTS, by="age", keep_totals=True).deaths) == [18, 6]


def test_cdc_wonder(shared_file):
    with pytest.warns(ips.DataWarning):
        guns = ips.read_table(shared_file("files/wonder_guns.txt"))
        cube = ips.from_counts(guns, deaths="Deaths", exposure="Population", by="Year", cause="Injury Intent")
    assert cube.deaths.sum() == 161_202 and cube.exposure[0] == 94_835_637 and cube.deaths[:, 0].sum() == 7276
