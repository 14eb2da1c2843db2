"""diag(a, b) and symm(a, b), against R's glm and gnm (see oracle/square.R) and against closed forms."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ipfsurv as ips
from ipfsurv.errors import EstimateWarning, ModelError
from ipfsurv.formula.parsing import variables_of

R = json.loads((Path(__file__).parents[1] / "oracle" / "square.json").read_text())
QUASI_INDEPENDENCE, SYMMETRY, QUASI_SYMMETRY = "a + b + diag(a, b)", "symm(a, b)", "a + b + symm(a, b)"
VISION = np.reshape(R["vision"]["rows"]["n"], (4, 4)).astype(float)


def rows_of(name):
    return pd.DataFrame(R[name]["rows"]).astype({"a": int, "b": int, "layer": int})


def cube_of(name):
    return ips.from_counts(rows_of(name), deaths="n", exposure="exposure", by=["layer", "a", "b"])


def square(counts, a=None, b=None):
    labels = [np.arange(1, n + 1) if own is None else own for own, n in zip((a, b), np.shape(counts), strict=True)]
    deaths = xr.DataArray(np.array(counts, float), labels, ["a", "b"])
    return xr.Dataset({"deaths": deaths, "exposure": xr.ones_like(deaths)})


@pytest.mark.parametrize(("name", "model"), [(name, model) for name in R for model in R[name].get("fits", ())])
def test_fits_agree_with_r(name, model):
    fit, r, rows = ips.fit(cube_of(name), model), R[name]["fits"][model], rows_of(name)
    assert (fit.status, fit.method) == ("converged", "newton" if "score" in model else "ipf")
    assert fit.g2 == pytest.approx(r["g2"], abs=1e-5)
    assert fit.df == fit.df_nominal == r["df"]
    assert_allclose(fit.expected.to_series()[pd.MultiIndex.from_frame(rows[["layer", "a", "b"]])], r["expected"], 1e-7)
    assert_allclose(fit.predict(rows)["hazard"] * rows["exposure"], r["expected"], 1e-7)
    table = fit.coefficients().sort_values("estimate")
    assert len(table) == fit.n_parameters
    assert np.isfinite(table["se"]).all()
    if "estimate" in r:
        assert_allclose(table[["estimate", "se"]].T, [r["estimate"], r["se"]], atol=1e-7)


@pytest.mark.parametrize("method", ["ipf", "newton"])
def test_quasi_symmetry_measures_each_pair_against_the_diagonal(method):
    fit = ips.fit(square(VISION), QUASI_SYMMETRY, method=method)
    table, m = fit.coefficients(), fit.expected.values
    assert_allclose(table[["estimate", "se"]].T, list(R["quasi_symmetry"].values()), atol=1e-7)
    for reference in (None, {"a": 3, "b": 2}):
        ratio = fit.coefficients(reference=reference).loc["symm(a, b)[2, 4]", "ratio"]
        assert ratio**2 == pytest.approx(m[1, 3] * m[3, 1] / (m[1, 1] * m[3, 3]))


@pytest.mark.parametrize("model", [QUASI_INDEPENDENCE, SYMMETRY, QUASI_SYMMETRY])
def test_levels_are_matched_by_label(model):
    plain = ips.fit(square(VISION), model)
    for b in ([3.0, 1.0, 4.0, 2.0], ["3", "1", "4", "2"]):
        shuffled = ips.fit(square(VISION[:, [2, 0, 3, 1]], b=b).transpose("b", "a"), model)
        assert_allclose(shuffled.expected.values.T, plain.expected.values[:, [2, 0, 3, 1]], 1e-8)


def test_labels_that_do_not_match_are_reported():
    with pytest.raises(ModelError, match="None is shared"):
        ips.fit(square(VISION, b=list("wxyz")), SYMMETRY)
    with pytest.warns(EstimateWarning, match="Only 'a' has 'z', and only 'b' has 'Z'"):
        ips.fit(square(VISION, list("wxyz"), list("wxyZ")), SYMMETRY)


def test_an_empty_pair_is_on_the_boundary():
    counts = VISION.copy()
    counts[0, 3] = counts[3, 0] = 0
    with pytest.warns(EstimateWarning, match="boundary: 2 cells"):
        symmetry, quasi = (ips.fit(square(counts), model) for model in (SYMMETRY, QUASI_SYMMETRY))
    assert_allclose(symmetry.expected, (counts + counts.T) / 2)
    assert (symmetry.df, symmetry.df_nominal, quasi.df, quasi.df_nominal) == (5, 6, 2, 3)
    assert (quasi.infinite, quasi.not_estimable) == (("symm(a, b)[1, 4]",), ())
    assert ips.compare(symmetry, quasi)["lr_df"].iloc[1] == 3


@pytest.mark.parametrize(
    ("model", "name"), [(QUASI_INDEPENDENCE, "diag(a, b)[1]"), (QUASI_SYMMETRY, "symm(a, b)[1, 1]")]
)
def test_an_empty_diagonal_cell_leaves_the_other_coefficients_finite(model, name):
    counts = VISION.copy()
    counts[0, 0] = 0
    with pytest.warns(EstimateWarning, match="boundary: 1 cell"):
        fit = ips.fit(square(counts), model)
    assert (fit.infinite, fit.not_estimable) == ((name,), ())
    assert fit.g2 == pytest.approx(ips.fit(square(VISION), model).g2)


def test_a_missing_diagonal_is_quasi_independence_too():
    movers = cube_of("movers")
    fit = ips.fit(movers, QUASI_INDEPENDENCE)
    r = R["mobility"]["fits"][QUASI_INDEPENDENCE]
    assert (fit.g2, fit.df) == (pytest.approx(r["g2"]), r["df"])
    assert np.isnan(fit.hazard.values[0].diagonal()).all()


def test_the_mirror_image_gives_the_hazard_of_a_cell_without_exposure():
    cube = square(VISION)
    cube["deaths"][0, 1] = cube["exposure"][0, 1] = 0
    assert ips.fit(cube, SYMMETRY).hazard[0, 1] == pytest.approx(VISION[1, 0])


def test_two_diagonal_parameters_of_a_two_by_two_table_are_not_estimable():
    fit = ips.fit(square(VISION[:2, :2]), QUASI_INDEPENDENCE)
    assert fit.df == 0
    assert {"diag(a, b)[1]", "diag(a, b)[2]"} <= set(fit.not_estimable)


@pytest.mark.parametrize("seed", range(12))
def test_sparse_tables_meet_their_margins_with_the_right_df(seed):
    random = np.random.default_rng(seed)
    exposure = random.uniform(0.5, 2, (5, 5)) * (random.random((5, 5)) > 0.15)
    cube = square(random.poisson(exposure)).assign(exposure=(("a", "b"), exposure))
    a, b = np.indices((5, 5)).reshape(2, -1)
    diagonal, pairs = np.where(a == b, a, -1), 5 * np.minimum(a, b) + np.maximum(a, b)
    for model, derived in ((QUASI_INDEPENDENCE, diagonal), (QUASI_SYMMETRY, pairs)):
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):
            fit = ips.fit(cube, model)
        x = np.hstack([pd.get_dummies(codes).to_numpy(float) for codes in (a, b, derived)])
        expected = fit.expected.values.ravel()
        assert_allclose(expected @ x, cube["deaths"].values.ravel() @ x, atol=1e-7)
        assert expected[expected > 0].min() > 1e-4
        for df, cells in ((fit.df, expected > 0), (fit.df_nominal, exposure.ravel() > 0)):
            assert df == cells.sum() - np.linalg.matrix_rank(x[cells])


def test_compare_follows_the_chain_of_models():
    models = ["a + b", QUASI_INDEPENDENCE, "a + b + symm(b, a)", "a*b"]
    table = ips.compare([ips.fit(square(VISION), model) for model in models])
    assert table["against"].tolist()[1:] == models[:-1]
    assert table["lr_df"].tolist()[1:] == [4, 2, 3]


def test_marginal_homogeneity_is_symmetry_within_quasi_symmetry():
    r, reversed_b = R["vision"]["fits"], square(VISION).isel(b=slice(None, None, -1))
    test = ips.compare(ips.fit(reversed_b, SYMMETRY), ips.fit(square(VISION), QUASI_SYMMETRY)).iloc[1]
    assert (test["lr"], test["lr_df"]) == (pytest.approx(r[SYMMETRY]["g2"] - r[QUASI_SYMMETRY]["g2"]), 3)


def test_nesting_is_judged_by_what_the_models_span():
    def fits(*models):
        return [ips.fit(square(VISION), model) for model in models]

    assert ips.compare(fits("a + b + score(a):score(b)", QUASI_SYMMETRY))["lr_df"].iloc[1] == 5
    for other in ("a + b", QUASI_INDEPENDENCE, "a"):
        with pytest.raises(ModelError, match="not nested"):
            ips.compare(fits(other, SYMMETRY))


def test_terms_are_dropped_and_selected():
    cube, r = cube_of("both"), R["both"]["fits"]
    full, common = "layer*(a + b + diag(a, b))", "layer*a + layer*b + diag(a, b)"
    test = ips.drop_terms(ips.fit(cube, full)).loc["layer:diag(a, b)"]
    assert (test["lr"], test["lr_df"]) == (pytest.approx(r[common]["g2"] - r[full]["g2"]), 4)
    chosen = ips.select(square(VISION), QUASI_INDEPENDENCE, start="a + b", direction="forward")
    assert chosen.model == QUASI_INDEPENDENCE
    assert ips.drop_terms(ips.fit(square(VISION), QUASI_SYMMETRY))["lr_df"].tolist() == [0, 0, 6]


def test_pairs_of_records():
    random = np.random.default_rng(0)
    columns = {"a": random.integers(1, 5, 400), "b": random.integers(1, 5, 400), "x": random.normal(size=400)}
    records = pd.DataFrame(columns | {"t": random.exponential(size=400), "died": 1})
    options = {"time": "t", "event": "died", "breaks": [0, 1, np.inf]}
    fit = ips.fit(records, f"t + {QUASI_SYMMETRY}", **options)
    on_cube = ips.fit(ips.tabulate(records, by=["a", "b"], **options), fit.model)
    assert fit.method == "ipf"
    pd.testing.assert_frame_equal(fit.coefficients(), on_cube.coefficients())

    same = records["a"].where(records["a"] == records["b"], 0)
    by_hand = ips.fit(records.assign(same=same), "x + C(same)", **options).coefficients()
    np.testing.assert_allclose(ips.fit(records, "x + diag(a, b)", **options).coefficients(), by_hand, 1e-6, 1e-9)
    with pytest.raises(ModelError, match="needs a log-linear fit to a table"):
        ips.cox(records, "diag(a, b)", time="t", event="died")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("diag(a)", "two different columns"),
        ("symm(a, a)", "two different columns"),
        ("symm(a, log(b))", "two different columns"),
        ("diag(a, c)", "'c'"),
        ("a*diag(a, b)", "already depends on 'a'"),
    ],
)
def test_misuse_is_explained(model, message):
    with pytest.raises(ModelError, match=message):
        ips.fit(square(VISION), model)


def test_there_are_no_u_terms():
    with pytest.raises(ModelError, match="no u-terms"):
        _ = ips.fit(square(VISION), SYMMETRY).u_terms


def test_the_columns_of_a_pair_are_variables():
    assert variables_of("layer*symm(a, `b c`)") == ["layer", "a", "b c"]


@pytest.mark.parametrize(
    ("counts", "chosen"),
    [(VISION, QUASI_SYMMETRY), (VISION + VISION.T, SYMMETRY), (np.outer([1, 2, 3, 4], [90, 50, 70, 20]), "a + b")],
)
def test_a_backward_search_reaches_each_classic_model(counts, chosen):
    selection = ips.select(square(counts), "a*b + symm(a, b) + diag(a, b)", criterion="lr")
    assert selection.model == chosen


def test_the_summary_says_which_pairs_are_the_reference():
    assert "symm(a, b)[1, 1], symm(a, b)[2, 2]" in str(ips.fit(square(VISION), QUASI_SYMMETRY))
