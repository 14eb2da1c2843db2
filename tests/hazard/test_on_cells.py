"""Generated tables and models, against plain oracles."""

import warnings
from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from scipy.optimize import linprog

import ipfsurv as ips
from ipfsurv.solvers.loglinear import cells as cells_module
from ipfsurv.solvers.loglinear import fitting as loglinear
from tests.helpers import close, cube_of, generators, quiet


def problem(rng, zeros=True):
    shape = rng.integers(1, 5, rng.integers(1, 5))
    exposure = np.exp(rng.normal(0, rng.choice([0.1, 2]), shape))
    deaths = rng.poisson(rng.choice([0.4, 1, 5]), shape) if zeros else rng.gamma(2, 3, shape)
    if zeros:
        exposure *= rng.random(shape) > rng.choice([0, 0.3])
        exposure.flat[0] = 1
    cube = cube_of(deaths * (exposure > 0), exposure)
    terms = [term for n in (1, 2, 2, 2, 3) for term in combinations(cube.dims, n)]
    return cube, [term for term in terms if rng.random() < 0.45]


def indicators(cube, model):
    """A column for every cell of every generator: the design, far from minimal."""
    cells = cube.to_dataframe().reset_index()
    codes = [cells.groupby(list(term)).ngroup().to_numpy() for term in model]
    return cells, np.hstack([np.ones((len(cells), 1)), *(np.eye(c.max() + 1)[c] for c in codes)])


def support_by_definition(design, deaths):
    """The cells that are positive in some table with (a multiple of) the observed margins."""
    n = len(deaths)
    equal = np.hstack([design.T, design.T, -(design.T @ deaths)[:, None]])
    bounds = [(0, 1)] * n + [(0, None)] * (n + 1)
    return (
        linprog(-np.r_[np.ones(n), np.zeros(n + 1)], A_eq=equal, b_eq=np.zeros(len(equal)), bounds=bounds).x[:n] > 0.5
    )


@given(generators)
@settings(max_examples=150)
def test_margins_support_and_df(rng):
    cube, model = problem(rng)
    with quiet():
        fit, newton = ips.fit(cube, model), ips.fit(cube, model, method="newton")
    assert fit.converged and newton.converged
    for term in [(), *model]:
        others = [dim for dim in cube.dims if dim not in term]
        close(fit.expected.sum(others), cube.deaths.sum(others), 1e-9)
    cells, design = indicators(cube, model)
    exposed = (cells.exposure > 0).to_numpy()
    support = support_by_definition(design[exposed], cells.deaths.to_numpy()[exposed])
    assert np.array_equal(fit.expected.values.ravel()[exposed] > 0, support)
    assert fit.df == support.sum() - (np.linalg.matrix_rank(design[exposed][support]) if support.any() else 0)
    assert fit.df_nominal == exposed.sum() - np.linalg.matrix_rank(design[exposed])
    assert (fit.status == "boundary") == (not support.all())
    close(newton.expected, fit.expected, 1e-6)
    close(newton.coefficients()[["estimate", "se"]], fit.coefficients()[["estimate", "se"]], 1e-5)
    assert not (np.abs(fit.coefficients()["estimate"].replace([np.inf, -np.inf], 0)) > 100).any()
    assert fit.model in repr(fit) and "term" in repr(fit.u_terms)


@given(generators)
def test_marks_follow_from_the_directions_of_recession(rng):
    """A coefficient is −inf exactly when no direction along which the likelihood keeps rising raises it."""
    cube, model = problem(rng)
    with quiet():
        fit = ips.fit(cube, model)
    solution = fit._inner.cell_fit.solution
    rows = np.vstack([part.toarray() for _, part in solution.model.rows(np.arange(cube.deaths.size))])
    level, falling = rows[solution.support.cells.ravel()], rows[fit._inner.cell_fit.forced_zeros.ravel()]
    limits = {"A_ub": falling, "b_ub": np.zeros(len(falling)), "A_eq": level, "b_eq": np.zeros(len(level))}
    for value, row in zip(fit.coefficients()["estimate"], fit._inner.contrasts.matrix.toarray(), strict=True):
        can_rise, can_fall = (linprog(sign * row, **limits, bounds=(-1, 1)).fun < -1e-9 for sign in (-1, 1))
        found = "finite" if np.isfinite(value) else str(value)
        assert found == {(0, 0): "finite", (1, 0): "inf", (0, 1): "-inf", (1, 1): "nan"}[can_rise, can_fall]


@given(generators)
def test_equals_a_poisson_glm(rng):
    cube, model = problem(rng, zeros=False)
    fit, cells = ips.fit(cube, model), cube.to_dataframe().reset_index()
    table = fit.coefficients()
    columns = [np.ones(len(cells))]
    for name in table.index[1:]:
        columns.append(np.prod([cells[part[0]] == int(part[2:-1]) for part in name.split(":")], axis=0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels warns of a saturated model
        glm = sm.GLM(cells.deaths, np.transpose(columns), sm.families.Poisson(), exposure=cells.exposure).fit(tol=1e-12)
    close(table["estimate"], glm.params, 1e-6)
    close(fit.covariance(), glm.cov_params(), 1e-5)
    close(table["se"], glm.bse, 1e-5)
    close([fit.g2, fit.pearson, fit.df], [glm.deviance, glm.pearson_chi2, glm.df_resid], 1e-6)


@given(generators)
def test_log_hazard_is_the_sum_of_u_terms_that_sum_to_zero(rng):
    cube, model = problem(rng, zeros=False)
    fit = ips.fit(cube, model)
    total = sum(fit.u_terms.values(), xr.zeros_like(fit.hazard))
    close(total, np.log(fit.hazard))
    for term, values in fit.u_terms.items():
        for dim in term:
            close(values.sum(dim), 0)


def test_errors_of_u_terms_in_a_saturated_table():
    deaths = np.array([[4.0, 9], [16, 25]])
    errors = ips.fit(cube_of(deaths), "a*b").u_terms.se
    for term in errors:
        close(errors[term], np.sqrt((1 / deaths).sum()) / 4)


@given(generators)
def test_decomposable_models_have_their_closed_form(rng):
    cube = cube_of(rng.poisson(rng.choice([0.3, 4]), rng.integers(1, 5, 4)))
    d = cube.deaths
    closed = d.sum(["c", "d"]) * d.sum(["a", "d"]) * d.sum(["a", "b"]) / d.sum(["a", "c", "d"]) / d.sum(["a", "b", "d"])
    with quiet():
        close(ips.fit(cube, "a*b + b*c + c*d").expected, closed.fillna(0))


@given(generators)
def test_order_and_time_unit_change_nothing(rng):
    cube, model = problem(rng)
    shuffled = cube.isel({dim: rng.permutation(n) for dim, n in cube.sizes.items()}).transpose(
        *rng.permutation(cube.dims)
    )
    unit = 10.0 ** rng.integers(-12, 13)
    with quiet():
        fit = ips.fit(cube, model)
        other = ips.fit(shuffled.assign(exposure=shuffled.exposure * unit), [term[::-1] for term in model[::-1]])
    assert (fit.df, fit.df_nominal) == (other.df, other.df_nominal)
    close(other.expected.reindex_like(cube).transpose(*cube.dims), fit.expected, 1e-7)
    for term, values in fit.u_terms.items():
        close(other.u_terms[term].reindex_like(values) + (0 if term else np.log(unit)), values, 1e-6)


@given(generators)
def test_a_larger_model_never_fits_worse(rng):
    cube, model = problem(rng)
    with quiet():
        small, large = ips.fit(cube, model[: len(model) // 2]), ips.fit(cube, model)
    assert large.g2 <= small.g2 + 1e-8
    close(small.g2 - large.g2, ips.compare(small, large)["lr"].iloc[1], 1e-7)


@given(generators)
def test_the_route_for_large_models_finds_the_same_zeros(rng):
    cube, model = problem(rng)
    with quiet(), pytest.MonkeyPatch.context() as patch:
        usual = ips.fit(cube, model)
        patch.setattr(loglinear, "_CHEAP_ALGEBRA", -1)
        patch.setattr(loglinear, "_FEW_DIRECTIONS", 0)
        other = ips.fit(cube, model)
    assert np.array_equal(usual.expected > 0, other.expected > 0)
    assert other.converged and other.df == usual.df


def test_a_cube_large_enough_for_blocks_and_threads(monkeypatch):
    monkeypatch.setattr(cells_module, "_THREADED_CELLS", 1000)
    rng = np.random.default_rng(0)
    exposure = rng.gamma(1, 1, (14, 12, 9, 8, 7))
    cube = cube_of(rng.poisson(exposure), exposure)
    fit = ips.fit(cube, ".^2")
    for pair in combinations(cube.dims, 3):
        close(fit.expected.sum(pair), cube.deaths.sum(pair), 1e-10)
    close(np.log(fit.hazard), sum(fit.u_terms.values()).transpose(*cube.dims))
    close(fit.g2, ips.fit(cube, ".^2", method="newton").g2, 1e-10)
