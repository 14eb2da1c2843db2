"""One group's graduated log hazard over a flattened grid, in each of the ways that it can be made."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from ipfsurv.solvers.arrays import Floats, Ints, blocks
from ipfsurv.solvers.smoothing.laws import LawFit


class Graduated(Protocol):
    @property
    def log_hazard(self) -> Floats: ...

    @property
    def edf(self) -> float:
        """The effective number of parameters."""

    @property
    def converged(self) -> bool: ...

    def variance(self) -> Floats:
        """Of the log hazard in every cell."""

    def covariance(self, cells: Ints) -> Floats:
        """Of the log hazard in some cells."""


@dataclass(frozen=True, eq=False)
class Undetermined:
    size: int
    reason: str
    edf = np.nan
    converged = True

    @property
    def log_hazard(self) -> Floats:
        return np.full(self.size, np.nan)

    def variance(self) -> Floats:
        return np.full(self.size, np.nan)

    def covariance(self, cells: Ints) -> Floats:
        return np.full((len(cells), len(cells)), np.nan)


@dataclass(frozen=True, eq=False)
class CrudeRate:
    """A single cell, which has deaths."""

    deaths: float
    exposure: float
    edf = 1.0
    converged = True

    @property
    def log_hazard(self) -> Floats:
        return np.log([self.deaths / self.exposure])

    def variance(self) -> Floats:
        return np.array([1 / self.deaths])

    def covariance(self, cells: Ints) -> Floats:
        return np.full((len(cells), len(cells)), 1 / self.deaths)


@dataclass(frozen=True, eq=False)
class LawAtAges:
    fit: LawFit
    ages: Floats
    converged = True

    @property
    def log_hazard(self) -> Floats:
        return self.fit.log_hazard(self.ages)

    @property
    def edf(self) -> float:
        return len(self.fit.covariance)

    def variance(self) -> Floats:
        gradient = self.fit.log_hazard_gradient(self.ages)
        return ((gradient @ self.fit.covariance) * gradient).sum(axis=1)

    def covariance(self, cells: Ints) -> Floats:
        gradient = self.fit.log_hazard_gradient(self.ages[cells])
        return gradient @ self.fit.covariance @ gradient.T


@dataclass(frozen=True, eq=False)
class Patched:
    """A graduation in which some cells, given in rising order, have one of their own from their own deaths."""

    main: Graduated
    cells: Ints
    own: Graduated

    @property
    def log_hazard(self) -> Floats:
        return _replaced(self.main.log_hazard, self.cells, self.own.log_hazard)

    @property
    def edf(self) -> float:
        return self.main.edf + self.own.edf

    @property
    def converged(self) -> bool:
        return self.main.converged and self.own.converged

    def variance(self) -> Floats:
        return _replaced(self.main.variance(), self.cells, self.own.variance())

    def covariance(self, cells: Ints) -> Floats:
        apart, out = np.isin(cells, self.cells), np.zeros((len(cells), len(cells)))
        if apart.any():
            out[np.ix_(apart, apart)] = self.own.covariance(np.searchsorted(self.cells, cells[apart]))
        if not apart.all():
            out[np.ix_(~apart, ~apart)] = self.main.covariance(cells[~apart])
        return out


@dataclass(frozen=True, eq=False)
class OpenEnded:
    """A graduation whose open interval has 1 / the life expectancy that follows if its last slope goes on.

    `cells` are those of the two last closed intervals and of the open one, whose `points` stand for them. A falling
    hazard is held level, since some would otherwise live for ever.
    """

    main: Graduated
    cells: Sequence[Ints]
    points: Floats

    @property
    def edf(self) -> float:
        return self.main.edf

    @property
    def converged(self) -> bool:
        return self.main.converged

    @cached_property
    def _open(self) -> tuple[Floats, Floats]:
        """The log rate of the open cells, and its derivatives by the two last log hazards."""
        before, last = (self.main.log_hazard[cells] for cells in self.cells[:2])
        step, to_start = self.points[1] - self.points[0], (self.points[2] - self.points[1]) / 2
        rising = (last - before) / step > 1e-6 * np.exp(last)
        slope = np.where(rising, (last - before) / step, 1 / step)
        start = np.exp(np.maximum(last + slope * to_start, -600)) / slope
        scaled_expectancy = special.hyperu(1, 1, start)
        by_level = 1 / scaled_expectancy - start
        by_slope = (1 - by_level) / slope + by_level * to_start
        weights = np.array([np.where(rising, -by_slope / step, 0), np.where(rising, by_level + by_slope / step, 1)])
        return np.where(rising, np.log(slope / scaled_expectancy), last), weights

    @property
    def log_hazard(self) -> Floats:
        return _replaced(self.main.log_hazard, self.cells[2], self._open[0])

    def variance(self) -> Floats:
        parts = [self.covariance(self.cells[2][part]).diagonal() for part in blocks(len(self.cells[2]), 128)]
        return _replaced(self.main.variance(), self.cells[2], np.concatenate(parts))

    def covariance(self, cells: Ints) -> Floats:
        is_open = np.isin(cells, self.cells[2])
        places, rows = np.searchsorted(self.cells[2], cells[is_open]), np.flatnonzero(is_open)
        needed = np.concatenate([cells, self.cells[0][places], self.cells[1][places]])
        gradient = np.eye(len(cells), len(needed)) * ~is_open[:, None]
        for part, weights in enumerate(self._open[1]):
            gradient[rows, len(cells) + part * len(rows) + np.arange(len(rows))] = weights[places]
        return gradient @ self.main.covariance(needed) @ gradient.T


def _replaced(values: Floats, cells: Ints, others: Floats) -> Floats:
    out = values.copy()
    out[cells] = others
    return out
