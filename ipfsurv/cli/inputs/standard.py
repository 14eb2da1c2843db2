"""The file that --standard names, and what its columns are where no flag says."""

from argparse import Namespace
from typing import Any

import pandas as pd
import xarray as xr

from ipfsurv.assumed import assume
from ipfsurv.cli.inputs.files import read_array, read_frame
from ipfsurv.cli.options import given, refuse_unused
from ipfsurv.cube.evidence import kind_by_name, names_probabilities
from ipfsurv.errors import DataError, listing
from ipfsurv.io import columns
from ipfsurv.labels.names import find_name
from ipfsurv.standards.lookup import with_declared_names
from ipfsurv.standards.published import from_rates
from ipfsurv.wording import flags_called, named, option

_OF_A_TABLE = (
    "standard_rate",
    "standard_q",
    "standard_time",
    "standard_end",
    "standard_per",
    "standard_issue_age",
    "standard_nearest",
    "standard_meanings",
    "standard_unit",
)


def standard_of(args: Namespace) -> Any:
    """The standard, whose dimensions take the names of any in --meaning that are of their kinds."""
    standard = _as_in_its_file(args)
    clocks = columns.named([args.time, args.clock, *dict(args.scale), *args.by])
    kinds = {name: kind for name, kind in args.meanings if name not in [column for _, (column, _) in args.scale]}
    return with_declared_names(standard, kinds, clocks)


def _as_in_its_file(args: Namespace) -> Any:
    from ipfsurv.cube.storage import is_stored_cube, open_cube
    from ipfsurv.io.files import existing

    if args.standard is None:
        refuse_unused(args, _OF_A_TABLE, "add --standard")
        return None
    if is_stored_cube(existing(args.standard)):
        refuse_unused(args, _OF_A_TABLE, "the standard is a stored cube")
        return open_cube(args.standard)
    flags = {name.removeprefix("standard_"): value for name, value in given(args, *_OF_A_TABLE).items()}
    if "meanings" in flags:
        flags["meanings"] = dict(flags["meanings"])
    with flags_called(**{name.removeprefix("standard_"): named(name) for name in _OF_A_TABLE}):
        return read_standard(args, flags)


_OF_A_LIFE_TABLE = ("mx", "qx", "px", "ax", "lx", "dx", "tx", "ex", "pooled")


def read_standard(args: Namespace, flags: dict[str, Any]) -> xr.DataArray:
    """`flags` are options of `from_rates`."""
    frame = read_frame(args.standard, args)
    options = dict(flags) if {"rate", "q"} & set(flags) else flags | _column_of_rates(frame)
    if options.get("rate") == ["rate"] and "rate" not in flags and _has_crude_rates(frame):
        _check_base(frame, flags.get("per", 1))
    if not {"rate", "q"} & set(flags):
        _note_column_of_rates(options)
    figures = [find_name(name, frame.columns) for name in options.get("rate") or options["q"]]
    labels = [name for name in frame if name not in figures and not _is_a_figure(name, frame)]
    stated_end = find_name(options.pop("end"), frame.columns) if "end" in options else None
    labels = [name for name in labels if name != stated_end]
    if "table" in labels and frame["table"].nunique() == 2 and "duration" in labels and "age" in labels:
        labels.remove("table")  # the Society of Actuaries' select and ultimate blocks
        options = {"issue_age": "age"} | options
    if "issue_age" in options:
        options["issue_age"] = find_name(options["issue_age"], frame.columns)
    time = (
        find_name(options["time"], frame.columns)
        if "time" in options
        else _column_of_time(labels, flags.get("meanings", {}))
    )
    ends = {name: f"{name}_end" for name in labels if f"{name}_end" in labels}
    if time is not None and "end" in labels:
        ends[time] = "end"
    if not flags and not ends and "rate" in options and labels == list(frame.columns[:-1]):
        return read_array(args.standard, args)
    if time is None:
        raise DataError(f"Name the standard's column of ages with --standard-time. It has {listing(frame.columns)}.")
    by = [name for name in labels if name not in (time, *ends.values())]
    return from_rates(frame, **(options | {"time": time}), end=stated_end or ends.get(time), by=by)


def _column_of_rates(frame: pd.DataFrame) -> dict[str, list[str]]:
    """A life table's mx, or the rate that `ipfsurv rates` wrote, or a column named as probabilities, or the last."""
    if _has_crude_rates(frame):
        return {"rate": ["rate"]}
    if "mx" in frame and columns.is_numeric(frame["mx"]):
        return {"rate": ["mx"]}
    probabilities = [name for name in frame if names_probabilities(name)]
    return {"q": probabilities[:1]} if probabilities else {"rate": [frame.columns[-1]]}


def _note_column_of_rates(options: dict[str, Any]) -> None:
    argument, kind = ("rate", "hazards") if "rate" in options else ("q", "probabilities")
    (name,) = options[argument]
    assume(f"The standard's {name!r} is taken as its {kind}", "of its name or its place", option(argument, name))


def _has_crude_rates(frame: pd.DataFrame) -> bool:
    return list(frame.columns[-5:]) == ["deaths", "exposure", "rate", "lower", "upper"]


def _check_base(frame: pd.DataFrame, per: float) -> None:
    deaths, exposure, rate = (columns.numbers(frame[name]) for name in ("deaths", "exposure", "rate"))
    if (abs(rate * exposure / per - deaths) > 0.1 * deaths).any():
        raise DataError("The standard's rates are not its deaths over its exposure. Give their base: --standard-per.")


def _is_a_figure(name: str, frame: pd.DataFrame) -> bool:
    """Whether the column is another figure of a life table or of a table of rates, and so no label."""
    if name in ("deaths", "exposure", "crude", "se", "lower", "upper") and frame.columns[-1] != "rate":
        return columns.is_numeric(frame[name])
    is_life_table = "mx" in frame or any(map(names_probabilities, frame))
    return is_life_table and (names_probabilities(name) or str(name).lower().split("_")[0] in _OF_A_LIFE_TABLE)


def _column_of_time(labels: list[str], meanings: dict[str, str]) -> str | None:
    """A select table runs along its durations, and any other along its ages."""
    starts = [name for name in labels if not str(name).endswith("_end") and name != "end"]
    kinds = {name: meanings.get(name) or kind_by_name(str(name)) for name in starts}
    durations = [name for name in starts if kinds[name] in ("duration", "policy year")]
    ages = [name for name in starts if kinds[name] == "age"]
    with_ends = [name for name in starts if f"{name}_end" in labels]
    return next((found[0] for found in (durations, ages, with_ends, starts) if len(found) == 1), None)
