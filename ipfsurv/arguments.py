"""What every public function does around its work: it keeps its assumptions, and names an argument of a wrong type."""

import inspect
import reprlib
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import wraps
from numbers import Integral, Real
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np

from ipfsurv.assumed import inherit, recording, stamp
from ipfsurv.errors import DataError, IpfsurvError
from ipfsurv.wording import call_in_hand

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_ALSO = {float: Real, int: Integral, bool: bool | np.bool_}
_WORDS = {float: "a number", int: "a whole number", bool: "True or False", str: "text", type(None): "None"}
_WORDS |= {Mapping: "a dict", Sequence: "a list", Iterable: "a list", tuple: "a pair"}


def public(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Mark a function that users call.

    While it runs it is the call in hand, to whose options advice keeps. Its result carries what it assumed, and what
    its arguments had. If it fails with an error that is not ours, any argument that does not fit its annotation is
    blamed. Nothing is checked until then, so whatever works is allowed, and costs nothing.
    """

    @wraps(function)
    def explained(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        token = call_in_hand.set(call_in_hand.get() or function)
        try:
            with recording() as record:
                inherit(record, (*arguments, *options.values()))
                answer = function(*arguments, **options)
                stamp(answer, record)
                return answer
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            if not isinstance(error, IpfsurvError) and (message := _misfit(function, arguments, options)):
                raise DataError(message) from error
            raise
        finally:
            call_in_hand.reset(token)

    return explained


def _misfit(function: Callable[..., Any], arguments: Sequence[Any], options: Mapping[str, Any]) -> str:
    signature = inspect.signature(function)
    try:
        given = signature.bind(*arguments, **options).arguments
    except TypeError:  # Python's own message says which argument is missing or unknown
        return ""
    for name, value in given.items():
        parameter = signature.parameters[name]
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) or name == "self":
            continue
        if not _fits(value, parameter.annotation):
            found = reprlib.repr(value) if type(value).__module__ == "builtins" else f"a {type(value).__name__}"
            return f"In {function.__name__}, {name} must be {_in_words(parameter.annotation)}, but is {found}."
    return ""


def _fits(value: Any, kind: Any) -> bool:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is Literal:
        return isinstance(value, str) and value in parts
    if origin is Mapping:
        return isinstance(value, Mapping) and all(_fits(k, parts[0]) and _fits(v, parts[1]) for k, v in value.items())
    if origin in (Sequence, Iterable):
        is_list = isinstance(value, list | tuple | range | set | np.ndarray)
        return is_list and isinstance(value, Collection) and all(_fits(item, parts[0]) for item in value)
    if getattr(origin or kind, "_is_protocol", False):
        return all(hasattr(value, name) for name, member in vars(origin or kind).items() if _is_required(name, member))
    return kind is Any or not isinstance(origin or kind, type) or isinstance(value, _ALSO.get(kind, origin or kind))


def _is_required(name: str, member: Any) -> bool:
    return inspect.isfunction(member) and name not in ("__init__", "__subclasshook__")


def _in_words(kind: Any) -> str:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(map(_in_words, parts)))
    if origin is Literal:
        return " or ".join(map(repr, parts))
    words = _WORDS.get(origin or kind) or f"a {getattr(origin or kind, '__name__', kind)}"
    if origin in (Sequence, Iterable) and parts[0] in (float, str):
        return f"{words} of {'numbers' if parts[0] is float else 'names'}"
    return words
