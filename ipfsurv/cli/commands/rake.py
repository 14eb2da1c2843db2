"""ipfsurv rake"""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from ipfsurv.cli.inputs.files import read_frame
from ipfsurv.cli.options import given
from ipfsurv.cli.output import Outcome
from ipfsurv.errors import DataError, silenced
from ipfsurv.labels.matching import match_labels
from ipfsurv.labels.names import find_name, match_name
from ipfsurv.raking.ipf import ipf
from ipfsurv.results.summary import Summary


def run(args: Namespace) -> Outcome:
    if args.exact and not args.integers:
        raise DataError("--exact is a way of rounding. Add --integers.")

    seed = _read_seed(args)
    value = None if args.value is None else find_name(args.value, seed.columns)
    margins = [_read_margin(name, args, seed) for name in args.margins]
    chosen = given(args, "missing", "tolerance", "max_iterations")
    keep_totals = args.keep_totals or bool(args.totals)  # those that were named have gone already
    raked = ipf(seed, margins, value=value, rescale=args.rescale, keep_totals=keep_totals, **chosen)

    rows = raked.to_frame(integers=args.integers, exact=args.exact, seed=args.seed)
    numbers = seed.columns[-1] if value is None else value
    table = rows.set_index([name for name in rows if name != numbers])

    tables = {"table": table, "errors": raked.errors, "forced_zeros": raked.forced_zeros, "conflicts": raked.conflicts}
    caption = "The fitted table"
    reported: list[object] = [raked]
    if args.integers:
        tables["misses"] = pd.DataFrame({"miss": rows.attrs["misses"]})
        caption = "The table in whole numbers"
        reported.append(Summary(caption, {}, {"": table}))

    summary = raked.summary()
    summary = replace(summary, tables={**summary.tables, caption: table})
    fields = {name: getattr(raked, name) for name in ("converged", "iterations", "status", "notes")}
    fields["history"] = list(raked.history)
    return Outcome(lambda: [summary], lambda: fields | tables, lambda: tables, reported, raked.converged)


def _without_wide(args: Namespace) -> Namespace:
    return Namespace(**vars(args) | {"wide": []})


def _read_seed(args: Namespace) -> pd.DataFrame:
    """Read the seed. If it has what --wide names as a column, it is long, and that flag is for the margins."""
    try:
        return read_frame(args.file, args)
    except DataError:
        if args.wide:
            seed = read_frame(args.file, _without_wide(args))
            if all(name in seed for name in args.wide):
                return seed
        raise


def _read_margin(name: str, args: Namespace, seed: pd.DataFrame) -> pd.DataFrame:
    """Read a file of targets, and spell the names of its columns as the seed does."""
    if args.wide and not _runs_across(name, args, seed):
        args = _without_wide(args)

    frame = read_frame(name, args)
    return frame.rename(columns={column: match_name(column, seed.columns) or column for column in frame.columns})


def _runs_across(name: str, args: Namespace, seed: pd.DataFrame) -> bool:
    """Say whether a file is wide: whether its columns are headed by levels of what --wide names."""
    with silenced(), suppress(DataError):
        frame = read_frame(name, args)
        return any((match_labels(frame[wide].unique(), seed[wide].unique()) >= 0).any() for wide in args.wide)
    return False
