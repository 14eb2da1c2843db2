"""Ratios or rates with their limits, over the dimensions of a Dataset. By amounts, those by lives stand beside them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator, PercentFormatter

from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import DataError, ModelError, listing
from ipfsurv.report import heat_map, keys, levels, style
from ipfsurv.results.labels import selected_in
from ipfsurv.solvers.arrays import Floats

_MOST_BARS = 70
"""More merge into each other, and become bands."""
_MOST_SERIES = 7
"""One for each colour."""
_MOST_BANDS = 4
_MOST_ROWS = 400
_REACHES = {1.25: 1.1, 1.5: 1.2, 2: 1.5, 4: 2}
"""Round ratios at which a colour scale may end, each with one to mark on the way."""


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
        held = levels.held_still((dim, 0) for dim in selected_in(data))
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


def draw_ratios(found: Estimates, ax: Axes | None) -> Axes:
    if found.values.shape[1] > _MOST_SERIES or (found.groups and found.values.size > 4 * _MOST_BARS):
        return _maps(found, ax)
    has_bars = found.values.size <= _MOST_BARS or not levels.is_numeric(found.across)
    ax = _series(found, "Actual to expected", ax, has_bars=has_bars, log=False)
    ax.axhline(1, color=style.GREY, linewidth=0.9, zorder=1)
    ax.yaxis.set_major_formatter(lambda value, _: f"{round(100 * value, 6) + 0.0:,.10g}%")
    _keep_in_view(ax, found, 1)
    return ax


def draw_rates(found: Estimates, label: str, ax: Axes | None) -> Axes:
    positive = found.values[found.values > 0]
    log = len(positive) > 0 and positive.max() > 30 * positive.min()
    ax = _series(found, label, ax, has_bars=len(found.across) < 6 or not levels.is_numeric(found.across), log=log)
    if log:
        style.log_scale(ax, "y")
        ax.set_ylim(max(ax.get_ylim()[0], positive.min() / 5), min(ax.get_ylim()[1], positive.max() * 5))
    else:
        ax.yaxis.set_major_formatter("{x:,.10g}")
        _keep_in_view(ax, found, np.nanmax(found.values))
    return ax


def _keep_in_view(ax: Axes, found: Estimates, needed: float) -> None:
    """The limits of a nearly empty cell run off the picture, rather than flatten all the others. Every point stays."""
    value, lower, upper = np.concatenate([parts.reshape(3, -1) for parts in found.bases.values()], axis=1)
    widths = upper - lower
    usual = widths <= 8 * np.nanmedian(widths)
    low = min(np.nanmin(value), lower[usual].min(initial=needed))
    high = max(np.nanmax(value), upper[usual].max(initial=needed))
    if high > low:
        ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
    bottom, top = ax.get_ylim()
    if (lower < bottom).any() or (upper > top).any():
        keys.add_to_remark(ax, "The widest run off the axis")


def _series(found: Estimates, label: str, ax: Axes | None, *, has_bars: bool, log: bool) -> Axes:
    """Points with bars, side by side; or else lines with bands."""
    across, count = found.across, found.values.shape[1]
    is_spaced = levels.is_numeric(across) and not (has_bars and (len(across) <= 12 or levels.is_uneven(across)))
    x = levels.places_of(across) if is_spaced else np.arange(len(across), dtype=float)
    ax = style.axes(ax, across.name, label, style.SIZE if found.values.size > 6 else (5.5, 3.6))
    abreast = count * len(found.bases)
    room = np.diff(np.sort(x)).min(initial=np.ptp(x) or 1) * min(0.7 / abreast, 0.25)
    lines = []
    for group, look in enumerate(style.line_styles(np.arange(count))):
        for place, parts in enumerate(found.bases.values()):
            values = np.where(parts[0, group] > 0, parts[:, group], np.nan) if log else parts[:, group]
            own = look | {"color": style.COLOURS[place]} if count == 1 else look
            if has_bars:
                shift = room * (group * len(found.bases) + place - (abreast - 1) / 2)
                lines.append(_bars(ax, x + shift, values, own["color"], second=place > 0))
            else:
                lines.append(_band(ax, x, values, own, second=place > 0, shaded=abreast <= _MOST_BANDS))
    if is_spaced:
        levels.set_ticks(ax, "x", across)
    else:
        style.thinned_ticks(ax, "x", levels.names_of(across), 40)
        ax.set_xlim(-0.6, len(across) - 0.4)
        ax.grid(False, axis="x")
    _key(ax, found, lines, has_bars=has_bars)
    limits = f"With {100 * found.level:.4g}% intervals" if has_bars or abreast <= _MOST_BANDS else ""
    lacking = {"no deaths": log and (found.values == 0).any(), "no exposure": np.isnan(found.values).any()}
    gaps = " or ".join(name for name, occurs in lacking.items() if occurs)
    keys.remark(ax, found.held, limits, gaps and f"Gaps: {gaps}")
    return ax


def _key(ax: Axes, found: Estimates, lines: list[Line2D], *, has_bars: bool) -> None:
    """`lines` has those of each basis, group after group."""
    if len(lines) == len(found.bases):
        marks = lines
    elif has_bars:
        marks = [keys.mark("o"), keys.mark("o", markerfacecolor="white")]
    else:
        marks = [keys.mark(linestyle="-"), keys.mark(linestyle=":")]
    entries: keys.Entries = dict(zip(found.bases, marks, strict=True)) if len(found.bases) > 1 else {}
    keys.key(ax, entries, lines[:: len(found.bases)], levels.group_names(found.groups), levels.title_of(found.groups))


def _bars(ax: Axes, x: Floats, values: Floats, colour: Any, *, second: bool) -> Line2D:
    ax.vlines(x, values[1], values[2], color=colour, linewidth=0.9 if second else 1.4)
    fill = "white" if second else colour
    return ax.plot(x, values[0], "o", color=colour, markerfacecolor=fill, markersize=4.5, zorder=3)[0]


def _band(ax: Axes, x: Floats, values: Floats, look: dict[str, Any], *, second: bool, shaded: bool) -> Line2D:
    if shaded:
        ax.fill_between(x, values[1], values[2], color=look["color"], alpha=0.15, linewidth=0)
    looks = look | ({"linestyle": ":"} if second else {"marker": ".", "markersize": 2.5})
    return ax.plot(x, values[0], **looks)[0]


def _maps(found: Estimates, ax: Axes | None) -> Axes:
    """A heat map for each basis, as panels within the axes."""
    values, count = found.values, len(found.bases)
    usual = np.exp(np.percentile(np.abs(np.log(values[values > 0].tolist() or [1])), 90))
    reach = next((reach for reach in _REACHES if reach >= usual), max(_REACHES))
    norm: Normalize = LogNorm(1 / reach, reach, clip=True)
    ax = style.axes(ax, "", "", heat_map.size_for(found.groups))
    ax.set_axis_off()
    for place, basis in enumerate(found.bases):
        panel = ax.inset_axes((place * 1.03 / count, 0, 1.03 / count - 0.03, 1))
        style.axes(panel, found.across.name, "" if place else levels.title_of(found.groups))
        shown = np.maximum(values[place], 1e-9)  # a ratio of zero has no logarithm
        image = heat_map.draw(panel, shown, found.groups, found.across, norm, columns=16 // count)
        heat_map.write_values(panel, image, shown, "{:.0%}".format, columns=16 // count)
        panel.tick_params(labelleft=not place)
        keys.remark(panel, basis.capitalize(), "" if place else found.held)
    ticks = [1 / reach, 1 / _REACHES[reach], 1, _REACHES[reach], reach]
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
