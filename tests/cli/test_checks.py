"""The flags of `ipfsurv fit` that check a fit."""

import ipfsurv as ips
from tests.helpers import close

MODEL = "time + match*donor"


def test_the_bootstrap_and_residuals_are_those_of_the_library(run, kidney):
    found = run(f"fit kidney --model '{MODEL}' --bootstrap 49 --seed 5 --residuals adjusted --json")
    fit = ips.fit(kidney, MODEL)
    close([row["p_value"] for row in found["bootstrap"]], fit.bootstrap_test(49, seed=5).table["p_value"])
    assert found["bootstrap_settings"] == {"replicates": 49, "seed": 5, "sampling": "poisson"}
    close(sorted(row["residual"] for row in found["residuals"]), sorted(fit.residuals("adjusted").values.ravel()))


def test_they_are_printed(run):
    printed = run(f"fit kidney --model '{MODEL}' --bootstrap")
    assert "999 replicates, seed 0" in printed
    assert "holds exposure fixed" in printed
    records = "fit leukemia --model placebo --time weeks --event relapse --breaks 0,10,35 --method newton"
    assert "Residuals: martingale" in run(f"{records} --residuals martingale")


def test_bad_values_are_refused(run):
    assert "Did you mean 'adjusted'" in run("fit kidney --model time --residuals adjust", 2)
    assert "1 or more" in run("fit kidney --model time --bootstrap 0", 2)
