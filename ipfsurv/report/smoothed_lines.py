"""One group of a smoothing as a curve, with what is observed, extrapolated, empty or set apart told apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ipfsurv.actuarial.smoothed_groups import Smoothing
from ipfsurv.cube.dimension import Dimension
from ipfsurv.report import keys, levels
from ipfsurv.results.curves import log_band
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.smoothing.graduated import LawAtAges

_POINTS_OF_A_LAW = 200
"""About so many make it a curve, however wide the intervals."""
_WIDEST = 30
"""The standard error of a log hazard whose band fills any picture."""


def set_apart(smoothing: Smoothing, dim: Dimension) -> Mask:
    """Which levels of a smoothed dimension are out of the curve."""
    grid, apart = smoothing.method.grid, np.zeros(len(dim), bool)
    if grid.dims[grid.axis].name == dim.name:
        apart[grid.places[grid.axis][grid.apart]] = True
    return apart


@dataclass(frozen=True, eq=False)
class Line:
    """Arrays have an entry for each level across."""

    x: Floats
    crude: Floats
    """NaN without exposure."""
    hazard: Floats
    se: Floats
    extrapolated: Mask
    apart: Mask
    law: LawAtAges | None
    """If it gives the hazard between the levels too."""

    @classmethod
    def of_groups(cls, smoothing: Smoothing, along: Dimension, groups: Sequence[tuple[int, ...]]) -> list["Line"]:
        """A group is a position on each of the other dimensions."""
        crude = divide(smoothing.observed(smoothing.data.deaths), smoothing.observed(smoothing.data.exposure), np.nan)
        beyond = smoothing.on_grid([~smoothing.method.grid.observed] * len(smoothing.fits))
        owners = smoothing.on_grid(np.repeat(np.arange(len(smoothing.fits)), smoothing.method.grid.observed.size))
        arrays = (crude, smoothing.hazard, np.sqrt(smoothing.variance), beyond, owners)
        crude, hazard, se, beyond, owners = (np.moveaxis(a, smoothing.dims.index(along), -1) for a in arrays)
        x, apart, lines = levels.places_of(along), set_apart(smoothing, along), []
        for group in groups:
            curve = smoothing.fits[owners[group][0]].curve
            law = curve if isinstance(curve, LawAtAges) and smoothing.standard is None else None
            lines.append(cls(x, crude[group], hazard[group], se[group], beyond[group], apart, law))
        return lines

    def draw_curve(self, ax: Axes, look: dict[str, Any], critical: float | None) -> tuple[Line2D, keys.Entries]:
        """With a band, given its critical value. Returns the line, and what the key must explain."""
        steps, x, hazard, se = self._finely()
        inside, on_curve = (
            np.interp(steps, np.arange(len(self.x)), out) == 0 for out in (self.extrapolated, self.apart)
        )
        (line,) = ax.plot(x, np.where(inside & on_curve, hazard, np.nan), **look)
        entries: keys.Entries = {}
        if not inside.all():
            joined = ~inside | np.append(~inside[1:], False) | np.append(False, ~inside[:-1])
            (dotted,) = ax.plot(x, np.where(joined & on_curve, hazard, np.nan), **look)
            dotted.set_linestyle(":")
            line = line if inside.any() else dotted
            entries["extrapolated"] = keys.mark(linestyle=":")
        if critical is not None:
            band = log_band(np.where(on_curve, hazard, np.nan), np.minimum(se, _WIDEST), critical)
            ax.fill_between(x, *band, color=look["color"], alpha=0.15, linewidth=0)
        if (apart := self.apart & np.isfinite(self.hazard)).any():
            ax.plot(self.x[apart], self.hazard[apart], "D", color=look["color"], markerfacecolor="none", markersize=5)
            entries["set apart"] = keys.mark("D", markerfacecolor="none")
        return line, entries

    def _finely(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Fractional positions among the levels; and there, x, the hazard and its standard error."""
        places = np.arange(len(self.x), dtype=float)
        if self.law is None:
            return places, self.x, self.hazard, self.se
        parts = -(-_POINTS_OF_A_LAW // len(places))
        steps = np.arange((len(places) - 1) * parts + 1) / parts
        law = LawAtAges(self.law.fit, np.interp(steps, places, self.law.ages))
        return steps, np.interp(steps, places, self.x), law.fit.hazard(law.ages), np.sqrt(law.variance())

    def draw_data(self, ax: Axes, colour: Any, row: int) -> keys.Entries:
        """A rate of zero has no place on a logarithmic axis, so it is marked at the foot, in the group's own row."""
        entries: keys.Entries = {}
        if (positive := self.crude > 0).any():
            size = 3 if len(self.x) > 30 else 4.5
            ax.plot(
                self.x[positive],
                self.crude[positive],
                "o",
                markersize=size,
                color=colour,
                alpha=0.65,
                markeredgewidth=0,
            )
            entries["crude rate"] = keys.mark("o", markeredgewidth=0)
        empty = np.isnan(self.crude) & ~self.extrapolated
        for name, marker, where in (("no deaths", "v", self.crude == 0), ("no exposure", "x", empty)):
            if where.any():
                foot = np.full(where.sum(), 0.015 + 0.02 * row)
                looks: Any = {"markerfacecolor": "none", "markersize": 4, "markeredgewidth": 0.8}
                ax.plot(self.x[where], foot, marker, color=colour, transform=ax.get_xaxis_transform(), **looks)
                entries[name] = keys.mark(marker, **looks)
        return entries
