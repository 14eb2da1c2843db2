import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from tests.helpers import as_printed, by_age, close, cube_of, drawn
from tests.oracle import R


@st.composite
def gompertz(draw, even=True):
    """Deaths near a Gompertz curve, with some intervals that have no exposure."""
    count = draw(st.integers(6, 40))
    breaks = 40 + np.cumsum([0, *(np.ones(count) if even else draw(drawn(count, 1, 4, 0.5)))])
    exposure = np.r_[300, 1000, draw(drawn(count - 3, 1000, 300, 3000, 700, 2000, 0)), 1000]
    deaths = np.round(exposure * np.exp(-7 + 0.05 * breaks[1:]) * draw(drawn(count, 1, 0.8, 1.3))) + 0.5
    return by_age(deaths * (exposure > 0), exposure, breaks)


def test_uk_males_by_age(uk):
    cube = uk.sel(sex="Male", year=2019, age=slice(30, 100))
    given, chosen = ips.smooth(cube, ["age"], penalty={"age": 1000}), ips.smooth(cube, "age")
    as_printed([given.edf, given.deviance], "37.8410 28.7471")
    as_printed(np.log(given.hazard.sel(age=[30, 70, 100])), "-7.099621 -3.987715 -0.724659")
    as_printed(given.se.sel(age=[30, 70, 100]), "0.042830 0.010195 0.035967")
    close(chosen.penalty["age"], 41699, 0.01)
    as_printed(
        [chosen.edf, chosen.deviance, *np.log(chosen.hazard.sel(age=[30, 70, 100]))], "14.35 71.8 -7.139 -3.982 -0.689"
    )


def test_uk_males_by_age_and_year(uk):
    cube = uk.sel(sex="Male", year=slice(1980, 2019), age=slice(40, 99))
    given, chosen = (
        ips.smooth(cube, ["year", "age"], penalty={"age": 1000, "year": 100}),
        ips.smooth(cube, ["age", "year"]),
    )

    def figures(result):
        cells = [result.hazard.sel(age=age, year=year) for age, year in ((40, 1980), (70, 2019), (99, 2019))]
        return [result.edf, result.deviance, *np.log(cells)]

    as_printed(figures(given), "1207.06 1632.97 -6.184846 -3.986845 -0.745780")
    as_printed(figures(chosen), "1260 1438 -6.173 -3.989 -0.744")
    close([chosen.penalty["age"], chosen.penalty["year"]], [586, 211], 0.01)


def test_the_whole_uk_surface(uk):
    smoothed = ips.smooth(uk, ["age", "year"], penalty={"age": 5, "year": 300})
    assert smoothed.converged and (smoothed.hazard > 0).all() and np.isfinite(smoothed.se).all()
    close(smoothed.expected.sum(["age", "year"]), uk.deaths.sum(["age", "year"]))


@pytest.mark.parametrize(
    ("name", "penalty", "tolerance"),
    [("given", 50, 1e-7), ("reml", None, 1e-3), ("given_2d", {"a": 20, "b": 5}, 1e-7), ("reml_2d", None, 1e-3)],
)
def test_equals_mgcv(name, penalty, tolerance):
    sums = ips.load_dataset("kidney").groupby(["time", "match"])[["deaths", "printed_exposure"]].sum()
    cube, r = cube_of(*sums.to_numpy().T.reshape(2, 16, 5)), R["mgcv"][name]
    smoothed = (
        ips.smooth(cube, ["a", "b"], penalty=penalty)
        if "2d" in name
        else ips.smooth(cube.sum("b"), "a", penalty=penalty)
    )
    close(np.log(smoothed.hazard).values.ravel(), r["log_hazard"], tolerance)
    close(smoothed.se.values.ravel(), r["se"], tolerance)
    close([smoothed.edf, smoothed.deviance], [r["edf"], r["deviance"]], tolerance)


@given(st.booleans().flatmap(gompertz), st.integers(-3, 6))
def test_deaths_are_preserved_and_extreme_penalties_have_their_limits(cube, power):
    for penalty in (10.0**power, 1e-9, 1e12, 1e30):
        smoothed = ips.smooth(cube, penalty=penalty)
        assert smoothed.converged and np.isfinite(smoothed.se).all()
        close(smoothed.expected.sum(), cube.deaths.sum(), 1e-7)
        if penalty < 1e-6:
            close(smoothed.expected, cube.deaths, 1e-5)
        if penalty > 1e9:
            close(smoothed.hazard, ips.fit(cube, "gompertz(age)").hazard, 1e-4, 0)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_chosen_penalty_minimises_its_criterion(kidney, criterion, order):
    cube = kidney.sum(["donor", "match"])

    def badness(result):
        return result.deviance + result.edf * (2 if criterion == "aic" else np.log(16))

    others = [badness(ips.smooth(cube, penalty=penalty, order=order)) for penalty in np.logspace(-2, 6, 17)]
    assert badness(ips.smooth(cube, criterion=criterion, order=order)) <= min(others) + 1e-6


def test_other_dimensions_are_smoothed_apart(kidney):
    together, alone = ips.smooth(kidney, penalty=None), ips.smooth(kidney.sel(donor="LRD", match=2))
    close(together.hazard.sel(donor="LRD", match=2), alone.hazard)
    close(
        [value.sel(donor="LRD", match=2) for value in (together.edf, together.penalty["time"])],
        [alone.edf, alone.penalty["time"]],
    )


@given(gompertz())
@settings(max_examples=10)
def test_extrapolation_equals_empty_cells(cube):
    wider = by_age(np.pad(cube.deaths, (2, 5)), np.pad(cube.exposure, (2, 5)), np.arange(38, cube.age[-1] + 7))
    found = ips.smooth(cube, penalty=300, extrapolate={"age": (38, int(wider.age[-1]))})
    wanted = ips.smooth(wider, penalty=300)
    close([found.hazard, found.se], [wanted.hazard, wanted.se], 1e-6)
    close(ips.life_table(found).ex_se, ips.life_table(wanted).ex_se, 1e-6)
    assert found.extrapolated.sum() == 7 and not wanted.extrapolated.any()


def test_extrapolating_a_surface_does_not_move_it(kidney):
    options = {"over": ["time", "match"], "penalty": 30}
    plain, wider = ips.smooth(kidney, **options), ips.smooth(kidney, **options, extrapolate={"time": 2000, "match": 5})
    close(wider.hazard[:, :5, :16], plain.hazard)
    assert wider.hazard.shape == (2, 6, 19) and (wider.se.diff("time")[..., -3:] > 0).all()


def test_ratio_to_a_standard(kidney):
    standard, cube = ips.rates(kidney, ["time"]).rate, kidney.sel(donor="LRD").sum("match")
    smoothed = ips.smooth(cube, standard=standard, order=1, penalty=1e12)
    close(smoothed.ratio, ips.smr(cube, standard).ratio.item(), 1e-7)
    close(smoothed.hazard, smoothed.ratio * standard)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": ["tim"]}, "Did you mean 'time'"),
        ({"over": ["time", "match", "donor"]}, "one dimension or two"),
        ({"penalty": -1}, "positive"),
        ({"penalty": "reml"}, "leave it out"),
        ({"penalty": {"age": 1}}, "no smoothed dimension"),
        ({"over": "donor", "order": 1}, "not intervals"),
        ({"order": 16}, "order must be"),
        ({"law": "gomperts"}, "Did you mean 'gompertz'"),
        ({"law": "beard", "penalty": 5, "order": 3}, "takes no penalty= or order="),
        ({"law": "beard", "criterion": "aic"}, "takes no criterion="),
        ({"law": "beard", "over": ["time", "match"]}, "one dimension"),
    ],
)
def test_refusals(kidney, options, message):
    with pytest.raises(ips.IpfsurvError, match=message):
        ips.smooth(kidney, **options)


def test_one_death_at_an_inner_age_fixes_a_line_but_not_a_parabola():
    cube = by_age(1.0 * (np.arange(30, 100) == 70), np.full(70, 8), np.arange(30, 101))
    close(ips.smooth(cube, penalty=1e10).hazard, ips.fit(cube, "gompertz(age)").hazard, 1e-3, 0)
    assert ips.smooth(cube).converged
    for thin, order in ((cube, 3), (cube.sel(age=slice(30, 70)), 2)):
        with pytest.raises(ips.DataError, match="too few cells"):
            ips.smooth(thin, order=order)


def test_too_large_a_result_is_refused_before_any_fit():
    cube = cube_of(np.zeros((8, 40_000)), np.ones((8, 40_000))).assign_coords(a=range(8))
    with pytest.raises(ips.SizeError):
        ips.smooth(cube, "a", extrapolate={"a": 2900})
