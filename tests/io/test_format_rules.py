"""The readers keep the small rules of each format."""

import io
import zipfile

import pandas as pd
import pyreadstat
import pytest
import xlsxwriter

import ipfsurv as ips
from ipfsurv.io import files
from ipfsurv.io.findings import recording
from ipfsurv.io.formats.workbook import cell_errors


def test_a_stray_byte_is_placed_by_its_line_in_the_whole_file(read, monkeypatch):
    monkeypatch.setattr(files, "_BLOCK", 64)
    with pytest.warns(ips.DataWarning, match="cp1252, line 102 reads 'Liège,2'"):
        read(("town,n\n" + "Ghent,1\n" * 100 + "Liège,2\n").encode("cp1252"))


def test_whole_words_outside_ascii_are_not_taken_as_western(read):
    towns = ["Московская область", "Республика Татарстан", "Краснодарский край", "Свердловская область"]
    with pytest.warns(ips.DataWarning, match="cp1251"):
        found = read(("town,n\n" + "".join(f"{town},1\n" for town in towns)).encode("cp1251"))
    assert found["town"].tolist() == towns


def test_the_line_that_declares_a_separator_is_no_title(read):
    with recording() as found:
        assert read("sep=;\na;b\n1;2\n").to_dict("list") == {"a": [1], "b": [2]}
    assert not found.left_out


def test_the_rows_start_below_a_name_of_two_lines(read):
    assert read('age,"deaths\nin all"\n60,2\n61,3\n').to_numpy().tolist() == [[60, 2], [61, 3]]


def test_sheet_chooses_within_the_only_member_of_a_zip_file(read):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("both.json", '{"men": [{"n": 1}], "women": [{"n": 2}]}')
    assert read(content.getvalue(), sheet="women")["n"].tolist() == [2]


def test_an_ultimate_table_may_declare_an_axis_that_its_values_leave_out(read):
    duration = '<AxisDef id="Duration"><MinScaleValue>3</MinScaleValue><MaxScaleValue>3</MaxScaleValue></AxisDef>'
    text = (
        f'<XTbML><Table><MetaData><AxisDef id="Age"/>{duration}</MetaData>'
        '<Values><Axis><Y t="60">0.01</Y></Axis></Values></Table></XTbML>'
    )
    assert read(text).to_dict("list") == {"age": [60], "q": [0.01]}


def test_r_keeps_an_ordered_factor_and_text_in_latin1(tmp_path):
    rdata = pytest.importorskip("rdata")
    rdata.write_rds(tmp_path / "t.rds", pd.DataFrame({"town": pd.Categorical(["Liege"])}), compression=None)

    # The writer knows neither, so the bytes are changed: a string is its flags, its length and its characters.
    def string(text, flags=b"\0\4\0\x09"):
        return flags + len(text).to_bytes(4) + text

    content = (tmp_path / "t.rds").read_bytes()
    content = content.replace(string(b"Liege"), string(b"Li\xe8ge", b"\0\0\x40\x09"))
    content = content.replace(b"\1" + string(b"factor"), b"\2" + string(b"ordered") + string(b"factor"))
    (tmp_path / "t.rds").write_bytes(content)

    towns = ips.read_table(tmp_path / "t.rds")["town"]
    assert towns.tolist() == ["Liège"] and towns.cat.ordered


def test_a_format_of_the_catalog_gives_labels_even_if_named_like_a_date(tmp_path, monkeypatch):
    meta = pyreadstat.metadata_container()
    meta.variable_to_label = meta.original_variable_types = {"visit": "DAY"}
    meta.readstat_variable_types = {"visit": "double"}
    meta.value_labels = {"DAY": {1.0: "First", 2.0: "Last"}}
    for kind in ("sas7bdat", "sas7bcat"):
        monkeypatch.setattr(pyreadstat, f"read_{kind}", lambda *_, **__: (pd.DataFrame({"visit": [1.0, 2.0]}), meta))
        (tmp_path / f"trial.{kind}").write_bytes(b"?")
    assert ips.read_table(tmp_path / "trial.sas7bdat")["visit"].tolist() == ["First", "Last"]


def test_errors_in_ods_are_placed_after_runs_of_rows_and_cells(tmp_path):
    content = (
        '<sheets xmlns:t="urn:oasis:names:tc:opendocument:xmlns:table:1.0" '
        'xmlns:c="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"><t:table t:name="s">'
        '<t:table-row t:number-rows-repeated="2"><t:table-cell/></t:table-row><t:table-row><t:table-cell/>'
        '<t:table-cell t:number-columns-repeated="2" c:value-type="error">#N/A</t:table-cell>'
        "</t:table-row></t:table></sheets>"
    )
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as book:
        book.writestr("content.xml", content)
    assert cell_errors(tmp_path / "t.ods", "s") == [(2, 1, "#N/A"), (2, 2, "#N/A")]


def test_a_typed_point_is_no_thousands_separator_beside_decimal_commas(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["age", 60, 61, 62])
        sheet.write_column(0, 1, ["rate", 1.234, "2,5", "3,75"])
    assert ips.read_table(tmp_path / "t.xlsx")["rate"].tolist() == [1.234, 2.5, 3.75]
