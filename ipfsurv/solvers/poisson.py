"""Goodness of fit of expected to observed counts. A cell with neither adds nothing."""

import numpy as np

from ipfsurv.solvers.arrays import Floats, Mask, blocks, divide, in_threads

DEVIATES = ("freeman-tukey", "pearson", "deviance")

_TINY = np.finfo(float).tiny


def _half_deviances(deaths: Floats, expected: Floats) -> Floats:
    terms = np.maximum(expected, _TINY)
    with np.errstate(over="ignore"):
        np.divide(deaths, terms, out=terms)
    terms += deaths == 0
    np.log(terms, out=terms)
    terms *= deaths
    terms += expected
    terms -= deaths
    return terms


def deviance(deaths: Floats, expected: Floats) -> float:
    d, m = deaths.ravel(), expected.ravel()
    parts = in_threads(lambda rows: _half_deviances(d[rows], m[rows]).sum(), blocks(len(d)))
    return max(2 * float(sum(parts)), 0.0)


def deviates(kind: str, deaths: Floats, expected: Floats) -> Floats:
    if kind == "pearson":
        return divide(deaths - expected, np.sqrt(expected))
    if kind == "deviance":
        return np.sign(deaths - expected) * np.sqrt(2 * np.maximum(_half_deviances(deaths, expected), 0))
    return np.sqrt(deaths) + np.sqrt(deaths + 1) - np.sqrt(4 * expected + 1)


def sum_of_squares(kind: str, deaths: Floats, expected: Floats, cells: Mask) -> float:
    """Of the deviates in some of the cells."""
    d, m, chosen = deaths.ravel(), expected.ravel(), cells.ravel()

    def part(rows: slice) -> float:
        at = np.flatnonzero(chosen[rows])
        return float(np.nansum(deviates(kind, d[rows][at], m[rows][at]) ** 2))

    return sum(in_threads(part, blocks(len(d), 1 << 18)))


def log_likelihood(deaths: Floats, expected: Floats, exposure: Floats) -> float:
    """Σ deaths × log hazard − expected deaths: the likelihood of the survival times, however they are binned."""
    died = np.flatnonzero(deaths > 0)
    return float((deaths.take(died) * np.log(expected.take(died) / exposure.take(died))).sum() - expected.sum())
