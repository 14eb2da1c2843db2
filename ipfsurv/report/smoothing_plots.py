"""Crude against smoothed rates, and the smoothed surface."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter

from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.arguments import public
from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import ModelError, check_dimensions
from ipfsurv.io.options import as_names
from ipfsurv.report import style
from ipfsurv.results.curves import log_band
from ipfsurv.results.protocols import internals
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import Label, Labels


def _positions(smoothed: Smoothed, at: Mapping[str, Any] | None) -> dict[str, list[int]]:
    dims = {dim.name: dim for dim in internals(smoothed).dims}
    check_dimensions(at or {}, dims, ModelError)
    return {
        name: [dims[name].position(v) for v in as_names(labels if np.ndim(labels) else [labels])]
        for name, labels in (at or {}).items()
    }


def _along(dim: Dimension) -> Floats:
    if dim.intervals is not None:
        return np.where(np.isinf(dim.intervals.ends), dim.intervals.starts, dim.intervals.points)
    return dim.labels.to_numpy(float) if dim.labels.dtype.kind in "iuf" else np.arange(len(dim), dtype=float)


def _short(dim: Dimension, place: int) -> str:
    return str(dim.labels[place]) if dim.intervals is None or dim.intervals.widths[place] == 1 else dim.names()[place]


@public
def plot_smoothed(
    smoothed: Smoothed,
    *,
    at: Mapping[str, Label | Sequence[Label]] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw crude rates as points and smoothed rates as lines, along the first smoothed dimension.

    Lines are dotted where they are extrapolated.

    Parameters
    ----------
    smoothed : Smoothed
        A result of `smooth`.
    at : dict, optional
        Levels of the other dimensions. Of a second smoothed one, the first and last are shown by default.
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
    places = [
        chosen.get(dim.name, [0, len(dim) - 1] if dim.name in smoothed.over else range(len(dim))) for dim in others
    ]
    crude = divide(smoothing.observed(smoothing.data.deaths), smoothing.observed(smoothing.data.exposure))
    arrays = [crude, smoothed.hazard.values, smoothed.se.values, smoothed.extrapolated.values]
    groups, axis = list(product(*places)), smoothing.dims.index(along)
    crude, hazard, se, ahead = (np.array([np.moveaxis(a, axis, -1)[g] for g in groups]) for a in arrays)
    ax, x, lines = style.axes(ax, along.name, "Hazard"), _along(along), []
    order = np.nansum(np.log(np.where(hazard > 0, hazard, np.nan)), axis=1)
    for row, look in enumerate(style.line_styles(order)):
        lines += ax.plot(x, np.where(ahead[row] & ~ahead[row].all(), np.nan, hazard[row]), **look)
        if ahead[row].any():
            ax.plot(x, hazard[row], ":", color=look["color"])
        if len(groups) <= style.MOST_NAMED:
            ax.plot(
                x,
                np.where(crude[row] > 0, crude[row], np.nan),
                "o",
                markersize=2.5,
                color=look["color"],
                alpha=0.6,
                markeredgewidth=0,
            )
            band = log_band(hazard[row], np.minimum(se[row], 2), critical_value(level))
            ax.fill_between(x, *band, color=look["color"], alpha=0.15, linewidth=0)
    style.log_scale(ax, "y")
    if len(groups) <= style.MOST_NAMED:
        remark = f"Points: crude rates. Lines: smoothed, with {100 * level:.4g}% bands"
        ax.set_title(remark, loc="left", fontsize=9, color=style.GREY)
    names = [", ".join(map(_short, others, group)) for group in groups]
    style.legend(ax, lines, names, ", ".join(dim.name for dim in others), order)
    return ax


@public
def plot_surface(smoothed: Smoothed, *, at: Labels | None = None, ax: Axes | None = None) -> Axes:
    """Draw a hazard that was smoothed over two dimensions, as a map with contours.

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
    chosen = _positions(smoothed, at)
    fixed = {dim: chosen.get(dim.name, [0])[0] for dim in internals(smoothed).groups}
    hazard = smoothed.hazard.isel({dim.name: place for dim, place in fixed.items()}).transpose(*smoothed.over).values
    if np.isnan(hazard).all():
        raise ModelError("This group has too few deaths to be smoothed, so it has no surface.")
    y, x = (_along(next(dim for dim in internals(smoothed).dims if dim.name == name)) for name in smoothed.over)
    ax = style.axes(ax, smoothed.over[1], smoothed.over[0], (style.SIZE[0], 5.0))
    ax.grid(False)
    mesh = ax.pcolormesh(x, y, hazard, norm=LogNorm(), cmap="viridis", shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="Smoothed hazard", format=FuncFormatter(lambda value, _: f"{value:.6g}"))
    if len(
        levels := [
            v for v in np.outer(10.0 ** np.arange(-9, 4), [1, 3]).flat if np.nanmin(hazard) < v < np.nanmax(hazard)
        ]
    ):
        ax.contour(x, y, hazard, levels=levels, colors="white", linewidths=0.5, alpha=0.7)
    remark = ", ".join(f"{dim.name} {_short(dim, place)}" for dim, place in fixed.items())
    ax.set_title(style.text(remark, 90), loc="left", fontsize=9, color=style.GREY)
    return ax
