"""Read floats of 16 or 32 bits as the decimals that they print as."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ipfsurv.solvers.arrays import Floats, blocks

_POWERS = np.array([float(10**power) for power in range(23)])
"""A double holds these powers of ten exactly, so dividing by one rounds only once."""
_SMALLEST = 1e-13
"""A smaller float could need more decimal places than `_POWERS` has."""
_BLOCK = 1 << 15
"""The working arrays for this many values stay in the processor's cache."""


def is_short(dtype: Any) -> bool:
    """Say whether a NumPy, nullable or Arrow-backed type holds floats of 16 or 32 bits."""
    return dtype.kind == "f" and getattr(dtype, "numpy_dtype", dtype).itemsize < 8


def as_printed(values: NDArray[Any]) -> Floats:
    """Return, as doubles, the shortest decimals that give back these floats. Whole numbers stay exactly as they are.

    A plain cast makes 0.1 into 0.10000000149, which is past a break at 0.1.
    """
    doubles = values.astype(float)
    for part in blocks(len(values), _BLOCK):
        _shorten(values[part], doubles[part])
    return doubles


def _shorten(stored: NDArray[Any], doubles: Floats) -> None:
    """Round `doubles` in place to ever more digits, from the most that every such float keeps, until each fits."""
    rows = np.flatnonzero(np.isfinite(doubles) & (doubles != np.rint(doubles)))
    sizes = np.abs(doubles[rows])
    limits = np.finfo(stored.dtype)

    # Tiny floats have too few digits of their own, or too many places, so they go the slow way, through text.
    tiny = sizes < max(float(limits.smallest_normal), _SMALLEST)
    doubles[rows[tiny]] = stored[rows[tiny]].astype(str).astype(float)
    rows, sizes = rows[~tiny], sizes[~tiny]

    exponents = np.floor(np.log10(sizes)).astype(np.intp)
    places = np.maximum(limits.precision - 1 - exponents, 0)
    while len(rows):
        scale = _POWERS[places]
        rounded = np.rint(doubles[rows] * scale) / scale
        fits = rounded.astype(stored.dtype) == stored[rows]

        found, left = np.flatnonzero(fits), np.flatnonzero(~fits)
        doubles[rows[found]] = rounded[found]
        rows, places = rows[left], places[left] + 1
