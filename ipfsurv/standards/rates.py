"""Crude rates, and observed against expected deaths, with their limits: by lives and by amounts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube.amounts import CLAIMS, INITIAL, INITIAL_AMOUNT, SQUARED, by_amounts, has_amounts
from ipfsurv.cube.declaring import with_declarations
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.meaning import time_unit_of
from ipfsurv.cube.schema import (
    cause_dimension,
    check_names,
    check_time_at_risk,
    cube_arrays,
    dimensions,
    exposure_kind,
    intervals_of,
    name_cells,
    refuse_numbers_at_risk,
)
from ipfsurv.errors import ModelError, check_dimensions, plural, warn
from ipfsurv.labels.names import as_names
from ipfsurv.solvers.arrays import divide
from ipfsurv.solvers.distributions import critical_value, poisson_limits
from ipfsurv.solvers.loglinear import ipf
from ipfsurv.solvers.loglinear.cells import GridCells, margins_of
from ipfsurv.standards.checks import check_match, check_weights
from ipfsurv.standards.hazards import marked_per, per_unit_of_time, standard_dimensions, with_kinds
from ipfsurv.standards.lookup import standard_rates
from ipfsurv.standards.standardised import standardised_rates
from ipfsurv.types import Meanings, Names, Standard, StandardPopulation, Unit
from ipfsurv.wording import either, named

_ROUGH = 1e-3
"""A tolerance for hazards that serve only as weights."""


@dataclass(frozen=True, eq=False)
class Ratio:
    """On the kept dimensions. `top` varies as `unit` times a Poisson count."""

    top: xr.DataArray
    bottom: xr.DataArray
    unit: xr.DataArray | float = 1.0

    @classmethod
    def on(cls, kept: Sequence[str], top: xr.DataArray, bottom: xr.DataArray) -> "Ratio":
        check_dimensions(kept, top.dims)
        top, bottom = (v.sum([dim for dim in v.dims if dim not in kept], skipna=False) for v in (top, bottom))
        return cls(*(v.transpose(*kept) for v in xr.broadcast(top, bottom)))

    def values(self, otherwise: xr.DataArray | float = np.nan) -> xr.DataArray:
        return self.top.copy(data=divide(self.top.values, self.bottom.values, np.nan)).fillna(otherwise)

    @property
    def effective_deaths(self) -> xr.DataArray:
        return self.top / self.unit

    def variables(self, names: Sequence[str], scale: float, level: float) -> dict[str, xr.DataArray]:
        """Under the names of the top, the bottom and the ratio; then its limits."""
        check_names([*map(str, self.top.dims)], every := [*names, "lower", "upper"])
        limits = [limit * np.asarray(self.unit) for limit in poisson_limits(self.effective_deaths.values, level)]
        ratios = [self.top.copy(data=divide(v * scale, self.bottom.values, np.nan)) for v in (self.top.values, *limits)]
        return dict(zip(every, [self.top, self.bottom, *ratios], strict=True))

    def warn_of_strays(self, name: str, lacking: str) -> None:
        top, bottom = self.top, self.bottom
        if bottom.values.min() == 0 and (stray := (bottom.values == 0) & (top.values > 0)).any():
            where = f"at {name_cells(top, stray)}" if top.ndim else "in total"
            warn(
                f"The {name} is NaN {where}, for {plural(float(top.values[stray].sum()), 'death')} without "
                f"{lacking}. They count in any total that has some."
            )


def claim_size(kept: Sequence[str], exposed: xr.DataArray, squared: xr.DataArray, hazard: xr.DataArray) -> xr.DataArray:
    """The variance ratio of each total: its cells' own, weighted by the claims that some hazards expect in them."""
    plain = Ratio.on(kept, squared, exposed).values(1.0)
    return Ratio.on(kept, (squared * hazard).fillna(0), (exposed * hazard).fillna(0)).values(plain)


def main_effect_hazards(deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """Crude rates in fine cells would weigh only the lives that died, and so miss the large amounts that did not."""
    cells, axes = GridCells(deaths.shape), [(axis,) for axis in range(deaths.ndim)]
    counted = np.where(exposure.values > 0, deaths.values, 0)
    if not axes or not counted.any():
        return xr.ones_like(exposure)
    seed = np.ascontiguousarray(exposure.values)
    fitted = ipf.scale(cells, seed, axes, margins_of(cells, counted, axes), tolerance=_ROUGH, max_sweeps=20).array
    return exposure.copy(data=divide(fitted, seed))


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
    meanings: Meanings | None = None,
    unit: Unit | None = None,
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
    meanings : dict, optional
        What dimensions measure, as {"alder": "age"}, if that was not declared when the cube was made.
    unit : {"years", "months", "weeks", "days"}, optional
        The unit of its time and exposure, likewise.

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
    cube = with_declarations(cube, meanings, unit)
    deaths, exposure = cube_arrays(cube)
    check_weights(Ledger.of(cube))
    if population is not None:
        return standardised_rates(cube, by, population, per, level)

    check_time_at_risk(exposure_kind(cube), "A rate")
    kept, cause = [*dimensions(cube)] if by is None else as_names(by), cause_dimension(cube)
    once = {} if cause is None else {cause: 0}
    lives, money = Ratio.on(kept, deaths, exposure.isel(once, drop=True)), None
    lives.warn_of_strays("rate", "exposure")
    if has_amounts(cube):
        claims, exposed, squared = _amount_arrays(cube)
        size = claim_size(kept, exposed, squared, main_effect_hazards(deaths, exposure))
        money = replace(Ratio.on(kept, claims, exposed.isel(once, drop=True)), unit=size)
    found = _side_by_side(lives, money, ["deaths", "exposure", "rate"], per, level)
    found = found.assign(_probabilities(cube, kept, per))
    scaled = [name for name in map(str, found) if name.removesuffix("_lives") in ("rate", "lower", "upper", "q")]
    found = found.assign({name: marked_per(found[name], per) for name in scaled})
    return with_kinds(found, time_unit_of(cube))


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
        q = per_unit_of_time(per * ratio.values().where(has_end), cube[INITIAL].attrs.get("width", 1.0))
        found |= {f"{INITIAL}{ending}": ratio.bottom, f"q{ending}": q}
    return found


@public
def smr(
    cube: xr.Dataset,
    standard: Standard,
    by: Names = (),
    *,
    level: float = 0.95,
    credibility: tuple[float, float] = (0.9, 0.05),
    meanings: Meanings | None = None,
    unit: Unit | None = None,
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
    meanings : dict, optional
        What dimensions measure, as {"alder": "age"}, if that was not declared when the cube was made.
    unit : {"years", "months", "weeks", "days"}, optional
        The unit of its time and exposure, likewise.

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
    cube = with_declarations(cube, meanings, unit)
    deaths, exposure = cube_arrays(cube)
    refuse_numbers_at_risk(exposure_kind(cube), "The number of deaths expected")
    kept, cause = as_names(by), cause_dimension(cube)
    all_causes = cause is not None and cause not in (*standard_dimensions(standard), *kept)
    once = {cause: 0} if all_causes else {}
    exposure = exposure.isel(once, drop=True)
    hazard = standard_rates(standard, exposure)
    lives, money = Ratio.on(kept, deaths, (exposure * hazard).fillna(0)), None
    lives.warn_of_strays("ratio", "any expected")
    expected = float(np.nansum(exposure.values * hazard.values))
    ledger = Ledger.of(cube)
    check_weights(ledger)
    check_match(standard, Dimension.all_of(deaths), ledger, float(deaths.values.sum()), expected)
    if has_amounts(cube):
        claims, exposed, squared = _amount_arrays(cube)
        exposed, squared = exposed.isel(once, drop=True), squared.isel(once, drop=True)
        size = claim_size(kept, exposed, squared, hazard)
        money = replace(Ratio.on(kept, claims, (exposed * hazard).fillna(0)), unit=size)
    found = _side_by_side(lives, money, ["observed", "expected", "ratio"], 1.0, level)
    needed = _deaths_for_full_credibility(credibility)
    ratios = {"credibility": lives} if money is None else {"credibility": money, "credibility_lives": lives}
    return found.assign({name: np.sqrt(ratio.effective_deaths / needed).clip(max=1) for name, ratio in ratios.items()})


def _deaths_for_full_credibility(rule: Any) -> float:
    if np.shape(rule) != (2,) or not all(isinstance(part, float) and 0 < part < 1 for part in rule):
        raise ModelError(
            f"{named('credibility')} must be a chance and a relative error, such as "
            f"{either('(0.9, 0.05)', '0.9,0.05')}, but is {rule!r}."
        )
    return (critical_value(rule[0]) / rule[1]) ** 2
