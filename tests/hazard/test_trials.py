"""The quick fits of a search agree with full fits, and are used only where they apply."""

import numpy as np
import pytest

import ipfsurv as ips
from ipfsurv.hazard import trials
from ipfsurv.results.protocols import internals
from tests.helpers import close, cube_of

RNG = np.random.default_rng(0)
EXPOSURE = RNG.uniform(5, 15, (3, 3, 4))
EXPOSURE[0, 1, 2] = 0
CUBE = cube_of(RNG.poisson(2 * EXPOSURE), EXPOSURE)


def trial_and_full(model):
    full = internals(ips.fit(CUBE, model))
    return internals(ips.fit(CUBE, "a")).trial(full.formula), full


@pytest.mark.parametrize(
    ("model", "is_quick"),
    [("1", True), ("a + c", True), ("a*b + b*c", True), ("a + score(c)", False), ("a + b + diag(a, b)", False)],
)
def test_a_trial_has_the_statistics_of_the_full_fit(model, is_quick):
    trial, full = trial_and_full(model)
    assert isinstance(trial, trials.InteriorTrial) == is_quick
    assert trial.goodness_of_fit() == pytest.approx(full.goodness_of_fit())
    close([trial.loglik, trial.deaths, trial.n_parameters], [full.loglik, full.deaths, full.n_parameters])


@pytest.mark.parametrize(("spare", "is_quick"), [(0, True), (-1, False)])
def test_too_much_work_is_left_to_the_full_fit(monkeypatch, spare, is_quick):
    monkeypatch.setattr(trials, "_MOST_WORK", 35 * 12**2 + spare)
    trial, _ = trial_and_full("a*c")
    assert isinstance(trial, trials.InteriorTrial) == is_quick
