"""What summaries print: numbers, years, splines, and the coordinates of curves."""

import io
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ipfsurv as ips
from ipfsurv.results.summary import Summary, formatted, number, selected_in

FOLLOW_UP = {"time": "time", "event": "died"}


@pytest.fixture(scope="module")
def people():
    random, n = np.random.default_rng(3), 400
    columns = {
        "time": random.exponential(2, n),
        "died": random.random(n) < 0.8,
        "dose": random.normal(5, 1, n),
        "sex": random.choice(["f", "m"], n),
        "family": random.integers(0, 60, n),
        "town": random.integers(0, 3, n),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def counts():
    random = np.random.default_rng(5)
    rows = pd.MultiIndex.from_product([range(60, 80), [2018, 2019]], names=["age", "year"]).to_frame(index=False)
    rows["exposure"], rows["end"] = 1000.0, rows["age"] + 1
    rows["deaths"] = random.poisson(20 * np.exp((rows["age"] - 60) / 10))
    cube = ips.from_counts(rows, deaths="deaths", exposure="exposure", time="age", end="end", by=["year"])
    return cube.assign_coords(year_end=cube["year"] + 1)


def printed(**columns):
    return [row[0] for row in formatted(pd.DataFrame(columns))[1]]


def joint_tests(fit):
    return next(table for caption, table in fit.summary().tables.items() if caption.startswith("Splines"))


def wald(fit, names):
    estimate = fit.coefficients().loc[names, "estimate"]
    return estimate @ np.linalg.solve(fit.covariance().loc[names, names], estimate)


@pytest.mark.parametrize("seed", range(20))
def test_every_number_keeps_three_digits_whatever_is_beside_it(seed):
    values = 10 ** np.random.default_rng(seed).uniform(-9, 14, 6)
    for texts in (printed(ratio=values), map(number, values)):
        assert [float(text.replace(",", "")) for text in texts] == pytest.approx(values, rel=0.005, abs=0)


def test_counts_have_separators_and_years_have_none():
    assert printed(deaths=[2019.0, 2020.0]) == ["2,019", "2,020"]
    assert printed(actual=[7078.0, 12012.9, 13.0]) == ["7,078", "12,013", "13"]
    assert printed(year=[2019, 2020]) == printed(year=pd.Categorical([2019, 2020])) == ["2019", "2020"]


def test_long_facts_wrap_under_themselves():
    lines = repr(Summary("Title", {"Name": "word " * 40})).splitlines()
    assert max(map(len, lines)) <= 110
    assert lines[2].startswith(" " * 8 + "word")


def test_a_calendar_year_is_printed_alone_and_keeps_its_name(counts):
    fit = ips.fit(counts, "gompertz(age) + year")
    assert "year[2019–2020]" in fit.coefficients().index
    assert "year[2019]" in repr(fit) and "year 2018\n" in repr(fit) and "–20" not in repr(fit)


def test_one_dimension_or_none_reads_well(counts):
    assert "20 cells by age;" in repr(ips.fit(counts.sum("year"), "1"))
    assert "1 cell;" in repr(ips.fit(counts.sum(), "1"))


@pytest.mark.parametrize("cluster", [None, "family"])
@pytest.mark.parametrize(("call", "options"), [(ips.cox, {}), (ips.fit, {"breaks": [0, 1, 30]})])
def test_a_spline_gets_one_test_and_no_ratios(people, call, options, cluster):
    fit = call(people, "sex * ns(dose, df=3)", **FOLLOW_UP, cluster=cluster, **options)
    tests, names = joint_tests(fit), fit.coefficients().index
    assert "df=3)[1]" not in repr(fit) and "sex[m]" in repr(fit)
    assert list(tests["df"]) == [3, 3]
    expected = [wald(fit, names[names.str.startswith(start)]) for start in ("ns(", "sex[m]:")]
    assert list(tests["chi_square"]) == pytest.approx(expected)


def test_the_test_of_the_only_term_is_the_global_one_in_any_basis(people):
    fit = ips.cox(people, "poly(dose, 3)", **FOLLOW_UP)
    assert joint_tests(fit)["p_value"].item() == pytest.approx(fit.tests().loc["Wald", "p_value"])
    same = ips.cox(people, "bs(dose, df=3)", **FOLLOW_UP)
    assert joint_tests(same)["chi_square"].item() == pytest.approx(joint_tests(fit)["chi_square"].item())
    assert f"standard error {number(fit.concordance_se)}" in repr(fit)


def test_an_estimated_dispersion_makes_the_test_f(counts):
    plain, scaled = (ips.fit(counts, "poly(age, 2)", dispersion=kind) for kind in (None, "pearson"))
    ratio = joint_tests(plain)["chi_square"].item() / 2 / scaled.dispersion
    assert joint_tests(scaled)["F"].item() == pytest.approx(ratio)
    assert joint_tests(scaled)["p_value"].item() == pytest.approx(stats.f.sf(ratio, 2, 37), rel=1e-9, abs=0)


def test_too_few_clusters_give_no_joint_test(people):
    test = joint_tests(ips.cox(people, "ns(dose, df=3)", **FOLLOW_UP, cluster="town")).iloc[0]
    assert np.isnan(test["p_value"]) and test["note"] == "too few clusters"


@pytest.mark.parametrize(("call", "options"), [(ips.cox, {}), (ips.fit, {"breaks": [0, 1, 30]})])
def test_curves_carry_their_covariates(people, call, options):
    people = people.assign(survival=people["dose"] ** 2, end=people["town"] * 1.5)
    fit = call(people, "sex + dose + survival + end", **FOLLOW_UP, **options)
    curves = fit.curves([1, 2], at={"sex": ["m", "f"], "dose": 5, "survival": 25, "end": 0})
    assert curves["survival"].dims == ("curve", "time") and list(curves["curve"]) == [0, 1]
    assert set(curves.coords) == {"curve", "time", "sex", "dose"}
    assert list(curves["sex"]) == ["m", "f"] and list(curves["dose"]) == [5, 5]


def test_a_ratio_and_its_limits_share_their_decimals():
    table = pd.DataFrame({"ratio": [0.007, 1.028, 1.078], "lower": [0.006, 0.96, 1.008], "upper": [0.009, 1.1, 1.152]})
    _, rows, _ = formatted(table)
    assert len({len(cell) for row in rows for cell in row}) == 1


def test_values_that_are_not_ordinary_numbers():
    values = [None, pd.NA, np.nan, True, np.False_, -np.inf, 2e12, 0.00123, 12.345, 123456.7]
    assert [number(value) for value in values] == [
        *("–", "–", "–", "yes", "no", "-inf", "2.000e+12", "0.00123", "12.35", "123,457")
    ]
    table = pd.DataFrame({"none": [0.0, np.nan], "some": [-0.0, 1.5]})
    assert formatted(table)[1] == [["0", "0.000"], ["–", "1.500"]]


def test_html_escapes_its_text_and_counts_the_rows_left_out():
    html = Summary("T", {"a<b": "c&d"}, {"": pd.DataFrame({"x": range(62)})})._repr_html_()
    assert '<tr><th style="text-align:left">a&lt;b</th><td style="text-align:left">c&amp;d</td></tr>' in html
    assert '<td style="text-align:right">59</td></tr></tbody></table><p>... and 2 more rows</p>' in html


def test_a_selected_interval_is_one_dimension(people):
    cube = ips.tabulate(people, **FOLLOW_UP, breaks=[0, 1, 30], by=["sex"])
    found = {dim.name: dim.names() for dim in selected_in(cube.sel(time=1, sex="m"))}
    assert found == {"time": ["1–30"], "sex": ["m"]}
    assert selected_in(people) == []


def test_a_long_list_of_scores_keeps_its_last(people):
    records = people.assign(grade=pd.Categorical([f"g{n % 14:02}" for n in range(len(people))], ordered=True))
    facts = ips.cox(records, "score(grade) + I(score(grade) ** 2)", **FOLLOW_UP).summary().facts
    assert facts["Scores of grade"] == ", ".join([*(f"g{n:02} = {n}" for n in range(11)), "...", "g13 = 13"])


def test_a_spline_that_cannot_be_tested_says_why(people):
    records = people.assign(copy=people.dose, late=1.0 * ~people.died)
    for model, note in [("dose + poly(copy, 1)", "aliased"), ("dose + poly(late, 1)", "infinite")]:
        with pytest.warns(ips.EstimateWarning):
            tables = ips.cox(records, model, **FOLLOW_UP).summary().tables
        test = tables["Splines and polynomials: a joint Wald test of each term"].iloc[0]
        assert np.isnan(test["chi_square"]) and test["note"] == note


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_a_summary_prints_in_any_encoding(encoding):
    rows = ips.load_dataset("leukemia").assign(arm=lambda rows: rows["placebo"].map({0: "Łódź", 1: "東京"}))
    columns = {"time": "weeks", "event": "relapse"}
    results = [
        ips.fit(rows, "weeks + arm", **columns, breaks=8),
        ips.cox(rows, "placebo", **columns, risk="linear"),
        ips.compare_ties(rows, "arm", **columns),
        ips.kaplan_meier(rows, **columns, by="arm").log_rank(),
    ]
    output = io.TextIOWrapper(io.BytesIO(), encoding)
    with redirect_stdout(output):
        print(*results, sep="\n", flush=True)

    printed = output.buffer.getvalue().decode(encoding)
    assert all(text in printed for text in ("arm[\\u6771\\u4eac]", "1 + b'z", "-2 log L"))
