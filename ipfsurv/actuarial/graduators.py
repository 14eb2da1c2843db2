"""Graduating one group, by differences or by a law, with the levels that are set apart put back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ipfsurv.actuarial.smoothing_grid import Grid, ages_of, points_of
from ipfsurv.errors import ModelError
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.smoothing.graduated import CrudeRate, Graduated, LawAtAges, OpenEnded, Patched, Undetermined
from ipfsurv.solvers.smoothing.laws import fit_law
from ipfsurv.solvers.smoothing.whittaker import Extension, Roughness, Smoother


@dataclass(frozen=True, eq=False)
class ByDifferences:
    """Whittaker-Henderson smoothing. The penalties that are NaN are chosen."""

    grid: Grid
    orders: Sequence[int]
    penalties: Floats
    criterion: str

    @cached_property
    def roughness(self) -> Roughness:
        pairs = zip(self.grid.dims, self.grid.kept, strict=True)
        return Roughness([points_of(dim)[kept] for dim, kept in pairs], self.orders)

    @cached_property
    def beyond(self) -> Roughness | None:
        if self.grid.fitted.all():
            return None
        return Roughness([points_of(dim) for dim in self.grid.wider], self.orders, self.roughness.steps)

    @cached_property
    def across(self) -> "ByDifferences":
        """Along the other dimension of two, for a level that is set apart."""
        other = slice(1 - self.grid.axis, 2 - self.grid.axis)
        grid = Grid(self.grid.dims[other], self.grid.wider[other])
        return replace(self, grid=grid, orders=self.orders[other], penalties=self.penalties[other])

    def curve(self, deaths: Floats, exposure: Floats) -> Graduated:
        size = self.grid.fitted.size
        if not deaths.any():
            return Undetermined(size, "there are no deaths")
        if not self.roughness.determined_by(deaths > 0, exposure > 0):
            order = max(self.orders)
            return Undetermined(size, f"there are deaths in too few cells for differences of order {order}")
        try:
            found = Smoother(self.roughness, deaths, exposure).choose(self.penalties, self.criterion)
        except (ModelError, np.linalg.LinAlgError):
            return Undetermined(size, "the likelihood is too flat or too large to be maximised")
        return Extension(found, self.beyond, self.grid.fitted)


@dataclass(frozen=True, eq=False)
class ByLaw:
    grid: Grid
    law: str

    @cached_property
    def ages(self) -> Floats:
        return ages_of(self.grid.wider[0])

    def curve(self, deaths: Floats, exposure: Floats) -> Graduated:
        fit = fit_law(self.law, self.ages[self.grid.fitted], deaths, exposure)
        return Undetermined(len(self.ages), fit.reason) if fit.status == "undetermined" else LawAtAges(fit, self.ages)


@dataclass(frozen=True, eq=False)
class GroupFit:
    """`whole` is `curve` with the levels that are set apart. Those in `borrowed` had too few deaths of their own."""

    curve: Graduated
    whole: Graduated
    borrowed: Sequence[int] = ()


def graduate(method: ByDifferences | ByLaw, deaths: Floats, exposure: Floats) -> GroupFit:
    grid = method.grid
    whole = curve = method.curve(deaths[np.ix_(*grid.kept)], exposure[np.ix_(*grid.kept)])
    if isinstance(curve, Undetermined):
        if deaths.any() and not deaths[np.ix_(*grid.kept)].any():
            curve = replace(curve, reason="there are no deaths but in infancy or the open interval")
        return GroupFit(curve, curve)
    borrowed = []
    for level in grid.apart:
        own = _by_itself(method, deaths.take(level, grid.axis), exposure.take(level, grid.axis))
        if not isinstance(own, Undetermined):
            whole = Patched(whole, grid.cells_at(level), own)
            continue
        borrowed.append(level)
        if level not in grid.infancy:
            last = [level - 2, level - 1, level]
            whole = OpenEnded(whole, [*map(grid.cells_at, last)], points_of(grid.dims[grid.axis])[last])
    return GroupFit(curve, whole, borrowed)


def _by_itself(method: ByDifferences | ByLaw, deaths: Floats, exposure: Floats) -> Graduated:
    if isinstance(method, ByDifferences) and deaths.ndim:
        return method.across.curve(deaths, exposure)
    return CrudeRate(float(deaths), float(exposure)) if deaths > 0 else Undetermined(1, "there are no deaths")
