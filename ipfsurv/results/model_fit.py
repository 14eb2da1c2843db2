"""What users can ask of any regression: coefficients, ratios, information criteria and curves."""

from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.dimension import Dimension, check_dimension_names, dataset, labelled
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import ModelError
from ipfsurv.results import coefficients as named
from ipfsurv.results.curves import check_times, log_band
from ipfsurv.results.protocols import Accumulated, FittedModel, WithInternals
from ipfsurv.results.ratios import hazard_ratios, is_one_row
from ipfsurv.solvers.arrays import divide
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import At, Labels, Status, Times

Model = TypeVar("Model", bound=FittedModel, covariant=True)


class ModelFit(WithInternals[Model]):
    """What the results of `fit` and of `cox` have in common. Costly results come on first use."""

    @property
    def model(self) -> str:
        """The formula."""
        return self._inner.text

    @property
    def status(self) -> Status:
        """How the fit ended. "boundary", "aliased" and "infinite" come with a warning that names the cause."""
        return cast(Status, self._inner.status)

    @property
    def converged(self) -> bool:
        """Whether every margin, or the score, is within tolerance. True also of a limit with cells fitted as zero."""
        return self._inner.converged

    @property
    def iterations(self) -> int:
        """Sweeps of IPF, or steps of Newton's method."""
        return self._inner.iterations

    @property
    def loglik(self) -> float:
        """For `fit`, Σ deaths × log hazard − expected deaths; for `cox`, the log partial likelihood."""
        return self._inner.loglik

    @property
    def deaths(self) -> float:
        """The deaths in the fit, weighted."""
        return self._inner.deaths

    @property
    def n_parameters(self) -> int:
        """The rank of the model, counting parameters that are infinite."""
        return self._inner.n_parameters

    @property
    def aic(self) -> float:
        """−2 log L + 2 × parameters."""
        return self._inner.aic

    @property
    def bic(self) -> float:
        """−2 log L + log(deaths) × parameters."""
        return self._inner.bic

    @property
    def ledger(self) -> pd.DataFrame:
        """The rows, deaths and time that came in, that are in the fit, and that were left out, by reason."""
        return self._inner.ledger.frame("in the fit")

    @property
    def aliased(self) -> tuple[str, ...]:
        """Coefficients of columns that are constant, or that the columns before them determine."""
        return named.aliased_names(self._inner)

    @property
    def infinite(self) -> tuple[str, ...]:
        """Coefficients along which the likelihood keeps rising."""
        return named.infinite_names(self._inner)

    @property
    def not_estimable(self) -> tuple[str, ...]:
        """Other coefficients that the data do not determine."""
        return named.not_estimable_names(self._inner)

    @public
    def coefficients(self, *, reference: Labels | None = None, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, with tests and intervals.

        Parameters
        ----------
        reference : dict, optional
            The reference level of any factor, as {"donor": "LRD"}. By default, its first level with data.
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        pandas.DataFrame
            By name: `estimate` and `se` on the log scale, `z`, `p_value`, and the `ratio` with its limits `lower` and
            `upper`. An estimate is ±inf if it is infinite, and NaN if the data do not determine it.
        """
        return named.coefficient_table(self._inner, reference, level)

    @public
    def covariance(self, *, reference: Labels | None = None) -> pd.DataFrame:
        """The covariance of the coefficients.

        Parameters
        ----------
        reference : dict, optional
            The reference level of any factor, as {"donor": "LRD"}. By default, its first level with data.

        Returns
        -------
        pandas.DataFrame
            By name, both ways. It is NaN for a coefficient that has no standard error.
        """
        model = self._inner
        check_size({"rows": model.n_parameters, "columns": model.n_parameters}, "Use coefficients(): the covariance")
        contrasts = model.against(reference)
        known = np.isfinite(model.errors(contrasts.matrix, model.values(contrasts)))
        matrix = np.where(np.outer(known, known), model.estimate.covariance(contrasts.matrix), np.nan)
        return pd.DataFrame(matrix, contrasts.names, contrasts.names)

    @public
    def hazard_ratio(self, cell: At, against: At, *, level: float = 0.95) -> pd.Series | pd.DataFrame:
        """The ratio of the hazard at some covariates to that at others.

        Parameters
        ----------
        cell : dict or frame
            A level or value for each covariate that differs, and for each that interacts with those.
        against : dict or frame
            The same covariates, for the denominator: one row, or one for each row of `cell`.
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `estimate` and `se` on the log scale, `z`, `p_value`, and the `ratio` with its limits `lower` and `upper`. A
            frame or lists on either side give a row of these for each row. A ratio that the data do not determine is
            NaN.
        """
        table = hazard_ratios(self._inner, cell, against, level)
        return table.iloc[0].rename("hazard ratio") if is_one_row(cell) and is_one_row(against) else table

    def _evaluate(
        self, times: Times | None, at: At | None, extrapolate: bool, errors: bool
    ) -> tuple[Accumulated, list[Dimension]]:
        source = self._inner.curves
        values = source.change_times if times is None else check_times(times)
        found = source.accumulate(values, at, extrapolate, errors)
        check_dimension_names(dims := [*found.dims, Dimension(source.time_name, pd.Index(values))])
        return found, dims

    @public
    def cumulative_hazard(
        self, times: Times | None = None, *, at: At | None = None, extrapolate: bool = False
    ) -> xr.DataArray:
        """The hazard, summed from the start of follow-up.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which the hazard changes.
        at : dict or frame, optional
            Covariates, with one row for each curve. By default, every combination of the factors.
        extrapolate : bool, default False
            Go on past the end of follow-up, where the result is otherwise NaN.

        Returns
        -------
        xarray.DataArray
            The cumulative hazard, by curve or group, and then time.
        """
        found, dims = self._evaluate(times, at, extrapolate, False)
        return labelled(found.cumulative, dims, "cumulative_hazard")

    @public
    def survival(self, times: Times | None = None, *, at: At | None = None, extrapolate: bool = False) -> xr.DataArray:
        """The chance of surviving each time.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which the hazard changes.
        at : dict or frame, optional
            Covariates, with one row for each curve. By default, every combination of the factors.
        extrapolate : bool, default False
            Go on past the end of follow-up, where the result is otherwise NaN.

        Returns
        -------
        xarray.DataArray
            Survival, by curve or group, and then time.
        """
        found, dims = self._evaluate(times, at, extrapolate, False)
        return labelled(np.exp(-found.cumulative), dims, "survival")

    @public
    def curves(
        self, times: Times | None = None, *, at: At | None = None, level: float = 0.95, extrapolate: bool = False
    ) -> xr.Dataset:
        """Survival, cumulative hazard and hazard, with bands.

        The bands are pointwise, and symmetric in the logarithm of the hazard or cumulative hazard.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which the hazard changes.
        at : dict or frame, optional
            Covariates, with one row for each curve. By default, every combination of the factors.
        level : float, default 0.95
            The coverage of intervals.
        extrapolate : bool, default False
            Go on past the end of follow-up, where the result is otherwise NaN.

        Returns
        -------
        xarray.Dataset
            `survival`, `cumulative_hazard` and, where there is one, `hazard`, each with `_lower` and `_upper`; and
            `cumulative_hazard_se`.
        """
        z = critical_value(level)
        found, dims = self._evaluate(times, at, extrapolate, True)
        low, high = log_band(found.cumulative, divide(found.se, found.cumulative), z)
        bands: dict[str, Any] = {
            "survival": np.exp([-found.cumulative, -high, -low]),
            "cumulative_hazard": (found.cumulative, low, high),
        }
        if found.hazard is not None:
            bands["hazard"] = (found.hazard[0], *log_band(*found.hazard, z))
        ends = ("", "_lower", "_upper")
        variables = {name + end: v for name, band in bands.items() for end, v in zip(ends, band, strict=True)}
        return dataset(variables | {"cumulative_hazard_se": found.se}, dims, {"level": level})

    @public
    def quantile(self, q: float, *, at: At | None = None, level: float = 0.95, extrapolate: bool = False) -> xr.Dataset:
        """The time by which a share has died. Its limits are where the bands reach that share.

        Parameters
        ----------
        q : float
            The share, between 0 and 1.
        at : dict or frame, optional
            Covariates, with one row for each curve. By default, every combination of the factors.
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
            Covariates, with one row for each curve. By default, every combination of the factors.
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
