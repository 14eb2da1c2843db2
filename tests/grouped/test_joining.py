import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import ipfsurv as ips
from tests.grouped.test_counts import assert_balanced
from tests.helpers import close


def table(value, seed, low, high, **levels):
    rows = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    return rows.assign(**{value: np.random.default_rng(seed).integers(low, high, len(rows))})


@pytest.fixture
def deaths():
    return table("d", 0, 20, 90, year=[2018, 2019], sex=["Men", "Women"], age=["0 años", "1 año", "2 y más años"])


@pytest.fixture
def population():
    return table("pop", 1, 5000, 9000, Year=["2019", "2018"], SEX=["women ", "men"], Age=["0", "1", "2+"])


def join(deaths, population, **options):
    return ips.from_counts([deaths, population], deaths="d", exposure="pop", **options)


def test_labels_meet_whatever_their_spelling(deaths, population):
    cube = join(pa.table(deaths), population, by=["year", "sex"], time="age")
    assert (list(cube.year), list(cube.sex), list(cube.age_end)) == ([2018, 2019], ["Men", "Women"], [1, 2, np.inf])
    close(cube.deaths, deaths["d"].to_numpy().reshape(2, 2, 3))
    close(cube.exposure, population["pop"].to_numpy().reshape(2, 2, 3)[::-1, ::-1])
    assert_balanced(cube)


@pytest.mark.parametrize("options", [{"time": "age"}, {"by": "age"}])
def test_finer_ages_are_pooled(deaths, options):
    population = table("pop", 1, 5000, 9000, year=[2018, 2019], age=range(5))
    with pytest.warns(ips.DataWarning, match=r"pooled to the breaks that both have: '2\+'"):
        cube = join(deaths, population, **options)
    close(cube.exposure, population.groupby(population["age"].clip(upper=2))["pop"].sum())
    close(cube.deaths, deaths.groupby("age")["d"].sum())


def test_each_table_may_be_the_finer():
    deaths = pd.DataFrame({"age": ["<1", "1-4", "5-14", "15+"], "d": [9, 2, 4, 70]})
    population = pd.DataFrame({"age": ["0-4", "5-9", "10-14", "15+"], "pop": [500, 510, 530, 4000]})
    with pytest.warns(ips.DataWarning, match="'0–5', '5–15'"):
        cube = join(deaths, population, time="age")
    assert (list(cube.deaths), list(cube.exposure)) == ([11, 4, 70], [500, 1040, 4000])


def test_an_interval_that_is_partly_covered_does_not_match():
    deaths = pd.DataFrame({"age": ["0-4", "5-9", "10+"], "d": [9, 2, 70]})
    population = pd.DataFrame({"age": ["1-4", "5-9", "10+"], "pop": [400, 510, 4000]})
    with pytest.warns(ips.DataWarning, match="9 deaths with no population.*400 of 'pop'"):
        assert list(join(deaths, population, time="age").exposure) == [0, 510, 4000]


@pytest.mark.parametrize("by", [["year", "sex"], ["sex"]])
def test_what_does_not_match_is_reported(deaths, population, by):
    population["Year"] = population["Year"].replace("2018", "2017")
    lost, unused = deaths["d"][:6].sum(), population["pop"][6:].sum()
    with pytest.warns(ips.DataWarning, match=f"{lost} deaths with no population.*2018.*{unused:,} of 'pop'.*2017"):
        cube = join(deaths, population, by=by, time="age")
    assert cube.sizes.get("year", 1) == 1 and cube.exposure.sum() == population["pop"][:6].sum()
    assert list(ips.ledger(cube)["deaths"][2:]) == [lost, 0] and list(ips.ledger(cube)["time"][2:]) == [0, unused]
    assert_balanced(cube)
    with pytest.raises(ips.DataError, match="do not match"):
        join(deaths, population, by=by, time="age", missing="raise")


def test_a_dimension_that_the_population_lacks_can_be_the_cause(deaths, population):
    causes = pd.concat([deaths.assign(why="a"), deaths.assign(why="b", d=7)[1:]])
    cube = join(causes, population, by="year", time="age", cause="why")
    assert cube.deaths.dims == ("why", "year", "age") and cube.exposure.sum() == population["pop"].sum()
    close(cube.deaths.sum(["year", "age"]), [deaths["d"].sum(), 77])
    with pytest.raises(ips.DataError, match=r"of population: There is no column 'why'.*cause='why'"):
        join(causes, population, by=["year", "why"])


def test_tables_that_cannot_be_joined(deaths, population):
    with pytest.raises(ips.DataError, match=r"No row of deaths matches.*'F', 'M'"):
        join(deaths, population.assign(SEX=np.tile(np.repeat(["F", "M"], 3), 2)), by="sex")
    with pytest.raises(ips.DataError, match="first table, of deaths: There is no column 'd'"):
        join(population, deaths)
    with pytest.raises(ips.DataError, match="give exposure="):
        ips.from_counts([deaths, population], deaths="d")
    with pytest.raises(ips.DataError, match="found 1 table"):
        ips.from_counts([deaths], deaths="d", exposure="pop")


def test_statistics_sweden(shared_file):
    deaths = pd.read_csv(shared_file("files/scb_deaths.csv")).melt(["region", "age", "gender"], None, "year", "d")
    population = pd.read_csv(shared_file("files/scb_population.csv")).melt(["age", "gender"], None, "year", "pop")
    with pytest.warns(ips.DataWarning, match=r"pooled.*'100\+'|no row of deaths.*1860"):
        cube = join(deaths, population, by=["year", "gender"], time="age")
    assert cube.deaths.sel(year="2019").sum() == 88_766
    assert cube.exposure.sel(year="2019").sum() == population.query("year == '2019'")["pop"].sum()
    assert_balanced(cube)
