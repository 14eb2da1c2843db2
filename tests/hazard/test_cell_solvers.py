"""The parts of the log-linear solvers that fits of ordinary size do not reach."""

from dataclasses import replace

import numpy as np

from ipfsurv.solvers.loglinear import replicates
from ipfsurv.solvers.loglinear.cells import ListedCells
from ipfsurv.solvers.loglinear.design import CellDesign
from ipfsurv.solvers.loglinear.small import fit_interior
from ipfsurv.solvers.loglinear.support import Support
from ipfsurv.solvers.regression.information import Information
from tests.helpers import close

PAIRS = [(0, 1), (0, 2), (1, 2)]


def test_the_information_of_listed_cells_is_that_of_their_rows(monkeypatch):
    monkeypatch.setattr(CellDesign, "is_small", False)
    shape = (3, 3, 3)
    listed = ListedCells(shape, np.unravel_index(np.arange(1, 27), shape))
    model = replace(CellDesign.of_margins(shape, PAIRS), cells=listed)
    weights = np.random.default_rng(0).uniform(1, 2, 26)

    rows = next(model.rows(np.arange(26)))[1].toarray()
    product = Information.of(model.gram(weights)).apply_inverse(rows.T * weights @ rows)
    close(product, np.eye(model.design.width))


def test_ipf_sets_aside_falling_cells_to_find_those_that_can_be_positive():
    occupied = np.ones((2, 2, 3), bool)
    occupied[0, 0, :2] = occupied[1, 1, 2] = False
    support = Support(CellDesign.of_margins(occupied.shape, PAIRS), np.ones(occupied.shape, bool))
    assert np.array_equal(support._surely_positive(occupied), occupied)


def test_the_dense_fit_declines_what_is_aliased_or_out_of_range():
    ones, deaths = np.ones(3), np.array([2.0, 4.0, 8.0])
    columns = np.array([ones, [0, 1, 2]])
    close(fit_interior(columns, deaths, ones, deaths + 1), deaths, 1e-6)
    assert fit_interior(columns[[0, 1, 1]], deaths, ones, deaths) is None
    assert fit_interior(columns, 1e4 * deaths, ones, ones) is None


def test_a_step_is_halved_only_in_the_tables_where_it_overshoots():
    deaths, fitted = np.full((1, 3), 2.0), np.ones((1, 3))
    change = replicates._uphill(deaths, fitted, np.array([[0.5, 4.0, np.nan]]))
    close(change, [[0.5, 1, 0]])
