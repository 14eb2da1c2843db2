"""Estimates that do not exist: the cells forced to zero, and what that makes infinite or not estimable.

A likelihood may have no maximum, but keep rising as some parameters run off to infinity. The fit is then a limit, in
which some cells have a hazard of zero. `forced_to_zero` finds those cells, and `Limit` says which linear functions of
the parameters stay finite.

A *null direction* is a change of the parameters that leaves the rest of the fit as it is. The *moves* of a linear
function are how much it changes along each of the null directions.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ipfsurv.errors import ModelError
from ipfsurv.solvers.arrays import Floats, Ints, Mask, blocks
from ipfsurv.solvers.regression.information import Information

Functionals: TypeAlias = Floats | sparse.csr_array
"""A matrix of functions × parameters, dense or sparse. Each row is one linear function of the parameters."""

_CANCELLED = 1e-6
"""A sum below this share of the sizes of its terms is what rounding leaves of zero."""
_KEY_DECIMALS = 11
"""Rows are taken to be equal if their keys agree to about this many significant digits, which allows for rounding."""
_FAR = 5.0
"""A drifting parameter that has passed this size is taken to be on its way to infinity."""
_SHARE_OF_FURTHEST = 0.2
"""So is a smaller one, if it has gone more than this share of the way that the furthest has."""
_MOST_EFFORT = 3e9
"""Least squares is given up after roughly this many multiplications, which take a few seconds."""
_EFFORT_OF_A_CALL = 1e6
"""Setting up one problem of least squares, however small, is counted as this many multiplications."""
_EXACT_FIT = 1e-7
"""A residual below this share of the target's largest entry is put down to rounding."""


def project(functionals: Functionals, null: sparse.csr_array) -> sparse.csr_array:
    """Return the moves `functionals @ null`, as functions × directions, with rounding cleared."""
    functionals = sparse.csr_array(functionals)
    moves = functionals @ null
    return sparse.csr_array(moves.multiply(abs(moves) > _CANCELLED * (abs(functionals) @ abs(null))))


def distinct_rows(rows: sparse.csr_array) -> tuple[Ints, Ints]:
    """Group equal rows. Return the place of the first row of each group, and each row's group.

    Rows are told apart by a key of two random projections, so that they need not be made dense.
    """
    keys = rows @ np.random.default_rng(0).uniform(1, 2, (rows.shape[1], 2))

    # Rounding the mantissa keeps the same number of digits in keys of every size.
    mantissas, exponents = np.frexp(keys)
    rounded = np.ldexp(np.round(mantissas, _KEY_DECIMALS), exponents)

    # As one complex number, the two parts of a key are sorted together.
    _, first, group = np.unique(rounded[:, 0] + 1j * rounded[:, 1], return_index=True, return_inverse=True)
    return first, group


def forced_to_zero(moves: sparse.csr_array) -> Mask:
    """Find the rows that some direction lowers while it raises none. `moves` is rows × null directions.

    One linear programme finds them all. Over a direction d, and a slack s for each row, it is

        maximise Σ s,  subject to  moves · d + s ≤ 0  and  0 ≤ s ≤ 1.

    Since d can be as long as it likes, s is 1 at the maximum for each row that can be lowered, and 0 for the others.
    """
    from scipy.optimize import linprog

    # Neither repeated rows, nor directions that move no row, nor the scale of a row can change the answer.
    first, group = distinct_rows(moves)
    rows = moves[first][:, np.unique(moves.indices)]
    largest = abs(rows).max(axis=1).toarray().ravel()
    rows = sparse.diags_array(1 / largest) @ rows

    n_rows, n_directions = rows.shape
    for method in ("highs-ds", "highs-ipm"):  # the interior-point method is tried only if the dual simplex fails
        answer = linprog(
            np.concatenate([np.zeros(n_directions), -np.ones(n_rows)]),
            A_ub=sparse.hstack([rows, sparse.eye_array(n_rows)], format="csr"),
            b_ub=np.zeros(n_rows),
            bounds=[(None, None)] * n_directions + [(0, 1)] * n_rows,
            method=method,
        )
        if answer.status == 0:
            slack = answer.x[n_directions:]
            return (slack > 0.5)[group]
    raise ModelError(f"Could not find the cells forced to zero ({answer.message}). Merge sparse levels.")


@dataclass(frozen=True)
class Limit:
    """A limit knows which linear functions of a fit's parameters are finite, infinite, or not estimable.

    A function that does not move along `null` is finite. One that does is −∞ if its moves are a positive sum of `rays`,
    +∞ if their negative is, and otherwise not estimable. Where very many directions make the question too costly, the
    answer stays "not estimable".
    """

    null: sparse.csr_array
    """These are the directions in which the fit does not move, as parameters × directions."""
    rays: sparse.csr_array
    """These are the moves of functions that are known to fall to −∞, as rays × directions."""
    aliased: sparse.csr_array | None = None
    """These are further directions, one for each aliased column. `estimability` takes those columns as left out."""

    @classmethod
    def after_newton(cls, information: Information, parameters: Floats, drifted: Mask, ignored: Mask) -> "Limit":
        """Read the limit from where Newton's method stopped. Parameters that `drifted` are on their way to infinity.

        There is a null direction for each parameter that the information does not determine, unless it is `ignored`.
        """
        undetermined = ~information.free
        null = information.null_space()[:, np.flatnonzero(~ignored[undetermined])]

        drift = np.where(drifted, parameters, 0.0)[undetermined & ~ignored]
        threshold = min(_FAR, _SHARE_OF_FURTHEST * np.abs(drift).max(initial=0))
        running = np.flatnonzero(np.abs(drift) > threshold)

        # If a parameter β runs off, then −sign(β) × β falls to −∞, and that is a ray.
        entries = (-np.sign(drift[running]), (np.arange(len(running)), running))
        rays = sparse.csr_array(entries, shape=(len(running), null.shape[1]))
        return cls(null, rays)

    def with_aliased(self, structure: Information, aliased: Mask) -> "Limit":
        """Add the directions of the aliased columns. `structure` is the information where every row has its weight."""
        if not aliased.any():
            return self
        return replace(self, aliased=structure.null_space()[:, np.flatnonzero(aliased[~structure.free])])

    @property
    def determines_all(self) -> bool:
        """This is true if every function of the parameters is finite and estimable."""
        return self.null.shape[1] == 0 and self.aliased is None

    def rests_on_aliased(self, functionals: Functionals) -> Mask:
        """Find the rows whose value would change if other columns had been left out in place of the aliased ones."""
        if self.aliased is None:
            return np.zeros(functionals.shape[0], bool)
        return abs(project(functionals, self.aliased)).sum(axis=1) > 0

    def estimability(self, functionals: Functionals) -> Floats:
        """Say whether each row's function is estimable, by a number that is to be added to its computed value.

        That number is 0 if the function is finite, −inf or inf if it runs off that way, and NaN if the data do not
        determine it. So adding it leaves a sound value as it is, and overwrites any other.
        """
        out = np.zeros(functionals.shape[0])
        if self.null.shape[1] == 0:
            return out

        for rows in blocks(len(out)):
            moves = project(functionals[rows], self.null)
            moving = np.flatnonzero(abs(moves).sum(axis=1) > 0)
            if not moving.size:
                continue

            first, group = distinct_rows(moves[moving])
            distinct = moves[moving[first]]
            falls = self._in_cone(distinct)
            rises = self._in_cone(-distinct)
            out[rows.start + moving] = np.select([falls, rises], [-np.inf, np.inf], np.nan)[group]
        return out

    def _in_cone(self, moves: sparse.csr_array) -> Mask:
        """Find the rows of `moves` that are sums of rays with no negative weight. The cheap tests come first."""
        up = (self.rays > 0).astype(float)
        down = (self.rays < 0).astype(float)
        touched = up + down
        rays_up = up.sum(axis=0)
        rays_down = down.sum(axis=0)

        # Rays that each lie along a single direction can be summed to any row that has their signs.
        single = (touched.sum(axis=1) == 1).astype(float)
        inside = _has_only_signs(moves, single @ up, single @ down)

        # A row that goes a way that no ray goes is outside.
        doubtful = _has_only_signs(moves, rays_up, rays_down) & ~inside
        if not doubtful.any():
            return inside

        # A row that is itself a ray is inside.
        _, group = distinct_rows(sparse.vstack([moves, self.rays], format="csr"))
        inside |= np.isin(group[: len(inside)], group[len(inside) :])

        one_way = (rays_up == 0) | (rays_down == 0)
        effort = 0.0
        for row in np.flatnonzero(doubtful & ~inside):
            target = moves[[row]].toarray()[0]

            # No other ray can cancel a one-way direction, so rays that bring an unwanted one are of no use.
            unwanted = (one_way & (target == 0)).astype(float)
            rays = self.rays[np.flatnonzero(touched @ unwanted == 0)]
            directions = np.union1d(rays.indices, np.flatnonzero(target))

            effort += _EFFORT_OF_A_CALL + rays.shape[0] * len(directions) ** 2
            if effort > _MOST_EFFORT:
                break
            if rays.shape[0]:
                inside[row] = _is_positive_sum(target[directions], rays[:, directions].toarray())
        return inside


def _has_only_signs(moves: sparse.csr_array, rays_up: Floats, rays_down: Floats) -> Mask:
    """Find the rows that go up only in directions where some ray goes up, and down only where some ray goes down.

    `rays_up` and `rays_down` count such rays, for each direction.
    """
    unmatched_up = (moves > 0) @ (rays_up == 0).astype(float)
    unmatched_down = (moves < 0) @ (rays_down == 0).astype(float)
    return unmatched_up + unmatched_down == 0


def _is_positive_sum(target: Floats, rays: Floats) -> bool:
    """Say whether target = w′ · rays for some weights w ≥ 0, by non-negative least squares."""
    from scipy.optimize import nnls

    _, residual = nnls(rays.T, target, maxiter=30 * len(rays) + 100)
    return bool(residual < _EXACT_FIT * np.abs(target).max())
