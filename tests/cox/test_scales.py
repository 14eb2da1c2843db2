"""No shift that cancels from the partial likelihood changes a result, and only a monotone likelihood is infinite."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.special import gammaln

import ipfsurv as ips
from tests.helpers import TIES, close, quiet, simulated

COLUMNS = {"time": "t", "event": "e"}


def harmful(n):
    """Records in which a higher x is plainly a higher risk."""
    if n == 8:
        return pd.DataFrame({"t": [1, 1, 2, 3, 3, 5, 6, 8], "e": 1, "x": [3, 1, 2, 2, 0, 1, 1, 0]})
    return simulated(np.random.default_rng(1), n, grain=0.25)[["t", "e", "x"]]


def figures(fit):
    assert fit.status == "converged"
    tests = [fit.tests()["statistic"], fit.proportional_hazards_test()["statistic"], fit.concordance]
    residuals = [fit.residuals(kind) for kind in ("martingale", "score", "schoenfeld")]
    parts = [fit.coefficients()[["estimate", "se"]], fit.loglik, *tests, *residuals]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("ties", TIES)
@given(st.sampled_from([1e2, 1e4, 1e6]), st.booleans())
@settings(max_examples=6)
def test_a_shift_of_each_stratum(ties, shift, late):
    records = simulated(np.random.default_rng(0), 80, grain=0.5)
    options = COLUMNS | {"strata": "h", "offset": "off", "ties": ties, "entry": "entry" if late else None}
    apart = shift * (records.h == "u")
    plain, moved = (
        ips.cox(r, "x + z", **options) for r in (records, records.assign(x=records.x + apart, off=records.off - apart))
    )
    close(figures(moved), figures(plain), 1e-6)
    here, there = {"x": 1, "z": 0, "h": "u"}, {"x": 1 + shift, "z": 0, "h": "u", "off": -shift}
    close(moved.curves([2], at=there).to_dataarray(), plain.curves([2], at=here).to_dataarray(), 1e-5)


@given(st.sampled_from([1e3, 1e6]))
@settings(max_examples=6)
def test_a_shift_over_time(shift):
    records = simulated(np.random.default_rng(0), 60)
    early, late = records.assign(t=records.t.clip(upper=2), e=records.e * (records.t <= 2)), records[records.t > 2]
    spells = pd.concat([early.assign(entry=0.0), late.assign(entry=2.0)], ignore_index=True)
    plain = ips.cox(spells, "x + z", **COLUMNS, entry="entry")
    close(figures(ips.cox(spells, f"I(x + {shift} * entry) + z", **COLUMNS, entry="entry")), figures(plain), 1e-6)
    varying = [ips.cox(records.assign(x=records.x + move), "x + I(x*t)", **COLUMNS) for move in (0, shift)]
    close(varying[1].coefficients().iloc[:, :2], varying[0].coefficients().iloc[:, :2], 1e-6)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("n", [8, 3000])
@pytest.mark.parametrize("outlier", [999, 99_999_999])
@pytest.mark.parametrize("fate", ["never at risk", "dies first", "outlives all"])
def test_an_outlier_that_the_fit_explains_changes_nothing(ties, n, outlier, fate):
    records = harmful(n)
    row = {"never at risk": (0.1, 0, outlier), "dies first": (0.1, 1, outlier), "outlives all": (99, 0, -outlier)}[fate]
    plain, fit = (
        ips.cox(r, "x", **COLUMNS, ties=ties)
        for r in (records, pd.DataFrame([*records.values, row], columns=[*records]))
    )
    assert fit.status == plain.status == "converged"
    close([*fit.coefficients().iloc[0, :2], fit.loglik], [*plain.coefficients().iloc[0, :2], plain.loglik], 1e-6)


@pytest.mark.parametrize("outlier", [999, 99_999_999])
def test_nor_does_it_in_a_piecewise_model(outlier):
    records = harmful(8)
    more = pd.DataFrame([*records.values, (5, 0, -outlier)], columns=[*records])
    plain, fit = (ips.fit(r, "x", **COLUMNS, breaks=[0, 99]) for r in (records, more))
    assert fit.status == "converged"
    close(fit.coefficients().iloc[:, :2], plain.coefficients().iloc[:, :2], 1e-6)


@pytest.mark.parametrize("x", [[1000, 2, 1, 0], [1e7, 2, 1, 0], [3, 2, 1, -1e6], -(np.arange(500.0) ** 3)], ids=len)
@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-3}, {"start": [40]}], ids=str)
def test_a_monotone_fit_reaches_its_limit(x, options):
    with pytest.warns(ips.EstimateWarning, match="monotone"):
        fit = ips.cox(pd.DataFrame({"t": np.arange(1, len(x) + 1), "e": 1, "x": x}), "x", **COLUMNS, **options)
    assert fit.coefficients()["estimate"].item() == np.inf
    close([fit.loglik, fit.tests()["statistic"]["likelihood ratio"]], [0, 2 * gammaln(len(x) + 1)], 1e-6)


@given(
    st.lists(
        st.tuples(st.integers(1, 5), st.booleans(), *[st.sampled_from([0, 1, 2, 3, 1000])] * 2), min_size=2, max_size=7
    )
)
@settings(max_examples=150)
def test_infinite_exactly_when_some_direction_favours_every_death(rows):
    records = pd.DataFrame([(1, True, 0, 0), *rows], columns=["t", "e", "x", "z"])
    t, x = records.t.to_numpy(), records[["x", "z"]].to_numpy(float)
    leads = np.vstack([x[i] - x[t >= t[i]] for i in np.flatnonzero(records.e)])
    leads /= np.maximum(np.abs(leads).max(axis=1, keepdims=True), 1)
    monotone = linprog(-leads.sum(axis=0), A_ub=-leads, b_ub=np.zeros(len(leads)), bounds=(-1, 1)).fun < -1e-6
    with quiet():
        assert (ips.cox(records, "x + z", **COLUMNS).status == "infinite") == monotone
