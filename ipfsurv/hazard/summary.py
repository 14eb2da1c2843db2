"""A hazard model in words and tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ipfsurv.errors import SizeError, plural
from ipfsurv.hazard.on_records import RecordFit
from ipfsurv.results.convergence import unfinished
from ipfsurv.results.summary import Summary, chi_square, number, outcome

if TYPE_CHECKING:
    from ipfsurv.hazard.result import HazardFit

MOST_PARAMETERS = 20_000


def status_notes(fit: "HazardFit") -> list[str]:
    """What `fit` warns of. Nothing here is costly for a table, however large."""
    core = fit._core
    if isinstance(core, RecordFit):
        boundary = ["The estimate is on the boundary: some groups have no deaths."] * (fit.status == "boundary")
        return (
            unfinished(fit.status, fit.iterations)
            + boundary
            + (fit._estimate_notes() if fit.status != "converged" else [])
        )
    notes = unfinished(fit.status, fit.iterations)
    if core.solution.support is not core.solution.exposed:
        cells = np.flatnonzero(core.forced_zeros)
        first = ", ".join(
            f"{d.name} {d.names()[c[0]]}"
            for d, c in zip(core.table.dims, core.table.cells.levels(cells[:1]).values(), strict=False)
        )
        notes.append(
            f"The estimate is on the boundary: {plural(len(cells), 'cell')} with exposure must be fitted as "
            f"exactly zero (the first: {first or 'the only cell'}). The fit is the limit, in which some terms are "
            "infinite; df leaves those cells out."
        )
    return notes + (fit._estimate_notes()[:1] if core.solution.aliased.any() else [])


def _data_fact(fit: "HazardFit") -> str:
    core = fit._core
    if isinstance(core, RecordFit):
        size = f"{plural(len(core.data.died), 'record')} over {plural(len(core.data.time), 'interval')}"
    else:
        shape = " × ".join(f"{dim.name} {len(dim)}" for dim in core.table.dims)
        size = f"{plural(core.solution.exposed.count, 'cell')} ({shape})"
    time = fit.ledger["time"].iloc[1]
    return f"{size}; {number(fit.deaths)} deaths" + (f" in {number(float(f'{time:.7g}'))} of exposure" if time else "")


def _method_fact(fit: "HazardFit") -> str:
    core, reason = fit._core, fit._problem.reason
    name = "iterative proportional fitting" if fit.method == "ipf" else "Newton's method"
    if not isinstance(core, RecordFit):
        name += ", finished by Newton's method" * core.solution.finished_by_newton
        reason = "because the model has scores" if core.coding.numerics else ""
    return f"{name}{f' ({reason})' if reason else ''}; {outcome(fit.converged, fit.iterations)}"


def summarise(fit: "HazardFit", reference: Mapping[str, Any] | None, level: float) -> Summary:
    coding, notes = fit._coding, status_notes(fit)
    facts = {"Data": _data_fact(fit), "Method": _method_fact(fit)}
    tables = {}
    try:
        if fit._has_cells:
            nominal = f" (nominal df {fit.df_nominal})" if fit.df != fit.df_nominal else ""
            facts["G²"] = chi_square(fit.g2, fit.df, fit.p_value) + nominal
            facts["Pearson"] = chi_square(fit.pearson, fit.df, fit.pearson_p_value)
            facts["Freeman-Tukey"] = chi_square(fit.freeman_tukey, fit.df, fit.freeman_tukey_p_value)
        facts["Log-likelihood"] = fit._likelihood_fact()
        if fit._problem.dispersion is not None:
            facts["Dispersion"] = f"{number(fit.dispersion)}, which scales every variance"
        if fit._robust:
            facts["Standard errors"] = "cluster-robust"
        if fit._piecewise.standard is not None:
            facts["Standard"] = "hazards are fitted as ratios to the standard rates"
        if coding.design.width > MOST_PARAMETERS:
            raise SizeError(f"The model has {coding.design.width:,} parameters: ask for coefficients() to see them.")
        facts |= fit._reference_fact(reference)
        table = fit._marked_coefficients(reference, level)
        baseline = fit._baseline_rows(reference)
        by_time = ", and ratios over time" if baseline.sum() > 1 else ""
        captions = {
            f"Hazard ratios, with {100 * level:.4g}% intervals": ~baseline,
            f"Baseline: the hazard at the reference levels{by_time}": baseline,
        }
        tables = {caption: table[rows] for caption, rows in captions.items() if rows.any()}
        notes += [note for note in fit._estimate_notes() if note not in notes]
    except SizeError as error:
        notes.append(str(error))
    return Summary(f"Log-linear hazard model: {fit.model}", facts, tables, notes)
