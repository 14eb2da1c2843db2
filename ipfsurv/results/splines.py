"""Splines and polynomials in a summary. One column of a basis means nothing alone, so each term is tested whole."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ipfsurv.errors import listing
from ipfsurv.formula.parsing import Term, Word, term_text
from ipfsurv.results.protocols import FittedModel
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.distributions import chi_square_tail
from ipfsurv.solvers.regression.estimate import DEGENERATE

_BASES = ("bs", "ns", "poly")
_MOST_TESTED = 2000
"""Coefficients of one term. The covariance of more would make printing slow."""


def _is_basis(word: Word) -> bool:
    calls = [] if word.tree is None else [node for node in ast.walk(word.tree) if isinstance(node, ast.Call)]
    return any(isinstance(call.func, ast.Name) and call.func.id in _BASES for call in calls)


def _spline_terms(model: FittedModel) -> dict[int, Term]:
    """By their place among the model's terms. Interactions count."""
    return {place: term for place, term in enumerate(model.coding.terms) if any(map(_is_basis, term))}


def spline_rows(model: FittedModel, reference: Mapping[str, Any] | None) -> Mask:
    """Which coefficients belong to a term with a spline or polynomial."""
    return np.isin(model.against(reference).terms, list(_spline_terms(model)))


def spline_tables(model: FittedModel, reference: Mapping[str, Any] | None) -> dict[str, pd.DataFrame]:
    """By caption: Wald's test of each such term, with the covariance that the standard errors come from."""
    if not (terms := _spline_terms(model)):
        return {}
    contrasts = model.against(reference)
    values, fitted = model.values(contrasts), ~contrasts.resting_on(model.aliased)
    tests = []
    for place in terms:
        rows = np.flatnonzero((contrasts.terms == place) & fitted)
        statistic, note = _wald(model, contrasts.matrix[rows], values[rows])
        tests.append(_test(statistic, len(rows), model.error_df) | {"note": note})
    table = pd.DataFrame(tests, pd.Index([term_text(term) for term in terms.values()], name="term"))
    caption = "Splines and polynomials: a joint Wald test of each term"
    return {caption: table if table["note"].any() else table.drop(columns="note")}


def _wald(model: FittedModel, functionals: Any, values: Floats) -> tuple[float, str]:
    """The statistic, or NaN and the reason."""
    if not len(values):
        return np.nan, "aliased"
    if len(values) > _MOST_TESTED:
        return np.nan, "too large to test here"
    if not np.isfinite(values).all():
        return np.nan, "infinite" if np.isinf(values).any() else "not estimable"
    errors, estimate = model.errors(functionals, values), model.estimate
    if not np.isfinite(errors).all():
        return np.nan, "no standard errors"
    scale = np.outer(errors, errors)
    correlation = estimate.covariance(functionals) / scale
    if model.robust:
        plain = replace(estimate, source=estimate.information, meat=None).covariance(functionals) / scale
        if np.linalg.eigvals(np.linalg.solve(plain, correlation)).real.min() < DEGENERATE:
            return np.nan, "too few clusters"
    z = values / errors
    return float(z @ np.linalg.lstsq(correlation, z, rcond=None)[0]), ""


def _test(statistic: float, df: int, error_df: float | None) -> dict[str, Any]:
    """An estimated dispersion makes the test F."""
    if error_df is None:
        return {"chi_square": statistic, "df": df, "p_value": chi_square_tail(statistic, df)}
    ratio = statistic / max(df, 1)
    return {"F": ratio, "df": df, "error_df": error_df, "p_value": float(special.fdtrc(df, error_df, ratio))}


def spline_notes(model: FittedModel) -> list[str]:
    crossed = [term for term in _spline_terms(model).values() if len(term) > 1]
    if not crossed:
        return []
    others = dict.fromkeys(word.text for term in crossed for word in term if not _is_basis(word))
    note = "A spline that is also in an interaction is tested at the reference levels, or zero, of the other variables."
    if others:
        note += f" Ratios for {listing(others)} change along it, and those shown are where its columns are zero."
    return [note]
