import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import ipfsurv as ips
from tests.helpers import by_age, close, cube_of

LIFE = {name: name for name in ("time", "end", "entered", "deaths", "withdrawn")} | {"by": ["donor", "match"]}


@pytest.fixture
def table():
    return ips.load_dataset("kidney")


def test_rows_in_any_order(table, kidney):
    xr.testing.assert_equal(ips.from_life_table(table.sample(frac=1, random_state=0), **LIFE), kidney)
    close(ips.from_life_table(table, **LIFE | {"by": ["donor"]}).exposure, kidney.exposure.sum("match"))


def test_without_ends_the_last_width_is_assumed_aloud(table, kidney):
    with pytest.warns(ips.DataWarning, match="taken to end at 1620"):
        xr.testing.assert_equal(ips.from_life_table(table, **LIFE | {"end": None}), kidney)


def test_entered_counts_that_do_not_follow(table):
    table.loc[5, "entered"] = 170
    with pytest.warns(ips.DataWarning, match=r"rows 5, 6.*time=60\) it is 170, where 163"):
        ips.from_life_table(table, **LIFE)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("deaths", -1, "negative, but has -1 in row 3"),
        ("entered", np.inf, "finite.*row 3"),
        ("deaths", 900, "must cover.*row 3"),
        ("end", 35, "overlap.*rows 3, 19"),
        ("end", 21, "later than the start.*row 3"),
    ],
)
def test_bad_life_tables(table, column, value, message):
    table[column] = table[column].astype(float).mask(table.index == 3, value)
    with pytest.raises(ips.DataError, match=message):
        ips.from_life_table(table, **LIFE)


def test_counts_add_and_absent_rows_are_out_of_the_model():
    rows = pd.DataFrame({"a": list("xxxyyz"), "b": [1, 1, 2, 1, 2, 1], "n": [1, 2.5, 3, 4, 0, 6]})
    cube = ips.from_counts(rows, deaths="n", by=["a", "b"], absent="structural")
    assert cube.deaths.values.tolist() == [[3.5, 3], [4, 0], [6, 0]]
    assert cube.exposure.values.tolist() == [[1, 1], [1, 1], [1, 0]]
    assert ips.fit(cube, "a + b").df == 1
    assert ips.collapse(cube, {"a": {"xy": ["x", "y"]}}).exposure.max() == 1


def test_a_contingency_table_gives_the_chi_square_test():
    counts = np.array([[10, 20, 5], [7, 3, 12]])
    cube = ips.from_counts(cube_of(counts).to_dataframe().reset_index(), deaths="deaths", by=["a", "b"])
    close(ips.fit(cube, "a + b").pearson, stats.chi2_contingency(counts).statistic)


def test_interval_labels_totals_and_missing_counts():
    rows = pd.DataFrame({"age": ["5+", "<1", "Total", "1-4"], "d": [5, 3, 8, None], "e": [50, 10, 100, 40]})
    with pytest.warns(ips.DataWarning) as caught:
        cube = ips.from_counts(rows, deaths="d", exposure="e", time="age")
    assert "totals" in str(caught[0].message) and "'d' missing" in str(caught[1].message)
    assert (list(cube.age), list(cube.age_end), list(cube.exposure)) == ([0, 1, 5], [1, 5, np.inf], [10, 0, 50])
    assert list(ips.ledger(cube)["time"]) == [200, 60, 100, 40]


def test_collapse(kidney, collapsed):
    assert list(collapsed.match) == ["0-2", "3", "4"] and list(collapsed.time_end) == [30, 90, 180, 360, 1620]
    close(collapsed.deaths[0, 0, 0], kidney.deaths[0, :3, :4].sum())
    close(collapsed.entered[0, 0, 1], kidney.entered[0, :3, 4].sum())
    close(ips.ledger(collapsed), ips.ledger(kidney))
    assert list(ips.collapse(kidney, {"match": [0, 3, 5]}).match_end) == [3, 5]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"time": [0, 31, 1620]}, "among the old"),
        ({"time": [0, 30]}, "leave out 30"),
        ({"tme": [0, 1620]}, "Did you mean 'time'"),
        ({"donor": {"x": ["cad"]}}, "Did you mean 'Cad'"),
        ({"match": {"a": [0, 1], "b": [1]}}, "listed twice"),
        ({"match": {4: [0, 1]}}, "already has the level 4"),
        ({"donor": [0, 1]}, "with a dict"),
    ],
)
def test_bad_collapse(kidney, rule, message):
    with pytest.raises(ips.DataError, match=message):
        ips.collapse(kidney, rule)


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_a_hand_built_cube_is_checked(value):
    with pytest.raises(ips.DataError, match=r"Deaths must be finite.*\(a=1, b=0\)"):
        ips.fit(cube_of([[1, 2], [value, 3]]), "a")


def test_cubes_add_by_label(kidney):
    parts = [
        kidney.sel(match=[3, 1]),
        kidney.sel(match=[0, 2, 4], donor=["LRD"]).transpose(),
        kidney.sel(match=[0, 2, 4], donor=["Cad"]),
    ]
    xr.testing.assert_allclose(ips.combine(parts).sortby("match"), kidney)
    with pytest.raises(ips.DataError, match="overlap"):
        ips.combine([kidney, ips.collapse(kidney, {"time": [0, 30, 1620]})])
    assert ips.ledger(kidney.sel(donor="Cad"))["deaths"].tolist() == [
        954,
        kidney.deaths[0].sum(),
        kidney.deaths[1].sum(),
    ]


def test_exact_poisson_intervals():
    rates = ips.rates(by_age([0, 10], [4, 200], [0, 1, 2]), per=100)
    close(rates.rate, [0, 5])
    close([rates.lower, rates.upper], [[0, 4.795389 / 2], [3.688879 * 25, 18.390356 / 2]], 1e-6)


def test_observed_against_expected(kidney, collapsed):
    standard = ips.rates(collapsed, ["time"]).rate
    close(ips.smr(kidney, standard).ratio, 1)
    ratios = ips.smr(kidney, standard[::-1], by=["donor"])
    close(ratios.expected, (collapsed.exposure * standard).sum(["time", "match"]))
    close(ips.smr(kidney, collapsed.sum(["donor", "match"]), "donor").ratio, ratios.ratio)
    fit = ips.fit(collapsed, "donor", standard=standard)
    close(fit.coefficients()["ratio"], [ratios.ratio[0], ratios.ratio[1] / ratios.ratio[0]])
    close(fit.hazard.isel(match=0), ratios.ratio * standard)
    close(fit.cumulative_hazard(30).isel(match=0, time=0), ratios.ratio * standard[0] * 30)
    for bad, message in (
        (standard[1:], "no usable rate"),
        (ips.rates(kidney, ["time"]).rate, "span several"),
        (standard.rename(time="age"), "lacks"),
    ):
        with pytest.raises(ips.DataError, match=message):
            ips.smr(collapsed, bad)
