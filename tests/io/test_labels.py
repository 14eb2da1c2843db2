"""Labels stay labels: in their order, with their zeros, apart from each other, and under their own names."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ipfsurv as ips
from ipfsurv.io.cleaning import cleaner
from ipfsurv.io.formats import delimited
from ipfsurv.records.conditions import Condition
from tests.helpers import quiet
from tests.io.test_formats import zipped


@pytest.mark.parametrize(
    "codes",
    [["01", "06", "36"], ["971", "01", "95"], ["1", "01", "11"], [*map(str, range(9999, 7000, -1)), "0123"]],
    ids=["two digits", "several widths", "a hierarchy", "one late zero"],
)
def test_padded_codes_stay_text(read, codes):
    assert read("zone,n\n" + "".join(f"{code},5\n" for code in codes))["zone"].tolist() == codes


def test_a_number_that_was_typed_with_a_zero_is_a_number(read):
    assert read("age,n\n5,1\n07,1\n12,1\n")["age"].tolist() == [5, 7, 12]


def test_padded_codes_across(read):
    assert read("sex,01,06\nF,3,4\nM,5,6\n", wide="state", header_row=1)["state"].tolist() == ["01", "06"] * 2


def test_padded_codes_serve_as_times_and_events(read):
    table = read("months,died\n05,01\n12,00\n07,01\n")
    assert ips.tabulate(table, time="months", event="died", breaks=[0, 20]).sum().to_array().values[:2].tolist() == [
        2,
        24,
    ]


def test_zeros_that_come_after_many_numbers_are_not_lost_in_silence(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 500)
    (tmp_path / "r.csv").write_text("t,e,zone\n" + "1,1,36\n" * 500 + "1,1,06\n" * 500)
    with pytest.warns(ips.DataWarning, match=r"leading zeros are lost.*text=\['zone'\]"):
        ips.tabulate(tmp_path / "r.csv", time="t", event="e", breaks=[0, 2], by="zone")


@pytest.mark.parametrize("levels", [["T", "t"], ["AA", "Aa", "aa"]])
def test_levels_are_never_merged_into_one(read, levels):
    assert read("arm,crop\n" + "".join(f"{level},5.1\n" for level in levels * 3))["arm"].tolist() == levels * 3


def json_stat(**dimensions):
    size = [len(codes) for codes in dimensions.values()]
    described = {name: {"category": {"index": codes}} for name, codes in dimensions.items()}
    values = (3 ** np.arange(np.prod(size))).tolist()
    return {"class": "dataset", "id": list(dimensions), "size": size, "dimension": described, "value": values}


@pytest.mark.parametrize("codes", [["ZA", "NA"], ["10.20", "10.2"], ["t", "T", "x"], ["06", "01"], ["low", "high"]])
def test_json_stat_categories_are_as_declared(read, codes):
    table = read(json.dumps(json_stat(kind=codes)))
    assert table["kind"].tolist() == list(table["kind"].cat.categories) == codes


def test_json_stat_years_and_days_are_numbers_and_dates_once_their_total_is_gone(read):
    cube = json_stat(day=["2020-01-31"], year=["Total", "2019", "2020"]) | {"value": [333, 101, 232]}
    with pytest.warns(ips.DataWarning, match="Left out 1 row"):
        table = read(json.dumps(cube))
    assert table["year"].tolist() == [2019, 2020] and table["day"].tolist() == [pd.Timestamp("2020-01-31")] * 2


def test_json_stat_dimensions_are_not_overwritten(read):
    table = read(json.dumps(json_stat(status=["single", "married"], value=["x"]) | {"status": ["p", "e"]}))
    assert table.iloc[1].to_dict() == {"status": "married", "value": "x", "value_": 3, "status_": "e"}


def test_json_stat_collections(read):
    def collection(*items):
        return json.dumps({"version": "2.0", "class": "collection", "link": {"item": items}})

    sexes, ages = json_stat(sex=["F", "M"]) | {"label": "By sex"}, json_stat(age=["0-4", "5-9"]) | {"label": "By age"}
    assert read(collection(sexes))["value"].tolist() == [1, 3]
    assert list(read(collection(sexes, ages), sheet="By age")) == ["age", "value"]
    with pytest.raises(ips.DataError, match="holds none"):
        read(collection({"class": "dataset", "href": "a.json"}))


@pytest.mark.parametrize("orient", ["index", "columns"])
def test_json_with_ids_as_keys(read, orient):
    people = pd.DataFrame({"time": [1.5, 2.5, 4.0], "died": [1, 0, 1], "arm": list("aba")}, ["P1", "P2", "P3"])
    pd.testing.assert_frame_equal(read(people.to_json(orient=orient)), people.reset_index())


def test_json_whose_orientation_is_in_doubt(read):
    with pytest.warns(ips.DataWarning, match="If they are its rows"):
        read(pd.DataFrame({"a": [1, 2, 7], "b": [4, 5, 6]}, list("xyz")).to_json(orient="index"))


@pytest.mark.parametrize("text", ['{"a": [1, 2], "a": [3, 4]}', '[{"a.b": 1, "a": {"b": 2}}]'])
def test_json_with_a_name_twice_is_refused(read, text):
    with pytest.raises(ips.DataError, match="twice"):
        read(text)


PAGES = {"Summary": ["Page type", "Site", "N"], "Life": ["Page type", "Site", "Interval", "Died"]}
LIFE_ROWS = "0\t0\t1\t31\n0\t1\t1\t42\n0\t2\t1\t5\n0\t3\t1\t17\n"


def write_seer_dictionary(folder, pages, has_names="false"):
    lines = [
        "[Export Options]",
        "Variable format=numeric",
        "Field delimiter=tab",
        f"Variable names included={has_names}",
    ]
    for page in pages:
        lines += [f"[{page} Page Variables]", *(f"Var{i}Name={name}" for i, name in enumerate(PAGES[page], 1))]
    lines += [
        "[Format=Page type]",
        "0=Life Page",
        "1=Summary Page",
        "[Format=Site]",
        "0=Lung",
        "1=NA",
        "2=Other",
        "3=Other",
    ]
    (folder / "x.dic").write_text("\n".join(lines))


@pytest.mark.parametrize("has_names", ["true", "false"])
@pytest.mark.parametrize(("name", "separator"), [("x.csv", ","), ("x.tsv", "\t")])
def test_seer_labels_keep_their_order_and_a_clean_copy_is_its_own(read, tmp_path, has_names, name, separator):
    write_seer_dictionary(tmp_path, ["Life"], has_names)
    table = read(("\t".join(PAGES["Life"]) + "\n") * (has_names == "true") + LIFE_ROWS, "x.txt")
    assert list(table["Site"].cat.categories) == ["Lung", "NA", "Other (2)", "Other (3)"]

    copy = read(table.to_csv(index=False, sep=separator), name, text=["Site"])
    assert copy.to_dict("list") == table.to_dict("list")


def test_seer_pages_are_chosen_as_sheets_are(read, tmp_path):
    write_seer_dictionary(tmp_path, PAGES)
    text = "1\t0\t100\n1\t1\t250\n" + LIFE_ROWS
    with pytest.raises(ips.DataError, match="'Summary Page', 'Life Page'. Choose one with sheet="):
        read(text, "x.txt")
    assert read(text, "x.txt", sheet="Life Page")["Died"].tolist() == [31, 42, 5, 17]
    assert read(text, "x.txt", sheet="Summary Page")["N"].tolist() == [100, 250]


@pytest.mark.parametrize(("codes", "wanted"), [([3.0, 1.0, 2.0], ["None", "Low", "High"]), ([1.0, 7.0, 3.0], None)])
def test_a_sas_catalog_gives_levels_in_the_order_of_their_codes(tmp_path, monkeypatch, codes, wanted):
    """No free library writes these files, so pyreadstat's answers are given here."""
    meta = pyreadstat.metadata_container()
    meta.variable_to_label = meta.original_variable_types = {"dose": "DOSE8."}
    meta.readstat_variable_types, meta.value_labels = (
        {"dose": "double"},
        {"DOSE": {1.0: "None", 2.0: "Low", 3.0: "High"}},
    )
    for kind in ("sas7bdat", "sas7bcat"):
        monkeypatch.setattr(pyreadstat, f"read_{kind}", lambda *_, **__: (pd.DataFrame({"dose": codes}), meta))
        (tmp_path / f"trial.{kind}").write_bytes(b"?")

    if wanted:
        assert list(ips.read_table(tmp_path / "trial.sas7bdat")["dose"].cat.categories) == wanted
    else:
        with pytest.warns(ips.DataWarning, match="labels for only some values"):
            assert ips.read_table(tmp_path / "trial.sas7bdat")["dose"].tolist() == codes


def test_a_descending_sequence_of_r(read):
    # This is saveRDS(data.frame(year = 2020:2016), ascii = TRUE), with spaces for line ends.
    saved = (
        "A 3 262658 197888 5 UTF-8 787 1 238 2 1 262153 14 compact_intseq 2 1 262153 4 base 2 13 1 13 254 14 3 5 2020 "
        "-1 254 1026 1 262153 5 names 16 1 262153 4 year 1026 1 262153 5 class 16 1 262153 10 data.frame 254"
    )
    assert read("\n".join(saved.split()) + "\n")["year"].tolist() == [2020, 2019, 2018, 2017, 2016]


@pytest.mark.parametrize("environment", [250, 252])
def test_an_array_of_r_with_a_function_among_its_attributes(read, environment):
    saved = (
        "A 2 262658 131840 526 2 250 252 1026 1 262153 3 dim 13 1 2 1026 1 262153 8 dimnames 19 1 16 2 262153 1 a "
        f"262153 1 b 1026 1 262153 7 summary 1027 {environment} 254 254 254"
    )
    assert read("\n".join(saved.split()) + "\n")["value"].tolist() == [250, 252]


@pytest.mark.parametrize("kind", ["xport", "dta", "sav", "por"])
@pytest.mark.parametrize("lost", [80, 160, 499])
def test_a_cut_file_is_refused(tmp_path, kind, lost):
    rows = pd.DataFrame({name: np.arange(1, 51) / (7 + place) for place, name in enumerate("abcdefg")})
    getattr(pyreadstat, f"write_{kind}")(rows, str(path := tmp_path / "visits"))
    assert len(ips.read_table(path)) == 50

    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(ips.DataError, match="cut short|whole"):
        ips.read_table(path)


@pytest.mark.parametrize("suffix", [".csv", ".json", ".dta"])
@pytest.mark.parametrize("arrow_bytes", [100, 100_000])
def test_few_of_many_columns_are_cleaned_and_a_late_one_still_marks_totals(tmp_path, monkeypatch, suffix, arrow_bytes):
    genes = pd.DataFrame(np.tile([[101], [232], [333]], (20, 200))).add_prefix("gene")
    table = genes.assign(year=np.repeat(np.arange(2000, 2020), 3), sex=["F", "M", "Total"] * 20)
    path = tmp_path / f"genes{suffix}"
    {".csv": table.to_csv, ".json": table.to_json, ".dta": table.to_stata}[suffix](path)

    monkeypatch.setattr(delimited, "ARROW_BYTES", arrow_bytes)
    widths, clean = [], cleaner.Cleaner.clean
    monkeypatch.setattr(cleaner.Cleaner, "clean", lambda own, frame: widths.append(frame.shape[1]) or clean(own, frame))
    with pytest.warns(ips.DataWarning, match="Left out 20 rows"):
        found = ips.read_table(path, columns=["gene150", "year"])
    assert found["gene150"].tolist() == [101, 232] * 20 and max(widths) < 40


@pytest.fixture
def padded_ages(read):
    text = "age,deaths,people\n" + "".join(f"{age:02},{3 + age * age // 40},{9000 - 70 * age}\n" for age in range(90))
    table = read(text)
    return table, table.astype({"age": int})


@pytest.mark.parametrize("model", ["ns(age, 3)", "I(age)"])
def test_padded_ages_serve_as_numbers_in_a_model(padded_ages, model):
    padded, plain = (ips.fit(table, model, deaths="deaths", exposure="people") for table in padded_ages)
    assert padded.loglik == pytest.approx(plain.loglik, rel=1e-10)
    assert "'age' is a factor" not in ips.assumptions(padded)["assumed"].tolist()


def test_padded_single_ages_make_the_same_standard(padded_ages):
    padded, plain = (ips.from_rates(table.assign(q=0.01), q="q", time="age") for table in padded_ages)
    assert padded.identical(plain)


def test_padded_ages_as_a_factor_are_an_assumption(padded_ages):
    fit = ips.fit(padded_ages[0], "age", deaths="deaths", exposure="people")
    assert "I(age), for a trend" in ips.assumptions(fit)["option"].tolist()


def test_padded_ages_go_into_bands(padded_ages):
    cubes = [ips.from_counts(table, deaths="deaths", exposure="people", by="age") for table in padded_ages]
    with quiet():
        assert len({float(ips.rates(cube, by=[], population="segi")["rate"]) for cube in cubes}) == 1

    weights = ips.rake_weights(padded_ages[0], {"age": {"0-14": 30, "15+": 75}}).weights
    assert weights.tolist() == pytest.approx([2] * 15 + [1] * 75)


@pytest.mark.parametrize(("text", "wanted"), [("1", ["01"]), ("01,3", ["01", "03"]), ("9:10", ["09", "10"])])
def test_conditions_on_padded_codes(padded_ages, text, wanted):
    ages = padded_ages[0]["age"]
    assert ages[Condition("age", text).holds(ages)].tolist() == wanted


@pytest.mark.parametrize(("kind", "form"), [("xport", "Z5."), ("sav", "N5"), ("dta", "%05.0f")])
def test_zeros_that_a_format_shows(tmp_path, kind, form):
    rows = pd.DataFrame({"zip": [501.0, 90210, np.nan], "n": [1.0, 2, 4]})
    getattr(pyreadstat, f"write_{kind}")(rows, str(tmp_path / "homes"), variable_format={"zip": form})
    assert ips.read_table(tmp_path / "homes")["zip"].dropna().tolist() == ["00501", "90210"]


def test_a_stata_file_that_has_lost_its_labels_is_refused(tmp_path):
    pd.DataFrame({"arm": pd.Categorical(["old", "new"])}).to_stata(path := tmp_path / "a.dta", version=118)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(ips.DataError, match="cut short|whole"):
        ips.read_table(path)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_an_unnamed_index_of_labels_is_not_dropped_in_silence(tmp_path, kind):
    getattr(pd.DataFrame({"n": [1, 2]}, index=["Men", "Women"]), f"to_{kind}")(tmp_path / "t")
    with pytest.warns(ips.DataWarning, match="index without a name"):
        ips.read_table(tmp_path / "t")


def test_a_sheet_of_one_column_is_not_passed_over_in_silence(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"time": [3, 5]}).to_excel(book, sheet_name="data", index=False)
        pd.DataFrame({"what": ["time"], "unit": ["days"]}).to_excel(book, sheet_name="notes", index=False)
    with pytest.warns(ips.DataWarning, match="also has 'data'"):
        ips.read_table(tmp_path / "t.xlsx")


def test_a_table_that_is_named_like_a_licence_is_a_table(read):
    with pytest.raises(ips.DataError, match="several tables: 'licensed.csv', 'deaths.csv'. Choose"):
        read(
            zipped({"licensed.csv": "a,b\n1,2\n", "deaths.csv": "a,b\n1,2\n", "LICENSE": "Free", "licence.txt": "Free"})
        )


def test_a_rate_of_the_society_under_no_heading_is_refused(read):
    top = 'Table Name:,T\nTable # ,1\n"Row, Column (if applicable)->AxisName:",Age,Duration\n'
    with pytest.raises(ips.DataError, match="Line 5 has a value under no heading"):
        read(top + "Row\\Column,1,,3\n60,0.1,0.2,0.3\n")


def test_the_text_na_in_a_typed_file_is_not_blanked_in_silence(tmp_path):
    pd.DataFrame({"country": ["NA", "DK", None], "n": [5, 17, 9]}).to_parquet(path := tmp_path / "t.parquet")
    with pytest.warns(ips.DataWarning, match="has 'NA' in 1 row.*text="):
        ips.read_table(path)
    assert ips.read_table(path, text="country")["country"][0] == "NA"
