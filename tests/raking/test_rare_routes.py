"""The routes of raking that ordinary problems do not take."""

from unittest import mock

import numpy as np
import pytest

from ipfsurv.errors import ModelError
from ipfsurv.solvers.loglinear import ipf, layouts, raking
from tests.helpers import close

ROWS_AND_COLUMNS = [(0,), (1,)]


def rake(seed, by_row, by_column, sweeps=1000):
    seed = np.array(seed, float)
    targets = [np.array(by_row, float)[:, None], np.array(by_column, float)[None]]
    return raking.rake(seed, layouts.Grid(seed.shape, ROWS_AND_COLUMNS), targets, 1e-10, sweeps)


def test_tiny_targets_do_not_hide_the_cells_that_they_need():
    raked = rake([[0, 1, 0], [1, 1, 1], [0, 1, 0]], [1e-16, 1, 1], [1e-18, 1, 1])
    close(raked.table.sum(axis=1), [1e-16, 1, 1], 1e-10, absolute=0)
    close(raked.table.sum(axis=0), [1e-18, 1, 1], 1e-10, absolute=0)


def test_without_memory_for_newton_no_cell_is_ruled_out():
    problem = ([[0, 2], [1, 1]], [1, 5], [5, 1])
    assert list(rake(*problem).forced) == [3]
    with mock.patch.object(layouts, "fits_in_memory", return_value=False):
        raked = rake(*problem)
    assert len(raked.forced) == 0
    close(raked.table, [[0, 1], [5, 0]], 1e-2)


def test_where_newton_cannot_start_the_table_of_ipf_stands():
    with (
        mock.patch.object(layouts.Grid, "sweeps_before_newton", 1),
        mock.patch.object(layouts.Grid, "newton", side_effect=ModelError("Not finite.")) as newton,
        mock.patch.object(raking, "_BRISK", (1, 0.0)),
    ):
        raked = rake([[0, 2], [1, 1]], [1, 5], [4.9, 1.1])
    assert newton.called
    close(raked.table.sum(axis=0), [4.9, 1.1])


@pytest.mark.parametrize("free", [False, True])
def test_listed_cells_are_raked_alike_with_a_multiplier_as_weights(free, monkeypatch):
    seed, truth = np.random.default_rng(0).uniform(1, 2, (2, 27))
    under = list(np.indices((3, 3, 3)).reshape(3, -1))
    wanted = [np.bincount(places, truth) for places in under]
    if free:
        wanted[1][0] = np.nan
    layout = layouts.Listed(under, wanted)

    plain = raking.rake(seed, layout, layout.targets, 1e-10, 1000)
    monkeypatch.setattr(ipf, "_LARGE", 0)
    weighted = raking.rake(seed, layout, layout.targets, 1e-10, 1000)
    close(weighted.table, plain.table)
    assert len(weighted.history) == len(plain.history)


def test_a_listed_seed_of_extreme_range_with_a_free_target():
    rows, columns = np.indices((2, 2)).reshape(2, -1)
    layout = layouts.Listed([rows, columns], [np.array([3.0, 7.0]), np.array([4.0, np.nan])])
    raked = raking.rake(np.array([1e-200, 1e-200, 1e100, 1e100]), layout, layout.targets, 1e-10, 1000)
    close(raked.table, [1.2, 1.8, 2.8, 4.2])
