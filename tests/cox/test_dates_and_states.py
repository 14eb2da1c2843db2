import json

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from ipfsurv.cli import main
from tests.cox.cohort import COHORT, DATED, DATES, R
from tests.helpers import TIES, close

WINDOW = ("2002-03-01", "2008-01-01")
STATES = {"on": "treated", "ill": "relapsed"}
FULL = DATED | {"origin": "born", "states": STATES, "strata": "s", "weights": "w", "robust": False, "offset": "off"}
IN_DAYS = COHORT.assign(**{name: (COHORT[name] - pd.Timestamp("1970")).dt.days for name in DATES})


def same_estimates(fit, r):
    table = fit.coefficients().sort_index(key=lambda names: names.str.startswith("g"), kind="stable")
    close(table["estimate"], r["coef"], 1e-6)
    close(table["se"], r["se"], 1e-6)
    close(fit.loglik, r["loglik"])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("entry", {}),
        ("entry", {"entry": None, "origin": "entered"}),
        ("age", {"origin": "born"}),
        ("entry_in_window", {"window": WINDOW}),
        ("age_in_window", {"origin": "born", "window": WINDOW}),
    ],
)
def test_clocks(name, options):
    fit = ips.cox(COHORT, "x + g", **DATED | options)
    same_estimates(fit, R["clocks"][name])
    assert fit.summary().facts["Time"] == f"years since {options.get('origin', 'entered')}"
    close(fit.ledger.iloc[0], fit.ledger.iloc[1:].sum())


def test_a_window_accounts_as_tabulate_does():
    records = COHORT.assign(ended=COHORT.ended.where((COHORT.died == 1) | (COHORT.id > 20)))
    fit = ips.cox(records, "x", **DATED, origin="born", window=WINDOW)
    binned = ips.fit(records, "g", **DATED, breaks=[0, np.inf], window=WINDOW)
    close(fit.ledger, binned.ledger)
    assert list(fit.residuals().index) == list(records.index[~(records.ended <= WINDOW[0])])


@pytest.mark.parametrize("decimals", [11, 15])
def test_a_numeric_origin_keeps_ties(decimals):
    years = IN_DAYS.assign(**{name: (1970 + IN_DAYS[name] / 365.25).round(decimals) for name in DATES})
    same_estimates(ips.cox(years, "on + ill + x", **FULL), R["states"])
    same_estimates(ips.cox(years, "x + g", **DATED, origin="born"), R["clocks"]["age"])
    same_estimates(ips.cox(years, "x + g", time="ended", event="died", origin="entered"), R["clocks"]["entry"])


def test_a_named_clock_is_time_in_formulas_and_curves():
    fit = ips.cox(COHORT, "x + x:log(duration)", **DATED, clock="duration")
    numeric = COHORT.assign(duration=(COHORT.ended - COHORT.entered).dt.days / 365.25)
    other = ips.cox(numeric, "x + x:log(duration)", time="duration", event="died")
    close(fit.coefficients(), other.coefficients())
    close(fit.survival([1, 2], at={"x": 50}).sel(duration=2), other.survival(2, at={"x": 50})[:, 0])


@pytest.mark.parametrize("cluster", ["id", None])
def test_spells_that_restart_the_clock(cluster):
    middle = COHORT.entered + pd.Timedelta(days=10)
    whole = COHORT.assign(first=COHORT.entered)
    spells = pd.concat([whole.assign(ended=middle, died=0), whole.assign(entered=middle)])
    with pytest.warns(ips.DataWarning, match="restarts the clock.*origin="):
        ips.cox(spells, "x + g", **DATED, cluster=cluster)
    close(ips.cox(spells, "x + g", **DATED, cluster=cluster, origin="first").loglik, R["clocks"]["entry"]["loglik"])


def test_a_missing_origin_is_counted():
    with pytest.warns(ips.DataWarning, match="3 rows with 'born' missing"):
        fit = ips.cox(COHORT.assign(born=COHORT.born.where(COHORT.id > 3)), "on + ill + x", **FULL)
    close(fit.residuals(), ips.cox(COHORT[3:], "on + ill + x", **FULL).residuals())


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"ended": COHORT.ended.astype(str)}, {}, "'ended' holds dates as text"),
        ({"treated": COHORT.treated.dt.strftime("%d/%m/%Y")}, {"states": STATES}, "'treated' holds dates as text"),
        ({}, {"origin": "x"}, "'ended' holds dates, but 'x' holds numbers"),
        ({}, {"time": "x", "entry": None, "states": STATES}, "'treated' holds dates, but 'x' holds numbers"),
        ({"treated": True}, {"states": STATES}, "needs the date or time of its switch"),
        ({}, {"clock": 3}, "clock must be a name"),
        ({}, {"entry": None}, "needs its start"),
        ({}, {"origin": "relapsed"}, "cannot be after the entry"),
        ({}, {"states": {"died": "treated"}}, "has the name of"),
        ({}, {"states": ["treated"]}, "states must be"),
        ({}, {"window": ("1980-01-01", "1990-01-01")}, "No rows are left"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(ips.IpfsurvError, match=message):
        ips.cox(COHORT.assign(**columns), "g", **DATED | options)


@pytest.mark.parametrize("records", [COHORT, IN_DAYS], ids=["dates", "numbers"])
def test_states(records):
    fit, r = ips.cox(records, "on + ill + x", **FULL), R["states"]
    same_estimates(fit, r)
    for kind in ("martingale", "score", "dfbeta"):
        close(fit.residuals(kind)[::4], r[kind], 1e-6)
    close([fit.concordance, fit.concordance_se], r["concordance"])
    close(fit.proportional_hazards_test()["statistic"], r["zph"], 1e-6)
    close(ips.cox(records, "on + ill + x", **FULL, cluster="family").coefficients()["se"], r["robust"], 1e-6)
    same_estimates(ips.cox(records, "x", **DATED, origin="born", states=STATES, strata="on"), r["as_strata"])
    assert "120 records" in str(fit) and "on is False until treated, then True" in str(fit)


@pytest.mark.parametrize("ties", TIES)
def test_a_state_with_no_effect_changes_nothing(ties):
    options = DATED | {"ties": ties, "weights": "count", "max_iterations": 0}
    records, start = COHORT.assign(count=1 + COHORT.id % 2), {"ns(x, df=2)[1]": 1.0}
    plain = ips.cox(records, "ns(x, df=2)", **options, start=start)
    cut = ips.cox(records, "ns(x, df=2) + on", **options, start=start, states=STATES)
    close(cut.residuals("deviance"), plain.residuals("deviance"))
    close(cut.residuals("score")[plain.score.index], plain.residuals("score"))
    close(cut.baseline_survival(at="means"), plain.baseline_survival(at="means"))
    close([cut.loglik, cut.concordance_se], [plain.loglik, plain.concordance_se])


def test_models_with_and_without_a_state_compare():
    smaller, larger = ips.cox(COHORT, "x", **DATED), ips.cox(COHORT, "x + on", **DATED, states=STATES)
    assert "on" in str(ips.compare(smaller, larger))
    with pytest.raises(ips.ModelError, match="times of 'on'"):
        ips.compare(larger, ips.cox(COHORT, "x + g + on", **DATED, states={"on": "relapsed"}))


def test_a_state_that_nobody_reaches_has_no_estimate():
    with pytest.warns(ips.EstimateWarning, match=r"on\[True\]"):
        fit = ips.cox(COHORT.assign(treated=np.nan), "x + on", **DATED, states=STATES)
    assert np.isnan(fit.coefficients().loc["on[True]", "estimate"])


def test_a_dot_is_every_column_without_a_role():
    fit = ips.cox(COHORT, ". - id - g", **FULL, cluster="family")
    assert fit.model == "x + on + ill"
    close(fit.loglik, R["states"]["loglik"])
    assert ips.cox(COHORT[["x", "g", *DATED.values()]], ".^2", **DATED).model == "x*g"
    with pytest.raises(ips.ModelError, match="no column 'famly'"):
        ips.cox(COHORT, ". - id - famly", **FULL)


@pytest.mark.parametrize("model", ["on + ill + x", ". - id - g - family"])
def test_the_command(model, tmp_path, capsys):
    COHORT.to_csv(path := tmp_path / "cohort.csv", index=False, date_format="%d/%m/%Y")
    flags = (
        "--time ended --event died --entry entered --origin born --clock age --state on=treated --state ill=relapsed"
    )
    flags += " --strata s --weights w --no-robust --offset off --window 1990-01-01,2030-01-01 --json"
    assert main(["cox", str(path), "--model", model, *flags.split()]) == 0
    close(json.loads(capsys.readouterr().out)["loglik"], R["states"]["loglik"])
