from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import close
from tests.raking.test_forms import ARRIVE, LEAVE, LONG, MATRIX, RAKED, ZONES
from tests.raking.test_weight_options import COUNTRIES


@pytest.fixture
def files(run):
    MATRIX.to_csv("matrix.csv")
    LEAVE.rename("people").to_csv("leave.csv")
    ARRIVE.rename("jobs").to_csv("arrive.csv")


def test_wide_applies_to_the_files_that_are_wide(run, files):
    table = pd.DataFrame(run("rake matrix.csv leave.csv arrive.csv --wide to --json")["table"])
    close(table.iloc[:, -1], RAKED.ravel())
    assert table["to"].tolist() == ZONES * 3

    (2 * MATRIX).to_csv("joint.csv")
    found = run("rake matrix.csv joint.csv leave.csv --wide to --value trips --rescale --json")
    close(pd.DataFrame(found["table"])["trips"], 2 * LONG["trips"])
    assert "margin 2 (origin)" in found["notes"][0]

    LONG.to_csv("long.csv", index=False)
    close(pd.DataFrame(run("rake long.csv joint.csv --wide to --json")["table"])["trips"], 2 * LONG["trips"])
    assert "--wide NAME" in run("rake matrix.csv leave.csv arrive.csv", 2)


def test_the_rows_of_the_file_come_back_in_exact_whole_numbers(run, files):
    rows = LONG.assign(km=LONG.index % 4 + 0.5).sample(frac=1, random_state=0)
    rows.to_csv("long.csv", index=False)
    run("rake long.csv leave.csv arrive.csv --value trips --integers --exact -o whole.csv --report whole.html")
    whole = pd.read_csv("whole.csv")
    assert whole[["origin", "to", "km"]].equals(rows[["origin", "to", "km"]].reset_index(drop=True))
    assert whole.groupby("to")["trips"].sum().to_dict() == ARRIVE.to_dict()
    assert "in whole numbers" in Path("whole.html").read_text()
    assert "Add --integers" in run("rake long.csv leave.csv --exact", 2)


def test_weights_by_group_under_a_cap(run):
    COUNTRIES.to_csv("people.csv", index=False)
    Path("sex.csv").write_text("sex,share\nF,51%\nM,49%\n")
    Path("all.csv").write_text("country,variable,level,target\nUK,sex,F,6\nUK,sex,M,4\nFR,sex,F,3\nFR,sex,M,5\n")
    close([own["total"] for own in run("weights people.csv all.csv --by country --json")["groups"]], [8, 10])

    found = run("weights people.csv sex.csv --by country --weights base --cap 1.5 --targets percentages --json")
    assert [group["country"] for group in found["groups"]] == ["FR", "UK"]
    close([group["largest_over_mean"] for group in found["groups"]], [1.5, 1.5])
