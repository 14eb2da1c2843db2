"""Groups, a cap, the kind of the targets, and bands in `rake_weights`."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import ipfsurv as ips
from tests.helpers import close
from tests.raking.test_weights import AGE, MARGINS, ROWS, SEX, R

SHARES = {"sex": {"F": 0.51, "M": 0.49}, "age": {band: count / 1000 for band, count in AGE.items()}}
COUNTRIES = pd.concat([ROWS.assign(country="UK"), ROWS[:80].assign(country="FR")], ignore_index=True)[::-1]


@pytest.mark.parametrize("options", [{}, {"weights": "base", "cap": 1.9}, {"total": 1000, "bounds": (1, 30)}])
def test_each_group_is_raked_as_if_alone(options):
    by_sex = {"UK": {"F": 0.6, "M": 0.4}, "FR": {"F": 0.45, "M": 0.55}}
    weighted = ips.rake_weights(COUNTRIES, {("country", "sex"): by_sex, "age": SHARES["age"]}, by="country", **options)
    assert weighted.status == "converged" and weighted.weights.index.equals(COUNTRIES.index)

    for country, rows in COUNTRIES.groupby("country"):
        alone = ips.rake_weights(rows, {"sex": by_sex[country], "age": SHARES["age"]}, **options)
        close(weighted.weights[rows.index], alone.weights)
        close(weighted.groups.loc[country, "design_effect"], alone.design_effect)
        close(weighted.margins.loc[country]["after"], alone.margins["target"])
    assert "Groups" in repr(weighted)


def test_a_margin_of_the_groups_gives_their_totals():
    weighted = ips.rake_weights(COUNTRIES, SHARES | {"country": {"UK": 6000, "FR": 7000}}, by="country")
    close(weighted.groups["total"], [7000, 6000])
    with pytest.warns(ips.DataWarning, match="The counts of sex are used in full for each group"):
        close(ips.rake_weights(COUNTRIES, {"sex": SEX}, by="country").groups["total"], [1000, 1000])
    with pytest.warns(ips.DataWarning, match="no respondents for 'DE'"):
        ips.rake_weights(COUNTRIES, SHARES | {"country": {"UK": 600, "FR": 700, "DE": 800}}, by="country")


def test_one_bad_group_does_not_stop_the_others():
    rows = COUNTRIES[(COUNTRIES["country"] == "UK") | (COUNTRIES["sex"] == "F")]
    with pytest.warns(ips.ConvergenceWarning, match="For country='FR': There is a positive target for sex='M'"):
        weighted = ips.rake_weights(rows, SHARES, by="country")
    assert weighted.groups["status"].to_dict() == {"FR": "infeasible", "UK": "converged"} and not weighted.converged
    assert weighted.weights.isna().equals(rows["country"] == "FR") and "120 of" in repr(weighted)

    with pytest.raises(ips.DataError, match="For country='FR'"):
        ips.rake_weights(rows[rows["sex"] == "F"], SHARES, by="country")


def test_capped_weights_are_the_nearest_that_meet_the_margins():
    weighted = ips.rake_weights(ROWS, MARGINS, weights="base", cap=1.8)
    heaviest, base = 1.8 * 1000 / len(ROWS), ROWS["base"].to_numpy()
    assert weighted.status == "converged" and np.max(R["weights"]["based"]) > heaviest
    close(weighted.weights.max(), heaviest)
    assert f"{np.isclose(weighted.weights, heaviest).sum()} at 1.8 times" in repr(weighted)

    # One level of each later margin follows from the total.
    levels = [(name, level) for name, own in MARGINS.items() for level in list(own)[name != "sex" :]]
    sums = np.array([ROWS[name] == level for name, level in levels], float)
    targets = [MARGINS[name][level] for name, level in levels]
    nearest = minimize(
        lambda w: (w @ np.log(w / base) - w.sum(), np.log(w / base)),
        base,
        jac=True,
        method="SLSQP",
        bounds=[(1e-6, heaviest)] * len(base),
        constraints={"type": "eq", "fun": lambda w: sums @ w - targets, "jac": lambda w: sums},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    close(weighted.weights, nearest.x, 1e-5)


def test_a_cap_that_cannot_be_met():
    with pytest.warns(ips.ConvergenceWarning, match="under the cap.*a cap of at least.*they add up to.*Raise the cap"):
        weighted = ips.rake_weights(ROWS, {"sex": {"F": 0.95, "M": 0.05}}, cap=1.1)
    assert weighted.status == "infeasible" and weighted.weights.max() <= 1.1 + 1e-12
    with pytest.raises(ips.DataError, match="must be over 1"):
        ips.rake_weights(ROWS, MARGINS, cap=0.5)
    with pytest.raises(ips.DataError, match="lower bound keeps"):
        ips.rake_weights(ROWS, MARGINS, weights="base", cap=1.1, bounds=(0.99, 3))


@pytest.mark.parametrize(
    ("size", "kind", "total"), [(50, "percentages", 50), (120, "counts", 100), (120, "people", 100)]
)
def test_declared_targets_are_taken_at_their_word(size, kind, total):
    weighted = ips.rake_weights(ROWS[:size], {"sex": {"F": 51, "M": 49}}, targets=kind)
    close(weighted.weights.sum(), total)
    assert ips.assumptions(weighted).empty


def test_targets_that_could_be_percentages_or_people():
    assert "taken as percentages" in repr(ips.rake_weights(ROWS, {"sex": {"F": 51, "M": 49}}))

    short = {"sex": {"F": 51.0, "M": 48.8}}
    with pytest.warns(ips.DataWarning, match="taken as counts"):
        close(ips.rake_weights(ROWS, short).weights.sum(), 99.8)
    with pytest.warns(ips.DataWarning, match="taken as percentages"):
        close(ips.rake_weights(ROWS, short, rescale=True).weights.sum(), 120)
    with pytest.raises(ips.DataError, match="percentages of sex add up to 99.8, not 100"):
        ips.rake_weights(ROWS, short, targets="percentages")
    close(ips.rake_weights(ROWS, short, targets="percentages", rescale=True).weights.sum(), 120)
    close(ips.rake_weights(ROWS, short, total=7).weights.sum(), 7)


@pytest.mark.parametrize("order", [1, -1])
def test_margins_may_band_one_variable_in_different_ways(order):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.integers(20, 60, 400), "sex": rng.choice(["F", "M"], 400)})
    fine = pd.Series([100, 200, 300, 400], pd.Index(["20-29", "30-39", "40-49", "50+"], name="age"))
    coarse = pd.DataFrame({"age": ["<40", "40+"] * 2, "sex": [*"FFMM"], "n": [100, 400, 200, 300]})

    weights = ips.rake_weights(rows, [fine, coarse][::order]).weights
    close(weights, ips.ipf(rows.assign(n=1), [fine, coarse]).to_frame()["n"])
    with pytest.raises(ips.DataError, match="disagree at age='(<40|40[+])'"):
        ips.rake_weights(rows, [fine[::-1].set_axis(fine.index), coarse][::order])


def test_a_name_wins_over_its_place_in_the_key():
    rows = pd.DataFrame({"sex": [1, 1, 2, 2], "tenure": [1, 2, 1, 2]})
    target = pd.Series([10, 20, 30, 400], pd.MultiIndex.from_product([[1, 2], [1, 2]], names=["tenure", "gender"]))
    close(ips.rake_weights(rows, {("sex", "tenure"): target}).weights, [10, 30, 20, 400])


def test_a_total_among_the_targets_is_no_level_unless_respondents_have_it():
    margins = {name: own | {"All": 1000} for name, own in MARGINS.items()}
    close(ips.rake_weights(ROWS, margins).weights, R["weights"]["equal"])
    rows = pd.DataFrame({"share": ["None", "Some", "All"]})
    close(ips.rake_weights(rows, {"share": {"None": 2, "Some": 3, "All": 5}}).weights, [2, 3, 5])


@pytest.mark.parametrize(
    ("margins", "options", "totals"),
    [
        ({"country": {"FR": 100, "UK": 200}}, {}, [100, 200]),
        ({"country": {"FR": 1.01, "UK": 2.5}}, {}, [1.01, 2.5]),
        ({"country": {"FR": 300, "UK": 100}}, {"targets": "shares"}, [300, 100]),
        ({"country": {"FR": 0.8, "UK": 0.2}}, {}, [160, 40]),
        ({"country": {"FR": 48, "UK": 52}}, {}, [96, 104]),
        ({("country", "sex"): {"FR": {"F": 0.1, "M": 0.2}, "UK": {"F": 0.3, "M": 0.4}}}, {}, [60, 140]),
        ({("country", "sex"): {"FR": {"F": 50, "M": 50}, "UK": {"F": 300, "M": 400}}}, {}, [100, 700]),
    ],
)
def test_the_kind_of_a_margin_is_read_over_all_the_groups(margins, options, totals):
    weighted = ips.rake_weights(COUNTRIES, {"age": SHARES["age"]} | margins, by="country", **options)
    close(weighted.groups["total"], totals)
    assert weighted.status == "converged" and weighted.notes == []


def test_a_total_beside_the_sizes_of_the_groups_and_a_slip_in_shares():
    with pytest.raises(ips.DataError, match="Leave out one or the other"):
        ips.rake_weights(COUNTRIES, SHARES | {"country": {"FR": 0.8, "UK": 0.2}}, by="country", total=1000)
    with pytest.warns(ips.DataWarning, match="add up to 2.8, and not to 1 or 100"):
        ips.rake_weights(ROWS, {"sex": {"F": 0.8, "M": 2}}, total=1000)


def test_a_key_that_contradicts_the_name_of_its_targets_is_warned_of():
    rows = pd.DataFrame({"sex": [1, 1, 2], "tenure": [1, 2, 2]})
    with pytest.warns(ips.DataWarning, match="labelled by 'tenure' are taken as those of 'sex'"):
        close(ips.rake_weights(rows, {"sex": pd.Series({1: 4, 2: 6}).rename_axis("tenure")}).weights, [2, 2, 6])


def test_groups_of_two_columns_are_in_the_order_of_their_levels():
    weighted = ips.rake_weights(COUNTRIES, {"age": SHARES["age"]}, by=["country", "sex"])
    assert weighted.groups["respondents"].equals(COUNTRIES.groupby(["country", "sex"]).size())
