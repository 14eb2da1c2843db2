"""Strategies for cubes, models and records. They draw every cell and row, so a failure shrinks to a few."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations
from math import prod
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ipfsurv.errors import DataError
from ipfsurv.solvers.arrays import Floats, Mask

AMOUNTS = st.sampled_from([1.0, 2.0, 3.0, 0.5, 5.0, 7.0, 0.1, 13.0, 40.0, 0.02])
"""Seeds and exposures are drawn from these, which are easy to check by hand, and span three orders of magnitude."""

_DRAWN_ONE_BY_ONE = 300
"""An array of more cells than this is mostly one value, since Hypothesis limits the choices in one example."""


def filled(shape: Sequence[int], elements: st.SearchStrategy[Any]) -> st.SearchStrategy[Floats]:
    """Draw an array of floats, cell by cell if it is small."""
    fill = st.nothing() if prod(shape) <= _DRAWN_ONE_BY_ONE else None
    return arrays(float, tuple(shape), elements=elements, fill=fill)


def kept(shape: Sequence[int], sparsity: float) -> st.SearchStrategy[Mask]:
    """Draw a mask that is False in about the share `sparsity` of the cells. It shrinks towards none."""
    if not sparsity:
        return st.just(np.ones(shape, bool))
    return filled(shape, st.sampled_from(range(20))).map(lambda draws: draws < 20 * (1 - sparsity))


def shapes(min_dims: int, max_dims: int, min_levels: int, max_levels: int) -> st.SearchStrategy[list[int]]:
    """Draw the shape of an array."""
    if not (1 <= min_dims <= max_dims <= len(ascii_lowercase) and 1 <= min_levels <= max_levels):
        raise DataError(
            f"Sizes must be at least 1, with each least no more than its most, but dimensions are {min_dims} to "
            f"{max_dims} and levels {min_levels} to {max_levels}."
        )
    return st.lists(st.integers(min_levels, max_levels), min_size=min_dims, max_size=max_dims)


def check_shares(**shares: float) -> None:
    for name, share in shares.items():
        if not 0 <= share < 1:
            raise DataError(f"{name} must be from 0 to below 1, but is {share}.")


def labelled(values: Floats, axes: Sequence[int] | None = None) -> xr.DataArray:
    """Give an array the dimensions a, b, c, ... and the levels 0, 1, 2, ... A margin takes those of its `axes`."""
    numbered = zip(range(values.ndim) if axes is None else axes, values.shape, strict=True)
    return xr.DataArray(values, [(ascii_lowercase[axis], np.arange(size)) for axis, size in numbered])


def cubes(
    *,
    min_dims: int = 1,
    max_dims: int = 3,
    min_levels: int = 1,
    max_levels: int = 4,
    max_deaths: int = 20,
    sparsity: float = 0.3,
    unexposed: float = 0.0,
) -> st.SearchStrategy[xr.Dataset]:
    """A strategy for cubes of deaths and exposure.

    Parameters
    ----------
    min_dims : int, default 1
        The fewest dimensions, which are called a, b, c and so on.
    max_dims : int, default 3
        The most dimensions.
    min_levels : int, default 1
        The fewest levels of each, which are labelled 0, 1, 2 and so on.
    max_levels : int, default 4
        The most levels of each.
    max_deaths : int, default 20
        The most deaths in a cell.
    sparsity : float, default 0.3
        About this share of the cells has no deaths. With 0, every exposed cell has some.
    unexposed : float, default 0.0
        About this share of the cells has no exposure, and so is out of any model.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        Of Datasets with whole deaths. There is always some exposure, and no death without it.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> from hypothesis import find
    >>> from ipfsurv import testing
    >>> cube = find(testing.cubes(), lambda cube: cube["deaths"].size > 1)
    >>> ips.fit(cube, ".").df
    0
    """
    check_shares(sparsity=sparsity, unexposed=unexposed)

    @st.composite
    def of_shape(draw: st.DrawFn, shape: list[int]) -> xr.Dataset:
        exposed = draw(kept(shape, unexposed)).copy()
        exposed.flat[0] = True

        deaths = draw(filled(shape, st.integers(1, max_deaths))) * draw(kept(shape, sparsity))
        exposure = draw(filled(shape, AMOUNTS))
        return xr.Dataset({"deaths": labelled(deaths * exposed), "exposure": labelled(exposure * exposed)})

    return shapes(min_dims, max_dims, min_levels, max_levels).flatmap(of_shape)


def models(dims: Iterable[Hashable], *, max_order: int | None = None) -> st.SearchStrategy[list[tuple[Any, ...]]]:
    """A strategy for hierarchical models.

    Parameters
    ----------
    dims : list
        The names of the dimensions, such as `cube.dims`.
    max_order : int, optional
        The most dimensions in one term. By default, all.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        Of lists of generators, as `fit` takes them: the margins that a model fixes. The empty list is the null model.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> from hypothesis import find
    >>> from ipfsurv import testing
    >>> find(testing.models(["age", "sex"]), lambda model: len(model) == 1)
    [('age',)]
    """
    names = list(dims)
    orders = range(1, (len(names) if max_order is None else max_order) + 1)
    terms = [term for order in orders for term in combinations(names, order)]
    return st.lists(st.sampled_from(terms), max_size=2 * len(names)).map(generators) if terms else st.just([])


def generators(terms: Sequence[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """Return the terms that lie within no other."""
    return [term for term in dict.fromkeys(terms) if not any(set(term) < set(other) for other in terms)]


def records(
    *,
    min_size: int = 1,
    max_size: int = 30,
    max_time: int = 10,
    max_levels: int = 3,
    censoring: float = 0.3,
    delayed_entry: bool = True,
) -> st.SearchStrategy[pd.DataFrame]:
    """A strategy for survival records. Times are multiples of a quarter, so they tie, and fall on whole breaks.

    Parameters
    ----------
    min_size : int, default 1
        The fewest rows.
    max_size : int, default 30
        The most rows.
    max_time : int, default 10
        The latest exit.
    max_levels : int, default 3
        The most groups.
    censoring : float, default 0.3
        About this share of the rows ends without a death.
    delayed_entry : bool, default True
        Whether some rows enter after time 0.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        Of DataFrames with `time`, an earlier `entry`, `event` (0 or 1), a whole `weight`, a text `group` and a number
        `x`.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> from hypothesis import find
    >>> from ipfsurv import testing
    >>> rows = find(testing.records(), lambda rows: rows["event"].sum() == 2)
    >>> ips.tabulate(rows, time="time", event="event", breaks=[0, 10])["deaths"].item()
    2.0
    """
    check_shares(censoring=censoring)
    row = st.tuples(
        st.integers(1, 4 * max_time),
        st.sampled_from([0, 0, 1, 2, 3] if delayed_entry else [0]),
        st.sampled_from(range(20)).map(lambda draw: int(draw < 20 * (1 - censoring))),
        st.integers(1, 3),
        st.sampled_from(ascii_lowercase[:max_levels]),
        st.integers(-8, 8),
    )

    def as_frame(rows: list[Any]) -> pd.DataFrame:
        drawn = pd.DataFrame(rows, columns=["time", "entry", "event", "weight", "group", "x"])

        # Times and x were drawn in quarters, and each entry as so many quarters of its row's time.
        entry = drawn["time"] * drawn["entry"] // 4
        return drawn.assign(time=drawn["time"] / 4, entry=entry / 4, x=drawn["x"] / 4)

    return st.lists(row, min_size=min_size, max_size=max_size).map(as_frame)
