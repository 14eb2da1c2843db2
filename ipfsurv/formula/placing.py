"""Where the values that a prediction asks about fall on a dimension: on its levels, or between them."""

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import show
from ipfsurv.formula.transforms import Levels
from ipfsurv.io import columns as checks
from ipfsurv.solvers.arrays import Floats, Ints, Mask


def _is_measured(dim: Dimension, column: pd.Series) -> bool:
    """Whether both are numbers, so that a value can lie between two levels."""
    return (dim.intervals is not None or dim.labels.dtype.kind in "iuf") and column.dtype.kind in "iuf"


def lies_between(dim: Dimension, column: pd.Series) -> bool:
    """Whether any value is a number that names no level. An interval is named by its start."""
    if not _is_measured(dim, column):
        return False
    levels, span = dim.labels.to_numpy(float), dim.intervals
    if span is not None and span.risk_sets:
        levels = span.breaks
    return not np.isin(checks.numbers(column, infinite=True), levels).all()


def place(dim: Dimension, column: pd.Series, *, exact: bool, by_level: bool) -> Levels:
    """A number is in the interval that holds it. With `exact`, functions of the dimension also get the number itself.

    If nothing needs it `by_level`, as a factor does, an exact number may be outside every level.
    """
    if not _is_measured(dim, column) or (dim.intervals is None and (by_level or not exact)):
        codes, labels = pd.factorize(column)
        return Levels(dim, np.array([*map(dim.position, labels)])[codes])
    values = checks.numbers(column, infinite=not exact)
    if dim.intervals is None:
        return Levels(dim, dim.labels.astype(float).get_indexer(values).clip(0), values)
    codes, outside = _holding(dim, values, exact)
    if by_level or not exact:
        reach = f"{show(dim.intervals.starts.min())} to {show(dim.intervals.ends.max())}"
        checks.refuse(column, outside, f"must be within the model's intervals, which run from {reach}")
    return Levels(dim, codes, values if exact else None)


def _holding(dim: Dimension, values: Floats, exact: bool) -> tuple[Ints, Mask]:
    """The interval of each value, and which are in none. A break opens an interval, but a death time ends one."""
    assert dim.intervals is not None
    span = dim.intervals.exact if exact else dim.intervals
    order = np.argsort(span.starts)
    side = np.searchsorted(span.starts[order], values, "left" if span.risk_sets and exact else "right")
    codes = order[(side - 1).clip(0)]
    return codes, (values < span.starts[codes]) | (values > span.ends[codes])
