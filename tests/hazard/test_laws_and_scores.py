"""Functions of a dimension: what they say of their choices, and how they go on past the data."""

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from tests.helpers import by_age, close

DOSES = pd.DataFrame({"dose": ["none", "low", "medium", "high"], "d": [10, 20, 40, 80], "y": 1000})


def doses(table=DOSES):
    return ips.from_counts(table, deaths="d", exposure="y", by=["dose"])


def test_an_alphabetical_order_is_said_aloud():
    with pytest.warns(ips.DataWarning, match="alphabetical order: 'high', 'low', 'medium', 'none'"):
        assert "high = 0, low = 1, medium = 2, none = 3" in repr(ips.fit(doses(), "score(dose)"))
    records = pd.DataFrame({"t": range(1, 10), "e": 1, "stage": ["I", "II", "III"] * 3})
    with pytest.warns(ips.DataWarning, match="alphabetical"):
        assert "I = 0, II = 1" in repr(ips.cox(records, "score(stage)", time="t", event="e"))
    ips.cox(records.astype({"stage": pd.CategoricalDtype(ordered=True)}), "score(stage)", time="t", event="e")


def test_the_order_can_be_settled():
    by_name = ips.fit(doses(), "score(dose, {'none': 0, 'low': 1, 'medium': 2, 'high': 3})")
    by_category = ips.fit(doses(DOSES.assign(dose=pd.Categorical(DOSES.dose, DOSES.dose))), "score(dose)")
    close([fit.coefficients()["ratio"].iloc[1] for fit in (by_name, by_category)], [2, 2])
    with pytest.raises(ips.ModelError, match="no score for 'high', 'medium'"):
        ips.fit(doses(), "score(dose, {'none': 0, 'low': 1})")


def test_a_long_list_of_scores():
    scores = np.linspace(1, -1, 600).round(6)
    fit = ips.fit(by_age(100 * np.exp(scores), 1e4, np.arange(601)), f"score(age, {scores.tolist()})")
    close(fit.coefficients()["estimate"].iloc[1], 1)


@pytest.mark.parametrize("model", ["gompertz(age)", "weibull(age)", "ns(age, df=2)", "age"])
def test_extrapolation_is_the_fit_to_a_longer_cube(model):
    deaths = np.round(1e4 * np.exp(0.1 * np.arange(60.5, 80) - 11))
    fit = ips.fit(by_age(deaths, 1e4, np.arange(60, 81)), model)
    longer = ips.fit(by_age(np.pad(deaths, (0, 60)), np.pad(np.full(20, 1e4), (0, 60)), np.arange(60, 141)), model)
    if model == "age":  # a factor has no law, so its last hazard runs on
        close(fit.curves([110.5], extrapolate=True)["hazard"], [deaths[-1] / 1e4])
        return
    for ask in (
        lambda fit, **more: fit.curves([70, 110.5], **more),
        lambda fit, **more: fit.quantile(0.9, **more),
        lambda fit, **more: fit.restricted_mean(130, **more),
    ):
        close(ask(fit, extrapolate=True).to_dataarray(), ask(longer).to_dataarray(), 1e-6)
    assert fit.survival(1e5, extrapolate=True) == 0
    close(fit.restricted_mean(1e5, extrapolate=True)["estimate"], longer.restricted_mean(140)["estimate"], 1e-6)


def test_a_standard_runs_on_past_its_last_rate_only_by_extrapolation():
    ages = np.arange(60, 70)
    rates = pd.Series(0.001 * (ages - 55), pd.Index(ages, name="age"))
    deaths = 1e4 * rates.to_numpy() * np.exp(0.1 * (ages + 0.5 - 60))
    fit = ips.fit(by_age(deaths, 1e4, np.arange(60, 71)), "gompertz(age)", standard=rates)
    close(fit.curves([75.5], extrapolate=True)["hazard"], [rates[69] * np.exp(1.55)], 1e-6)
    with pytest.raises(ips.DataError, match="within the model's intervals"):
        fit.hazard_ratio({"age": 75.5}, {"age": 65})
