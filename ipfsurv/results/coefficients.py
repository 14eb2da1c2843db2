"""The named coefficients of any fitted model, and what a summary says of them.

One column of a spline or a polynomial means nothing alone, so a summary tests each such term whole.
"""

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ipfsurv.errors import listing, plural, warn
from ipfsurv.formula.parsing import Term, Word, term_text
from ipfsurv.labels.levels import in_order
from ipfsurv.results.protocols import FittedModel
from ipfsurv.results.summary import coefficient_names, level_names
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.distributions import chi_square_tail, critical_value, two_sided
from ipfsurv.solvers.regression.estimate import DEGENERATE

_MOST_SCORES = 12
"""As many as a line or two of a summary holds."""
_MOST_CHECKED = 2000
"""Parameters. With more, robust errors cost more than the fit, and are not worked out until they are asked for."""


def inference(estimate: Floats, se: Floats, level: float, df: float | None = None) -> dict[str, Floats]:
    """The columns of a table of log ratios. `lower` and `upper` bound the ratio."""
    with np.errstate(all="ignore"):
        z, reach = estimate / se, critical_value(level, df) * se
        ratios = {"ratio": np.exp(estimate), "lower": np.exp(estimate - reach), "upper": np.exp(estimate + reach)}
    return {"estimate": estimate, "se": se, "z": z, "p_value": two_sided(z, df)} | ratios


def coefficient_table(model: FittedModel, reference: Mapping[str, Any] | None, level: float) -> pd.DataFrame:
    contrasts = model.against(reference)
    values = model.values(contrasts)
    columns = inference(values, model.errors(contrasts.matrix, values), level, model.error_df)
    return pd.DataFrame(columns, contrasts.names)


def with_notes(table: pd.DataFrame, model: FittedModel, reference: Mapping[str, Any] | None) -> pd.DataFrame:
    """A table of coefficients as it is printed, with the reason beside each that has no finite value."""
    kinds = [model.against(reference).resting_on(model.aliased), table["estimate"].isna(), np.isinf(table["estimate"])]
    notes = np.select(kinds, ["aliased", "not estimable", "infinite"], "")
    table = table.set_axis(coefficient_names(table.index, model.coding.dims.values())).rename_axis(None)
    return table.assign(note=notes) if any(notes) else table


def aliased_names(model: FittedModel) -> tuple[str, ...]:
    return tuple(model.contrasts.names[model.contrasts.resting_on(model.aliased)])


def infinite_names(model: FittedModel) -> tuple[str, ...]:
    return tuple(model.contrasts.names[np.isinf(model.values(model.contrasts))])


def not_estimable_names(model: FittedModel) -> tuple[str, ...]:
    unknown = np.isnan(model.values(model.contrasts)) & ~model.contrasts.resting_on(model.aliased)
    return tuple(model.contrasts.names[unknown])


def reference_fact(model: FittedModel, reference: Mapping[str, Any] | None) -> dict[str, str]:
    coding = model.coding
    levels = [f"{name} {level_names(coding.dims[name])[place]}" for name, place in coding.references(reference).items()]
    facts = {"Reference levels": ", ".join(levels)} if levels else {}
    if coding.pairings and (held := model.against(reference).held):
        more = f", and {len(held) - _MOST_SCORES:,} more" if len(held) > _MOST_SCORES else ""
        facts["Held at zero"] = ", ".join(held[:_MOST_SCORES]) + more
    return facts


def score_facts(model: FittedModel) -> dict[str, str]:
    facts: dict[str, str] = {}
    for scores in model.coding.scores:
        printed = dict(zip(scores.dim.names(), level_names(scores.dim), strict=True))
        pairs = [f"{printed[level]} = {value:.6g}" for level, value in scores.by_level().items()]
        shown = pairs if len(pairs) <= _MOST_SCORES else [*pairs[: _MOST_SCORES - 1], "...", pairs[-1]]
        name, text = f"Scores of {scores.dim.name}", ", ".join(shown)
        facts[name] = text if facts.get(name, text) == text else f"{facts[name]}; and {text}"
    return facts


def warn_of_guessed_scores(model: FittedModel, ordered: Collection[str]) -> None:
    """Where words are scored in the order of the alphabet. `ordered` are the columns that declare an order."""
    for scores in model.coding.scores:
        name, levels = scores.dim.name, list(scores.by_level())
        alphabetical = levels == in_order(levels) and not all(re.search("[0-9]", level) for level in levels)
        if scores.by_position and len(levels) > 2 and alphabetical and name not in ordered:
            example = ", ".join(f"{level!r}: {place}" for place, level in enumerate(levels[:3]))
            warn(
                f"score({name}) numbers the levels in alphabetical order: {listing(levels)}. To settle their order, "
                f"give each its score, as in score({name}, {{{example}{', ...' if len(levels) > 3 else ''}}})."
            )


def likelihood_fact(model: FittedModel) -> str:
    criteria = f"AIC {model.aic:,.2f}, BIC {model.bic:,.2f}"
    return f"{model.loglik:,.2f} with {plural(model.n_parameters, 'parameter')}; {criteria}"


def estimate_notes(model: FittedModel) -> list[str]:
    notes = []
    if aliased := aliased_names(model):
        notes.append(
            f"Aliased, and left out of the fit: {listing(aliased)}. Each is constant, or a combination of the columns "
            "before it."
        )
    if infinite := infinite_names(model):
        notes.append(
            f"Infinite: {listing(infinite)}. The likelihood keeps rising as each runs off; the other estimates are "
            "its limit."
        )
    if not_estimable := not_estimable_names(model):
        notes.append(f"Not estimable from these data: {listing(not_estimable)}.")
    return notes


def cluster_notes(model: FittedModel) -> list[str]:
    if not model.robust or model.coding.design.width > _MOST_CHECKED:
        return []
    values = model.values(model.contrasts)
    lacking = np.isfinite(values) & np.isnan(model.estimate.errors(model.contrasts.matrix, values))
    if not lacking.any():
        return []
    return [
        f"Too few clusters inform {listing(model.contrasts.names[lacking])} to give a robust standard error, which is "
        "NaN. Use smaller clusters, or a smaller model."
    ]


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
