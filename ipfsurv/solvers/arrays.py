"""Array types, and work on row blocks that fit the cache."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache, reduce
from operator import iadd
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

# The names say what an array holds. NumPy's stubs lose track of element types too often to enforce them.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]

BLOCK_ROWS = 1 << 16
"""A few columns of this length stay in the cache."""

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def blocks(count: int, size: int = BLOCK_ROWS) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 8)


@contextmanager
def unbuffered() -> Iterator[None]:
    """With a small buffer NumPy does not copy a broadcast operand, and multiplies three times faster."""
    with np.errstate():  # which also restores the buffer's size
        np.setbufsize(256)
        yield


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Kept, since starting threads costs as much as a pass over a cube; by process, since a fork has none."""
    return ThreadPoolExecutor(cores() - 1, "ipfsurv")


def in_threads(work: Callable[[Item], Answer], items: Sequence[Item], *, worthwhile: bool = True) -> list[Answer]:
    """Map in order, on every core: NumPy releases the interpreter lock inside its loops."""
    if not worthwhile or len(items) < 2 or cores() < 2:
        return [work(item) for item in items]
    # The context carries NumPy's settings. This thread takes, from the far end, whatever no helper has begun.
    futures = [_offered(work, item) for item in items]
    try:
        own = {i: work(items[i]) for i in reversed(range(len(items))) if futures[i].cancel()}
        return [own[i] if i in own else future.result() for i, future in enumerate(futures)]
    finally:
        for future in futures:
            future.cancel()


def _offered(work: Callable[[Item], Answer], item: Item) -> Future[Answer]:
    """A job that a helper may take up. If there can be none, as after the main thread has ended, it stays undone."""
    future: Future[Answer] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work(item))
            except BaseException as error:
                future.set_exception(error)

    with suppress(RuntimeError):
        _helpers(os.getpid()).submit(copy_context().run, run)
    return future


def summed(part: Callable[[slice], Any], count: int, size: int) -> Any:
    """The sum of a function of each block of rows, with a run of blocks on each core."""
    parts = blocks(count, size) or [slice(0, 0)]
    runs = blocks(len(parts), -(-len(parts) // cores()))
    return reduce(iadd, in_threads(lambda run: reduce(iadd, map(part, parts[run])), runs, worthwhile=count > 200_000))


def copied(values: Any) -> Floats:
    """As floats in C order. Fresh memory is slow to touch, so a large array is copied on every core."""
    out = np.empty(np.shape(values))
    if out.size < 1 << 20:
        out[...] = values
    else:
        in_threads(lambda rows: np.copyto(out[rows], values[rows]), blocks(len(out), -(-len(out) // cores())))
    return out


def extremes(values: Floats) -> tuple[float, float]:
    """The least and the greatest, or NaN if there is one, in a single reading of memory."""
    if values.size <= BLOCK_ROWS:
        return float(values.min()), float(values.max())

    flat = values.ravel(order="K")
    found = in_threads(lambda part: (flat[part].min(), flat[part].max()), blocks(len(flat), 1 << 18))
    return float(np.min(found)), float(np.max(found))


def renumber(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """The codes that occur, and each entry's place among them."""
    if size > 8 * len(codes):
        return np.unique(codes, return_inverse=True)
    seen = np.bincount(codes, minlength=size) > 0
    return np.flatnonzero(seen), (np.cumsum(seen) - 1)[codes]


def divide(top: Any, bottom: Any, otherwise: float = 0.0) -> Floats:
    """`top / bottom`, with a stated value where `bottom` is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(bottom, 0), otherwise, np.divide(top, bottom))


def running(steps: Floats) -> Floats:
    """Along the first axis: the sum of no steps, of the first, of the first two, and so on."""
    sums = np.zeros((len(steps) + 1, *steps.shape[1:]))
    np.cumsum(steps, axis=0, out=sums[1:])
    return sums
