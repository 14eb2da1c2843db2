"""A cube's lives and amounts, laid out as the cells of a smoothing or of its tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ipfsurv.cube.amounts import AMOUNTS
from ipfsurv.cube.dimension import Dimension
from ipfsurv.solvers.arrays import Floats


@dataclass(frozen=True, eq=False)
class LivesAndAmounts:
    """Arrays of one shape, with zeros where the cube has no such level."""

    deaths: Floats
    exposure: Floats
    claims: Floats
    exposed: Floats
    squared: Floats

    @classmethod
    def of(cls, cube: xr.Dataset, dims: Sequence[Dimension], *, every_death: bool = False) -> "LivesAndAmounts":
        """Summed over any other dimension. Deaths without exposure are left out, unless `every_death`."""
        names = [dim.name for dim in dims]
        labels = {dim.name: dim.labels for dim in dims}
        cube = cube.assign_coords({name: np.arange(cube.sizes[name]) for name in labels if name not in cube.indexes})
        deaths, exposure, claims, exposed, squared = (cube[name] for name in ("deaths", "exposure", *AMOUNTS))
        if not every_death:
            deaths, claims = deaths.where(exposure > 0, 0), claims.where(exposed > 0, 0)

        def laid_out(values: xr.DataArray) -> Floats:
            values = values.sum([dim for dim in values.dims if dim not in names])
            values = values.reindex({name: labels[name] for name in names if name in values.dims}, fill_value=0)
            return values.variable.set_dims({dim.name: len(dim) for dim in dims}).values.astype(float)

        return cls(*map(laid_out, (deaths, exposure, claims, exposed, squared)))
