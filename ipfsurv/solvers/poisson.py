"""Goodness of fit of expected to observed counts. A cell with neither adds nothing."""

import numpy as np

from ipfsurv.solvers.arrays import Floats, blocks, divide, in_threads

DEVIATES = ("freeman-tukey", "pearson", "deviance")

_TINY = np.finfo(float).tiny


def _half_deviances(deaths: Floats, expected: Floats) -> Floats:
    with np.errstate(over="ignore"):
        terms = deaths / np.maximum(expected, _TINY)
    terms += deaths == 0
    np.log(terms, out=terms)
    terms *= deaths
    terms += expected
    terms -= deaths
    return terms


def deviance(deaths: Floats, expected: Floats) -> float:
    d, m = deaths.ravel(), expected.ravel()
    parts = in_threads(lambda rows: _half_deviances(d[rows], m[rows]).sum(), blocks(len(d), 1 << 18))
    return max(2 * float(sum(parts)), 0.0)


def deviates(kind: str, deaths: Floats, expected: Floats) -> Floats:
    if kind == "pearson":
        return divide(deaths - expected, np.sqrt(expected))
    if kind == "deviance":
        return np.sign(deaths - expected) * np.sqrt(2 * np.maximum(_half_deviances(deaths, expected), 0))
    return np.sqrt(deaths) + np.sqrt(deaths + 1) - np.sqrt(4 * expected + 1)


def log_likelihood(deaths: Floats, expected: Floats, exposure: Floats) -> float:
    """Σ deaths × log hazard − expected deaths: the likelihood of the survival times, however they are binned."""
    died = deaths > 0
    return float((deaths[died] * np.log(expected[died] / exposure[died])).sum() - expected.sum())
