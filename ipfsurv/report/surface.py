"""A hazard over two dimensions as a map, with labelled contours, and marks where there are no data."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from ipfsurv.cube.dimension import Dimension
from ipfsurv.report import levels, style
from ipfsurv.solvers.arrays import Floats, Mask

_HATCHES = {"extrapolated": "//", "no exposure": "xxx", "set apart": "...."}
_COLOURS = ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.75, 256)))
"""Without the darkest, on which no contour or hatching shows."""
_INK = "#333333"


def draw(ax: Axes, hazard: Floats, down: Dimension, across: Dimension, marked: dict[str, Mask], label: str) -> None:
    """`marked` has the cells of each kind that is hatched."""
    x, y = _edges(across), _edges(down)
    ax.grid(False)
    hazard = np.where((hazard > 0) & np.isfinite(hazard), hazard, np.nan)
    mesh = ax.pcolormesh(x, y, hazard, norm=LogNorm(), cmap=_COLOURS, rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, label=label, aspect=30)
    style.log_scale(bar.ax, "y")
    for name, cells in marked.items():
        if cells.any():
            ax.add_patch(
                PathPatch(
                    _outline(cells, x, y), fill=False, hatch=_HATCHES[name], color="#555555", linewidth=0, alpha=0.45
                )
            )
    on_surface = np.where(marked["set apart"], np.nan, hazard)
    _contours(ax, levels.places_of(across), levels.places_of(down), on_surface, bar.get_ticks())
    levels.set_ticks(ax, "x", across)
    levels.set_ticks(ax, "y", down)
    names = [name for name, cells in marked.items() if cells.any()]
    if names:
        patches = [
            Patch(fill=False, hatch=_HATCHES[name] + _HATCHES[name][0], color="#777777", linewidth=0.5)
            for name in names
        ]
        ax.legend(patches, names, loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=3, frameon=False, fontsize=9)


def _edges(dim: Dimension) -> Floats:
    middles, span = levels.places_of(dim), dim.intervals
    if span is not None and span.contiguous and not span.risk_sets and not levels.is_single_years(dim):
        starts = span.exact.starts
        return np.append(starts, 2 * middles[-1] - starts[-1])
    between = (middles[1:] + middles[:-1]) / 2
    return np.concatenate([[2 * middles[0] - between[0]], between, [2 * middles[-1] - between[-1]]])


def _outline(cells: Mask, x: Floats, y: Floats) -> Path:
    """A rectangle for each run of cells in a row."""
    rows, changes = np.nonzero(np.diff(cells, prepend=False, append=False))
    left, right, bottom, top = x[changes[::2]], x[changes[1::2]], y[rows[::2]], y[rows[::2] + 1]
    corners = np.transpose([(left, bottom), (right, bottom), (right, top), (left, top)], (2, 0, 1))
    return Path.make_compound_path_from_polys(corners)


def _contours(ax: Axes, x: Floats, y: Floats, hazard: Floats, round_numbers: Floats) -> None:
    heights = [value for value in round_numbers if np.nanmin(hazard) < value < np.nanmax(hazard)]
    if not heights:
        return
    contours = ax.contour(x, y, np.log(hazard), levels=np.log(heights), colors=_INK, linewidths=0.7, linestyles="-")
    names = {np.log(value): np.format_float_positional(value, 6, fractional=False, trim="-") for value in heights}
    middles = [line[len(line) // 2] for lines in contours.allsegs if len(line := max(lines, key=len)) > 2]
    for text in ax.clabel(contours, fmt=lambda height: names[height], fontsize=8.5, colors="black", manual=middles):
        text.set_path_effects([withStroke(linewidth=2.5, foreground="white")])
