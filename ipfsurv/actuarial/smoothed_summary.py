"""What is said of a smoothing, in its summary and in warnings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.actuarial.smoothed_groups import Smoothing
from ipfsurv.cube.dimension import labelled
from ipfsurv.cube.schema import name_cells
from ipfsurv.errors import plural
from ipfsurv.results.labels import group_index, level_names, selected_in, size_text
from ipfsurv.results.summary import Summary, left_out_fact
from ipfsurv.solvers.smoothing.graduated import LawAtAges
from ipfsurv.solvers.smoothing.laws import FORMULAS, PARAMETERS

_MOST_NAMED = 20
"""Groups, in one message."""


def summarise(smoothing: Smoothing) -> Summary:
    data, amounts, law = smoothing.data, smoothing.amounts, smoothing.law
    deaths = (data if amounts is None else amounts).deaths.sum()
    facts = {"Data": f"{size_text(data.deaths.size, data.dims)}; {deaths:,.0f} deaths"}
    if selected := selected_in(data.source):
        facts["For"] = ", ".join(f"{dim.name} {level_names(dim)[0]}" for dim in selected)
    facts |= left_out_fact(data.ledger)
    if amounts is not None:
        facts["By amounts"] = f"claims of {amounts.claims.sum():,.0f}, which weigh as {data.deaths.sum():,.0f} deaths"
    tables = {"Fit": _by_group(smoothing)}
    if law is None:
        title = f"Whittaker-Henderson smoothing over {' and '.join(smoothing.over)}"
        facts["Differences"] = ", ".join(f"order {smoothing.order[name]} in {name}" for name in smoothing.over)
        facts["Penalty"] = "given" if smoothing.criterion is None else f"chosen by {smoothing.criterion}"
    else:
        title = f"{law.capitalize()}'s law over {smoothing.over[0]}"
        facts["Hazard"] = f"{FORMULAS[law]}, where x is the midpoint"
        tables["Parameters"] = smoothing.parameters(law)
    if smoothing.standard is not None:
        facts["Standard"] = "the ratio to the standard rates is what is smoothed"
    return Summary(title, facts, tables, _notes(smoothing))


def undetermined_note(smoothing: Smoothing) -> str:
    reasons = np.array(smoothing.reasons)
    parts = [f"{_where(smoothing, reasons == why)}: {why}" for why in dict.fromkeys(smoothing.reasons) if why]
    return f"No curve can be fitted{'; nor'.join(parts)}." if parts else ""


def boundary_note(smoothing: Smoothing) -> str:
    found = [isinstance(fit.curve, LawAtAges) and fit.curve.fit.status == "boundary" for fit in smoothing.fits]
    if smoothing.law is None or not any(found):
        return ""
    name = f"{smoothing.law.capitalize()}'s {PARAMETERS[smoothing.law][-1]}"
    return f"{name} is on its boundary at 0{_where(smoothing, found)}, so the law is Gompertz's."


def _where(smoothing: Smoothing, chosen: Any) -> str:
    if not smoothing.groups:
        return ""
    like = labelled(chosen, smoothing.groups)
    return f" in {name_cells(like, like.values, _MOST_NAMED)}"


def _notes(smoothing: Smoothing) -> list[str]:
    done = np.array([not why for why in smoothing.reasons])
    counts = {
        "without exposure filled in": (smoothing.by_rows(smoothing.data.seed)[done] == 0).sum(),
        "extrapolated": (~smoothing.method.grid.observed).sum() * done.sum(),
    }
    notes = [f"{plural(count, 'cell')} {what}." for what, count in counts.items() if count]
    notes += [*_set_apart(smoothing), undetermined_note(smoothing), boundary_note(smoothing)]
    if not smoothing.converged:
        notes.append("Smoothing did not converge.")
    return [note for note in notes if note]


def _set_apart(smoothing: Smoothing) -> Sequence[str]:
    grid, notes = smoothing.method.grid, []
    dim = grid.dims[grid.axis]
    own = "keeps its own rate" if len(grid.dims) == 1 else f"is smoothed over {grid.dims[1 - grid.axis].name} alone"
    for level in grid.apart:
        what = "Infancy" if level in grid.infancy else "The open interval"
        note = f"{what} ({dim.name} {level_names(dim)[level]}) is set apart from the curve, and {own}."
        if any(borrowed := [level in fit.borrowed for fit in smoothing.fits]):
            note += f" It has too few deaths for that{_where(smoothing, borrowed)}, and follows from the curve."
        notes.append(note)
    return notes


def _by_group(smoothing: Smoothing) -> pd.DataFrame:
    columns: dict[str, Any] = {f"penalty {name}": values for name, values in smoothing.penalties.items()}
    exposed = smoothing.by_rows(smoothing.data.seed) > 0
    columns |= {"edf": smoothing.edf, "deviance": smoothing.deviance, "cells": exposed.sum(axis=1)}
    return pd.DataFrame(columns, group_index(smoothing.groups) if smoothing.groups else None)
