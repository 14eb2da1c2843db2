"""The one look of every plot: colours that the colour-blind can tell apart, and labels that stay text."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ipfsurv.errors import ModelError, printable

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""From Okabe and Ito's palette."""
GREY = "#666666"
SIZE = (7.5, 4.4)
"""Inches: the width of a page of text."""
MOST_NAMED = 14
"""Seven colours, each solid and dashed."""

_DASHES = ("-", "--")
_detached: ContextVar[bool] = ContextVar("detached", default=False)


def text(label: Any, longest: int = 44) -> str:
    """Shortened in the middle, where labels tend to agree, and safe from being read as maths or hidden."""
    plain = printable(str(label))
    if len(plain) > longest:
        plain = f"{plain[: longest // 2]}…{plain[-(longest // 2 - 1) :]}"
    return ("\u200b" if plain.startswith("_") else "") + plain.replace("$", r"\$")


@contextmanager
def without_pyplot() -> Iterator[None]:
    """New figures are then known to nobody else: they open no window, and need no closing."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def axes(ax: Axes | None, x: str, y: str, size: tuple[float, float] = SIZE) -> Axes:
    if ax is None and _detached.get():
        ax = Figure(size, layout="constrained").subplots()
    elif ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.set_xlabel(text(x, 90))
    ax.set_ylabel(text(y, 56))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8e8e8", linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def log_scale(ax: Axes, which: str) -> None:
    """With plain numbers as ticks, and enough of them over a short range. Call it once the data are drawn."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    (ax.set_xscale if which == "x" else ax.set_yscale)("log")
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    axis.set_major_locator(LogLocator(subs=(1,) if decades > 3 else (1, 2, 5) if decades > 0.9 else range(1, 10)))
    axis.set_major_formatter(
        FuncFormatter(
            lambda value, _: (
                np.format_float_positional(value, 6, fractional=False, trim="-")
                if 1e-7 < value < 1e7
                else f"{value:.3g}"
            )
        )
    )
    axis.set_minor_formatter(NullFormatter())


def line_styles(order: Any) -> list[dict[str, Any]]:
    """A colour and dash for each of a few lines; for many, a thin line shaded by its place in `order`."""
    count = len(order)
    if count <= MOST_NAMED:
        return [{"color": COLOURS[i % 7], "linestyle": _DASHES[i // 7], "linewidth": 1.7} for i in range(count)]
    ranks = np.argsort(np.argsort(order)) / (count - 1)
    return [{"color": colormaps["viridis"](0.9 * rank), "linewidth": 0.9} for rank in ranks]


def legend(ax: Axes, lines: Sequence[Any], names: Sequence[str], title: str, order: Any) -> None:
    """Beside the plot. Of many lines, it names a few that span their range."""
    if len(lines) < 2:
        return
    shown: Any = range(len(lines))
    if len(lines) > MOST_NAMED:
        shown = np.argsort(order)[np.linspace(len(lines) - 1, 0, 7).round().astype(int)]
        title = f"{title} (7 of {len(lines)})"
    handles, labels = [lines[i] for i in shown], [text(names[i], 30) for i in shown]
    place: Any = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5)}
    ax.legend(handles, labels, title=text(title, 32), frameon=False, fontsize=9, title_fontsize=9, **place)


def thinned_ticks(ax: Axes, which: str, names: Sequence[str], most: int) -> None:
    places = range(0, len(names), -(-len(names) // most))
    labels = [text(names[i], 36 if which == "y" else 20) for i in places]
    crowded = which == "x" and sum(map(len, labels)) > 50
    turn: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    (ax.set_xticks if which == "x" else ax.set_yticks)(list(places), labels, fontsize=9, **turn)


def expect(result: Any, kinds: Any, what: str) -> None:
    if not isinstance(result, kinds):
        raise ModelError(f"This plot takes the result of {what}, but was given a {type(result).__name__}.")
