"""The result of `kaplan_meier`."""

import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.dimension import labelled
from ipfsurv.labels.names import as_names
from ipfsurv.nonparametric import curves as laid_out
from ipfsurv.nonparametric.groups import Groups
from ipfsurv.nonparametric.log_rank import LogRankTest, log_rank
from ipfsurv.nonparametric.means import mean_differences, restricted_means
from ipfsurv.nonparametric.summary import summarise
from ipfsurv.results.protocols import WithInternals
from ipfsurv.results.summary import Summary
from ipfsurv.types import Labels, Names, Times


class KaplanMeier(WithInternals[Groups]):
    """Product-limit curves by group, as `kaplan_meier` gives them.

    Past a group's last exit its curves are NaN, with a warning, unless its survival has reached 0.
    """

    @property
    def deaths(self) -> float:
        """The deaths in the curves, weighted."""
        return self._inner.ledger.kept[1]

    @property
    def ledger(self) -> pd.DataFrame:
        """The rows, deaths and time that came in, that are in the curves, and that were left out, by reason."""
        return self._inner.ledger.frame("in the curves")

    @public
    def survival(self, times: Times | None = None) -> xr.DataArray:
        """The chance of surviving each time.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which someone dies.

        Returns
        -------
        xarray.DataArray
            By group, and then time.
        """
        groups, time = self._inner, self._inner.time_dimension(times)
        return labelled(groups.at_times(lambda curve: [curve.survival], 1, time), [*groups.dims, time], "survival")

    @public
    def cumulative_hazard(self, times: Times | None = None) -> xr.DataArray:
        """The Nelson-Aalen estimate: the sum of deaths / number at risk.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which someone dies.

        Returns
        -------
        xarray.DataArray
            By group, and then time.
        """
        groups, time = self._inner, self._inner.time_dimension(times)
        values = groups.at_times(lambda curve: [curve.cumulative_hazard], 1, time)
        return labelled(values, [*groups.dims, time], "cumulative_hazard")

    @public
    def cumulative_incidence(self, times: Times | None = None) -> xr.DataArray:
        """The Aalen-Johansen estimate of the chance of having died of each competing cause.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which someone dies.

        Returns
        -------
        xarray.DataArray
            By group, then cause, then time. `curves` has its errors and bands.
        """
        return laid_out.incidence(self._inner, times)

    @public
    def at_risk(self, times: Times | None = None) -> xr.DataArray:
        """The weighted number who entered before each time, and leave at it or later.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which someone dies.

        Returns
        -------
        xarray.DataArray
            By group, and then time. Those who enter at time 0 are at risk at time 0.
        """
        groups, time = self._inner, self._inner.time_dimension(times)
        values = groups.each(lambda curve: curve.table.at_risk_at(time.labels.to_numpy()), [len(time)], absent=0.0)
        return labelled(values, [*groups.dims, time], "at_risk")

    @public
    def curves(self, times: Times | None = None, *, level: float = 0.95) -> xr.Dataset:
        """Survival, cumulative hazard and any cumulative incidence, with errors and pointwise bands.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which someone dies.
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        xarray.Dataset
            `survival`, `cumulative_hazard` and, with causes, `cumulative_incidence`; each also with `_se`, `_lower` and
            `_upper`. Bands are symmetric in log(−log) of a chance, and in the logarithm of the cumulative hazard.
        """
        return laid_out.with_bands(self._inner, times, level)

    @public
    def table(self, times: Times | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The curves as one long table, which stays small however many groups there are.

        Parameters
        ----------
        times : number or list, optional
            By default, each group's own death times.
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        pandas.DataFrame
            By group and time: `at_risk`, `deaths_so_far`, and the variables of `curves`, with a column for each cause.
        """
        return laid_out.long_table(self._inner, times, level)

    @public
    def mean_events(self, times: Times | None = None, *, level: float = 0.95) -> xr.Dataset:
        """The mean number of recurrent events by each time, for someone who is followed until then.

        It needs a row for each spell between events, on one clock, and `cluster` to name the person.

        Parameters
        ----------
        times : number or list, optional
            By default, every time at which someone dies.
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        xarray.Dataset
            `estimate`, its robust `se`, `lower` and `upper`, by group and then time.
        """
        return laid_out.mean_events(self._inner, times, level)

    @public
    def quantile(self, q: float, *, level: float = 0.95) -> xr.Dataset:
        """The time by which a share has died. Its limits are where the bands reach that share.

        Where a curve sits exactly on the share, the answer is the middle of that flat stretch.

        Parameters
        ----------
        q : float
            The share, between 0 and 1.
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        xarray.Dataset
            `estimate`, `lower` and `upper`, by group. Each is NaN if it is not reached in follow-up.
        """
        return laid_out.quantiles(self._inner, q, level)

    @public
    def median(self, *, level: float = 0.95) -> xr.Dataset:
        """The time by which half have died.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        xarray.Dataset
            `estimate`, `lower` and `upper`, by group. Each is NaN if it is not reached in follow-up.
        """
        return self.quantile(0.5, level=level)

    @public
    def restricted_mean(self, horizon: float, *, level: float = 0.95) -> xr.Dataset:
        """The area under the survival curve, from time 0 to a horizon.

        Parameters
        ----------
        horizon : float
            The time at which to stop counting.
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        xarray.Dataset
            `estimate`, `se`, `lower` and `upper`, by group.
        """
        return restricted_means(self._inner, horizon, level)

    @public
    def restricted_mean_difference(
        self, horizon: float, *, reference: Labels | None = None, level: float = 0.95
    ) -> xr.Dataset:
        """Each group's restricted mean, less that of one reference group.

        Parameters
        ----------
        horizon : float
            The time at which to stop counting.
        reference : dict, optional
            The reference group's level of any column of `by`, as {"arm": "placebo"}. By default, its first with data.
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        xarray.Dataset
            `estimate`, `se`, `lower`, `upper`, `z` and `p_value`, by group. Errors allow for clusters that span groups.
        """
        return mean_differences(self._inner, horizon, {} if reference is None else reference, level)

    @public
    def log_rank(self, rho: float = 0, strata: Names | None = None) -> LogRankTest:
        """Test whether the groups share one hazard of death from any cause.

        With clusters, or weights that are not whole, the variance is robust: it is the robust score test of a Cox
        model of the groups, with Breslow's ties.

        Parameters
        ----------
        rho : float, default 0
            Each death is weighted by the pooled survival just before it, to this power. 1 is Peto and Peto's test.
        strata : str or list, optional
            Any columns of the records, within whose levels to compare. Those in `by` are then not compared.

        Returns
        -------
        LogRankTest
            Its `statistic`, `df` and `p_value`, and the deaths `observed` and `expected` in each group.
        """
        return log_rank(self._inner, rho, [] if strata is None else list(dict.fromkeys(as_names(strata))))

    @public
    def summary(self, *, level: float = 0.95) -> Summary:
        """What printing the estimate shows, with a choice of coverage.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of intervals.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        return self._with_assumptions(summarise(self._inner, self.median(level=level), level))
