"""Text files whose separators, headers and notes could mislead the reader."""

import gzip

import pandas as pd
import pytest

import ipfsurv as ips
from ipfsurv.io import files
from tests.helpers import quiet
from tests.io.test_formats import zipped


@pytest.mark.parametrize(("separator", "inner"), [(",", "|"), (",", ";"), (",", "\t"), (";", "|"), ("|", ";")])
def test_a_mark_inside_quoted_cells_separates_nothing(read, separator, inner):
    rows = [["Week", "Bounds", "Deaths"], *([week, f"{18 + week}{inner}{24 + week}", 205] for week in range(8))]
    table = read("".join(separator.join(f'"{cell}"' for cell in row) + "\n" for row in rows))
    assert list(table) == rows[0] and table["Bounds"][0] == f"18{inner}24".expandtabs(1)


def test_a_very_long_cell(read):
    areas = pd.DataFrame({"area": ["North", "East"], "deaths": [31, 52], "outline": "1.5 2.5, " * 20_000 + "end"})
    pd.testing.assert_frame_equal(read(areas.to_csv(index=False)), areas)


@pytest.mark.parametrize("options", [{}, {"encoding": "utf-8"}, {"encoding": "cp1252"}])
@pytest.mark.parametrize("rows_before", [0, 400])
def test_a_line_past_the_limit_is_refused(read, monkeypatch, options, rows_before):
    monkeypatch.setattr(files, "LONGEST_LINE", 1 << 20)
    content = gzip.compress(b"a,b\n" + b"1,2\n" * rows_before + b"1," + b"x" * (4 << 20), 1)
    with pytest.raises(ips.SizeError, match="line of more than 1 MB"):
        read(content, **options)


@pytest.mark.parametrize("mark", ["", "NA", "..", "…"])
@pytest.mark.parametrize("place", [0, 3])
def test_a_row_with_no_values_under_a_header_of_years(read, mark, place):
    rows = [f"town {row},{900 + 37 * row**2},{950 + 41 * row**2},{910 + 3 * row}" for row in range(6)]
    rows.insert(place, f"Ashby,{mark},{mark},{mark}")
    table = read("\n".join(["place,2000,2001,2002", *rows]))
    assert list(table) == ["place", "2000", "2001", "2002"] and len(table) == 7
    assert table["2000"].dtype == float and table["place"][place] == "Ashby"


@pytest.mark.parametrize("years", [[2019], [2018, 2019]])
def test_a_stacked_header_and_keyed_notes(read, years):
    rest = "," * (len(years) - 1)
    lines = ["Life table", "", f"Geography,Canada{rest}", f"Sex,Both sexes{rest}"]
    lines += [",".join(["Age group", *map(str, years)]), "," + ",".join(["Number"] * len(years))]
    lines += [",".join([f"{age} years", *(str(900 - 7 * age + year % 10) for year in years)]) for age in range(30)]
    lines += [
        "",
        "Symbol legend:",
        "..,not available",
        "",
        "Footnotes:",
        "1,The last year is provisional.",
        "2,Revised",
    ]
    with pytest.warns(ips.DataWarning, match="gives units"):
        table = read("\n".join(lines))
    assert list(table) == ["Age group", *map(str, years)] and table["2019"].tolist() == list(range(909, 700, -7))


@pytest.mark.parametrize("last", ["100 ou plus", "100 ou +", "100 et plus", "100 und mehr"])
def test_an_open_age_without_its_unit(read, last):
    table = read("age;people\n" + "".join(f"{age};{1000 - 7 * age}\n" for age in range(100)) + f"{last};55\n")
    assert table["age"].cat.ordered and table["age"].cat.categories[-1] == last


@pytest.mark.parametrize("odd", ["55-69", "55-60"])
def test_the_band_at_fault_is_named(odd):
    bands = [odd if age == 55 else f"{age}-{age + 4}" for age in range(0, 90, 5)]
    table = pd.DataFrame({"age": bands, "deaths": 5, "years": 900})
    with quiet(), pytest.raises(ips.DataError, match=odd):
        ips.from_counts(table, deaths="deaths", exposure="years", time="age")


def test_many_quoted_thousands_between_commas(read):
    text = "week,deaths\n" + "".join(f'{week},"2,{400 + week}"\n' for week in range(60))
    with pytest.warns(ips.DataWarning, match="read as thousands"):
        assert read(text)["deaths"][0] == 2400
    assert read(text, decimal=",")["deaths"][0] == 2.4
    with pytest.raises(ips.DataError, match="ambiguous"):
        read(text.replace(',"', ';"').replace("k,d", "k;d"))


def test_the_format_that_is_offered_for_two_digit_years_fits(read):
    with pytest.raises(ips.DataError, match="date_format='%d-%b-%y'"):
        read("day,deaths\n04-Jan-16,5\n11-Jan-16,7\n")


def test_a_citation_beside_a_table_is_no_table(read):
    assert read(zipped({"data.csv": "sex,n\nM,12\nF,9\n", "citation.txt": "Please cite us.\n"}))["n"].tolist() == [
        12,
        9,
    ]


@pytest.mark.parametrize("time", ["25:30 pm", "13:30 am"])
def test_an_impossible_hour(read, time):
    with pytest.raises(ips.DataError, match="not a valid date"):
        read(f"id,seen\na,2020-01-05 {time}\nb,2020-01-05 1:30 pm\n")
