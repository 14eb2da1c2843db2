from itertools import combinations, permutations
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gammaln, logsumexp

from ipfsurv.solvers.cox import discrete, partial, scaling
from ipfsurv.solvers.cox.partial import PartialLikelihood
from ipfsurv.solvers.cox.risk_sets import RiskSets
from ipfsurv.solvers.cox.spans import Spans
from ipfsurv.solvers.kernel import Kernel
from tests.helpers import TIES, close, drawn, gradient, records_with_every_column


@st.composite
def small_cases(draw):
    """Entries, exits, deaths, strata and two covariates, with many ties."""
    rows = draw(records_with_every_column(min_size=2, max_size=8, max_time=1, max_levels=2))
    died = (rows.e == 1) | (rows.index == 0)
    return *(column.to_numpy() for column in (rows.entry, rows.t, died, (rows.g == "b") * 1)), rows[
        ["x", "z"]
    ].to_numpy(copy=True)


def some_weights(data, ties, count):
    return data.draw(drawn(count, 1, 2, 0.7)) if ties in ("breslow", "efron") else np.ones(count)


def by_enumeration(ties, entry, exit, died, strata, eta):
    total = 0.0
    for time, stratum in set(zip(exit[died], strata[died], strict=True)):
        at_risk = list(np.flatnonzero((entry < time) & (exit >= time) & (strata == stratum)))
        dead = [i for i in at_risk if died[i] and exit[i] == time]
        if ties == "discrete":
            total += eta[dead].sum() - logsumexp([eta[list(some)].sum() for some in combinations(at_risk, len(dead))])
        else:
            chances = [
                sum(
                    eta[i] - np.logaddexp.reduce(eta[[j for j in at_risk if j not in order[:k]]])
                    for k, i in enumerate(order)
                )
                for order in permutations(dead)
            ]
            total += logsumexp(chances)
    return total


@pytest.mark.parametrize("ties", ["discrete", "marginal"])
@given(small_cases(), st.data())
@settings(max_examples=120)
def test_exact_methods_equal_enumeration(ties, case, data):
    entry, exit, died, strata, x = case
    beta = data.draw(drawn(2, 0, 1, -3, 15, -20, 0.3))
    likelihood = PartialLikelihood(RiskSets.of(entry, exit, died, np.ones(len(x)), strata), x, 2, ties=ties)
    close(likelihood.derivatives(beta)[0], by_enumeration(ties, entry, exit, died, strata, x @ beta), 1e-10)


@pytest.mark.parametrize("ties", ["discrete", "marginal"])
@given(small_cases(), st.data())
@settings(max_examples=150)
def test_exact_methods_equal_enumeration_however_far_apart_the_risks(ties, case, data):
    entry, exit, died, strata, x = case
    x[:, 0] = data.draw(drawn(len(x), 0, 0, 0, 60, 130, 400, 5000, -900))
    likelihood = PartialLikelihood(RiskSets.of(entry, exit, died, np.ones(len(x)), strata), x, 2, ties=ties)

    def wanted(beta):
        return by_enumeration(ties, entry, exit, died, strata, x @ beta)

    value, score, *_ = likelihood.derivatives(np.ones(2))
    close(value, wanted(np.ones(2)), 1e-10)
    close(score, gradient(wanted, np.ones(2)), 1e-5)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("few_runs", [False, True])
@given(small_cases(), st.data())
@settings(max_examples=30)
def test_run_by_run_equals_one_scale(ties, few_runs, case, data):
    entry, exit, died, strata, x = case
    weights = some_weights(data, ties, len(x))
    sets, beta = RiskSets.of(entry, exit, died, weights, strata), np.array([0.2, -0.1])
    likelihood = PartialLikelihood(
        sets, x, 2, ties=ties, linear=data.draw(st.booleans()), offset=data.draw(drawn(len(x), 0, 1, -0.6))
    )

    def everything():
        by_row = [likelihood.expected(beta), likelihood.scores(beta), likelihood.schoenfeld(beta)]
        return [*likelihood.derivatives(beta)[:4], *by_row, *likelihood.baseline(beta)]

    plain = everything()
    limits = {"_COPIES_OF_A_ROW": 0, "_COPIES_OF_ANY_DATA": 0 if few_runs else 1000}
    with mock.patch.object(partial, "_ONE_SCALE", -1), mock.patch.multiple(scaling, **limits):
        for found, wanted in zip(everything(), plain, strict=True):
            close(found, wanted, 1e-9)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("linear", [False, True])
@given(small_cases(), st.data())
@settings(max_examples=20)
def test_derivatives_pass_finite_differences(ties, linear, case, data):
    entry, exit, died, strata, x = case
    weights = some_weights(data, ties, len(x))
    sets = RiskSets.of(entry, exit, died, weights, strata)
    likelihood = PartialLikelihood(
        sets, np.abs(x), 2, ties=ties, linear=linear, offset=data.draw(drawn(len(x), 0, 1, -0.6))
    )
    beta = data.draw(drawn(2, 1, 0.1, 0.4))
    _, score, information, *_ = likelihood.derivatives(beta)
    close(score, gradient(lambda b: likelihood.derivatives(b)[0], beta), 1e-7)
    close(information, -gradient(lambda b: likelihood.derivatives(b)[1], beta), 1e-7)


@pytest.mark.parametrize(("deaths", "survivors"), [(3000, 3000), (2000, 1), (2, 5000)])
def test_thousands_of_tied_deaths(deaths, survivors):
    """With the dead at risk r and the rest at 1, both likelihoods have closed forms."""
    died, beta = np.arange(deaths + survivors) < deaths, 1.5
    sets = RiskSets.of(None, np.ones(len(died)), died, np.ones(len(died)), None)
    found = [PartialLikelihood(sets, died[:, None] * 1.0, 1, ties=t).derivatives(np.array([beta]))[0] for t in TIES[2:]]
    k = np.arange(max(deaths - survivors, 0), deaths + 1)

    def log_choose(n, r):
        return gammaln(n + 1) - gammaln(r + 1) - gammaln(n - r + 1)

    left = np.arange(1, deaths + 1) * np.exp(beta)
    subsets = logsumexp(log_choose(deaths, k) + log_choose(survivors, deaths - k) + beta * k)
    close(found, [beta * deaths - subsets, np.log(left / (left + survivors)).sum()], 1e-10)


def test_kernels_give_the_same_compiled_or_not(monkeypatch):
    x = np.random.default_rng(8).normal(size=(9, 2))
    sets = RiskSets.of(None, np.ones(9), np.arange(9) < 5, np.ones(9), None)
    subsets, answers = discrete.Subsets(sets), []
    for form in ("function", "compiled"):
        monkeypatch.setattr(Kernel, "sized", lambda self, steps, form=form: getattr(self, form))
        parts = [*subsets.moments(np.exp(x[:, 0]), x, np.ones(1)), subsets.inclusion(np.exp(x[:, 0]), np.ones((1, 1)))]
        answers.append(np.concatenate([part.ravel() for part in parts]))
    close(*answers, 1e-13)


@given(st.integers(1, 70) | st.integers(1, 20_000), st.data())
def test_spans_keep_a_tiny_risk_set_beside_a_huge_one(size, data):
    places, powers = st.integers(0, size - 1), st.integers(-60, 60)
    first, last, weights = np.transpose(data.draw(st.lists(st.tuples(places, places, powers), min_size=1, max_size=40)))
    weights, values = 10.0**weights, 10.0 ** np.resize(data.draw(st.lists(powers, min_size=1)), size)
    covers = (first[:, None] <= np.arange(size)) & (np.arange(size) <= last[:, None])
    spans = Spans(first, last, size)
    close(spans.accumulate(weights, np.ones((len(first), 1)))[:, 1], weights @ covers, 1e-13, 0)
    close(spans.gather(values), covers @ values, 1e-13, 0)
