"""Anderson's acceleration, by which IPF jumps ahead along the path of its log multipliers."""

import numpy as np

from ipfsurv.solvers.arrays import Floats, divide

_COLLINEAR = 1e-13
"""Its least squares ignore singular values below this share of the largest, since past sweeps are nearly collinear."""
_LONGEST_JUMP = 2.0
"""No log multiplier jumps by more: the extrapolation is linear, and is not trusted further."""


class Anderson:
    """Anderson's method extrapolates a fixed-point iteration from its last few steps.

    Step k ends at the point gₖ, and its residual rₖ is its change times `weights`. Let the rows of ΔG and ΔR be the
    differences of successive points and residuals. The jump is −ΔGᵀγ, where γ minimises ‖rₖ − ΔRᵀγ‖.
    """

    def __init__(self, weights: Floats, memory: int) -> None:
        self.weights = weights
        self.last: tuple[Floats, Floats] | None = None
        """These are the point and the residual of the latest step."""
        self.count = 0
        """This counts the differences that have been recorded. Each takes the place of the oldest."""

        self.point_changes = np.empty((memory, len(weights)))
        self.residual_changes = np.empty((memory, len(weights)))
        self.products = np.empty((memory, memory))
        """This is ΔR ΔRᵀ, of which each step changes one row and one column."""

    def forget(self) -> None:
        self.last = None
        self.count = 0

    def jump(self, before: Floats, after: Floats) -> Floats | None:
        """Record a step, and return what to add to `after`; or None, if there is no sound extrapolation yet."""
        residual = (after - before) * self.weights
        last, self.last = self.last, (after, residual)
        if last is None:
            return None

        newest = self.count % len(self.products)
        self.count += 1
        self.point_changes[newest] = after - last[0]
        self.residual_changes[newest] = residual - last[1]

        # BLAS is not used here, since it would wake threads that then compete with the passes over the cells.
        known = min(self.count, len(self.products))
        residual_changes, products = self.residual_changes[:known], self.products[:known, :known]
        products[newest] = products[:, newest] = np.einsum("ik,k->i", residual_changes, residual_changes[newest])

        # The normal equations for γ are scaled to a unit diagonal, since the residuals shrink from step to step.
        scale = divide(1, np.sqrt(products.diagonal()))
        right = np.einsum("ik,k->i", residual_changes, residual) * scale
        if not np.isfinite(products.sum() + right.sum()):
            return None
        gamma = np.linalg.lstsq(products * np.outer(scale, scale), right, rcond=_COLLINEAR)[0] * scale

        jump: Floats = -np.einsum("i,ik->k", gamma, self.point_changes[:known])
        shortening = _LONGEST_JUMP / max(np.abs(jump).max(), _LONGEST_JUMP)
        return jump * shortening
