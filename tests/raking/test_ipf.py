import numpy as np
import pytest
import xarray as xr
from hypothesis import given

import ipfsurv as ips
from ipfsurv import testing
from tests.helpers import close, cube_of


def table(values):
    return cube_of(values).deaths


def margin(values, dim):
    return xr.DataArray(values, {dim: range(len(values))})


@given(testing.raking_problems(min_dims=3, sparsity=0))
def test_meets_shuffled_margins_and_keeps_the_seeds_highest_interaction(problem):
    seed, targets = problem
    margins = [target.T.sortby(target.dims[0], ascending=False) for target in targets]
    before = [array.copy() for array in (seed, *margins)]
    raked = ips.ipf(seed, margins)
    assert raked.converged and len(raked.history) == raked.iterations and (raked.errors["relative"] <= 1e-10).all()
    for target in targets:
        close(raked.table.sum([dim for dim in "abc" if dim not in target.dims]).transpose(*target.dims), target, 1e-10)
    close(np.log(raked.table / seed).diff("a").diff("b").diff("c"), 0)
    assert all(a.identical(b) for a, b in zip(before, (seed, *margins), strict=True))


def test_a_seed_that_fits_comes_back_unchanged():
    seed = table(np.random.default_rng(0).random((3, 4)))
    raked = ips.ipf(seed, [seed.sum("a"), seed.sum("b"), seed.sum()])
    assert raked.table.identical(seed) and raked.iterations == 0 and raked.converged


@pytest.mark.parametrize("size", [10, 10**13])
def test_margins_that_disagree_by_one(size):
    margins = [margin([size, size], "a"), margin([size, size + 1], "b")]
    with pytest.raises(ips.DataError, match=r"margin 1 \(a\) and margin 2 \(b\) disagree in total.*gap of 1\b"):
        ips.ipf(table(np.ones((2, 2))), margins)
    raked = ips.ipf(table(np.ones((2, 2))), margins, rescale=True)
    close(raked.table.sum("b"), [size, size])
    assert raked.converged


def test_overlapping_margins_that_disagree_in_a_cell():
    margins = [table([[1, 2], [3, 4]]), table([[3, 2], [1, 4]]).rename(a="b", b="c")]
    with pytest.raises(ips.DataError, match=r"at \(b=0\): 4 against 5"):
        ips.ipf(table(np.ones((2, 2, 2))), margins)
    assert ips.ipf(table(np.ones((2, 2, 2))), margins, rescale=True).converged


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        ([margin([1, 1], "a")], r"\(a=1\) is 1, but every cell"),
        ([margin([1], "a")], "no target for a=1"),
        ([margin([1, 0, 2], "a")], "no level 2"),
        ([margin([1, 0], "aa")], "Did you mean 'a'"),
        ([xr.DataArray([1, 0], dims="a")], "Label both"),
        ([margin([-1, 0], "a")], r"is -1 at \(a=0\)"),
        ([margin([np.nan, 0], "a")], "is nan"),
        ([np.ones(2)], "xarray.DataArray"),
    ],
)
def test_bad_margins(margins, message):
    with pytest.raises(ips.DataError, match=message):
        ips.ipf(table([[1, 1], [0, 0]]), margins)


@pytest.mark.parametrize("seed", [np.eye(2), [[1, 1], [0, 1]]])
def test_an_infeasible_problem_is_not_converged(seed):
    with pytest.warns(ips.ConvergenceWarning, match="not met"):
        raked = ips.ipf(table(seed), [margin([1, 9], "a"), margin([5, 5], "b")])
    assert not raked.converged and np.isfinite(raked.table).all() and raked.errors["absolute"].max() > 1
