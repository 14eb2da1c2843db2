import gzip
import sys
from contextlib import suppress
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from ipfsurv.io.write import write_tables
from tests.helpers import quiet

CLEAN = "town,born,deaths,years\nMálaga,1950-02-13,3,1234.5\nSt Ives,1961-11-02,,20.25\nYork,1972-07-30,1200,7\n"
WANTED = {
    "town": ["Málaga", "St Ives", "York"],
    "born": list(pd.to_datetime(["1950-02-13", "1961-11-02", "1972-07-30"])),
    "deaths": [3, -1, 1200],
    "years": [1234.5, 20.25, 7],
}
PADDED = """\
town      born         deaths    years
Málaga    1950-02-13        3   1234.5
St Ives   1961-11-02            20.25
York      1972-07-30     1200        7
"""


def content(table):
    return table.fillna({"deaths": -1}).to_dict("list")


def dated(*dates):
    return CLEAN.replace("1950-02-13", dates[0]).replace("1961-11-02", dates[1]).replace("1972-07-30", dates[2])


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234").replace("1200", "1.200"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"'),
    "thin spaces": CLEAN.replace("1234", "1\u202f234").replace("1200", "1'200"),
    "titles": "Deaths by town, 2020\nOffice of figures\n\n" + CLEAN,
    "titles from a sheet": "Deaths by town,,,\n,,,\n" + CLEAN + ",,,\nProvisional figures only,,,\n",
    "footnotes": CLEAN + "\nSource: the register, 2021\n* see the annex\n",
    "comments": "# made by a script, with care, at night, alone\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty column": CLEAN.replace("\n", ",\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("York", "\u00a0York"),
    "repeated header": CLEAN.replace("York", "town,born,deaths,years\nYork"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "dot": CLEAN.replace(",,", ",.,"),
    "day first": dated("13/02/1950", "2/11/1961", "30.07.1972"),
    "month first": dated("02/13/1950", "11/2/1961 12:00 AM", "07/30/1972"),
    "month names": dated("13FEB1950", '"Nov 2, 1961"', "30th July 1972"),
    "fenced": "```csv\n" + CLEAN + "```\n",
    "full-width digits": CLEAN.replace("20.25", "２０．２５"),
    "padded": PADDED,
    "padded with a title": "Deaths by town\n\n" + PADDED,
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(read, name):
    assert content(read(SAVED[name])) == WANTED


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CLEAN.encode("cp1252"), "cp1252, line 2 reads 'Málaga"),
        (CLEAN.replace(",,", ",Suppressed,"), "'Suppressed'.*line 3.*not as zero"),
        (CLEAN.replace(",,", ",-,"), "not as zero"),
        (CLEAN.replace("years\n", "years\n,(date),-,years\n"), "Skipped line 2, which gives units"),
        (CLEAN + "Total,,1203,1261.75\n", "1 row of totals"),
    ],
)
def test_what_is_assumed_is_said(read, text, warning):
    with pytest.warns(ips.DataWarning, match=warning):
        assert content(read(text)) == WANTED


@pytest.mark.parametrize(
    ("text", "message", "option", "value"),
    [
        ('a,b\nx,"1,234"\n', "line 2: '1,234' is ambiguous.*decimal=", {"decimal": "."}, 1234),
        ("a;b\nx;1,234\n", "ambiguous", {"decimal": ","}, 1.234),
        ("a;b\nx;1.234\n", "ambiguous", {"decimal": ","}, 1234),
        ("a,b\nx,01/02/2020\n", "day or its month first.*day_first=", {"day_first": True}, pd.Timestamp("2020-02-01")),
        ("a,b\nx,13/02/70\n", "two-digit year.*date_format=", {"date_format": "%d/%m/%y"}, pd.Timestamp("1970-02-13")),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, text, message, option, value):
    with pytest.raises(ips.DataError, match=message):
        read(text)
    assert read(text, **option)["b"][0] == value
    assert list(read(text, columns=["a"])) == ["a"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("1,2\n3,4\n", "where the column names should be"),
        ("a,b,a\n1,2,3\n", "repeats 'a'"),
        ("a,b\n1,2\n1,2\n3,4,5\n1,2\n", "Line 4 has 3 values"),
        ('a,b\n1,2\n"3,4\n5,6\n', "Line 3 opens a quotation"),
        ("a,b\n1,2020-02-30\n", "line 2.*not a valid date"),
        ("a;b\n1;1,5\n2;2.5\n", "mixes decimal points and commas"),
        ("a,b\n1,13/01/2020\n2,01/13/2020\n", "one order"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:40], "whole"),
        ("a,b\né,ö\nü,".encode() + b"\xff", "UTF-8 but for the byte 0xff on line 3"),
        (b"PAR1 and no more", "as Parquet"),
        (b"PK\x03\x04 and no more", "as a workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    ],
)
def test_broken_files(read, text, message):
    with pytest.raises(ips.DataError, match=message):
        read(text)


def test_levels(read):
    with pytest.warns(ips.DataWarning, match="'male' read as 'Male'"):
        assert list(read("sex,n\nMale,1\nmale ,2\nMale,3\nNone,4\n")["sex"]) == ["Male"] * 3 + ["None"]
    assert list(read("gene,n\nAa,1\naa,2\nNA,3\n", text=["gene"])["gene"]) == ["Aa", "aa", "NA"]
    with pytest.warns(ips.DataWarning, match="kept as a level"):
        assert len(read("surgery,age\nTotal,61\nPartial,70\nPartial,55\n")) == 3
    with pytest.warns(ips.DataWarning, match="14-Oct"):
        read("age,n\n0-4,1\n14-Oct,2\n")
    with pytest.warns(ips.DataWarning, match="mostly numbers.*'1O'.*line 6"):
        read("n,m\n1,1\n2,1\n3,1\n4,1\n1O,1\n")
    table = read("age,zip,id\n10-14,01234,9007199254740993\n5-9,98765,\n")
    assert (
        list(table["age"].cat.categories) == ["5-9", "10-14"]
        and table["zip"][0] == "01234"
        and table["id"][0] == 2**53 + 1
    )


def test_headers_match_in_any_case_but_lx_is_not_Lx(read):
    assert read("AGE,lx,Lx\n0,1,2\n", columns=["age", "Lx"]).to_dict("list") == {"AGE": [0], "Lx": [2]}
    with pytest.raises(ips.DataError, match="no column 'lx'"):
        read("age,Lx\n0,2\n", columns=["lx"])


def test_a_long_file_with_footnotes(read):
    table = read("A title\n" + "a,b\n" + "".join(f"x{i % 7},{i}.5\n" for i in range(40_000)) + "Source: nobody\n")
    assert np.array_equal(table["b"], np.arange(40_000) + 0.5)


def test_excel(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Deaths by town"],
        [],
        [None, *WANTED],
        [None, "Málaga", date(1950, 2, 13), 3, 1234.5],
        [None, "St Ives ", date(1961, 11, 2), "NA", 20.25],
        [None, "York", date(1972, 7, 30), "1200", 7],
        [],
        ["Source: the register"],
    ]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert content(ips.read_table(tmp_path / "t.xlsx")) == WANTED
    for row in (["a", "b"], [1.234, "1,5"], [2.5, 1.234]):
        (book["more"] if "more" in book else book.create_sheet("more")).append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(ips.DataWarning, match="also has 'more'"):
        ips.read_table(tmp_path / "t.xlsx")
    assert ips.read_table(tmp_path / "t.xlsx", sheet="more").to_dict("list") == {"a": [1.234, 2.5], "b": [1.5, 1.234]}


@pytest.mark.parametrize("suffix", [".parquet", ".dta", ".sav", ".xpt", ".dta.gz"])
def test_typed_formats(tmp_path, suffix):
    table = pd.DataFrame(WANTED | {"deaths": [3, np.nan, 1200], "born": [day.date() for day in WANTED["born"]]})
    writers = {".parquet": pd.DataFrame.to_parquet, ".sav": pyreadstat.write_sav, ".xpt": pyreadstat.write_xport}
    writers.get(suffix, pyreadstat.write_dta)(table, path := str(tmp_path / f"t{suffix}"))
    if suffix.endswith("gz"):
        (tmp_path / f"t{suffix}").write_bytes(gzip.compress((tmp_path / f"t{suffix}").read_bytes()))
    assert content(ips.read_table(path)) == WANTED


def test_value_labels_and_missing_codes(tmp_path):
    table = pd.DataFrame({"stage": [2.0, 1, 9], "age": [50.0, 999, 60], "score": [1.0, 5, 3]})
    labels = {"stage": {1: "low", 2: "high", 9: "refused"}, "score": {1: "worst", 5: "best"}}
    pyreadstat.write_sav(
        table, str(tmp_path / "t.sav"), variable_value_labels=labels, missing_ranges={"stage": [9], "age": [999]}
    )
    with pytest.warns(ips.DataWarning, match="'score' has labels for only some"):
        found = ips.read_table(tmp_path / "t.sav")
    assert list(found["stage"].cat.categories) == ["low", "high"] and list(found.isna().sum()) == [1, 1, 0]


def test_a_missing_extra_names_its_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ips.MissingExtraError, match=r'pip install "ipfsurv\[stats\]"'):
        read(b"anything", "t.sav")


def test_written_text_is_never_a_formula(tmp_path):
    labels = ["=1+1", "@x", " +A1", "{=1}", "http://example.invalid", "-2"]
    tables = {"t": pd.DataFrame({"=head": -1.5}, index=pd.Index(labels, name="label"))}
    write_tables(tables, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines()[:4] == ["label,'=head", "'=1+1,-1.5", "'@x,-1.5", "' +A1,-1.5"]
    write_tables(tables, tmp_path / "t.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in cells] == [(label, "s", None) for label in labels]


PIECES = [
    *",,;;\t|\n\n\n\r \"'.-#*:ab19é",
    "  ",
    "1,234",
    "1.5",
    "NA",
    "Total",
    "2020-01-31",
    "1/2/2020",
    "5-9",
    "sep=",
    "1e999",
    "inf",
    "Source: ",
]


@given(
    st.lists(st.sampled_from(PIECES), max_size=25).map("".join).map(str.encode) | st.binary(max_size=30),
    st.sampled_from([b"", b"a,b\n", b"a  b\n", b"a;b\n1;2\n"]),
)
@example(b'"', b"")
@example(b"sep=\n", b"")
@example(b"#\r\r:", b"a  b\n")
@example(b"1e999;inf\nTotal;", b"a;b\n1;2\n")
@example(b"\xff\xfe\x00", b"")
@settings(max_examples=150)
def test_any_bytes_give_a_table_or_our_own_error(tmp_path_factory, text, header):
    (path := tmp_path_factory.getbasetemp() / "fuzz.csv").write_bytes(header + text)
    with quiet(), suppress(ips.DataError):
        assert ips.read_table(path).columns.is_unique


@pytest.mark.parametrize("label", ["#2", "*b", "† x", "Notes ward"])
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("rest", ["b,4,0", "b,,0"])
def test_a_row_of_data_whose_label_starts_like_a_note_is_kept(read, label, place, rest):
    rows = ["x,a,3,1", "y,a,5,1"]
    rows.insert(place, f"{label},{rest}")
    table = read("\n".join(["id,arm,time,dead", *rows, "# checked, twice, in, 2020", "* provisional,,,", ""]))
    assert list(table["id"]) == [row.split(",")[0] for row in rows]


STATES = "state,deaths,years,rate\nOhio,3,10,0.3\nNew Jersey,4,20,0.2\n"


@pytest.mark.parametrize("label", ["New York", "St. Kitts and Nevis", "85 and over", "Korea Rep."])
@pytest.mark.parametrize("below", ["", "\n\n", "Source: the register,,,\n"])
def test_a_last_row_with_only_a_label_is_not_lost_in_silence(read, label, below):
    text = f"{STATES}{label},,,\nUtah,,,\n{below}"
    with pytest.warns(ips.DataWarning, match=f"{label}.*Utah.*line 4.*last_row=5"):
        assert len(read(text)) == 2
    assert list(read(text, last_row=5)["state"]) == ["Ohio", "New Jersey", label, "Utah"]


@pytest.mark.parametrize("note", ["\nProvisional data,,,", "Provisional data", "Rates are rounded.,,,", "Unit: one,,,"])
def test_a_plain_note_needs_no_warning(read, note):
    assert len(read(STATES + note)) == 2
