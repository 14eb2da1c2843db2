"""The variables of a life table, and the labels that say what they mean."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ipfsurv.actuarial.experience import Experience
from ipfsurv.actuarial.steps import Steps
from ipfsurv.actuarial.thin_data import Failures, first_where
from ipfsurv.cube.dimension import labelled
from ipfsurv.errors import show
from ipfsurv.results.curves import log_band
from ipfsurv.solvers.arrays import Floats, Mask, divide
from ipfsurv.solvers.distributions import critical_value


def main_columns(steps: Steps, radix: float, lost: Mask) -> dict[str, Floats]:
    lx, qx = np.where(lost[:, None], np.nan, radix * np.exp(-steps.before)), steps.qx.copy()
    if steps.is_open:  # all die there, whether or not its rate is known
        qx[lx[:, -1] > 0, -1] = 1

    def of_survivors(each: Floats) -> Floats:
        return np.where(np.isinf(steps.before), 0, lx * each)

    px = np.where(qx == 1, np.nan_to_num(steps.px), steps.px)
    columns = {"mx": steps.mx, "qx": qx, "px": px, "ax": steps.ax, "lx": lx, "dx": of_survivors(qx)}
    return columns | {"Lx": of_survivors(steps.lived), "Tx": of_survivors(steps.ex), "ex": steps.ex}


def limits(data: Experience, steps: Steps, pooled: Mask, radix: float, level: float) -> dict[str, Floats]:
    z = critical_value(level)
    force_se, ex_se = steps.errors(data, pooled)
    low, high = log_band(steps.before, divide(force_se, steps.before) + 0 * force_se, z)
    columns = {"lx_lower": radix * np.exp(-high), "lx_upper": radix * np.exp(-low), "ex_se": ex_se}
    return columns | {"ex_lower": np.maximum(steps.ex - z * ex_se, 0), "ex_upper": steps.ex + z * ex_se}


def by_cause(data: Experience, columns: Mapping[str, Floats], replaced: Mask) -> dict[str, xr.DataArray]:
    """Each cause has its share of the hazard. Ages whose rate was `replaced` have the shares of the oldest deaths."""
    assert data.cause is not None
    ages, hazards = np.arange(len(data.time)), data.by_cause
    deaths = np.where(data.exposure[:, None] > 0, np.nan_to_num(hazards), 0) * data.exposure[:, None]
    last_dying = ages[-1] - (deaths.sum(axis=1) > 0)[:, ::-1].argmax(axis=1)
    oldest = ages >= np.minimum(first_where(replaced), last_dying)[:, None]
    hazards = np.where(replaced[:, None], (deaths * oldest[:, None]).sum(axis=2, keepdims=True), hazards)
    shares, dims = divide(hazards, hazards.sum(axis=1, keepdims=True)), [*data.groups, data.cause, data.time]
    return {f"{name}_by_cause": labelled(shares * columns[name][:, None], dims) for name in ("qx", "dx")}


def described(table: xr.Dataset, data: Experience, steps: Steps, failures: Failures) -> xr.Dataset:
    """With attributes and coordinates for whatever a reader could not tell from the numbers."""
    span = data.intervals
    stops = np.unique(span.breaks[first_where(np.isnan(steps.mx[~failures.lost]))])
    end = f"{data.time.name} {show(stops[-1])}" + (", or where a group's data stop" if len(stops) > 1 else "")
    partial = not steps.is_open and not steps.complete[~failures.lost].all()
    meaning = f"partial life expectancy: time lived before {end}" if partial else "life expectancy"
    table.attrs.update(partial=int(partial), ex=meaning)
    table["ex"].attrs.update(long_name=meaning, partial=int(partial))
    term = f"temporary, to {end}" if partial else "whole life"
    payments = {
        "annuity_due": f"1 at the start of each year alive; {term}",
        "assurance": f"1 at the end of the year of death; {term}",
        "pure_endowment": f"1 on surviving to {end}",
    }
    for name, payment in payments.items():
        if name in table.data_vars:
            table[name].attrs.update(long_name=payment, partial=int(partial))
    if data.by_amounts:
        table.attrs["basis"] = "amounts"
    if span.shift:
        table.attrs["ages"] = "nearest birthday: each row starts half a year before its label"
        table = table.assign_coords(exact_age=(data.time.name, span.exact.starts))
    if failures.reasons:
        reasons = [failures.reasons.get(group, "") for group in range(len(data.hazard))]
        table = table.assign_coords(reason=labelled(reasons, data.groups))
    return table
