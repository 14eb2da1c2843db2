"""Record what the reader decided about a file, and on what evidence, so that `ipfsurv read` can show it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Findings:
    facts: dict[str, str] = field(default_factory=dict)
    """Each fact is under the step that found it, such as "Header"."""
    left_out: dict[Any, tuple[str, str]] = field(default_factory=dict)
    """Each line that was left out has the reason, and its text."""


_current: ContextVar[Findings | None] = ContextVar("findings", default=None)


@contextmanager
def recording() -> Iterator[Findings]:
    """Collect the findings of whatever is read within the block. Outside such a block, none is kept."""
    found = Findings()
    token = _current.set(found)
    try:
        yield found
    finally:
        _current.reset(token)


def wanted() -> bool:
    """Say whether findings are being recorded."""
    return _current.get() is not None


def fact(step: str, text: str) -> None:
    """Record what a step of reading decided."""
    found = _current.get()
    if found is not None:
        found.facts[step] = text


def left_out(line: Any, reason: str, cells: Sequence[str]) -> None:
    """Record why a line is not in the table. The first reason given for a line stands."""
    found = _current.get()
    if found is not None:
        text = " | ".join(" ".join(cell.split()) for cell in cells if cell.strip())
        found.left_out.setdefault(line, (reason, text))


def as_text(cell: Any) -> str:
    """Write a cell as a user would have typed it: 3.0 as 3, and 0.1 + 0.2 as 0.3."""
    return f"{cell:.12g}" if isinstance(cell, float) else str(cell)
