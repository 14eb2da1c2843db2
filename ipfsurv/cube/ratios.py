"""Deaths over exposure or over those expected, summed to a margin, with limits: by lives and by amounts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ipfsurv.cube.schema import check_names, name_cells
from ipfsurv.errors import check_dimensions, plural, warn
from ipfsurv.solvers.arrays import divide
from ipfsurv.solvers.distributions import poisson_limits
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import GridCells, margins_of

_ROUGH = 1e-3
"""A tolerance for hazards that serve only as weights."""


@dataclass(frozen=True, eq=False)
class Ratio:
    """On the kept dimensions. `top` varies as `unit` times a Poisson count."""

    top: xr.DataArray
    bottom: xr.DataArray
    unit: xr.DataArray | float = 1.0

    @classmethod
    def on(cls, kept: Sequence[str], top: xr.DataArray, bottom: xr.DataArray) -> "Ratio":
        check_dimensions(kept, top.dims)
        top, bottom = (v.sum([dim for dim in v.dims if dim not in kept], skipna=False) for v in (top, bottom))
        return cls(*(v.transpose(*kept) for v in xr.broadcast(top, bottom)))

    def values(self, otherwise: xr.DataArray | float = np.nan) -> xr.DataArray:
        return self.top.copy(data=divide(self.top.values, self.bottom.values, np.nan)).fillna(otherwise)

    @property
    def effective_deaths(self) -> xr.DataArray:
        return self.top / self.unit

    def variables(self, names: Sequence[str], scale: float, level: float) -> dict[str, xr.DataArray]:
        """Under the names of the top, the bottom and the ratio; then its limits."""
        check_names([*map(str, self.top.dims)], every := [*names, "lower", "upper"])
        limits = [limit * np.asarray(self.unit) for limit in poisson_limits(self.effective_deaths.values, level)]
        ratios = [self.top.copy(data=divide(v * scale, self.bottom.values, np.nan)) for v in (self.top.values, *limits)]
        return dict(zip(every, [self.top, self.bottom, *ratios], strict=True))

    def warn_of_strays(self, name: str, lacking: str) -> None:
        top, bottom = self.top, self.bottom
        if bottom.values.min() == 0 and (stray := (bottom.values == 0) & (top.values > 0)).any():
            where = f"at {name_cells(top, stray)}" if top.ndim else "in total"
            warn(
                f"The {name} is NaN {where}, for {plural(float(top.values[stray].sum()), 'death')} without "
                f"{lacking}. They count in any total that has some."
            )


def claim_size(kept: Sequence[str], exposed: xr.DataArray, squared: xr.DataArray, hazard: xr.DataArray) -> xr.DataArray:
    """The variance ratio of each total: its cells' own, weighted by the claims that some hazards expect in them."""
    plain = Ratio.on(kept, squared, exposed).values(1.0)
    return Ratio.on(kept, (squared * hazard).fillna(0), (exposed * hazard).fillna(0)).values(plain)


def main_effect_hazards(deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """Crude rates in fine cells would weigh only the lives that died, and so miss the large amounts that did not."""
    cells, axes = GridCells(deaths.shape), [(axis,) for axis in range(deaths.ndim)]
    counted = np.where(exposure.values > 0, deaths.values, 0)
    if not axes or not counted.any():
        return xr.ones_like(exposure)
    seed = np.ascontiguousarray(exposure.values)
    fitted = ipf.scale(cells, seed, axes, margins_of(cells, counted, axes), tolerance=_ROUGH, max_sweeps=20).array
    return exposure.copy(data=divide(fitted, seed))
