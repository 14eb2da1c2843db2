"""What is kept of a result: its status, ledger and warnings in full, and a fingerprint of each array."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import ipfsurv as ips

RECORDED = Path(__file__).with_name("recorded.json")

_OF_A_REGRESSION = {
    "status": lambda fit: fit.status,
    "iterations": lambda fit: fit.iterations,
    "parameters": lambda fit: fit.n_parameters,
    "loglik": lambda fit: fit.loglik,
    "aic": lambda fit: fit.aic,
    "ledger": lambda fit: fit.ledger,
    "estimates": lambda fit: fit.coefficients()["estimate"],
    "errors": lambda fit: fit.coefficients()["se"],
}

QUESTIONS = {
    ips.HazardFit: {
        **_OF_A_REGRESSION,
        "method": lambda fit: fit.method,
        "g2": lambda fit: fit.g2,
        "df": lambda fit: fit.df,
        "residuals": lambda fit: fit.residuals(),
    },
    ips.CoxFit: {**_OF_A_REGRESSION, "residuals": lambda fit: fit.residuals()},
    ips.KaplanMeier: {
        "ledger": lambda km: km.ledger,
        "survival": lambda km: km.curves([0.5, 1, 2])["survival"],
        "lower": lambda km: km.curves([0.5, 1, 2])["survival_lower"],
        "log-rank": lambda km: km.log_rank().statistic,
    },
    ips.Raked: {
        "status": lambda raked: raked.status,
        "iterations": lambda raked: raked.iterations,
        "table": lambda raked: raked.table,
        "forced zeros": lambda raked: len(raked.forced_zeros),
    },
    ips.Smoothed: {
        "converged": lambda smoothed: smoothed.converged,
        "ledger": lambda smoothed: smoothed.ledger,
        "edf": lambda smoothed: smoothed.edf,
        "hazard": lambda smoothed: smoothed.hazard,
        "errors": lambda smoothed: smoothed.se,
    },
    xr.Dataset: {
        "ledger": ips.ledger,
        "sizes": lambda cube: str(dict(cube["deaths"].sizes)),
        "arrays": lambda cube: np.concatenate([array.values.ravel() for array in cube.values()]),
    },
}


def answers_of(route):
    """The answer to each question about the result of a route. A question that is refused has its error's name."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = route()
    answers = {"warnings": [f"{each.category.__name__}: {_rounded_text(str(each.message))}" for each in seen]}

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ips.IpfsurvWarning)
        for name, question in QUESTIONS[type(result)].items():
            try:
                answers[name] = _as_plain_data(name, question(result))
            except ips.IpfsurvError as error:
                answers[name] = type(error).__name__
    return answers


def _as_plain_data(name, answer):
    if name == "ledger":
        return {line: [_rounded(amount) for amount in amounts] for line, amounts in answer.iterrows()}
    if isinstance(answer, np.ndarray | pd.Series | xr.DataArray):
        return _fingerprint(np.asarray(answer, float).ravel())
    if isinstance(answer, float):
        return _rounded(answer)
    return answer.item() if isinstance(answer, np.generic) else answer


def _fingerprint(values):
    """The count of each kind of value, and two sums that change if any finite value moves or changes its sign."""
    finite = np.where(np.isfinite(values), values, 0)
    weights = 1.5 + np.sin(np.arange(len(values)))
    kinds = f"{len(values)} values, {np.isnan(values).sum()} NaN, {np.isinf(values).sum()} infinite"
    return [kinds, _rounded(weights @ np.abs(finite)), _rounded(weights @ np.maximum(finite, 0))]


def _rounded(number):
    return float(f"{number:.9g}") if np.isfinite(number) else str(number)


def _rounded_text(text):
    """A message with its long decimals cut short, since their last digits differ between machines."""
    return re.sub(r"\d+\.\d{5,}(e-?\d+)?", lambda number: f"{float(number[0]):.4g}", text)
