import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ipfsurv as ips
from ipfsurv.solvers.smoothing.laws import LAWS, fit_law
from tests.helpers import by_age, close

R = json.loads((Path(__file__).parents[1] / "oracle" / "laws.json").read_text())
X, EXPOSURE = np.array(R["x"], float), np.array(R["exposure"])


def recorded(law):
    return by_age(R["laws"][law]["deaths"], EXPOSURE, np.append(X - 1, X[-1] + 1))


@pytest.mark.parametrize("law", LAWS)
def test_equals_optim(law):
    found = ips.smooth(recorded(law), law=law)
    close(found.parameters["estimate"], R["laws"][law]["estimate"], 1e-5, 0)
    close(found.parameters["se"], R["laws"][law]["se"], 1e-4, 0)
    assert found.edf == len(found.parameters) and found.law == law and f"{law.capitalize()}'s law" in repr(found)
    assert ips.graduation_tests(found).df == len(X) - found.edf


def test_gompertz_equals_glm_and_fit_and_extrapolates():
    cube = recorded("gompertz")
    found = ips.smooth(cube, law="gompertz", extrapolate={"age": 120})
    close(np.log(found.hazard.sel(age=[40, 120])), R["glm"]["log_hazard"], 1e-8)
    close([*found.se.sel(age=[40, 120]), found.deviance], [*R["glm"]["se"], R["glm"]["deviance"]], 1e-6)
    ours, theirs = (
        ips.life_table(source, open_last=True)
        for source in (ips.smooth(cube, law="gompertz"), ips.fit(cube, "gompertz(age)"))
    )
    close([ours.ex, ours.ex_se], [theirs.ex, theirs.ex_se], 1e-6)


@pytest.mark.parametrize("law", LAWS)
def test_influence_is_the_derivative_by_deaths_and_units_do_not_matter(law):
    deaths = np.array(R["laws"][law]["deaths"], float)
    found, nudge = fit_law(law, X, deaths, EXPOSURE), 0.5 * (X == 91)
    more, fewer = (fit_law(law, X, deaths + change, EXPOSURE).log_hazard(X) for change in (nudge, -nudge))
    close(more - fewer, found.log_hazard_gradient(X) @ found.influence[:, 25], 1e-4, 1e-9)
    daily = fit_law(law, X * 365, deaths * 1e-6, EXPOSURE * 365e-6, year=365)
    close(daily.hazard(X * 365) * 365, found.hazard(X), 1e-7, 0)


@pytest.mark.parametrize("law", LAWS)
def test_estimates_are_at_the_maximum_whichever_start_is_kept(law):
    for extra in np.linspace(-2, 2, 17):
        deaths = np.array(R["laws"][law]["deaths"], float) + extra * (X == 91)
        found = fit_law(law, X, deaths, EXPOSURE)
        score = (deaths - EXPOSURE * found.hazard(X)) @ found.log_hazard_gradient(X)
        close(found.covariance @ score, 0, 1e-11)


@pytest.mark.parametrize(("law", "other"), [("makeham", "beard"), ("beard", "makeham")])
def test_on_the_boundary_the_law_is_gompertz(law, other):
    g = 2e-5 * np.exp(0.1 * X)
    for hazard in (g, {"beard": g / (1 + g), "makeham": g + 0.01}[other]):
        cube = by_age(EXPOSURE * hazard, EXPOSURE, np.append(X - 1, X[-1] + 1))
        with pytest.warns(ips.EstimateWarning, match="the law is Gompertz's"):
            found = ips.smooth(cube, law=law)
        line = ips.smooth(cube, law="gompertz")
        close([found.hazard, found.se], [line.hazard, line.se])
        assert found.parameters["estimate"].iloc[2] == 0 and np.isnan(found.parameters["se"].iloc[2])
        assert found.edf == 2 and "Gompertz" in repr(found)


@pytest.mark.parametrize("law", LAWS)
def test_thin_data_give_a_maximum_or_nothing(law):
    rng, exposure = np.random.default_rng(1), EXPOSURE / 8000
    for _ in range(10):
        deaths = rng.poisson(exposure * 2e-5 * np.exp(0.1 * X))
        found = fit_law(law, X, deaths, exposure)
        if found.status == "undetermined":
            assert found.reason and np.isnan([*found.hazard(X), *found.parameters.values()]).all()
        else:
            score = (deaths - exposure * found.hazard(X)) @ found.log_hazard_gradient(X)
            assert score @ found.covariance @ score < 1e-12 and (np.linalg.eigvalsh(found.covariance) > 0).all()
    for deaths in (0 * X, *np.eye(len(X))[[0, -1]]):
        assert fit_law(law, X, deaths, exposure).status == "undetermined"


def test_kannisto_cannot_pass_one_death_a_year():
    assert fit_law("kannisto", X, 2 * EXPOSURE, EXPOSURE).status == "undetermined"
    with pytest.warns(ips.DataWarning, match="does not look like years"):
        ips.smooth(by_age([3, 5, 9], [9e3] * 3, 365 * np.arange(80, 84)), law="kannisto")


def test_plain_whole_ages_start_intervals_and_nearest_ages_are_midpoints():
    cube = recorded("makeham")
    wanted = ips.smooth(cube, law="makeham").parameters
    close(ips.smooth(cube.drop_vars("age_end"), law="makeham").parameters, wanted)
    cube.age.attrs["shift"] = -0.5
    a, b, c = wanted["estimate"]
    close(ips.smooth(cube, law="makeham").parameters["estimate"], [a * np.exp(b / 2), b, c], 1e-7, 0)


@pytest.mark.parametrize("options", [{"law": "makeham"}, {"penalty": 100}])
def test_a_group_that_cannot_be_done_does_not_stop_the_others(options):
    good = recorded("makeham")
    areas = [good, good.assign(deaths=0 * good.deaths), good.assign(deaths=1.0 * (good.age == 40))]
    cube = xr.concat(areas, "area").assign_coords(area=["a", "b", "c"])
    with pytest.warns(ips.EstimateWarning, match=r"\(area='b'\): there are no deaths; nor in \(area='c'\)") as caught:
        found = ips.smooth(cube, **options)
    alone = ips.smooth(good, **options)
    assert len(caught) == 1 and "area='b'" in repr(found)
    close(found.hazard.sel(area="a"), alone.hazard)
    assert all(np.isnan(values[1:]).all() for values in (found.hazard, found.se, found.edf, found.deviance))
    with pytest.warns(ips.DataWarning, match="leave out 1 death"):
        close(ips.graduation_tests(found).tests["p_value"], ips.graduation_tests(alone).tests["p_value"])
    with pytest.raises(ips.DataError, match="No curve can be fitted"):
        ips.smooth(cube.sel(area=["b", "c"]), **options)
