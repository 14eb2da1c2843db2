"""These rules of cleaning change a result only in rare files, or change only its speed."""

import pandas as pd
import pytest

from ipfsurv.errors import DataWarning
from ipfsurv.io import findings
from ipfsurv.io.cleaning import column_types, dates, numbers
from ipfsurv.io.cleaning.column_types import ColumnTypes
from ipfsurv.io.cleaning.distinct import TEXT, Distinct
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.text.lines import _without_title


def test_one_column_settles_the_order_of_day_and_month_for_another(read):
    table = read("born,died\n01/02/1950,13/02/2020\n03/04/1951,14/02/2020\n")
    assert table["born"].tolist() == [pd.Timestamp("1950-02-01"), pd.Timestamp("1951-04-03")]


def test_sums_with_thousands_separators_can_deny_a_total(read):
    rows = "place;deaths\nArran;1 052\nBute;2 091\nTotal;{}\n"
    with pytest.warns(DataWarning):
        assert read(rows.format("3 143"))["place"].tolist() == ["Arran", "Bute"]
    with pytest.warns(DataWarning):
        assert read(rows.format("1 000"))["place"].tolist() == ["Arran", "Bute", "Total"]


def test_a_long_column_of_decimal_commas_is_read_the_quick_way(read, monkeypatch):
    monkeypatch.setattr(column_types, "LONG_COLUMN", 2)
    monkeypatch.delattr(numbers, "to_numbers")
    assert read("sex;rate\nMen;1,5\nWomen;2,25\n")["rate"].tolist() == [1.5, 2.25]


def test_a_long_column_of_dates_with_the_day_first_is_read_the_quick_way(read, monkeypatch):
    monkeypatch.setattr(column_types, "LONG_COLUMN", 2)
    monkeypatch.delattr(dates.DateReader, "read")
    table = read("sex;died\nMen;13.02.2020\nWomen;01.03.2020\n")
    assert table["died"].tolist() == [pd.Timestamp("2020-02-13"), pd.Timestamp("2020-03-01")]


def test_a_column_keeps_its_decimal_mark_in_later_parts_of_a_file():
    types = ColumnTypes(ReadOptions(), ";", has_apostrophes=True)
    types.convert(Distinct.of(pd.Series(["1,5"], dtype=TEXT)), "rate")
    assert types.convert(Distinct.of(pd.Series(["1,250"], dtype=TEXT)), "rate").rows().tolist() == [1.25]


def test_the_reason_for_a_header_is_recorded(read, monkeypatch):
    facts = {}
    monkeypatch.setattr(findings, "fact", facts.__setitem__)
    read("sex,deaths\nMen,1\nWomen,2\n")
    assert facts["Header"] == "line 1: the fullest row above the data"


def test_a_comment_that_is_named_as_the_header_loses_its_sign(read):
    assert list(read("# sex,deaths\nMen,1\nWomen,2\n", header_row=1)) == ["sex", "deaths"]


def test_the_gutters_are_looked_for_below_the_title():
    table = ["place  deaths  births", "Ohio   3       14", "Utah   5       16"]
    assert _without_title(["Vital statistics  by state", "", *table]) == table


def test_a_total_after_the_years_is_one_of_the_columns_across(read):
    table = read("sex,2019,2020,Total\nMen,1,2,3\nWomen,4,5,9\n", wide="year", keep_totals=True)
    assert table["year"].tolist() == ["2019", "2020", "Total"] * 2


def test_withheld_cells_of_one_column_are_counted_in_one_warning(read):
    with pytest.warns(DataWarning, match="Column 'deaths' has 'Suppressed' in 2 rows, first on line 3"):
        read("place,deaths\nArran,52\nBute,Suppressed\nMull,Suppressed\n")
