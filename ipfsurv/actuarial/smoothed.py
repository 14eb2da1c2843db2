"""The result of `smooth`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.actuarial.smoothed_groups import Smoothing
from ipfsurv.actuarial.smoothed_summary import summarise
from ipfsurv.arguments import public
from ipfsurv.cube.dimension import dataset, labelled
from ipfsurv.errors import ModelError, check_choice
from ipfsurv.results.curves import log_band
from ipfsurv.results.protocols import WithInternals
from ipfsurv.results.summary import Summary
from ipfsurv.solvers import poisson
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import Deviate


class Smoothed(WithInternals[Smoothing]):
    """A smoothed hazard, as `smooth` gives it.

    `penalty`, `edf` and `deviance` are numbers, or arrays over the dimensions that were not smoothed. A group that
    could not be fitted is NaN. For a cube with amounts, the hazard is by amounts.
    """

    @property
    def over(self) -> tuple[str, ...]:
        """The dimensions that were smoothed."""
        return self._inner.over

    @property
    def law(self) -> str | None:
        """The law that was fitted; None for Whittaker-Henderson smoothing."""
        return self._inner.law

    @property
    def parameters(self) -> pd.DataFrame:
        """The law's `estimate` and `se`, by group and parameter. One that is 0, on its boundary, has no `se`."""
        if self.law is None:
            raise ModelError("There are parameters only after smoothing with law=.")
        return self._inner.parameters(self.law)

    @property
    def order(self) -> Mapping[str, int]:
        """Of the differences, for each smoothed dimension. A law has none."""
        return self._inner.order

    @property
    def criterion(self) -> str | None:
        """By which penalties were chosen; None if all were given, and for a law."""
        return self._inner.criterion

    @property
    def converged(self) -> bool:
        """Whether every fit that could be made met its tolerance."""
        return self._inner.converged

    @property
    def penalty(self) -> dict[str, float | xr.DataArray]:
        """The weight on roughness, for each smoothed dimension."""
        smoothing = self._inner
        return {name: smoothing.by_group(values, "penalty") for name, values in smoothing.penalties.items()}

    @property
    def edf(self) -> float | xr.DataArray:
        """The effective number of parameters."""
        return self._inner.by_group(self._inner.edf, "edf")

    @property
    def deviance(self) -> float | xr.DataArray:
        """G² of the deaths against those expected."""
        return self._inner.by_group(self._inner.deviance, "deviance")

    @property
    def ratio(self) -> xr.DataArray:
        """The smoothed ratio to the standard."""
        if self._inner.standard is None:
            raise ModelError("There is a ratio only after smoothing with standard=.")
        return labelled(self._inner.relative, self._inner.dims, "ratio")

    @property
    def hazard(self) -> xr.DataArray:
        """In every cell, including those without exposure and those extrapolated."""
        return labelled(self._inner.hazard, self._inner.dims, "hazard")

    @property
    def se(self) -> xr.DataArray:
        """The standard error of the *log* hazard, at the chosen penalty."""
        return labelled(np.sqrt(self._inner.variance), self._inner.dims, "se")

    @property
    def extrapolated(self) -> xr.DataArray:
        """True in the cells that lie beyond the cube."""
        smoothing = self._inner
        beyond = [~smoothing.method.grid.observed] * len(smoothing.fits)
        return labelled(smoothing.on_grid(beyond), smoothing.dims, "extrapolated")

    @property
    def expected(self) -> xr.DataArray:
        """The deaths that the smoothed hazard gives in each cell; with amounts, the claims, in their currency."""
        smoothing = self._inner
        values = smoothing.expected if smoothing.amounts is None else smoothing.expected_in(smoothing.amounts.exposed)
        return labelled(values, smoothing.dims, "expected")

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
        """How far the deaths are from those expected; with amounts, the claims, in their own standard deviations.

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
        values = poisson.deviates(kind, smoothing.observed(smoothing.data.deaths), smoothing.expected)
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
            `extrapolated`. With amounts, the first three are in their currency, beside `deaths_lives`, `exposure_lives`
            and `expected_lives`.
        """
        smoothing = self._inner
        lower, upper = log_band(self.hazard.values, self.se.values, critical_value(level))
        amounts = smoothing.amounts
        variables: dict[str, Any] = {
            "deaths": smoothing.observed(smoothing.data.deaths) if amounts is None else amounts.claims,
            "exposure": smoothing.observed(smoothing.data.exposure) if amounts is None else amounts.exposed,
            "expected": self.expected,
        }
        if amounts is not None:
            expected = smoothing.expected_in(amounts.exposure)
            variables |= {
                "deaths_lives": amounts.deaths,
                "exposure_lives": amounts.exposure,
                "expected_lives": expected,
            }
        variables |= {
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
        return summarise(self._inner)
