"""Find the table of whole numbers that is nearest to a given one and meets its targets, by integer programming.

The distance is Σ |whole − value|. With f the fraction of a value, to round it up costs 1 − 2f more than to round it
down, and each further step either way costs 1. So the cost is linear in three unknowns for each cell: whether it is
rounded up, how far it goes above its ceiling, and how far below its floor.

`under`, `wanted` and blocks are as in `feasibility.py`.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.loglinear.feasibility import incidence
from ipfsurv.solvers.loglinear.rounding import nearly_whole

MOST_SECONDS = 60.0
"""The search in one block stops after this long, with the best table that it has found."""

_TIE_BREAK = 1e-5
"""Each cost is raised at random by up to this much, so that equal cells are not favoured by their order."""
_SOLVED, _INFEASIBLE = 0, 2
"""These are two of the statuses that `milp` returns."""


class Whole(NamedTuple):
    """This is the table that a search found, if any."""

    table: Ints | None
    outcome: Literal["nearest", "impossible", "unfinished"]


def nearest_whole(values: Floats, under: Ints, wanted: Floats, rng: np.random.Generator) -> Whole:
    """Round the positive cells of one block. A target that is not whole may itself go up or down.

    The first search keeps every cell between its floor and its ceiling. Only if that is impossible may they go further.
    """
    sums = incidence(under, len(wanted))
    floors = np.floor(values)
    wanted = nearly_whole(wanted)
    lacking = np.floor(wanted) - sums @ floors, np.ceil(wanted) - sums @ floors

    fractions = values - floors
    costs = 1 - 2 * fractions + _TIE_BREAK * rng.random(len(values))
    steps, status = _cheapest(costs, sums, lacking, (fractions > 0).astype(float))

    if status == _INFEASIBLE:
        ones = np.ones(len(values))
        most = np.concatenate([ones, np.full(len(values), np.inf), floors])
        steps, status = _cheapest(
            np.concatenate([costs, ones, ones]), sparse.hstack([sums, sums, -sums]), lacking, most
        )
        if steps is not None:
            up, above, below = steps.reshape(3, -1)
            steps = up + above - below

    if steps is None:
        return Whole(None, "impossible" if status == _INFEASIBLE else "unfinished")
    return Whole((floors + steps).astype(np.int64), "nearest" if status == _SOLVED else "unfinished")


def _cheapest(
    costs: Floats, sums: sparse.sparray, limits: tuple[Floats, Floats], most: Floats
) -> tuple[Floats | None, int]:
    """Minimise costs · x over whole x from 0 to `most`, with sums × x within the limits. Return x and a status."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    answer = milp(
        costs,
        constraints=LinearConstraint(sums, *limits),
        integrality=np.ones(len(costs)),
        bounds=Bounds(0, most),
        options={"time_limit": MOST_SECONDS, "mip_rel_gap": 0},
    )
    return None if answer.x is None else np.rint(answer.x), answer.status
