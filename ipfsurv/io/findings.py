"""What the reader decided about a file, and on what evidence, for those who ask."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Findings:
    facts: dict[str, str] = field(default_factory=dict)
    """By the step that found them, such as "Header"."""
    left_out: dict[Any, tuple[str, str]] = field(default_factory=dict)
    """By line: the reason, and the line's text."""


_current: ContextVar[Findings | None] = ContextVar("findings", default=None)


@contextmanager
def recording() -> Iterator[Findings]:
    token = _current.set(found := Findings())
    try:
        yield found
    finally:
        _current.reset(token)


def wanted() -> bool:
    return _current.get() is not None


def fact(step: str, text: str) -> None:
    if (found := _current.get()) is not None:
        found.facts[step] = text


def left_out(line: Any, reason: str, cells: Sequence[str]) -> None:
    """The first reason given for a line stands."""
    if (found := _current.get()) is not None:
        found.left_out.setdefault(line, (reason, " | ".join(" ".join(cell.split()) for cell in cells if cell.strip())))


def as_text(cell: Any) -> str:
    return f"{cell:.12g}" if isinstance(cell, float) else str(cell)
