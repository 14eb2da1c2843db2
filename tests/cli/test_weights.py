from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

PEOPLE = 'Wave 2\r\n\r\nid,sex,note\r\n007,F," a, ""b"""\r\n008,f ,"two\nlines"\r\n009,M\r\n010,M,=1.50 é\r\n'


@pytest.fixture(autouse=True)
def files(run):
    Path("people.csv").write_bytes(PEOPLE.encode())
    Path("sex.csv").write_text("sex,count\nF,5\nM,5\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_the_file_is_kept_as_it_was(run, encoding):
    Path("people.csv").write_bytes(PEOPLE.encode(encoding))
    assert "Design effect" in run("weights people.csv sex.csv --total 4 -o out.csv")
    expected = (
        'Wave 2\r\n\r\nid,sex,note,weight\r\n007,F," a, ""b""",1.0\r\n008,f ,"two\nlines",1.0\r\n009,M,,1.0\r\n'
        "010,M,=1.50 é,1.0\r\n"
    )
    assert Path("out.csv").read_bytes() == expected.encode(encoding)


def test_semicolons_and_a_row_left_out(run):
    Path("people.csv").write_text("id;sex;w\n01;F;0,50\n02;;1,25\n03;M;1,50")
    Path("sex.csv").write_text("sex,share\nF,0.25\nM,0.75\n")
    assert "line 3" in run("weights people.csv sex.csv --weights w", 2)
    run("weights people.csv sex.csv --weights w --missing drop -o out.csv")
    assert Path("out.csv").read_text() == "id;sex;w;weight\n01;F;0,50;0,5\n02;;1,25;\n03;M;1,50;1,5"


def test_other_formats_keep_ids(run):
    table = pd.DataFrame({"id": ["007", "008", "009"], "sex": ["F", "F", "M"], "size": [1, 2, 30]})
    table.to_parquet("a.parquet")
    table.to_excel("a.xlsx", index=False)
    table.to_csv("a.tsv", sep="\t", index=False)
    for name in ("a.parquet", "a.xlsx", "a.tsv"):
        run(f"weights {name} sex.csv -o out.xlsx")
        run(f"weights {name} sex.csv -o out.csv")
        sheet = pd.read_excel("out.xlsx", dtype={"id": str}, engine="openpyxl")
        for found in (sheet, pd.read_csv("out.csv", dtype={"id": str})):
            pd.testing.assert_frame_equal(found, table.assign(weight=[2.5, 2.5, 5]))


def test_row_names_and_percent_signs(run):
    Path("people.csv").write_text('sex,age\n"1",F,3\n"2",F,4\n"3",M,5\n')
    Path("sex.csv").write_text("sex,share\nF,60%\nM,40%\n")
    run("weights people.csv sex.csv -o out.csv")
    assert Path("out.csv").read_text() == 'sex,age,weight\n"1",F,3,0.9\n"2",F,4,0.9\n"3",M,5,1.2\n'


def test_what_fits_a_cell_only_as_text(run):
    times = pd.date_range("2020", periods=2, tz="UTC")
    pd.DataFrame({"sex": ["F", "M"], "time": times, "answers": [[1, 2], [3]]}).to_parquet("a.parquet")
    for name in ("out.csv", "out.xlsx"):
        run(f"weights a.parquet sex.csv -o {name}")
    assert Path("out.csv").read_text().splitlines()[1] == 'F,2020-01-01T00:00:00+00:00,"[1, 2]",5.0'


def test_nothing_is_overwritten(run):
    assert "overwrite an input" in run("weights people.csv sex.csv -o people.csv", 2)
    assert "--column" in run("weights people.csv sex.csv --column Note -o out.csv", 2)
    assert not Path("out.csv").exists()


def test_margins_in_one_file_and_bounds(run):
    Path("people.csv").write_text("sex,region\nF,1\nF,2\nM,1\nM,2\n")
    Path("all.csv").write_text("variable,level,target\nsex,F,0.6\nsex,M,0.4\nregion,1,0.25\nregion,2,0.75\n")
    assert run("weights people.csv all.csv --json --report r.html")["weights"] == pytest.approx([0.6, 1.8, 0.4, 1.2])
    assert run("weights people.csv all.csv --bounds 0,1.7 --json")["weights"] == pytest.approx([0.7, 1.7, 0.3, 1.3])
    assert run("weights people.csv all.csv --bounds 0.9,inf --json", 3)["status"] == "infeasible"


def test_rake_points_here(run):
    assert "ipfsurv weights" in run("rake --help")


@pytest.mark.parametrize(
    ("labels", "wanted"), [({1: "yes", 2: "no", 99: "refused"}, "yes refused no 98"), ({}, "1 99 2 98")]
)
def test_answers_that_are_declared_missing_stay_in_the_copy(run, labels, wanted):
    answers = pd.DataFrame({"sex": list("FMFM"), "vote": [1.0, 99, 2, 98]})
    pyreadstat.write_sav(
        answers,
        "poll.sav",
        variable_value_labels={"vote": labels} if labels else None,
        missing_ranges={"vote": [98, 99]},
    )
    run("weights poll.sav sex.csv -o out.csv")
    assert pd.read_csv("out.csv", dtype=str)["vote"].tolist() == wanted.split()
