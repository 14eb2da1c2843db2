"""The flags that declare meanings, units and sampling weights."""

import numpy as np
import pandas as pd

import ipfsurv as ips
from tests.helpers import close
from tests.records.test_units import COHORT, R

COUNTS = "counts.csv --deaths døde --exposure tid --time alder --end til"


def write_counts():
    rows = pd.MultiIndex.from_product([range(2000, 2003), [720, 732, 744]], names=["år", "alder"]).to_frame(index=False)
    rows.assign(til=rows.alder + 12, døde=10 + rows.index, tid=12_000).to_csv("counts.csv", index=False)


def test_a_standard_under_other_names_and_in_another_unit(run):
    write_counts()
    pd.DataFrame({"A": [60, 62], "slutt": [62, 70], "m": [0.01 / 365.25, 0.02 / 365.25]}).to_csv(
        "daily.csv", index=False
    )
    standard = (
        "--standard daily.csv --standard-rate m --standard-time A --standard-end slutt --standard-unit m=days "
        "--standard-unit A=years"
    )
    line = f"rates {COUNTS} --unit months {standard}"
    assert "--meaning alder=age and --standard-meaning A=age" in run(line, 2)

    found = run(f"{line} --meaning alder=age --standard-meaning A=age --json")
    close(found["rates"][0]["expected"], 3 * (10 + 10 + 20))
    assert found["warnings"] == found["assumptions"] == []
    assert "--unit is given twice" in run(f"{line} --unit days", 2)


def test_a_cohort_runs_across_the_declared_calendar(run):
    write_counts()
    found = run(f"lifetable {COUNTS} --unit months --meaning alder=age --meaning år=calendar --cohort 1940 --json")
    close([row["mx"] for row in found["life_table"]], np.array([10, 14, 18]) / 12_000)


def test_assumptions_are_shown_with_flags_and_stored_cubes_keep_their_meanings(run):
    write_counts()
    assert "Assumed" in run(f"lifetable {COUNTS} --interest 0.04")
    assert "--unit years" in run(f"lifetable {COUNTS} --interest 0.04 --json")["assumptions"][0]["option"]

    run(f"tabulate {COUNTS} --unit months -o cube.nc")
    assert run("lifetable cube.nc --interest 0.04 --json")["life_table"][0]["annuity_due"] < 3
    assert ips.open_cube("cube.nc")["alder"].attrs["unit"] == "months"


def test_robust_errors_and_decimal_years(run):
    COHORT.to_csv("cohort.csv", index=False)
    line = "cohort.csv --entry entered --time left --event died --weights w --model x --unit 'decimal years' --json"
    close(run(f"cox {line} --robust")["coefficients"][0]["se"], R["cox"][1], 1e-6)
    for selection in ("", "--where x=0:1"):
        found = run(f"fit {line} --breaks 0,20 --robust {selection}")
        close(found["coefficients"][1]["se"], R["poisson"][1], 1e-6)
        assert "--robust" in run(f"fit {line} --breaks 0,20 {selection}")["warnings"][0]
        assert run(f"fit {line} --breaks 0,20 --no-robust {selection}")["warnings"] == []
