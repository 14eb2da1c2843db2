"""A hazard model in words and tables."""

from collections.abc import Mapping
from typing import Any

from ipfsurv.errors import SizeError
from ipfsurv.formula.parsing import term_columns
from ipfsurv.hazard.bootstrap import sparse_note
from ipfsurv.hazard.goodness import Goodness
from ipfsurv.hazard.model import HazardModel
from ipfsurv.hazard.on_amounts import ModelOnAmounts
from ipfsurv.results.coefficients import (
    coefficient_table,
    estimate_notes,
    likelihood_fact,
    reference_fact,
    score_facts,
    spline_notes,
    spline_rows,
    spline_tables,
    with_notes,
)
from ipfsurv.results.summary import Summary, chi_square, left_out_fact, number, outcome
from ipfsurv.solvers.arrays import Mask

MOST_PARAMETERS = 20_000
"""Above this a summary leaves out the coefficients, which would cost far more than the fit and never be read."""


def _data_facts(model: HazardModel) -> dict[str, str]:
    if model.is_contingency:
        total = f"{model.describe_size()}; a total count of {number(model.deaths)}"
        return {"Data": total, **left_out_fact(model.ledger, "observation"), "Margins fitted": _margins(model)}
    fact = f"{model.describe_size()}; {number(model.deaths)} deaths"
    if time := model.ledger.kept[2]:
        fact += f"; exposure {number(float(f'{time:.7g}'))}"
    return {"Data": fact, **left_out_fact(model.ledger), **model.clock_facts()}


def _margins(model: HazardModel) -> str:
    return (
        " ".join(f"[{' × '.join(word.text for word in term)}]" for term in model.formula.highest() if term)
        or "the total"
    )


def _captions(model: HazardModel, baseline: Mask, level: float) -> tuple[str, str]:
    """Of the ratios, and of the baseline."""
    intervals = f"with {100 * level:.4g}% intervals"
    if model.is_contingency:
        higher = any(len(term_columns(term)) > 2 for term in model.formula.terms)
        ratios = "Odds ratios, and ratios of them for three or more variables" if higher else "Odds ratios"
        if model.formula.pairs:
            ratios = "Associations: for diag and symm, ratios of counts; otherwise odds ratios"
        return f"{ratios}, {intervals}", "Main effects: the count at the reference levels, and ratios of counts to it"
    hazard = "excess hazard" if model.settings.excess else "hazard"
    by_time = ", and ratios over time" if baseline.sum() > 1 else ""
    start = "ratio to the standard" if model.standard is not None and not model.settings.excess else hazard
    where = "the reference levels with numeric terms at zero" if model.coding.numerics else "the reference levels"
    return f"{hazard.capitalize()} ratios, {intervals}", f"Baseline: the {start} at {where}{by_time}"


def _amounts_fact(model: ModelOnAmounts) -> str:
    claims = model.amounts.money.total_deaths
    return f"the fit is to claims of {claims:,.0f}, and errors allow for their sizes; ratio_lives is the fit by lives"


def _goodness_facts(cells: Goodness) -> dict[str, str]:
    statistics = {"G²": cells.g2, "Pearson": cells.pearson, "Freeman-Tukey": cells.freeman_tukey}
    facts = {name: chi_square(value, cells.df, cells.p_value(value)) for name, value in statistics.items()}
    if cells.df == 0:
        facts = {"G²": facts["G²"]}
    if cells.df != cells.df_nominal:
        facts["G²"] += f" (nominal df {cells.df_nominal})"
    return facts


def summarise(model: HazardModel, reference: Mapping[str, Any] | None, level: float) -> Summary:
    coding, notes = model.coding, model.notes()
    method = f"{model.describe_method()}; {outcome(model.converged, model.iterations)}"
    facts = _data_facts(model) | {"Method": method}
    tables = {}
    try:
        if model.has_goodness:
            facts |= _goodness_facts(model.goodness)
            notes += sparse_note(model)
        facts["Log-likelihood"] = likelihood_fact(model)
        if model.settings.dispersion is not None:
            facts["Dispersion"] = f"{number(model.dispersion)}, which scales every variance"
        if model.robust:
            facts["Standard errors"] = "cluster-robust"
        if model.standard is not None:
            facts["Standard"] = "hazards are fitted as ratios to the standard rates"
        if model.settings.excess:
            facts["Standard"] = "the model is of the hazard in excess of the standard rates; curves are net survival"
        if coding.design.width > MOST_PARAMETERS:
            raise SizeError(f"The model has {coding.design.width:,} parameters: ask for coefficients() to see them.")
        facts |= reference_fact(model, reference) | score_facts(model)
        table = with_notes(coefficient_table(model, reference, level), model, reference)
        if isinstance(model, ModelOnAmounts):
            facts["Amounts"] = _amounts_fact(model)
            table["ratio_lives"] = coefficient_table(model.by_lives, reference, level)["ratio"]
        shown = ~spline_rows(model, reference)
        table, baseline = table[shown], model.baseline_rows(reference)[shown]
        of_ratios, of_baseline = _captions(model, baseline, level)
        parts = {of_ratios: table[~baseline], **spline_tables(model, reference), of_baseline: table[baseline]}
        tables = {caption: part for caption, part in parts.items() if len(part)}
        notes += [note for note in estimate_notes(model) if note not in notes] + spline_notes(model)
    except SizeError as error:
        notes.append(str(error))
    title = "Log-linear model of counts" if model.is_contingency else "Log-linear hazard model"
    return Summary(f"{title}: {model.text}", facts, tables, notes)
