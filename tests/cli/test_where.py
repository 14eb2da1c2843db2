"""--where on records gives what a file of only those rows would, and accounts for the others."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import close

RECORDS = "--time t --event dead"


@pytest.fixture
def people(run):
    draw, n = np.random.default_rng(1), 120
    columns = {"t": draw.uniform(0.1, 9, n).round(2), "dead": draw.integers(0, 2, n), "sex": draw.choice(["F", "M"], n)}
    columns |= {"dose": draw.normal(5, 1, n).round(3), "stage": draw.integers(1, 5, n), "id": np.arange(n) // 2}
    table = pd.DataFrame(columns | {"seen": pd.Timestamp("2010-01-01") + pd.to_timedelta(np.arange(n) * 20, "D")})
    table.to_csv("all.csv", index=False)
    return table


@pytest.mark.parametrize(
    ("command", "key", "column"),
    [
        ("fit {} --breaks 0,4,9 --model t+dose", "coefficients", "estimate"),
        ("fit {} --breaks 0,4,9 --model t+stage --cluster id", "coefficients", "se"),
        ("cox {} --model dose", "coefficients", "estimate"),
        ("km {} --times 2,5", "curves", "survival"),
        ("tabulate {} --breaks 0,4,9", "cells", "exposure"),
        ("lifetable {} --breaks 0,4,9", "life_table", "qx"),
        ("rates {}", "rates", "rate"),
    ],
)
def test_it_equals_a_file_of_those_rows(run, people, command, key, column):
    chosen = (people["sex"] == "F") & (people["dose"] >= 4) & people["seen"].between("2010-03-02", "2015-12-31")
    people[chosen].to_csv("some.csv", index=False)
    where = "--where sex=F --where dose=4: --where seen=2010-03-02:2015"
    found, alone = (run(f"{command.format(file)} {RECORDS} --json") for file in (f"all.csv {where}", "some.csv"))
    close([row[column] for row in found[key]], [row[column] for row in alone[key]])
    ledger = pd.DataFrame(found["ledger"]).set_index("ledger")
    close(ledger.loc["in"], [len(people), people["dead"].sum(), people["t"].sum()])
    close(ledger.iloc[1:].sum(), ledger.loc["in"])
    assert ledger.loc["left out: outside --where sex=F", "rows"] == (people["sex"] == "M").sum()


def test_a_clock_is_cut_and_levels_stay_a_dimension(run, people):
    found = run(f"tabulate all.csv {RECORDS} --breaks 0,4,9 --where t=4: --where stage=2:3 --json")
    assert found["sizes"] == {"stage": 2, "t": 1}
    late = (people["t"] - 4).clip(lower=0)[people["stage"].between(2, 3)]
    close(sum(row["exposure"] for row in found["cells"]), late.sum())


def test_a_few_numbers_are_levels_unless_told(run, people):
    line = f"fit all.csv {RECORDS} --breaks 0,9 --model stage --where sex=F --json"
    as_levels, as_numbers = run(line), run(f"{line} --rows")
    assert (as_levels["n_parameters"], as_numbers["n_parameters"]) == (4, 2)
    assert "--rows" in as_levels["warnings"][0]


@pytest.mark.parametrize("command", ["km", "tabulate --breaks 0,9"])
def test_bad_conditions_and_missing_values(run, people, command):
    line = f"{command} all.csv {RECORDS}"
    assert "Did you mean 'F'" in run(f"{line} --where sex=f", 2)
    assert "no level '7'" in run(f"{line} --where stage=1,7", 2)
    assert "A range is like 2010-01-01" in run(f"{line} --where seen=1/2/2010:", 2)
    assert "--where dose=90:" in run(f"{line} --where dose=90:", 2)
    people.assign(dose=people["dose"].mask(people.index < 3)).to_csv("all.csv", index=False)
    assert "3 rows with 'dose' missing" in run(f"{line} --where dose=0: --json")["warnings"][0]


def test_the_exit_cannot_select_records(run, people):
    assert "not known until follow-up is over" in run(f"km all.csv {RECORDS} --where t=0:5", 2)
