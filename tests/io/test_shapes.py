"""Headers, notes and wide tables, as statistical offices lay them out."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ipfsurv as ips
from tests.helpers import quiet

ROWS = "0,1.5,2.5,3.5,4.5\n1,5.5,6.5,7.5,8.5\n2,9.5,1.25,2.25,3.25\n"
SEXES = ["Males mx", "Males qx", "Females mx", "Females qx"]


@pytest.mark.parametrize(
    ("top", "names"),
    [
        (",Males,,Females,\nage,mx,qx,mx,qx", ["age", *SEXES]),
        ("A title\n\nage,Males,Males,Females,Females\n,mx,qx,mx,qx", ["age", *SEXES]),
        ("age,,Males,,Females\n,mx,qx,mx,qx", ["age", *SEXES]),
        ("age,a,b,Deaths,\n,,,m,f", ["age", "a", "b", "Deaths m", "Deaths f"]),
        ("age,d,,n,\n,2019,2020,2019,2020", ["age", "d 2019", "d 2020", "n 2019", "n 2020"]),
        (",d,,,\n,m,,f,\nage,x,y,x,y", ["age", "m x", "m y", "f x", "f y"]),
        ("Age,Year,,,\n,2018,2019,2020,2021", ["Age", "2018", "2019", "2020", "2021"]),
        ("Deaths,,,,\n,2021,2020,2019,2018", ["column 1", "2021", "2020", "2019", "2018"]),
        ("Deaths,by year\n\nage,2000,2005,2010,2015", ["age", "2000", "2005", "2010", "2015"]),
        (",0,1,5,10", ["column 1", "0", "1", "5", "10"]),
        ("# made by a script\n#\n# age,a,b,c,d", ["age", *"abcd"]),
        ("#,a,b,c,d", ["#", *"abcd"]),
    ],
)
def test_headers(read, top, names):
    table = read(f"{top}\n{ROWS}#,,,,\n")
    assert list(table) == names and table.to_numpy().sum() == 59.25


def test_a_header_after_a_hash_in_padded_text(read, tmp_path):
    np.savetxt(tmp_path / "t.txt", [[60, 1], [61, 2]], header="age deaths")
    assert ips.read_table(tmp_path / "t.txt").to_dict("list") == {"age": [60, 61], "deaths": [1, 2]}


def test_a_title_does_not_hide_the_gutters(read):
    table = read(
        "Isles, life table;  version 6\n\n  Age     mx  ax     lx\n    0  0.010 0.5 100000\n   1+  0.020 0.5  99000\n"
    )
    assert list(table) == ["Age", "mx", "ax", "lx"] and list(table["lx"]) == [100000, 99000]


def test_lines_and_names_as_the_user_gives_them(read):
    text = f"x,Males,,Females,\nage,mx,qx,mx,qx\n{ROWS}see,the,notes,in,the annex\n"
    assert list(read(text, header_row=[1, 2], last_row=5)) == ["x age", *SEXES]
    assert list(read(text, header_row=2, last_row=4, columns="age")["age"]) == [0, 1]
    assert read(text, header_row=2, last_row=5, names=list("abcde")).shape == (3, 5)
    with pytest.raises(ips.DataError, match="repeats 'mx', 'qx'.*header_row="):
        read(text, header_row=2)
    with pytest.raises(ips.DataError, match="in order"):
        read(text, header_row=3, last_row=2)


@pytest.mark.parametrize("start", ["", "\ufeff", "A title\n\n"])
def test_no_header(read, start):
    text = start + "M,60,12\nM,61,3\nF,60,9\n"
    assert read(text, names=["sex", "age", "n"]).to_dict("list")["sex"] == list("MMF")
    with pytest.raises(ips.DataError, match="names="):
        read(text)
    with pytest.raises(ips.DataError, match="2 names, but the rows have 3"):
        read(text, names=["sex", "age"])
    with pytest.warns(ips.DataWarning, match="looks like the rows below"):
        read(text.replace("M,60", "X,60"))


def test_a_quoted_note_of_several_lines(read):
    assert list(read('id,note,t\n1,"a, b, c\nd, e, f\ng, h",5\n2,x,7\n')["t"]) == [5, 7]
    with pytest.raises(ips.DataError, match="Line 2 opens a quotation"):
        read('id,note,t\n1,"a,5\n2,b,6\n3,c",7\n4,d,8\n')


def test_scattered_notes_below_the_table(read):
    rows = "name,job,age,n\nann,x,50,1\nbo,y,60,2\ncy,,,\n"
    assert list(read(rows + "Source: nobody\n")["name"]) == ["ann", "bo", "cy"]
    with pytest.warns(ips.DataWarning, match="Lines 4 to 5 are left out as notes"):
        assert list(read(rows + ",,and so,on\n")["age"]) == [50, 60]


def test_several_tables(read):
    with pytest.warns(ips.DataWarning, match="Joined the file's 2 tables"):
        table = read("Males\nage,n\n0,5\n1,6\n\nFemales\nage,n\n0,7\n1,8\n")
    assert table.groupby("table")["n"].sum().to_dict() == {"Females": 15, "Males": 11}
    text = "age,deaths\n0,5\n1,6\n\nThe population\nage,men,women\n0,70,71\n1,80,81\n"
    with pytest.warns(ips.DataWarning, match="Another table.*header_row=6"):
        assert list(read(text, header_row=1)["deaths"]) == [5, 6]
    assert list(read(text, header_row=6)["women"]) == [71, 81]


def test_thousands_show_by_their_zeros(read):
    with pytest.warns(ips.DataWarning, match="read as thousands"):
        table = read("age\tn\n1\t977\n2\t93\n3\t412\n4\t1.204\n5\t2.840\n6\t12.061\n")
    assert list(table["n"]) == [977, 93, 412, 1204, 2840, 12061]


def test_packed_keys_and_flags(read):
    text = (
        "unit,sex,age,geo\\time\t2019 \t2018 \t2017 \nYR,F,Y_LT1,AT\t: \t84.6 p\t84.1 \nYR,F,Y1,NA\t: \t83.9 bp\t: c\n"
    )
    with pytest.warns(ips.DataWarning) as said:
        table = read(text, wide="year", text="geo")
    assert list(table) == ["unit", "sex", "age", "geo", "year", "value"] and len(said) == 2
    assert table.dropna()[["geo", "year", "value"]].values.tolist() == [
        ["AT", 2018, 84.6],
        ["AT", 2017, 84.1],
        ["NA", 2018, 83.9],
    ]
    assert list(read("stage,dose\n1,5 m\n2 b,10 m\n3,5 m\n")["stage"]) == ["1", "2 b", "3"]


LONG = [["m", 0, 2019, 11], ["m", 0, 2020, 12], ["m", 1, 2019, 13], ["m", 1, 2020, 14]]
LONG += [["f", 0, 2019, 15], ["f", 0, 2020, 16], ["f", 1, 2019, 17], ["f", 1, 2020, 18]]


@pytest.mark.parametrize(
    ("text", "wide"),
    [
        ("sex,age,2019,2020\nm,0,11,12\nm,1,13,14\nf,0,15,16\nf,1,17,18\n", "year"),
        ("sex,age,2019,2020\nm,0,11,12\n,1,13,14\nf,0,15,16\n,1,17,18\n", "year"),
        ("sex,age,X2019,X2020\nm,,,\n,0,11,12\n,1,13,14\nf,,,\n,0,15,16\n,1,17,18\n", "year"),
        ("sex,age,2019,2020,Total\nm,0,11,12,23\nm,1,13,14,27\nf,0,15,16,31\nf,1,17,18,35\n", "year"),
        ("sex,age,2019,2020\nm,0,11,12\n,1,13,14\n,Total,24,26\nf,0,15,16\n,1,17,18\nTotal,,56,60\n", "year"),
        ("sex,year,0,1\nm,2019,11,13\nm,2020,12,14\nf,2019,15,17\nf,2020,16,18\n", "age"),
        ("year,age,m,f,both\n2019,0,11,15,26\n,1,13,17,30\n2020,0,12,16,28\n,1,14,18,32\n", "sex"),
        (",m,,f,\nage,2019,2020,2019,2020\n0,11,12,15,16\n1,13,14,17,18\n", ["year", "sex"]),
    ],
    ids=range(8),
)
def test_wide_tables(read, text, wide):
    with quiet():
        table = read(text, wide=wide, value="n")
    assert sorted(table[["sex", "age", "year", "n"]].values.tolist()) == sorted(LONG)


def test_what_is_left_of_a_wide_header_names_the_values(read):
    table = read(f",Males,,Females,\nage,mx,qx,mx,qx\n{ROWS}", wide="sex")
    assert table.iloc[:2].values.tolist() == [[0, "Males", 1.5, 2.5], [0, "Females", 3.5, 4.5]]
    text = "area,deaths_2019,people_2019,deaths_2020,people_2020\na,1,50,2,60\n"
    assert read(text, wide="year", columns=["year", "people"]).to_dict("list") == {
        "year": [2019, 2020],
        "people": [50, 60],
    }
    with pytest.raises(ips.DataError, match="also has 'deaths', 'people'"):
        read(text, wide="year", value="n")


def test_headings_on_rows_of_their_own(read):
    table = read("age,2019,2020\nMen,,\n0,1,2\n1,3,4\nWomen,,\n0,5,6\n1,7,8\n", wide="year")
    assert table.groupby("group")["value"].sum().to_dict() == {"Men": 10, "Women": 26}


def test_a_typed_wide_table_and_wide_mistakes(read, tmp_path):
    pd.DataFrame({"area": ["a", "b"], "2019": [1, 2], "2020": [3, 4]}).to_parquet(tmp_path / "t.parquet")
    assert list(ips.read_table(tmp_path / "t.parquet", wide="year", columns="value")["value"]) == [1, 3, 2, 4]
    with pytest.raises(ips.DataError, match="two columns called 'area'"):
        ips.read_table(tmp_path / "t.parquet", wide="area")
    with pytest.raises(ips.DataError, match="line 3: found 'oops' among the numbers"):
        read("area,2019,2020\na,1,2\nb,oops,4\n", wide="year")
    assert read("id,arm,t\n1,a,5\n2,,6\n")["arm"].isna().tolist() == [False, True]


def test_merged_cells_and_typed_numbers_in_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    for row in [["sex", "Rates", None], [None, "mx", "qx"], ["m", -9.999, 0.125], [None, 2.5, 1e-7]]:
        book.active.append(row)
    for cells in ("A1:A2", "B1:C1", "A3:A4"):
        book.active.merge_cells(cells)
    book.save(path := tmp_path / "t.xlsx")
    wanted = {"sex": ["m", "m"], "Rates mx": [-9.999, 2.5], "Rates qx": [0.125, 1e-7]}
    assert ips.read_table(path).to_dict("list") == ips.read_table(path, decimal=",").to_dict("list") == wanted
    assert ips.read_table(path, na_values="-9.999")["Rates mx"].isna().tolist() == [True, False]
    assert ips.read_table(path, text="Rates qx")["Rates qx"][0] == "0.125"


def test_a_seer_dictionary_gives_names_and_labels(read, tmp_path):
    sections = "[Export Options]\nVariable format=numeric\nField delimiter=tab\n[Variables]\nVar1Name=Sex\nVar1Base=x\n"
    (tmp_path / "s.dic").write_text(sections + "Var2Name=Count\n[Format=Sex]\n0=Male\n1=Female\n")
    assert read("0\t5\n1\t7\n", "s.txt").to_dict("list") == {"Sex": ["Male", "Female"], "Count": [5, 7]}
    with pytest.raises(ips.DataError, match="Read the data file beside it"):
        ips.read_table(tmp_path / "s.dic")


SOA_CSV = """Table Name:,"Made up, ANB"
Table # ,1
"Row, Column (if applicable)->AxisName:",Age,Duration
Row\\Column,1,2
30,0.001,0.002
31,0.003,
Table # ,2
"Row, Column (if applicable)->AxisName:",Age,
Row\\Column,1,
32,0.004,
"""
XTBML = """<?xml version="1.0"?><XTbML><Table><MetaData><AxisDef id="Age"/><AxisDef id="Duration"/></MetaData><Values>
<Axis t="30"><Axis><Y t="1">0.001</Y><Y t="2">0.002</Y></Axis></Axis><Axis t="31"><Axis><Y t="1">0.003</Y><Y t="2"/>
</Axis></Axis></Values></Table><Table><MetaData><AxisDef><AxisName>Age</AxisName></AxisDef></MetaData>
<Values><Axis><Y t="32">0.004</Y></Axis></Values></Table></XTbML>"""


@pytest.mark.parametrize("text", [SOA_CSV, XTBML], ids=["csv", "xtbml"])
def test_select_and_ultimate_tables(read, text):
    wanted = {"table": [1, 1, 1, 2], "age": [30, 30, 31, 32], "duration": [1, 2, 1, 0], "q": [1e-3, 2e-3, 3e-3, 4e-3]}
    assert read(text, "t").fillna(0).to_dict("list") == wanted


@pytest.mark.parametrize("above", ["sep=;\n", "Downloaded in May\n\n"])
def test_a_table_of_the_society_of_actuaries_under_other_lines(read, above):
    text = "Table Name:;T\nTable Identity:;1\nTable # ;1\nAxisName:;Age\nRow\\Column;1\n60;0,01\n61;0,02\n"
    assert read(above + text).to_dict("list") == {"age": [60, 61], "q": [0.01, 0.02]}


@pytest.mark.parametrize("names", [["date", "sex"], ["jahr", "geschlecht"], ["sex", "year"], ["year", "stage"]])
def test_names_across_follow_the_lines_of_the_header(read, names):
    text = ",2021,,2020,\nAge,Males,Females,Males,Females\n0,171,163,182,170\n1,188,176,195,184\n2,199,187,208,197\n"
    of_years = "year" if "year" in names else names[0]
    assert set(read(text, wide=names)[of_years]) == {2020, 2021}


def test_months_across_beside_their_total_and_a_label_with_a_footnote(read):
    text = "Age from,Months,,,Total\nunder … years 1,Jan,Feb,Mar,\n0-30,71,63,82,216\n30-50,188,176,195,559\n"
    with pytest.warns(ips.DataWarning, match="totals"):
        table = read(text + "50+,299,287,308,894\n", wide="month")
    assert table["month"].unique().tolist() == ["Jan", "Feb", "Mar"] and table["value"].sum() == 1669


def test_a_stray_word_across_is_refused_and_makes_no_column_of_labels(read):
    with pytest.warns(ips.DataWarning), pytest.raises(ips.DataError, match="'men', line 3: found 'x'"):
        read("place,men,women\na,1,2\nb,x,4\nc,5,6\nd,7,9\ne,3,2\nf,8,8\n", wide="sex")
