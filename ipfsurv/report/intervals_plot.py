"""Ratios or rates with their limits, over the dimensions of a Dataset. By amounts, those by lives stand beside them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator, PercentFormatter

from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import DataError, ModelError, listing
from ipfsurv.report import heat_map, keys, levels, style
from ipfsurv.solvers.arrays import Floats

_MOST_BARS = 70
"""More merge into each other, and become bands."""
_MOST_SERIES = 7
"""One for each colour."""
_MOST_ROWS = 400


@dataclass(frozen=True, eq=False)
class Estimates:
    across: Dimension
    groups: list[Dimension]
    bases: dict[str, Floats]
    """By amounts and by lives, or just one without a name. Each is (value, lower, upper) × groups × levels across."""
    held: str
    level: float

    @classmethod
    def of(cls, data: xr.Dataset, name: str) -> "Estimates":
        """Across goes a clock, or else the longest dimension."""
        if not np.isfinite(data[name]).any():
            raise DataError(f"Every {name} is NaN, so there is nothing to draw.")
        scalars = [str(c) for c in data.coords if data[c].ndim == 0 and str(c).removesuffix("_end") in data.coords]
        fixed = [c for c in scalars if not c.endswith("_end")]
        held = levels.held_still((Dimension.of(_as_dimension(data, c), c), 0) for c in fixed)
        data = data if data[name].ndim else data.expand_dims({" ": ["All"]})
        dims = [Dimension.of(data, str(dim)) for dim in data[name].dims]
        across = max(dims, key=lambda dim: (levels.is_numeric(dim) and len(dim) > 2, len(dim)))
        groups = [dim for dim in dims if dim is not across]
        if data[name].size > _MOST_ROWS * len(across):
            raise ModelError(f"There are too many groups of {listing([d.name for d in groups])}. Keep fewer with by=.")
        endings = {"by amounts": "", "by lives": "_lives"} if f"{name}_lives" in data else {"": ""}
        bases = {}
        for basis, ending in endings.items():
            parts = [
                data[part + ending].transpose(*(d.name for d in [*groups, across])) for part in (name, "lower", "upper")
            ]
            bases[basis] = np.array([part.values.reshape(-1, len(across)) for part in parts], dtype=float)
        return cls(across, groups, bases, held, data.attrs.get("level", 0.95))

    @property
    def values(self) -> Floats:
        """Bases × groups × levels across."""
        return np.array([parts[0] for parts in self.bases.values()])


def _as_dimension(data: xr.Dataset, name: str) -> xr.Dataset:
    """A coordinate that `sel` left, with the end of its interval."""
    kept = [coordinate for coordinate in (name, f"{name}_end") if coordinate in data.coords]
    return xr.Dataset(coords={coordinate: (name, data[coordinate].values[None]) for coordinate in kept})


def draw_ratios(found: Estimates, ax: Axes | None) -> Axes:
    if found.values.shape[1] > _MOST_SERIES or (found.groups and found.values.size > 2 * _MOST_BARS):
        return _maps(found, ax)
    ax = _series(found, "Actual to expected", ax, log=False)
    ax.axhline(1, color=style.GREY, linewidth=0.9, zorder=1)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    _keep_in_view(ax, found)
    return ax


def draw_rates(found: Estimates, label: str, ax: Axes | None) -> Axes:
    positive = found.values[found.values > 0]
    log = len(positive) > 0 and positive.max() > 30 * positive.min()
    ax = _series(found, label, ax, log=log)
    if log:
        style.log_scale(ax, "y")
        ax.set_ylim(max(ax.get_ylim()[0], positive.min() / 5), min(ax.get_ylim()[1], positive.max() * 5))
    else:
        ax.yaxis.set_major_formatter("{x:,.10g}")
        _keep_in_view(ax, found)
    return ax


def _keep_in_view(ax: Axes, found: Estimates) -> None:
    """The limits of a nearly empty cell run off the picture, rather than flatten all the others."""
    uppers = np.array([parts[2] for parts in found.bases.values()])
    top = max(1.1 * np.nanmax(found.values), 2 * np.nanmedian(uppers))
    if np.nanmax(uppers) > top:
        ax.set_ylim(-0.03 * top, max(top, *(1.1 * np.max(line.get_ydata(), initial=0) for line in ax.lines[-1:])))


def _series(found: Estimates, label: str, ax: Axes | None, *, log: bool) -> Axes:
    across, count = found.across, found.values.shape[1]
    has_bars = found.values.size <= _MOST_BARS or not levels.is_numeric(across)
    is_spaced = levels.is_numeric(across) and (len(across) > 12 or not has_bars)
    x = levels.places_of(across) if is_spaced else np.arange(len(across), dtype=float)
    ax = style.axes(ax, across.name, label, style.SIZE if found.values.size > 6 else (5.5, 3.6))
    abreast = count * len(found.bases)
    room = np.diff(np.sort(x)).min(initial=np.ptp(x) or 1) * min(0.7 / abreast, 0.25) if has_bars else 0
    lines = []
    for group, look in enumerate(style.line_styles(np.arange(count))):
        for place, parts in enumerate(found.bases.values()):
            values = np.where(parts[0, group] > 0, parts[:, group], np.nan) if log else parts[:, group]
            shift = room * (group * len(found.bases) + place - (abreast - 1) / 2)
            if has_bars:
                line = _bars(ax, x + shift, values, look["color"], second=place > 0)
            else:
                line = _band(ax, x, values, look, second=place > 0, shaded=count <= _MOST_SERIES)
            lines += [] if place else [line]
    if is_spaced:
        levels.set_ticks(ax, "x", across)
    else:
        style.thinned_ticks(ax, "x", levels.names_of(across), 30)
        ax.set_xlim(-0.6, len(across) - 0.4)
        ax.grid(False, axis="x")
    marks = [keys.mark("o"), keys.mark("o", markerfacecolor="white")]
    marks = marks if has_bars else [keys.mark(linestyle="-"), keys.mark(linestyle=":")]
    entries: keys.Entries = dict(zip(found.bases, marks, strict=True)) if len(found.bases) > 1 else {}
    keys.key(ax, entries, lines, levels.group_names(found.groups), levels.title_of(found.groups))
    limits = f"With {100 * found.level:.4g}% intervals" if has_bars or count <= _MOST_SERIES else ""
    gaps = "Gaps: no deaths" if log and (found.values == 0).any() else ""
    keys.remark(ax, found.held, limits, gaps or ("Gaps: no exposure" if np.isnan(found.values).any() else ""))
    return ax


def _bars(ax: Axes, x: Floats, values: Floats, colour: Any, *, second: bool) -> Any:
    ax.vlines(x, values[1], values[2], color=colour, linewidth=0.9 if second else 1.4)
    fill = "white" if second else colour
    return ax.plot(x, values[0], "o", color=colour, markerfacecolor=fill, markersize=4.5, zorder=3)[0]


def _band(ax: Axes, x: Floats, values: Floats, look: dict[str, Any], *, second: bool, shaded: bool) -> Any:
    if shaded and not second:
        ax.fill_between(x, values[1], values[2], color=look["color"], alpha=0.15, linewidth=0)
    looks = look | ({"linestyle": ":"} if second else {"marker": ".", "markersize": 2.5})
    return ax.plot(x, values[0], **looks)[0]


def _maps(found: Estimates, ax: Axes | None) -> Axes:
    """A heat map for each basis, as panels within the axes."""
    values, count = found.values, len(found.bases)
    reach = float(np.clip(np.exp(np.percentile(np.abs(np.log(values[values > 0].tolist() or [1])), 90)), 1.25, 4))
    norm: Normalize = LogNorm(1 / reach, reach, clip=True)
    ax = style.axes(ax, "", "", heat_map.size_for(values.shape[1]))
    ax.set_axis_off()
    for place, basis in enumerate(found.bases):
        panel = ax.inset_axes((place * 1.03 / count, 0, 1.03 / count - 0.03, 1))
        style.axes(panel, found.across.name, "" if place else levels.title_of(found.groups))
        shown = np.maximum(values[place], 1e-9)  # a ratio of zero has no logarithm
        image = heat_map.draw(panel, shown, found.groups, found.across, norm, columns=16 // count)
        heat_map.write_values(panel, image, shown, "{:.0%}".format, columns=14 // count)
        panel.tick_params(labelleft=not place)
        keys.remark(panel, basis.capitalize(), "" if place else found.held)
    ticks = np.geomspace(1 / reach, reach, 5).round(2).clip(1 / reach, reach)
    bar = ax.figure.colorbar(image, ax=ax, label="Actual to expected", extend="both", ticks=ticks, aspect=30)
    bar.ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    bar.ax.yaxis.set_minor_locator(NullLocator())
    if np.isnan(values).any():
        panel.legend(
            [Patch(color=heat_map.EMPTY)],
            ["none expected"],
            loc="lower right",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize=9,
            borderaxespad=0,
            borderpad=0.3,
        )
    return ax
