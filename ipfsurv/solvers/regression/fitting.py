"""Newton's method for a regression, with a diagnosis: which columns are aliased, and which run to infinity."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ipfsurv.errors import ModelError
from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.regression.information import Information

Objective = Callable[[Floats, Mask | None], newton.Point[Information] | None]
"""Takes the parameters, and the columns outside the absorbed term that are to stay where they are."""


@dataclass(frozen=True)
class Regression:
    """`dependent` parameters were never free; those that `drifted` lost their information on the way."""

    null: newton.Point[Information] | None
    """The point at zero, unless a pilot fit made it needless."""
    run: newton.Run[Information]
    dependent: Mask
    drifted: Mask


def regress(
    objective: Objective, width: int, start: Floats | None, max_iterations: int, tolerance: float
) -> Regression:
    """Rank is judged once, at zero, where no coefficient has yet pushed any record's weight out of sight."""
    null = objective(np.zeros(width), None)
    if null is None:
        raise ModelError(
            "The likelihood is not finite with every coefficient at zero. Check that any offset is on the log scale, "
            "and that no level has deaths without exposure."
        )
    dependent = ~null.information.free
    skip = ~null.information.keep
    if start is None and not skip.any():
        first: newton.Point[Information] | None = null
    else:
        first = objective(np.zeros(width) if start is None else np.where(dependent, 0, start), skip)
    if first is None:
        raise ModelError("The likelihood is not finite at the starting values. Start nearer to zero.")
    run = newton.maximise(lambda at: objective(at, skip), first, max_iterations=max_iterations, tolerance=tolerance)
    return Regression(null, run, dependent, ~run.last.information.free & ~dependent)
