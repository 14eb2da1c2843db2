"""The verdict of ipf, against linear programmes that share nothing with it."""

import warnings
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import ipfsurv as ips
from ipfsurv import testing
from ipfsurv.errors import show
from ipfsurv.solvers.loglinear import feasibility, layouts
from tests.helpers import close, cube_of, drawn

STATUS = {"interior": "converged", "boundary": "boundary", "infeasible": "infeasible"}


def rake(seed, margins, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ips.IpfsurvWarning)
        return ips.ipf(seed, margins, **options)


def equations(seed, margins):
    """By the name of each target: the cells of the seed that are under it, and its value."""
    cells = seed.to_series().loc[lambda values: values > 0].index.to_frame()
    found = {}
    for number, margin in enumerate(margins, 1):
        margin = margin.transpose(*(dim for dim in seed.dims if dim in margin.dims))
        for labels, target in margin.to_series().items():
            pairs = list(zip(margin.dims, np.atleast_1d(labels), strict=True))
            name = f"({', '.join(f'{dim}={show(label)}' for dim, label in pairs)})"
            found[number, name] = np.all([cells[dim] == label for dim, label in pairs], axis=0), target
    return found


def can_be_positive(rows):
    """For each cell of the seed, whether it is positive in some solution; None if there is no solution."""
    under, targets = (np.array(column, float) for column in zip(*rows, strict=True))
    n = under.shape[1]
    if linprog(np.zeros(n), A_eq=under, b_eq=targets).status == 2:
        return None
    equal, bounds = np.hstack([under, under, -targets[:, None]]), [(0, 1)] * n + [(0, None)] * (n + 1)
    return linprog(-np.r_[np.ones(n), np.zeros(n + 1)], A_eq=equal, b_eq=0 * targets, bounds=bounds).x[:n] > 0.5


def check_verdict(seed, margins):
    raked, rows = rake(seed, margins), equations(seed, margins)
    positive = can_be_positive(rows.values())
    assert np.isfinite(raked.table).all() and raked.converged == (positive is not None) and "Outcome" in repr(raked)
    if positive is None:
        assert raked.status == "infeasible"
        for _, conflict in raked.conflicts.groupby("conflict"):
            named = [rows[int(row.margin.split()[1]), row.cell] for row in conflict.itertuples()]
            assert can_be_positive(named) is None
        return raked
    assert raked.status == ("converged" if positive.all() else "boundary")
    assert np.array_equal(raked.forced_zeros, np.argwhere(seed.values > 0)[~positive])
    testing.assert_margins_match(raked.table, margins, tolerance=1e-10)
    return raked


@pytest.mark.parametrize("kind", STATUS)
@given(st.data())
@settings(max_examples=20)
def test_the_verdict_is_that_of_a_linear_programme(kind, data):
    seed, margins = data.draw(testing.raking_problems(kind, max_dims=4, max_levels=3, sparsity=0.3))
    raked = check_verdict(seed, margins)
    assert raked.status == STATUS[kind]
    if raked.converged:
        testing.assert_interactions_kept(raked.table, seed, margins)


@given(drawn((3, 3, 3), 1, 2, 5, 1, 0), drawn((3, 3, 3), 1, 0, 0, 7, 10**6))
@settings(max_examples=25)
def test_any_sparse_problem_in_zones(seed, truth):
    seed, truth = cube_of(seed).deaths, cube_of(truth).deaths
    seed[0, 0, 0] = 1
    check_verdict(seed, [truth.sum("b"), truth.sum("c")])


@pytest.mark.parametrize("kind", ["interior", "boundary"])
@given(st.data())
@settings(max_examples=12)
def test_no_finite_seed_overflows_or_changes_the_verdict(kind, data):
    seed, margins = data.draw(testing.raking_problems(kind, max_levels=3))
    extreme = (seed > 0) * data.draw(drawn(seed.shape, 1e308, 1, 5e-324, 1e-300, 1e-40, 1e150))
    assert check_verdict(extreme, margins).status == STATUS[kind]


@pytest.mark.parametrize(
    ("seed", "by_a", "by_the_rest"),
    [
        ([[[0, 0, 0], [5e-324, 0, 1e150]], [[1, 1e308, 0], [1e308, 1e150, 1e-40]]], [30, 19], [[25, 9, 0], [7, 0, 8]]),
        ([[0, 1e308, 0], [1e308, 1, 5e-324]], [9, 3], [4, 8, 0]),
    ],
)
def test_no_finite_seed_hides_that_there_is_no_solution(seed, by_a, by_the_rest):
    margins = [cube_of(by_a).deaths, cube_of(by_the_rest, dims="bc").deaths]
    with mock.patch.object(layouts.Grid, "scale", autospec=True, side_effect=layouts.Grid.scale) as runs:
        assert check_verdict(cube_of(seed).deaths, margins).status == "infeasible"
    assert runs.call_count <= 2  # with no block left to solve, the seed is not brought in by steps


@pytest.mark.parametrize("scale", [1e-320, 1e308])
def test_the_scale_of_the_seed_is_immaterial(scale):
    seed, margins = (
        cube_of([[1, 0.5], [0.25, 1]]).deaths,
        [cube_of([10, 20]).deaths, cube_of([15, 15], dims="b").deaths],
    )
    close(ips.ipf(seed * scale, margins).table, ips.ipf(seed, margins).table)


@pytest.mark.parametrize("kind", ["boundary", "infeasible"])
@given(st.data())
@settings(max_examples=10)
def test_taking_in_cells_as_they_matter_gives_the_same_verdict(kind, data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(feasibility, "_CELLS_AT_ONCE", 1)
        patch.setattr(feasibility, "_CELLS_FOR_A_TARGET", 1)
        check_verdict(*data.draw(testing.raking_problems(kind, min_levels=3, max_levels=5)))


@pytest.mark.parametrize(("gap", "status"), [(1e-7, "converged"), (0, "boundary"), (-1e-7, "infeasible")])
def test_either_side_of_the_boundary(gap, status):
    margins = [cube_of([1, 5]).deaths, cube_of([5 - gap, 1 + gap], dims="b").deaths]
    raked = rake(cube_of([[0, 2], [1, 1]]).deaths, margins)
    assert raked.status == status
    if raked.converged:
        close(raked.table, [[0, 1], [5 - gap, gap]], 1e-9)


def test_a_limit_is_warned_of_unless_a_target_of_zero_asks_for_it():
    seed = cube_of([[0, 2], [1, 1]]).deaths
    with pytest.warns(ips.EstimateWarning, match="zero in 1 cell .*a=1, b=1"):
        ips.ipf(seed, [cube_of([1, 5]).deaths, cube_of([5, 1], dims="b").deaths])
    assert ips.ipf(seed, [cube_of([0, 5]).deaths, cube_of([4, 1], dims="b").deaths]).status == "boundary"


@pytest.mark.parametrize("bad", [([189, 3], [46, 146]), ([5, 0], [0, 5])])
def test_one_bad_zone_is_named_and_the_rest_are_raked(bad):
    seed = xr.DataArray(np.tile([[1.0, 0], [1, 1]], (200, 1, 1)), dims=["zone", "a", "b"])
    truth = seed * np.random.default_rng(0).integers(20, 200, seed.shape)
    rows, columns = truth.sum("b"), truth.sum("a")
    rows[7], columns[7] = bad
    with pytest.warns(ips.ConvergenceWarning, match="zone=7"):
        raked = ips.ipf(seed, [rows, columns, rows.sum()])
    assert raked.status == "infeasible" and raked.conflicts["cell"].str.contains("zone=7,").all()
    close(raked.table.drop_isel(zone=7), truth.drop_isel(zone=7))


def test_running_out_of_iterations_proves_nothing():
    with pytest.warns(ips.ConvergenceWarning, match="Raise max_iterations"):
        margins = [cube_of([1, 5]).deaths, cube_of([4, 2], dims="b").deaths]
        raked = ips.ipf(cube_of([[9, 1], [1, 9]]).deaths, margins, max_iterations=1)
    assert (raked.status, raked.iterations) == ("iteration limit", 1)


def test_what_rescaling_cannot_mend():
    margins = [cube_of([[1, 2], [3, 0]]).deaths, cube_of([[1, 2], [0, 0]], dims="ac").deaths]
    with pytest.raises(ips.DataError, match=r"at \(a=1\).*keep rescaling from mending"):
        ips.ipf(cube_of(np.ones((2, 2, 2))).deaths, margins, rescale=True)
