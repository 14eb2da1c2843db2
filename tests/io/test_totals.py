"""A level is a total when it adds up, whatever it is called; and a person is never one."""

import itertools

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


@pytest.mark.parametrize("parents_first", [True, False])
def test_a_hierarchy_in_one_column(read, parents_first):
    leaves = ["X11", "X12", "X13", "X21", "X22", "X30"]
    wanted = detail(area=leaves, year=[2018, 2019, 2020])
    codes = sorted([*leaves, "X", "X1", "X2", "X3"], key=lambda code: code if parents_first else code + "z")
    sums = [wanted[wanted.area.str.startswith(code)].groupby("year").sum().assign(area=code) for code in codes]
    with pytest.warns(ips.DataWarning, match="Left out 12 rows"):
        same_rows(read(pd.concat(sums).to_csv()), wanted)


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
