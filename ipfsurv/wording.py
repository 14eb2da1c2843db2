"""Messages are written for their reader, who has either called a function or typed a command.

A message never spells an option itself. It asks `option`, which gives `missing='raise'` in Python and `--missing raise`
under the command. Where the remedies differ, `either` takes two texts. Advice that only some callers can follow goes
through `if_taken`.

The reader is known only while a call runs, so a message is made when it is needed, and is never a constant.
"""

import inspect
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

Flags: TypeAlias = Mapping[str | tuple[str, bool], str]
"""A command's flag for each argument that it takes. A switch is also listed by its value, as ("test", False)."""
Answer = TypeVar("Answer")

call_in_hand: ContextVar[Callable[..., Any] | None] = ContextVar("call_in_hand", default=None)
"""The public function that the user called, as opposed to any that it calls in turn."""
_flags: ContextVar[Flags | None] = ContextVar("flags", default=None)
_NO_VALUE = object()


def current_flags() -> Flags | None:
    """Return the flags of the command that is running, or None if the reader is in Python."""
    return _flags.get()


@contextmanager
def under_command(flags: Flags | None) -> Iterator[None]:
    """Write messages for a command that has these flags."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def call_with_flags(flags: Flags | None, function: Callable[..., Answer], *arguments: Any) -> Answer:
    """Call a function in another process, such as a worker of Dask, for the same reader as in this one."""
    with under_command(flags):
        return function(*arguments)


@contextmanager
def flags_called(**flags: str) -> Iterator[None]:
    """Give some arguments other flags for a while: where a standard is read, `q` is --standard-q."""
    renamed = dict(_flags.get() or {})
    renamed.update(flags.items())
    with under_command(renamed):
        yield


def either(in_python: str, in_the_command: str) -> str:
    """Choose between two texts, where the remedy is not just one option in two spellings."""
    return in_python if _flags.get() is None else in_the_command


def takes(name: str) -> bool:
    """Say whether the call in hand has this option. One that passes its options on is taken to have them all."""
    flags = _flags.get()
    if flags is not None:
        return name in flags

    function = call_in_hand.get()
    if function is None:
        return True
    parameters = inspect.signature(function).parameters
    return name in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def if_taken(name: str, advice: str) -> str:
    """Return some advice if the call in hand has the option that it names, and otherwise nothing."""
    return advice if takes(name) else ""


def option_of(function: str, name: str, value: Any = _NO_VALUE) -> str:
    """Spell an option of another function. In Python that function is named, unless the call in hand has it too."""
    spelled = option(name, value)
    return spelled if takes(name) else either(f"{function}({spelled})", spelled)


def of_the_standard(name: str, value: Any = _NO_VALUE) -> str:
    """Spell an option of `from_rates`, by which a standard is described: under the command, a --standard- flag."""
    if _flags.get() is None:
        return f"from_rates({option(name, value)})"
    with flags_called(**{name: named(f"standard_{name}")}):
        return option(name, value)


def named(name: str) -> str:
    """Spell an option as the subject of a sentence: `max_iterations`, or `--max-iterations`."""
    flags = _flags.get()
    if flags is None:
        return name
    return flags.get(name) or f"--{name.replace('_', '-')}"


def option(name: str, value: Any = _NO_VALUE) -> str:
    """Spell an option as its reader would type it, with a value or without."""
    flags = _flags.get()
    if flags is None:
        return f"{name}=" if value is _NO_VALUE else f"{name}={value!r}"

    if value is _NO_VALUE:
        return named(name)
    if isinstance(value, bool):
        return flags.get((name, value)) or named(name)
    if isinstance(value, Mapping):
        pairs = [
            (key, item) for key, items in value.items() for item in (items if isinstance(items, list) else [items])
        ]
        texts = [f"{key}={'' if item is None else item}" for key, item in pairs]
        return " ".join(f"{named(name)} {shlex.quote(text)}" for text in texts)

    items = value if isinstance(value, list | tuple) else [value]
    return f"{named(name)} {shlex.quote(','.join(map(str, items)))}"
