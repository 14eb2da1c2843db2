"""The result of `fit`."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.dimension import Dimension, dataset, labelled
from ipfsurv.errors import ModelError, check_choice
from ipfsurv.hazard.model import HazardModel
from ipfsurv.hazard.summary import summarise
from ipfsurv.hazard.u_terms import UTerms
from ipfsurv.results.curves import check_times
from ipfsurv.results.model_fit import ModelFit
from ipfsurv.results.summary import Summary
from ipfsurv.solvers import poisson
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import At, Deviate, Labels, Times

_OF_RECORDS = ("martingale", "cox-snell", "deviance", "pearson")


class HazardFit(ModelFit[HazardModel]):
    """A piecewise-exponential hazard model, as `fit` gives it. Costly results come on first use.

    What concerns cells, from `g2` to `u_terms`, raises ModelError after a fit to continuous covariates.
    """

    @property
    def method(self) -> str:
        """Either "ipf" or "newton"."""
        return self._inner.method

    @property
    def g2(self) -> float:
        """The deviance of the cells."""
        return self._inner.cell_fit.g2

    @property
    def pearson(self) -> float:
        """Pearson's χ² over the cells."""
        return self._inner.cell_fit.pearson

    @property
    def freeman_tukey(self) -> float:
        """The sum of squares of the Freeman-Tukey deviates."""
        return self._inner.cell_fit.freeman_tukey

    @property
    def df(self) -> int:
        """Cells with a positive fitted value, less the rank of the model on them."""
        return self._inner.cell_fit.df

    @property
    def df_nominal(self) -> int:
        """Cells with exposure, less the rank of the model on them."""
        return self._inner.cell_fit.df_nominal

    @property
    def p_value(self) -> float:
        """Of G²; NaN with no degrees of freedom."""
        return self._inner.cell_fit.p_value(self.g2)

    @property
    def pearson_p_value(self) -> float:
        """Of `pearson`, on `df`."""
        return self._inner.cell_fit.p_value(self.pearson)

    @property
    def freeman_tukey_p_value(self) -> float:
        """Of `freeman_tukey`, on `df`."""
        return self._inner.cell_fit.p_value(self.freeman_tukey)

    @property
    def dispersion(self) -> float:
        """The factor on every variance: 1, unless `dispersion=` was given."""
        return self._inner.dispersion

    @property
    def cube(self) -> xr.Dataset:
        """The deaths and exposure that were fitted."""
        return self._inner.cell_fit.data.cube()

    @property
    def expected(self) -> xr.DataArray:
        """The fitted deaths in each cell."""
        cells = self._inner.cell_fit
        return cells.data.on_grid(cells.solution.expected.copy(), 0.0, "expected")

    @property
    def hazard(self) -> xr.DataArray:
        """In each cell. Where there is no exposure: the model's hazard if the other cells determine it, else NaN."""
        return self._inner.cell_fit.hazard()

    @property
    def u_terms(self) -> UTerms:
        """The parts of the log hazard that sum to zero over each of their dimensions."""
        return UTerms(self._inner.cell_fit, self._inner.cell_estimate)

    def cells(self) -> pd.DataFrame:
        """The data and the fit in each cell that has exposure.

        Returns
        -------
        pandas.DataFrame
            `deaths`, `exposure`, `expected`, `hazard`, and the deviates `freeman_tukey`, `pearson` and `deviance`.
        """
        return self._inner.cell_fit.frame()

    @public
    def residuals(
        self,
        kind: Deviate | Literal["martingale", "cox-snell"] = "deviance",
        *,
        per: Literal["cell", "record"] | None = None,
    ) -> xr.DataArray | pd.Series:
        """Residuals of cells, or of records.

        Parameters
        ----------
        kind : {"deviance", "pearson", "freeman-tukey", "martingale", "cox-snell"}, default "deviance"
            The third is for cells only, and the last two for records, after a fit by Newton's method.
        per : {"cell", "record"}, optional
            By default, cells wherever the fit has them and the kind allows.

        Returns
        -------
        xarray.DataArray or pandas.Series
            Like the cube, with NaN where there is no exposure; or like the rows that were fitted.
        """
        check_choice("per", per, (None, "cell", "record"))
        check_choice("residual", kind, list(dict.fromkeys([*poisson.DEVIATES, *_OF_RECORDS])))
        if per is None:
            per = (
                "cell" if kind not in _OF_RECORDS or (kind in poisson.DEVIATES and self._inner.has_cells) else "record"
            )
        check_choice(f"per-{per} residual", kind, poisson.DEVIATES if per == "cell" else _OF_RECORDS)
        if per == "record":
            return self._inner.record_residuals(kind)
        cells = self._inner.cell_fit
        return cells.data.on_grid(cells.deviates(kind), np.nan, kind)

    @public
    def restricted_mean(
        self, horizon: float, *, at: At | None = None, level: float = 0.95, extrapolate: bool = False
    ) -> xr.Dataset:
        """The mean time lived from the first break up to a horizon.

        Parameters
        ----------
        horizon : float
            The time at which to stop counting.
        at : dict or frame, optional
            Covariates, with one row for each curve. By default, every combination of the factors.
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
        hazard = self._inner.curves.continued(until[0]) if extrapolate else self._inner.curves
        dims, mean, se = hazard.restricted_mean(until, at, extrapolate)
        reach, longest = critical_value(level) * se, max(until[0] - hazard.intervals.starts[0], 0)
        limits = {"lower": np.maximum(mean - reach, 0), "upper": np.minimum(mean + reach, longest)}
        return dataset({"estimate": mean, "se": se} | limits, dims, {"level": level})

    @public
    def cumulative_incidence(
        self, times: Times | None = None, *, at: At | None = None, extrapolate: bool = False
    ) -> xr.DataArray:
        """The chance of having died of each competing cause.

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
            By curve or group, then cause, then time.
        """
        hazard = self._inner.curves
        if hazard.cause is None:
            raise ModelError("Cumulative incidence needs competing causes. Tabulate or fit with cause=.")
        values = hazard.change_times if times is None else check_times(times)
        continued = hazard.continued(values.max()) if extrapolate else hazard
        dims, incidence = continued.incidence(values, at, extrapolate)
        dims = [*dims, hazard.cause, Dimension(hazard.time_name, pd.Index(values))]
        return labelled(incidence, dims, "cumulative_incidence")

    @public
    def summary(self, *, reference: Labels | None = None, level: float = 0.95) -> Summary:
        """What printing the fit shows, with a choice of reference levels and coverage.

        Parameters
        ----------
        reference : dict, optional
            The reference level of any factor, as {"donor": "LRD"}. By default, its first level with data.
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        return summarise(self._inner, reference, level)
