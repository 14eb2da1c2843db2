"""The workings of a smoothing: a fit for each group, and how to lay them out as the cube is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.actuarial.graduators import ByDifferences, ByLaw, GroupFit
from ipfsurv.actuarial.lives_and_amounts import LivesAndAmounts
from ipfsurv.cube.amounts import has_amounts
from ipfsurv.cube.dimension import Dimension, labelled
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.smoothing.graduated import LawAtAges, Undetermined
from ipfsurv.solvers.smoothing.laws import PARAMETERS
from ipfsurv.solvers.smoothing.whittaker import Extension


@dataclass(frozen=True, eq=False)
class Smoothing:
    """A group is a level of the dimensions that are not smoothed."""

    over: tuple[str, ...]
    method: ByDifferences | ByLaw
    data: CellData
    """For a cube with amounts, in effective lives."""
    dims: tuple[Dimension, ...]
    """Those of the cube, with any extrapolated levels."""
    axes: tuple[int, ...]
    """The axes of the groups, then the smoothed ones, as `fits` lay them out."""
    fits: tuple[GroupFit, ...]
    standard: Floats | None
    """Reference rates on `dims`, if the ratio to them is what was smoothed."""

    @property
    def groups(self) -> list[Dimension]:
        return [self.dims[axis] for axis in self.axes[: -len(self.over)]]

    @property
    def law(self) -> str | None:
        return self.method.law if isinstance(self.method, ByLaw) else None

    @property
    def order(self) -> dict[str, int]:
        if isinstance(self.method, ByLaw):
            return {}
        return {dim.name: order for dim, order in zip(self.method.grid.dims, self.method.orders, strict=True)}

    @property
    def criterion(self) -> str | None:
        if isinstance(self.method, ByLaw) or not np.isnan(self.method.penalties).any():
            return None
        return self.method.criterion.upper()

    @property
    def converged(self) -> bool:
        return all(fit.whole.converged for fit in self.fits)

    @property
    def reasons(self) -> list[str]:
        """Why each group is undetermined; empty if it is not."""
        return [fit.curve.reason if isinstance(fit.curve, Undetermined) else "" for fit in self.fits]

    @property
    def penalties(self) -> dict[str, list[float]]:
        places = {name: list(self.order).index(name) for name in self.over if name in self.order}
        curves = [fit.curve for fit in self.fits]
        return {
            name: [curve.found.penalties[place] if isinstance(curve, Extension) else np.nan for curve in curves]
            for name, place in places.items()
        }

    @property
    def edf(self) -> list[float]:
        return [fit.whole.edf for fit in self.fits]

    @property
    def deviance(self) -> list[float]:
        deaths, expected = (self.by_rows(v) for v in (self.observed(self.data.deaths), self.expected))
        return [
            np.nan if why else poisson.deviance(d, e) for d, e, why in zip(deaths, expected, self.reasons, strict=True)
        ]

    def parameters(self, law: str) -> pd.DataFrame:
        rows = []
        for fit in self.fits:
            for name in PARAMETERS[law]:
                if isinstance(fit.curve, LawAtAges):
                    rows.append((fit.curve.fit.parameters[name], fit.curve.fit.standard_errors[name]))
                else:
                    rows.append((np.nan, np.nan))
        names = pd.Index(PARAMETERS[law], name="parameter")
        levels = [*(dim.labels.rename(dim.name) for dim in self.groups), names]
        return pd.DataFrame(rows, pd.MultiIndex.from_product(levels) if self.groups else names, ["estimate", "se"])

    @cached_property
    def amounts(self) -> LivesAndAmounts | None:
        """On `dims`."""
        cube = self.data.source
        return LivesAndAmounts.of(cube, self.dims) if isinstance(cube, xr.Dataset) and has_amounts(cube) else None

    def by_rows(self, values: Floats) -> Floats:
        """Groups × cells."""
        return values.transpose(self.axes).reshape(len(self.fits), -1)

    def by_group(self, values: Sequence[float], name: str) -> Any:
        return labelled(values, self.groups, name) if self.groups else float(values[0])

    def on_grid(self, parts: Any) -> Floats:
        return np.reshape(parts, [len(self.dims[axis]) for axis in self.axes]).transpose(np.argsort(self.axes))

    def observed(self, values: Floats) -> Floats:
        """An array of the cube, with zeros in extrapolated cells."""
        out = np.zeros((len(self.fits), self.method.grid.observed.size))
        out[:, self.method.grid.observed.ravel()] = self.by_rows(values)
        return self.on_grid(out)

    @property
    def relative(self) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(self.on_grid([fit.whole.log_hazard for fit in self.fits]))

    @property
    def hazard(self) -> Floats:
        return self.relative if self.standard is None else self.relative * self.standard

    @property
    def expected(self) -> Floats:
        """In the units of `data`."""
        return self.expected_in(self.observed(self.data.exposure))

    def expected_in(self, exposure: Floats) -> Floats:
        """Nothing is expected without exposure, whatever the hazard."""
        return np.where(exposure > 0, self.hazard, 0) * exposure

    @cached_property
    def variance(self) -> Floats:
        return self.on_grid([fit.whole.variance() for fit in self.fits])

    def covariance_along(self, axis: int, position: Sequence[int]) -> Floats:
        """Of the log hazard along one axis, at the given position on the others."""
        index: list[Any] = [*position[:axis], np.arange(len(self.dims[axis])), *position[axis:]]
        shape = [len(self.dims[a]) for a in self.axes]
        flat = np.ravel_multi_index(np.broadcast_arrays(*(index[a] for a in self.axes)), shape)
        fits, cells = np.divmod(flat, self.method.grid.observed.size)
        if np.ptp(fits):  # each level was smoothed by itself
            return np.diag(self.variance[tuple(index)])
        return self.fits[fits[0]].whole.covariance(cells)
