import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import ipfsurv as ips
from ipfsurv.solvers.calibration import calibrate

R = json.loads((Path(__file__).parents[1] / "oracle" / "weights.json").read_text())
ROWS, JOINT = pd.DataFrame(R["rows"]), pd.DataFrame(R["joint"])
SEX, AGE = {"F": 510, "M": 490}, {"18-34": 300, "35-54": 340, "55+": 360}
REGION = {1: 200, 2: 300, 3: 270, 4: 230}
MARGINS = {"sex": SEX, "age": AGE, "region": REGION}
BY_BOTH = JOINT.set_index(["sex", "age"])["Freq"]
CORNER = pd.DataFrame({"a": ["x", "x", "y"], "b": ["u", "v", "v"]})


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("equal", {}),
        ("based", {"weights": "base"}),
        ("based", {"weights": ROWS["base"][::-1]}),
        ("based", {"weights": ROWS["base"].tolist()}),
        ("both_bounds", {"weights": "base", "bounds": (0.55, 2.25)}),
        ("upper_bound", {"weights": "base", "bounds": (None, 2.25)}),
    ],
)
def test_equals_survey(case, options):
    weighted = ips.rake_weights(ROWS, MARGINS, **options)
    assert weighted.status == "converged"
    assert_allclose(weighted.weights, R["weights"][case], rtol=1e-8)
    assert_allclose(weighted.design_effect, R["design_effects"][case], rtol=1e-8)
    assert_allclose(weighted.margins["after"], weighted.margins["target"], rtol=1e-10)
    ratios = np.divide(R["weights"][case], ROWS["base"])
    assert weighted.at_bounds == tuple(np.isclose(ratios, bound).sum() for bound in weighted.bounds)
    assert (weighted.at_bounds[1] > 0) == ("bounds" in options)


@pytest.mark.parametrize(
    "joint",
    [
        BY_BOTH.to_dict(),
        BY_BOTH.swaplevel(),
        BY_BOTH.to_xarray().T,
        BY_BOTH.unstack(),
        JOINT[["Freq", "age", "sex"]],
        pl.from_pandas(JOINT),
        pa.Table.from_pandas(JOINT),
        (BY_BOTH / 1000).astype("float32"),
        BY_BOTH / 10,
    ],
)
def test_forms_of_a_joint_margin(joint):
    margins = {("sex", "age"): joint, "region": {str(code): count for code, count in REGION.items()}}
    assert_allclose(ips.rake_weights(ROWS, margins, weights="base").weights, R["weights"]["joint"], rtol=1e-8)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lambda rows: rows.astype("category")])
def test_forms_of_rows(convert):
    margins = [pd.Series(levels).rename_axis(name) for name, levels in MARGINS.items()]
    assert_allclose(ips.rake_weights(convert(ROWS), margins).weights, R["weights"]["equal"], rtol=1e-8)


def test_shares_keep_the_old_total():
    thirds = pd.Series(1 / 3, list(AGE), "float32")
    for age in (thirds, dict.fromkeys(AGE, 33.3), dict.fromkeys(AGE, 33)):
        weighted = ips.rake_weights(ROWS, {"sex": {"F": 51, "M": 49}, "age": age}, weights="base")
        assert_allclose(weighted.weights.groupby(ROWS["age"]).sum(), ROWS["base"].sum() / 3)
        assert "since the targets are shares" in repr(weighted)
        assert bool(weighted.notes) == (age is not thirds)
    assert_allclose(ips.rake_weights(ROWS, {"age": thirds}, total=7).weights.sum(), 7)


def test_a_hundred_is_a_count_if_it_could_be():
    with pytest.warns(ips.DataWarning, match="taken as counts.*targets='percentages'"):
        weighted = ips.rake_weights(ROWS[:50], {"sex": {"F": 51, "M": 49}})
    assert_allclose(weighted.weights.sum(), 100)
    assert "taken as counts" in weighted.notes[0]


def test_margins_that_overlap_may_differ_by_rounding():
    weighted = ips.rake_weights(ROWS, {"sex": {"F": 51.1, "M": 48.9}, ("sex", "age"): BY_BOTH / 10})
    assert_allclose(weighted.weights.groupby(ROWS["sex"]).sum() / 1.2, [51.1, 48.9])
    assert "adjusted to agree" in weighted.notes[0]


def test_rescale():
    margins = MARGINS | {"age": {level: 3 * count for level, count in AGE.items()}}
    assert_allclose(ips.rake_weights(ROWS, margins, rescale=True).weights, R["weights"]["equal"], rtol=1e-8)


@pytest.mark.parametrize(
    ("margins", "options", "message"),
    [
        ({"sex": {"F": 510}}, {}, "no target for sex='M'"),
        ({"sex": SEX | {"X": 5}}, {}, "positive target for sex='X', but no respondent"),
        ({"sex": SEX, "age": AGE | {"55+": 361}}, {}, "disagree in total: 1000 against 1001"),
        ({"sex": {"F": 50, "M": 50}, "age": dict.fromkeys(AGE, 40)}, {}, "disagree in total"),
        ({"sex": {"F": 500, "M": 500}, ("sex", "age"): BY_BOTH}, {}, "disagree at sex='F'"),
        ({"sex": {"F": 0.5, "M": 0.4}}, {}, "add up to 0.9, not 1"),
        ({"sex": {"F": np.nan, "M": 4}}, {}, "sex='F' is missing"),
        ({"sex": {"F": -1, "M": 4}}, {}, "negative"),
        ({"sex": pd.Series([5, 5, 5], ["F", "M", "F"])}, {}, "more than one target"),
        ({"sex": xr.DataArray([5, 5], dims="sex")}, {}, "no labels"),
        ({"sex": [5, 5]}, {}, "must have labels"),
        ({"sax": SEX}, {}, "Did you mean 'sex'"),
        ({}, {}, "no margins"),
        ({"sex": {"F": 0, "M": 120}}, {"bounds": (0.1, 9)}, "lower bound"),
        (MARGINS, {"bounds": (0.3, 3)}, "a ratio of 8.33333"),
        (MARGINS, {"bounds": (3, 0.3)}, "the least and then the greatest"),
        (MARGINS, {"bounds": 3}, "bounds must be"),
        (MARGINS, {"weights": [1, 2]}, "each of the 120 rows"),
        (MARGINS, {"weights": -ROWS["base"]}, "negative"),
        (MARGINS, {"weights": ROWS["base"].where(ROWS.index != 7)}, "base weight in row 7"),
    ],
)
def test_refusals(margins, options, message):
    with pytest.raises(ips.DataError, match=message):
        ips.rake_weights(ROWS, margins, **options)


def test_rows_that_take_no_part():
    extra = pd.DataFrame({"sex": [None, "X"], "age": "55+", "region": 1, "base": [3, 0]})
    rows = pd.concat([extra, ROWS])
    with pytest.raises(ips.DataError, match="no value for 'sex' in row 0"):
        ips.rake_weights(rows, MARGINS, weights="base")
    with pytest.warns(ips.DataWarning, match="stays 0|left out") as caught:
        weighted = ips.rake_weights(rows, MARGINS, weights="base", missing="drop")
    assert len(caught) == 2 and weighted.weights.index.equals(rows.index)
    assert_allclose(weighted.weights, [np.nan, 0, *R["weights"]["based"]], rtol=1e-8)
    assert_allclose(weighted.design_effect, R["design_effects"]["based"])


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [({"x": 5, "y": 0}, {"u": 2, "v": 3, "w": 0}, [2, 3, 0]), ({"x": 2, "y": 3}, {"u": 2, "v": 3}, [2, 0, 3])],
)
def test_weights_forced_to_zero(a, b, expected):
    with pytest.warns(ips.EstimateWarning, match="weight of 0 for 1 respondent"):
        weighted = ips.rake_weights(CORNER, {"a": a, "b": b})
    assert weighted.status == "boundary" and weighted.converged
    assert_allclose(weighted.weights, expected, rtol=1e-9)


def test_targets_that_are_not_met():
    with pytest.warns(ips.ConvergenceWarning, match="no weights within the bounds"):
        weighted = ips.rake_weights(ROWS, MARGINS, weights="base", bounds=(0.9, 1.1))
    assert weighted.status == "infeasible" and weighted.ratios.between(0.9, 1.1).all()
    with pytest.warns(ips.ConvergenceWarning, match="combinations of levels"):
        assert ips.rake_weights(CORNER, {"a": {"x": 2, "y": 3}, "b": {"u": 3, "v": 2}}).status == "infeasible"
    with pytest.warns(ips.ConvergenceWarning, match="after 1 iteration"):
        assert ips.rake_weights(ROWS, MARGINS, max_iterations=1).status == "iteration limit"


def test_variables_whose_table_could_not_be_laid_out():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(0, [9] * 13 + [1100] * 2, (12_000, 15))).add_prefix("v")
    planted = np.exp(sum(rng.normal(0, 0.1, 1100)[codes] for _, codes in rows.items()))
    margins = [pd.Series(planted).groupby(codes).sum() for _, codes in rows.items()]
    assert_allclose(ips.rake_weights(rows, margins).weights, planted, rtol=1e-8)


@pytest.mark.parametrize("bounds", [(0, np.inf), (0.5, 2), (0, 1.8), (0.4, np.inf)])
def test_verdicts_equal_a_linear_programme(bounds):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        codes = [rng.permutation(np.arange(14) % size) for size in (2, 3, 4)]
        base, wanted = rng.lognormal(size=14), [rng.uniform(1, 3, size) for size in (2, 3, 4)]
        targets = [own / own.sum() * base.sum() for own in wanted]
        sums = np.vstack([np.eye(own.max() + 1)[own].T for own in codes]) * base
        solvable = linprog(np.zeros(14), A_eq=sums, b_eq=np.concatenate(targets), bounds=bounds).success
        assert calibrate(base, codes, targets, bounds, 1e-10).status == ("converged" if solvable else "infeasible")
