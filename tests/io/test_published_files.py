"""Files as their publishers hand them out, against the totals that the publishers state."""

import ast
import re

import pytest

import ipfsurv as ips
from tests.helpers import quiet


@pytest.fixture
def published(shared_file):
    def reading(name, **options):
        with quiet():
            return ips.read_table(shared_file(f"files/{name}"), **options)

    return reading


@pytest.mark.parametrize(
    ("name", "options", "rows", "column", "truth"),
    [
        ("wonder_guns.txt", {}, "Year > 0", "Deaths", 161_202),
        ("destatis_deaths.csv", {"wide": "year"}, "year == 2018", "value", 954_874),
        ("ine_age.csv", {}, "Periodo == 2019", "Total", 418_703),
        ("scb_deaths.csv", {"wide": "year"}, "year == 2019", "value", 88_766),
        ("eurostat_mlexpec.tsv", {"wide": "year"}, "sex + age + geo == 'FY1AT' and year == 2017", "value", 83.2),
        ("ons_nlt.xlsx", {"sheet": "2017-2019"}, "index == 0", "Females ex", 83.06),
        ("ons_nlt.xlsx", {"sheet": "2017-2019", "wide": "sex"}, "`Age x` == 0 and sex == 'Males'", "ex", 79.37),
        ("soa_t17.csv", {}, "age == 0", "q", 0.00245),
        ("hmd_switzerland_deaths_1943.csv", {}, "Total >= 0", "Total", pytest.approx(47_409, abs=0.5)),
        ("abs_weekly_deaths.csv", {"date_format": "%d-%b-%y"}, "Observed > 0", "Observed", 884_989),
        ("ine_population_by_age.xlsx", {"wide": ["date", "sex"]}, "date == '1 January 2021'", "value", 47_394_227),
        ("destatis_deaths.xlsx", {"wide": "month"}, "value > 0", "value", 936_591),
        ("statcan_life_table.csv", {}, "index == 1", "2019", 99_561),
        ("xtbml_t2323.xml", {}, "table == 2 and age == 19", "q", 0.000256),
    ],
)
def test_stated_figures(published, name, options, rows, column, truth):
    table = published(name, **options)
    table = table.astype({"age": str}) if "geo" in table else table
    assert table.query(rows, engine="python")[column].sum() == truth


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("Mx_5x1.txt", (2184, 5)),
        ("soa_t428.csv", (81 * 15 + 91, 4)),
        ("readxl_deaths.xls", (10, 6)),
        ("hmd_switzerland_deaths_1943.csv", (111, 4)),
        ("statcan_life_table.csv", (111, 2)),
        ("gbd_belgium.csv", (360, 10)),
        ("gbd_download.zip", (486, 10)),
    ],
)
def test_shapes(published, name, shape):
    assert published(name).shape == shape


def test_seer(published):
    table = published("seer_jpsurv.txt")
    assert table.shape[1] == 17 and list(table.iloc[0, :5]) == [
        "Life Page",
        1975,
        "Non-Hodgkin Lymphoma",
        "<1 yr",
        1731,
    ]


def test_deaths_without_a_population_leave_the_life_expectancy_partial(published):
    table = published("wonder_race.txt")
    with pytest.warns(ips.DataWarning) as caught:
        cube = ips.from_counts(table, deaths="Deaths", exposure="Population", time="Five-Year Age Groups")
    assert any("85 on there are 2,766,639 deaths but no exposure" in str(each.message) for each in caught)
    assert ips.life_table(cube).attrs["partial"] == 1


def test_nearly_equal_ages_all_stay(published):
    assert len(published("soa_rp2014_mp.xlsx", sheet="Improvement Male")) == 101


@pytest.mark.parametrize("wide", [(), "year"])
def test_the_totals_that_the_warning_gives_leave_austria_once(shared_file, wide):
    path = shared_file("files/austria_population_sheet.xlsx")
    with pytest.warns(ips.DataWarning, match="totals=") as caught:
        ips.read_table(path, wide=wide)
    totals = ast.literal_eval(re.search(r"totals=(\{.*\})", str(caught[-1].message))[1])

    table = ips.read_table(path, wide=wide, totals=totals)
    assert (table.query("year == 2022")["value"] if wide else table["2022"]).sum() == 8_978_929
