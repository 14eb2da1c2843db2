"""From a command's file and options to the library's arguments."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv import datasets
from ipfsurv.cli import values
from ipfsurv.cube import columns
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.hmd import read_hmd
from ipfsurv.cube.long_form import FURTHER_COLUMNS, with_further_columns
from ipfsurv.cube.plan import Plan
from ipfsurv.cube.schema import check_names, dimensions
from ipfsurv.cube.storage import is_stored_cube, open_cube
from ipfsurv.cube.tables import from_counts, from_life_table
from ipfsurv.errors import DataError, check_dimensions, listing, silenced
from ipfsurv.io.options import ReadOptions, match_name
from ipfsurv.io.paths import existing
from ipfsurv.io.read import read_whole

_GROUPED = ("end", "deaths", "exposure", "entered", "withdrawn")
_OF_TABLES = (*_GROUPED, "count_rows", "absent")
_OF_CLOCKS = ("breaks", "clock", "entry", "scale", "state", "window", "nearest")
OF_RECORDS = (*_OF_CLOCKS, "weights", "amounts", "initial", "event_values", "band")
BUNDLED_DIMENSIONS = {"kidney": ["donor", "match"], "valve": ["age", "valve"]}


def is_bundled(name: str) -> bool:
    return name in datasets.NAMES and not Path(name).is_file()


def is_hmd_pair(args: Namespace) -> bool:
    return bool(args.exposures) and args.deaths is None


def read_options(args: Namespace) -> ReadOptions:
    names = ("sheet", "encoding", "separator", "header_row", "decimal", "day_first", "date_format", "text")
    shape = ("last_row", "names", "wide", "keep_totals")
    value = args.value if args.wide or args.command != "rake" else None
    return ReadOptions(**{name: getattr(args, name) for name in (*names, *shape)}, na_values=args.na, value=value)


def read_frame(name: str, args: Namespace, wanted: Sequence[str | None] | None = None) -> pd.DataFrame:
    if is_bundled(name):
        return datasets.load_dataset(cast(datasets.Name, name))
    chosen = None if wanted is None else [column for column in wanted if column is not None]
    return read_whole(name, replace(read_options(args), columns=chosen))


def given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) not in (None, [])}


def refuse_unused(args: Namespace, names: Sequence[str], reason: str) -> None:
    if unused := [f"--{name.replace('_', '-')}" for name in given(args, *names)]:
        raise DataError(f"{', '.join(unused)} would have no effect: {reason}.")


def has_records(args: Namespace) -> bool:
    if args.file == "leukemia" and is_bundled(args.file) and not given(args, "deaths"):
        args.time, args.event = args.time or "weeks", args.event or "relapse"
    if args.event is not None and args.time is None:
        raise DataError("Records need --time, the column of exit times, as well as --event.")
    if args.command != "tabulate":
        refuse_unused(args, ["initial"], "hazards come from central exposure, and only tabulate writes the initial")
    if args.event is not None:
        refuse_unused(args, _OF_TABLES, "with --event, the rows are records")
        if getattr(args, "exposures", None):
            raise DataError(f"Records carry their own exposure, so {args.exposures} would not be used. Give one file.")
    return args.event is not None


def record_options(args: Namespace) -> dict[str, Any]:
    names = ("time", "event", "breaks", "entry", "weights", "event_values", "cause", "window", "closed", "missing")
    by_name = {"scales": dict(args.scale), "bands": dict(args.band), "states": dict(args.state)}
    return given(args, *names, "clock", "amounts", "nearest") | by_name


def plan_of(args: Namespace, variables: Sequence[str] = (), *, keep_counts: bool = False) -> Plan:
    plan = Plan(**record_options(args), **given(args, "initial"), keep_counts=keep_counts)
    made = [name for name in plan.made if name not in plan.bands]
    return replace(plan, by=[name for name in _dimensions(args, variables) if name not in made])


def _dimensions(args: Namespace, variables: Sequence[str]) -> list[str]:
    named = [*args.by, *variables, *(name for name, _ in (*args.where, *args.collapse))]
    return [name for name in dict.fromkeys(named) if name != args.time]


def load_cube(args: Namespace, variables: Sequence[str] = (), *, keep_counts: bool = False) -> xr.Dataset:
    """From any kind of input. `variables` become dimensions, beside those of --by."""
    if has_records(args):
        from ipfsurv.cube.tabulate import tabulate_plan

        source = datasets.load_dataset(args.file) if is_bundled(args.file) else args.file
        return reshaped(
            tabulate_plan(source, plan_of(args, variables, keep_counts=keep_counts), read_options(args)), args
        )
    refuse_unused(args, [*OF_RECORDS, "offset", "cluster"], "without --event, the rows are not records")
    if is_hmd_pair(args):
        refuse_unused(args, [*_GROUPED, "cause"], "without --deaths, two files are a Human Mortality Database pair")
        return reshaped(read_hmd(args.file, args.exposures), args, variables)
    if args.exposures:
        return reshaped(_joined_tables(args, variables), args)
    if is_bundled(args.file) or not is_stored_cube(existing(args.file)):
        return reshaped(_grouped_table(args, variables), args)
    refuse_unused(args, [*_GROUPED, "cause"], "the file is a stored cube")
    return reshaped(open_cube(args.file), args, variables)


def _joined_tables(args: Namespace, variables: Sequence[str]) -> xr.Dataset:
    """The numbers of two wide files take their names from --deaths and --exposure."""
    refuse_unused(args, ["entered", "withdrawn", "value"], "the two files are deaths and population")
    if args.exposure is None:
        raise DataError(f"Name the population's column in {args.exposures}, with --exposure.")
    tables = [
        read_whole(path, replace(read_options(args), value=value if args.wide else None))
        for path, value in ((args.file, args.deaths), (args.exposures, args.exposure))
    ]
    options = given(args, "deaths", "exposure", "time", "end", "cause", "missing", "keep_totals")
    return from_counts(tables, by=_dimensions(args, variables), **options)


def _grouped_table(args: Namespace, variables: Sequence[str]) -> xr.Dataset:
    named = given(args, "time", *_GROUPED)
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
    by = _dimensions(args, variables)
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
    parts = given(args, "time", "cause", *_GROUPED)
    if "deaths" not in parts and not args.count_rows:
        parts = {name: name for name in ("time", *_GROUPED)} | parts
    if "time" in parts and "end" not in parts:
        parts |= {"end": "end", "own end": f"{parts['time']}_end", "shift": f"{parts['time']}_shift"}
    taken = {match_name(name, frame) for name in (*parts.values(), *FURTHER_COLUMNS)}
    return [name for name in frame if name not in taken]


def _counts_frame(args: Namespace, named: dict[str, str], variables: Sequence[str]) -> pd.DataFrame:
    """Columns that were not named can still show a total or a shared population, so they are read if they can be."""
    if "deaths" not in named or ("time" in named and "end" not in named):
        return read_frame(args.file, args)
    frame = read_frame(args.file, args, [*named.values(), args.cause, *_dimensions(args, variables)])
    with suppress(DataError), silenced():
        whole = read_frame(args.file, args)
        frame = whole if whole.index.equals(frame.index) else frame
    return frame


def reshaped(cube: xr.Dataset, args: Namespace, variables: Sequence[str] | None = None) -> xr.Dataset:
    """After --where and --collapse. For a ready cube, pass `variables`: --by then sums over its other dimensions."""
    for name, text in args.where:
        check_dimensions([name], dimensions(cube))
        cube = cube.isel({name: _positions(Dimension.of(cube, name), text)})
    for name, rule in args.collapse:
        from ipfsurv.cube.reshape import collapse

        cube = collapse(cube, {name: rule})
    if variables is not None and args.by:
        from ipfsurv.cube.reshape import margin

        cube = margin(cube, [*args.by, *variables], args.time)
    return cube


def _positions(dim: Dimension, text: str) -> Any:
    if ":" not in text or dim.labels.dtype.kind not in "iuf":
        return [dim.position(label) for label in values.names(text)]
    try:
        low, high = (float(edge or default) for edge, default in zip(text.split(":"), ("-inf", "inf"), strict=True))
    except ValueError:
        raise DataError(f"Cannot read --where {dim.name}={text}. A range is like 40:99.") from None
    if not len(places := np.flatnonzero((dim.labels >= low) & (dim.labels <= high))):
        raise DataError(f"--where {dim.name}={text} leaves nothing. The levels are {listing(dim.labels)}.")
    return places


def read_array(name: str, args: Namespace) -> xr.DataArray:
    """A long table as an array of its last column. Repeated rows are refused, and absent ones are NaN."""
    frame = read_frame(name, args)
    column = frame.columns[-1]
    by = [other for other in frame.columns if other != column]
    if not by:
        return xr.DataArray(columns.numbers(frame[column]).sum(), name=column)
    aliases = {other: f"{other} " for other in by if other in ("deaths", "exposure")}  # names that a cube needs itself
    cube = from_counts(
        frame.rename(columns=aliases),
        deaths=column,
        by=[aliases.get(b, b) for b in by],
        absent="structural",
        missing="raise",
        keep_totals=True,
    )
    columns.refuse(frame[by[0]], frame.duplicated(by).to_numpy(), "must give each cell once")
    array = cube["deaths"].where(cube["exposure"] > 0)
    return array.rename(column).rename({alias: other for other, alias in aliases.items()})
