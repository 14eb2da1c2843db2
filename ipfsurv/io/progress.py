"""A progress bar on standard error, shown only on a terminal and only once the work has proved long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_DELAY = 0.5


@contextmanager
def progress_bar(label: str, show: bool | None = None) -> Iterator[Callable[[float, str], None]]:
    """Gives a function of the share done and a remark. `show` forces the bar on or off."""
    started = time.monotonic()
    bars: list[Any] = []
    with ExitStack() as stack:

        def update(done: float, remark: str) -> None:
            if not bars:
                if not (show or (show is None and sys.stderr.isatty() and time.monotonic() - started > _DELAY)):
                    return
                from rich.console import Console
                from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

                columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
                bar = stack.enter_context(Progress(*columns, console=Console(stderr=True), redirect_stdout=False))
                bars.extend([bar, bar.add_task(label, total=1)])
            bars[0].update(bars[1], completed=done, description=f"{label} {remark}".strip())

        yield update
