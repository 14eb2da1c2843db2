"""Every figure of the valve and kidney examples."""

import numpy as np
import pytest
import xarray as xr

import ipfsurv as ips
from tests.helpers import COLLAPSE, as_printed, close

TABLE_9 = {
    "A": ("time + match + donor", 22, "35.5181 35.5166"),
    "B": ("time + match*donor", 20, "28.0172 28.0111"),
    "C": ("match*time + donor", 14, "23.4755 23.4820"),
    "D": ("match + donor*time", 18, "29.9124 29.9184"),
    "E": ("match*donor + match*time", 12, "16.1166 16.1172"),
    "F": ("match*donor + donor*time", 16, "22.3522 22.3525"),
}


@pytest.fixture
def printed():
    table = ips.load_dataset("kidney")
    return ips.from_counts(
        table, deaths="deaths", exposure="printed_exposure", by=["donor", "match"], time="time", end="end"
    )


@pytest.fixture
def valve():
    cube = ips.from_counts(ips.load_dataset("valve"), deaths="deaths", exposure="exposure", by=["age", "valve"])
    return cube.sel(age=["young", "old"])


def test_valve(valve):
    fit = ips.fit(valve, "age + valve")
    as_printed(fit.expected, "2.284108 2.715892 8.715892 7.284108")
    as_printed([fit.g2, fit.pearson], "3.222511 3.115138")
    as_printed(fit.residuals("freeman-tukey"), "1.052292 -1.030139 -0.514441 0.672612")
    close(fit.freeman_tukey, (fit.residuals("freeman-tukey") ** 2).sum())
    close(fit.g2, (fit.residuals("deviance") ** 2).sum())
    assert (fit.df, fit.method, fit.converged) == (1, "ipf", True)


def test_first_three_steps_are_tables_4_to_6(valve):
    table = valve.exposure
    for other, wanted in (
        ("valve", [1.88, 3.12, 7.40, 8.60]),
        ("age", [2.23, 2.66, 8.77, 7.34]),
        ("valve", [2.28, 2.72, 8.71, 7.29]),
    ):
        table = ips.ipf(table, [valve.deaths.sum(other)]).table
        close(table.values.ravel(), wanted, 0, 0.011)


def test_printed_exposure_differs_in_one_cell(kidney, printed):
    gap = (printed.exposure - kidney.exposure).to_series()
    assert gap[gap != 0].to_dict() == {("Cad", 1, 540): 30420 - 29880}


@pytest.mark.parametrize(
    ("model", "df", "g2"),
    [("time + match + donor", 139, "154.6627 154.7751"), ("time + match*donor", 135, "146.4375 146.5487")],
)
def test_full_table(kidney, printed, model, df, g2):
    fits = [ips.fit(cube, model) for cube in (kidney, printed)]
    as_printed([fit.g2 for fit in fits], g2)
    assert [fit.df for fit in fits] == [df, df]


@pytest.mark.parametrize("name", TABLE_9)
@pytest.mark.parametrize("method", ["ipf", "newton"])
def test_collapsed_table(collapsed, printed, name, method):
    model, df, g2 = TABLE_9[name]
    fits = [ips.fit(cube, model, method=method) for cube in (collapsed, ips.collapse(printed, COLLAPSE))]
    as_printed([fit.g2 for fit in fits], g2)
    assert [(fit.df, fit.method) for fit in fits] == [(df, method)] * 2


def test_u_terms(printed):
    u = ips.fit(printed, "time + match + donor").u_terms
    as_printed([u[()], u["donor"].sel(donor="Cad")], "-7.468645 0.340311")
    as_printed(u["match"], "0.257892 0.233716 0.198232 0.003069 -0.692908")
    fit = ips.fit(ips.collapse(printed, COLLAPSE), "time + match*donor")
    u = fit.u_terms
    as_printed([u[()], *u["time"]], "-7.119045 1.563946 0.982647 0.145001 -0.907674 -1.783919")
    as_printed(u["donor", "match"] + u["donor"] + u["match"], "0.621437 0.530656 0.418971 0.005379 -0.424770 -1.151673")
    ratios = [fit.hazard_ratio({"match": "0-2", "donor": d}, {"match": 4, "donor": d})["ratio"] for d in ("Cad", "LRD")]
    as_printed(ratios, "1.22 3.18")


def test_table_9(collapsed):
    table = ips.compare({name: ips.fit(collapsed, model) for name, (model, _, _) in TABLE_9.items()})
    assert list(table["against"][1:]) == list("AAABB")
    assert list(table["lr_df"][1:]) == [2, 8, 4, 8, 4]
    as_printed(table["lr"][1:], "7.5 12.0 5.6 11.9 5.6")
    as_printed(table["p_value"], "0.034 0.11 0.053 0.038 0.19 0.13")
    as_printed(table["lr_p_value"][1:], "0.023 0.15 0.23 0.16 0.23")


def test_ways_to_write_one_model(collapsed):
    spellings = ["(time + match + donor)^2", "(time+match+donor)**2", ".^2", "time*match*donor - time:match:donor"]
    spellings += [
        "~ `time`:match + C(time):donor + donor:match",
        [("time", "match"), ["time", "donor"], ("match", "donor")],
    ]
    close([ips.fit(collapsed, model).g2 for model in spellings], [9.149076] * 6, 1e-5)
    assert [ips.fit(collapsed, model).df for model in ("1", [], "time:donor")] == [29, 29, 20]


def test_reference_levels_and_ratios_agree(collapsed):
    fit = ips.fit(collapsed, "time + match*donor")
    row = fit.coefficients(reference={"match": 4, "donor": "LRD"}).loc["match[0-2]"]
    close(row, fit.hazard_ratio({"match": "0-2", "donor": "LRD"}, {"match": "4", "donor": "LRD"}))
    with pytest.raises(ips.ModelError, match="depends on 'donor'"):
        fit.hazard_ratio({"match": "0-2"}, {"match": "4"})
    with pytest.raises(ips.DataError, match="Did you mean 'LRD'"):
        fit.coefficients(reference={"donor": "lrd"})


def test_what_xarray_gives_back_still_fits(kidney, tmp_path):
    kidney.to_netcdf(tmp_path / "plain.nc")
    for cube in (xr.load_dataset(tmp_path / "plain.nc"), kidney.sum("match"), kidney.isel(time=slice(None, None, -1))):
        fit = ips.fit(cube, "time + donor")
        close(fit.survival(365).sel(donor="Cad").mean(), ips.fit(kidney, "time + donor").survival(365)[0].mean())
    alone = ips.fit(kidney.sel(donor="Cad", match=1, time=slice(0, 90)), "time")
    close(alone.survival(7), [np.exp(-7 * 16 / 2646)])
    assert ips.fit(kidney.sum(), "1").df == 0


def test_a_fit_does_not_change_with_its_cube(valve):
    fit = ips.fit(valve, "age + valve")
    valve.deaths[:] = 1
    fit.expected[:] = fit.cube.deaths[:] = 0
    as_printed([fit.g2, fit.cube.deaths.sum()], "3.222511 21.0")
