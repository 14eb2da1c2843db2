"""A dimension in a picture: where its levels go, and what they are called."""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from ipfsurv.cube.dimension import Dimension
from ipfsurv.report import style
from ipfsurv.solvers.arrays import Floats

_MOST_TICKS = 20


def is_numeric(dim: Dimension) -> bool:
    return dim.labels.dtype.kind in "iuf"


def is_single_years(dim: Dimension) -> bool:
    """Whether each level is one whole number, such as an age or a calendar year. The last may be open."""
    if (span := dim.intervals) is None:
        return is_numeric(dim) and not (dim.labels.to_numpy(float) % 1).any()
    widths = span.widths[np.isfinite(span.widths)]
    return not span.risk_sets and bool((widths == 1).all()) and not (span.starts % 1).any()


def names_of(dim: Dimension) -> list[str]:
    """A single year is "2019", not "2019–2020"."""
    if dim.intervals is None or not is_single_years(dim):
        return dim.names()
    return [
        f"{start:.0f}{'+' if np.isinf(end) else ''}" for start, end in zip(dim.labels, dim.intervals.ends, strict=True)
    ]


def group_names(dims: Sequence[Dimension]) -> list[str]:
    """Of every combination of levels, the last dimension changing fastest."""
    return [", ".join(names) for names in product(*map(names_of, dims))]


def title_of(dims: Sequence[Dimension]) -> str:
    return ", ".join(dim.name for dim in dims)


def held_still(places: Iterable[tuple[Dimension, int]]) -> str:
    return ", ".join(f"{dim.name} = {names_of(dim)[place]}" for dim, place in places)


def is_uneven(dim: Dimension) -> bool:
    """Whether some levels would crowd together at their places, so that a few are better evenly spaced."""
    gaps = np.abs(np.diff(places_of(dim)))
    return 1 < len(gaps) < _MOST_TICKS and gaps.max() > 4 * gaps.min()


def places_of(dim: Dimension) -> Floats:
    """Single years stand at their labels, and other intervals at their middles. Words are counted from 0."""
    if not is_numeric(dim):
        return np.arange(len(dim), dtype=float)
    if (span := dim.intervals) is None or is_single_years(dim):
        return dim.labels.to_numpy(float)
    half = span.widths[-2] / 2 if len(span) > 1 else 0
    return np.where(np.isinf(span.points), span.starts + span.shift + half, span.points)


def set_ticks(ax: Axes, which: str, dim: Dimension) -> None:
    """For levels that were drawn at `places_of`."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    if is_numeric(dim):
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=is_single_years(dim), min_n_ticks=1))
        axis.set_major_formatter(ScalarFormatter(useOffset=False))
    else:
        style.thinned_ticks(ax, which, names_of(dim), _MOST_TICKS)
