"""Loops that NumPy cannot fuse: run as they stand for a small job, and compiled by numba for a large one."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

COMPILE_ABOVE = 500_000
"""Inner-loop steps. Fewer than this run in less time than it takes to import numba."""


class Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.steps = 0.0

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        import numba

        try:
            return numba.njit(cache=True, error_model="numpy")(self.function)
        except RuntimeError:  # no directory is writable, so there is nowhere to cache
            return numba.njit(error_model="numpy")(self.function)

    def sized(self, steps: float) -> Callable[..., Any]:
        """The form to use for a job of this many inner-loop steps. Small jobs add up."""
        self.steps += steps
        return self.compiled if self.steps > COMPILE_ABOVE else self.function
