"""From the flags to the arguments for records, and to the records themselves."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ipfsurv.cli.files import is_bundled, read_frame
from ipfsurv.cli.flags import OF_TABLES, given, named_dimensions, refuse_unused
from ipfsurv.cli.where import is_measured, selected
from ipfsurv.errors import DataError
from ipfsurv.records.conditions import Condition
from ipfsurv.records.plan import Plan
from ipfsurv.records.tabulate import needs_all_rows


def has_records(args: Namespace) -> bool:
    if args.file == "leukemia" and is_bundled(args.file) and not given(args, "deaths"):
        args.time, args.event = args.time or "weeks", args.event or "relapse"
    if args.event is not None and args.time is None:
        raise DataError("Records need --time, the column of exit times, as well as --event.")
    if args.command not in ("tabulate", "rates"):
        refuse_unused(
            args, ["initial"], "hazards come from central exposure, and only tabulate and rates use the initial"
        )
    if args.event is not None:
        refuse_unused(args, OF_TABLES, "with --event, the rows are records")
        if getattr(args, "exposures", None):
            raise DataError(f"Records carry their own exposure, so {args.exposures} would not be used. Give one file.")
    return args.event is not None


def record_options(args: Namespace) -> dict[str, Any]:
    names = ("time", "event", "breaks", "entry", "weights", "event_values", "cause", "window", "closed", "missing")
    by_name = {"scales": dict(args.scale), "bands": dict(args.band), "states": dict(args.state)}
    return given(args, *names, "clock", "amounts", "nearest") | by_name


def plan_of(args: Namespace, variables: Sequence[str] = (), *, keep_counts: bool = False) -> Plan:
    """A column of --where is a dimension too, unless it holds measurements."""
    plan = Plan(**record_options(args), **given(args, "initial"), keep_counts=keep_counts)
    conditions = [Condition(*pair) for pair in args.where if pair[0] not in plan.made]
    measured = [condition for condition in conditions if is_measured(condition, args)]
    unwanted = {condition.name for condition in measured} - {*args.by, *variables, *dict(args.collapse)}
    unwanted |= set(plan.made) - set(plan.bands)
    by = [name for name in named_dimensions(args, variables) if name not in unwanted]
    # Breaks that are placed by the data are placed before any levels are cut, so that all levels share them.
    return replace(plan, by=by, where=measured if needs_all_rows(plan) else conditions)


def read_records(args: Namespace, wanted: Sequence[str] | None) -> pd.DataFrame:
    """For cox and km: the columns wanted, or all for None, of the rows that --where selects."""
    for name, _ in args.where:
        if name in (args.time, args.clock, *dict(getattr(args, "state", ())), getattr(args, "cause", None)):
            raise DataError(
                f"--where cannot select by {name!r}, which is not known until follow-up is over. To cut follow-up "
                "short use --window, and to count only some deaths use --event-values."
            )
    frame = read_frame(args.file, args, None if wanted is None else [*wanted, *dict(args.where)])
    return selected(frame, args)
