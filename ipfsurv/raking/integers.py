"""A raked table in whole numbers, and the targets that it then misses."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import xarray as xr

from ipfsurv.errors import DataError, EstimateWarning, plural, show, warn
from ipfsurv.raking.agreement import outermost, sums_under
from ipfsurv.raking.margins import Margin
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.loglinear.rounding import nearly_whole, round_table

_MOST_NAMED = 10
"""Misses that the warning spells out."""


def in_whole_numbers(table: xr.DataArray, margins: Sequence[Margin], converged: bool, seed: int) -> xr.DataArray:
    if not isinstance(seed, Integral) or seed < 0:
        raise DataError(f"The seed of the rounding must be a whole number from 0, but is {seed!r}.")
    values = np.ascontiguousarray(table.values, float)
    if values.sum() >= 2.0**53:
        raise DataError(f"The table's total, {values.sum():.3g}, is too large for floats to count in ones.")
    kept = outermost(margins)
    kept += [Margin("total", {}, np.full([1] * values.ndim, np.nan))] * (2 - len(kept))
    sums = [_to_keep(values, margin, converged).ravel() for margin in kept[:2]]
    under = [margin.places(values.shape) for margin in kept]
    whole = round_table(values.ravel(), under, sums, np.random.default_rng(seed)).reshape(values.shape)
    missed = _misses(whole, margins)
    if missed:
        rest = f", and {len(missed) - _MOST_NAMED:,} more" if len(missed) > _MOST_NAMED else ""
        warn(
            f"The whole numbers miss {plural(len(missed), 'target')}, since {_reason(kept, converged)}: "
            f"{'; '.join(missed[:_MOST_NAMED])}{rest}. Each is listed under 'misses'.",
            EstimateWarning,
        )
    return table.copy(data=whole).assign_attrs(misses=missed)


def _to_keep(values: Floats, margin: Margin, converged: bool) -> Floats:
    """The targets where the table meets them, and elsewhere its own sums."""
    return np.where(np.isnan(margin.targets) | (not converged), margin.sums(values), margin.targets)


def _reason(kept: Sequence[Margin], converged: bool) -> str:
    if not converged:
        return "the raked table misses them too"
    if any((nearly_whole(margin.targets) % 1 > 0).any() for margin in kept):
        return "some targets are not whole"
    if len(kept) > 2:
        return f"only {kept[0].name} and {kept[1].name} can be kept for sure"
    return "the tolerance of the raking was too loose for them"


def _misses(whole: Ints, margins: Sequence[Margin]) -> list[str]:
    """The largest first."""
    found = []
    for margin, sums in zip(margins, sums_under(whole.astype(float), margins), strict=True):
        gaps = np.abs(sums - nearly_whole(margin.targets))
        for place in np.flatnonzero(gaps > 0):
            where, target = f"{margin.name} at {margin.cell(place)}", show(margin.targets.flat[place])
            found.append((gaps.flat[place], f"{where} is {sums.flat[place]:.0f} for {target}"))
    return [text for _, text in sorted(found, key=lambda miss: -miss[0])]
