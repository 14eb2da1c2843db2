"""Crude against smoothed rates, and the smoothed surface."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.actuarial.smoothed_groups import Smoothing
from ipfsurv.arguments import public
from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import ModelError, check_dimensions
from ipfsurv.labels.names import as_names
from ipfsurv.report import keys, levels, style, surface
from ipfsurv.report.smoothed_lines import Line, set_apart
from ipfsurv.results.labels import selected_in
from ipfsurv.results.protocols import internals
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import Label, Labels

_MOST_BANDS = 4
"""More run into each other."""
_MOST_WITH_POINTS = 7
"""One for each colour."""
_WIDEST_IN_VIEW = 2
"""The view makes room for a band up to this many times its curve."""
_DEEPEST = 100
"""And for a curve down to so many times below the least crude rate."""
_KINDS = ("crude rate", "no deaths", "no exposure", "extrapolated", "set apart")
"""In the order of the key."""


def _positions(smoothed: Smoothed, at: Mapping[str, Any] | None) -> dict[str, list[int]]:
    dims = {dim.name: dim for dim in internals(smoothed).dims}
    check_dimensions(at or {}, dims, ModelError)
    return {
        name: [dims[name].position(v) for v in as_names(labels if np.ndim(labels) else [labels])]
        for name, labels in (at or {}).items()
    }


def _usual_places(smoothing: Smoothing, dim: Dimension) -> list[int]:
    """Every group; or of a smoothed dimension the first and last with data, and the farthest extrapolated."""
    if dim.name not in smoothing.over:
        return list(range(len(dim)))
    grid = smoothing.method.grid
    axis = [each.name for each in grid.dims].index(dim.name)
    fitted = grid.places[axis][grid.kept[axis]]
    ends = {0, len(dim) - 1} - set(grid.places[axis])
    return sorted({fitted[0], fitted[-1]} | ends)


def _held(smoothing: Smoothing, places: Mapping[Dimension, int]) -> str:
    """What was selected from the cube before smoothing, and what is selected now."""
    selected = [(dim, 0) for dim in selected_in(smoothing.data.source)]
    return levels.held_still([*selected, *places.items()])


def _by_amounts(smoothing: Smoothing) -> str:
    return "" if smoothing.amounts is None else ", by amounts"


@public
def plot_smoothed(
    smoothed: Smoothed,
    *,
    at: Mapping[str, Label | Sequence[Label]] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw crude rates as points and smoothed rates as lines, along the first smoothed dimension.

    Lines are dotted where they are extrapolated. Ages that were set apart, and cells without deaths or exposure, are
    marked. Of more than four lines the bands are left out, and of more than seven the points.

    Parameters
    ----------
    smoothed : Smoothed
        A result of `smooth`.
    at : dict, optional
        Levels of the other dimensions. Of a second smoothed one, by default the first and last with data, and the
        farthest extrapolated.
    level : float, default 0.95
        The coverage of intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> columns = dict(time="time", end="end", entered="entered", deaths="deaths", withdrawn="withdrawn")
    >>> cube = ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["donor"])
    >>> ax = ips.plot_smoothed(ips.smooth(cube, penalty=100))
    """
    style.expect(smoothed, Smoothed, "smooth")
    smoothing, chosen = internals(smoothed), _positions(smoothed, at)
    along = next(dim for dim in smoothing.dims if dim.name == smoothed.over[0])
    others = [dim for dim in smoothing.dims if dim is not along]
    places = {dim: chosen.get(dim.name, _usual_places(smoothing, dim)) for dim in others}
    groups = list(product(*places.values()))
    if not groups:
        raise ModelError("at= has no levels, so there is nothing to draw.")
    lines = Line.of_groups(smoothing, along, groups)
    ax = style.axes(ax, along.name, "Hazard" + _by_amounts(smoothing))
    handles, entries = _draw_lines(ax, lines, critical_value(level))
    levels.set_ticks(ax, "x", along)
    varied = [dim for dim in others if len(places[dim]) > 1]
    names = [", ".join(labels) for labels in product(*(np.take(levels.names_of(d), places[d]) for d in varied))]
    names = [name + " (no fit)" * bool(np.isnan(line.hazard).all()) for name, line in zip(names, lines, strict=True)]
    keys.key(ax, entries, handles, names, levels.title_of(varied))
    method = "Smoothed" if smoothed.law is None else f"{smoothed.law.title()}'s law"
    band = f", with {100 * level:.4g}% band{'s' * (len(lines) > 1)}" if len(lines) <= _MOST_BANDS else ""
    held = _held(smoothing, {dim: places[dim][0] for dim in others if dim not in varied})
    keys.remark(ax, held, method + band if any(np.isfinite(line.hazard).any() for line in lines) else "No fit")
    return ax


def _draw_lines(ax: Axes, lines: Sequence[Line], critical: float) -> tuple[list[Line2D], keys.Entries]:
    handles: list[Line2D] = []
    entries: keys.Entries = {}
    has_bands, has_points = len(lines) <= _MOST_BANDS, len(lines) <= _MOST_WITH_POINTS
    for row, (line, look) in enumerate(zip(lines, style.line_styles(np.arange(len(lines))), strict=True)):
        handle, marks = line.draw_curve(ax, look, critical if has_bands else None)
        handles.append(handle)
        entries |= marks | (line.draw_data(ax, look["color"], row) if has_points else {})
    low, high = _view(lines, critical if has_bands else 0, has_points)
    margin = max((high / low) ** 0.04, 1.1)
    foot = margin ** (1 + 0.5 * len(lines)) if {"no deaths", "no exposure"} & set(entries) else margin
    ax.set_ylim(low / foot, high * margin)
    style.log_scale(ax, "y")
    return handles, {kind: entries[kind] for kind in _KINDS if kind in entries}


def _view(lines: Sequence[Line], critical: float, has_points: bool) -> tuple[float, float]:
    """It holds the curves and the points. A wide band may run off it, as may a curve that dives for lack of deaths."""
    crude, hazard, se = np.concatenate([(line.crude, line.hazard, line.se) for line in lines], axis=1)
    reach = np.exp(np.fmin(critical * se, np.log(_WIDEST_IN_VIEW)))
    values = np.concatenate([hazard / reach, hazard * reach, crude if has_points else []])
    if not len(values := values[(values > 0) & np.isfinite(values)]):
        raise ModelError("There are no fitted rates to draw here. Choose other groups with at=.")
    in_data = ~np.isnan(crude)
    floor = crude[crude > 0].min() / _DEEPEST if (crude > 0).any() else 0
    is_diving = (hazard[in_data] < floor).any()
    return floor if is_diving else values.min(), values.max()


@public
def plot_surface(smoothed: Smoothed, *, at: Labels | None = None, ax: Axes | None = None) -> Axes:
    """Draw a hazard that was smoothed over two dimensions, as a map with labelled contours.

    Cells that are extrapolated, have no exposure or were set apart are hatched.

    Parameters
    ----------
    smoothed : Smoothed
        A result of `smooth`.
    at : dict, optional
        A level of each other dimension. By default, its first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> columns = dict(time="time", end="end", entered="entered", deaths="deaths", withdrawn="withdrawn")
    >>> cube = ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["match"])
    >>> ax = ips.plot_surface(ips.smooth(cube, over=["time", "match"], penalty=100))
    """
    style.expect(smoothed, Smoothed, "smooth")
    if len(smoothed.over) != 2:
        raise ModelError("A surface needs smoothing over two dimensions. Use plot_smoothed.")
    smoothing, chosen = internals(smoothed), _positions(smoothed, at)
    fixed = {dim: chosen.get(dim.name, [0])[0] for dim in smoothing.groups}
    table = smoothed.to_dataset().isel({dim.name: place for dim, place in fixed.items()}).transpose(*smoothed.over)
    if table["hazard"].isnull().all():
        raise ModelError("This group has too few deaths to be smoothed, so it has no surface.")
    down, across = (next(dim for dim in smoothing.dims if dim.name == name) for name in smoothed.over)
    beyond = table["extrapolated"].values
    marked = {
        "extrapolated": beyond,
        "no exposure": (table["exposure"].values == 0) & ~beyond,
        "set apart": set_apart(smoothing, down)[:, None] | set_apart(smoothing, across),
    }
    ax = style.axes(ax, across.name, down.name, (style.SIZE[0], 5.2))
    surface.draw(ax, table["hazard"].values, down, across, marked, "Smoothed hazard" + _by_amounts(smoothing))
    keys.remark(ax, _held(smoothing, fixed))
    return ax
