"""One log-linear model fitted to many small tables at once. Arrays are cells × tables.

Only fitted values are wanted, and they have a limit even where the parameters have none. So a table on the boundary
needs no diagnosis: IPF empties the cells under a margin of zero, and each of Newton's steps takes any other cell that
must vanish down by a factor of e.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Ints, Mask, blocks
from ipfsurv.solvers.loglinear import ipf

_SWEEPS = 60
"""A table that needs more is near the boundary, where IPF crawls."""
_MOST_PARAMETERS = 300
"""With more, a dense solve at every step costs more than a fit on its own, which eliminates the largest term."""
_MOST_ENTRIES = 4_000_000
"""Of the tables' information matrices at a time, and of the products that they are summed from: 32 MB."""
_DECREMENT = 1e-10
"""Bound on what G² has left to lose, and on the sum of the cells that are still on their way to zero."""
_DAMPING = 1e-13
"""Added to the unit diagonal of a singular information. It shortens steps, and does not move the maximum."""
_HALVINGS = 45
"""After so many, a step is at the precision of a float."""


class Refitter:
    """`start` is positive and obeys the model, and `rows` is its design on the same cells.

    `margins` has each cell's place in each margin that the model fixes; or nothing, if it fixes more than margins.
    """

    def __init__(self, start: Floats, rows: sparse.csr_array, margins: Sequence[Ints]) -> None:
        self._start, self._rows = start, rows[:, np.unique(rows.indices)]
        self._places = [np.unique(places, return_inverse=True)[1] for places in margins]
        cells = np.arange(len(start))
        self._sums = [sparse.csr_array((np.ones(len(start)), (places, cells))) for places in self._places]

    def fit(self, deaths: Floats) -> tuple[Floats, Mask]:
        """The fitted values, and which tables have converged. The others are left to be fitted one by one."""
        fitted, converged = np.repeat(self._start[:, None], deaths.shape[1], 1), np.zeros(deaths.shape[1], bool)
        if self._places:
            fitted, converged = self._by_ipf(deaths, fitted)
        if self._suits_newton:
            left = np.flatnonzero(~converged)
            for part in blocks(len(left), _MOST_ENTRIES // self._rows.shape[1] ** 2):
                tables = left[part]
                fitted[:, tables], converged[tables] = self._by_newton(deaths[:, tables], fitted[:, tables])
        return fitted, converged

    def _by_ipf(self, deaths: Floats, current: Floats) -> tuple[Floats, Mask]:
        fitted, converged = np.empty(deaths.shape), np.zeros(deaths.shape[1], bool)
        targets, tables = [sums @ deaths for sums in self._sums], np.arange(deaths.shape[1])
        for _ in range(_SWEEPS):
            misses = np.zeros(len(tables))
            for places, sums, target in zip(self._places, self._sums, targets, strict=True):
                margin = sums @ current
                ratio = np.divide(target, margin, out=np.ones(target.shape), where=margin > 0)
                current *= ratio[places]
                misses = np.maximum(misses, np.abs(ratio - 1).max(axis=0))
            if (met := misses <= ipf.TOLERANCE).any():
                fitted[:, tables[met]], converged[tables[met]] = current[:, met], True
                current, *targets = (values.compress(~met, axis=1) for values in (current, *targets))
                tables = tables[~met]
            if not len(tables):
                break
        fitted[:, tables] = current
        return fitted, converged

    @property
    def _suits_newton(self) -> bool:
        products = np.sum(np.diff(self._rows.indptr).astype(float) ** 2)
        return bool(self._rows.shape[1] <= _MOST_PARAMETERS and products <= _MOST_ENTRIES)

    @cached_property
    def _products(self) -> sparse.csr_array:
        """Pairs of parameters × cells. Times the fitted values, it gives the information."""
        columns = self._rows.T.tocsr()
        return sparse.vstack([columns.multiply(columns[[j]]) for j in range(columns.shape[0])], format="csr")

    def _by_newton(self, deaths: Floats, fitted: Floats) -> tuple[Floats, Mask]:
        converged, tables = np.zeros(deaths.shape[1], bool), np.arange(deaths.shape[1])
        for _ in range(newton.MAX_ITERATIONS):
            observed, current = deaths[:, tables], fitted[:, tables]
            score = self._rows.T @ (observed - current)
            step = self._step(current, score)
            change = np.where(current > 0, self._rows @ step, 0)
            met = np.abs(np.sum(score * step, axis=0)) <= _DECREMENT
            fitted[:, tables] = current * np.exp(_uphill(observed, current, change))
            converged[tables[met]] = True
            if not len(tables := tables[~met]):
                break
        return fitted, converged

    def _step(self, fitted: Floats, score: Floats) -> Floats:
        width = len(score)
        information = (self._products @ fitted).T.reshape(-1, width, width)
        diagonal = np.einsum("kii->ki", information)
        diagonal += np.where(diagonal > 0, _DAMPING * diagonal, 1)
        return np.linalg.solve(information, score.T[:, :, None])[:, :, 0].T


def _uphill(deaths: Floats, fitted: Floats, change: Floats) -> Floats:
    """The change in the log of the fitted values, halved in each table until its likelihood does not fall."""
    for _ in range(_HALVINGS):
        with np.errstate(over="ignore"):
            gain = np.sum(deaths * change - fitted * np.expm1(change), axis=0)
        if not (falls := ~(gain >= -_DECREMENT)).any():
            return change
        change[:, falls] /= 2
    return np.where(falls, 0, change)
