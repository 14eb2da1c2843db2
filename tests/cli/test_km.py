from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

import ipfsurv as ips
from tests.nonparametric.test_against_r import RECORDS, R


def test_the_command_gives_the_librarys_numbers(run):
    RECORDS.to_csv("records.csv", index=False)
    options = {"time": "t", "event": "e", "by": "g", "entry": "entry", "weights": "w", "cause": "why", "cluster": "id"}
    km, flags = ips.kaplan_meier(RECORDS, **options), " ".join(f"--{name} {value}" for name, value in options.items())
    asked = "--rho 1 --strata s --horizon 20 --reference g=b --quantiles 0.25 --level 0.9 --clock day"
    found = run(f"km records.csv {flags} {asked} --json -o curves.csv")
    assert_allclose(pd.read_csv("curves.csv", index_col=["g", "day"]), km.table(level=0.9))
    assert found["log_rank"]["statistic"] == km.log_rank(1, "s").statistic
    assert [row["lower"] for row in found["quantiles"]] == list(km.quantile(0.25, level=0.9)["lower"])
    differences = km.restricted_mean_difference(20, reference={"g": "b"})
    assert [row["se"] for row in found["restricted_mean_difference"]] == list(differences["se"])


def test_recurrent_events_in_one_group(run):
    pd.DataFrame(R["recurrent"]["records"]).to_csv("spells.csv", index=False)
    flags = "--time t --event e --entry entry --cluster id --mean-events --times 9 --horizon 9"
    assert_allclose(run(f"km spells.csv {flags} --json")["mean_events"][0]["se"], R["recurrent"]["se"][4])
    printed = run(f"km spells.csv {flags}")
    assert "Mean number of events" in printed and "Mean restricted to 9\n" in printed


def test_options_that_would_do_nothing_are_refused(run):
    assert "--rho would have no effect" in run("km leukemia --rho 1", 2)
    assert "--state" in run("km leukemia --state late=weeks", 2)
    assert "--reference would have no effect" in run("km leukemia --by placebo --reference placebo=1", 2)


def test_the_report_has_the_curves_and_what_was_asked_of_them(run):
    run("km leukemia --by placebo --times 5,10 --horizon 20 --report km.html")
    page = Path("km.html").read_text("utf-8")
    assert '<img alt="Survival, with the numbers at risk"' in page
    assert all(text in page for text in ("Mean restricted to 20", ">10</td>", "0.7529", "<h2>Log-rank test"))
