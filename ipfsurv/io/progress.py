"""Progress on standard error, shown only on a terminal and only once the work has proved long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

CLEAR_LINE = "\r\x1b[K"

_DELAY = 0.5
"""Seconds before a bar appears, so that quick jobs show none."""
_CLOCK_DELAY = 2.0
"""Seconds before a stage without a bar shows its elapsed time."""
_line = threading.RLock()
"""Held by whichever display is using the terminal's last line."""
_showing: list[str] = []
"""The bar on display, if any. Work within its work, such as binning a block that was read, shows none."""
_command_started: ContextVar[float | None] = ContextVar("command_started", default=None)


@contextmanager
def elapsed_time() -> Iterator[None]:
    """For work of unknown length: a count of seconds, whenever no bar is showing."""
    finished, started = threading.Event(), time.monotonic()

    def tick() -> None:
        while not finished.wait(_DELAY):
            if (seconds := time.monotonic() - started) > _CLOCK_DELAY and _line.acquire(blocking=False):
                print(f"{CLEAR_LINE}Working, {seconds:.0f} s", end="", file=sys.stderr, flush=True)
                _line.release()
        print(CLEAR_LINE, end="", file=sys.stderr, flush=True)

    if not sys.stderr.isatty():
        yield
        return
    (clock := threading.Thread(target=tick, daemon=True)).start()
    earlier = _command_started.set(started)
    try:
        yield
    finally:
        _command_started.reset(earlier)
        finished.set()
        clock.join()


@contextmanager
def progress_bar(label: str, show: bool | None = None) -> Iterator[Callable[[float, str], None]]:
    """Gives a function of the share done and a remark. `show` forces the bar on or off.

    Within `elapsed_time` the wait counts from its start, so a command that has proved long shows each later stage.
    """
    started = _command_started.get() or time.monotonic()
    bars: list[Any] = []
    with ExitStack() as stack:

        def update(done: float, remark: str) -> None:
            if not bars:
                is_long = 0 < done < 1 and time.monotonic() - started > _DELAY
                if not (show or (show is None and is_long and sys.stderr.isatty())) or _showing:
                    return
                from rich.console import Console
                from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

                stack.enter_context(_line)
                _showing.append(label)
                stack.callback(_showing.clear)
                print(CLEAR_LINE if sys.stderr.isatty() else "", end="", file=sys.stderr)
                columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
                console = Console(stderr=True)
                bar = stack.enter_context(
                    Progress(*columns, console=console, redirect_stdout=False, transient=not show)
                )
                bars.extend([bar, bar.add_task(label, total=1)])
            bars[0].update(bars[1], completed=done, description=f"{label} {remark}".strip())

        yield update
