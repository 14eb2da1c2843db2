"""ipfsurv.testing catches a bug in a home-made IPF, and shrinks it to a table that can be checked by hand."""

import xarray as xr
from hypothesis import Phase, given, settings

from ipfsurv import testing


def my_ipf(seed: xr.DataArray, margins: list[xr.DataArray]) -> xr.DataArray:
    """The bug: a small constant, added to avoid dividing by zero, also fills the zeros of the seed."""
    table = seed.values + 1e-6
    for _ in range(300):
        for margin in margins:
            others = tuple(axis for axis, dim in enumerate(seed.dims) if dim not in margin.dims)
            sums = table.sum(others, keepdims=True)
            table = table * margin.values.reshape(sums.shape) / sums.clip(1e-300)
    return seed.copy(data=table)


@given(testing.raking_problems("interior", max_dims=2))
@settings(
    derandomize=True, database=None, deadline=None, phases=[Phase.generate, Phase.shrink], report_multiple_bugs=False
)
def test_my_ipf(problem: tuple[xr.DataArray, list[xr.DataArray]]) -> None:
    seed, margins = problem
    table = my_ipf(seed, margins)
    tried.append(seed)
    testing.assert_interactions_kept(table, seed, margins)
    testing.assert_margins_match(table, margins)


tried = []
try:
    test_my_ipf()
except AssertionError as error:
    print(f"Caught: {error}\nThe smallest seed that shows it has {tried[-1].size} cells:\n{tried[-1].values}")
