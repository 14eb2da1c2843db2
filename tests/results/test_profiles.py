import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2, t

import ipfsurv as ips
from ipfsurv.results.protocols import internals
from ipfsurv.solvers.regression.design import Design
from tests.helpers import close, cube_of, quiet
from tests.results.cohort import R, fitted

DROP = chi2.ppf(0.95, 1) / 2
NAMES = {
    "cube": ["g[2]", "g[3]:h[1]"],
    "records": ["g[2]", "h[1]"],
    "clocks": ["x", "on[True]"],
    "standard": ["g[2]", "x"],
    "grouped": ["g[2]", "z"],
    "excess": ["h[1]", "x"],
}


def limits(fit, name, **options):
    return fit.profile_intervals(names=name, **options).loc[name, ["lower", "upper"]]


@pytest.mark.parametrize("kind", NAMES)
def test_intervals_equal_confint(kind):
    """R interpolates its profile, to about six digits."""
    close(limits(fitted(kind), NAMES[kind]), R[kind]["profile"], 1e-5, 1e-6)


@pytest.mark.parametrize("as_rows", [False, True])
def test_a_level_without_deaths_has_one_finite_limit(as_rows):
    """Given all 6 deaths, the chance that none is in the second group is (1 + ratio × 3 / 2) ** −6."""
    cube, rows = cube_of([6, 0], [2, 3]), pd.DataFrame({"a": ["0", "1"], "d": [6, 0], "e": [2, 3]})
    with pytest.warns(ips.EstimateWarning, match="boundary"):
        fit = ips.fit(rows, "a", deaths="d", exposure="e") if as_rows else ips.fit(cube, "a")
    close(limits(fit, "a[1]"), [-np.inf, np.log(np.expm1(DROP / 6) * 2 / 3)], 1e-7)


def test_a_covariate_that_separates_the_deaths_has_one_finite_limit():
    rows = pd.DataFrame({"x": [0, 1, 2.0], "d": [0, 0, 5], "e": 1.0})
    with pytest.warns(ips.EstimateWarning, match="Infinite"):
        fit = ips.fit(rows, "x", deaths="d", exposure="e")
    lower = brentq(lambda slope: 5 * np.log(1 + np.exp(-slope) + np.exp(-2 * slope)) - DROP, 0, 9)
    close(limits(fit, "x"), [lower, np.inf], 1e-7)


@pytest.mark.parametrize("deaths", [2, 4, 30])
def test_an_excess_that_could_be_zero_has_no_lower_limit(deaths):
    """The standard expects 3 deaths in each group."""

    def loglik(counts, excess):
        return counts * np.log(3 + excess) - excess

    def overshoot(log_ratio):
        def both(log):
            return -loglik(20, np.exp(log)) - loglik(deaths, np.exp(log + log_ratio))

        best = minimize_scalar(both, bounds=(-5, 5), options={"xatol": 1e-10})
        return loglik(20, 17) + loglik(deaths, max(deaths - 3, 0)) + best.fun - DROP

    with quiet():
        fit = ips.fit(cube_of([20, deaths]), "a", standard=xr.DataArray([3.0, 3], {"a": [0, 1]}), risk="excess")
    inside = np.log(max(deaths - 3, 0.01) / 17)
    lower = brentq(overshoot, -5, inside) if deaths == 30 else -np.inf
    close(limits(fit, "a[1]"), [lower, brentq(overshoot, inside, 3)], 1e-7)


def test_dispersion_widens_the_interval_as_a_higher_level_would():
    cube = cube_of([[30, 5], [9, 20], [14, 11]])
    scaled = ips.fit(cube, "a + b", dispersion="pearson")
    level = chi2.cdf(t.ppf(0.975, scaled.df) ** 2 * scaled.dispersion / 9, 1)
    plain = ips.fit(cube.assign(deaths=cube.deaths / 9, exposure=cube.exposure / 9), "a + b")
    close(limits(scaled, "b[1]"), limits(plain, "b[1]", level=level), 1e-6)


def test_a_design_in_strata_gives_the_same(monkeypatch):
    cube, name = cube_of(np.random.default_rng(0).poisson(6, (30, 2, 3))), "b[1]:c[2]"
    wanted = limits(ips.fit(cube, "a*b + a*c + b*c"), name)
    monkeypatch.setattr(Design, "effort", property(lambda design: 1e30 if design.strata is None else 1))
    fit = ips.fit(cube, "a*b + a*c + b*c")
    assert internals(fit).coding.design.strata is not None
    close(limits(fit, name), wanted, 1e-7)


def test_clusters_have_no_likelihood():
    with pytest.raises(ips.ModelError, match="no cluster="):
        fitted("clusters").profile_intervals()
