"""Rates, ratios and fits by amounts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr

import ipfsurv as ips
from tests.helpers import close

AGES = np.arange(60, 80)
STANDARD = xr.DataArray(np.exp(-9.5 + 0.09 * AGES), {"age": AGES})
YEAR = {"time": "t", "event": "died", "breaks": [0, 1]}


def policies(rng, n=4000, spread=1.0):
    """The young have the larger sums."""
    age = rng.choice(AGES, n)
    lived = rng.exponential(1 / STANDARD.sel(age=age).values)
    columns = {"t": lived.clip(max=1), "died": lived < 1, "amount": rng.lognormal(14 - 0.05 * age, spread)}
    return pd.DataFrame(columns | {"age": age, "sex": rng.choice(["f", "m"], n), "why": rng.choice(["x", "y"], n)})


def cube_of(rows, **options):
    return ips.tabulate(rows, **YEAR, by=["sex", "age"], **{"amounts": "amount"} | options).sum("t", keep_attrs=True)


@pytest.fixture
def rows():
    return policies(np.random.default_rng(17))


@pytest.mark.parametrize("cause", [None, "why"])
def test_equal_amounts_give_the_results_by_lives(rows, cause):
    lives, money = (cube_of(rows.assign(amount=250_000), amounts=name, cause=cause) for name in (None, "amount"))
    for by in ([], ["sex"], ["age", *([cause] if cause else [])]):
        for summed, ratio in ((ips.rates, "rate"), (lambda cube, by: ips.smr(cube, STANDARD, by), "ratio")):
            plain, both = summed(lives, by), summed(money, by)
            for name in (ratio, "lower", "upper"):
                close(both[name], plain[name])
                close(both[f"{name}_lives"], plain[name])
    for model in ("sex + age", "sex*score(age)"):
        plain, by_amounts = ips.fit(lives, model), ips.fit(money, model)
        close(by_amounts.coefficients(), plain.coefficients(), 1e-6)
        close([by_amounts.g2, by_amounts.aic, by_amounts.deaths], [plain.g2, plain.aic, plain.deaths], 1e-7)
        close(ips.drop_terms(by_amounts)["lr"], ips.drop_terms(plain)["lr"], 1e-6)
        close(by_amounts.expected, 250_000 * plain.expected, 1e-7)


def test_a_fit_is_a_weighted_glm_with_the_variance_of_the_amounts(rows):
    fit = ips.fit(rows, "sex", **YEAR, amounts="amount", standard=STANDARD)
    x, offset = sm.add_constant((rows.sex == "m") * 1.0), np.log(rows.t * STANDARD.sel(age=rows.age.values).values)
    glm = sm.GLM(rows.died * 1, x, sm.families.Poisson(), offset, var_weights=rows.amount).fit(tol=1e-12)
    bread, meat = np.linalg.inv(x.T * (glm.mu * rows.amount) @ x), x.T * (glm.mu * rows.amount**2) @ x
    close(fit.coefficients()["estimate"], glm.params, 1e-7)
    close(fit.covariance(), bread @ meat.to_numpy() @ bread, 1e-7)
    assert "ratio_lives" in repr(fit)
    close(ips.ledger(fit.cube)["deaths"].iloc[0], rows.died.sum())


def simulated_cube(rng, n):
    """As `cube_of` gives, many times sooner."""
    age, sex = rng.integers(0, len(AGES), n), rng.integers(0, 2, n)
    lived, amount = rng.exponential(1 / STANDARD.values[age]), rng.lognormal(11 - 0.05 * age, 1.2)
    died, time = lived < 1, lived.clip(max=1)
    sums = {"deaths": died, "exposure": time, "deaths_amount": amount * died, "exposure_amount": amount * time}
    sums["exposure_amount_squared"] = amount**2 * time
    grids = {name: np.bincount(sex * len(AGES) + age, values).reshape(2, -1) for name, values in sums.items()}
    return xr.Dataset({name: (("sex", "age"), grid) for name, grid in grids.items()}, {"sex": [0, 1], "age": AGES})


def test_limits_cover_with_lognormal_amounts():
    rng = np.random.default_rng(1)
    runs = xr.concat([simulated_cube(rng, 8000) for _ in range(1000)], pd.Index(range(1000), name="run"))
    truth = (runs["exposure_amount"] * STANDARD).sum(["sex", "age"]) / runs["exposure_amount"].sum(["sex", "age"])
    ratios, rates = ips.smr(runs, STANDARD, by="run"), ips.rates(runs, by="run")
    fitted = ips.fit(runs, "run", standard=STANDARD).predict({"run": range(1000)})
    for covered in (
        (ratios.lower < 1) & (ratios.upper > 1),
        (rates.lower < truth) & (rates.upper > truth),
        fitted["estimate"].abs() < 1.96 * fitted["se"],
    ):
        assert 0.93 <= covered.mean() <= 0.97


def test_credibility():
    cube = xr.Dataset({"deaths": ("age", [270.55, 5000]), "exposure": ("age", [1e4, 1e5])}, {"age": [60, 61]})
    close(ips.smr(cube, STANDARD, by="age")["credibility"], [0.5, 1], 1e-4)
    close(ips.smr(cube, STANDARD, by="age", credibility=(0.95, 0.03))["credibility"][0], np.sqrt(270.55 / 4268.3), 1e-4)
    with pytest.raises(ips.ModelError, match="a chance and a relative error"):
        ips.smr(cube, STANDARD, credibility=90)


def test_what_amounts_cannot_do_is_refused(rows):
    with pytest.raises(ips.ModelError, match="'age' is continuous"):
        ips.fit(rows, "age", **YEAR, amounts="amount")
    with pytest.raises(ips.ModelError, match="by lives"):
        ips.fit(cube_of(rows), "sex", standard=STANDARD, risk="excess")
    with pytest.raises(ips.ModelError, match="no likelihood to profile"):
        ips.fit(cube_of(rows), "sex").profile_intervals()
    with pytest.raises(ips.DataError, match="lacks 'exposure_amount_squared'"):
        ips.rates(cube_of(rows).drop_vars("exposure_amount_squared"))


def test_q_is_deaths_over_initial_exposure():
    rows = pd.DataFrame({"a": [60, 60, 60.5, 61], "t": [60.25, 61, 61, 70], "died": [1, 0, 0, 1], "sum": [4, 1, 2, 1]})
    options = {"entry": "a", "time": "t", "event": "died", "breaks": [60, 61, np.inf], "initial": True}
    found = ips.rates(ips.tabulate(rows, **options, amounts="sum"), per=1000)
    close(found["q_lives"], [1000 / 2.5, np.nan])
    close(found["q"], [4000 / 6, np.nan])


def test_rates_per_thousand_are_a_standard_whether_or_not_they_were_divided(rows):
    cube = cube_of(rows, amounts=None)
    rate = ips.rates(cube, by="age", per=1000)["rate"]
    close(ips.smr(cube, rate / 1000)["ratio"], 1)
    with pytest.warns(ips.DataWarning, match="per 1000"):
        close(ips.smr(cube, rate)["ratio"], 1)


def test_curves_on_ages_nearest_birthday_start_half_a_year_early():
    rows = pd.DataFrame({"age0": 39.5, "t": [1, 2, 0.5, 1.5], "died": [0, 0, 1, 1]})
    fit = ips.fit(rows, "1", time="t", event="died", scales={"age": ("age0", [40, 41, 42])}, nearest="age")
    close(fit.survival([39.5, 40, 41.5]).squeeze(), np.exp(-0.4 * np.array([0, 0.5, 2])))
