"""The result of `smooth`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.dimension import Dimension, dataset, labelled, shape_text
from ipfsurv.errors import ModelError, check_choice, plural
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.results.curves import log_band
from ipfsurv.results.protocols import WithInternals
from ipfsurv.results.summary import Summary, left_out_fact
from ipfsurv.solvers import poisson
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.solvers.smoothing.whittaker import Extension
from ipfsurv.types import Deviate


@dataclass(frozen=True, eq=False)
class Smoothing:
    """One fit for each level of the dimensions that are not smoothed, and how to lay them out as the cube is."""

    over: tuple[str, ...]
    order: Mapping[str, int]
    criterion: str | None
    data: CellData
    dims: tuple[Dimension, ...]
    """Those of the cube, with any extrapolated levels."""
    axes: tuple[int, ...]
    """The axes of the groups, then the smoothed ones, as `fits` lay them out."""
    fits: tuple[Extension, ...]
    standard: Floats | None
    """Reference rates on `dims`, if the ratio to them is what was smoothed."""

    @property
    def groups(self) -> list[Dimension]:
        return [self.dims[axis] for axis in self.axes[: -len(self.over)]]

    def by_group(self, values: Sequence[float], name: str) -> Any:
        return labelled(values, self.groups, name) if self.groups else float(values[0])

    def on_grid(self, parts: Any) -> Floats:
        return np.reshape(parts, [len(self.dims[axis]) for axis in self.axes]).transpose(np.argsort(self.axes))

    def observed(self, values: Floats) -> Floats:
        """An array of the cube, with zeros in extrapolated cells."""
        out = np.zeros((len(self.fits), len(self.fits[0].inside)))
        out[:, self.fits[0].inside] = values.transpose(self.axes).reshape(len(out), -1)
        return self.on_grid(out)

    @property
    def relative(self) -> Floats:
        return np.exp(self.on_grid([fit.log_hazard for fit in self.fits]))

    @cached_property
    def variance(self) -> Floats:
        return self.on_grid([fit.variance() for fit in self.fits])

    def covariance_along(self, axis: int, position: Sequence[int]) -> Floats:
        """Of the log hazard along one axis, at the given position on the others."""
        index: list[Any] = [*position[:axis], np.arange(len(self.dims[axis])), *position[axis:]]
        shape = [len(self.dims[a]) for a in self.axes]
        flat = np.ravel_multi_index(np.broadcast_arrays(*(index[a] for a in self.axes)), shape)
        fits, cells = np.divmod(flat, len(self.fits[0].inside))
        if np.ptp(fits):  # each level was smoothed by itself
            return np.diag(self.variance[tuple(index)])
        return self.fits[fits[0]].covariance(cells)


class Smoothed(WithInternals[Smoothing]):
    """A smoothed hazard, as `smooth` gives it.

    `penalty`, `edf` and `deviance` are numbers, or arrays over the dimensions that were not smoothed.
    """

    @property
    def over(self) -> tuple[str, ...]:
        """The dimensions that were smoothed."""
        return self._inner.over

    @property
    def order(self) -> Mapping[str, int]:
        """Of the differences, for each of them."""
        return self._inner.order

    @property
    def criterion(self) -> str | None:
        """By which penalties were chosen; None if all were given."""
        return self._inner.criterion

    @property
    def converged(self) -> bool:
        """Whether every group's fit met its tolerance."""
        return all(fit.found.run.status == "converged" for fit in self._inner.fits)

    @property
    def penalty(self) -> dict[str, float | xr.DataArray]:
        """The weight on roughness, for each smoothed dimension."""
        smoothing = self._inner
        places = {name: list(self.order).index(name) for name in self.over}
        return {
            name: smoothing.by_group([fit.found.penalties[place] for fit in smoothing.fits], "penalty")
            for name, place in places.items()
        }

    @property
    def edf(self) -> float | xr.DataArray:
        """The effective number of parameters."""
        return self._inner.by_group([fit.found.edf for fit in self._inner.fits], "edf")

    @property
    def deviance(self) -> float | xr.DataArray:
        """G² of the deaths against those expected."""
        return self._inner.by_group([fit.found.deviance for fit in self._inner.fits], "deviance")

    @property
    def ratio(self) -> xr.DataArray:
        """The smoothed ratio to the standard."""
        if self._inner.standard is None:
            raise ModelError("There is a ratio only after smoothing with standard=.")
        return labelled(self._inner.relative, self._inner.dims, "ratio")

    @property
    def hazard(self) -> xr.DataArray:
        """In every cell, including those without exposure and those extrapolated."""
        smoothing = self._inner
        standard = 1 if smoothing.standard is None else smoothing.standard
        return labelled(smoothing.relative * standard, smoothing.dims, "hazard")

    @property
    def se(self) -> xr.DataArray:
        """The standard error of the *log* hazard, at the chosen penalty."""
        return labelled(np.sqrt(self._inner.variance), self._inner.dims, "se")

    @property
    def extrapolated(self) -> xr.DataArray:
        """True in the cells that lie beyond the cube."""
        smoothing = self._inner
        return labelled(smoothing.on_grid([~fit.inside for fit in smoothing.fits]), smoothing.dims, "extrapolated")

    @property
    def expected(self) -> xr.DataArray:
        """The deaths that the smoothed hazard gives in each cell."""
        smoothing = self._inner
        return labelled(smoothing.relative * smoothing.observed(smoothing.data.seed), smoothing.dims, "expected")

    @property
    def cube(self) -> xr.Dataset:
        """The deaths and exposure that were smoothed."""
        return self._inner.data.cube()

    @property
    def ledger(self) -> pd.DataFrame:
        """The rows, deaths and time that came in, that are in the fit, and that were left out, by reason."""
        return self._inner.data.ledger.frame("in the fit")

    @public
    def residuals(self, kind: Deviate = "deviance") -> xr.DataArray:
        """How far the deaths are from those expected.

        Parameters
        ----------
        kind : {"deviance", "pearson", "freeman-tukey"}, default "deviance"
            The form of deviate.

        Returns
        -------
        xarray.DataArray
            Like `hazard`, with NaN where there is no exposure.
        """
        check_choice("residual", kind, poisson.DEVIATES)
        smoothing = self._inner
        values = poisson.deviates(kind, smoothing.observed(smoothing.data.deaths), self.expected.values)
        exposed = smoothing.observed(smoothing.data.seed) > 0
        return labelled(np.where(exposed, values, np.nan), smoothing.dims, kind)

    @public
    def to_dataset(self, *, level: float = 0.95) -> xr.Dataset:
        """The data and the smoothed table together.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        xarray.Dataset
            `deaths`, `exposure`, `expected`, `hazard` with `se`, `lower` and `upper`, the deviance `residual`, and
            `extrapolated`.
        """
        smoothing = self._inner
        lower, upper = log_band(self.hazard.values, self.se.values, critical_value(level))
        variables = {
            "deaths": smoothing.observed(smoothing.data.deaths),
            "exposure": smoothing.observed(smoothing.data.exposure),
            "expected": self.expected,
            "hazard": self.hazard,
            "se": self.se,
            "lower": lower,
            "upper": upper,
            "residual": self.residuals(),
            "extrapolated": self.extrapolated,
        }
        return dataset(variables, smoothing.dims)

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        data = self._inner.data
        facts = {
            "Data": f"{plural(data.deaths.size, 'cell')} ({shape_text(data.dims)}); {data.deaths.sum():,.0f} deaths",
            **left_out_fact(data.ledger),
            "Differences": ", ".join(f"order {self.order[name]} in {name}" for name in self.over),
            "Penalty": "given" if self.criterion is None else f"chosen by {self.criterion}",
        }
        if self._inner.standard is not None:
            facts["Standard"] = "the ratio to the standard rates is what is smoothed"
        counts = {"without exposure filled in": (data.seed == 0).sum(), "extrapolated": self.extrapolated.values.sum()}
        notes = [f"{plural(count, 'cell')} {what}." for what, count in counts.items() if count]
        if not self.converged:
            notes.append("Smoothing did not converge.")
        title = f"Whittaker-Henderson smoothing over {' and '.join(self.over)}"
        return Summary(title, facts, {"Fit": self._by_group()}, notes)

    def _by_group(self) -> pd.DataFrame:
        smoothing, groups = self._inner, self._inner.groups
        columns: dict[str, Any] = {f"penalty {name}": value for name, value in self.penalty.items()}
        exposed = (smoothing.data.seed > 0).transpose(smoothing.axes).reshape(len(smoothing.fits), -1)
        columns |= {"edf": self.edf, "deviance": self.deviance, "cells": exposed.sum(axis=1)}
        index = None
        if groups:
            index = pd.MultiIndex.from_product([dim.names() for dim in groups], names=[dim.name for dim in groups])
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
