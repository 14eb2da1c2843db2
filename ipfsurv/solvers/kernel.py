"""Loops that NumPy cannot fuse: run as they stand for a small job, and compiled by numba for a large one."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

COMPILE_ABOVE = 500_000
"""Inner-loop steps. Fewer than this run in less time than it takes to import numba."""

Function = TypeVar("Function", bound=Callable[..., Any])

_unregistered: list[Callable[..., Any]] = []
_registering = threading.Lock()


def called_by_kernels(function: Function) -> Function:
    """Marks a plain function that is compiled into the kernels that call it.

    It may not allocate arrays, which spares it numba's counting of references. Keep it in its kernel's file, since
    only a change to that file renews the cache.
    """
    _unregistered.append(function)
    return function


class Kernel:
    """A compiled kernel releases the interpreter lock, so threads can share its work.

    With `any_order`, the compiler may take the terms of a sum in any order, which lets it add several at once.
    """

    def __init__(self, function: Callable[..., Any], *, any_order: bool = False) -> None:
        self.function = function
        self.any_order = any_order
        self.steps = 0.0
        self._cache_works = True

    @cached_property
    def _uncached(self) -> Any:
        return self._jit(cache=False)

    @cached_property
    def _cached(self) -> Any:
        return self._jit(cache=True)

    def _jit(self, cache: bool) -> Callable[..., Any]:
        import numba
        from numba.extending import register_jitable

        with _registering:
            while _unregistered:
                register_jitable(error_model="numpy", forceinline=True, _nrt=False)(_unregistered.pop())
        liberties = {"reassoc"} if self.any_order else False
        return numba.njit(cache=cache, nogil=True, error_model="numpy", fastmath=liberties)(self.function)

    def compiled(self, *arguments: Any) -> Any:
        """A cache that is full, damaged or nowhere costs time and nothing else.

        A kernel raises nothing but MemoryError, so any other error comes from before its work began.
        """
        if self._cache_works:
            try:
                return self._cached(*arguments)
            except MemoryError:
                raise
            except Exception:  # unpickling can raise anything; a real error comes again without the cache
                self._cache_works = False
        return self._uncached(*arguments)

    def pays(self, steps: float) -> bool:
        """Whether to compile, for a job that would otherwise cost this many inner-loop steps. Jobs add up."""
        self.steps += steps
        return self.steps > COMPILE_ABOVE

    def sized(self, steps: float) -> Callable[..., Any]:
        """The form to use for a job of this many inner-loop steps."""
        return self.compiled if self.pays(steps) else self.function
