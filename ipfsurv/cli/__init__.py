"""The ipfsurv command. Arguments are parsed before anything numerical is imported."""

import atexit
import gc
import shlex
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

from ipfsurv.cli.parser import build_parser
from ipfsurv.cli.wording import Wording
from ipfsurv.errors import IpfsurvError, IpfsurvWarning, printable, reworded, worded_by
from ipfsurv.io.progress import CLEAR_LINE, elapsed_time

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def _say(kind: str, message: Any) -> None:
    clear = CLEAR_LINE if sys.stderr.isatty() else ""
    print(f"{clear}ipfsurv: {kind}: {printable(str(message))}", file=sys.stderr)


class _WithoutDask(PathFinder):
    """Finds modules as if Dask were not installed. Some versions of xarray import all of it whenever they can."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if fullname == "dask" else super().find_spec(fullname, path, target)


def _start_quickly(with_dask: bool) -> None:
    """Spare a short run the import of Dask, and the collector's walks over every imported object."""
    if not with_dask:
        sys.meta_path[:] = [_WithoutDask if finder is PathFinder else finder for finder in sys.meta_path]
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    own_process = argv is None
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    args = build_parser().parse_args(argv)
    args.command_line, args.warnings = shlex.join(["ipfsurv", *argv]), []

    if own_process:
        _start_quickly(with_dask=bool(getattr(args, "scheduler", None)))
    with worded_by(Wording(args.parser, argv[1:])):
        return _run(args)


def _run(args: Namespace) -> int:
    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := reworded(str(message))) not in args.warnings:
            args.warnings.append(text)
            _say("warning", text)

    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts of files are removed
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", IpfsurvWarning)
            warnings.showwarning = show
            from ipfsurv.cli import output

            output.check_destinations(args)
            with elapsed_time():
                outcome = import_module(f"ipfsurv.cli.commands.{args.command}").run(args)
            output.deliver(outcome, args)
        return 0 if outcome.converged else NOT_CONVERGED
    except IpfsurvError as error:
        _say("error", reworded(str(error)))
    except MemoryError:
        _say("error", "Out of memory. Use fewer breaks, levels or rows, or bin the file first with ipfsurv tabulate.")
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # of standard error
        return 0
    finally:
        signal.signal(signal.SIGTERM, previous)
    return BAD_INPUT
