"""Telling whether two fits have the same data, without keeping a copy of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipfsurv.formula.transforms import Columns, Levels
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.solvers.arrays import Floats

_SAMPLE = 400
"""Rows: enough to show whether one function of a column lies in the span of others, and its typical values."""


@dataclass(frozen=True, eq=False)
class Identity:
    """Enough of a fit's data to tell whether another fit has the same, and a sample of its covariates.

    `settings` must be equal, and `sums` close wherever both fits have them.
    """

    settings: Mapping[str, Any]
    sums: Mapping[str, Any]
    sample: Columns


def sample_of(columns: Mapping[str, Any]) -> dict[str, Any]:
    """A few rows that show how each column varies."""
    count = len(next((getattr(values, "codes", values) for values in columns.values()), ()))
    return {name: values[np.arange(0, count, count // _SAMPLE + 1)] for name, values in columns.items()}


def checksums(rows: FollowUp, columns: Mapping[str, Levels | Floats], offset: Floats | None) -> dict[str, Any]:
    """Sums that change with the data, and not with the order of rows or levels."""
    weights = 1.0 if rows.weights is None else rows.weights
    deaths, spans = rows.died * weights, (rows.exit if rows.entry is None else rows.exit - rows.entry) * weights
    sums: dict[str, Any] = {
        "rows, deaths or times": [len(deaths), deaths.sum(), spans.sum(), deaths @ rows.exit, spans @ rows.exit],
        "offsets": [0, 0] if offset is None else [deaths @ offset, spans @ offset],
    }
    mixed = None
    for name, values in columns.items():
        if isinstance(values, Levels):
            mixed = deaths + spans / (spans.mean() or 1) if mixed is None else mixed
            order = np.argsort(values.dim.names())
            sums[f"levels of {name!r}"] = np.bincount(values.codes, mixed, len(order))[order]
        else:
            sums[f"values of {name!r}"] = [deaths @ values, spans @ values]
    return sums
