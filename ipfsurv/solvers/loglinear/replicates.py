"""Fit one log-linear model to many small tables at once. Arrays are cells × tables.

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
"""This bounds the entries of the information matrices held at a time, and of the products that give them: 32 MB."""
_DECREMENT = 1e-10
"""This bounds what G² has left to lose, and the sum of the cells that are still on their way to zero."""
_DAMPING = 1e-13
"""This share is added to the diagonal of a singular information. It shortens steps, and does not move the maximum."""
_HALVINGS = 45
"""After so many, a step is at the precision of a float."""


class Refitter:
    """This fits one model to new tables of deaths on the same cells: by IPF first, and then by Newton's method.

    `start` has a positive value for each cell, and obeys the model. `rows` is its design X, cells × parameters.
    `margins` has each cell's place in each margin that the model fixes; or nothing, if it fixes more than margins.
    """

    def __init__(self, start: Floats, rows: sparse.csr_array, margins: Sequence[Ints]) -> None:
        self._start = start

        # Parameters and entries of margins that have no cell are left out.
        self._rows = rows[:, np.unique(rows.indices)]
        self._places = [np.unique(places, return_inverse=True)[1] for places in margins]

        # Each of these matrices, times a table, gives one of its margins.
        cells = np.arange(len(start))
        self._sums = [sparse.csr_array((np.ones(len(start)), (places, cells))) for places in self._places]

    def fit(self, deaths: Floats) -> tuple[Floats, Mask]:
        """Return the fitted values, and which tables have converged. The others are left to be fitted one by one."""
        count = deaths.shape[1]
        fitted = np.repeat(self._start[:, None], count, axis=1)
        converged = np.zeros(count, bool)

        if self._places:
            fitted, converged = self._by_ipf(deaths, fitted)

        if self._suits_newton:
            left = np.flatnonzero(~converged)
            tables_at_once = _MOST_ENTRIES // self._rows.shape[1] ** 2
            for part in blocks(len(left), tables_at_once):
                tables = left[part]
                fitted[:, tables], converged[tables] = self._by_newton(deaths[:, tables], fitted[:, tables])
        return fitted, converged

    def _by_ipf(self, deaths: Floats, current: Floats) -> tuple[Floats, Mask]:
        """Sweep all the tables together, from the values in `current`, and set each aside when it converges."""
        fitted = np.empty(deaths.shape)
        converged = np.zeros(deaths.shape[1], bool)

        # `current` and `targets` keep a column only for each of the tables that are still `active`.
        active = np.arange(deaths.shape[1])
        targets = [sums @ deaths for sums in self._sums]
        for _ in range(_SWEEPS):
            met = self._sweep(current, targets) <= ipf.TOLERANCE
            if met.any():
                fitted[:, active[met]] = current[:, met]
                converged[active[met]] = True

                active = active[~met]
                current = current.compress(~met, axis=1)
                targets = [target.compress(~met, axis=1) for target in targets]
            if len(active) == 0:
                break

        fitted[:, active] = current
        return fitted, converged

    def _sweep(self, current: Floats, targets: Sequence[Floats]) -> Floats:
        """Scale `current` in place to each margin in turn, and return each table's largest |target / fitted − 1|."""
        misses = np.zeros(current.shape[1])
        for places, sums, target in zip(self._places, self._sums, targets, strict=True):
            margin = sums @ current
            ratio = np.divide(target, margin, out=np.ones(target.shape), where=margin > 0)
            current *= ratio[places]
            misses = np.maximum(misses, np.abs(ratio - 1).max(axis=0))
        return misses

    @property
    def _suits_newton(self) -> bool:
        """This is true if the model is small enough for a dense solve in each table, and `_products` fits in memory."""
        entries_in_row = np.diff(self._rows.indptr).astype(float)
        products = np.sum(entries_in_row**2)
        return bool(self._rows.shape[1] <= _MOST_PARAMETERS and products <= _MOST_ENTRIES)

    @cached_property
    def _products(self) -> sparse.csr_array:
        """This has xⱼxₖ, as pairs of parameters × cells. Times the fitted values, it gives the information."""
        columns = self._rows.T.tocsr()
        return sparse.vstack([columns.multiply(columns[[j]]) for j in range(columns.shape[0])], format="csr")

    def _by_newton(self, deaths: Floats, fitted: Floats) -> tuple[Floats, Mask]:
        """Improve `fitted` in place by Newton's method. The score is Xᵀ(deaths − fitted), so no parameters are kept."""
        converged = np.zeros(deaths.shape[1], bool)
        active = np.arange(deaths.shape[1])
        for _ in range(newton.MAX_ITERATIONS):
            observed = deaths[:, active]
            current = fitted[:, active]
            score = self._rows.T @ (observed - current)
            step = self._step(current, score)

            change = np.where(current > 0, self._rows @ step, 0)
            fitted[:, active] = current * np.exp(_uphill(observed, current, change))

            decrement = np.sum(score * step, axis=0)
            met = np.abs(decrement) <= _DECREMENT
            converged[active[met]] = True
            active = active[~met]
            if len(active) == 0:
                break
        return fitted, converged

    def _step(self, fitted: Floats, score: Floats) -> Floats:
        """Solve Xᵀ diag(fitted) X step = score in each table. The score and the step are parameters × tables."""
        width = len(score)
        information = (self._products @ fitted).T.reshape(-1, width, width)

        # The diagonal is a view, so this damps the information. A parameter whose cells are all empty gets a 1.
        diagonal = np.einsum("kii->ki", information)
        diagonal += np.where(diagonal > 0, _DAMPING * diagonal, 1)

        steps = np.linalg.solve(information, score.T[:, :, None])
        return steps[:, :, 0].T


def _uphill(deaths: Floats, fitted: Floats, change: Floats) -> Floats:
    """Halve a change in the log of the fitted values, in each table, until its likelihood does not fall.

    The log-likelihood gains Σ deaths × change − Σ fitted × (exp(change) − 1). Where it always falls, the change is 0.
    """
    for _ in range(_HALVINGS):
        with np.errstate(over="ignore"):
            gain = np.sum(deaths * change - fitted * np.expm1(change), axis=0)
        falls = ~(gain >= -_DECREMENT)  # Written as a negation, this counts NaN as a fall.
        if not falls.any():
            return change
        change[:, falls] /= 2
    return np.where(falls, 0, change)
