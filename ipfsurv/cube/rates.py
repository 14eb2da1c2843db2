"""Crude rates, and observed against expected deaths."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.amounts import CLAIMS, SQUARED, by_amounts, has_amounts
from ipfsurv.cube.census import INITIAL, INITIAL_AMOUNT
from ipfsurv.cube.ratios import Ratio, claim_size, main_effect_hazards
from ipfsurv.cube.schema import (
    cause_dimension,
    check_time_at_risk,
    cube_arrays,
    dimensions,
    exposure_kind,
    intervals_of,
    refuse_numbers_at_risk,
)
from ipfsurv.cube.standardised import standardised_rates
from ipfsurv.cube.standards import marked_per, standard_dimensions, standard_rates
from ipfsurv.errors import ModelError
from ipfsurv.labels.names import as_names
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import Names, Standard, StandardPopulation


def _amount_arrays(cube: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Claims, amount × time, and amount² × time, laid out as `cube_arrays` does."""
    money = by_amounts(cube)
    return *cube_arrays(money), cube_arrays(money.assign(exposure=cube[SQUARED]))[1]


def _side_by_side(lives: Ratio, money: Ratio | None, names: Sequence[str], scale: float, level: float) -> xr.Dataset:
    variables = lives.variables(names, scale, level)
    if money is None:
        return xr.Dataset(variables, attrs={"level": level})
    beside = {f"{name}_lives": values for name, values in variables.items()}
    return xr.Dataset(money.variables(names, scale, level) | beside, attrs={"level": level, "by": "amounts"})


@public
def rates(
    cube: xr.Dataset,
    by: Names | None = None,
    *,
    population: StandardPopulation | None = None,
    per: float = 1.0,
    level: float = 0.95,
) -> xr.Dataset:
    """Crude rates with exact Poisson intervals, or directly standardised ones with gamma intervals.

    Parameters
    ----------
    cube : xarray.Dataset
        Deaths and exposure.
    by : str or list, optional
        The dimensions to keep; the others are summed. By default all are kept.
    population : str, dict, Series, DataArray or cube, optional
        Weights by age, to standardise to; or "esp2013", "who", "us2000" or "segi". Age is then not kept.
    per : float, default 1.0
        The exposure that a rate is for, such as 1000.
    level : float, default 0.95
        The coverage of intervals.

    Returns
    -------
    xarray.Dataset
        `deaths`, `exposure`, `rate`, `lower` and `upper`. If the cube has amounts these are by amounts, and those by
        lives end in `_lives`. With initial exposure, also that and `q`, deaths over it: with ages of one year, the
        chance of dying. A standardised `rate` comes with its `se` and the `crude` rate.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> table = ips.load_dataset("valve")
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="exposure", by=["age", "valve"])
    >>> ips.rates(cube, by=["valve"], per=1000)["rate"].values.round(2)
    array([4.11, 2.68])
    """
    if population is not None:
        return standardised_rates(cube, by, population, per, level)
    deaths, exposure = cube_arrays(cube)
    check_time_at_risk(exposure_kind(cube), "A rate")
    kept, cause = [*dimensions(cube)] if by is None else as_names(by), cause_dimension(cube)
    once = {} if cause is None else {cause: 0}
    lives, money = Ratio.on(kept, deaths, exposure.isel(once, drop=True)), None
    lives.warn_of_strays("rate", "exposure")
    if has_amounts(cube):
        claims, exposed, squared = _amount_arrays(cube)
        unit = claim_size(kept, exposed, squared, main_effect_hazards(deaths, exposure))
        money = replace(Ratio.on(kept, claims, exposed.isel(once, drop=True)), unit=unit)
    found = _side_by_side(lives, money, ["deaths", "exposure", "rate"], per, level)
    found = found.assign(_probabilities(cube, kept, per))
    scaled = [name for name in map(str, found) if name.removesuffix("_lives") in ("rate", "lower", "upper", "q")]
    return found.assign({name: marked_per(found[name], per) for name in scaled})


def _probabilities(cube: xr.Dataset, kept: Sequence[str], per: float) -> dict[str, xr.DataArray]:
    """Deaths over initial exposure. An open interval has no end to be exposed to, and so no q."""
    if INITIAL not in cube:
        return {}
    clock, has_end = cube[INITIAL].attrs.get("clock", ""), xr.DataArray(True)
    if clock in kept and (span := intervals_of(cube, clock)) is not None:
        has_end = xr.DataArray(np.isfinite(span.ends), {clock: cube[clock]})
    pairs = {"": ("deaths", INITIAL)}
    if INITIAL_AMOUNT in cube and has_amounts(cube):
        pairs = {"": (CLAIMS, INITIAL_AMOUNT), "_lives": ("deaths", INITIAL)}
    found: dict[str, xr.DataArray] = {}
    for ending, (deaths, initial) in pairs.items():
        ratio = Ratio.on(kept, cube[deaths], cube[initial])
        found |= {f"{INITIAL}{ending}": ratio.bottom, f"q{ending}": per * ratio.values().where(has_end)}
    return found


@public
def smr(
    cube: xr.Dataset,
    standard: Standard,
    by: Names = (),
    *,
    level: float = 0.95,
    credibility: tuple[float, float] = (0.9, 0.05),
) -> xr.Dataset:
    """Observed against expected deaths: the standardised mortality ratio, or actual to expected.

    Parameters
    ----------
    cube : xarray.Dataset
        Deaths and exposure.
    standard : DataArray, Series or cube
        Reference hazards, matched by label. They may have fewer dimensions or wider intervals than the cube.
    by : str or list, optional
        The dimensions to keep. By default there is one ratio for the whole cube.
    level : float, default 0.95
        The coverage of intervals.
    credibility : tuple, default (0.9, 0.05)
        A ratio is fully credible if it has this chance of being within this relative error: by default, 1,082 deaths.

    Returns
    -------
    xarray.Dataset
        `observed`, `expected`, `ratio`, its exact Poisson limits `lower` and `upper`, and its limited-fluctuation
        `credibility`. If the cube has amounts these are by amounts, and those by lives end in `_lives`.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> table = ips.load_dataset("valve")
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="exposure", by=["age", "valve"])
    >>> by_age = ips.rates(cube, by=["age"])["rate"]
    >>> ips.smr(cube, by_age, by=["valve"])["ratio"].values.round(2)
    array([1.18, 0.85])
    """
    deaths, exposure = cube_arrays(cube)
    refuse_numbers_at_risk(exposure_kind(cube), "The number of deaths expected")
    kept, cause = as_names(by), cause_dimension(cube)
    all_causes = cause is not None and cause not in (*standard_dimensions(standard), *kept)
    once = {cause: 0} if all_causes else {}
    exposure = exposure.isel(once, drop=True)
    hazard = standard_rates(standard, exposure)
    lives, money = Ratio.on(kept, deaths, (exposure * hazard).fillna(0)), None
    lives.warn_of_strays("ratio", "any expected")
    if has_amounts(cube):
        claims, exposed, squared = _amount_arrays(cube)
        exposed, squared = exposed.isel(once, drop=True), squared.isel(once, drop=True)
        unit = claim_size(kept, exposed, squared, hazard)
        money = replace(Ratio.on(kept, claims, (exposed * hazard).fillna(0)), unit=unit)
    found = _side_by_side(lives, money, ["observed", "expected", "ratio"], 1.0, level)
    needed = _deaths_for_full_credibility(credibility)
    ratios = {"credibility": lives} if money is None else {"credibility": money, "credibility_lives": lives}
    return found.assign({name: np.sqrt(ratio.effective_deaths / needed).clip(max=1) for name, ratio in ratios.items()})


def _deaths_for_full_credibility(rule: Any) -> float:
    if np.shape(rule) != (2,) or not all(isinstance(part, float) and 0 < part < 1 for part in rule):
        raise ModelError(f"credibility must be a chance and a relative error, such as (0.9, 0.05), but is {rule!r}.")
    return (critical_value(rule[0]) / rule[1]) ** 2
