"""A row is left out only if its label and its sums, or its sums alone, prove it a total. A doubt is a warning."""

import ast
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from tests.helpers import quiet, simulated


def detail(seed=0, **levels):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))
    return table.assign(deaths=rng.integers(20, 900, len(table)), people=rng.integers(10_000, 90_000, len(table)))


def with_total(table, column, label):
    others = [name for name in table if name not in (column, "deaths", "people")]
    sums = table.groupby(others, sort=False, dropna=False)[["deaths", "people"]].sum().reset_index()
    return pd.concat([table, sums.assign(**{column: label})], ignore_index=True)


def same_rows(found, wanted):
    assert sorted(zip(found.deaths, found.people, strict=True)) == sorted(
        zip(wanted.deaths, wanted.people, strict=True)
    )


@given(
    st.lists(st.sampled_from(["Total", "T", "b", "Kaikki", "全体", None, "99"]), min_size=3, max_size=3),
    st.sets(st.sampled_from([0, 1, 2]), min_size=1),
    st.booleans(),
    st.integers(0, 99),
)
@settings(max_examples=25)
def test_totals_at_any_depth_under_any_name_in_any_order(tmp_path_factory, labels, summed, shuffled, seed):
    table = wanted = detail(seed, region=["north", "south", "west"], sex=["f", "m"], age=[0, 5, 10, 15])
    for place in summed:
        table = with_total(table, table.columns[place], labels[place])
    table = table.assign(rate=(1e5 * table.deaths / table.people).round(1))
    table = table.sample(frac=1, random_state=seed) if shuffled else table
    table.to_csv(path := tmp_path_factory.getbasetemp() / "totals.csv", index=False)
    with pytest.warns(ips.DataWarning, match=f"Left out {len(table) - 24} rows of totals"):
        same_rows(ips.read_table(path), wanted)
    with quiet():
        assert len(ips.read_table(path, keep_totals=True)) == len(table)


def advised(said):
    """The totals= of the last warning."""
    return ast.literal_eval(re.search(r"totals=(\{.*\})", str(said[-1].message))[1])


def hierarchy(leaves, parents_first):
    wanted = detail(area=leaves, year=[2018, 2019, 2020])
    codes = sorted([*leaves, "X", "X1", "X2", "X3"], key=lambda code: code if parents_first else code + "z")
    sums = [wanted[wanted.area.str.startswith(code)].groupby("year").sum().assign(area=code) for code in codes]
    return pd.concat(sums).to_csv(), wanted


@pytest.mark.parametrize("parents_first", [True, False])
def test_a_hierarchy_in_one_column(read, parents_first):
    text, wanted = hierarchy(["X11", "X12", "X13", "X21", "X22", "X31", "X32"], parents_first)
    with pytest.warns(ips.DataWarning, match="Left out 12 rows"):
        same_rows(read(text), wanted)


@pytest.mark.parametrize("parents_first", [True, False])
def test_an_only_child_makes_no_total_but_the_advice_settles_it(read, parents_first):
    text, wanted = hierarchy(["X11", "X12", "X13", "X21", "X22", "X30"], parents_first)
    with pytest.warns(ips.DataWarning) as said:
        assert {"X3", "X30"} <= set(read(text)["area"])
    assert sorted(advised(said)["area"]) == ["X", "X1", "X2", "X3"]
    same_rows(read(text, totals=advised(said)), wanted)


def test_wider_ages_among_finer_ones(read):
    wanted = detail(age=["Y_LT1", "Y1-4", "Y5-14", "Y15-64", "Y65-79", "Y_GE80"], sex=["f", "m"])
    spans = {"TOTAL": wanted, "Y_LT5": wanted[:4], "Y_GE65": wanted[8:], "Y1-14": wanted[2:6]}
    sums = [rows.groupby("sex", as_index=False).sum().assign(age=label) for label, rows in spans.items()]
    with pytest.warns(ips.DataWarning, match="Left out 8 rows"):
        same_rows(read(pd.concat([wanted, *sums]).sort_values("age").to_csv(index=False)), wanted)


def test_a_total_over_causes_repeats_their_population(read):
    lines = ["Notes,Year,Cause,Code,Deaths,People", ",1,fall,1,11,900", ",1,fire,2,23,900", "Total,1,,,34,900"]
    lines += [",2,fall,1,12,950", ",2,fire,2,Suppressed,950", "Total,2,,,19,950", "Total,,,,53,1850"]
    with pytest.warns(ips.DataWarning) as said:
        table = read("\n".join(lines))
    assert list(table["Cause"]) == ["fall", "fire"] * 2 and table["Year"].dtype == "int64"
    assert "3 rows of totals, marked 'Total' in column 'Notes'" in str(said[0].message)


@pytest.mark.parametrize(
    "text",
    [
        "town,n\na,101\nb,232\nSubtotal,333\nc,47\nd,518\nSubtotal,565\nTotal,898\n",
        "town,sex,n\na,f,101\na,m,232\nb,f,47\nb,m,518\nTotal,,898\n",
        "town,sex,n\nKaikki,,89898\na,f,10101\na,m,23232\nb,f,4747\nb,m,51818\n",
        "age,rate\n0-4,1.5\n5-9,0.5\n10-14,0.7\n15+,9\nAll ages,6.1\n",
        "id,months,died\n1,5.5,1\n2,7,0\n3,2.25,1\n4,8,0\nTotal,22.75,2\n",
    ],
)
def test_totals_outside_the_grid(read, text):
    with pytest.warns(ips.DataWarning, match="Left out . rows? of totals"):
        assert len(read(text)) == 4


def test_a_total_stays_where_it_has_no_parts(read):
    table = with_total(detail(land=list("abcd"), sex=["f", "m"]), "sex", "T").drop([0, 1])
    with pytest.warns(ips.DataWarning, match="Left out 3 rows"):
        assert read(table.to_csv(index=False)).deaths.sum() == table.deaths[table.sex == "T"].sum()


@pytest.mark.parametrize(
    "text",
    [
        "arm,deaths,years\nA,3,100\nB,4,104\nCombined,7,130\n",
        "arm,deaths,years\nA,3,100\nB,4,104\nBoth,7,102\n",
        "arm,deaths\nA,23\nB,48\nC,71\n",
        with_total(detail(age=range(9), sex=["f", "m"]), "sex", "x")
        .replace({"age": {9: 0}})
        .assign(deaths=lambda t: t.deaths + 50 * (t.index == 20), people=lambda t: t.people + 5000 * (t.index == 20))
        .to_csv(index=False),
    ],
    ids=range(4),
)
def test_a_doubtful_total_is_kept_with_a_warning(read, text):
    with pytest.warns(ips.DataWarning, match="may be totals"):
        assert len(read(text)) == text.count("\n") - 1


@pytest.mark.parametrize(
    "text",
    [
        "group,deaths,years\na,10,1000\nb,20,2000\nc,30,3000\n",
        "age,deaths\n60,123\n61,234\n62,357\n",
        "arm,aspirin,statin,months,died\nnone,0,0,5,1\nA,1,0,8,0\nS,0,1,11,1\nBoth,1,1,24,1\n",
        "eye,months,died\n1,5,1\n2,7,0\nBoth,12,1\n1,3,1\n",
    ],
)
def test_chance_sums_are_neither_dropped_nor_doubted(read, text):
    assert len(read(text)) == text.count("\n") - 1


@pytest.mark.parametrize("seed", range(8))
def test_no_record_is_ever_a_total(read, seed):
    rng = np.random.default_rng(seed)
    rows = simulated(rng, [6, 400][seed % 2], grain=1).round(1)
    rows["g"] = rows["g"].replace({"a": "Both", "b": "Total"})
    rows["e"] = rows["e"] + seed // 4  # also coded 1 and 2
    rows.insert(0, "id", [f"P{i}" for i in range(len(rows))])
    with quiet():
        assert len(read(rows.iloc[:, seed // 2 % 2 :].to_csv(index=False))) == len(rows)


def test_a_long_table_has_its_coded_totals_found(read):
    wanted = detail(year=range(1990, 2020), age=range(100), sex=["f", "m"])
    with pytest.warns(ips.DataWarning, match="Left out 3,000 rows"):
        same_rows(read(with_total(wanted, "sex", "b").sort_values(["year", "age"]).to_csv(index=False)), wanted)


def test_a_name_that_starts_with_total_among_many_measurements(read):
    rows = (
        "name,fat,salt,fibre,sugar\nOats,1.5,120,3.25,9\nRice,2.25,310,1.5,4\nTotal Bran,3.75,90,9.5,20\nCorn,1,5,2,3\n"
    )
    with pytest.warns(ips.DataWarning, match="kept as a level"):
        assert len(read(rows)) == 4


SHAPES = {
    "flat": lambda place, rng: np.ones_like(place),
    "linear": lambda place, rng: place + 1,
    "halving": lambda place, rng: 0.5 ** np.minimum(place, place.max() - 1),
    "Fibonacci": lambda place, rng: 1.618033989**place,
    "Gompertz": lambda place, rng: np.exp(0.1 * place - 0.002 * np.exp(0.2 * place)),
    "crossing": lambda place, rng: 1 + rng.normal(0, 1e-4, place.shape),
    "uneven": lambda place, rng: rng.lognormal(0, 1.5, place.shape),
}
LABELS = {
    "numbers": lambda count: list(range(count)),
    "bands": lambda count: [*(f"{5 * i}-{5 * i + 4}" for i in range(count - 1)), f"{5 * count - 5}+"],
    "names": lambda count: [f"{chr(65 + i % 26)}{'xyz'[i // 26]}ton" for i in range(count)],
}


def without_a_total(rng):
    """A table whose levels follow one shape in every group, at any size, with Poisson noise or merely rounded."""
    count, years = rng.choice([3, 4, 6, 12, 40]), rng.choice([1, 2, 5, 12])
    shape, labels = (list(kinds.values())[rng.integers(len(kinds))] for kinds in (SHAPES, LABELS))
    table = pd.DataFrame(itertools.product(labels(count), range(2000, 2000 + years)), columns=["level", "year"])
    for name in ["deaths", "people"][: rng.integers(1, 3)]:
        sizes = 10 ** rng.uniform(-0.5, 5) * rng.uniform(0.9, 1.1, years)
        values = np.minimum(np.outer(shape(np.arange(count, dtype=float), rng), sizes).ravel(), 1e12)
        table[name] = rng.poisson(values) if rng.random() < 0.4 else values.round(rng.choice([0, 0, 2, 12]))
    return table


@pytest.mark.parametrize("seed", range(4))
def test_a_table_with_no_total_loses_no_row(read, seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        table = without_a_total(rng)
        with quiet():
            assert len(read(table.to_csv(index=False))) == len(table), table
            cube = ips.from_counts(table, deaths="deaths", by=["level", "year"])
        assert cube["deaths"].sum() == pytest.approx(table["deaths"].sum(), rel=1e-12)


@pytest.mark.parametrize("ages", [["95", "96", "97", "98", "99+"], ["0-4", "5-9", "10-14", "15-19", "20-24"]])
@pytest.mark.parametrize("place", [0, 2])
def test_intervals_that_do_not_overlap_are_never_totals(read, ages, place):
    table = with_total(detail(age=ages[place + 1 :], year=range(2000, 2006)), "age", ages[place])
    table = pd.concat([detail(age=ages[:place], year=range(2000, 2006)), table]).sort_values(
        "age", key=lambda a: a.map(ages.index)
    )
    assert len(read(table.to_csv(index=False))) == 30


def test_a_number_in_step_with_the_others_is_only_doubted(read):
    table = with_total(detail(region=[1, 2, 3, 4], year=range(2000, 2006)), "region", 0)
    with pytest.warns(ips.DataWarning, match=r"totals=\{'region': \[0\]\}"):
        assert len(read(table.to_csv(index=False))) == 30
    with quiet():
        assert ips.from_counts(table, deaths="deaths", exposure="people", time="region").sizes["region"] == 5


@pytest.mark.parametrize(
    "text",
    [
        "sex,deaths\nMale,417\nTotal,417\n",
        "town,deaths\na,101\nb,232\nTotal,400\n",
        "town,deaths,people\na,101,\nb,232,\nTotal,333,9000\n",
        "age,deaths\n0-4,101\n5-9,232\n10-14,77\n0-9,290\n",
    ],
    ids=["one sibling", "denied", "a column would be emptied", "an interval that is denied"],
)
def test_a_label_alone_deletes_nothing(read, text):
    with pytest.warns(ips.DataWarning, match="may be totals") as said:
        rows = len(read(text))
    assert rows == text.count("\n") - 1 == len(read(text, totals=advised(said))) + 1


def test_rows_that_are_all_called_total_are_the_data(read):
    text = "age,men,women\n" + "".join(
        f"{age},,\nNational Total,{170 + i},{160 + i}\n" for i, age in enumerate(["0", "1", "2+"])
    )
    with pytest.warns(ips.DataWarning, match="If they are headings, wide="):
        assert read(text)["men"].sum() == 513
    assert read(text, wide="sex")["value"].sum() == 513 + 483


@pytest.mark.parametrize("heads_first", [True, False])
def test_sections_with_their_own_totals(read, heads_first):
    wanted = detail(sex=["Men", "Women"], age=["0", "1", "2+"])
    rows = []
    for sex, section in with_total(wanted, "sex", "Men and women").groupby("sex"):
        head = section[["deaths", "people"]].sum().to_frame().T.assign(age=sex)
        rows += [head, section][:: 1 if heads_first else -1]
    text = pd.concat(rows)[["age", "deaths", "people"]].to_csv(index=False)

    with pytest.warns(ips.DataWarning, match="'Men', 'Men and women', 'Women' in column 'age'") as said:
        assert len(read(text)) == 12
    table = read(text, totals=advised(said))
    same_rows(table, wanted)
    assert list(table["section"]) == list(wanted["sex"]) and table["age"].cat.ordered


def test_named_totals_are_these_and_no_others(read):
    table = with_total(detail(place=["Isles", "North", "South"], year=[2019, 2020]), "place", "Total")
    text, counts = table.to_csv(index=False), {"deaths": "deaths", "exposure": "people"}
    assert set(read(text, totals={"Place": ["Isles"]})["place"]) == {"North", "South", "Total"}
    assert list(read(text, totals={"year": 2019, "place": "total"})["year"]) == [2020] * 3
    assert len(read(text, totals={})) == 8

    cube = ips.from_counts(table, **counts, by="year", totals={"place": ["Isles", "Total"]})
    assert cube["deaths"].sum() == table["deaths"][2:6].sum()
    joined = ips.from_counts([table, table], **counts, by="place", totals={"place": ["Isles"]})
    assert list(joined["place"].values) == ["North", "South", "Total"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"totals": {"palce": ["a"]}}, "no column 'palce'. Did you mean 'place'"),
        ({"totals": {"place": ["Isle"]}}, "no label 'Isle'. Did you mean 'Isles'"),
        ({"totals": ["Isles"]}, "by their column and labels"),
        ({"totals": {"place": ["Isles"]}, "keep_totals": True}, "not both"),
    ],
)
def test_totals_that_are_named_wrongly(read, options, message):
    with pytest.raises(ips.DataError, match=message):
        read("place,n\nIsles,1\nNorth,2\n", **options)
    with pytest.raises(ips.DataError, match=message):
        ips.from_counts(pd.DataFrame({"place": ["Isles", "North"], "n": [1, 2]}), deaths="n", by="place", **options)


def test_the_advice_covers_both_ways_of_a_wide_table(read):
    text = "town,Men,Women,Total\na,101,120,221\nb,232,250,482\nTotal,400,370,770\n"
    with pytest.warns(ips.DataWarning) as said:
        read(text, wide="sex")
    assert advised(said) == {"sex": ["Total"], "town": ["Total"]}
    assert read(text, wide="sex", totals=advised(said))["value"].sum() == 703


def test_a_total_leaves_no_empty_category(tmp_path):
    table = with_total(detail(sex=["f", "m"], year=[2019, 2020]), "sex", "Total")
    table.astype({"sex": pd.CategoricalDtype(["m", "x", "f", "Total"])}).to_parquet(tmp_path / "t.parquet")
    with pytest.warns(ips.DataWarning, match="Left out 2 rows"):
        assert list(ips.read_table(tmp_path / "t.parquet")["sex"].cat.categories) == ["m", "x", "f"]


def test_labels_in_square_brackets(read):
    with pytest.warns(ips.DataWarning, match="Left out 1 row"):
        table = read("age,deaths,people\n[All],48,9100\n[0],4,100\n[1-4],3,400\n[5-84],30,8500\n[85+],11,100\n")
    assert list(ips.from_counts(table, deaths="deaths", exposure="people", time="age")["age"]) == [0, 1, 5, 85]


def following_the_advice(read, text, **options):
    with pytest.warns(ips.DataWarning, match="totals=") as caught:
        read(text, **options)
    totals = ast.literal_eval(re.search(r"totals=(\{.*\})", str(caught[-1].message))[1])
    return read(text, totals=totals, **options)


@pytest.mark.parametrize("total", ["All ages,1260\n", "Total,1260\n", ""])
@pytest.mark.parametrize("part", ["80+,600\n", "<1,7\n"])
def test_an_of_which_line_is_named_and_hides_no_total(read, total, part):
    text = f"age,deaths\n{total}0-14,10\n15-64,250\n65+,1000\n{part}"
    assert following_the_advice(read, text)["deaths"].sum() == 1260


def test_all_causes_above_some_causes_is_doubted(read):
    text = "cause,deaths\nAll causes,52000\nCancer,15000\nHeart,12000\nStroke,3000\n"
    assert following_the_advice(read, text)["deaths"].sum() == 30_000


def test_all_other_causes_are_no_total(read):
    with quiet():
        assert len(read("cause,deaths\nCancer,130\nHeart,120\nAll other causes,250\n")) == 3


@pytest.mark.parametrize(("codes", "options"), [(["00", "01", "02"], {}), (["Total", "M", "F"], {"text": ["sex"]})])
def test_a_total_in_a_column_that_stays_as_written_is_doubted(read, codes, options):
    table = with_total(detail(sex=codes[1:], age=["0-64", "65+"]), "sex", codes[0])
    with pytest.warns(ips.DataWarning, match=f"marked '{codes[0]}'"):
        read(table.to_csv(index=False), **options)


@pytest.mark.parametrize("chapters", [["C00-C97", "I00-I99"], ["All cancers", "All circulatory"]])
def test_chapters_among_their_blocks_of_causes(read, chapters):
    blocks = [["C00-C14", "C15-C26", "C30-C97"], ["I00-I25", "I26-I99"]]
    table = detail(cause=[*blocks[0], *blocks[1]], year=range(2010, 2018))
    parts = [
        with_total(table[table["cause"].isin(own)], "cause", name) for name, own in zip(chapters, blocks, strict=True)
    ]
    with pytest.warns(ips.DataWarning, match="Left out 16 rows"):
        assert read(pd.concat(parts).to_csv(index=False))["deaths"].sum() == table["deaths"].sum()


def test_an_open_band_goes_in_the_years_that_have_finer_ones(read):
    text = "age,2000,2010,2020\n0-84,2900,2700,2550\n85+,1500,1600,1720\n85-89,,900,920\n90+,,700,800\n"
    with pytest.warns(ips.DataWarning, match="Left out 2 rows"):
        assert read(text, wide="year").groupby("year")["value"].sum().tolist() == [4400, 4300, 4270]


@pytest.mark.parametrize("last", ["All over 80", "Total 80+", "All older", "All unknown"])
def test_an_age_band_with_a_word_for_a_total_stays(read, last):
    with quiet():
        assert len(read(f"age,deaths\n0-39,3\n40-59,10\n60-79,25\n{last},17\n")) == 4


def test_a_total_stays_in_a_group_with_one_part_that_is_less(read):
    text = "year,sex,deaths\n2000,M,50\n2000,F,40\n2000,Total,90\n2001,M,55\n2001,Total,99\n2002,M,7\n2002,Total,7\n"
    with pytest.warns(ips.DataWarning, match="Left out 2 rows.*Kept 1 such row"):
        assert read(text)["deaths"].tolist() == [50, 40, 55, 99, 7]


def test_a_total_that_exceeds_its_known_parts_is_mentioned(read):
    text = "year,town,deaths\n2000,a,50\n2000,b,40\n2000,c,30\n2000,Total,120\n2001,a,55\n2001,b,41\n2001,Total,104\n"
    with pytest.warns(ips.DataWarning, match="parts of 1 total add up to less"):
        read(text)


def test_several_of_which_lines_are_named_and_not_their_band(read):
    text = "age,deaths\n0-14,10\n15-64,200\n65+,900\n80-89,300\n90+,150\n"
    assert following_the_advice(read, text)["deaths"].sum() == 1110


def test_ages_that_overlap_in_one_group_only(read):
    text = (
        "land,age,deaths\nA,0-64,100\nA,65+,300\nB,0-64,80\nB,65-79,120\nB,80+,150\nC,0-64,50\nC,65+,130\nC,65-79,60\n"
    )
    with pytest.warns(ips.DataWarning, match="'65-79' lies within '65"):
        read(text)


@pytest.mark.parametrize("text", ["type,deaths\nALL,5\nAML,3\nCML,2\n", "eye,deaths\nLeft,1\nRight,2\nBoth,3\n"])
def test_one_small_sum_does_not_condemn_a_weak_word(read, text):
    with pytest.warns(ips.DataWarning, match="may be totals"):
        assert len(read(text)) == 3
