"""A cube from tables of counts, or from a life table."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from ipfsurv.cli.files import BUNDLED_DIMENSIONS, is_bundled, read_frame, read_options
from ipfsurv.cli.flags import GROUPED, given, named_dimensions, refuse_unused
from ipfsurv.cube.schema import check_names
from ipfsurv.errors import DataError, listing, silenced
from ipfsurv.grouped.tables import FURTHER_COLUMNS, from_counts, from_life_table, with_further_columns
from ipfsurv.io.read import read_whole
from ipfsurv.labels.names import match_name


def joined_tables(args: Namespace, variables: Sequence[str]) -> xr.Dataset:
    """The numbers of two wide files take their names from --deaths and --exposure."""
    refuse_unused(args, ["entered", "withdrawn", "value"], "the two files are deaths and population")
    if args.exposure is None:
        raise DataError(f"Name the population's column in {args.exposures}, with --exposure.")
    tables = [
        read_whole(path, replace(read_options(args), value=value if args.wide else None))
        for path, value in ((args.file, args.deaths), (args.exposures, args.exposure))
    ]
    options = given(args, "deaths", "exposure", "time", "end", "cause", "missing", "keep_totals")
    return from_counts(tables, by=named_dimensions(args, variables), **options)


def grouped_table(args: Namespace, variables: Sequence[str]) -> xr.Dataset:
    named = given(args, "time", *GROUPED)
    frame = _counts_frame(args, named, variables)
    if args.count_rows:
        refuse_unused(args, ["deaths", "exposure", "entered", "withdrawn"], "with --count-rows, each row counts once")
    elif "deaths" not in named:
        kind = ["exposure"] if "exposure" in named or match_name("entered", frame) is None else ["entered", "withdrawn"]
        named = {name: name for name in ("deaths", "time", *kind) if match_name(name, frame) is not None} | named
        if "deaths" not in named:
            raise DataError(
                "Say what the rows are: --deaths (with --exposure or --entered) for counts, --count-rows for raw rows, "
                f"or --time and --event for records. The columns are {listing(frame.columns, 20)}."
            )
    if "time" in named and "end" not in named:
        ends = [end for end in (f"{named['time']}_end", "end") if match_name(end, frame) is not None]
        named |= {"end": ends[0]} if ends else {}
    args.time = named.get("time")
    by = named_dimensions(args, variables)
    if is_bundled(args.file) and not (args.by or variables):
        by = BUNDLED_DIMENSIONS.get(args.file, by)
    if "entered" not in named:
        refuse_unused(args, ["withdrawn"], "it needs --entered")
        options: dict[str, Any] = named | {"by": by} | given(args, "cause", "absent", "missing", "keep_totals")
        cube = from_counts(frame, **options)
        if args.command not in ("fit", "compare", "select") or args.where or args.collapse:
            check_names([*map(str, cube.dims)], ["deaths", "exposure"])
        return with_further_columns(cube, frame, options) if "exposure" in options else cube
    refuse_unused(args, ["exposure"], "with --entered, exposure is worked out from the life table")
    refuse_unused(args, ["cause"], "a life table has one column of deaths")
    if "time" not in named:
        raise DataError("A life table needs --time, the column of its intervals.")
    return from_life_table(frame, **named, by=by, **given(args, "missing", "keep_totals"))


def other_columns(args: Namespace) -> list[str]:
    """What `.` stands for in a file of counts: each column that no option has given another part."""
    frame = read_frame(args.file, args)
    parts = given(args, "time", "cause", *GROUPED)
    if "deaths" not in parts and not args.count_rows:
        parts = {name: name for name in ("time", *GROUPED)} | parts
    if "time" in parts and "end" not in parts:
        parts |= {"end": "end", "own end": f"{parts['time']}_end", "shift": f"{parts['time']}_shift"}
    taken = {match_name(name, frame) for name in (*parts.values(), *FURTHER_COLUMNS)}
    return [name for name in frame if name not in taken]


def _counts_frame(args: Namespace, named: dict[str, str], variables: Sequence[str]) -> pd.DataFrame:
    """Columns that were not named can still show a total or a shared population, so they are read if they can be."""
    if "deaths" not in named or ("time" in named and "end" not in named):
        return read_frame(args.file, args)
    frame = read_frame(args.file, args, [*named.values(), args.cause, *named_dimensions(args, variables)])
    with suppress(DataError), silenced():
        whole = read_frame(args.file, args)
        frame = whole if whole.index.equals(frame.index) else frame
    return frame
