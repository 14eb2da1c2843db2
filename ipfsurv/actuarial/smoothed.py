"""The result of `smooth`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import Dimension, dataset, labelled
from ipfsurv.errors import ModelError, check_choice, plural
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.results.curves import log_band
from ipfsurv.results.summary import Result, Summary
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.solvers.smoothing.whittaker import Extension


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed(Result):
    """A smoothed hazard. `penalty`, `edf` and `deviance` are numbers, or arrays over the dimensions not smoothed.

    `criterion` is None if every penalty was given.
    """

    over: tuple[str, ...]
    order: Mapping[str, int]
    criterion: str | None
    _table: CellData
    _dims: tuple[Dimension, ...]
    _axes: tuple[int, ...]
    """The axes of the groups, then the smoothed ones, as `_fits` lay them out."""
    _fits: tuple[Extension, ...]
    _standard: Floats | None

    @property
    def _groups(self) -> list[Dimension]:
        return [self._dims[axis] for axis in self._axes[: -len(self.over)]]

    def _by_group(self, values: Sequence[float], name: str) -> Any:
        return labelled(values, self._groups, name) if self._groups else float(values[0])

    def _on_grid(self, parts: Any) -> Floats:
        return np.reshape(parts, [len(self._dims[axis]) for axis in self._axes]).transpose(np.argsort(self._axes))

    def _observed(self, values: Floats) -> Floats:
        """An array of the cube, with zeros in extrapolated cells."""
        out = np.zeros((len(self._fits), len(self._fits[0].inside)))
        out[:, self._fits[0].inside] = values.transpose(self._axes).reshape(len(out), -1)
        return self._on_grid(out)

    @property
    def converged(self) -> bool:
        return all(fit.found.run.status == "converged" for fit in self._fits)

    @property
    def penalty(self) -> dict[str, Any]:
        places = {name: list(self.order).index(name) for name in self.over}
        return {
            name: self._by_group([fit.found.penalties[i] for fit in self._fits], "penalty")
            for name, i in places.items()
        }

    @property
    def edf(self) -> Any:
        return self._by_group([fit.found.edf for fit in self._fits], "edf")

    @property
    def deviance(self) -> Any:
        return self._by_group([fit.found.deviance for fit in self._fits], "deviance")

    @property
    def ratio(self) -> xr.DataArray:
        """The smoothed ratio to the standard."""
        if self._standard is None:
            raise ModelError("There is a ratio only after smoothing with standard=.")
        return labelled(self._relative, self._dims, "ratio")

    @property
    def _relative(self) -> Floats:
        return np.exp(self._on_grid([fit.log_hazard for fit in self._fits]))

    @property
    def hazard(self) -> xr.DataArray:
        return labelled(self._relative * (1 if self._standard is None else self._standard), self._dims, "hazard")

    @cached_property
    def _variance(self) -> Floats:
        return self._on_grid([fit.variance() for fit in self._fits])

    @property
    def se(self) -> xr.DataArray:
        """The standard error of the *log* hazard, at the chosen penalty."""
        return labelled(np.sqrt(self._variance), self._dims, "se")

    @property
    def extrapolated(self) -> xr.DataArray:
        return labelled(self._on_grid([~fit.inside for fit in self._fits]), self._dims, "extrapolated")

    @property
    def expected(self) -> xr.DataArray:
        return labelled(self._relative * self._observed(self._table.seed), self._dims, "expected")

    @property
    def cube(self) -> xr.Dataset:
        return self._table.cube()

    @property
    def ledger(self) -> pd.DataFrame:
        return self._table.ledger.frame("in the fit")

    def residuals(self, kind: str = "deviance") -> xr.DataArray:
        """Of the kind "deviance", "pearson" or "freeman-tukey"; NaN where there is no exposure."""
        check_choice("residual", kind, poisson.DEVIATES)
        values = poisson.deviates(kind, self._observed(self._table.deaths), self.expected.values)
        return labelled(np.where(self._observed(self._table.seed) > 0, values, np.nan), self._dims, kind)

    def to_dataset(self, *, level: float = 0.95) -> xr.Dataset:
        """The data, `expected`, `hazard` with `se`, `lower` and `upper`, deviance `residual`, `extrapolated`."""
        lower, upper = log_band(self.hazard.values, self.se.values, critical_value(level))
        data = {"deaths": self._observed(self._table.deaths), "exposure": self._observed(self._table.exposure)}
        fitted = {"expected": self.expected, "hazard": self.hazard, "se": self.se, "lower": lower, "upper": upper}
        return dataset(data | fitted | {"residual": self.residuals(), "extrapolated": self.extrapolated}, self._dims)

    def _covariance_along(self, axis: int, position: Sequence[int]) -> Floats:
        """Of the log hazard along one axis, at the given position on the others."""
        index: list[Any] = [*position[:axis], np.arange(len(self._dims[axis])), *position[axis:]]
        shape = [len(self._dims[a]) for a in self._axes]
        flat = np.ravel_multi_index(np.broadcast_arrays(*(index[a] for a in self._axes)), shape)
        fits, cells = np.divmod(flat, len(self._fits[0].inside))
        if np.ptp(fits):  # each level was smoothed by itself
            return np.diag(self._variance[tuple(index)])
        return self._fits[fits[0]].covariance(cells)

    def summary(self) -> Summary:
        shape = " × ".join(f"{dim.name} {len(dim)}" for dim in self._table.dims)
        facts = {
            "Data": f"{plural(self._table.deaths.size, 'cell')} ({shape}); {self._table.deaths.sum():,.0f} deaths",
            "Differences": ", ".join(f"order {self.order[name]} in {name}" for name in self.over),
            "Penalty": "given" if self.criterion is None else f"chosen by {self.criterion}",
        }
        if self._standard is not None:
            facts["Standard"] = "the ratio to the standard rates is what is smoothed"
        columns = {f"penalty {name}": value for name, value in self.penalty.items()}
        columns |= {"edf": self.edf, "deviance": self.deviance}
        exposed = (self._table.seed > 0).transpose(self._axes).reshape(len(self._fits), -1).sum(axis=1)
        index = (
            pd.MultiIndex.from_product([d.names() for d in self._groups], names=[d.name for d in self._groups])
            if self._groups
            else None
        )
        table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()} | {"cells": exposed}, index)
        counts = {
            "without exposure filled in": (self._table.seed == 0).sum(),
            "extrapolated": self.extrapolated.values.sum(),
        }
        notes = [f"{plural(count, 'cell')} {what}." for what, count in counts.items() if count]
        notes += ["Smoothing did not converge."] * (not self.converged)
        return Summary(f"Whittaker-Henderson smoothing over {' and '.join(self.over)}", facts, {"Fit": table}, notes)
