"""Restricted mean survival times, and their differences between groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.cube.dimension import dataset
from ipfsurv.errors import ModelError
from ipfsurv.nonparametric.groups import Groups
from ipfsurv.results.curves import check_times
from ipfsurv.solvers.arrays import divide
from ipfsurv.solvers.distributions import critical_value, two_sided
from ipfsurv.solvers.nonparametric.product_limit import RestrictedMean
from ipfsurv.wording import option_of

_UNKNOWN = RestrictedMean(np.nan, np.nan)


def _one_horizon(horizon: Any) -> float:
    if len(times := check_times(horizon)) > 1 or times[0] < 0:
        raise ModelError(f"A restricted mean takes one horizon, which cannot be negative, but found {horizon!r}.")
    return float(times[0])


def _means(groups: Groups, horizon: float) -> list[RestrictedMean]:
    known = groups.curves.keys() - groups.ending_before(horizon).keys()
    return [groups.curves[i].restricted_mean(horizon) if i in known else _UNKNOWN for i in range(groups.size)]


def restricted_means(groups: Groups, horizon: Any, level: float) -> xr.Dataset:
    z, until = critical_value(level), _one_horizon(horizon)
    means = _means(groups, until)
    estimate, se = np.array([mean.estimate for mean in means]), np.sqrt([mean.variance for mean in means])
    earliest = min(0.0, groups.rows.exit.min())
    limits = {"lower": np.maximum(estimate - z * se, earliest), "upper": np.minimum(estimate + z * se, until)}
    return dataset({"estimate": estimate, "se": se} | limits, groups.dims, {"level": level})


def mean_differences(groups: Groups, horizon: Any, reference: Mapping[str, Any], level: float) -> xr.Dataset:
    if len(groups.curves) < 2:
        raise ModelError(
            "A difference needs two groups or more. Name the columns that make them with "
            f"{option_of('kaplan_meier', 'by')}."
        )
    critical, place = critical_value(level), groups.place_of(reference)
    if place is None:
        raise ModelError(f"There are no records in the reference group {dict(reference)}. Choose another.")
    means = _means(groups, _one_horizon(horizon))
    base = means[place]
    estimate = np.array([mean.estimate - base.estimate for mean in means])
    variance = np.array([mean.variance + base.variance - 2 * mean.covariance(base) for mean in means])
    variance[place] *= 0
    se = np.sqrt(np.maximum(variance, 0))
    z = divide(estimate, se, np.nan)
    variables = {"estimate": estimate, "se": se, "lower": estimate - critical * se, "upper": estimate + critical * se}
    attrs = {"level": level, "reference": groups.named([place])}
    return dataset(variables | {"z": z, "p_value": two_sided(z)}, groups.dims, attrs)
