"""The kit catches faults in small examples, and names them."""

import numpy as np
import pytest
from hypothesis import find, given, settings

import ipfsurv as ips
from ipfsurv import testing
from tests.helpers import cube_of

SEED = cube_of([[1, 2, 0], [3, 4, 5], [2, 1, 1]]).deaths
MARGINS = [cube_of([4, 9, 7]).deaths, cube_of([8, 6, 6], dims="b").deaths]
RAKED = ips.ipf(SEED, MARGINS).table


def changed(*moves):
    table = RAKED.copy()
    for cell, amount in moves:
        table[cell] += amount
    return table


def round_a_square(a, b, amount):
    """Keeps both margins."""
    return changed(((a, b), amount), ((1, b), -amount), ((1, 0), amount), ((a, 0), -amount))


def test_a_missed_margin_is_named():
    testing.assert_margins_match(RAKED.T.sortby("a", ascending=False), MARGINS)
    with pytest.raises(AssertionError, match=r"margin 1 \(a\) the worst cell is \(a=0\).* 4.5.*target is 4\."):
        testing.assert_margins_match(changed(((0, 1), 0.5), ((1, 1), -0.5)), MARGINS)


@pytest.mark.parametrize("value", [np.nan, np.inf, -9])
def test_a_table_that_is_no_table(value):
    with pytest.raises(AssertionError, match=r"at \(a=2, b=1\)"):
        testing.assert_margins_match(changed(((2, 1), value)), MARGINS)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (round_a_square(2, 2, 1e-5), "not the seed times a multiplier"),
        (round_a_square(0, 2, 0.5), r"The seed is 0 at \(a=0, b=2\)"),
        (round_a_square(2, 1, -RAKED.values[2, 1]), r"The table is 0 at \(a=2, b=1\)"),
    ],
)
def test_the_right_margins_are_not_enough(table, message):
    testing.assert_margins_match(table, MARGINS)
    testing.assert_interactions_kept(RAKED, SEED.T, MARGINS)
    with pytest.raises(AssertionError, match=message):
        testing.assert_interactions_kept(table, SEED, MARGINS)


def test_an_array_is_not_set_against_named_margins_by_position():
    testing.assert_interactions_kept(RAKED.values, SEED, MARGINS[::-1])
    with pytest.raises(ips.DataError, match="plain array"):
        testing.assert_margins_match(RAKED.values, MARGINS[::-1])


def test_a_faulty_ipf_shrinks_to_four_cells():
    def one_sweep_fails(problem):
        table, margins = problem
        for margin in margins:
            table = (table * margin / table.sum([dim for dim in table.dims if dim not in margin.dims])).fillna(0)
        try:
            testing.assert_margins_match(table, margins)
        except AssertionError:
            return True
        return False

    assert (
        find(testing.raking_problems(max_levels=5), one_sweep_fails, settings=settings(max_examples=200))[0].size == 4
    )


@given(testing.cubes(min_dims=2, max_dims=2, min_levels=3, max_levels=3, max_deaths=2, sparsity=0, unexposed=0.5))
def test_cubes_follow_their_options(cube):
    assert cube.deaths.shape == (3, 3) and cube.deaths.max() in (1, 2)
    assert np.array_equal(cube.deaths > 0, cube.exposure > 0)


@given(testing.records(min_size=2, max_size=5, max_time=3, censoring=0))
def test_records_follow_their_options(rows):
    assert 2 <= len(rows) <= 5 and rows.event.all() and (rows.entry < rows.time).all() and rows.time.max() <= 3


@pytest.mark.parametrize("options", [{"kind": "easy"}, {"sparsity": 1}, {"min_dims": 1}, {"min_levels": 9}])
def test_options_that_make_no_sense(options):
    with pytest.raises(ips.IpfsurvError):
        testing.raking_problems(**options)
