"""A cube from any kind of input."""

from argparse import Namespace
from collections.abc import Sequence

import xarray as xr

from ipfsurv import datasets
from ipfsurv.cli.counts import grouped_table, joined_tables
from ipfsurv.cli.files import is_bundled, read_options
from ipfsurv.cli.flags import GROUPED, OF_RECORDS, refuse_unused
from ipfsurv.cli.records import has_records, plan_of
from ipfsurv.cli.where import cut
from ipfsurv.cube.storage import is_stored_cube, open_cube
from ipfsurv.grouped.hmd import read_hmd
from ipfsurv.io.files import existing
from ipfsurv.records.conditions import Condition
from ipfsurv.records.tabulate import tabulate_plan


def is_hmd_pair(args: Namespace) -> bool:
    return bool(args.exposures) and args.deaths is None


def load_cube(args: Namespace, variables: Sequence[str] = (), *, keep_counts: bool = False) -> xr.Dataset:
    """From any kind of input. `variables` become dimensions, beside those of --by."""
    if has_records(args):
        source = datasets.load_dataset(args.file) if is_bundled(args.file) else args.file
        return reshaped(
            tabulate_plan(source, plan_of(args, variables, keep_counts=keep_counts), read_options(args)), args
        )
    refuse_unused(args, [*OF_RECORDS, "offset", "cluster"], "without --event, the rows are not records")
    if is_hmd_pair(args):
        refuse_unused(args, [*GROUPED, "cause"], "without --deaths, two files are a Human Mortality Database pair")
        return reshaped(read_hmd(args.file, args.exposures), args, variables)
    if args.exposures:
        return reshaped(joined_tables(args, variables), args)
    if is_bundled(args.file) or not is_stored_cube(existing(args.file)):
        return reshaped(grouped_table(args, variables), args)
    refuse_unused(args, [*GROUPED, "cause"], "the file is a stored cube")
    return reshaped(open_cube(args.file), args, variables)


def reshaped(cube: xr.Dataset, args: Namespace, variables: Sequence[str] | None = None) -> xr.Dataset:
    """After --where and --collapse. For a ready cube, pass `variables`: --by then sums over its other dimensions."""
    for name, text in args.where:
        if args.event is None or name in cube.dims:  # or else it has selected the records
            cube = cut(cube, Condition(name, text))
    for name, rule in args.collapse:
        from ipfsurv.cube.reshape import collapse

        cube = collapse(cube, {name: rule})
    if variables is not None and args.by:
        from ipfsurv.cube.reshape import margin

        cube = margin(cube, [*args.by, *variables], args.time)
    return cube
