"""Records are read by one set of rules, whichever function reads them."""

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from tests.helpers import close, quiet, simulated, splitting

BREAKS = [0, 2, 5, np.inf]
READERS = {
    "tabulate": lambda rows, **options: ips.tabulate(rows, breaks=BREAKS, by="g", **options),
    "fit on cells": lambda rows, **options: ips.fit(rows, "g", breaks=BREAKS, **options),
    "fit on rows": lambda rows, **options: ips.fit(rows, "g + ns(x, df=2)", breaks=BREAKS, **options),
    "cox": lambda rows, **options: ips.cox(rows, "g + ns(x, df=2)", **options),
    "kaplan_meier": lambda rows, **options: ips.kaplan_meier(rows, by="g", **options),
}
NUMBERS = {"time": "t", "event": "e"}
DATES = {"entry": "diagnosed", "time": "left", "event": "e"}

every_reader = pytest.mark.parametrize("read", READERS.values(), ids=READERS)


def ledger_of(result):
    return result.ledger if hasattr(result, "summary") else ips.ledger(result)


def numbers_of(result):
    if isinstance(result, ips.KaplanMeier):
        return result.table([1, 2]).select_dtypes("number")
    return result.coefficients() if hasattr(result, "summary") else result.to_dataframe()


@pytest.fixture
def rows():
    rows = simulated(np.random.default_rng(3), grain=0.25)
    days = pd.to_timedelta(rows["t"] * 364, "D")
    return rows.assign(diagnosed=pd.Timestamp("2010-03-01"), left=pd.Timestamp("2010-03-01") + days)


@every_reader
@pytest.mark.parametrize("columns", [NUMBERS, DATES], ids=["numbers", "dates"])
def test_a_death_at_time_0_counts(rows, read, columns):
    rows.loc[:4, ["t", "e", "left"]] = [0, 1, pd.Timestamp("2010-03-01")]
    assert ledger_of(read(rows, **columns))["deaths"].iloc[1] == rows["e"].sum()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("closed", ["right", "left"])
def test_a_death_on_the_day_of_entry_is_in_the_first_interval_of_every_clock(rows, compiled, closed):
    rows = rows.assign(born=pd.Timestamp("1950-03-01"))
    sudden = rows.head(3).assign(e=1, left=rows["diagnosed"])
    options = DATES | {"breaks": BREAKS, "scales": {"age": ("born", [50, 60, 61, 90])}, "closed": closed}
    with splitting(compiled):
        added = ips.tabulate(pd.concat([rows, sudden]), **options) - ips.tabulate(rows, **options)
    assert added["deaths"].sel(left=0, age=60) == added["deaths"].sum() == 3
    close(added["exposure"], 0)


@every_reader
def test_a_death_at_a_later_entry_had_no_time_at_risk(rows, read):
    rows.loc[0, ["entry", "t", "e"]] = [1, 1, 1]
    with pytest.warns(ips.DataWarning, match="1 death at the moment of entry"):
        ledger = ledger_of(read(rows, **NUMBERS, entry="entry"))
    assert ledger.loc["left out: zero length", "deaths"] == 1


@every_reader
@pytest.mark.parametrize("columns", [NUMBERS, DATES], ids=["numbers", "dates"])
def test_a_row_of_weight_zero_is_in_the_ledger_and_nowhere_else(rows, read, columns):
    nobody = rows.head(4).assign(w=0, g=["a", "new", None, "b"], x=[99, 0, 0, np.nan], e=[1, 1, 0, 7])
    found = read(pd.concat([nobody, rows], ignore_index=True), **columns, weights="w", missing="raise")
    wanted = read(rows, **columns, weights="w")

    pd.testing.assert_frame_equal(numbers_of(found), numbers_of(wanted))
    assert ledger_of(found).loc["left out: zero weight"].tolist() == [4, 0, 0]
    close(ledger_of(found).iloc[:2], np.add(ledger_of(wanted).to_numpy(), [[4, 0, 0], [0, 0, 0]]))


@every_reader
def test_weights_that_are_all_zero_leave_nothing(rows, read):
    with pytest.raises(ips.DataError, match="No rows are left.*zero weight: 150 rows"):
        read(rows.assign(w=0), **NUMBERS, weights="w")


def worked_out(rows):
    """Times as differences of ages, which miss their true values on either side by about 1e-14."""
    born = np.random.default_rng(0).uniform(40, 70, (2, len(rows))).round(1)
    noisy = rows.assign(t=(born[0] + rows["t"]) - born[0], entry=(born[1] + rows["entry"]) - born[1])
    assert (noisy["t"] < rows["t"]).any() and (noisy["t"] > rows["t"]).any()
    return noisy


@pytest.fixture
def tenths():
    rows = simulated(np.random.default_rng(4), grain=0.1).round(1)
    rows.loc[:5, "entry"] = rows["t"]
    return rows.assign(age=50.3, on=rows["t"].to_numpy()[::-1])


TENTHS = [0.1, 0.3, 0.7, 1.3, 2.9, 4.1]
ON_TENTHS = {
    "curves": lambda rows, **options: ips.kaplan_meier(rows, by="g", **options).table(TENTHS),
    "log-rank": lambda rows, **options: ips.kaplan_meier(rows, by="g", **options).log_rank().table,
    "cox": lambda rows, **options: ips.cox(rows, "g + s", states={"s": "on"}, **options).coefficients(),
    "cox's curves": lambda rows, **options: ips.cox(rows, "h", **options).survival(TENTHS),
    "window": lambda rows, **options: ips.cox(rows, "x", window=(0.3, 2.9), **options).coefficients(),
    "risk sets": lambda rows, **options: ips.tabulate(rows, breaks="deaths", **options).to_dataarray(),
    "equal deaths": lambda rows, **options: ips.tabulate(rows, breaks=5, **options).to_dataarray(),
    "breaks": lambda rows, **options: ips.tabulate(rows, breaks=TENTHS, **options).to_dataarray(),
    "closed left": lambda rows, **options: ips.tabulate(rows, breaks=TENTHS, closed="left", **options).to_dataarray(),
    "initial": lambda rows, **options: ips.tabulate(rows, breaks=TENTHS, initial=True, **options).to_dataarray(),
    "two clocks": lambda rows, **options: ips.tabulate(
        rows, breaks=TENTHS, scales={"a": ("age", [50, 51, 52, 60])}, states={"s": "on"}, **options
    ).to_dataarray(),
    "fit": lambda rows, **options: ips.fit(rows, "t + x", breaks=TENTHS, window=(0.3, 2.9), **options).coefficients(),
}


@pytest.mark.parametrize("answer", ON_TENTHS.values(), ids=ON_TENTHS)
@pytest.mark.parametrize("entry", [None, "entry"])
def test_times_that_differ_only_by_rounding_are_tied(tenths, answer, entry):
    with quiet():
        close(answer(worked_out(tenths), **NUMBERS, entry=entry), answer(tenths, **NUMBERS, entry=entry))


def test_a_tie_gives_the_log_rank_of_r():
    """survdiff(Surv(left - entered, died) ~ arm) gives 1.3125."""
    entered = np.array([50.1, 61.3, 47.7, 70.9, 55.3, 66.6, 58.2, 49.4])
    left = np.array([50.8, 62.0, 48.4, 71.6, 56.6, 67.9, 59.5, 51.4])
    rows = pd.DataFrame({"t": left - entered, "e": [1, 0, 1, 0, 0, 1, 1, 0], "arm": list("ABABABAB")})
    close(ips.kaplan_meier(rows, **NUMBERS, by="arm").log_rank().statistic, 1.3125)


@pytest.mark.parametrize("unit", [1e-200, 0.1])
def test_times_that_really_differ_stay_apart_however_small(unit):
    times = unit * np.array([1e-20, 2e-20, 1, 1 + 1e-10, 1e9])
    km = ips.kaplan_meier(pd.DataFrame({"t": times, "e": 1}), **NUMBERS)
    assert km.survival()["t"].values.tolist() == times.tolist()


STATE_READERS = {
    "tabulate": lambda rows: ips.tabulate(rows, **NUMBERS, breaks=BREAKS, states={"on": "treated"}),
    "fit": lambda rows: ips.fit(rows, "on + x", **NUMBERS, breaks=BREAKS, states={"on": "treated"}),
    "cox": lambda rows: ips.cox(rows, "on + x", **NUMBERS, states={"on": "treated"}),
}


@pytest.mark.parametrize("read", STATE_READERS.values(), ids=STATE_READERS)
@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object, "category"])
def test_true_and_false_are_not_the_times_of_a_switch(rows, read, dtype):
    with pytest.raises(ips.DataError, match="date or time of its switch, but 'treated' holds True and False"):
        read(rows.assign(treated=(rows["x"] > 0).astype(dtype)))


@pytest.mark.parametrize("read", STATE_READERS.values(), ids=STATE_READERS)
def test_switches_at_only_0_and_1_are_doubted(rows, read):
    with pytest.warns(ips.DataWarning, match="'treated' holds only 0 and 1"):
        read(rows.assign(treated=np.arange(len(rows)) % 2))
    read(rows.assign(treated=np.resize([0, 1, np.nan], len(rows))))


@every_reader
@pytest.mark.parametrize("option", ["time", "entry"])
def test_true_and_false_are_not_times(rows, read, option):
    with pytest.raises(ips.DataError, match="'flag' must hold dates or times"):
        read(rows.assign(t=rows["t"] + 1, flag=rows["x"] > 0), **NUMBERS | {option: "flag"})


@every_reader
@pytest.mark.parametrize("columns", [NUMBERS, DATES], ids=["numbers", "dates"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_path_gives_what_its_frame_does(rows, read, columns, suffix, tmp_path):
    path = tmp_path / f"records.{suffix}"
    getattr(rows, f"to_{suffix}")(path, index=False)
    close(numbers_of(read(path, **columns)), numbers_of(read(rows, **columns)))


def test_a_path_serves_for_a_dot_a_search_and_grouped_rows(rows, tmp_path):
    path, rows = str(tmp_path / "records.csv"), rows[["t", "e", "g", "x"]].query("t > 0")
    rows.to_csv(path, index=False)
    close(ips.cox(path, ".", **NUMBERS).loglik, ips.cox(rows, "g + x", **NUMBERS).loglik)
    close(ips.compare_ties(path, "x", **NUMBERS).fits["efron"].loglik, ips.cox(rows, "x", **NUMBERS).loglik)
    assert str(ips.select(path, "g + x", **NUMBERS, breaks=2)) == str(ips.select(rows, "g + x", **NUMBERS, breaks=2))
    grouped = {"deaths": "e", "exposure": "t"}
    close(ips.fit(path, "g + x", **grouped).g2, ips.fit(rows, "g + x", **grouped).g2)


@pytest.fixture
def lone_death():
    """The only person aged 100 dies at time 0, so that age has a death and no exposure."""
    rng = np.random.default_rng(0)
    others = pd.DataFrame({"t": rng.exponential(1, 90), "e": rng.random(90) < 0.7, "age": rng.integers(96, 100, 90)})
    rows = pd.concat([pd.DataFrame({"t": [0.0], "e": [True], "age": [100]}), others], ignore_index=True)
    return rows.assign(none=0.0), {"time": "t", "event": "e", "breaks": [0, 1, np.inf]}


@pytest.mark.parametrize("splits", [{}, {"scales": {"later": ("none", [0, np.inf])}}])
def test_a_level_with_a_death_and_no_exposure_is_left_out_on_rows_as_on_cells(lone_death, splits):
    rows, options = lone_death
    with pytest.warns(ips.DataWarning, match="1 death without exposure"):
        on_rows = ips.fit(rows, "t + C(age)", **options, **splits, offset="none")
    without = ips.fit(rows[1:], "t + C(age)", **options)
    close(on_rows.coefficients(), without.coefficients(), 1e-6)
    assert on_rows.deaths == without.deaths


def test_fits_that_kept_different_deaths_are_not_compared(lone_death):
    rows, options = lone_death
    with quiet():
        fits = [ips.fit(rows, model, **options) for model in ("t + age", "t + C(age)")]
    with pytest.raises(ips.ModelError, match=r"likelihoods cannot be compared.*half a day"):
        ips.compare(fits)

    mended = rows.assign(t=rows["t"].clip(lower=0.001))
    assert ips.compare([ips.fit(mended, fit.model, **options) for fit in fits])["lr_df"].iloc[1] == 3


@pytest.mark.parametrize("kind", ["pearson", "deviance"])
def test_a_death_at_time_0_has_an_infinite_residual(lone_death, kind, tmp_path):
    rows, options = lone_death
    fit = ips.fit(rows, "t + age", **options)
    assert np.flatnonzero(~np.isfinite(fit.residuals(kind))).tolist() == [0]
    assert fit.residuals(kind)[0] == np.inf
    ips.write_report(fit, tmp_path / "fit.html")


def test_a_summary_gives_a_large_exposure_to_its_last_digit():
    rows = pd.DataFrame({"t": [28_827_040, 7], "e": [0, 1]})
    assert "exposure 28,827,047" in str(ips.fit(rows, "1", time="t", event="e", breaks=[0, np.inf]))
