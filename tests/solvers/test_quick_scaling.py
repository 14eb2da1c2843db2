"""The raking of a matrix, and the compiled pass over a large grid, against the sweeps that write the table."""

import warnings
from itertools import combinations
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipfsurv as ips
from ipfsurv.solvers.loglinear import contraction, feasibility, ipf, layouts, matrix
from ipfsurv.solvers.loglinear.cells import GridCells, margin_shape, sum_to
from tests.helpers import close


@pytest.mark.parametrize("small", [0, 40_000])
@pytest.mark.parametrize("margins", [[(0,), (1, 2)], [(2,), (0, 1)]])
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, 1000]))
def test_a_matrix_is_raked_as_any_grid_is(small, margins, number, has_zeros, sweeps):
    seed, truth = np.random.default_rng(number).lognormal(size=(2, 3, 2, 4))
    if has_zeros:
        seed[1, 1, 1] = truth[1, 1, 1] = truth[0] = truth[:, 0, 0] = 0
    targets = [sum_to(truth, axes) for axes in margins]

    with mock.patch.object(matrix, "_SMALL", small), np.errstate(all="ignore"):
        quick = layouts.Grid(seed.shape, margins).scale_as_matrix(seed, targets, 1e-10, sweeps, ipf.PATIENT)
    plain = ipf.scale(GridCells(seed.shape), seed, margins, targets, max_sweeps=sweeps)

    assert quick.converged == plain.converged and len(quick.history) <= sweeps and quick.array.flags.c_contiguous
    if sweeps > 1 or not has_zeros:
        close(quick.array, plain.array, 1e-8, 0)
    close(quick.array, seed * np.exp(sum(quick.logs)) * (targets[0] > 0) * (targets[1] > 0), 1e-12, 0)


@pytest.mark.parametrize("diagonal", [1, 0])
def test_a_steep_seed_needs_no_linear_programme(diagonal):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 250))
    seed = np.exp(-60 * np.hypot(x[:, None] - x, y[:, None] - y))
    np.fill_diagonal(seed, diagonal)
    rows = rng.lognormal(5, 1, 250)

    with mock.patch.object(feasibility, "_programme", side_effect=AssertionError):
        raked = ips.ipf(seed, [rows, rows[::-1]])
    assert raked.status == "converged" and raked.iterations < 200
    close(raked.values.sum(axis=1), rows, 1e-10, 0)
    close(raked.values, seed * np.outer(*raked.multipliers), 1e-12, 0)


def test_multipliers_that_run_out_of_range_are_given_up():
    with np.errstate(all="ignore"):
        assert matrix.scale_matrix(np.eye(2), np.array([1, 1e9]), np.array([1e9, 1]), 1e-10, 1000, (30, 0.1)) is None


@given(st.integers(0, 10**6))
def test_contraction_is_the_margin_of_the_product(number):
    rng = np.random.default_rng(number)
    shape = tuple(rng.permutation([1, 2, 3, 9, 8]).tolist())
    values = rng.random(shape)

    def some_axes():
        return tuple(axis for axis in range(5) if rng.random() < 0.6)

    factors = [rng.random(margin_shape(shape, some_axes())) for _ in range(2)] + [rng.random([1] * 5)]
    for axes in (some_axes(), tuple(range(5))):
        close(
            contraction.contracted(values, factors, axes), sum_to(values * factors[0] * factors[1] * factors[2], axes)
        )


@pytest.mark.parametrize("size", [1.0, 1e-200])
def test_a_contracted_run_is_the_run_that_writes_the_table(size, monkeypatch):
    seed, truth = np.random.default_rng(0).lognormal(size=(2, 40, 36, 8, 9))
    seed *= size  # The multipliers of a tiny seed cannot wait for the end of the run.
    truth[3, 5] = 0
    margins, before = list(combinations(range(4), 2)), seed.copy()
    arguments = GridCells(seed.shape), seed, margins, [sum_to(truth, axes) for axes in margins]
    plain = ipf.scale(*arguments)

    monkeypatch.setattr(ipf, "_LARGE", 0)
    monkeypatch.setattr(contraction._KERNEL, "steps", np.inf)
    with mock.patch.object(contraction, "contracted", side_effect=contraction.contracted) as passes:
        quick = ipf.scale(*arguments)
    assert quick.converged and len(quick.history) == len(plain.history) and np.array_equal(seed, before)
    assert passes.call_count > (len(quick.history) if size == 1 else 1)
    close(quick.array, plain.array, 1e-9, 0)


@pytest.mark.parametrize(("rest", "status"), [(4.001, "converged"), (4, "boundary"), (3.999, "infeasible")])
def test_few_zeros_still_get_a_verdict_where_they_could_bind(rest, status):
    with warnings.catch_warnings(action="ignore"):
        assert ips.ipf(1 - np.eye(3), [[4, rest / 2, rest / 2], [4, rest / 2, rest / 2]]).status == status
