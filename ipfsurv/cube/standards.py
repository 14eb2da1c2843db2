"""A standard as hazards, and those hazards on the cells of a cube."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.lookup import (
    implied_intervals,
    is_age,
    is_duration,
    is_issue_age,
    places_in,
    stated_intervals,
)
from ipfsurv.cube.schema import (
    Intervals,
    cube_arrays,
    exposure_kind,
    intervals_of,
    name_cells,
    refuse_numbers_at_risk,
)
from ipfsurv.errors import DataError, show, unknown, warn
from ipfsurv.solvers.arrays import Floats, Mask, divide

_PROBABILITY = re.compile(r"(n|\d+)?q(x|xt|xn)?")
_NO_HAZARD = re.compile(r"(n|\d+)?(px|lx|dx|ex|tx|ax)(lower|upper|se)?|survival|annuitydue|assurance")


def _bare(name: Any) -> str:
    """One spelling for qx, q_x and Q(x)."""
    return re.sub(r"[\W_]", "", str(name)).lower()


def names_probabilities(name: Any) -> bool:
    return bool(_PROBABILITY.fullmatch(_bare(name)))


def hazards_of(q: Floats, widths: Any) -> Floats:
    """The constant hazards that give probabilities of dying over intervals.

    None gives q = 1. There, deaths are spread evenly over the interval, so that the rate is 2 / width.
    """
    force = np.where(q == 1, 2, -np.log1p(-np.where(q == 1, 0, q)))
    return np.where(np.isinf(widths), np.nan, force / widths)


def standard_dimensions(standard: Any) -> list[str]:
    names = standard.index.names if isinstance(standard, pd.Series) else getattr(standard, "dims", ())
    return [str(name) for name in names]


def as_hazards(standard: Any) -> xr.DataArray:
    """Any standard as labelled hazards per unit of time: a cube's crude rates, a life table's mx, or an array.

    An array's name and its attribute `per` say what it holds. Both outlive arithmetic, so a conversion is said aloud.
    """
    if isinstance(standard, xr.Dataset):
        return _of_dataset(standard)
    if isinstance(standard, pd.Series):
        standard = standard.to_xarray()
    if not isinstance(standard, xr.DataArray) or standard.dtype.kind not in "iuf":
        raise DataError(
            f"standard must be a DataArray of rates, or a cube, but is {type(standard).__name__}. "
            "from_rates makes one from a table."
        )
    if _NO_HAZARD.fullmatch(_bare(standard.name)):
        raise DataError(
            f"The standard is named {standard.name!r}, which is not a hazard. Give the life table, or its mx; or, if "
            "these are hazards, say so with .rename('hazard')."
        )
    hazards = standard.astype(float)
    if (per := _base(hazards)) != 1:
        warn(
            f"The standard is marked as per {show(per)}, so it is divided by that. If you have divided it already, "
            "remove the mark with .drop_attrs(deep=False)."
        )
        hazards = (hazards / per).assign_attrs(per=1)
    return _of_probabilities(hazards) if names_probabilities(hazards.name) else hazards


def _least_positive(rates: xr.DataArray) -> float:
    return float(rates.values[rates.values > 0].min(initial=np.inf))


def marked_per(rates: xr.DataArray, per: float) -> xr.DataArray:
    """With their base, and the evidence by which `_base` can tell if they have since been divided by it."""
    return rates if per == 1 else rates.assign_attrs(per=per, least=_least_positive(rates))


def _base(rates: xr.DataArray) -> float:
    """Rates far below the least that was marked have been divided already."""
    per = rates.attrs.get("per", 1)
    return 1 if _least_positive(rates) < rates.attrs.get("least", 0) / np.sqrt(per) else per


def _of_dataset(standard: xr.Dataset) -> xr.DataArray:
    if "deaths" not in standard and "mx" in standard:
        return standard["mx"]
    deaths, exposure = cube_arrays(standard)
    refuse_numbers_at_risk(exposure_kind(standard), "A standard")
    return deaths.copy(data=divide(deaths.values, exposure.values, np.nan)).rename("hazard")


def _of_probabilities(q: xr.DataArray) -> xr.DataArray:
    advice = "If it holds hazards already, say so with .rename('hazard')."
    if (impossible := (q.values < 0) | (q.values > 1)).any():
        raise DataError(
            f"The standard is named {q.name!r}, but is {show(q.values[impossible][0])} at {name_cells(q, impossible)}, "
            f"which is no probability. For a table per 1,000, use from_rates with per=1000. {advice}"
        )
    if (intervals := _intervals_of_probabilities(q)) is None:
        raise DataError(
            f"The standard is named {q.name!r}, but does not say over what intervals those probabilities are. "
            f"Convert it with from_rates(table, q=, time=, end=). {advice}"
        )
    warn(f"The standard is named {q.name!r}, so it is converted from probabilities to hazards. {advice}")
    widths = xr.Variable(intervals.name, intervals.widths).set_dims(dict(q.sizes)).values
    return q.copy(data=hazards_of(q.values, widths)).rename("hazard")


def _intervals_of_probabilities(q: xr.DataArray) -> Intervals | None:
    """Bare ages 0, 5, 10 do not say whether q is for five years or for one, unless its name does."""
    dims = [str(dim) for dim in q.dims if dim in q.indexes]
    marked = [dim for dim in dims if q[dim].attrs.get("role") == "time"]
    ages = [dim for dim in dims if is_age(dim) and not is_issue_age(dim)]
    spanned = [dim for dim in dims if intervals_of(q, dim) is not None]
    choices = (marked, list(filter(is_duration, dims)), ages, spanned, dims)
    if (dim := next((found[0] for found in choices if len(found) == 1), None)) is None:
        return None
    if (stated := stated_intervals(q, dim)) is not None or q[dim].dtype.kind not in "iuf":
        return stated
    implied = implied_intervals(q[dim].values.astype(float), dim)
    if _bare(q.name).startswith("1q"):
        return replace(implied, ends=implied.starts + 1)
    return implied if (implied.widths == 1).all() or not _bare(q.name).startswith("q") else None


def standard_rates(standard: Any, exposure: xr.DataArray) -> xr.DataArray:
    """A standard's hazards on the cells of `exposure`, matched by label.

    An interval takes the rate of the standard's interval that contains it. Cells without exposure may be NaN.
    """
    hazards = as_hazards(standard)
    values = np.pad(hazards.values, (0, 1), constant_values=np.nan) if hazards.ndim else hazards.values
    for axis, dim in enumerate(map(str, hazards.dims)):
        if dim not in exposure.dims:
            raise DataError(
                f"The standard has a dimension that the cube lacks. {unknown('dimension', dim, exposure.dims)}"
            )
        values = values.take(places_in(hazards, exposure, dim), axis)
    rates = exposure.copy(data=xr.Variable(hazards.dims, values).set_dims(dict(exposure.sizes)).values)
    if (bad := (exposure.values > 0) & ~((rates.values >= 0) & (rates.values < np.inf))).any():
        raise DataError(_no_rate(hazards, exposure, bad))
    return rates


def _no_rate(hazards: xr.DataArray, exposure: xr.DataArray, where: Mask) -> str:
    ranges = [
        f"{dim} {show(labels.min())} to {show(labels.max())}"
        for dim, labels in hazards.indexes.items()
        if labels.dtype.kind in "iuf" and len(labels)
    ]
    has = f" It has {' and '.join(ranges)}." if ranges else ""
    is_select = any(is_duration(str(dim)) for dim in hazards.dims) and "select_period" not in hazards.attrs
    hint = " For a select table to run on into its ultimate rates, use from_rates(issue_age=)." if is_select else ""
    return (
        f"The standard has no usable rate for {name_cells(exposure, where)}.{has} Extend it, or leave those cells "
        f"out.{hint}"
    )
