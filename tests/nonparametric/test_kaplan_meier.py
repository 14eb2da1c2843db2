"""What is read, what is left out, and what the data do not determine."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ipfsurv as ips
from ipfsurv.solvers.nonparametric import log_rank
from tests.nonparametric.test_against_r import RECORDS, R

COLUMNS = {"time": "t", "event": "e"}
TIMES = [2, 9, 20]


def estimate(records=RECORDS, **options):
    return ips.kaplan_meier(records, **COLUMNS | options)


def assert_balances(km):
    assert_allclose(km.ledger.iloc[0], km.ledger.iloc[1:].sum())


def dated():
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(RECORDS.index * 37, "D")
    days = {name: born + pd.to_timedelta(RECORDS[name] * 100, "D") for name in ("entry", "t")}
    return RECORDS.assign(born=born, **days)


def test_each_group_is_its_cube_of_death_times():
    options = {"entry": "entry", "weights": "w"}
    table = estimate(by="g", **options).table()
    for name, rows in RECORDS.groupby("g"):
        cube = ips.tabulate(rows, **COLUMNS, breaks="deaths", **options)
        found = table.loc[name]
        assert_allclose(found.index, cube["t_end"])
        assert_allclose(found["at_risk"], cube["exposure"])
        assert_allclose(found["deaths_so_far"], cube["deaths"].cumsum())
        assert_allclose(found["survival"], (1 - cube["deaths"] / cube["exposure"]).cumprod(), atol=1e-14)


def test_curves_are_laid_out_as_a_fit_is():
    km = estimate(by="g", cause="why")
    fit = ips.fit(RECORDS, "why*g", **COLUMNS, cause="why", breaks=[0, 30])
    for method in ("survival", "cumulative_hazard", "cumulative_incidence"):
        ours, fitted = xr.align(getattr(km, method)(TIMES), getattr(fit, method)(TIMES), join="exact")
        assert (ours.name, ours.dims) == (fitted.name, fitted.dims)
    curves, table = km.curves(TIMES), km.table(TIMES)
    assert_allclose(table["cumulative_incidence_se[y]"], curves["cumulative_incidence_se"].sel(why="y").values.ravel())
    assert km.survival([20, 2, 2]).equals(km.survival(TIMES).isel(t=[2, 0, 0]))
    assert km.at_risk([20, 2, 2]).equals(km.at_risk(TIMES).isel(t=[2, 0, 0]))
    assert list(km.survival()["t"]) == sorted(set(RECORDS.t[RECORDS.e == 1]))


def test_files_and_other_frames(tmp_path):
    RECORDS.to_csv(tmp_path / "records.csv", index=False)
    expected = estimate(by="g")
    for records in (tmp_path / "records.csv", pl.DataFrame(RECORDS.to_dict("list"))):
        km = pickle.loads(pickle.dumps(estimate(records, by="g")))
        assert km.curves(TIMES).equals(expected.curves(TIMES))
        assert km.log_rank(strata="s").statistic == expected.log_rank(strata="s").statistic


def test_later_changes_to_the_records_do_not_pass_in_silence(tmp_path):
    records, path = RECORDS.copy(), tmp_path / "records.csv"
    records.to_csv(path, index=False)
    from_frame, from_file = estimate(records, by="g", time="smooth"), estimate(path, by="g")
    records.loc[:, "smooth"] = 1.0
    assert from_frame.log_rank().statistic == estimate(by="g", time="smooth").log_rank().statistic
    RECORDS[5:].to_csv(path, index=False)
    with pytest.raises(ips.DataError, match="have changed"):
        from_file.log_rank(strata="s")


def test_dates_count_from_the_entry_or_the_origin():
    years = RECORDS.assign(t=RECORDS.t * 100 / 365.25, entry=RECORDS.entry * 100 / 365.25)
    durations = RECORDS.assign(t=(RECORDS.t - RECORDS.entry) * 100 / 365.25)
    for options, expected in [
        ({"entry": "entry", "origin": "born"}, estimate(years, entry="entry")),
        ({"origin": "born"}, estimate(years)),
        ({"entry": "entry"}, estimate(durations)),
    ]:
        km = estimate(dated(), **options)
        assert km.table().equals(expected.table()) and km.survival(1).dims == ("t",)
        assert_balances(km)


def test_an_origin_in_numbers_on_a_named_clock():
    born = 1900.1 + RECORDS.index * 0.37
    records = RECORDS.assign(born=born, entry=born + RECORDS.entry, t=born + RECORDS.t)
    km = estimate(records, entry="entry", origin="born", clock="age")
    assert km.table().equals(estimate(entry="entry").table()) and km.survival(1).dims == ("age",)
    assert "the time since born" in repr(km)


def test_equal_spans_tie_whatever_the_time_of_day():
    start = pd.Timestamp("2014-06-01") + pd.to_timedelta(RECORDS.index * 400_009, "s")
    records = RECORDS.assign(entry=start, t=start + pd.to_timedelta(RECORDS.t * 100, "D"))
    assert estimate(records, entry="entry").table().equals(estimate(RECORDS.assign(t=RECORDS.t * 100 / 365.25)).table())


def test_dated_spells_that_each_restart_the_clock_are_warned_of():
    spells = pd.DataFrame(R["recurrent"]["records"])
    first = pd.Timestamp("2010-01-01") + pd.to_timedelta(spells.id * 50, "D")
    spells = spells.assign(e=0, first=first, **{n: first + pd.to_timedelta(spells[n], "D") for n in ("entry", "t")})
    for records, options in [(spells, {}), (spells, {"cluster": "id"}), (spells.drop(columns="id"), {})]:
        with pytest.warns(ips.DataWarning, match="restarts the clock.*origin="):
            estimate(records, entry="entry", **options)
    assert estimate(spells, entry="entry", origin="first").at_risk(0) == 25


def test_the_summary_says_how_weights_were_read_and_what_was_tested():
    assert "with count as numbers of people" in repr(estimate(weights="count"))
    assert "not whole numbers" in repr(estimate(weights="w"))
    assert "of deaths from any cause" in repr(estimate(by="g", cause="why"))
    assert "left to log_rank" in repr(estimate(by="id"))


def test_a_median_limit_is_the_first_crossing_of_a_band_that_turns_back():
    km = estimate(pd.DataFrame({"t": range(1, 7), "e": 1, "w": [0.05, 2, 0.05, 2, 2, 2]}), weights="w")
    lower = km.table()["survival_lower"]
    assert (lower.diff() > 0).any() and km.median()["lower"] == lower.index[lower <= 0.5][0]


def test_quantiles_are_the_same_from_bands_made_in_blocks(monkeypatch):
    km = estimate(by="g", time="smooth")
    expected = [km.quantile(q) for q in (0.1, 0.5, 0.9)]
    monkeypatch.setattr("ipfsurv.nonparametric.curves._BAND_BLOCK", 3)
    assert all(km.quantile(q).equals(found) for q, found in zip((0.1, 0.5, 0.9), expected, strict=True))


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_whole_times_are_counted_as_others_are_sorted(options):
    records = pd.concat([RECORDS, RECORDS], ignore_index=True).astype({"t": float})
    for last in (7, 7.5):
        records.loc[len(records) - 1, ["t", "e"]] = last, 1
        counted, halved = estimate(records, **options), estimate(records.assign(t=records.t / 2), **options)
        assert_allclose(counted.table().index, halved.table().index * 2)
        assert_allclose(counted.table(), halved.table())


def test_a_window_cuts_follow_up_and_ends_that_of_those_in_force():
    records, start, end = dated(), pd.Timestamp("1955-01-01"), pd.Timestamp("1963-01-01")
    cut = records.assign(entry=records.entry.clip(lower=start), t=records.t.clip(upper=end))
    cut = cut.assign(e=records.e * (records.t <= end)).query("t > entry")
    records.loc[(records.t > end) & (records.e == 0), "t"] = pd.NaT
    options = {"entry": "entry", "origin": "born", "by": "g", "cluster": "id"}
    km = estimate(records, **options, window=(start, end))
    assert_allclose(km.table(), estimate(cut, **options).table(), atol=1e-12)
    assert_balances(km)


def test_what_is_left_out_is_in_the_ledger():
    records = RECORDS.assign(e=1).astype({"t": float, "id": float})
    for row, (name, value) in enumerate([("t", np.nan), ("g", None), ("id", np.nan), ("why", None), ("count", 0)], 3):
        records.loc[row, name] = value
    options = {"by": "g", "cluster": "id", "cause": "why", "weights": "count"}
    with pytest.warns(ips.DataWarning, match="Left out 1 row with 't' missing"):
        km = estimate(records, **options)
    assert km.ledger["rows"].tolist() == [150, 145, 1, 1, 1, 1, 1] and "Left out" in repr(km)
    assert km.table().equals(estimate(records.drop(range(3, 8)), **options).table())
    assert_balances(km)
    with pytest.raises(ips.DataError, match="missing in row 3"):
        estimate(records, missing="raise")


def test_past_follow_up_is_nan_unless_all_have_died():
    km = estimate(by="g")
    with pytest.warns(ips.EstimateWarning, match="ends at 30 in g='a', so"):
        survival, mean = km.survival(31), km.restricted_mean(31)
    assert_allclose(survival.values.ravel(), [np.nan, 0, 0])
    assert_allclose(mean["estimate"], [np.nan, *km.restricted_mean(30)["estimate"][1:]])
    assert not km.at_risk(31).any()


def test_an_empty_group_and_one_without_deaths_do_not_stop_the_others():
    records = RECORDS.query("g != 'a' or s != 2").assign(e=lambda rows: rows.e * (rows.g != "c"))
    with pytest.warns(ips.EstimateWarning, match="no records for g='a', s=2"):
        km = estimate(records, by=["g", "s"], cause="why", weights="w")
    curves = km.curves(3)
    assert curves.sel(g="a", s=2).to_array().isnull().all() and km.at_risk(3).sel(g="a", s=2) == 0
    assert (curves["survival_lower"].sel(g="c") == 1).all() and km.median().sel(g="c").to_array().isnull().all()
    assert (km.restricted_mean(3)["estimate"].sel(g="c") == 3).all() and km.log_rank().df == 7
    with pytest.raises(ips.ModelError, match="no records in the reference"):
        km.restricted_mean_difference(3, reference={"g": "a", "s": 2})


def test_no_deaths_at_all():
    km = estimate(RECORDS.assign(e=0), by="g")
    assert (km.survival() == 1).all() and km.table().empty and "0 deaths" in repr(km)
    with pytest.warns(ips.EstimateWarning, match="log-rank test is NaN"):
        assert np.isnan(km.log_rank().statistic)


def test_a_risk_set_that_empties_before_others_enter():
    records = pd.DataFrame({"entry": [0, 0, 3, 3, 4], "t": [1, 2, 5, 6, 7], "e": 1, "w": [0.1, 0.2, 0.3, 0.7, 0.1]})
    with pytest.warns(ips.EstimateWarning, match="dies before others enter"):
        km = estimate(records, entry="entry", weights="w")
    assert km.survival(2) == 0 and km.at_risk(2.5) == 0


def test_one_cluster_has_no_errors():
    with pytest.warns(ips.EstimateWarning, match="only one cluster"):
        km = estimate(by="g", cluster="g")
    assert km.curves(5)["survival_se"].isnull().all() and km.restricted_mean(5)["se"].isnull().all()
    with pytest.warns(ips.EstimateWarning, match="log-rank test is NaN"):
        assert np.isnan(km.log_rank().statistic)


def test_splitting_a_spell_changes_nothing():
    middle = (RECORDS.entry + RECORDS.t) / 2
    split = pd.concat([RECORDS.assign(t=middle, e=0), RECORDS.assign(entry=middle)])
    options = {"entry": "entry", "by": "g", "cluster": "id", "cause": "why"}
    km, whole = estimate(split, **options), estimate(**options)
    assert_allclose(km.table(), whole.table(), atol=1e-7)
    assert_allclose(km.log_rank(1, "s").statistic, whole.log_rank(1, "s").statistic)


def test_a_weighted_test_with_delayed_entry_by_its_definition(monkeypatch):
    monkeypatch.setattr(log_rank, "_BLOCK_CELLS", 10)
    records, excess, variance, survival = RECORDS.query("g != 'c'"), 0, 0, 1
    entry, exit, died, first = records.entry.values, records.t.values, records.e.values == 1, records.g.eq("a").values
    for time in np.unique(exit[died]):
        at_risk, dying = (entry < time) & (time <= exit), died & (exit == time)
        n, d, share = at_risk.sum(), dying.sum(), first[at_risk].mean()
        excess += survival * (first[dying].sum() - d * share)
        variance += survival**2 * d * share * (1 - share) * (n - d) / (n - 1)
        survival *= 1 - d / n
    assert_allclose(estimate(records, by="g", entry="entry").log_rank(rho=1).statistic, excess**2 / variance)


def test_strata_in_by_missing_or_the_same_as_the_groups():
    expected = estimate(by="g").log_rank(strata="s")
    assert estimate(by=["s", "g"]).log_rank(strata=["s"]).table.equals(expected.table)
    km = estimate(RECORDS.assign(s=RECORDS.s.where(RECORDS.index > 0), same=RECORDS.g), by="g")
    with pytest.warns(ips.DataWarning, match="1 row with 's' missing"):
        assert km.log_rank(strata="s").statistic == estimate(RECORDS[1:], by="g").log_rank(strata="s").statistic
    with pytest.warns(ips.EstimateWarning, match="No two groups"):
        assert km.log_rank(strata="same").df == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimate().log_rank(), "needs groups"),
        (lambda: estimate(by="g").log_rank(strata="g"), "besides the strata"),
        (lambda: estimate(by="g").log_rank(strata="ss"), "Did you mean 's'"),
        (lambda: estimate(by="g").log_rank(rho=np.nan), "finite"),
        (lambda: estimate().cumulative_incidence(1), "cause="),
        (lambda: estimate().mean_events(1), "cluster="),
        (lambda: estimate(cluster="id").mean_events(1), "starts at time 0"),
        (lambda: estimate().quantile(50), "between 0 and 1"),
        (lambda: estimate().restricted_mean([1, 2]), "one horizon"),
        (lambda: estimate().restricted_mean_difference(1), "two groups"),
        (lambda: estimate(dated(), entry="entry", origin="s"), "all dates or all numbers"),
        (lambda: estimate(dated(), entry="born", origin="t"), "cannot be after the entry"),
        (lambda: estimate(clock=3), "clock"),
        (lambda: estimate(by=["g", "g"]), "twice"),
        (lambda: estimate(RECORDS[:0]), "no rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ips.IpfsurvError, match=message):
        call()
