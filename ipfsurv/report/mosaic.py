"""The mosaic plot: a table as tiles, shaded by a model's residuals (Friendly, 1994)."""

from math import prod
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ipfsurv.arguments import public
from ipfsurv.errors import DataError, ModelError, check_choice, check_dimensions
from ipfsurv.hazard import fitting
from ipfsurv.hazard.fitted_cells import CELL_RESIDUALS, adjusted_residuals_of_margin
from ipfsurv.hazard.model import HazardModel
from ipfsurv.hazard.result import HazardFit
from ipfsurv.hazard.table_data import ROW
from ipfsurv.labels.names import as_names
from ipfsurv.report import style
from ipfsurv.report.mosaic_layout import Tiles, label_sides, tiles_of
from ipfsurv.results.protocols import internals
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats
from ipfsurv.types import Deviate, Names

_MOST_DIMENSIONS = 6
_MOST_TILES = 5000
"""More are too small to see."""
_SHADES = {
    "above 4": style.COLOURS[0],
    "2 to 4": "#9CCBEA",
    "−2 to 2": "#E6E6E6",
    "−4 to −2": "#F6BE94",
    "below −4": style.COLOURS[1],
}
_UNDEFINED = "white"
_EDGE = "#444444"


@public
def plot_mosaic(
    fit: HazardFit | xr.DataArray | xr.Dataset,
    *,
    over: Names | None = None,
    kind: Deviate | Literal["adjusted"] = "pearson",
    ax: Axes | None = None,
) -> Axes:
    """Draw a table as tiles with areas in proportion to its counts, shaded by a model's residuals.

    Blue tiles hold more than the model expects, and orange ones less. A circle marks a count of zero.

    Parameters
    ----------
    fit : HazardFit, xarray.DataArray or xarray.Dataset
        A result of `fit`; or a table of counts, which is set against independence.
    over : list, optional
        The dimensions of the margin to show, in the order in which they split the tiles. By default, all of them.
    kind : {"pearson", "adjusted", "deviance", "freeman-tukey"}, default "pearson"
        The residuals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> import xarray as xr
    >>> levels = {"admitted": ["yes", "no"], "sex": ["men", "women"]}
    >>> ax = ips.plot_mosaic(xr.DataArray([[1198, 557], [1493, 1278]], levels, list(levels)))
    """
    check_choice("residual", kind, CELL_RESIDUALS)
    if isinstance(fit, xr.DataArray | xr.Dataset):
        fit = fitting.fit(fit, ".")
    style.expect(fit, HazardFit, "fit, or a DataArray of counts")
    model = internals(fit)
    axes = _axes_shown(model, over)
    counts, is_in_model, residuals = _margins(model, axes, kind)
    if not counts.any():
        raise DataError("Every count is zero, so there are no tiles to draw.")
    ax = style.axes(ax, "", "", (style.SIZE[0], 5.8))
    ax.set_axis_off()
    against = "independence" if model.text == "." else model.text
    ax.set_title(style.text(f"Against {against}", 80), loc="left", fontsize=9, color=style.GREY)
    tiles = tiles_of(counts)
    marks = _draw(ax, tiles, counts.ravel(), is_in_model.ravel(), residuals.ravel())
    shades = [Patch(facecolor=shade, edgecolor=_EDGE, linewidth=0.5, label=name) for name, shade in _SHADES.items()]
    place: Any = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5), "alignment": "left"}
    title = f"{kind.title()}\nresidual"
    ax.legend(handles=[*shades, *marks], title=title, frameon=False, fontsize=9, title_fontsize=9, **place)
    label_sides(ax, tiles, [model.goodness.data.dims[axis] for axis in axes])
    return ax


def _axes_shown(model: HazardModel, over: Names | None) -> list[int]:
    data = model.goodness.data
    if data.names == [ROW] and not model.has_cells:
        raise ModelError("A mosaic shows a table, and this is a fit to grouped rows. Make a cube with from_counts.")
    names = data.names if over is None else list(dict.fromkeys(as_names(over)))
    check_dimensions(names, data.names, ModelError)
    axes = [data.names.index(name) for name in names]
    if not 0 < len(axes) <= _MOST_DIMENSIONS or prod(len(data.dims[axis]) for axis in axes) > _MOST_TILES:
        raise ModelError(
            f"A mosaic shows from 1 to {_MOST_DIMENSIONS} dimensions, and up to {_MOST_TILES:,} cells. Choose a "
            "margin with over=."
        )
    return axes


def _margins(model: HazardModel, axes: list[int], kind: str) -> list[Floats]:
    """The counts, whether each is in the model, and the residuals, with their axes in the order given."""
    cells, rising = model.goodness, tuple(sorted(axes))
    counts, in_model, deaths, expected = (
        cells.data.cells.margin(values, rising) for values in (cells.data.deaths, 1.0 * cells.in_model, *cells.counts)
    )
    if kind == "adjusted":
        residuals = adjusted_residuals_of_margin(model, rising)
    else:
        residuals = poisson.deviates(kind, deaths, expected)
    shape, order = [counts.shape[axis] for axis in rising], [rising.index(axis) for axis in axes]
    return [values.reshape(shape).transpose(order) for values in (counts, in_model > 0, residuals)]


def _draw(ax: Axes, tiles: Tiles, counts: Floats, is_in_model: Floats, residuals: Floats) -> list[Any]:
    """Returns what the legend must explain, beside the shades."""
    bands = [residuals > 4, residuals > 2, residuals >= -2, residuals >= -4, residuals < -4]
    shades, corners = np.select(bands, list(_SHADES.values()), _UNDEFINED), tiles.corners()
    ax.add_collection(
        PolyCollection(list(corners[is_in_model]), facecolors=shades[is_in_model], edgecolors=_EDGE, linewidths=0.5)
    )
    (x, y), size = corners.mean(axis=1).T, 5.5 if len(counts) <= 200 else 3
    marks: list[Any] = []
    if np.isnan(residuals[is_in_model]).any():
        marks.append(Patch(facecolor=_UNDEFINED, edgecolor=_EDGE, linewidth=0.5, label="fitted exactly"))
    if (zero := is_in_model & (counts == 0)).any():
        ax.scatter(x[zero], y[zero], s=size**2, c=shades[zero], edgecolors=_EDGE, linewidths=0.7, zorder=3)
        marks.append(Line2D([], [], linestyle="", marker="o", color=_EDGE, markerfacecolor="none", label="count of 0"))
    if not is_in_model.all():
        ax.scatter(x[~is_in_model], y[~is_in_model], s=size**2, c=_EDGE, marker="x", linewidths=0.8, zorder=3)
        marks.append(Line2D([], [], linestyle="", marker="x", color=_EDGE, label="not in the model"))
    return marks
