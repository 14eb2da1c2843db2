"""Where a mosaic's tiles and labels go.

The tiles fill a unit square whose y runs down. Dimensions split it down and across in turn, and are labelled on the
left, top, right and bottom in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy
from scipy.optimize import isotonic_regression

from ipfsurv.cube.dimension import Dimension
from ipfsurv.report import levels, style
from ipfsurv.report.lettering import width_of
from ipfsurv.solvers.arrays import Floats, divide

_GAPS = (0.03, 0.013, 0.005)
"""Between tiles, at the first and later splits in one direction."""
_MOST_GAPS = 0.25
"""The share of a side that they may take."""
_FONT = 9
_LINE = 11.5
"""Points, as are those below: the height of a label, with room to spare."""
_SPACE = 5
"""Between two labels in a line."""
_LEADER = 8
"""Between labels and tiles, where a line may join them."""
_FARTHEST = 24
"""That a label in a line may be moved from its tile."""


@dataclass(frozen=True)
class Tiles:
    """Each has the table's shape, after a first axis for y and x."""

    starts: Floats
    ends: Floats

    def corners(self) -> Floats:
        """Tiles × 4 × (x, y)."""
        (top, left), (bottom, right) = self.starts.reshape(2, -1), self.ends.reshape(2, -1)
        return np.transpose([(left, top), (right, top), (right, bottom), (left, bottom)], (2, 0, 1))

    def along_side(self, axis: int) -> tuple[Floats, Floats]:
        """Where each level of a dimension starts and ends, each time that it meets its side of the square."""
        direction, edge = axis % 2, 0 if axis % 4 < 2 else -1
        touching = tuple(slice(None) if other % 2 == direction else edge for other in range(self.starts.ndim - 1))
        starts, ends = self.starts[direction][touching], self.ends[direction][touching]
        inner = tuple(range(axis // 2 + 1, starts.ndim))
        return starts.min(inner).ravel(), ends.max(inner).ravel()


def tiles_of(counts: Floats) -> Tiles:
    """Gaps are put in afterwards, so that areas stay in proportion to the counts."""
    starts, sizes = np.zeros((2, *counts.shape)), np.ones((2, *counts.shape))
    for axis, length in enumerate(counts.shape):
        margin = counts.sum(tuple(range(axis + 1, counts.ndim)), keepdims=True)
        shares = divide(margin, margin.sum(axis, keepdims=True), 1 / length)
        starts[axis % 2] += sizes[axis % 2] * (shares.cumsum(axis) - shares)
        sizes[axis % 2] *= shares
    for direction in (0, 1):
        before, total = np.zeros(counts.shape), 0.0
        for axis in reversed(range(direction, counts.ndim, 2)):
            gap = _GAPS[axis // 2]
            before += np.indices(counts.shape)[axis] * (total + gap)
            total = counts.shape[axis] * (total + gap) - gap
        shrink = _MOST_GAPS / max(total, _MOST_GAPS)
        starts[direction] = starts[direction] * (1 - total * shrink) + before * shrink
        sizes[direction] *= 1 - total * shrink
    return Tiles(starts, starts + sizes)


class _Labels:
    """Those of one dimension. Lengths are in points."""

    def __init__(self, ax: Axes, tiles: Tiles, axis: int, dim: Dimension) -> None:
        self._ax, self._name, self.side = ax, dim.name, axis % 4
        self._starts, self._ends = tiles.along_side(axis)
        names, repeats = [style.text(name, 20) for name in levels.names_of(dim)], len(self._starts) // len(dim)
        self._names, self._widths = names * repeats, np.tile([width_of(ax, name, _FONT) for name in names], repeats)
        self._in_line = False

    def choose_direction(self, length: float) -> None:
        """Above and below, labels are in a line if each then stays beside its tile. Otherwise they stand on end."""
        room = self._widths + _SPACE
        if self.side % 2 and room.sum() <= length:
            moved = np.abs(_spread(self._centres * length, room, length) - self._centres * length)
            self._in_line = bool(np.all(moved <= np.maximum(self._sizes * length / 2, _FARTHEST)))

    @property
    def _centres(self) -> Floats:
        return (self._starts + self._ends) / 2

    @property
    def _sizes(self) -> Floats:
        return self._ends - self._starts

    @property
    def depth(self) -> float:
        """From the tiles to the far side of the dimension's name."""
        return _LEADER + (_LINE if self._in_line else self._widths.max()) + _SPACE + _LINE

    def draw(self, length: float, beyond: float) -> None:
        """Where there is not room for all, the largest tiles keep theirs. `beyond` is taken by other labels."""
        room = self._widths + _SPACE if self._in_line else np.full(len(self._names), _LINE)
        centres, shown = self._centres * length, np.arange(len(room))
        if room.sum() > length:
            kept: list[int] = []
            for tile in np.argsort(-self._sizes, kind="stable"):
                if np.all(np.abs(centres[kept] - centres[tile]) >= _LINE):
                    kept.append(tile)
            shown = np.sort(kept)
        places = centres[shown] if room.sum() > length else _spread(centres, room, length)
        for tile, place in zip(shown, places, strict=True):
            turned = bool(self.side % 2) and not self._in_line
            self._write(self._names[tile], place / length, beyond + _LEADER, rotation=90 * turned)
            if not beyond and abs(place - centres[tile]) > max(self._sizes[tile] * length / 2 - 2, 2):
                self._lead(self._centres[tile], place / length)
        rotation = (90, 0, 270, 0)[self.side]
        self._write(style.text(self._name), 0.5, beyond + self.depth - _LINE, rotation=rotation, fontweight="bold")

    def _on_side(self, place: float) -> tuple[float, float]:
        return [(0, place), (place, 0), (1, place), (place, 1)][self.side]

    def _outward(self, points: float) -> tuple[float, float]:
        return [(-points, 0), (0, points), (points, 0), (0, -points)][self.side]

    def _write(self, text: str, place: float, distance: float, **looks: Any) -> None:
        across, up = [("right", "center"), ("center", "bottom"), ("left", "center"), ("center", "top")][self.side]
        looks |= {"ha": across, "va": up, "fontsize": _FONT, "textcoords": "offset points", "in_layout": False}
        self._ax.annotate(text, self._on_side(place), self._outward(distance), **looks)

    def _lead(self, tile: float, label: float) -> None:
        from_label = offset_copy(
            self._ax.transData, self._ax.figure.figure, *self._outward(_LEADER - 1), units="points"
        )
        line = {"arrowstyle": "-", "color": style.GREY, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
        self._ax.annotate("", self._on_side(tile), self._on_side(label), textcoords=from_label, arrowprops=line)


def _spread(centres: Floats, room: Floats, length: float) -> Floats:
    """The nearest places, in the same order, at which each label has its room."""
    packed = np.cumsum(room) - room / 2
    slack = isotonic_regression(centres - packed).x
    return packed + np.clip(slack, -_SPACE, max(length - room.sum(), 0) + _SPACE)


def label_sides(ax: Axes, tiles: Tiles, dims: Sequence[Dimension]) -> None:
    """Also sets the limits, so that the labels lie within the axes. Call it once all else is drawn."""
    ax.figure.figure.draw_without_rendering()
    width, height = np.array(ax.get_window_extent().size) * 72 / ax.figure.dpi
    labels = [_Labels(ax, tiles, axis, dim) for axis, dim in enumerate(dims)]

    def margin(side: int) -> float:
        return _SPACE + sum(each.depth for each in labels if each.side == side)

    across = max(width - margin(0) - margin(2), width / 4)
    for each in labels:
        each.choose_direction(across)
    down = max(height - margin(1) - margin(3), height / 4)
    ax.set_xlim(-margin(0) / across, (width - margin(0)) / across)
    ax.set_ylim((height - margin(1)) / down, -margin(1) / down)
    beyond = [0.0] * 4
    for each in reversed(labels):
        each.draw(across if each.side % 2 else down, beyond[each.side])
        beyond[each.side] += each.depth
