"""The curves that users can ask of any regression, and the times that sum them up."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.dimension import Dimension, check_dimension_names, dataset, labelled
from ipfsurv.errors import ModelError
from ipfsurv.results.curves import check_times, log_band
from ipfsurv.results.population import Population
from ipfsurv.results.protocols import Accumulated, FittedModel, WithInternals
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import At, Frame, Times

Model = TypeVar("Model", bound=FittedModel, covariant=True)


class FittedCurves(WithInternals[Model]):
    """The part of a regression's result that runs along time."""

    @abstractmethod
    def _averaged(self, times: Floats, at: Any, people: Population, extrapolate: bool, errors: bool) -> Accumulated:
        """The cumulative hazard of the people's mean survival."""

    @abstractmethod
    def _time_lived(
        self, horizon: Floats, at: Any, people: Population | None, extrapolate: bool
    ) -> tuple[Sequence[Dimension], Floats, Floats]:
        """The curves' dimensions, their restricted means, and the standard errors of those."""

    def _by_cause(
        self, times: Floats, at: Any, people: Population | None, extrapolate: bool, z: float
    ) -> dict[str, xr.DataArray]:
        """What competing causes add to `curves`."""
        return {}

    def _evaluate(
        self, times: Times | None, at: At | None, people: Population | None, extrapolate: bool, errors: bool
    ) -> tuple[Accumulated, list[Dimension]]:
        source = self._inner.curves
        values = source.change_times if times is None else check_times(times)
        if people is None:
            found = source.accumulate(values, at, extrapolate, errors)
        else:
            found = self._averaged(values, at, people, extrapolate, errors)
        check_dimension_names(dims := [*found.dims, Dimension(source.time_name, pd.Index(values))])
        return found, dims

    @public
    def cumulative_hazard(
        self,
        times: Times | None = None,
        *,
        at: At | None = None,
        average_over: Frame | None = None,
        weights: str | None = None,
        extrapolate: bool = False,
    ) -> xr.DataArray:
        """The hazard, summed from the start of follow-up.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which the hazard changes.
        at : dict or frame, optional
            Covariates, with a row for each curve; they become coordinates. By default, every combination of factors.
        average_over : frame, optional
            Records of people, whose curves are averaged. The columns of `at` are then set for all of them.
        weights : str, optional
            The column of `average_over` that says how many people each row stands for. By default, one.
        extrapolate : bool, default False
            Go on past the end of follow-up, where the result is otherwise NaN.

        Returns
        -------
        xarray.DataArray
            The cumulative hazard, by curve or group, and then time.
        """
        found, dims = self._evaluate(times, at, Population.of(average_over, weights), extrapolate, False)
        return labelled(found.cumulative, dims, "cumulative_hazard")

    @public
    def survival(
        self,
        times: Times | None = None,
        *,
        at: At | None = None,
        average_over: Frame | None = None,
        weights: str | None = None,
        extrapolate: bool = False,
    ) -> xr.DataArray:
        """The chance of surviving each time.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which the hazard changes.
        at : dict or frame, optional
            Covariates, with a row for each curve; they become coordinates. By default, every combination of factors.
        average_over : frame, optional
            Records of people, whose curves are averaged. The columns of `at` are then set for all of them.
        weights : str, optional
            The column of `average_over` that says how many people each row stands for. By default, one.
        extrapolate : bool, default False
            Go on past the end of follow-up, where the result is otherwise NaN.

        Returns
        -------
        xarray.DataArray
            Survival, by curve or group, and then time.
        """
        found, dims = self._evaluate(times, at, Population.of(average_over, weights), extrapolate, False)
        return labelled(np.exp(-found.cumulative), dims, "survival")

    @public
    def curves(
        self,
        times: Times | None = None,
        *,
        at: At | None = None,
        average_over: Frame | None = None,
        weights: str | None = None,
        level: float = 0.95,
        extrapolate: bool = False,
    ) -> xr.Dataset:
        """Survival, cumulative hazard and hazard, with bands.

        The bands are pointwise, and symmetric in the logarithm of the hazard or cumulative hazard.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which the hazard changes.
        at : dict or frame, optional
            Covariates, with a row for each curve; they become coordinates. By default, every combination of factors.
        average_over : frame, optional
            Records of people, whose curves are averaged. The columns of `at` are then set for all of them.
        weights : str, optional
            The column of `average_over` that says how many people each row stands for. By default, one.
        level : float, default 0.95
            The coverage of intervals.
        extrapolate : bool, default False
            Go on past the end of follow-up, where the result is otherwise NaN.

        Returns
        -------
        xarray.Dataset
            `survival`, `cumulative_hazard` and, where there is one, `hazard`, each with `_lower` and `_upper`; and
            `cumulative_hazard_se`. With competing causes, also `cumulative_incidence` by cause, with `_se`, `_lower`
            and `_upper`.
        """
        z = critical_value(level)
        people = Population.of(average_over, weights)
        found, dims = self._evaluate(times, at, people, extrapolate, True)
        low, high = log_band(found.cumulative, divide(found.se, found.cumulative), z)
        bands: dict[str, Any] = {
            "survival": np.exp([-found.cumulative, -high, -low]),
            "cumulative_hazard": (found.cumulative, low, high),
        }
        if found.hazard is not None:
            bands["hazard"] = (found.hazard[0], *log_band(*found.hazard, z))
        ends = ("", "_lower", "_upper")
        variables = {name + end: v for name, band in bands.items() for end, v in zip(ends, band, strict=True)}
        variables["cumulative_hazard_se"] = found.se
        variables |= self._by_cause(dims[-1].labels.to_numpy(), at, people, extrapolate, z)
        return dataset(variables, dims, {"level": level})

    @public
    def restricted_mean(
        self,
        horizon: float,
        *,
        at: At | None = None,
        average_over: Frame | None = None,
        weights: str | None = None,
        level: float = 0.95,
        extrapolate: bool = False,
    ) -> xr.Dataset:
        """The mean time lived up to a horizon: from the first break for `fit`, and from time 0 for `cox`.

        Parameters
        ----------
        horizon : float
            The time at which to stop counting.
        at : dict or frame, optional
            Covariates, with a row for each curve; they become coordinates. By default, every combination of factors.
        average_over : frame, optional
            Records of people, whose curves are averaged. The columns of `at` are then set for all of them.
        weights : str, optional
            The column of `average_over` that says how many people each row stands for. By default, one.
        level : float, default 0.95
            The coverage of intervals.
        extrapolate : bool, default False
            Go on past the end of follow-up, where the result is otherwise NaN.

        Returns
        -------
        xarray.Dataset
            `estimate`, `se`, `lower` and `upper`, by curve or group.
        """
        if len(until := check_times(horizon)) > 1:
            raise ModelError("restricted_mean takes one horizon.")
        dims, mean, se = self._time_lived(until, at, Population.of(average_over, weights), extrapolate)
        reach, longest = critical_value(level) * se, max(until[0] - self._inner.curves.origin, 0)
        limits = {"lower": np.maximum(mean - reach, 0), "upper": np.minimum(mean + reach, longest)}
        return dataset({"estimate": mean, "se": se} | limits, dims, {"level": level})

    @public
    def quantile(self, q: float, *, at: At | None = None, level: float = 0.95, extrapolate: bool = False) -> xr.Dataset:
        """The time by which a share has died. Its limits are where the bands reach that share.

        Parameters
        ----------
        q : float
            The share, between 0 and 1.
        at : dict or frame, optional
            Covariates, with a row for each curve; they become coordinates. By default, every combination of factors.
        level : float, default 0.95
            The coverage of intervals.
        extrapolate : bool, default False
            Go on past the end of follow-up, where the result is otherwise NaN.

        Returns
        -------
        xarray.Dataset
            `estimate`, `lower` and `upper`, by curve or group. Each is NaN if it is not reached in follow-up.
        """
        if not 0 < q < 1:
            raise ModelError(f"q must be between 0 and 1, but is {q}.")
        dims, *values = self._inner.curves.crossings(float(-np.log1p(-q)), at, critical_value(level), extrapolate)
        return dataset(dict(zip(("estimate", "lower", "upper"), values, strict=True)), dims, {"level": level})

    @public
    def median(self, *, at: At | None = None, level: float = 0.95, extrapolate: bool = False) -> xr.Dataset:
        """The time by which half have died.

        Parameters
        ----------
        at : dict or frame, optional
            Covariates, with a row for each curve; they become coordinates. By default, every combination of factors.
        level : float, default 0.95
            The coverage of intervals.
        extrapolate : bool, default False
            Go on past the end of follow-up, where the result is otherwise NaN.

        Returns
        -------
        xarray.Dataset
            `estimate`, `lower` and `upper`, by curve or group. Each is NaN if it is not reached in follow-up.
        """
        return self.quantile(0.5, at=at, level=level, extrapolate=extrapolate)
