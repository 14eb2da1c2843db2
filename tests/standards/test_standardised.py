"""Directly standardised rates."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ipfsurv as ips
from ipfsurv.datasets.populations import POPULATIONS
from ipfsurv.standards.standardised import standardised_rates

R = json.loads((Path(__file__).parents[1] / "oracle" / "standardised.json").read_text())
AGE, DEATHS, EXPOSURE, SEGI = (np.array(R[name]) for name in ("age", "deaths", "exposure", "segi"))
LABELS = [f"{age}-{age + 4}" for age in AGE[:-1]] + ["85+"]


def cube_of(labels=LABELS, deaths=DEATHS, exposure=EXPOSURE, **how):
    rows = pd.DataFrame({"age": labels, "d": deaths, "e": exposure})
    return ips.from_counts(rows, deaths="d", exposure="e", **(how or {"time": "age"}))


def direct(cube, population, by=(), per=1, level=0.95):
    return standardised_rates(cube, by, population, per, level)


def figures(found):
    return [found[name].item() for name in ("crude", "rate", "lower", "upper")]


@pytest.mark.parametrize(
    "population",
    [
        "segi",
        dict(zip(LABELS[::-1], SEGI[::-1], strict=True)),
        dict(zip(AGE, SEGI, strict=True)),
        dict(zip(zip(AGE, [*AGE[1:], np.inf], strict=True), SEGI, strict=True)),
        pd.Series(SEGI, LABELS),
        xr.DataArray(SEGI, {"age": AGE}),
        cube_of(exposure=SEGI),
    ],
)
def test_against_epitools(population):
    assert_allclose(figures(direct(cube_of(), population)), list(R["many"].values()), 1e-10)
    few = direct(cube_of(deaths=DEATHS // 60, by="age"), population, per=1000, level=0.9)
    assert_allclose(figures(few), 1000 * np.array(list(R["few"].values())), 1e-10)


def test_bundled_populations():
    totals = {name: sum(people.values()) for name, people in POPULATIONS.items()}
    assert totals == {"esp2013": 100_000, "who": 100_035, "us2000": 1_000_000, "segi": 100_000}
    assert list(POPULATIONS["segi"].values()) == R["segi"]


def test_finer_ages_are_pooled_and_so_are_finer_weights():
    shares = np.tile([0.4, 0.3, 0.1, 0.1, 0.1], 18)
    single = cube_of([*map(str, range(89)), "89+"], DEATHS.repeat(5) / 5, EXPOSURE.repeat(5) * shares)
    assert_allclose(figures(direct(single, "segi")), list(R["many"].values()), 1e-10)
    weights = [5000, *list(POPULATIONS["esp2013"].values())[2:-3], 2500]
    assert_allclose(direct(cube_of(), "esp2013")["rate"], np.average(DEATHS / EXPOSURE, weights=weights))


def test_ages_that_only_one_side_has_are_said():
    rate = np.average((DEATHS / EXPOSURE)[7:13], weights=SEGI[7:13])
    with pytest.warns(ips.DataWarning, match="truncated"):
        assert_allclose(direct(cube_of().isel(age=slice(7, 13)), "segi")["rate"], rate)
    with pytest.warns(ips.DataWarning, match=f"Left out {DEATHS.sum() - DEATHS[7:13].sum()} deaths"):
        assert_allclose(direct(cube_of(), pd.Series(SEGI, LABELS)[7:13])["rate"], rate)
    with pytest.warns(ips.DataWarning, match="does not cover the same ages"):
        direct(cube_of(["3-4", *LABELS[1:]]), "segi")


def test_one_bad_group_does_not_stop_the_others():
    cubes = [cube_of(), cube_of(deaths=0), cube_of().where(cube_of()["age"] != 20, 0)]
    cube = xr.concat(cubes, pd.Index(["whole", "no deaths", "gap"], name="area"))
    with pytest.warns(ips.EstimateWarning, match="area='gap'"):
        found = direct(cube, "segi", None)
    assert_allclose(found["rate"], [R["many"]["adj.rate"], 0, np.nan])
    assert_allclose([found["lower"][1], found["upper"][1]], [0, -np.log(0.025) * (SEGI / 1e5 / EXPOSURE).max()])


def test_weights_by_two_dimensions():
    cube = xr.concat([cube_of(), cube_of(exposure=SEGI)], pd.Index(["F", "M"], name="sex"))
    crude = cube["deaths"] / cube["exposure"]
    assert_allclose(direct(cube, cube)["rate"], 2 * DEATHS.sum() / (EXPOSURE + SEGI).sum())
    assert_allclose(direct(cube, cube, "sex")["rate"], np.average(crude, axis=1, weights=EXPOSURE + SEGI))
    own = direct(cube, cube["exposure"].rename("weight")[::-1], "sex")
    assert_allclose(own["rate"], own["crude"])


def test_causes_share_the_exposure_and_equal_amounts_give_the_limits_by_lives():
    cube = cube_of()
    causes = cube.assign(deaths=cube["deaths"] * xr.DataArray([0.25, 0.75], {"cause": ["a", "b"]}))
    assert_allclose(figures(direct(causes, "segi")), list(R["many"].values()))
    assert_allclose(direct(causes, "segi", "cause")["rate"], np.array([0.25, 0.75]) * R["many"]["adj.rate"])
    money = cube.assign(
        deaths_amount=50 * cube["deaths"],
        exposure_amount=50 * cube["exposure"],
        exposure_amount_squared=2500 * cube["exposure"],
    )
    assert_allclose(figures(direct(money, "segi")), list(R["many"].values()))


@pytest.mark.parametrize(
    ("population", "by", "message"),
    [
        ("esp", (), "Did you mean 'esp2013'"),
        ("segi", "age", "Nothing is left"),
        (list(SEGI), (), "weights by label"),
        ({"0-49": 1, "50+": -1}, (), "not negative"),
        ({"young": 1, "old": 1}, (), "no weight for"),
    ],
)
def test_bad_populations(population, by, message):
    with pytest.raises(ips.DataError, match=message):
        direct(cube_of(), population, by)
