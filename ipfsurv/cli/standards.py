"""--standard and its flags. The parser loads this module, so the numerical stack waits until a file is read."""

from argparse import Namespace
from typing import Any

from ipfsurv.cli.flags import given, refuse_unused
from ipfsurv.cli.wording import arguments_called

_OF_A_TABLE = ("standard_rate", "standard_q", "standard_time", "standard_per", "standard_issue_age", "standard_nearest")


def add_standard_options(add: Any) -> None:
    add("--standard", metavar="FILE", help="reference rates: a cube, or a table with mx, qx or a last column of rates")
    add("--standard-rate", nargs="+", metavar="COLUMN", help="its hazards; in a select table, one for each duration")
    add("--standard-q", nargs="+", metavar="COLUMN", help="or its probabilities of dying")
    add("--standard-time", metavar="COLUMN", help="its ages, or the durations of a select table")
    add("--standard-per", type=float, metavar="X", help="the base of its figures, such as 1000")
    add("--standard-issue-age", metavar="COLUMN", help="the ages of a select table that has a row for each duration")
    add("--standard-nearest", action="store_const", const=True, help="its ages are nearest birthday")


def standard_of(args: Namespace) -> Any:
    from ipfsurv.cli.standard_table import read_standard
    from ipfsurv.cube.storage import is_stored_cube, open_cube
    from ipfsurv.io.files import existing

    if args.standard is None:
        refuse_unused(args, _OF_A_TABLE, "add --standard")
        return None
    if is_stored_cube(existing(args.standard)):
        refuse_unused(args, _OF_A_TABLE, "the standard is a stored cube")
        return open_cube(args.standard)
    flags = {name.removeprefix("standard_"): value for name, value in given(args, *_OF_A_TABLE).items()}
    with arguments_called(**{name.removeprefix("standard_"): name for name in _OF_A_TABLE}):
        return read_standard(args, flags)
