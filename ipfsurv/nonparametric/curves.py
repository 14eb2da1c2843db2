"""The groups' curves at chosen times, with bands, and the times at which they reach a level."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import dataset, labelled
from ipfsurv.errors import ModelError
from ipfsurv.nonparametric.groups import Groups, index_of, levels_at
from ipfsurv.results.curves import log_band, log_log_band
from ipfsurv.solvers.arrays import Floats, blocks, divide
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.solvers.nonparametric.product_limit import ProductLimit, has_passed
from ipfsurv.wording import either, option, option_of

_BAND_BLOCK = 1 << 14
"""Death times whose bands are made at once. A quantile needs none beyond where the upper band has passed its level."""


def incidence(groups: Groups, times: Any) -> xr.DataArray:
    if groups.cause is None:
        raise ModelError(
            "Cumulative incidence needs competing causes. "
            f"{either('Give kaplan_meier their column', 'Give their column')} as {option('cause')}."
        )
    time, causes = groups.time_dimension(times), range(len(groups.cause))
    values = groups.at_times(lambda curve: [curve.incidence(cause) for cause in causes], len(causes), time)
    return labelled(values, [*groups.dims, groups.cause, time], "cumulative_incidence")


def _estimates(curve: ProductLimit, causes: range) -> list[Floats]:
    overall = [curve.survival, curve.survival_se, curve.cumulative_hazard, curve.cumulative_hazard_se]
    return [*overall, *map(curve.incidence, causes), *map(curve.incidence_se, causes)]


def _survival_band(survival: Floats, se: Floats, z: float) -> tuple[Floats, Floats]:
    """That everyone in a sample has died puts no limits on survival."""
    lower, upper = log_log_band(survival, se, z)
    unknown = (survival == 0) | np.isnan(se)
    lower[unknown] = upper[unknown] = np.nan
    return lower, upper


def _banded(estimates: Floats, z: float) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """From `_estimates` along the first axis: the variables of all deaths, and those that have causes first."""
    survival, survival_se, hazard, hazard_se = estimates[:4]
    chance, se = np.split(estimates[4:], 2)
    overall = _named("survival", survival, survival_se, *_survival_band(survival, survival_se, z))
    overall |= _named("cumulative_hazard", hazard, hazard_se, *log_band(hazard, divide(hazard_se, hazard), z))
    return overall, _named("cumulative_incidence", chance, se, *log_log_band(chance, se, z))


def _named(name: str, *arrays: Floats) -> dict[str, Floats]:
    return {name + ending: values for ending, values in zip(("", "_se", "_lower", "_upper"), arrays, strict=True)}


def _causes(groups: Groups) -> range:
    return range(0 if groups.cause is None else len(groups.cause))


def with_bands(groups: Groups, times: Any, level: float) -> xr.Dataset:
    z, time, causes = critical_value(level), groups.time_dimension(times), _causes(groups)
    found = groups.at_times(lambda curve: _estimates(curve, causes), 4 + 2 * len(causes), time)
    overall, by_cause = _banded(found.swapaxes(0, 1), z)
    variables: dict[str, Any] = dict(overall)
    if groups.cause is not None:
        dims = [*groups.dims, groups.cause, time]
        variables |= {name: labelled(values.swapaxes(0, 1), dims) for name, values in by_cause.items()}
    return dataset(variables, [*groups.dims, time], {"level": level})


def long_table(groups: Groups, times: Any, level: float) -> pd.DataFrame:
    """Each group at the same times or, by default, at its own death times, which needs no grid."""
    z, causes, curves = critical_value(level), _causes(groups), groups.curves.values()
    if times is None:
        own_times = [curve.table.times for curve in curves]
        estimates = np.hstack([np.array(_estimates(curve, causes))[:, 1:] for curve in curves])
    else:
        time = groups.time_dimension(times)
        own_times = [time.labels.to_numpy()] * len(curves)
        found = groups.at_times(lambda curve: _estimates(curve, causes), 4 + 2 * len(causes), time)
        estimates = np.hstack(list(found[list(groups.curves)]))
    tables = [(curve.table, each) for curve, each in zip(curves, own_times, strict=True)]
    columns = {
        "at_risk": np.concatenate([table.at_risk_at(each) for table, each in tables]),
        "deaths_so_far": np.concatenate([table.deaths_by(each) for table, each in tables]),
    }
    overall, by_cause = _banded(estimates, z)
    columns |= overall
    for cause in causes:
        label = groups.causes[0].names()[cause]
        columns |= {f"{name}[{label}]": values[cause] for name, values in by_cause.items()}
    places = np.repeat(list(groups.curves), [len(each) for each in own_times])
    levels = [*levels_at(groups.dims, places), pd.Index(np.concatenate(own_times), name=groups.time_name)]
    return pd.DataFrame(columns, index_of(levels))


def mean_events(groups: Groups, times: Any, level: float) -> xr.Dataset:
    rows = groups.rows
    if rows.clusters is None:
        raise ModelError(
            "The mean number of events needs to know whose they are. Name that column with "
            f"{option_of('kaplan_meier', 'cluster')}."
        )
    if (rows.entry is None or np.all(rows.entry == -np.inf)) and np.bincount(rows.clusters).max() > 1:
        raise ModelError(
            "Every row starts at time 0, so a person's spells do not follow one another. Give each one's start as "
            f"{option_of('kaplan_meier', 'entry')} and, with dates, the person's own start as "
            f"{option_of('kaplan_meier', 'origin')}."
        )
    z, time = critical_value(level), groups.time_dimension(times)
    found = groups.at_times(
        lambda curve: [curve.cumulative_hazard, curve.cumulative_hazard_se], 2, time, final_at_zero=False
    )
    mean, se = found.swapaxes(0, 1)
    lower, upper = log_band(mean, divide(se, mean), z)
    return dataset({"estimate": mean, "se": se, "lower": lower, "upper": upper}, [*groups.dims, time], {"level": level})


def quantiles(groups: Groups, q: float, level: float) -> xr.Dataset:
    if not 0 < q < 1:
        raise ModelError(f"{either('q', '--quantiles')} must be between 0 and 1, but is {q}.")
    z = critical_value(level)

    def crossings(curve: ProductLimit) -> list[float]:
        lower, upper = np.empty((2, len(curve.survival)))
        for part in blocks(len(upper), _BAND_BLOCK):
            lower[part], upper[part] = _survival_band(curve.survival[part], curve.survival_se[part], z)
            if has_passed(upper[part], 1 - q).any():
                break
        known = slice(part.stop)
        return [curve.falls_to(values[known], 1 - q) for values in (curve.survival, lower, upper)]

    estimate, lower, upper = groups.each(crossings, [3]).T
    return dataset({"estimate": estimate, "lower": lower, "upper": upper}, groups.dims, {"level": level})
