"""Show progress on standard error, but only on a terminal and only once the work has proved long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

Update = Callable[[float, str], None]

CLEAR_LINE = "\r\x1b[K"
"""This tells a terminal to go to the start of the line, and erase it."""

_DELAY = 0.5
"""A bar appears after this many seconds, so that quick jobs show none."""
_CLOCK_DELAY = 2.0
"""A stage without a bar shows its elapsed time after this many seconds."""
_line = threading.RLock()
"""Whichever display is using the terminal's last line holds this lock."""
_showing: list[str] = []
"""This holds the label of any bar on display. Work within its work, such as binning a block, shows none."""
_command_started: ContextVar[float | None] = ContextVar("command_started", default=None)


@contextmanager
def elapsed_time() -> Iterator[None]:
    """Show a count of seconds during work of unknown length, whenever no bar is showing."""
    if not sys.stderr.isatty():
        yield
        return

    finished = threading.Event()
    started = time.monotonic()

    def tick() -> None:
        while not finished.wait(_DELAY):
            seconds = time.monotonic() - started
            if seconds > _CLOCK_DELAY and _line.acquire(blocking=False):
                print(f"{CLEAR_LINE}Working, {seconds:.0f} s", end="", file=sys.stderr, flush=True)
                _line.release()
        print(CLEAR_LINE, end="", file=sys.stderr, flush=True)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    earlier = _command_started.set(started)
    try:
        yield
    finally:
        _command_started.reset(earlier)
        finished.set()
        clock.join()


@contextmanager
def progress_bar(label: str, show: bool | None = None) -> Iterator[Update]:
    """Give a function to call with the share done and a remark. `show` forces the bar on or off.

    Within `elapsed_time` the wait counts from its start, so a command that has proved long shows each later stage.
    """
    started = _command_started.get() or time.monotonic()
    draw: Update | None = None

    def is_due(done: float) -> bool:
        if show is not None:
            return show
        return 0 < done < 1 and time.monotonic() - started > _DELAY and sys.stderr.isatty()

    with ExitStack() as stack:

        def update(done: float, remark: str) -> None:
            nonlocal draw
            if draw is None and is_due(done) and not _showing:
                draw = _open_bar(label, stack, stays=bool(show))
            if draw is not None:
                draw(done, remark)

        yield update


def _open_bar(label: str, stack: ExitStack, *, stays: bool) -> Update:
    """Put a bar on the terminal's last line until the stack closes. It is then erased, unless it `stays`."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    stack.enter_context(_line)
    _showing.append(label)
    stack.callback(_showing.clear)
    print(CLEAR_LINE if sys.stderr.isatty() else "", end="", file=sys.stderr)

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False, transient=not stays)
    stack.enter_context(bar)
    task = bar.add_task(label, total=1)
    return lambda done, remark: bar.update(task, completed=done, description=f"{label} {remark}".strip())
