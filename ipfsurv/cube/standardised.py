"""Directly standardised rates, with the gamma limits of Fay and Feuer (1997), Statistics in Medicine 16, 791-801."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ipfsurv.cube.amounts import AMOUNTS, has_amounts, variance_ratio
from ipfsurv.cube.population_bands import Bands, as_weights, common_bands
from ipfsurv.cube.schema import (
    cause_dimension,
    check_names,
    check_time_at_risk,
    cube_arrays,
    exposure_kind,
    name_cells,
)
from ipfsurv.errors import DataError, EstimateWarning, check_dimensions, warn
from ipfsurv.labels.names import as_names
from ipfsurv.solvers.arrays import Floats, Ints, divide
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import Names

_RATES = ("crude", "rate", "se", "lower", "upper")


def standardised_rates(cube: xr.Dataset, by: Names | None, population: Any, per: float, level: float) -> xr.Dataset:
    """The rates that a standard population would have: Σ weight × deaths / exposure, with weights that add to 1.

    By default every dimension that the population lacks is kept. With amounts, the figures by lives end in `_lives`.
    """
    deaths, _ = cube_arrays(cube)
    check_time_at_risk(exposure_kind(cube), "A rate")
    critical_value(level)
    kept = [] if by is None else as_names(by)
    check_dimensions(kept, deaths.dims)
    weights = as_weights(population, deaths, kept)
    if cause_dimension(cube) in weights.dims:
        raise DataError("Causes share one population, so its weights cannot be by cause.")
    if by is None:
        kept = [str(dim) for dim in deaths.dims if dim not in weights.dims]
    check_names(kept, ["deaths", "exposure", *_RATES])
    over = [str(dim) for dim in weights.dims if dim not in kept]
    counts = cube[["deaths", "exposure", *(AMOUNTS if has_amounts(cube) else ())]].astype(float)
    counts = counts.map(lambda values: values.sum([dim for dim in values.dims if dim not in (*kept, *over)]))
    bands = {dim: common_bands(counts["deaths"], weights, dim, is_kept=dim in kept) for dim in map(str, weights.dims)}
    counts, weights = _in_bands(counts, weights, bands, over)
    _warn_of_empty_bands(counts["exposure"], weights)

    found = _standardise(counts["deaths"], counts["exposure"], xr.DataArray(1.0), weights, over, level)
    attrs: dict[str, Any] = {"level": level}
    if has_amounts(cube):
        lives = {f"{name}_lives": values for name, values in found.items()}
        found = _standardise(counts[AMOUNTS[0]], counts[AMOUNTS[1]], variance_ratio(counts), weights, over, level)
        found, attrs["by"] = found | lives, "amounts"
    for name in found:
        if per != 1 and name.removesuffix("_lives") in _RATES:
            found[name] = (found[name] * per).assign_attrs(per=per)
    return xr.Dataset(found, attrs=attrs).transpose(*kept)


def _in_bands(
    counts: xr.Dataset, weights: xr.DataArray, bands: Mapping[str, Bands], over: Sequence[str]
) -> tuple[xr.Dataset, xr.DataArray]:
    """Both on the same labels, with weights that add to 1 in each group."""
    weights = weights.reset_coords(drop=True)
    for dim, band in bands.items():
        weights = _pooled(weights, dim, band.of_population, band.names)
        if dim in over:
            counts = counts.map(_pooled, args=(dim, band.of_cube, band.names))
    total = weights.sum(over)
    if not total.all():
        raise DataError("The population's weights are all 0 for the levels that the cube has.")
    return counts, weights / total


def _pooled(values: xr.DataArray, dim: str, places: Ints, names: Sequence[Any]) -> xr.DataArray:
    values = values.drop_vars([name for name, coord in values.coords.items() if dim in coord.dims])
    sums = [values.isel({dim: places == band}).sum(dim).variable for band in range(len(names))]
    return xr.DataArray(xr.Variable.concat(sums, dim), values.coords).assign_coords({dim: list(names)})


def _warn_of_empty_bands(exposure: xr.DataArray, weights: xr.DataArray) -> None:
    if (empty := (exposure == 0) & (weights > 0)).any():
        warn(
            f"There is no exposure at {name_cells(empty, empty.values)}, so the standardised rate of each such group "
            "is NaN. Merge ages with collapse, or leave them out.",
            EstimateWarning,
        )


def _standardise(
    deaths: xr.DataArray,
    exposure: xr.DataArray,
    claim: xr.DataArray,
    weights: xr.DataArray,
    over: Sequence[str],
    level: float,
) -> dict[str, xr.DataArray]:
    """`claim` is what one death counts for in `deaths`: 1 by lives, and the variance ratio by amounts."""
    deaths, exposure, claim, weights = xr.broadcast(deaths, exposure, claim, weights)
    share = (weights / exposure.where(exposure > 0)).where(weights > 0, 0)
    rate = (share * deaths).sum(over, skipna=False)
    variance = (share**2 * claim * deaths).sum(over, skipna=False)
    one_more = (share * claim).max(over, skipna=False)
    lower = np.where(rate == 0, 0, _gamma_quantile(rate.values, variance.values, (1 - level) / 2))
    upper = _gamma_quantile((rate + one_more).values, (variance + one_more**2).values, (1 + level) / 2)
    deaths, exposure = deaths.sum(over), exposure.sum(over)
    figures = [deaths, exposure, divide(deaths.values, exposure.values, np.nan), rate, variance**0.5, lower, upper]
    names = ["deaths", "exposure", *_RATES]
    return {
        name: xr.DataArray(np.asarray(values), rate.coords, rate.dims)
        for name, values in zip(names, figures, strict=True)
    }


def _gamma_quantile(mean: Floats, variance: Floats, probability: float) -> Floats:
    scale = divide(variance, mean, np.nan)
    return scale * special.gammaincinv(mean / scale, probability)
