"""Array types, and work on row blocks that fit the cache."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

BLOCK_ROWS = 1 << 16

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def blocks(count: int, size: int = BLOCK_ROWS) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 8)


def in_threads(work: Callable[[Item], Answer], items: Sequence[Item], *, worthwhile: bool = True) -> list[Answer]:
    """Map in order, on every core: NumPy releases the interpreter lock inside its loops."""
    if not worthwhile or len(items) < 2 or cores() < 2:
        return [work(item) for item in items]
    from concurrent.futures import ThreadPoolExecutor

    settings: Any = np.geterr()

    def run(item: Item) -> Answer:
        with np.errstate(**settings):
            return work(item)

    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(run, items))


def divide(top: Any, bottom: Any, otherwise: float = 0.0) -> Floats:
    """`top / bottom`, with a stated value where `bottom` is zero."""
    out = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise, dtype=float)
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))
