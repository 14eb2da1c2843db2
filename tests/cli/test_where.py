"""--where on records gives what a file of only those rows would, and accounts for the others."""

import numpy as np
import pandas as pd
import pytest

from ipfsurv.errors import SizeError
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


BINNED = f"all.csv {RECORDS} --breaks 0,4,9"


@pytest.fixture
def coded(people):
    """The file also has 30 whole numbers in `site`, and in `half` 30 numbers of which 15 have fractions."""
    site = np.arange(len(people)) % 30
    table = people.assign(site=site, half=site / 2, exposure=site)
    table.to_csv("all.csv", index=False)
    return table


def warnings_with(result, words):
    return [warning for warning in result["warnings"] if words in warning]


@pytest.mark.parametrize(
    ("condition", "sizes"),
    [
        ("site=5:29", {"site": 25}),
        ("site=5", {"site": 1}),
        ("half=1:", {"half": 28}),
        ("dose=4:", {}),
        ("seen=2011", {}),
    ],
)
def test_only_measurements_leave_the_cube(run, coded, condition, sizes):
    found = run(f"tabulate {BINNED} --where {condition} --json")
    assert found["sizes"] == sizes | {"t": 2}
    assert not found["warnings"]


@pytest.mark.parametrize(("fractions", "is_kept"), [(20, True), (21, False)])
def test_measurements_have_more_than_twenty_fractions(run, people, fractions, is_kept):
    dose = people["id"] + 0.5 * (people["id"] < fractions)
    people.assign(dose=dose).to_csv("all.csv", index=False)
    assert ("dose" in run(f"tabulate {BINNED} --where dose=0: --json")["sizes"]) == is_kept


def test_a_stored_cube_can_be_fitted_by_the_column_of_a_range(run, coded):
    run(f"tabulate {BINNED} --where site=5: -o cube.nc")
    assert run("fit cube.nc --model t+score(site) --json")["n_parameters"] == 3


def test_a_range_keeps_life_tables_apart_but_pools_rates(run, coded):
    assert len(run(f"lifetable {BINNED} --where site=5: --json")["life_table"]) == 25 * 2

    (pooled,) = run(f"rates all.csv {RECORDS} --where site=5: --json")["rates"]
    chosen = coded[coded["site"] >= 5]
    close(pooled["rate"], chosen["dead"].sum() / chosen["t"].sum())


@pytest.mark.parametrize("command", ["fit {}", "select {} --keep site", "compare {} --model t"])
def test_many_whole_numbers_are_levels(run, coded, command):
    found = run(f"{command.format(BINNED)} --model t+site --where stage=1:4 --json")
    largest = found["models"][-1] if "models" in found else found
    assert largest["n_parameters"] == 31
    assert "--rows" in warnings_with(found, "each value of 'site' is a level")[0]


def test_a_marked_factor_is_no_measurement(run, coded):
    found = run(f"fit {BINNED} --model C(dose)+stage --where sex=F --json")
    assert warnings_with(found, "each value of 'stage' is a level")


@pytest.mark.parametrize(
    ("model", "named"),
    [("dose", "'dose'"), ("site+dose", "'site', 'dose'"), ("C(stage)+dose", "'dose'"), ("site --cluster id", "'site'")],
)
def test_continuous_columns_are_named_unless_rows_were_asked_for(run, coded, model, named):
    line = f"fit {BINNED} --model {model} --where sex=F --json"
    found, asked = run(line), run(f"{line} --rows")
    assert warnings_with(found, f"numbers of {named} are taken as continuous")
    assert not warnings_with(asked, "--where")
    assert found["coefficients"] == asked["coefficients"]


def test_a_cube_that_would_be_too_large_loses_the_column_of_a_range(run, coded, monkeypatch):
    monkeypatch.setattr("ipfsurv.cube.schema.MAX_CELLS", 40)
    found = run(f"tabulate {BINNED} --where site=1: --json")
    assert found["sizes"] == {"t": 2}
    assert "the limit is 40" in warnings_with(found, "'site' are taken as measurements")[0]
    close(sum(row["exposure"] for row in found["cells"]), coded.loc[coded["site"] >= 1, "t"].sum())

    assert "the limit is 40" in run(f"tabulate {BINNED} --where site=1: --by site", 2)


def test_a_table_too_large_to_write_loses_the_column_of_a_range(run, coded, monkeypatch):
    def write_few(tables, *_):
        if len(tables["cells"]) > 2:
            raise SizeError("Too many rows.")

    monkeypatch.setattr("ipfsurv.cli.output.write_tables", write_few)
    assert run(f"tabulate {BINNED} --where site=1: -o cells.csv --json")["sizes"] == {"t": 2}


@pytest.mark.parametrize(
    ("model", "most_cells"), [("t+site", 40), ("t+site --residuals martingale", 1000), ("t+exposure", 1000)]
)
def test_a_model_that_cannot_have_the_levels_is_fitted_to_the_rows(run, coded, monkeypatch, model, most_cells):
    monkeypatch.setattr("ipfsurv.cube.schema.MAX_CELLS", most_cells)
    line = f"fit {BINNED} --model {model} --where sex=F --json"
    found = run(line)
    assert found["coefficients"] == run(f"{line} --rows")["coefficients"]
    assert warnings_with(found, "as levels they fail")
    assert not warnings_with(found, "is a level")


def test_a_mistake_is_reported_for_the_levels(run, coded):
    message = run(f"fit {BINNED} --model site --where sex=F --reference site=99", 2)
    assert "no level '99'" in message
    assert "measurements" not in message


def test_a_dot_on_records_stands_for_the_other_columns_of_the_file(run, people):
    people[["t", "dead", "sex", "dose"]].to_csv("all.csv", index=False)
    written_out = run(f"fit {BINNED} --model t+sex+dose --json")
    close(run(f"fit {BINNED} --model . --json")["loglik"], written_out["loglik"])
    close(run(f"compare {BINNED} --model t --model . --json")["models"][-1]["loglik"], written_out["loglik"])


@pytest.mark.parametrize("text", [":20100101", "2010-01-01T12"])
def test_a_date_that_would_be_misread_is_refused(run, people, text):
    assert "A range is like 2010-01-01:2014-12-31" in run(f"tabulate {BINNED} --where seen={text}", 2)
