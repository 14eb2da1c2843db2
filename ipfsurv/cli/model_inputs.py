"""What the commands that fit hazard models hand to `fit`: a cube, records or grouped rows."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv import datasets
from ipfsurv.cli.inputs import (
    BUNDLED_DIMENSIONS,
    OF_RECORDS,
    given,
    has_records,
    is_bundled,
    load_cube,
    other_columns,
    plan_of,
    read_frame,
    read_options,
    record_options,
    refuse_unused,
)
from ipfsurv.cli.standards import standard_of
from ipfsurv.cube.standards import standard_dimensions
from ipfsurv.cube.storage import is_stored_cube
from ipfsurv.errors import DataError, SizeError, silenced, warn
from ipfsurv.formula.parsing import Formula, variables_of
from ipfsurv.io.paths import existing
from ipfsurv.io.read import read_whole

Input = tuple[Any, dict[str, Any]]
"""The data and the options."""

_DOT = ("one other column", "another column")
"""Names for the dot to stand for, which show whether a formula has one."""
_MANY_LEVELS = 20
"""More fractions than this in one column are a measurement, and hardly the labels of groups."""


def hazard_input(args: Namespace, *models: str | None) -> Input:
    """A model of None is left to `select`, which takes every variable."""
    standard, variables = standard_of(args), variables_of(*models)
    options = given(args, "method", "risk", "dispersion", "tolerance", "max_iterations") | {"standard": standard}
    if has_records(args):
        refuse_unused(args, ["rows"], "with --event, the rows are records")
        data, of_data = _records(args, [*variables, *standard_dimensions(standard)])
    elif given(args, "rows", "offset", "cluster"):
        data, of_data = _grouped_rows(args)
    else:
        data, of_data = _counts(args, [*variables, *_dotted(args, models)])
    return data, options | of_data


def _dotted(args: Namespace, models: Sequence[str | None]) -> list[str]:
    """What a dot adds to the variables. With --by it stands for those, and in a ready cube for its dimensions."""
    if not any(model is None or set(_DOT) & set(Formula.parse(model, _DOT).columns) for model in models):
        return []
    is_ready = args.file in BUNDLED_DIMENSIONS if is_bundled(args.file) else is_stored_cube(existing(args.file))
    if args.by or args.exposures or is_ready:
        return []
    with silenced():  # the file is read again, with its warnings
        return other_columns(args)


def _records(args: Namespace, variables: Sequence[str]) -> Input:
    if given(args, "by", "where", "collapse"):
        refuse_unused(args, ["offset", "cluster"], "--by, --where and --collapse bin the records first")
        return load_cube(args, variables), {}
    plan = plan_of(args, variables)
    if is_bundled(args.file):
        frame = datasets.load_dataset(args.file)
    else:
        frame = read_whole(args.file, plan.reading(read_options(args), args.offset, args.cluster))
    return frame, record_options(args) | given(args, "offset", "cluster")


def _grouped_rows(args: Namespace) -> Input:
    if args.deaths is None or args.exposures:
        raise DataError(
            "--rows, --offset and --cluster need one file, with --deaths for counts or --event for records."
        )
    of_cubes = ["by", "where", "collapse", "cause", "entered", "withdrawn"]
    refuse_unused(args, [*OF_RECORDS, *of_cubes], "the counts are fitted row by row")
    return read_frame(args.file, args), given(args, "deaths", "exposure", "time", "end", "offset", "cluster", "missing")


def _counts(args: Namespace, variables: Sequence[str]) -> Input:
    """Every column is a factor, unless that is more than a cube can hold."""
    try:
        cube = load_cube(args, variables)
    except SizeError:
        if args.deaths is None or args.exposures:
            raise
        warn("As factors, the columns would make too many cells, so the numeric ones are taken as continuous (--rows).")
        return _grouped_rows(args)
    _warn_of_measurements(cube, [name for name in variables if name != args.time and name in cube.dims])
    return cube, {"time": args.time}


def _warn_of_measurements(cube: xr.Dataset, names: Sequence[str]) -> None:
    for name in names:
        labels = cube[name].values
        if labels.dtype.kind == "f" and np.count_nonzero(labels % 1) > _MANY_LEVELS:
            warn(f"{name!r} has {len(labels):,} values, and each is a level. To take it as continuous, add --rows.")
