"""The outcome of any command that ends in one fitted regression."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ipfsurv.cli.answers import answers_of
from ipfsurv.cli.output import Outcome
from ipfsurv.hazard.result import HazardFit
from ipfsurv.results.protocols import internals
from ipfsurv.results.summary import Summary

_COMMON = ("model", "status", "converged", "iterations", "deaths", "n_parameters", "loglik", "aic", "bic")
_OF_CELLS = (
    "g2",
    "df",
    "df_nominal",
    "p_value",
    "pearson",
    "pearson_p_value",
    "freeman_tukey",
    "freeman_tukey_p_value",
)
_OF_COX = ("ties", "risk", "tied_share", "null_loglik", "deviance", "concordance", "concordance_se")

Extras = Mapping[str, tuple[str, pd.DataFrame]]
"""Further tables: by the name that JSON and Excel use, a caption and the table."""


def _has_cells(fit: Any) -> bool:
    return isinstance(fit, HazardFit) and internals(fit).has_goodness


def statistics(fit: Any) -> dict[str, Any]:
    own = ("method", "dispersion", *(_OF_CELLS if _has_cells(fit) else ())) if isinstance(fit, HazardFit) else _OF_COX
    return {name: getattr(fit, name) for name in (*_COMMON, *own)}


def outcome_of(fit: Any, args: Namespace, extras: Extras, beside: Sequence[Any] = (), **fields: Any) -> Outcome:
    options = {"reference": dict(args.reference), "level": args.level}
    answers = answers_of(fit, args) if "predict" in args else {}
    extras = {**answers, **extras}
    if isinstance(fit, HazardFit) and getattr(args, "profile", False):
        extras["profile_intervals"] = ("Profile-likelihood intervals", fit.profile_intervals(level=args.level))
    captioned = dict(extras.values())

    def tables() -> dict[str, pd.DataFrame]:
        more = {name: table for name, (_, table) in extras.items()}
        return {"coefficients": fit.coefficients(**options), **more, "ledger": fit.ledger}

    def sheets() -> dict[str, pd.DataFrame]:
        workbook = args.output.lower().endswith(".xlsx")  # a CSV file holds only the first table
        cells = {"cells": fit.cells()} if workbook and _has_cells(fit) else {}
        first = {name: table for name, (_, table) in answers.items()}
        overall = {"fit": pd.Series(statistics(fit)).rename_axis("statistic").to_frame("value")}
        return first | tables() | overall | cells

    def summaries() -> list[Summary]:
        summary = fit.summary(**options)
        ledger = {"Ledger": fit.ledger} if len(fit.ledger) > 2 else {}
        return [replace(summary, tables={**summary.tables, **captioned, **ledger}), *(r.summary() for r in beside)]

    def everything() -> dict[str, Any]:
        marks = {name: getattr(fit, name) for name in ("aliased", "infinite", "not_estimable")}
        return statistics(fit) | marks | tables() | fields

    further = [Summary("Further results", {}, captioned)] if extras else []
    return Outcome(summaries, everything, sheets, [fit, *further, *beside], fit.converged or fit.status == "evaluated")
