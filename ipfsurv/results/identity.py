"""Telling whether two fits have the same data, without keeping a copy of it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ipfsurv.cube.dimension import Levels
from ipfsurv.formula.transforms import Columns
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.solvers.arrays import Floats

_SAMPLE = 400
"""This many rows are enough to show whether one function of a column lies in the span of others, and what values are
typical."""


@dataclass(frozen=True, eq=False)
class Identity:
    """An identity holds enough of a fit's data to tell whether another fit has the same."""

    settings: Mapping[str, object]
    """These must be equal in the two fits."""
    sums: Mapping[str, ArrayLike]
    """These must be close, wherever both fits have them."""
    sample: Columns
    """These are a few rows of the covariates."""


def sample_of(columns: Columns) -> dict[str, Levels | Floats]:
    """Take a few evenly spaced rows, which show how each column varies."""
    if not columns:
        return {}

    first = next(iter(columns.values()))
    count = len(first.codes if isinstance(first, Levels) else first)
    rows = np.arange(0, count, count // _SAMPLE + 1)
    return {name: values[rows] for name, values in columns.items()}


def checksums(rows: FollowUp, columns: Columns, offset: Floats | None) -> dict[str, ArrayLike]:
    """Return sums that change with the data, but not with the order of rows or levels.

    Each column is summed against the deaths and against the time at risk, so that it is tied to the outcomes. The keys
    are the words by which a message names what differs.
    """
    weights = 1.0 if rows.weights is None else rows.weights
    deaths = rows.died * weights
    exposure = (rows.exit if rows.entry is None else rows.exit - rows.entry) * weights

    totals = np.array([len(deaths), deaths.sum(), exposure.sum(), deaths @ rows.exit, exposure @ rows.exit])
    sums: dict[str, ArrayLike] = {"rows, deaths or times": totals}
    sums["offsets"] = [0, 0] if offset is None else [deaths @ offset, exposure @ offset]

    blend = None
    for name, values in columns.items():
        if isinstance(values, Levels):
            if blend is None:  # with deaths and time in one number, a factor takes a single pass
                blend = deaths + exposure / (exposure.mean() or 1)
            by_name = np.argsort(values.dim.names())
            sums[f"levels of {name!r}"] = np.bincount(values.codes, blend, len(by_name))[by_name]
        else:
            sums[f"values of {name!r}"] = [deaths @ values, exposure @ values]
    return sums
