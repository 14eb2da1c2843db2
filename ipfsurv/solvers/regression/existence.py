"""Estimates that do not exist: the cells forced to zero, and what that makes infinite or not estimable."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ipfsurv.errors import ModelError
from ipfsurv.solvers.arrays import Floats, Ints, Mask, blocks
from ipfsurv.solvers.regression.information import Information

_MOST_EFFORT = 3e9
"""Multiplications, roughly: a few seconds of least squares."""


def project(functionals: Any, null: sparse.csr_array) -> sparse.csr_array:
    """Each row's movement along each null direction, with rounding cleared."""
    functionals = sparse.csr_array(functionals)
    moved = functionals @ null
    return sparse.csr_array(moved.multiply(abs(moved) > 1e-6 * (abs(functionals) @ abs(null))))


def distinct_rows(rows: sparse.csr_array) -> tuple[Ints, Ints]:
    """The first row of each kind, and each row's kind, told apart by a random projection."""
    keys = rows @ np.random.default_rng(0).uniform(1, 2, (rows.shape[1], 2))
    fractions, powers = np.frexp(keys)
    rounded = np.ldexp(np.round(fractions, 11), powers)
    _, first, kind = np.unique(rounded[:, 0] + 1j * rounded[:, 1], return_index=True, return_inverse=True)
    return first, kind


def forced_to_zero(moves: sparse.csr_array) -> Mask:
    """The rows that some direction lowers while it raises none: one linear programme finds them all."""
    from scipy.optimize import linprog

    first, kind = distinct_rows(moves)
    rows = moves[first][:, np.unique(moves.indices)]
    rows = sparse.diags_array(1 / abs(rows).max(axis=1).toarray().ravel()) @ rows
    count, width = rows.shape
    for method in ("highs-ds", "highs-ipm"):
        answer = linprog(
            np.concatenate([np.zeros(width), -np.ones(count)]),
            A_ub=sparse.hstack([rows, sparse.eye_array(count)], format="csr"),
            b_ub=np.zeros(count),
            bounds=[(None, None)] * width + [(0, 1)] * count,
            method=method,
        )
        if answer.status == 0:
            return (answer.x[width:] > 0.5)[kind]
    raise ModelError(f"Could not find the cells forced to zero ({answer.message}). Merge sparse levels.")


@dataclass(frozen=True)
class Limit:
    """The directions in which the fit does not move, and the `rays`: functions of them known to fall to −∞.

    A function that moves along `null` is −∞ if it is a positive sum of rays, +∞ if its negative is, and otherwise
    not estimable. Where very many directions make the question too costly, the answer stays "not estimable".
    """

    null: sparse.csr_array
    rays: sparse.csr_array
    aliased: sparse.csr_array | None = None
    """Further directions, one for each aliased column. `marks` takes those columns as left out of the model."""

    @classmethod
    def after_newton(cls, information: Information, parameters: Floats, drifted: Mask, ignored: Mask) -> "Limit":
        """From where Newton's method stopped: parameters that `drifted` are on their way to infinity."""
        fixed = ~information.free
        null = information.null_space()[:, np.flatnonzero(~ignored[fixed])]
        reach = (parameters * drifted)[fixed & ~ignored]
        running = np.flatnonzero(np.abs(reach) > min(5.0, 0.2 * np.abs(reach).max(initial=0)))
        entries = (-np.sign(reach[running]), (np.arange(len(running)), running))
        return cls(null, sparse.csr_array(entries, shape=(len(running), null.shape[1])))

    def with_aliased(self, structure: Information, aliased: Mask) -> "Limit":
        """`structure` is the information where every row still has its weight."""
        if not aliased.any():
            return self
        return replace(self, aliased=structure.null_space()[:, np.flatnonzero(aliased[~structure.free])])

    @property
    def determines_all(self) -> bool:
        return self.null.shape[1] == 0 and self.aliased is None

    def rests_on_aliased(self, functionals: Any) -> Mask:
        """The rows whose value would change if other columns had been left out instead."""
        if self.aliased is None:
            return np.zeros(functionals.shape[0], bool)
        return abs(project(functionals, self.aliased)).sum(axis=1) > 0

    def marks(self, functionals: Any) -> Floats:
        """0 for each row that is finite, else −inf, inf or NaN: add it to the row's value."""
        out = np.zeros(functionals.shape[0])
        if self.null.shape[1] == 0:
            return out
        for rows in blocks(len(out)):
            moves = project(functionals[rows], self.null)
            moving = np.flatnonzero(abs(moves).sum(axis=1) > 0)
            if moving.size:
                first, kind = distinct_rows(moves[moving])
                kinds = moves[moving[first]]
                falls, rises = self._in_cone(kinds), self._in_cone(-kinds)
                out[rows.start + moving] = np.select([falls, rises], [-np.inf, np.inf], np.nan)[kind]
        return out

    def _in_cone(self, moves: sparse.csr_array) -> Mask:
        up, down = (self.rays > 0).astype(float), (self.rays < 0).astype(float)
        touched = up + down
        alone = (touched.sum(axis=1) == 1).astype(float)

        def covered(rises: Floats, falls: Floats) -> Mask:
            return (moves > 0) @ (rises == 0).astype(float) + (moves < 0) @ (falls == 0).astype(float) == 0

        inside = covered(alone @ up, alone @ down)
        one_way = (up.sum(axis=0) == 0) | (down.sum(axis=0) == 0)
        doubtful, effort = covered(up.sum(axis=0), down.sum(axis=0)) & ~inside, 0.0
        if doubtful.any():
            kind = distinct_rows(sparse.vstack([moves, self.rays], format="csr"))[1]
            inside |= np.isin(kind[: len(inside)], kind[len(inside) :])
        for row in np.flatnonzero(doubtful & ~inside):
            from scipy.optimize import nnls

            wanted = moves[[row]].toarray()[0]
            # No other ray can cancel a one-way direction, so rays that bring an unwanted one are of no use.
            rays = self.rays[np.flatnonzero(touched @ (one_way & (wanted == 0)).astype(float) == 0)]
            used = np.union1d(rays.indices, np.flatnonzero(wanted))
            if (effort := effort + 1e6 + rays.shape[0] * len(used) ** 2) > _MOST_EFFORT:
                break
            if rays.shape[0]:
                miss = nnls(rays[:, used].toarray().T, wanted[used], maxiter=30 * rays.shape[0] + 100)[1]
                inside[row] = miss < 1e-7 * np.abs(wanted).max()
        return inside
