"""Generated tables and models, against plain oracles."""

import warnings
from contextlib import contextmanager
from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import ipfsurv as ips
from ipfsurv import testing
from ipfsurv.solvers.loglinear import cells as cells_module
from ipfsurv.solvers.loglinear import fitting as loglinear
from ipfsurv.solvers.loglinear import support as support_module
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.regression.design import Design
from tests.helpers import close, cube_of, quiet

PAIRS = list(combinations("abc", 2))


@st.composite
def problems(draw, zeros=True):
    shares = draw(st.sampled_from([(0.3, 0), (0.6, 0), (0.3, 0.3), (0.6, 0.2)])) if zeros else (0, 0)
    cube = draw(testing.cubes(max_dims=4, max_levels=3, sparsity=shares[0], unexposed=shares[1]))
    every_pair = st.just(list(combinations(cube.dims, 2)))
    return cube, draw(testing.models(cube.dims, max_order=3) | every_pair)


@contextmanager
def summed_by(route):
    """Each way of summing the information, whatever the size of the table."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CellDesign, "is_small", property(lambda self: route == "dense"))
        if route == "thin":
            patch.setattr(Design, "effort", property(lambda self: 0 if self.thin else np.inf))
        if route == "strata":
            patch.setattr(Design, "effort", property(lambda self: np.inf if self.strata is None else 0))
        yield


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


@given(problems())
@example((cube_of([[[0, 3], [2, 5]], [[4, 1], [6, 0]]]), PAIRS))  # no margin is zero, yet two cells are forced to be
@example((cube_of([[[0, 3], [2, 5]], [[4, 1], [6, 0]]], [[[0, 1], [1, 1]], [[1, 1], [1, 1]]]), PAIRS))
@example((cube_of([[2, 0], [0, 3]], [[1, 0], [0, 1]]), [("a",), ("b",)]))  # two parts that share no level
@example((cube_of([[2, 0], [0, 3]], [[1, 1], [0, 1]]), [("a",), ("b",)]))
@example((cube_of([[0, 0], [0, 0]]), [("a",), ("b",)]))
@settings(max_examples=30)
def test_margins_support_and_df(problem):
    cube, model = problem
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


@given(problems())
def test_marks_follow_from_the_directions_of_recession(problem):
    """A coefficient is −inf exactly when no direction along which the likelihood keeps rising raises it."""
    cube, model = problem
    with quiet():
        fit = ips.fit(cube, model)
    solution = fit._inner.solution.fit
    rows = np.vstack([part.toarray() for _, part in solution.model.rows(np.arange(cube.deaths.size))])
    level, falling = rows[solution.support.cells.ravel()], rows[solution.forced_zeros.ravel()]
    limits = {"A_ub": falling, "b_ub": np.zeros(len(falling)), "A_eq": level, "b_eq": np.zeros(len(level))}
    for value, row in zip(fit.coefficients()["estimate"], fit._inner.contrasts.matrix.toarray(), strict=True):
        can_rise, can_fall = (linprog(sign * row, **limits, bounds=(-1, 1)).fun < -1e-9 for sign in (-1, 1))
        found = "finite" if np.isfinite(value) else str(value)
        assert found == {(0, 0): "finite", (1, 0): "inf", (0, 1): "-inf", (1, 1): "nan"}[can_rise, can_fall]


@given(problems(zeros=False))
def test_equals_a_poisson_glm(problem):
    cube, model = problem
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


@given(problems(zeros=False))
def test_log_hazard_is_the_sum_of_u_terms_that_sum_to_zero(problem):
    cube, model = problem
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


@given(testing.cubes(min_dims=4, max_dims=4, max_levels=3, sparsity=0.5))
def test_decomposable_models_have_their_closed_form(cube):
    cube = cube_of(cube.deaths)
    d = cube.deaths
    closed = d.sum(["c", "d"]) * d.sum(["a", "d"]) * d.sum(["a", "b"]) / d.sum(["a", "c", "d"]) / d.sum(["a", "b", "d"])
    with quiet():
        close(ips.fit(cube, "a*b + b*c + c*d").expected, closed.fillna(0))


@given(problems(), st.integers(-12, 12), st.data())
def test_order_and_time_unit_change_nothing(problem, power, data):
    cube, model = problem
    shuffled = cube.isel({dim: data.draw(st.permutations(range(n))) for dim, n in cube.sizes.items()})
    shuffled, unit = shuffled.transpose(*data.draw(st.permutations(list(cube.dims)))), 10.0**power
    with quiet():
        fit = ips.fit(cube, model)
        other = ips.fit(shuffled.assign(exposure=shuffled.exposure * unit), [term[::-1] for term in model[::-1]])
    assert (fit.df, fit.df_nominal) == (other.df, other.df_nominal)
    close(other.expected.reindex_like(cube).transpose(*cube.dims), fit.expected, 1e-7)
    for term, values in fit.u_terms.items():
        close(other.u_terms[term].reindex_like(values) + (0 if term else np.log(unit)), values, 1e-6)


@given(problems(), st.booleans())
@settings(max_examples=80)
def test_every_way_of_summing_the_information_agrees(problem, with_scores):
    cube, model = problem
    if with_scores and len(cube.dims) > 2:
        model = "a*b + c*score(b) + score(a):score(c)"
    found = []
    for route in ("pairs", "dense", "thin", "strata"):
        with quiet(), summed_by(route):
            fit = ips.fit(cube, model)
            table = fit.coefficients()[["estimate", "se"]] if not fit.aliased else []
            found.append([fit.df, fit.df_nominal, fit.g2, *fit.hazard.values.flat, *np.ravel(table)])
    for other in found[1:]:
        close(other, found[0], 1e-5)


@given(problems())
def test_dropping_a_term_equals_fitting_without_it(problem):
    cube, model = problem
    with quiet():
        fit = ips.fit(cube, model)
        for term, row in ips.drop_terms(fit).iterrows():
            wanted = ips.compare(ips.fit(cube, f"{fit.model} - {term}"), fit)
            close(
                row[["lr", "lr_df", "g2", "df", "aic"]],
                [*wanted.iloc[1][["lr", "lr_df"]], *wanted.iloc[0][["g2", "df", "aic"]]],
                1e-7,
            )


def test_thousands_of_strata_equal_one_by_one_sums():
    """The common odds ratio's information is the sum of the strata's, each 1 / Σ (1 / fitted)."""
    deaths = np.random.default_rng(0).poisson(1, (2, 2, 12_000))
    informative = (deaths.sum(0) > 0).all(0) & (deaths.sum(1) > 0).all(0)
    with quiet():
        fit = ips.fit(cube_of(deaths), ".^2")
    information = (1 / (1 / fit.expected.values[..., informative]).sum((0, 1))).sum()
    assert fit.df == informative.sum() - 1
    close(fit.coefficients().loc["a[1]:b[1]", "se"], information**-0.5)


@given(problems())
def test_a_larger_model_never_fits_worse(problem):
    cube, model = problem
    with quiet():
        small, large = ips.fit(cube, model[: len(model) // 2]), ips.fit(cube, model)
    assert large.g2 <= small.g2 + 1e-8
    close(small.g2 - large.g2, ips.compare(small, large)["lr"].iloc[1], 1e-7)


@given(problems())
def test_the_route_for_large_models_finds_the_same_zeros(problem):
    cube, model = problem
    with quiet(), pytest.MonkeyPatch.context() as patch:
        usual = ips.fit(cube, model)
        patch.setattr(loglinear, "_CHEAP_ALGEBRA", -1)
        patch.setattr(support_module, "_FEW_DIRECTIONS", 0)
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
