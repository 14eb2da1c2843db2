"""Which flags were given, and the refusal of those that would have no effect."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from ipfsurv.errors import DataError

GROUPED = ("end", "deaths", "exposure", "entered", "withdrawn")
OF_TABLES = (*GROUPED, "count_rows", "absent")
_OF_CLOCKS = ("breaks", "clock", "entry", "scale", "state", "window", "nearest")
OF_RECORDS = (*_OF_CLOCKS, "weights", "amounts", "initial", "event_values", "band")


def given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) not in (None, [])}


def refuse_unused(args: Namespace, names: Sequence[str], reason: str) -> None:
    if unused := [f"--{name.replace('_', '-')}" for name in given(args, *names)]:
        raise DataError(f"{', '.join(unused)} would have no effect: {reason}.")


def named_dimensions(args: Namespace, variables: Sequence[str]) -> list[str]:
    named = [*args.by, *variables, *(name for name, _ in (*args.where, *args.collapse))]
    return [name for name in dict.fromkeys(named) if name != args.time]
