from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import close

COUNTS = "counts.csv --deaths d --exposure years"


@pytest.fixture(autouse=True)
def files(run):
    Path("counts.csv").write_text("age,sex,d,years\n0-49,F,2,1000\n50+,F,30,500\n0-49,M,6,2000\n50+,M,20,250\n")
    Path("standard.csv").write_text("age,rate\n0-49,0.002\n50+,0.05\n")
    Path("people.csv").write_text("age,people\n0-49,3\n50+,1\n")
    Path("ends.csv").write_text("age,age_end,people\n0,50,3\n50,inf,1\n")


def column(found, name):
    return [row[name] for row in found["rates"]]


@pytest.mark.parametrize("source", [COUNTS, f"{COUNTS} --time age", "cube.nc"])
def test_each_kind_of_rate_by_hand(run, source):
    run(f"tabulate {COUNTS} --time age --by sex -o cube.nc")
    line = f"rates {source} --by sex --json"
    close(column(run(f"{line} --per 1000"), "rate"), [32 / 1.5, 26 / 2.25])
    found = run(f"{line} --standard standard.csv --credibility 0.95,0.1")
    close(column(found, "ratio"), [32 / 27, 26 / 16.5])
    close(column(found, "credibility")[0], 32**0.5 * 0.1 / 1.959963984540054)
    for people in ("people.csv", "ends.csv"):
        close(column(run(f"{line} --population {people}"), "rate"), [0.0015 + 0.015, 0.00225 + 0.02])
    close(column(run(f"{line} --population segi"), "rate")[0], 0.8 * 0.002 + 0.2 * 0.06)


def test_records_with_amounts_and_initial_exposure(run):
    Path("policies.csv").write_text("t,dead,sum\n0.5,1,100\n1,0,300\n1,0,200\n")
    line = "rates policies.csv --time t --event dead"
    close(column(run(f"{line} --json"), "rate"), [1 / 2.5])
    found = run(f"{line} --breaks 0,1 --amounts sum --initial --json")
    close([column(found, name)[0] for name in ("rate", "q", "q_lives")], [100 / 550, 100 / 600, 1 / 3])


def test_files_are_written(run):
    assert "Observed against expected" in run(f"rates {COUNTS} --standard standard.csv -o smr.csv --report smr.html")
    close(pd.read_csv("smr.csv")["ratio"], [58 / 43.5])
    assert "<h1>Observed against expected deaths: standard.csv</h1>" in Path("smr.html").read_text("utf-8")


def test_written_rates_serve_as_a_standard(run):
    run(f"rates {COUNTS} --time age --by age --per 1000 -o own.csv")
    line = f"rates {COUNTS} --time age --standard own.csv"
    assert "--standard-per" in run(line, 2)
    close(column(run(f"{line} --standard-per 1000 --json"), "ratio"), [1])


def test_refusals(run):
    assert "--per would have no effect" in run(f"rates {COUNTS} --standard standard.csv --per 10", 2)
    assert "add --standard" in run(f"rates {COUNTS} --credibility 0.9,0.1", 2)
    assert "'esp2013'" in run(f"rates {COUNTS} --population europe", 2)
    assert "overwrite an input" in run(f"rates {COUNTS} --population people.csv -o people.csv", 2)
