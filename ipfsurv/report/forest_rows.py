"""A model's estimates as the rows of a forest plot: by term, with reference levels, and without a spline's columns."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Term, Word, term_text
from ipfsurv.report import levels
from ipfsurv.report.forest import REFERENCE, Row
from ipfsurv.results.protocols import FittedModel
from ipfsurv.results.splines import spline_tables
from ipfsurv.solvers.arrays import Mask

_EXTREME = 1e30
"""No axis reaches a ratio beyond this."""


def ratio_rows(model: FittedModel, table: pd.DataFrame, wanted: Mask, reference: Mapping[str, Any] | None) -> list[Row]:
    """`table` has all the coefficients, and `wanted` marks those to show."""
    coding, contrasts = model.coding, model.against(reference)
    table, references = table.assign(aliased=contrasts.resting_on(model.aliased)), coding.references(reference)
    tests = {term: p for found in spline_tables(model, reference).values() for term, p in found["p_value"].items()}
    rows: list[Row] = []
    for place in np.unique(contrasts.terms[wanted]):
        term = coding.terms[place]
        title = " × ".join(map(_title, term))
        if term_text(term) in tests:
            rows.append(Row(title, "", note=_curve_note(tests[term_text(term)])))
        else:
            rows += _of_term(coding, term, title, table[contrasts.terms == place], references)
    return rows


def _curve_note(p_value: float) -> str:
    if np.isnan(p_value):
        return "a curve, not one ratio"
    return "a curve; joint p " + ("< 0.001" if p_value < 0.001 else f"= {p_value:.2g}")


def _of_term(
    coding: Coding, term: Term, title: str, table: pd.DataFrame, references: Mapping[str, int]
) -> Iterator[Row]:
    if not all(word.factor for word in term):
        title += ", per unit"
    names = _level_names(coding, term)
    rows = {
        name: _row(title, names.get(name, name), found)
        for name, found in zip(table.index, table.to_dict("records"), strict=True)
    }
    if len(term) == 1 and term[0].key in references:
        dim, place = coding.dims[term[0].key], references[term[0].key]
        rows[f"{term[0].key}[{dim.names()[place]}]"] = Row(title, levels.names_of(dim)[place] or " ", note=REFERENCE)
        rows = {name: rows[name] for name in names if name in rows}
    elif all(word.key in references and not word.pairing for word in term):
        held = [levels.names_of(coding.dims[word.key])[references[word.key]] for word in term]
        yield Row(title, " or ".join(held), note=REFERENCE)
    yield from rows.values()


def _title(word: Word) -> str:
    return word.text if word.pairing or word.tree is not None else word.key


def _level_names(coding: Coding, term: Term) -> dict[str, str]:
    """By the name of the coefficient, such as "sex[male]:age", its levels alone."""
    choices = []
    for word in term:
        if word.pairing:
            choices.append([(f"{word.text}[{name}]", name) for name in coding.pairings[word].names])
        elif word.factor:
            dim = coding.dims[word.key]
            pairs = zip(dim.names(), levels.names_of(dim), strict=True)
            choices.append([(f"{word.key}[{name}]", shown or " ") for name, shown in pairs])
        else:
            choices.append([(_title(word), "")])
    return {
        ":".join(name for name, _ in choice): " × ".join(shown for _, shown in choice if shown)
        for choice in product(*choices)
    }


def _row(term: str, level: str, found: Mapping[Any, Any]) -> Row:
    note = "aliased" if found["aliased"] else note_on(found["estimate"], lowest="0")
    if not note and not 1 / _EXTREME < abs(found["ratio"]) < _EXTREME:
        note = "off the scale"
    return Row(term, level, found["ratio"], found["lower"], found["upper"], note)


def note_on(estimate: float, lowest: str = "−∞") -> str:
    """Empty for an estimate that is finite."""
    if np.isnan(estimate):
        return "not estimable"
    return {-np.inf: f"{lowest} (at the boundary)", np.inf: "∞ (at the boundary)"}.get(estimate, "")
