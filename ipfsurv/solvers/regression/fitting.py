"""Newton's method for a regression, with a diagnosis: which columns are aliased, and which run to infinity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from ipfsurv.errors import ModelError
from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.regression.information import Information

Objective = Callable[[Floats, Mask | None], newton.Point[Information] | None]
"""Takes the parameters, and the columns outside the absorbed term that are to stay where they are."""

_IDLE = 1e-9
"""A decrement below this is within 3e-5 standard errors of any finite maximum."""
_FEW_STEPS = 2
"""From there, Newton's method reaches a finite maximum in no more steps than this."""
_STILL = 1e-3
"""A parameter on its way to infinity grows by some hundredths at every step. One that moves by less is at rest."""
_FADED = 0.7
"""On the way to infinity each step leaves 1 / e of the information; at a maximum, all of it."""


@dataclass(frozen=True)
class Regression:
    """`dependent` parameters were never free; those that `drifted` lost their information on the way."""

    null: newton.Point[Information] | None
    """The point at zero, unless a pilot fit made it needless."""
    run: newton.Run[Information]
    dependent: Mask

    @property
    def drifted(self) -> Mask:
        return ~self.run.last.information.free & ~self.dependent


def regress(
    objective: Objective, width: int, start: Floats | None, max_iterations: int, tolerance: float, unit: float
) -> Regression:
    """Rank is judged once, at zero, where no coefficient has yet pushed any record's weight out of sight.

    `unit` is what one death weighs.
    """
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
    return Regression(null, run_to_limit(objective, first, skip, max_iterations, tolerance, unit), dependent)


def run_to_limit(
    objective: Objective,
    first: newton.Point[Information],
    skip: Mask,
    max_iterations: int,
    tolerance: float,
    unit: float,
) -> newton.Run[Information]:
    """Newton's method, after which the columns that are on their way to infinity are no longer free."""

    def run_from(start: newton.Point[Information], most: int, tolerance: float) -> newton.Run[Information]:
        return newton.maximise(lambda at: objective(at, skip), start, max_iterations=most, tolerance=tolerance)

    run = run_from(first, max_iterations, tolerance * unit)
    if run.status != "converged" or not max_iterations:
        return run
    fading = _fading(objective, run, skip, unit)
    if fading.any() and tolerance > newton.TOLERANCE:  # a loose tolerance cannot tell a slow approach from a limit
        further = run_from(run.last, max_iterations - run.iterations, newton.TOLERANCE * unit)
        run = replace(further, first=run.first, trace=run.trace[:-1] + further.trace)
        fading = _fading(objective, run, skip, unit) & (run.status == "converged")
    if not fading.any():
        return run
    return replace(run, last=objective(run.last.at, skip | fading | ~run.last.information.keep) or run.last)


def _fading(objective: Objective, run: newton.Run[Information], skip: Mask, unit: float) -> Mask:
    """The columns whose information keeps falling while the likelihood has stopped rising.

    That is judged over the last steps that gained next to nothing or, if there were few, over one step more. Near a
    finite maximum such steps change nothing.
    """
    last, rest = run.last, slice(run.last.information.eliminated, None)
    idle = list(takewhile(lambda step: step.decrement < _IDLE * unit, reversed(run.trace)))
    looks_back = len(idle) > _FEW_STEPS
    other = idle[-1].at if looks_back else last.at + last.information.apply_inverse(last.score)
    move = (other - last.at)[rest]
    if np.all(np.abs(move) <= _STILL * np.abs(last.at[rest])) or (point := objective(other, skip)) is None:
        return np.zeros_like(skip)
    before, after = (point.information, last.information) if looks_back else (last.information, point.information)
    fading = after.pivots < _FADED * before.pivots
    if looks_back and not fading.any() and move @ after.schur @ move < _FADED * (move @ before.schur @ move):
        fading[np.abs(move).argmax()] = True  # a later column that hardly moves can hide the fall from every pivot
    return fading
