"""The named coefficients of any fitted model, and what a summary says of them."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import listing, plural, warn
from ipfsurv.labels.levels import in_order
from ipfsurv.results.labels import coefficient_names, level_names
from ipfsurv.results.protocols import FittedModel
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.distributions import critical_value, two_sided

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
