"""Each format is told by its content, and is read or else refused by name."""

import bz2
import gzip
import io
import json
import pickle
import tarfile
import zipfile
from datetime import date

import pandas as pd
import pyarrow as pa
import pytest
import xlsxwriter

import ipfsurv as ips
from ipfsurv.io.formats.archive import extract_table
from ipfsurv.io.formats.workbook import read_sheet
from ipfsurv.io.options import ReadOptions

TABLE = pd.DataFrame({"age": [60, 61], "sex": ["F", "M"], "rate": [1.234, 0.5]})
CSV = TABLE.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, name="table", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ips.read_table(tmp_path / name, **options)

    return read


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def ipc(writer):
    table = pa.table(TABLE)
    with writer(buffer := io.BytesIO(), table.schema) as out:
        out.write(table)
    return buffer.getvalue()


def tarred():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    return buffer.getvalue()


CONTENTS = {
    "bzip2 at level 1": bz2.compress(CSV.encode(), 1),
    "feather": ipc(pa.ipc.new_file),
    "stream": ipc(pa.ipc.new_stream),
    "zip": zipped({"d/t.csv": CSV, "__MACOSX/d/._t.csv": "x", "README.txt": "x", ".DS_Store": "x"}),
    "zipped Parquet": zipped({"t.parquet": TABLE.to_parquet()}),
    "JSON lines": TABLE.to_json(orient="records", lines=True),
    "JSON lists": json.dumps(TABLE.to_dict("list")),
    "JSON rows": json.dumps([list(TABLE), *TABLE.to_numpy().tolist()]),
    "JSON wrapped": json.dumps({"count": 2, "result": {"records": TABLE.to_dict("records")}}),
    "JSON in a fence": f"```json\n{TABLE.to_json(orient='records', indent=1)}\n```\n",
    "JSON lines in a fence": f"```\r\n{TABLE.to_json(orient='records', lines=True)}```",
    "JSON among comments": f"// exported\n/* by hand,\ntwice */ {TABLE.to_json()}\n# the end",
    "JSON gzip": gzip.compress(TABLE.to_json().encode()),
    "JSON UTF-16": TABLE.to_json().encode("utf-16"),
} | {f"JSON {orient}": TABLE.to_json(orient=orient) for orient in ("records", "columns", "index", "split", "table")}


@pytest.mark.parametrize("kind", CONTENTS)
def test_a_format_is_told_by_its_content(read, kind):
    pd.testing.assert_frame_equal(read(CONTENTS[kind]), TABLE)


REFUSED = {
    "SpreadsheetML": '<?xml version="1.0"?>\n<?mso-application progid="Excel.Sheet"?>\n<ss:Workbook xmlns:ss="x">',
    "XML document": "<rows><row age='1'/></rows>",
    "HTML": "\ufeff <table>\n<tr><td>1</td></tr>",
    "PDF": "%PDF-1.7\n1,2",
    "SQLite": b"SQLite format 3\0",
    "ORC": b"ORC\x11\0\0",
    "Avro": b"Obj\x01\x04",
    "7z": b"7z\xbc\xaf\x27\x1c",
    "tar archive": tarred(),
    "zstd": b"\x28\xb5\x2f\xfd",
    "pickle": pickle.dumps([1]),
    "PC-Axis": 'CHARSET="ANSI";\nMATRIX="a";',
    "CPORT": "**COMPRESSED** **COMPRESSED** ",
    "docx": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "inside another": zipped({"a.zip": zipped({"t.csv": CSV})}),
    "holds no table": '{"a": 1}',
    "not valid JSON on line 2": '{"a": 1}\n{"a": ',
    "not valid JSON on line 4": '/* one\ntwo */\n{"a": 1}\n{"a": ',
    "line 1.*no other text": 'Here is the table:\n```json\n[{"a": 1}]\n```',
    "different lengths": '{"a": [1], "b": [1, 2]}',
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_read_is_named(read, message):
    with pytest.raises(ips.DataError, match=message):
        read(REFUSED[message], "table.xls")


@pytest.mark.parametrize("first", ["<1 year", "<age>", '"[0,5)"', "[age]", "{age}", "ORCID", "BZh9"])
def test_text_that_starts_like_another_format(read, first):
    assert read(f"{first},deaths\n1,2\n3,4\n")["deaths"].tolist() == [2, 4]


def test_sheet_chooses_among_tables(read):
    archive = zipped({"a.csv": "x,y\n1,2\n", "in/b.csv": CSV})
    with pytest.raises(ips.DataError, match="'a.csv', 'in/b.csv'.*sheet="):
        read(archive)
    for sheet in ("in/b.csv", "b.csv", "b"):
        assert read(archive, sheet=sheet).equals(TABLE)
    assert read(json.dumps({"a": [{"x": 1}], "b": TABLE.to_dict("records")}), sheet="b").equals(TABLE)


def test_members_land_side_by_side_in_the_folder(tmp_path):
    (tmp_path / "t.zip").write_bytes(zipped({"../t.txt": "1", "../t.dic": "2"}))
    (folder := tmp_path / "out").mkdir()
    assert extract_table(tmp_path / "t.zip", ReadOptions(), folder)[0] == folder / "t.txt"
    assert set(tmp_path.rglob("t.*")) == {tmp_path / "t.zip", folder / "t.txt", folder / "t.dic"}


def test_what_only_looks_like_a_comment_on_json(read):
    assert read('[{"a": "// x /* y */"},\n{"a": "#2"}]')["a"].tolist() == ["// x /* y */", "#2"]
    assert read('# {"made": "today"}\n' + CSV).equals(TABLE)


def test_xtbml_in_the_encoding_that_it_declares(read):
    text = (
        '<?xml version="1.0" encoding="GBK"?><XTbML><Table><MetaData><AxisDef id="年龄"/></MetaData>'
        '<Values><Axis><Y t="60">0.01</Y></Axis></Values></Table></XTbML>'
    )
    assert read(text.encode("gbk")).to_dict("list") == {"年龄": [60], "q": [0.01]}
    with pytest.raises(ips.DataError, match="unknown encoding"):
        read(text.replace("GBK", "other"))


def test_json_text_is_cleaned_and_ids_are_exact(read):
    rows = [{"id": 2**60 + 1, "on": "2020-01-31", "n": "12", "at": {"town": "York"}}, {"on": None, "n": 3}]
    found = read(json.dumps(rows))
    assert found.iloc[0].tolist() == [2**60 + 1, pd.Timestamp("2020-01-31"), 12, "York"]
    assert found.iloc[1].isna().tolist() == [True, True, False, True]
    assert read(TABLE.set_index("age").to_json())["index"].tolist() == [60, 61]


@pytest.mark.parametrize("version", [1, 2])
def test_json_stat(read, version):
    dimensions = {
        "sex": {"category": {"index": {"F": 1, "M": 0}, "label": {"F": "Women", "M": "Men"}}},
        "year": {"category": {"index": ["2019", "2020", "2021"]}},
    }
    shape = {"id": ["sex", "year"], "size": [2, 3]}
    new = {"class": "dataset", "dimension": dimensions, "value": {"0": 1, "1": 2, "2": 3, "3": 4, "5": 6}} | shape
    old = {"dataset": {"dimension": dimensions | shape, "value": [1, 2, 3, 4, None, 6]}}
    assert read(json.dumps(new if version == 2 else old)).fillna({"value": 0}).to_dict("list") == {
        "sex": ["Men"] * 3 + ["Women"] * 3,
        "year": [2019, 2020, 2021] * 2,
        "value": [1, 2, 3, 4, 0, 6],
    }


def test_a_workbook_gives_errors_merged_cells_and_1904_dates(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "t.xlsx", {"date_1904": True}) as book:
        book.add_worksheet("empty")
        sheet = book.add_worksheet("data")
        sheet.merge_range(1, 1, 1, 2, "Males")
        sheet.write_datetime(2, 1, date(2020, 1, 31), book.add_format({"num_format": "yyyy-mm-dd"}))
        sheet.write_formula(2, 27, "=1/0", None, "#DIV/0!")
    found = read_sheet(path, ReadOptions())
    assert list(found.merged) == [((1, 1), (1, 2))]
    assert (found.rows[2][1], found.rows[2][27]) == (date(2020, 1, 31), "#DIV/0!")


def test_ods_with_an_error(read):
    spaces = {name: f"urn:oasis:names:tc:opendocument:xmlns:{name}:1.0" for name in ("office", "table", "text")}
    spaces["calcext"] = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"
    word = '<table:table-cell office:value-type="string" {}><text:p>{}</text:p></table:table-cell>'
    one = '<table:table-cell office:value-type="float" office:value="1" table:number-columns-repeated="{}"/>'
    error = word.format('office:string-value="" calcext:value-type="error"', "#DIV/0!")
    rows = ["".join(word.format("", name) for name in "abc"), one.format(3), one.format(2) + error, one.format(3)]
    content = (
        "<office:document-content {}><office:body><office:spreadsheet><table:table table:name='s'>{}"
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    ).format(
        " ".join(f'xmlns:{name}="{space}"' for name, space in spaces.items()),
        "".join(f"<table:table-row>{row}</table:table-row>" for row in rows),
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    with pytest.warns(ips.DataWarning, match="'c' has '#DIV/0!'"):
        found = read(zipped({"mimetype": kind, "content.xml": content, "META-INF/manifest.xml": "<m/>"}))
    assert found["c"].isna().tolist() == [False, True, False]


def test_hmd_cohort_files_are_refused(tmp_path):
    for name, title in (("d", "Deaths (period 1x1)"), ("e", "Exposure to risk (cohort 1x1)")):
        (tmp_path / name).write_text(f"Utopia, {title}\n\nYear Age Female Male Total\n2020 0 3 4 7\n2020 1+ 5 6 11\n")
    with pytest.raises(ips.DataError, match="cohort file"):
        ips.read_hmd(tmp_path / "d", tmp_path / "e")


def test_survivors_in_a_file_of_the_society_are_not_called_q_in_silence(tmp_path):
    cells = "".join(f'<Y t="{age}">{alive}</Y>' for age, alive in enumerate([1000, 850, 800]))
    axis = '<MetaData><AxisDef id="Age"><AxisName>Age</AxisName></AxisDef></MetaData>'
    content = "<ContentClassification><ContentType>Life Table</ContentType></ContentClassification>"
    path = tmp_path / "table.xml"
    path.write_text(
        f'<?xml version="1.0"?><XTbML>{content}<Table>{axis}<Values><Axis>{cells}</Axis></Values></Table></XTbML>'
    )
    with pytest.warns(ips.DataWarning, match="not probabilities"):
        assert ips.read_table(path)["q"].tolist() == [1000, 850, 800]


def test_a_ratetable_is_said_to_be_per_day(tmp_path):
    # As saveRDS(ascii = TRUE) writes structure(array(c(0.25, 0.5), 2, list(age = 60:61)), class = "ratetable").
    saved = (
        "A 2 262658 131840 782 2 0.25 0.5 1026 1 262153 3 dim 13 1 2 1026 1 262153 8 dimnames 531 1 16 2 262153 2 60 "
        "262153 2 61 1026 1 262153 5 names 16 1 262153 3 age 254 1026 1 262153 5 class 16 1 262153 9 ratetable 254"
    )
    path = tmp_path / "rates.rds"
    path.write_text("\n".join(saved.split()) + "\n")
    with pytest.warns(ips.DataWarning, match="per day"):
        assert ips.read_table(path)["value"].tolist() == [0.25, 0.5]
