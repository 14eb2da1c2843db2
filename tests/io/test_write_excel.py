import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ipfsurv as ips
from ipfsurv.cli import main
from ipfsurv.io.write import write_tables
from ipfsurv.io.write_excel import Passage


def sheet_of(table, tmp_path):
    write_tables({"table": table}, tmp_path / "t.xlsx")
    return openpyxl.load_workbook(tmp_path / "t.xlsx").active


def test_each_column_has_a_format_that_suits_it_and_keeps_its_digits(tmp_path):
    columns = {
        "year": ([2019.0, 2020.0], "0"),
        "policy": ([12345678901234, 7], "0"),
        "deaths": ([12345.0, 7.0], "#,##0"),
        "exposure": ([1e7 / 3, 1e6 / 7], "#,##0"),
        "rate": ([1 / 3000, 1 / 7000], "0.0000000"),
        "time": ([1354269.0, 7.0], "#,##0"),
        "dose": ([1.25, 3.5], "0.00"),
        "p_value": ([1e-30, 1 / 3], '[<0.0001]"<0.0001";0.0000'),
    }
    sheet = sheet_of(pd.DataFrame({name: values for name, (values, _) in columns.items()}), tmp_path)
    for (head, *cells), (name, (values, code)) in zip(sheet.columns, columns.items(), strict=True):
        assert (head.value, head.font.b, cells[0].number_format) == (name, True, code)
        assert [cell.value for cell in cells] == pytest.approx(values, rel=1e-15, abs=0)
    assert sheet.freeze_panes == "A2" and sheet.column_dimensions["B"].width > 14


def test_the_hazards_of_children_keep_their_digits_beside_those_of_the_oldest(tmp_path):
    sheet = sheet_of(pd.DataFrame({"hazard": np.geomspace(2e-5, 20, 100) / 3}), tmp_path)
    assert sheet["A2"].number_format == "0.000000"


def test_nothing_is_shown_as_zero_or_changed_by_excel(tmp_path):
    dates = pd.to_datetime(["1850-03-01", "2020-02-29", None])
    table = pd.DataFrame({"lx": [1e5, 1e-7 / 3, np.inf], "id": [2**60 + 1, 1, 2], "born": dates})
    _, first, second, third = sheet_of(table, tmp_path).rows
    assert (first[1].value, first[2].value[:10]) == (str(2**60 + 1), "1850-03-01")
    assert (second[0].number_format, second[2].value) == ("0.000E+00", datetime.datetime(2020, 2, 29))
    assert (third[0].value, third[2].value) == ("inf", None)
    with pytest.raises(ips.SizeError, match="40,000 characters"):
        sheet_of(pd.DataFrame({"a": ["x" * 40_000]}), tmp_path)


def test_passages_stay_text(tmp_path):
    table = pd.DataFrame({"=a": ["=b"]})
    write_tables({"table": table}, tmp_path / "t.xlsx", [Passage("=c", [("=d", "=e")], {"=f": table})])
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "t.xlsx")["about"].rows for cell in row if cell.value]
    assert [(cell.value, cell.data_type) for cell in cells] == [(f"={letter}", "s") for letter in "cdefab"]


def test_a_command_ends_its_workbook_with_the_method_warnings_and_tests(tmp_path):
    ips.load_dataset("leukemia").to_csv(source := tmp_path / "in.csv", index=False)
    options = ["--time", "weeks", "--event", "relapse", "--model", "placebo", "--breaks", "0,10,20", "--json"]
    main(["fit", str(source), *options, "-o", str(tmp_path / "t.xlsx")])
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert book.sheetnames == ["coefficients", "ledger", "fit", "about"]
    text = " ".join(str(value) for row in book["about"].values for value in row)
    assert all(words in text for words in ("placebo", "AIC", "after the last break", "ipfsurv fit"))
