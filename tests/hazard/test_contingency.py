"""Tables of counts without exposure, as their own users bring them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from ipfsurv.cli import main
from tests.helpers import as_printed, close

ADMISSIONS = xr.DataArray(
    np.reshape(
        [512, 313, 89, 19, 353, 207, 17, 8, 120, 205, 202, 391, 138, 279, 131, 244, 53, 138, 94, 299, 22, 351, 24, 317],
        (6, 2, 2),
    ),
    {"dept": list("ABCDEF"), "sex": ["male", "female"], "admit": ["yes", "no"]},
)
"""Berkeley in 1973, from Bickel, Hammel and O'Connell (1975). R's figures are from loglin and glm on UCBAdmissions."""
COUNTS = ADMISSIONS.to_dataframe("n").reset_index()
PEOPLE = COUNTS.loc[COUNTS.index.repeat(COUNTS["n"])].drop(columns="n").reset_index(drop=True)
NAMES = ["dept", "sex", "admit"]


@pytest.mark.parametrize("name", ["sex", "exposure", "deaths"])
def test_an_array_counts_and_raw_rows_agree_with_r(name):
    by, renamed = ["dept", name, "admit"], {"sex": name}
    tables = [
        ADMISSIONS.rename(renamed),
        ips.from_counts(COUNTS.rename(columns=renamed), deaths="n", by=by),
        ips.from_counts(PEOPLE.rename(columns=renamed), by=by),
    ]
    for table in tables:
        fit = ips.fit(table, ".^2")
        as_printed([fit.g2, fit.pearson, fit.df], "20.20428 18.82428 5")
        odds = fit.coefficients(reference={name: "male", "admit": "no"}).loc[f"{name}[female]:admit[yes]"]
        as_printed(odds[["estimate", "se"]], "0.09987 0.08085")
        assert fit.expected.dims == fit.residuals().dims == tuple(by)
        assert len(fit.cells()) == 24
        assert ips.select(table).model == f"dept*{name}*admit"


def test_compare_fits_formulas_to_a_table():
    models = ["dept*sex + dept*admit", ".^2"]
    wanted = ips.compare([ips.fit(ADMISSIONS, model) for model in models])
    pd.testing.assert_frame_equal(ips.compare(ADMISSIONS, *models), wanted)
    as_printed(ips.compare(ADMISSIONS, dict(zip("ab", models, strict=True))).loc["b", "lr"], "1.5312")


def test_absent_rows():
    without = COUNTS[1:]
    with pytest.warns(ips.DataWarning, match=r"no row for 1 cell, at \(dept='A', sex='male', admit='yes'\)"):
        guessed = ips.from_counts(without, deaths="n", by=NAMES)
    xr.testing.assert_identical(guessed, ips.from_counts(without, deaths="n", by=NAMES, absent="structural"))
    zero = ips.from_counts(without, deaths="n", by=NAMES, absent="zero")
    assert (ips.fit(guessed, ".").df, ips.fit(zero, ".").df) == (15, 16)
    xr.testing.assert_equal(ips.from_counts(PEOPLE[512:], by=NAMES), zero)


def test_nan_in_an_array_is_a_structural_zero():
    with pytest.warns(ips.DataWarning, match="NaN in 1 cell"):
        fit = ips.fit(ADMISSIONS.where(ADMISSIONS != 512), ".")
    close(fit.g2, ips.fit(ips.from_counts(COUNTS[1:], deaths="n", by=NAMES, absent="structural"), ".").g2)


def test_raw_rows_are_never_totals_and_a_column_of_counts_is_noticed():
    answers = pd.DataFrame({"drink": ["tea", "coffee", "Both", "Both", "Total"]})
    assert ips.from_counts(answers, by="drink")["deaths"].sum() == 5
    with pytest.warns(ips.DataWarning, match="there is a column 'n'"):
        ips.from_counts(COUNTS, by=NAMES)


def test_forward_selection_starts_from_independence():
    even = xr.DataArray([[90, 10], [10, 90]], dims=["a", "b"])
    chosen = ips.select(even, direction="forward")
    assert list(chosen.path["model"]) == ["a + b", "a*b"]


def test_their_words(tmp_path):
    gaps = PEOPLE.assign(sex=PEOPLE["sex"].mask(PEOPLE.index < 3))
    with pytest.warns(ips.DataWarning, match="3 observations"):
        fit = ips.fit(ips.from_counts(gaps, by=NAMES), "dept*sex + dept*admit")
    ips.write_report(fit, tmp_path / "report.html")
    for text in (repr(fit), repr(fit.u_terms), (tmp_path / "report.html").read_text("utf-8")):
        assert not [word for word in ("death", "azard", "exposure") if word in text]
    assert "[dept × sex] [dept × admit]" in repr(fit) and "Odds ratios" in repr(fit)


@pytest.mark.parametrize("name", ["sex", "exposure"])
def test_in_the_command_a_dot_is_the_other_columns(tmp_path, capsys, name):
    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    COUNTS.rename(columns={"sex": name}).to_csv(counts := tmp_path / "counts.csv", index=False)
    PEOPLE.rename(columns={"sex": name}).to_csv(people := tmp_path / "people.csv", index=False)
    as_printed(run("fit", counts, "--counts", "n", "--model", ".^2")["g2"], "20.20428")
    as_printed(run("fit", people, "--count-rows", "--model", ".^2")["g2"], "20.20428")
    assert run("fit", counts, "--deaths", "n", "--by", "dept", "admit", "--model", ".")["df"] == 5
    assert run("select", counts, "--deaths", "n", "--criterion", "bic")["df"] == 6
