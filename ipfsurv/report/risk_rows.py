"""The numbers at risk, as rows of text under a plot's time axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ipfsurv.report import style
from ipfsurv.report.curve import Curve, Group, spelled_out
from ipfsurv.solvers.arrays import Floats

ROW_POINTS = 12.5
_FONT_POINTS = 8.5
_LONGEST_NAME = 20
_INK = "#222222"


def counted(curves: Sequence[Curve]) -> list[Group]:
    """The groups whose numbers at risk are known, each once."""
    groups = (curve.group for curve in curves)
    return list(dict.fromkeys(group for group in groups if group is not None and group.at_risk is not None))


def usual_times(groups: Sequence[Group], start: float, end: float, most: int) -> Floats:
    """Round times; or, if the numbers are known only at some, those of them that leave room."""
    if (known := groups[0].known_at) is None:
        ticks = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(start, end))
        return ticks[(ticks >= start) & (ticks <= end)]
    times = [known[0]]
    for time in known[known <= end]:
        if time - times[-1] >= (end - start) / (1.5 * most):
            times.append(time)
    return np.array(times)


def draw(ax: Axes, curves: Sequence[Curve], looks: Sequence[dict[str, Any]], times: Floats, *, named: bool) -> None:
    """A row for each group, in the colour of its curve if it has just one. In a panel the rows are not `named`."""
    groups = counted(curves)
    ax.set_xticks(times)
    depth = 42.0 if ax.xaxis.label.get_visible() else 26.0
    heading = "Number at risk" if groups[0].known_at is None else "Number entering"
    if len(groups) == 1 and not named and not groups[0].labels:
        heading += ", in all"
    _write(ax, heading, (0, 0), (0, -depth), "axes fraction", ha="left", color=_INK, fontweight="bold")
    texts = [[_count(value) for value in group.at_risk(times)] for group in groups if group.at_risk is not None]
    indent = 10 + 0.33 * _FONT_POINTS * max(len(row[0]) for row in texts)
    for row, (group, name) in enumerate(zip(groups, _names(groups), strict=True)):
        colours = {look["color"] for curve, look in zip(curves, looks, strict=True) if curve.group is group}
        colour, drop = colours.pop() if len(colours) == 1 else _INK, -depth - (row + 1) * ROW_POINTS
        if named:
            _write(ax, name, (0, 0), (-indent, drop), "axes fraction", ha="right", color=colour)
        for time, text in zip(times, texts[row], strict=True):
            _write(ax, text, (time, 0), (0, drop), ("data", "axes fraction"), ha="center", color=colour)


def _count(value: float) -> str:
    """Blank if it is unknown. Sampling weights need not add up to whole people."""
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _names(groups: Sequence[Group]) -> list[str]:
    names = [spelled_out(group.labels) or "All" for group in groups]
    if max(map(len, names)) > _LONGEST_NAME:
        names = [", ".join(group.labels.values()) for group in groups]
    return [style.text(name, _LONGEST_NAME) for name in names]


def _write(ax: Axes, text: str, place: Any, offset: Any, coordinates: Any, **look: Any) -> None:
    ax.annotate(text, place, offset, coordinates, "offset points", va="top", fontsize=_FONT_POINTS, **look)
