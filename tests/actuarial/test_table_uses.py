import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from tests.helpers import by_age, close, gradient

Q = pd.DataFrame({"age": range(95, 101), "q": [0.3, 0.35, 0.4, 0.5, 0.7, 1]})


def surface(other, levels, deaths=None):
    """Ages 60 to 63, by another dimension."""
    cells = pd.DataFrame([(age, level) for age in range(60, 64) for level in levels])
    cells.columns = ["age", other]
    cells = cells.assign(
        end=cells.age + 1, e=1000.0, d=20.0 + np.arange(len(cells)) ** 1.2 if deaths is None else deaths
    )
    return ips.from_counts(cells, deaths="d", exposure="e", time="age", end="end", by=[other])


def test_a_published_table_is_reproduced():
    rates = ips.from_rates(Q, q="q", time="age")
    table = ips.life_table(rates, interest=0.05)
    close(table.qx, Q.q, 1e-14)
    close([table.ex[-1], table.annuity_due[-1], table.assurance[-1]], [0.5, 1, 1 / 1.05])
    assert "ex_se" not in table and not table.attrs["partial"]
    uniform = ips.life_table(rates.assign_attrs(given="q"), method="uniform")
    close([*uniform.qx, uniform.ex[0]], [*Q.q, 0.5 + np.cumprod(1 - Q.q).sum()])


def test_published_tables_may_end_at_different_ages():
    both = pd.concat([Q.assign(sex="F"), Q[:4].assign(sex="M", q=[0.4, 0.5, 0.6, 1])])
    men = ips.life_table(ips.from_rates(both, q="q", time="age", by="sex")).sel(sex="M")
    close([*men.qx[:4], *men.lx[4:], men.ex[3]], [0.4, 0.5, 0.6, 1, 0, 0, 0.5])


def test_the_standard_ultimate_life_table():
    """Dickson, Hardy and Waters, Actuarial Mathematics for Life Contingent Risks: Makeham's law, at 5%."""
    age = np.arange(20, 131)
    q = -np.expm1(-0.00022 - 2.7e-6 * 1.124**age * 0.124 / np.log(1.124))
    rates = ips.from_rates(pd.DataFrame({"age": age, "q": [*q[:-1], 1]}), q="q", time="age")
    table = ips.life_table(rates, interest=0.05).sel(age=[20, 65])
    assert list(table.annuity_due.round(4)) == [19.9664, 13.5498] and list(table.assurance.round(5)) == [
        0.04922,
        0.35477,
    ]


@pytest.mark.parametrize("method", ["constant", "uniform"])
@pytest.mark.parametrize("end", [75, np.inf])
def test_annuities_on_abridged_ages(method, end):
    table = ips.life_table(by_age([10, 30, 90], [1e3] * 3, [60, 65, 70, end]), interest=0.04, method=method, radix=1)
    years = np.arange(16 if end == 75 else 600)
    if method == "uniform":
        alive = np.interp(years, [0, 5, 10, 15], [*table.lx, table.lx[-1] - table.dx[-1]])
    else:
        alive = np.exp(-np.interp(years, [0, 5, 10, 15], [0, 0.05, 0.2, 0.65]))
    if end == np.inf:
        alive[10:] = alive[10] * np.exp(-0.09 * (years[10:] - 10))
    close(table.annuity_due[0], alive[:-1] @ 1.04 ** -years[:-1].astype(float))
    close(table.assurance + table.get("pure_endowment", 0), 1 - 0.04 / 1.04 * table.annuity_due)
    assert ("temporary, to age 75" if end == 75 else "whole life") in table.assurance.long_name


def test_interest_that_cannot_be_valued():
    cube = by_age([10, 30], [1e3] * 2, [60, 65, 65.5])
    for source, options, message in (
        (cube, {"interest": 4}, "0.04 for 4%"),
        (cube, {"interest": 0.04}, "not a whole number"),
        (cube.sel(age=[60]), {"interest": 0.04, "ax": 3}, "each birthday"),
    ):
        with pytest.raises(ips.ModelError, match=message):
            ips.life_table(source, **options)


def test_fractions_as_ax_are_noticed():
    with pytest.warns(ips.DataWarning, match="fractions"):
        ips.life_table(by_age([10, 30], [1e3] * 2, [60, 65, np.inf]), ax=[0.5, 0.5])


def test_causes_share_the_deaths():
    cubes = [by_age(deaths, [1e3] * 2, [60, 65, np.inf]) for deaths in ([10, 30], [30, 30])]
    cube = cubes[0].assign(deaths=xr.concat([c.deaths for c in cubes], pd.Index(["heart", "other"], name="cause")))
    table = ips.life_table(cube)
    close(table.qx_by_cause.sel(cause="heart"), [0.25 * -np.expm1(-0.2), 0.5])
    close(table.dx_by_cause.sum("cause"), table.dx)
    assert table.qx.dims == ("age",)


def test_a_cohort_follows_the_diagonal():
    cube = surface("year", range(2010, 2015))
    diagonal = [cube.deaths.sel(age=60 + i, year=2011 + i) for i in range(4)]
    wanted = ips.life_table(by_age(np.array(diagonal), [1e3] * 4, np.arange(60, 65)))
    for source in (cube, ips.fit(cube, "age*year"), ips.smooth(cube, ["age", "year"], penalty=1e-9)):
        xr.testing.assert_allclose(ips.life_table(source, cohort=1951), wanted, rtol=1e-6)
    assert list(ips.life_table(cube, cohort=1948).age) == [62, 63]
    with pytest.raises(ips.DataError, match="no cells for those born in 1900"):
        ips.life_table(cube, cohort=1900)


def test_a_fitted_cohort_has_the_covariance_of_its_years():
    def table_of(deaths):
        return ips.life_table(ips.fit(surface("year", [2010, 2011], deaths), "age + year"), cohort=1948)

    deaths = np.outer([20.0, 30, 40, 50], [1, 1.5]).ravel()
    close(table_of(deaths).ex_se, np.sqrt(gradient(lambda d: table_of(d).ex.values, deaths) ** 2 @ deaths), 1e-4)


def test_ultimate_rates_smoothed_together_keep_their_covariance():
    cube = surface("duration", ["0", "1+"])
    select, ultimate = ips.smooth(cube, "age", penalty=1e3), ips.smooth(cube.sel(duration="1+"), "age", penalty=1e3)
    close(ips.life_table(select, issue_age=60).ex_se[1:], ips.life_table(ultimate).ex_se[1:])


def test_a_partial_table_names_the_age_at_which_its_data_stop():
    with pytest.warns(ips.EstimateWarning, match="runs out"):
        assert ips.life_table(surface("year", [2010, 2011]), cohort=1950).attrs["ex"].endswith("before age 62")


def test_a_select_table():
    published = pd.DataFrame({"age": [60, 61, 62], "q1": [0.1, 0.2, 0.3], "ultimate": [0.4, 0.5, 1]})
    table = ips.life_table(ips.from_rates(published, q=["q1", "ultimate"], time="age"), issue_age=61)
    close([table.age[:3], table.qx[:3]], [[61, 62, 63], [0.2, 0.5, 1]])
    cube = surface("duration", ["0", "1+"])
    cells = [(61, "0"), (62, "1+"), (63, "1+")]
    close(ips.life_table(cube, issue_age=61).mx, [cube.deaths.sel(age=a, duration=d) / 1000 for a, d in cells])


def test_ages_nearest_birthday_are_labelled():
    cube = by_age([10, 30], [1e3] * 2, [60, 61, 62])
    cube.age.attrs["shift"] = -0.5
    with pytest.warns(ips.DataWarning, match="exact age 60.5"):
        assert list(ips.life_table(cube, start=61, open_last=True).exact_age) == [60.5]
