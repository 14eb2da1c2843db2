"""ipfsurv km"""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from ipfsurv.cli.inputs.cubes import has_records, read_records
from ipfsurv.cli.options import given, refuse_unused
from ipfsurv.cli.output import Outcome
from ipfsurv.errors import DataError, show
from ipfsurv.nonparametric.estimating import kaplan_meier
from ipfsurv.nonparametric.log_rank import MAX_GROUPS
from ipfsurv.nonparametric.result import KaplanMeier
from ipfsurv.nonparametric.summary import group_table
from ipfsurv.results.protocols import internals
from ipfsurv.results.summary import Summary

_COLUMNS = ("time", "event", "entry", "weights", "cause", "cluster", "origin")
_OPTIONS = ("by", "clock", "event_values", "window", "missing", "robust", "unit")
_CAPTIONS = {
    "curves": "Curves",
    "mean_events": "Mean number of events",
    "quantiles": "Quantiles",
    "restricted_mean": "Mean restricted to {horizon}",
    "restricted_mean_difference": "Mean restricted to {horizon}, less the reference group's",
}


def run(args: Namespace) -> Outcome:
    if not has_records(args):
        raise DataError("km needs records: name their columns with --time and --event.")
    if args.reference and (args.horizon is None or not args.by):
        raise DataError("--reference would have no effect: it is for restricted means, with --horizon and --by.")
    if not args.by:
        refuse_unused(args, ("rho", "strata"), "without --by, there are no groups to compare")
    records = read_records(args, [*given(args, *_COLUMNS).values(), *args.by, *args.strata])
    km = kaplan_meier(records, **given(args, *_COLUMNS, *_OPTIONS))
    groups, asked = internals(km), _asked_for(km, args)
    options = given(args, "rho", "strata")
    test = km.log_rank(**options) if options or 1 < len(groups.curves) <= MAX_GROUPS else None
    summary = km.summary(level=args.level)
    ledger = {"Ledger": km.ledger} if len(km.ledger) > 2 else {}
    captioned = {_CAPTIONS[name].format(horizon=show(args.horizon)): _narrowed(table) for name, table in asked.items()}
    summaries = [replace(summary, tables={**summary.tables, **captioned, **ledger})]
    reported: list[Any] = [km, Summary("From the curves", {}, captioned)] if captioned else [km]
    if test is not None:
        summaries.append(test.summary())
        reported.append(test.summary())

    def tables() -> dict[str, pd.DataFrame]:
        curves = {} if args.times else {"curves": km.table(level=args.level)}
        tested = {} if test is None else {"log_rank": test.table}
        medians = group_table(groups, km.median(level=args.level))
        return curves | asked | {"groups": medians, **tested, "ledger": km.ledger}

    def fields() -> dict[str, Any]:
        if test is None:
            return tables()
        names = ("statistic", "df", "p_value", "rho", "strata", "robust", "table")
        return tables() | {"log_rank": {name: getattr(test, name) for name in names}}

    return Outcome(lambda: summaries, fields, tables, reported)


def _asked_for(km: KaplanMeier, args: Namespace) -> dict[str, pd.DataFrame]:
    level, tables = args.level, {}
    if args.times:
        tables["curves"] = km.table(args.times, level=level)
    if args.mean_events:
        tables["mean_events"] = _long(km.mean_events(args.times or None, level=level))
    if args.quantiles:
        found = [km.quantile(q, level=level) for q in args.quantiles]
        tables["quantiles"] = _long(xr.concat(found, pd.Index(args.quantiles, name="quantile")))
    if args.horizon is not None:
        tables["restricted_mean"] = _long(km.restricted_mean(args.horizon, level=level))
    if args.horizon is not None and len(internals(km).curves) > 1:
        differences = km.restricted_mean_difference(args.horizon, reference=dict(args.reference), level=level)
        tables["restricted_mean_difference"] = _long(differences)
    return tables


def _long(values: xr.Dataset) -> pd.DataFrame:
    return values.to_dataframe() if values.dims else pd.DataFrame([values.to_pandas()])


def _narrowed(table: pd.DataFrame) -> pd.DataFrame:
    """For a terminal: without the cumulative hazard, and with incidence but not its bands."""
    return table.drop(columns=table.filter(regex="^cumulative_hazard|^cumulative_incidence_(lower|upper)").columns)
