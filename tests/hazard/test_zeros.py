import numpy as np
import pytest

import ipfsurv as ips
from ipfsurv.solvers.loglinear import support
from tests.helpers import close, cube_of


@pytest.mark.parametrize("method", ["ipf", "newton"])
def test_opposite_corners(method):
    cube = cube_of([[[0, 3], [4, 5]], [[6, 7], [8, 0]]])
    with pytest.warns(ips.EstimateWarning, match="boundary: 2 cells"):
        fit = ips.fit(cube, "(a + b + c)^2", method=method)
    close(fit.expected, cube.deaths, 1e-7)
    close(fit.g2, 0)
    assert (fit.df, fit.df_nominal, fit.converged, fit.status) == (0, 1, True, "boundary")
    assert fit.expected[0, 0, 0] == fit.hazard[1, 1, 1] == 0 and fit.iterations < 50
    assert np.isinf(fit.coefficients()["estimate"]).all() and fit.coefficients()["se"].isna().all()
    assert np.isinf(fit.u_terms["a", "b"]).all() and np.isfinite(fit.u_terms["a"]).all()


def test_zero_margin():
    with pytest.warns(ips.EstimateWarning):
        fit = ips.fit(cube_of([[3, 4, 5], [0, 0, 0], [2, 6, 1]]), "a + b")
    assert (fit.df, fit.df_nominal, fit.infinite) == (2, 4, ("a[1]",))
    close(fit.u_terms["a"], [np.inf, -np.inf, np.inf])
    close(fit.u_terms["b"], ips.fit(cube_of([[3, 4, 5], [2, 6, 1]]), "a + b").u_terms["b"])
    assert fit.hazard_ratio({"a": 1}, {"a": 0})["ratio"] == 0
    assert np.isfinite(fit.coefficients(reference={"a": 1}).loc["b[1]"]).all()


def test_disconnected_table():
    blocks = np.kron(np.eye(2), np.ones((2, 2)))
    fit = ips.fit(cube_of(blocks * np.arange(1, 17).reshape(4, 4), blocks), "a + b")
    assert (fit.df, fit.n_parameters, fit.not_estimable) == (2, 6, ("a[2]", "a[3]", "b[2]", "b[3]"))
    assert np.array_equal(np.isnan(fit.hazard), blocks == 0) and np.array_equal(np.isnan(fit.residuals()), blocks == 0)
    assert np.isfinite(fit.hazard_ratio({"a": 3}, {"a": 2})).all() and np.isnan(fit.u_terms["a"]).all()


def test_a_level_without_exposure_is_out_of_the_model():
    fit = ips.fit(cube_of([[0, 0], [3, 4], [5, 9]], [[0], [1], [2]]), "a + b")
    smaller = ips.fit(cube_of([[3, 4], [5, 9]], [[1], [2]]), "a + b")
    close(fit.coefficients(), smaller.coefficients())
    close(fit.u_terms["a"], [np.nan, *smaller.u_terms["a"]])
    assert fit.df == 1


def test_deaths_without_exposure_are_named_and_accounted_for():
    with pytest.warns(ips.DataWarning, match=r"2 deaths without exposure, at \(a=0, b=1\)"):
        fit = ips.fit(cube_of([[3, 2], [4, 5]], [[1, 0], [1, 1]]), "a")
    assert list(fit.ledger["deaths"]) == [14, 12, 2] and fit.df == 1


def test_no_deaths_and_no_exposure():
    with pytest.warns(ips.EstimateWarning):
        fit = ips.fit(cube_of(np.zeros((2, 2))), "a + b")
    assert (fit.g2, fit.df, fit.loglik, fit.infinite) == (0, 0, 0, ("Intercept",))
    with pytest.raises(ips.DataError, match="No cell has any exposure"):
        ips.fit(cube_of(np.zeros((2, 2)), 0), "a")


def test_running_out_of_iterations_is_said():
    cube = cube_of([[5, 1], [1, 7]], [[100, 1], [1, 100]])
    with pytest.warns(ips.ConvergenceWarning):
        fit = ips.fit(cube, "a + b", max_iterations=1)
    assert (fit.converged, fit.status) == (False, "iteration limit") and "NOT converged" in repr(fit)


@pytest.mark.parametrize("weak", [1e-3, 1e-6, 1e-9])
def test_nearly_disconnected_table(weak):
    exposure = np.eye(6) + weak * np.eye(6, k=1) + weak * np.eye(6, k=-1)
    cube = cube_of((exposure > 0) * np.arange(1, 37).reshape(6, 6) * np.sqrt(exposure), exposure)
    fit = ips.fit(cube, "a + b")
    assert fit.converged and np.isfinite(fit.coefficients()["se"]).all()
    close(fit.expected.sum("a"), cube.deaths.sum("a"), 1e-9)


def test_a_very_sparse_table_with_hundreds_of_parameters(monkeypatch):
    cube = cube_of(np.random.default_rng(0).poisson(0.09, (13, 13, 13)))
    with pytest.warns(ips.EstimateWarning):
        fit = ips.fit(cube, ".^2")
        monkeypatch.setattr(support, "_FEW_DIRECTIONS", 10**9)
        by_programme_alone = ips.fit(cube, ".^2")
    assert fit.converged and fit.df == by_programme_alone.df and "not estimable" in repr(fit)
    assert np.array_equal(fit.expected > 0, by_programme_alone.expected > 0)
