"""ipfsurv rake"""

from argparse import Namespace
from collections.abc import Hashable, Iterable
from dataclasses import replace

import pandas as pd
import xarray as xr

from ipfsurv.cli.inputs.files import read_frame
from ipfsurv.cli.options import given
from ipfsurv.cli.output import Outcome
from ipfsurv.labels.names import find_name, match_name
from ipfsurv.raking.ipf import ipf


def run(args: Namespace) -> Outcome:
    seed = _long_table(args.file, args, [])
    margins = [_long_table(name, args, seed.columns[:-1]) for name in args.margins]
    raked = ipf(seed, margins, rescale=args.rescale, **given(args, "missing", "tolerance", "max_iterations"))
    table = raked.integers(args.seed) if args.integers else raked.table
    tables = {"table": _rows(table, list(seed.columns[:-1])), "errors": raked.errors}
    tables |= {"forced_zeros": raked.forced_zeros, "conflicts": raked.conflicts}
    if args.integers:
        tables["misses"] = pd.DataFrame({"miss": table.attrs["misses"]})
    summary, caption = raked.summary(), "The table in whole numbers" if args.integers else "The fitted table"
    summary = replace(summary, tables={**summary.tables, caption: tables["table"]})
    fields = {"converged": raked.converged, "iterations": raked.iterations, "history": list(raked.history)}
    fields["status"] = raked.status
    reported = replace(raked, table=table)
    return Outcome(lambda: [summary], lambda: fields | tables, lambda: tables, [reported], raked.converged)


def _long_table(name: str, args: Namespace, spellings: Iterable[Hashable]) -> pd.DataFrame:
    """With the numbers last, and the other columns named as in the seed."""
    frame = read_frame(name, args)
    numbers = frame.columns[-1] if args.value is None else find_name(args.value, frame.columns)
    labels = {column: match_name(column, list(spellings)) or column for column in frame.columns if column != numbers}
    return frame[[*labels, numbers]].rename(columns=labels)


def _rows(table: xr.DataArray, labels: list[Hashable]) -> pd.DataFrame:
    """With the columns of the seed's file, those that group another among them."""
    return table.to_dataframe().reset_index().set_index(labels)
