"""Anderson's acceleration, by which IPF jumps ahead along the path of its log multipliers."""

from collections import deque

import numpy as np

from ipfsurv.solvers.arrays import Floats, divide

_MEMORY = 10
"""Anderson's extrapolation uses this many past sweeps. Older ones add only rounding."""
_COLLINEAR = 1e-13
"""Its least squares ignore singular values below this share of the largest, since past sweeps are nearly collinear."""
_LONGEST_JUMP = 2.0
"""No log multiplier jumps by more: the extrapolation is linear, and is not trusted further."""


class Anderson:
    """Anderson's method extrapolates a fixed-point iteration from its last few steps.

    Step k ends at the point gₖ, and its residual rₖ is its change times `weights`. Let the rows of ΔG and ΔR be the
    differences of successive points and residuals. The jump is −ΔGᵀγ, where γ minimises ‖rₖ − ΔRᵀγ‖.
    """

    def __init__(self, weights: Floats) -> None:
        self.weights = weights
        self.points: deque[Floats] = deque(maxlen=_MEMORY + 1)
        self.residuals: deque[Floats] = deque(maxlen=_MEMORY + 1)

    def forget(self) -> None:
        self.points.clear()
        self.residuals.clear()

    def jump(self, before: Floats, after: Floats) -> Floats | None:
        """Record a step, and return what to add to `after`; or None, if there is no sound extrapolation yet."""
        self.points.append(after)
        self.residuals.append((after - before) * self.weights)
        if len(self.points) < 2:
            return None

        point_changes = np.diff(tuple(self.points), axis=0)
        residual_changes = np.diff(tuple(self.residuals), axis=0)

        # The normal equations for γ are scaled to a unit diagonal, since the residuals shrink from step to step.
        products = np.einsum("ik,jk->ij", residual_changes, residual_changes)
        scale = divide(1, np.sqrt(products.diagonal()))
        right = np.einsum("ik,k->i", residual_changes, self.residuals[-1]) * scale
        if not np.isfinite(products.sum() + right.sum()):
            return None
        gamma = np.linalg.lstsq(products * np.outer(scale, scale), right, rcond=_COLLINEAR)[0] * scale

        jump: Floats = -np.einsum("i,ik->k", gamma, point_changes)
        shortening = _LONGEST_JUMP / max(np.abs(jump).max(), _LONGEST_JUMP)
        return jump * shortening
