"""A standard's rates, looked up piece by piece: as a factor of the hazard, or as a background beneath it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.cube.dimension import Dimension, labelled
from ipfsurv.errors import DataError, show
from ipfsurv.results.identity import Identity
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.piecewise.pieces import Pieces
from ipfsurv.standards.lookup import standard_dimensions, standard_rates

Places = Mapping[str, Ints]


@dataclass(frozen=True, eq=False)
class Reference:
    """`rates` are on those of the `dims` that the standard has, and are NaN where it has none."""

    dims: Sequence[Dimension]
    rates: xr.DataArray
    is_background: bool

    @classmethod
    def of(cls, standard: Any, dims: Sequence[Dimension], *, is_background: bool) -> "Reference":
        shared = [dim for dim in dims if dim.name in standard_dimensions(standard)]
        unexposed = labelled(np.zeros([len(dim) for dim in shared]), shared)
        return cls(dims, standard_rates(standard, unexposed), is_background)

    @property
    def on_grid(self) -> Floats:
        """A view, which takes no more room."""
        return self.rates.variable.set_dims({dim.name: len(dim) for dim in self.dims}).values

    def at(self, places: Places) -> Floats:
        count = len(next(iter(places.values())))
        return np.broadcast_to(self.rates.values[tuple(places[str(name)] for name in self.rates.dims)], count)

    def checked_at(self, places: Places) -> Floats:
        rates = self.at(places)
        if (bad := ~((rates >= 0) & (rates < np.inf))).any():
            raise DataError(
                f"The standard has no usable rate for {self._cell(places, int(bad.argmax()))}. Extend it, or leave "
                "that follow-up out, with the breaks or a window."
            )
        return rates

    def at_deaths(self, places: Places) -> Floats:
        rates = self.checked_at(places)
        if not self.is_background and not rates.all():
            raise DataError(
                f"The standard rate is 0 where there are deaths, at {self._cell(places, int(rates.argmin()))}."
            )
        return rates

    def _cell(self, places: Places, row: int) -> str:
        labels = (f"{name}={show(self.rates[name].values[places[str(name)][row]])}" for name in self.rates.dims)
        return f"({', '.join(labels)})"

    def applied(self, pieces: Pieces, rates: Callable[[], Floats]) -> Pieces:
        if self.is_background:
            return replace(pieces, background=rates)
        return replace(pieces, exposure=np.nan_to_num(rates()) * pieces.exposure)

    def identified(self, known: Identity, mean_rate: float) -> Identity:
        """Fits against other standards, or of another kind of risk, are not nested in each other."""
        settings = {**known.settings, "risks": "excess"} if self.is_background else known.settings
        return Identity(settings, {**known.sums, "standards": mean_rate}, known.sample)


def log_likelihood_constant(
    reference: Reference | None, deaths: Floats, offset: Floats | None, rates: Floats | None, expected: float
) -> float:
    """From the weights, offsets and standard rates of the deaths, and all the deaths that the standard expects."""
    if reference is not None and reference.is_background:
        return -expected
    return float(sum(deaths @ logs for logs in (offset, None if rates is None else np.log(rates)) if logs is not None))
