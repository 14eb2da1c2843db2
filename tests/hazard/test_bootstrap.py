"""The parametric bootstrap of goodness of fit, and the note that points to it."""

from itertools import product
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ipfsurv as ips
from ipfsurv.hazard import bootstrap
from ipfsurv.results.protocols import internals
from tests.helpers import close, cube_of, quiet, simulated
from tests.oracle.checks import CHECKS, ROWS, counts_of, cube, standard, table

R = CHECKS["bootstrap"]
RECORDS = {"time": "t", "event": "e", "breaks": [0, 2, 5, 12]}


def statistics(fit):
    return [fit.g2, fit.pearson, fit.freeman_tukey]


def note(fit):
    return " ".join(bootstrap.sparse_note(internals(fit)))


def test_p_values_agree_with_those_of_r_within_their_errors():
    with quiet():
        test = ips.fit(counts_of(R["table"]), ".^2").bootstrap_test(4999)
    close(test.table["statistic"], R["statistics"], 1e-7)
    found = np.array([test.p_value, test.pearson_p_value, test.freeman_tukey_p_value])
    assert np.all(np.abs(found - R["p_values"]) < 3 * test.table["monte_carlo_se"] * np.sqrt(1 + 5000 / 20000))
    close(test.monte_carlo_se, np.sqrt(test.p_value * (1 - test.p_value) / 4999))


def test_the_tables_that_r_drew_get_the_statistics_that_it_found():
    draws = np.reshape(R["draws"], (30, 2, 3, 2)).transpose(0, 3, 2, 1).reshape(30, -1).T.astype(float)
    with quiet():
        fit = ips.fit(counts_of(R["table"]), ".^2")
    with mock.patch.object(bootstrap, "_drawn", return_value=iter([draws[fit.expected.values.ravel() > 0]])):
        close(fit.bootstrap_test(30).simulated, R["simulated"], 1e-7)


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("model", ["time + match*donor", ".^2", "time*score(match) + time*donor"])
def test_replicates_are_the_fits_of_poisson_draws(kidney, model, together):
    with quiet(), mock.patch.object(bootstrap, "_MOST_CELLS_TOGETHER", 1000 * together):
        fit = ips.fit(kidney, model)
        draws = np.random.default_rng(3).poisson(fit.expected, (4, *fit.expected.shape))
        wanted = [statistics(ips.fit(kidney.assign(deaths=fit.expected.copy(data=d)), model)) for d in draws]
        close(fit.bootstrap_test(4, seed=3).simulated, wanted)


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("risk", ["exponential", "excess"])
def test_grouped_rows_keep_their_covariates_and_standard(risk, together):
    options = {"deaths": "deaths", "exposure": "years", "standard": standard(), "risk": risk}
    fit = ips.fit(ROWS, "g + dose", **options)
    draws = np.random.default_rng(0).poisson(fit.expected, (3, len(ROWS)))
    wanted = [statistics(ips.fit(ROWS.assign(deaths=deaths), "g + dose", **options)) for deaths in draws]
    with mock.patch.object(bootstrap, "_MOST_CELLS_TOGETHER", 1000 * together):
        close(fit.bootstrap_test(3).simulated, wanted)


@pytest.mark.parametrize("word", ["diag", "symm"])
def test_square_tables_keep_their_total(word):
    counts, model = table("mobility").T // 8 + 1, f"origin + destination + {word}(origin, destination)"
    with quiet():
        fit = ips.fit(counts, model)
        draws = np.random.default_rng(0).multinomial(counts.sum(), (fit.expected / counts.sum()).values.ravel(), 4)
        wanted = [statistics(ips.fit(counts.copy(data=draw.reshape(8, 8)), model)) for draw in draws]
    close(fit.bootstrap_test(4).simulated, wanted)


def test_ties_count_as_they_do_in_a_list_of_every_table():
    """Of the 35 tables of four counts, the two with all on one diagonal, evenly, tie for the largest G²."""
    tables = [cells for cells in product(range(5), repeat=4) if sum(cells) == 4]
    exact = sum(stats.multinomial.pmf(t, 4, [0.25] * 4) for t in tables if t in [(2, 0, 0, 2), (0, 2, 2, 0)])
    test = ips.fit(xr.DataArray([[2, 0], [0, 2]], dims=["a", "b"]), "a + b").bootstrap_test(19999)
    assert test.sampling == "multinomial"
    assert abs(test.p_value - exact) < 3 * test.monte_carlo_se


def test_a_true_model_is_rejected_as_often_as_it_should_be():
    rng, exposure = np.random.default_rng(0), np.linspace(0.5, 2.5, 60).reshape(6, 10)
    with quiet():
        fits = [ips.fit(cube_of(rng.poisson(exposure), exposure), "a + b") for _ in range(100)]
    assert stats.kstest([fit.bootstrap_test(99, seed=i).p_value for i, fit in enumerate(fits)], "uniform").pvalue > 0.05
    assert stats.kstest([fit.p_value for fit in fits], "uniform").pvalue < 1e-4


def test_the_seed_alone_decides_the_result():
    fit = ips.fit(cube(), "age + g")
    first = fit.bootstrap_test(50, seed=1).simulated
    with mock.patch.object(bootstrap, "_CELLS_AT_A_TIME", 200):
        close(fit.bootstrap_test(50, seed=1).simulated, first)
    close(ips.fit(cube().transpose("h", "age", "g"), "age + g").bootstrap_test(50, seed=1).simulated, first)
    assert not np.allclose(fit.bootstrap_test(50, seed=2).simulated, first)


def test_the_least_p_value_is_explained():
    test = ips.fit(table("hair_eye"), ".").bootstrap_test(99)
    assert test.p_value == 0.01
    assert "no p-value is below 1/100" in repr(test)


def test_replicates_that_do_not_converge_are_left_out_aloud():
    fit = ips.fit(cube(), "g + h", standard=standard(), risk="excess")
    refits = [np.full(24, np.nan), *[fit.expected.values.ravel()] * 2]
    with (
        mock.patch("ipfsurv.hazard.fitted_cells.FittedCells.refit", side_effect=refits),
        pytest.warns(ips.ConvergenceWarning, match="1 of 3 replicates"),
    ):
        assert fit.bootstrap_test(3).replicates == 2


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        ("t + g", {"amounts": "w"}, "not counts"),
        ("t + g", {"dispersion": "pearson"}, "not Poisson"),
        ("t + g", {"cluster": "w"}, "cluster="),
        ("t + g", {"breaks": "deaths"}, "list of breaks"),
        ("t + g", {"weights": "share"}, "fractions"),
        ("t*g", {}, "no degrees of freedom"),
        ("t + x", {}, "only for a table"),
    ],
)
def test_it_is_refused_where_it_has_no_meaning(model, options, reason):
    with quiet():
        fit = ips.fit(simulated(np.random.default_rng(0), 60).assign(share=0.7), model, **RECORDS | options)
    with pytest.raises(ips.ModelError, match=reason):
        fit.bootstrap_test()
    assert "bootstrap" not in note(fit)


@pytest.mark.parametrize("options", [{"replicates": 0}, {"replicates": 9.5}, {"replicates": True}, {"seed": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(ips.ModelError, match=f"{next(iter(options))} must be a whole number"):
        ips.fit(cube(), "g").bootstrap_test(**options)


@pytest.mark.parametrize(
    ("expected", "words"),
    [([2, 6, 6, 6, 6], ""), ([2, 2, 6, 6, 6], "below 5 in 2 of 5 cells, so"), ([0.5, 7.5, 6, 6, 6], "below 1 in 1,")],
)
def test_the_note_follows_cochrans_rule(expected, words):
    found = note(ips.fit(cube_of([sum(expected) - 20, 5, 5, 5, 5], expected), "1"))
    assert words in found
    assert ("bootstrap_test()" in found) == bool(words)


def test_the_summary_says_how_the_tables_were_drawn():
    with_exposure = repr(ips.fit(cube(), "g").bootstrap_test(9))
    assert "Poisson counts with the same exposure" in with_exposure and "holds exposure fixed" in with_exposure

    without = repr(ips.fit(table("hair_eye"), ".").bootstrap_test(9))
    assert "multinomial, with its total" in without and "holds exposure fixed" not in without


def test_the_p_values_that_it_replaces_are_those_of_chi_square():
    fit = ips.fit(cube(), "age + g")
    wanted = stats.chi2.sf(statistics(fit), fit.df)
    close(fit.bootstrap_test(9).table["chi_square_p_value"], wanted, absolute=0)


def test_a_fit_that_has_not_converged_is_refused():
    with pytest.warns(ips.ConvergenceWarning):
        fit = ips.fit(cube(), ".^2", max_iterations=1)
    with pytest.raises(ips.ModelError, match="has not converged"):
        fit.bootstrap_test(9)


def test_there_is_no_p_value_if_no_replicate_converges():
    fit = ips.fit(cube(), "g + h", standard=standard(), risk="excess")
    with (
        mock.patch("ipfsurv.hazard.fitted_cells.FittedCells.refit", return_value=np.full(24, np.nan)),
        pytest.warns(ips.ConvergenceWarning, match="2 of 2 replicates"),
    ):
        assert np.isnan(fit.bootstrap_test(2).p_value)
