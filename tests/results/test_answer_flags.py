import json
import shlex

import pandas as pd
import pytest

from ipfsurv.cli import main
from tests.helpers import close
from tests.results.cohort import R, cohort

MODEL = "time + C(g) + C(h) + ns(x, knots=[55, 65], boundary_knots=[30, 90])"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("cohort.csv", "people.csv"):
        cohort().to_csv(name, index=False)
    fit = f"fit cohort.csv --time time --event event --breaks 0,4,8,14,20,40,100 --model '{MODEL}'"
    return lambda flags: main(shlex.split(f"{fit} {flags}"))


def test_ratios_curves_and_profiles(run, capsys):
    averaged = "--times 6,30 --at g=2 --average-over people.csv --average-weights w"
    assert run(f"--ratio x=45,58,80 --against x=60 {averaged} --profile --json") == 0
    found = json.loads(capsys.readouterr().out)
    close(pd.DataFrame(found["hazard_ratios"])[["ratio", "lower", "upper"]], R["records"]["spline"], 1e-6)
    wanted = [[2, time, chance] for time, (chance, _) in zip([6, 30], R["records"]["averaged"], strict=True)]
    close(pd.DataFrame(found["curves"])[["g", "time", "survival"]], wanted, 1e-6)
    profiles = pd.DataFrame(found["profile_intervals"]).set_index("name")
    close(profiles.loc[["g[2]", "h[1]"], ["lower", "upper"]], R["records"]["profile"], 1e-5)


def test_a_csv_file_gets_the_answer(run):
    assert run("--predict --at x=45,58,80 --at time=4 --at g=2 --at h=0 -o out.csv") == 0
    found = pd.read_csv("out.csv")
    close(found[["estimate", "se"]], R["records"]["predict"], 1e-6)
    assert list(found.x) == [45, 58, 80]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--ratio x=1", "both --ratio and --against"),
        ("--at x=1", "--at would have no effect"),
        ("--predict --at x=1 --at x=2", "twice"),
        ("--times 5 --average-over people.csv -o people.csv", "overwrite an input"),
    ],
)
def test_mistakes(run, capsys, flags, message):
    assert run(flags) == 2
    assert message in capsys.readouterr().err
