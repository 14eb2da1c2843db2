"""Leverage and adjusted residuals, against R's hatvalues, rstandard and chisq.test."""

from unittest import mock

import numpy as np
import pytest

import ipfsurv as ips
from ipfsurv.hazard.fitted_cells import FittedCells, adjusted_residuals_of_margin
from ipfsurv.results.protocols import internals
from ipfsurv.solvers.loglinear import leverage
from tests.helpers import close, cube_of, quiet, simulated
from tests.oracle.checks import CHECKS, ROWS, cube, standard, table

RECORDS = {"time": "t", "event": "e", "breaks": [0, 2, 5, 12]}


def flat(array):
    return np.asarray(array).ravel(order="F")


def test_adjusted_residuals_of_independence_are_those_of_chisq_test():
    close(flat(ips.fit(table("hair_eye"), "Hair + Eye").residuals("adjusted")), CHECKS["stdres"])


@pytest.mark.parametrize(
    ("name", "model", "options"),
    [
        ("factors", "age + g*h", {}),
        ("factors", "age + g*h", {"method": "newton"}),
        ("score", "score(age)*g + h", {}),
        ("spline", "ns(age, knots=[3]) + g", {}),
        ("standard", "g + h", {"standard": standard()}),
        ("dispersion", "age + g", {"dispersion": "pearson"}),
        ("excess", "g + h", {"standard": standard(), "risk": "excess"}),
    ],
)
def test_hazard_models_agree_with_r(name, model, options):
    fit, wanted = ips.fit(cube(), model, **options), CHECKS["of_hazards"][name]
    close(flat(fit.leverage), wanted["leverage"], 1e-6)
    close(flat(fit.residuals("adjusted")), wanted["adjusted"], 1e-6)


def test_grouped_rows_agree_with_r():
    fit, wanted = ips.fit(ROWS, "g + dose", deaths="deaths", exposure="years"), CHECKS["of_hazards"]["rows"]
    close(fit.leverage, wanted["leverage"], 1e-6)
    close(fit.residuals("adjusted").loc[ROWS.index], wanted["adjusted"], 1e-6)


def test_on_the_boundary_only_the_cells_fitted_as_zero_have_none():
    with quiet():
        fit = ips.fit(table("titanic"), "Class*Sex*Age + Survived*(Class + Sex + Age)")
    positive = flat(fit.expected > 0)
    assert (~positive).sum() == 4
    for name, found in (("leverage", fit.leverage), ("adjusted", fit.residuals("adjusted"))):
        close(flat(found)[positive], np.array(CHECKS["of_tables"]["titanic"][name], float)[positive], 1e-6)
        assert np.isnan(flat(found)[~positive]).all()


@pytest.mark.parametrize("word", ["diag", "symm"])
def test_a_cell_that_must_fit_exactly_has_no_adjusted_residual(word):
    fit = ips.fit(table("mobility"), f"origin + destination + {word}(origin, destination)")
    wanted, diagonal = CHECKS["of_tables"][word], flat(np.eye(8, dtype=bool))
    close(flat(fit.leverage), wanted["leverage"], 1e-6)
    adjusted = flat(fit.residuals("adjusted"))
    close(adjusted[~diagonal], np.array(wanted["adjusted"], object)[~diagonal], 1e-6)
    assert np.isnan(adjusted[diagonal]).all()


def test_cells_without_exposure_have_none_and_the_rest_sum_to_the_rank():
    fit = ips.fit(cube_of([[0, 4, 2], [3, 5, 7], [6, 1, 2]], [[0, 1, 2], [3, 1, 2], [1, 2, 1]]), "a + b")
    assert np.isnan([fit.leverage[0, 0], fit.residuals("adjusted")[0, 0]]).all()
    close(fit.leverage.sum(), 5)


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"cluster": "w"}])
def test_records_have_the_leverage_of_their_cube(options):
    records = simulated(np.random.default_rng(1), 300)
    with quiet():
        fit = ips.fit(records, "t + g", **RECORDS, **options)
    wanted = ips.fit(ips.tabulate(records, by=["g"], **RECORDS), "t + g")
    close(fit.residuals("adjusted"), wanted.residuals("adjusted"), 1e-6)
    with pytest.raises(ips.ModelError, match="only for a table"):
        ips.fit(records, "t + x", **RECORDS).residuals("adjusted")


def test_amounts_weigh_cells_by_their_expected_claims():
    records = simulated(np.random.default_rng(2), 300)
    fit = ips.fit(ips.tabulate(records.assign(sum=1e4 * records["w"]), by=["g"], amounts="sum", **RECORDS), "t + g")
    x = np.hstack([np.repeat(np.eye(3), 3, 0), np.tile(np.eye(3), (3, 1))]) * np.sqrt(fit.expected.values.reshape(9, 1))
    hat = np.diag(x @ np.linalg.pinv(x)).reshape(3, 3)
    close(fit.leverage, hat)
    close(fit.residuals("adjusted"), fit.residuals("pearson") / np.sqrt(1 - hat))


def test_a_margin_of_independence_has_the_adjusted_residuals_of_its_own_table():
    counts = table("titanic")
    found = adjusted_residuals_of_margin(internals(ips.fit(counts, ".")), (0, 3))
    close(found.squeeze(), ips.fit(counts.sum(["Sex", "Age"]), ".").residuals("adjusted"))


@pytest.mark.parametrize("most_shared", [3000, 300])
@pytest.mark.parametrize(
    ("shape", "model"), [((30, 20, 6), "a + b + c"), ((200, 6, 6), "a*b + a*c"), ((20, 12, 12), ".^2")]
)
def test_the_quick_way_of_large_cubes_equals_the_plain_one(shape, model, most_shared):
    rng = np.random.default_rng(0)
    with quiet():
        cells = FittedCells(internals(ips.fit(cube_of(rng.poisson(0.5, shape), rng.uniform(1, 2, shape)), model)))
    rows = cells.rows(slice(3000))
    with mock.patch.object(leverage, "_MOST_SHARED", most_shared):
        close(leverage.variances_of(rows, cells.information)[::7], cells.information.variance(rows[::7]))
