"""Continuous covariates on any clocks, states, grouped rows and excess hazards, against Epi, popEpi and glm."""

import json
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from ipfsurv.cli import main
from tests.helpers import close, splitting

R = json.loads((Path(__file__).parents[1] / "oracle" / "cohort.json").read_text())
AGES = [45, 55, 65, 75, 90]
CLOCKS = {
    "time": "t",
    "event": "e",
    "breaks": [0, 1, 3, 6, 10],
    "clock": "duration",
    "scales": {"age": ("age0", AGES), "year": ("year0", [2000, 2005, 2010, 2018])},
}
STATE = {"states": {"on": "switch"}}
STANDARD = xr.DataArray(
    np.exp(-9.5 + 0.085 * np.array(AGES[:-1])[:, None] + [0, 0.2]), {"age": AGES[:-1], "sex": ["f", "m"]}
)
EXCESS = {"standard": STANDARD, "risk": "excess"}
ALL = STATE | {"cause": "why", "standard": STANDARD, "offset": "off", "weights": "w", "cluster": "ward"}
CASES = {
    "three_clocks": ("duration + age + year + sex + x", {}, ["sex[m]", "x"]),
    "state": ("duration + age + on*x", STATE, ["on[True]", "x", "on[True]:x"]),
    "state_in_a_table": ("duration + on + sex", STATE, ["on[True]", "sex[m]"]),
    "splines": ("duration + ns(age, knots=[65]) + sex + ns(x, knots=[0])", {}, ["sex[m]"]),
    "varying": ("duration*x + age", {}, ["x", "duration[6–10]:x"]),
    "standard": ("duration + x", {"standard": STANDARD}, ["x"]),
    "everything": ("duration + year + why*x + on", ALL, ["x", "on[True]", "why[other]:x"]),
    "excess": ("duration + sex + x", EXCESS, ["sex[m]", "x"]),
    "excess_clustered": ("duration + sex + x", EXCESS | {"cluster": "ward"}, ["sex[m]", "x"]),
}


@pytest.fixture
def records():
    return pd.DataFrame(R["records"])


def agree(fit, names, wanted):
    table = fit.coefficients().loc[names]
    close(table["estimate"], np.ravel(wanted["estimate"]), 1e-6)
    close(table["se"], np.ravel(wanted["se"]), 1e-6)


@pytest.mark.parametrize("pieces", [1 << 17, 300], ids=["kept whole", "split in parts"])
@pytest.mark.parametrize("case", CASES)
def test_against_split_rows(records, case, pieces):
    model, options, names = CASES[case]
    with mock.patch("ipfsurv.records.walking.PIECES", pieces):
        fit = ips.fit(records, model, **CLOCKS, **options)
        agree(fit, names, R[case])
    close(fit.loglik, R[case]["loglik"])


def test_a_part_with_too_little_room_is_split_again(records):
    model, _, names = CASES["three_clocks"]
    roomy = ips.fit(records, model, **CLOCKS)
    with (
        mock.patch("ipfsurv.records.walking.PIECES", 300),
        mock.patch("ipfsurv.records.walking.Batch.intervals_met", lambda batch: np.zeros(len(batch.groups), int)),
    ):
        cramped = ips.fit(records, model, **CLOCKS)
    agree(cramped, names, R["three_clocks"])
    close(cramped.ledger, roomy.ledger)


@pytest.mark.parametrize("case", ["everything", "excess"])
def test_a_fit_can_be_pickled(records, case):
    model, options, _ = CASES[case]
    fit = ips.fit(records, model, **CLOCKS, **options)
    shown = repr(fit)
    assert repr(pickle.loads(pickle.dumps(fit))) == shown


def test_martingale_residuals_are_per_record(records):
    fit = ips.fit(records, CASES["three_clocks"][0], **CLOCKS)
    close(fit.residuals("martingale")[:20], R["martingale"], 1e-6)


def dated(records):
    def after(start, years):
        return start + pd.to_timedelta((years * 365.25).round(), "D")

    entered = after(pd.Timestamp("2000-01-01"), records["year0"] - 2000)
    dates = {name: after(entered, years) for name, years in [("born", -records.age0), ("ended", records.t)]}
    return records.assign(entered=entered, switch=after(entered, records["switch"]), **dates)


DATED = {"time": "ended", "entry": "entered", "event": "e", "breaks": [0, 1, 3, 10], "clock": "duration"}
DATED |= {"scales": {"age": ("born", AGES), "year": (None, [2000, 2005, 2018])}, "cause": "why"} | STATE


@pytest.mark.parametrize("closed", ["left", "right"])
def test_on_dates_a_continuous_indicator_equals_its_factor(records, closed):
    rows = dated(records).assign(male=(records["sex"] == "m") * 1.0)
    options = DATED | {"closed": closed, "window": ("2001-06-01", "2014-01-01")}
    by_ipf = ips.fit(rows, "duration + age + year + on + why*sex", **options)
    with mock.patch("ipfsurv.records.walking.PIECES", 500):
        by_newton = ips.fit(rows, "duration + age + year + on + why*male", **options)
    assert (by_ipf.method, by_newton.method) == ("ipf", "newton")
    close(by_newton.loglik, by_ipf.loglik)
    close(by_newton.coefficients().loc["male"][:2], by_ipf.coefficients().loc["sex[m]"][:2], 1e-6)
    close(by_newton.ledger, by_ipf.ledger)


def test_states_are_tabulated_alike_by_both_walks_and_stored(records, tmp_path):
    cubes = []
    for compiled in (False, True):
        with splitting(compiled):
            cubes.append(ips.tabulate(dated(records), **DATED))
    xr.testing.assert_allclose(*cubes)
    rows = dated(records)
    after = (rows["ended"] - rows[["entered", "switch"]].max(axis=1))[rows["switch"].notna()].dt.days.clip(lower=0)
    close(cubes[0]["exposure"].sel(on=True).sum(), after.sum() / 365.25)
    ips.save_cube(cubes[0], tmp_path / "cube.nc")
    xr.testing.assert_identical(ips.open_cube(tmp_path / "cube.nc"), cubes[0])


def test_the_summary_says_what_each_clock_measures(records):
    facts = ips.fit(dated(records), "duration + age + year + on + x", **DATED).summary().facts["Clocks"]
    for phrase in ("duration is years since entered", "age is years since born", "calendar", "False until switch"):
        assert phrase in facts


def test_breaks_that_miss_the_follow_up_get_a_warning(records):
    with pytest.warns(ips.DataWarning) as caught:
        ips.tabulate(records, time="t", event="e", scales={"age": ("age0", [0, 25, 50])})
    assert any("The breaks of 'age' miss 9" in str(warning.message) for warning in caught)


def test_spells_that_restart_the_clock_get_a_warning(records):
    whole = dated(records).query("t > 2").assign(id=lambda rows: rows.index)
    middle = whole["entered"] + pd.Timedelta(days=400)
    spells = pd.concat([whole.assign(ended=middle, e=0), whole.assign(entered=middle)], ignore_index=True)
    with pytest.warns(ips.DataWarning, match="each restarts the clock"):
        ips.tabulate(spells, time="ended", entry="entered", event="e", breaks=[0, 1, 10])


def test_grouped_rows():
    rows, wanted = pd.DataFrame(R["rows"]), R["grouped"]
    fit = ips.fit(rows, "C(age) + dose + bmi", deaths="d", exposure="years")
    agree(fit, ["dose", "bmi"], wanted)
    close([fit.g2, fit.df, fit.pearson], [wanted["g2"], wanted["df"], wanted["pearson"]], 1e-7)
    pd.testing.assert_series_equal(fit.residuals(), pd.Series(wanted["deviates"], name="deviance"), atol=1e-6)
    scaled = ips.fit(rows, fit.model, deaths="d", exposure="years", dispersion="pearson")
    close(scaled.covariance(), fit.covariance() * wanted["pearson"] / wanted["df"], 1e-6)
    smaller = ips.fit(rows, "C(age) + dose", deaths="d", exposure="years")
    close(ips.compare(smaller, fit)["lr"].iloc[-1], smaller.g2 - fit.g2, 1e-7)


def test_excess_on_a_cube_with_cells_below_the_standard(records, tmp_path):
    cube = ips.tabulate(records, **CLOCKS, by=["sex"])
    fit, wanted = ips.fit(cube, "duration + sex", **EXCESS), R["excess_cells"]
    assert wanted["short"] > 0
    agree(fit, ["sex[m]"], wanted)
    close([fit.g2, fit.df], [wanted["g2"], wanted["df"]], 1e-7)
    close(fit.coefficients().loc["sex[m]", "estimate"], R["relpois"], 1e-6)
    ips.write_report(fit, tmp_path / "report.html")
    close(fit.expected, (fit.hazard * cube["exposure"]).fillna(0))


def test_the_curves_of_an_excess_are_net_survival(records):
    fit = ips.fit(records, "duration + sex + x", **CLOCKS, **EXCESS)
    close(fit.survival([1, 3, 6, 10], at={"sex": "f", "x": 0}).squeeze(), R["net_survival"], 1e-6)


@pytest.mark.parametrize("model", ["time + group", "time*group", "group"])
def test_an_excess_that_goes_to_zero_is_a_boundary(model):
    rows = pd.DataFrame({"time": [0, 1, 0, 1], "end": [1, 2, 1, 2], "group": list("aabb"), "d": [30, 20, 4, 9]})
    cube = ips.from_counts(rows.assign(e=1000), deaths="d", exposure="e", time="time", end="end", by="group")
    with pytest.warns(ips.EstimateWarning, match="excess is zero"):
        fit = ips.fit(cube, model, standard=xr.DataArray([0.01, 0.01], {"group": ["a", "b"]}), risk="excess")
    assert (fit.status, fit.converged) == ("boundary", True)
    close(fit.expected.sel(group="b"), [10, 10], 1e-6)
    close(fit.expected.sel(group="a").sum(), 50, 1e-6)
    close(fit.survival(2).sel(group="b"), 1)


def test_the_command(records, tmp_path, capsys):
    def estimate(name, *arguments):
        assert main(["fit", *arguments, "--json"]) == 0
        rows = json.loads(capsys.readouterr().out)["coefficients"]
        return next(row["estimate"] for row in rows if name in row.values())

    files = {name: str(tmp_path / f"{name}.csv") for name in ("records", "rows", "standard")}
    records.to_csv(files["records"], index=False)
    pd.DataFrame(R["rows"]).to_csv(files["rows"], index=False)
    STANDARD.to_dataframe("rate").to_csv(files["standard"])
    clocks = ["--time", "t", "--event", "e", "--breaks", "0,1,3,6,10", "--clock", "duration"]
    clocks += ["--scale", "age=age0@45,55,65,75,90"]
    found = estimate("x", files["records"], *clocks, "--state", "on=switch", "--model", "duration + age + on*x")
    close(found, R["state"]["estimate"][1], 1e-6)
    excess = ["--standard", files["standard"], "--risk", "excess", "--model", "duration + sex + x"]
    close(estimate("x", files["records"], *clocks, *excess), R["excess"]["estimate"][1], 1e-6)
    grouped = ["--deaths", "d", "--exposure", "years", "--rows", "--model", "C(age) + dose + bmi"]
    close(estimate("dose", files["rows"], *grouped), R["grouped"]["estimate"][0], 1e-6)
