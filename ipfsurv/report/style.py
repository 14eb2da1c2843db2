"""The one look of every plot: colours that the colour-blind can tell apart, and labels that stay text."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from textwrap import wrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator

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


def shortened(label: Any, longest: int) -> str:
    """In the middle, where labels tend to agree."""
    plain = printable(str(label))
    return plain if len(plain) <= longest else f"{plain[: longest // 2]}…{plain[-(longest // 2 - 1) :]}"


def text(label: Any, longest: int = 44) -> str:
    """Shortened, and safe from being read as maths or hidden."""
    plain = shortened(label, longest)
    return ("\u200b" if plain.startswith("_") else "") + plain.replace("$", r"\$")


def wrapped(label: Any, width: int, most_lines: int) -> str:
    """As `text`, on several lines."""
    return "\n".join(text(line, width) for line in wrap(shortened(label, (width - 2) * most_lines), width))


@contextmanager
def without_pyplot() -> Iterator[None]:
    """New figures are then known to nobody else: they open no window, and need no closing."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def figure(size: tuple[float, float] = SIZE) -> Figure:
    if _detached.get():
        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def axes(ax: Axes | None, x: str, y: str, size: tuple[float, float] = SIZE) -> Axes:
    if ax is None:
        ax = figure(size).subplots()
    ax.set_xlabel(text(x, 90))
    ax.set_ylabel(text(y, 56))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8e8e8", linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


class _RoundLogTicks(Locator):
    """Round numbers on a logarithmic axis of any range: as many as there is room for, in the view of the moment."""

    _MULTIPLES = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = np.clip(sorted((vmin, vmax)), 1e-300, 1e300)
        room = int(np.clip(self.axis.get_tick_space(), 4, 9)) if isinstance(self.axis, Axis) else 9
        if high / low < 3:
            ticks = np.asarray(MaxNLocator(room - 1, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(low, high))
            return ticks[ticks > 0]
        if low < 1e-4 or high > 1e5:  # longer labels
            room = max(room * 2 // 3, 4) if isinstance(self.axis, XAxis) else room
        powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        for multiples in self._MULTIPLES:
            ticks = np.outer(10**powers, multiples).ravel()
            ticks = ticks[(ticks >= low * (1 - 1e-9)) & (ticks <= high * (1 + 1e-9))]
            if len(ticks) <= room:
                return ticks
        return 10 ** powers[powers % np.ceil(len(ticks) / room) == 0]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        limits = LogLocator()
        limits.set_axis(self.axis)
        return limits.nonsingular(v0, v1)


def _plain_number(value: float, _: Any = None) -> str:
    return (
        np.format_float_positional(value, 9, fractional=False, trim="-") if 0.9e-6 < value < 1.1e6 else f"{value:.6g}"
    )


def log_scale(ax: Axes, which: str) -> None:
    """With round, plain numbers as ticks, over any range. Call it once the data are drawn."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    (ax.set_xscale if which == "x" else ax.set_yscale)("log")
    axis.set_major_locator(_RoundLogTicks())
    axis.set_major_formatter(FuncFormatter(_plain_number))
    axis.set_minor_locator(NullLocator())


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
    handles, labels = (
        [lines[i] for i in shown],
        [wrapped(names[i], 22, 3) if len(shown) <= 7 else text(names[i], 30) for i in shown],
    )
    place: Any = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5)}
    ax.legend(handles, labels, title=wrapped(title, 24, 2), frameon=False, fontsize=9, title_fontsize=9, **place)


def thinned_ticks(ax: Axes, which: str, names: Sequence[str], most: int) -> None:
    places = range(0, len(names), -(-len(names) // most))
    labels = [text(names[i], 36 if which == "y" else 20) for i in places]
    crowded = which == "x" and sum(map(len, labels)) > 50
    turn: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    (ax.set_xticks if which == "x" else ax.set_yticks)(list(places), labels, fontsize=9, **turn)


def expect(result: Any, kinds: Any, what: str) -> None:
    if not isinstance(result, kinds):
        raise ModelError(f"This plot takes the result of {what}, but was given a {type(result).__name__}.")
