"""`life_table`: from hazards to survivors and life expectancy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.actuarial.experience import Experience
from ipfsurv.actuarial.separation import separation_factors
from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.arguments import public
from ipfsurv.cube.dimension import Dimension, dataset
from ipfsurv.cube.schema import check_time_at_risk
from ipfsurv.errors import DataError, EstimateWarning, ModelError, SizeError, plural, show, warn
from ipfsurv.hazard.piecewise import mean_survival
from ipfsurv.hazard.result import HazardFit
from ipfsurv.results.curves import log_band
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.distributions import critical_value

MAX_INTERVALS = 2000
"""The gradient behind the limits has the square of this many entries."""
_THIN_TAIL = 0.01
"""The share of a group's exposure that may lie beyond an empty interval, for that to count as the end of the data."""


@public
def life_table(
    source: xr.Dataset | HazardFit | Smoothed,
    *,
    radix: float = 100_000,
    start: float | None = None,
    method: Literal["constant", "uniform"] = "constant",
    infant: Literal["andreev-kingkade", "coale-demeny"] | None = None,
    sex: Literal["female", "male"] | None = None,
    ax: float | Sequence[float] | Mapping[float, float] | pd.Series | xr.DataArray | None = None,
    open_last: bool = False,
    time: str | None = None,
    level: float | None = 0.95,
) -> xr.Dataset:
    """Make a life table for every group of a cube, a fit or a smoothed surface.

    Parameters
    ----------
    source : cube, HazardFit or Smoothed
        A cube, or a result of `fit` or `smooth`.
    radix : float, default 100000
        `lx` at the first age.
    start : float, optional
        The first age. By default, that of the data.
    method : {"constant", "uniform"}, default "constant"
        Within an interval, a constant hazard or uniform deaths.
    infant : {"andreev-kingkade", "coale-demeny"}, optional
        A rule for `ax` at age 0.
    sex : {"female", "male"}, optional
        For that rule, if no coordinate gives it.
    ax : dict, list or DataArray, optional
        Your own mean times lived in an interval by those who die in it: by age, for every interval, or labelled.
    open_last : bool, default False
        Treat the last interval as open. If it is closed, `ex` is partial, and is labelled so.
    time : str, optional
        The dimension of age or time, if the cube has several.
    level : float, default 0.95
        The coverage of the limits, which are by the delta method. None leaves them out.

    Returns
    -------
    xarray.Dataset
        `mx`, `qx`, `px`, `ax`, `lx`, `dx`, `Lx`, `Tx` and `ex`, with limits for `lx` and `ex`.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> import pandas as pd
    >>> table = pd.DataFrame({"age": ["0-59", "60+"], "deaths": [2, 50], "years": [1000, 1000]})
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="years", time="age")
    >>> ips.life_table(cube)["ex"].values.round(1)
    array([74.3, 20. ])
    """
    if not 0 < radix < np.inf:
        raise ModelError(f"radix must be a positive number, but is {radix}.")
    data = Experience.of(source, time).starting_at(start)
    check_time_at_risk(data.kind, "A life table")
    if open_last:
        span = replace(data.intervals, ends=np.append(data.intervals.ends[:-1], np.inf))
        data = replace(data, time=Dimension.spanning(span, "time"))
    mx, pooled = _usable_hazards(data)
    if (unused := (data.expected > 0) & np.isnan(mx)).any():
        warn(
            f"Left out {plural(data.expected[unused].sum(), 'death')} where exposure runs out, at {data.name(unused)}."
        )
    steps = _Steps.of(data, mx, separation_factors(data, source, method, infant, sex, ax))
    known = ~np.isnan(mx)
    with np.errstate(invalid="ignore"):
        before = np.cumsum(np.pad(steps.force[:, :-1], ((0, 0), (1, 0))), axis=1)
    lx, px, ex = radix * np.exp(-before), np.exp(-steps.force), np.zeros((len(mx), len(data.time) + 1))
    for age in reversed(range(len(data.time))):
        ex[:, age] = np.where(known[:, age], steps.lived[:, age] + px[:, age] * ex[:, age + 1], 0)
    ahead, ex, qx = ex[:, 1:], np.where(known, ex[:, :-1], np.nan), -np.expm1(-steps.force)
    columns = {"mx": mx, "qx": qx, "px": px, "ax": steps.ax, "lx": lx, "dx": lx * qx, "Lx": lx * steps.lived}
    columns |= {"Tx": lx * ex, "ex": ex}
    if level is not None:
        z = critical_value(level)
        force_se, ex_se = _errors(data, steps, before, ahead, pooled)
        low, high = log_band(before, divide(force_se, before), z)
        columns |= {"lx_lower": radix * np.exp(-high), "lx_upper": radix * np.exp(-low), "ex_se": ex_se + 0 * ex}
        columns |= {"ex_lower": np.maximum(ex - z * ex_se, 0), "ex_upper": ex + z * ex_se}
    end = data.intervals.ends[-1]
    meaning = (
        "life expectancy"
        if end == np.inf
        else f"partial life expectancy: time lived before {data.time.name} {show(end)}"
    )
    attrs = {"radix": radix, "method": method, "partial": int(end < np.inf), "ex": meaning}
    table = dataset(columns | ({"pooled": pooled} if pooled.any() else {}), data.dims, attrs)
    table["ex"].attrs.update(long_name=meaning, partial=attrs["partial"])
    return table


def _usable_hazards(data: Experience) -> tuple[Floats, Mask]:
    """Hazards where the data peter out: an open table is closed with one pooled rate, and a closed one stops."""
    ages, unknown = np.arange(len(data.time)), ~np.isfinite(data.hazard)
    first_gap = np.where(unknown.any(axis=1), unknown.argmax(axis=1), len(ages))[:, None]
    stranded = (data.exposure * (ages >= first_gap)).sum(axis=1) > _THIN_TAIL * data.exposure.sum(axis=1)
    empty = np.asarray(unknown.all(axis=1))
    if stranded.any():
        raise DataError(
            f"There is no exposure at {data.name((ages == first_gap) & stranded[:, None])}, and a life table cannot "
            "cross a gap. Start later (start=), merge intervals with collapse, or fill the gap with smooth."
        )
    if data.intervals.ends[-1] < np.inf:
        if unknown.any():
            message = f"Exposure runs out at {data.name(ages == first_gap)}: from there the table is NaN, and ex stops."
            warn(message, EstimateWarning)
        return np.where(ages >= first_gap, np.nan, data.hazard), np.zeros(unknown.shape, bool)
    dying = np.nan_to_num(data.hazard) > 0
    if (immortal := ~dying.any(axis=1) & ~empty).any():
        raise DataError(
            f"Nobody dies from {data.name((ages == 0) & immortal[:, None])} on, so life expectancy has no finite "
            "estimate. Merge that group with another, or close the last interval."
        )
    last_dying = len(ages) - 1 - ((data.expected > 0) & ~unknown)[:, ::-1].argmax(axis=1)[:, None]
    pooled = (ages >= np.minimum(first_gap, last_dying)) & (unknown.any(axis=1, keepdims=True) | ~dying[:, -1:])
    rate = divide((data.expected * pooled).sum(axis=1), (data.exposure * pooled).sum(axis=1), np.nan)
    if (mended := pooled & ~empty[:, None]).any():
        warn(
            f"In {plural(int(mended[:, -1].sum()), 'table')} the oldest ages lack exposure or deaths, so they share "
            f"one rate, from {data.name(np.diff(mended, prepend=False))}. The variable `pooled` marks them.",
            EstimateWarning,
        )
    if empty.any():
        warn(f"There is no exposure from {data.name((ages == 0) & empty[:, None])} on: NaN.", EstimateWarning)
    return np.where(pooled, rate[:, None], data.hazard), mended


@dataclass(frozen=True)
class _Steps:
    """For someone alive at an interval's start: −log survival, the time lived in it, and their slopes by mx."""

    force: Floats
    lived: Floats
    ax: Floats
    force_slope: Floats
    lived_slope: Floats

    @classmethod
    def of(cls, data: Experience, mx: Floats, ax: Floats) -> "_Steps":
        if (too_high := ax * mx >= 1).any():
            warn(
                f"With this ax, qx would reach 1 at {data.name(too_high)}. The hazard is constant there instead.",
                EstimateWarning,
            )
        given, is_open = ~np.isnan(ax) & ~too_high, np.isinf(data.intervals.widths)
        n, ax = np.where(is_open, 1, data.intervals.widths), np.where(given, ax, 0)
        mean, slope = mean_survival(n * mx)
        spread = 1 + (n - ax) * mx
        stated = [
            np.log(spread) - np.log1p(-ax * mx),
            n / spread,
            ax,
            n / spread / (1 - ax * mx),
            -n * (n - ax) / spread**2,
        ]
        constant = [n * mx, n * mean, -n * slope / mean, n, n * n * slope]
        last: list[Any] = [np.inf, divide(1, mx), divide(1, mx), 0, -divide(1, mx**2)]
        parts = zip(last, stated, constant, strict=True)
        return cls(*(np.where(is_open, a, np.where(given, b, c)) + 0 * mx for a, b, c in parts))


def _errors(data: Experience, steps: _Steps, before: Floats, ahead: Floats, pooled: Mask) -> tuple[Floats, Floats]:
    """Standard errors of the cumulative force of mortality before each age, and of ex."""
    count = len(data.time)
    if count > MAX_INTERVALS:
        raise SizeError(f"Limits take up to {MAX_INTERVALS:,} intervals, not {count:,}. Pass level=None, or collapse.")
    later = np.triu(np.ones((count, count), bool))
    gain = steps.lived_slope - np.exp(-steps.force) * steps.force_slope * ahead
    out = np.empty((len(before), 2 * count))
    for group, shared in enumerate(pooled):
        reach = np.exp(np.where(later, before[group, :, None] - before[group], -np.inf))
        gradient = np.nan_to_num(np.vstack([~later * steps.force_slope[group], reach * gain[group]]))
        weights = data.exposure[group, shared]
        gradient[:, shared] = np.outer(gradient[:, shared].sum(axis=1), divide(weights, weights.sum()))
        out[group] = data.errors(group, gradient)
    return out[:, :count], out[:, count:]
