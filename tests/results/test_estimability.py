"""A number that the data do not determine is NaN, and one that they do is the same however the model is written."""

from functools import partial
from itertools import permutations
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from tests.helpers import close, cube_of, gradient, quiet, simulated

COLUMNS = {"time": "t", "event": "e"}
FITTERS = {
    "cox": partial(ips.cox, **COLUMNS),
    "linear cox": partial(ips.cox, **COLUMNS, risk="linear"),
    "fit": partial(ips.fit, **COLUMNS, breaks=[0, 2, 13]),
}


def curves_and_quantiles(fit, at):
    found = [fit.curves([1, 3], at=at), fit.quantile(0.2, at=at)]
    found += [fit.restricted_mean(3, at=at)] if isinstance(fit, ips.HazardFit) else []
    return np.concatenate([part.to_dataarray().values.ravel() for part in found])


@pytest.mark.parametrize("fitter", FITTERS.values(), ids=FITTERS)
@pytest.mark.parametrize("model", ["x + z + copy", "copy + z + x"])
def test_an_aliased_column(fitter, model):
    records = simulated(np.random.default_rng(3)).eval("x = 1 * (x > 0)").eval("z = 1 * (z > 0)")
    with pytest.warns(ips.EstimateWarning, match="Aliased"):
        fit = fitter(records.assign(copy=records.x / 3 + records.z), model)
    plain, origin = fitter(records, "x + z"), {"x": 0, "z": 0, "copy": 0}
    together, apart = {"x": 1, "z": 1, "copy": 4 / 3}, {"x": 1, "z": 1, "copy": 1}
    close(fit.hazard_ratio(together, origin), plain.hazard_ratio({"x": 1, "z": 1}, {"x": 0, "z": 0}), 1e-6)
    close(curves_and_quantiles(fit, together), curves_and_quantiles(plain, together), 1e-6)
    with pytest.warns(ips.EstimateWarning, match="separate effects are unknown"):
        assert fit.hazard_ratio(apart, origin).isna().all() and np.isnan(curves_and_quantiles(fit, apart)).all()


def test_an_aliased_score_leaves_an_empty_cell_unknown():
    with quiet():
        fit = ips.fit(cube_of(np.diag([3, 5, 9]), np.eye(3)), "score(a) + score(b)")
        assert np.isnan(fit.hazard_ratio({"b": 1}, {"b": 0})["ratio"]) and np.isnan(fit.u_terms["b"][0])
    assert np.array_equal(np.isfinite(fit.hazard), np.eye(3, dtype=bool))


@pytest.mark.parametrize("model", ["x + y", "x + C(y)"])
def test_a_covariate_that_the_strata_determine(model):
    records = simulated(np.random.default_rng(0))
    records["y"] = records.h.map({"u": 1, "v": 0})
    with quiet():
        fit = ips.cox(records, model, **COLUMNS, strata="h")
        found = fit.survival([2], at={"x": 0, "y": 1}).squeeze()
    close(found.sel(h="u"), ips.cox(records, "x", **COLUMNS, strata="h").survival([2], at={"x": 0, "h": "u"}).item())
    assert np.isnan(found.sel(h="v")) and fit.residuals("dfbeta").iloc[:, 1].isna().all()
    assert np.isnan(fit.proportional_hazards_test()["statistic"].iloc[1])


@pytest.mark.parametrize("risk", ["exponential", "linear"])
def test_curves_of_a_monotone_fit_are_its_limit(risk):
    records = pd.DataFrame({"t": [1, 2, 3, 4, 5], "e": 1, "x": [1, 1, 0, 0, 0]})
    with pytest.warns(ips.EstimateWarning, match="Infinite"):
        fit = ips.cox(records, "x", **COLUMNS, risk=risk)
    close(fit.cumulative_hazard([2, 3], at={"x": [0, 1]}), [[0, 1 / 3], [1.5, np.inf]], 1e-5)
    assert fit.hazard_ratio({"x": 1}, {"x": 0})["ratio"] == np.inf


@pytest.mark.parametrize("model", ["x + z", "z + x"])
def test_too_few_clusters_for_a_joint_test(model):
    fit = ips.cox(simulated(np.random.default_rng(0)), model, **COLUMNS, cluster="h")
    with pytest.warns(ips.EstimateWarning, match="2 clusters do not vary enough"):
        assert fit.tests()["statistic"].isna().tolist() == [False, True, True]
    assert "do not vary enough" in repr(fit)


def test_a_robust_error_that_is_zero_by_construction():
    with pytest.warns(ips.EstimateWarning, match=r"Too few clusters inform .*'h\[v\]'"):
        fit = FITTERS["fit"](simulated(np.random.default_rng(0)), "h", cluster="h")
    assert fit.coefficients().loc["h[v]", ["se", "p_value", "lower"]].isna().all()


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("model", ["x + z", "x + x:log(t)", "1"])
def test_robust_curves_equal_the_infinitesimal_jackknife(ties, model):
    rng = np.random.default_rng(0)
    records = simulated(rng, 60, grain=0.5).assign(id=rng.integers(0, 7, 60))
    options, at = (
        COLUMNS | {"entry": "entry", "strata": "h", "weights": "w", "robust": False, "ties": ties},
        {"x": 0.5, "z": 1},
    )

    def cumulative(logs):
        weighted = records.assign(w=records.w * np.exp(logs[records.id]))
        return ips.cox(weighted, model, **options).cumulative_hazard([1, 2.5, 4], at=at).values

    wanted = np.sqrt((gradient(cumulative, np.zeros(7), 1e-3) ** 2).sum(axis=-1))
    for limits in ({"_ONE_SCALE": 250}, {"_ONE_SCALE": -1, "_ENTRIES_AT_ONCE": 500}):
        with mock.patch.multiple("ipfsurv.solvers.cox.partial", **limits):
            robust = ips.cox(records, model, **options, cluster="id")
            close(robust.curves([1, 2.5, 4], at=at)["cumulative_hazard_se"], wanted, 1e-3)


def test_the_mean_number_of_recurrent_events():
    """R: survfit(Surv(a, b, d) ~ 1, id=id, robust=TRUE)$std.chaz."""
    rows = [(0, k, k + 1, 1) for k in range(10)] + [(i, 0, 10, 0) for i in range(1, 10)]
    fit = ips.cox(pd.DataFrame(rows, columns=[*"iabd"]), "1", entry="a", time="b", event="d", cluster="i")
    close(fit.curves([10])["cumulative_hazard_se"], [0.9486833], 1e-7)


def test_a_ratio_for_each_row():
    fit = ips.fit(cube_of([[2, 8], [5, 10]]), "a*b")
    close(fit.hazard_ratio({"b": 1, "a": [0, 1]}, {"b": 0, "a": [0, 1]})["ratio"], [4, 2])
    table = fit.hazard_ratio(pd.DataFrame({"a": [0, 1], "b": 1}, ["p", "q"]), {"a": 0, "b": 0})
    close(table.loc["q"], fit.hazard_ratio({"a": 1, "b": 1}, {"a": 0, "b": 0}))
    with pytest.raises(ips.DataError, match="2 and 3 rows"):
        fit.hazard_ratio({"a": [0, 1], "b": 0}, {"a": [0, 1, 1], "b": 0})


def spline_tests(fit):
    return next(table for caption, table in fit.summary().tables.items() if caption.startswith("Splines"))


@pytest.mark.parametrize("fitter", ["cox", "fit"])
def test_a_spline_is_tested_without_the_trend_that_it_shares_with_other_terms(fitter):
    rows = simulated(np.random.default_rng(5), 400).eval("y = x + z")
    terms = ["ns(x, df=3)", "ns(z, df=3)", "poly(y, 3)"]
    with quiet():
        fits = [FITTERS[fitter](rows, " + ".join(order)) for order in permutations(terms)]
        tables = [spline_tests(fit).loc[terms] for fit in fits]

        # Written as powers, the curvature of y has coefficients of its own.
        powers = FITTERS[fitter](rows, "ns(x, df=3) + ns(z, df=3) + I(y**2) + I(y**3)")
    names = powers.coefficients().index[-2:]
    curvature = powers.coefficients().loc[names, "estimate"]
    wald = curvature @ np.linalg.solve(powers.covariance().loc[names, names], curvature)

    for table in tables:
        assert table["df"].tolist() == [2, 2, 2]
        assert set(table["note"]) == {"without its aliased part"}
        close(table["chi_square"], tables[0]["chi_square"], 1e-6)
        close(table["chi_square"].iloc[2], wald, 1e-6)
