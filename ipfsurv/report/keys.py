"""What explains a picture: a remark above it, and a key to its marks beside it."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ipfsurv.report import style

Entries = dict[str, Artist]


def remark(ax: Axes, *parts: str, pad: float | None = None) -> None:
    ax.set_title(style.text(". ".join(filter(None, parts)), 100), loc="left", fontsize=9, color=style.GREY, pad=pad)


def add_to_remark(ax: Axes, part: str) -> None:
    ax.set_title(". ".join(filter(None, [ax.get_title("left"), part])), loc="left", fontsize=9, color=style.GREY)


def mark(marker: str = "", linestyle: Any = "", **looks: Any) -> Line2D:
    """For a key, in no group's colour."""
    usual: dict[str, Any] = {"color": style.GREY, "markersize": 4.5}
    return Line2D([], [], marker=marker, linestyle=linestyle, **usual | looks)


def key(ax: Axes, entries: Entries, lines: Sequence[Artist] = (), names: Sequence[str] = (), title: str = "") -> None:
    """The groups' lines under their title, then the marks that they share. Of many groups, a few are named."""
    rows: list[tuple[Artist, str]] = []
    blank = Patch(visible=False)
    if len(lines) > 1:
        shown: Sequence[int] = range(len(lines))
        if len(lines) > style.MOST_NAMED:
            shown, title = [round(step * (len(lines) - 1) / 6) for step in range(7)], f"{title} (7 of {len(lines)})"
        rows = [(lines[place], style.text(names[place], 26)) for place in shown]
    if rows and entries:
        rows.append((blank, " "))
    rows += [(artist, label) for label, artist in entries.items()]
    if rows:
        place: Any = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5), "alignment": "left"}
        heading = style.text(title, 32) if len(lines) > 1 else None
        handles, labels = zip(*rows, strict=True)
        ax.legend(handles, labels, title=heading, frameon=False, fontsize=9, title_fontsize=9, **place)
