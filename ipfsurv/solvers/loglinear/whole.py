"""Find the table of whole numbers that is nearest to a given one and meets its targets, by integer programming.

The distance is Σ |whole − value|. With f the fraction of a value, to round it up costs 1 − 2f more than to round it
down, and each further step either way costs 1. So the cost is linear in three unknowns for each cell: whether it is
rounded up, how far it goes above its ceiling, and how far below its floor.

The linear programme without whole numbers comes first. To move an unknown from where that leaves it costs at least its
*reduced cost*, so the integer programme need take only the few whose reduced cost is small, and is four times as quick.

`under`, `wanted` and blocks are as in `feasibility.py`.
"""

from time import monotonic
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.loglinear.feasibility import incidence
from ipfsurv.solvers.loglinear.rounding import nearly_whole

MOST_SECONDS = 60.0
"""The search in one block stops after this long, with the best table that it has found."""
MOST_CELLS = 500_000
"""A larger block is not searched. It would take gigabytes, and could not finish in that time."""

_TIE_BREAK = 1e-5
"""Each cost is raised at random by up to this much, so that equal cells are not favoured by their order."""
_FIRST_TRY = 1.5
"""The first integer programme takes this many unknowns for each target."""
_FEW_UNKNOWNS = 2000
"""With up to this many, the very least cost is found. With more, the proof would take far longer than the search."""
_NEAR_ENOUGH = 0.001
"""The cost may then be over the least by this much for each unknown. Rounding moves a cell by 0.25 on average."""
_WHOLE = 1e-7
"""The linear programme leaves a whole number no further off than this."""
_SOLVED, _INFEASIBLE = 0, 2
"""These are two of the statuses that SciPy's programmes return."""

Outcome = Literal["nearest", "impossible", "unfinished", "too large"]


class Whole(NamedTuple):
    """These are the whole numbers that a search found, if any."""

    numbers: Floats | None
    outcome: Outcome


class _Programme(NamedTuple):
    """Minimise costs · x over whole x from 0 to `most`, with sums × x = wanted."""

    costs: Floats
    sums: sparse.csc_array
    wanted: Floats
    most: Floats


def nearest_whole(values: Floats, under: Ints, wanted: Floats, rng: np.random.Generator) -> Whole:
    """Round the positive cells of one block. A target that is not whole may itself go up or down.

    The first search keeps every cell between its floor and its ceiling. Only if that is impossible may they go further.
    """
    if len(values) > MOST_CELLS:
        return Whole(None, "too large")
    deadline = monotonic() + MOST_SECONDS

    count, floors = len(values), np.floor(values)
    sums = incidence(under, len(wanted))
    wanted = nearly_whole(wanted)
    lacking = np.ceil(wanted) - sums @ floors

    # Each target that is not whole gets an unknown of no cost, which is 1 if it is rounded down.
    slacks = sparse.eye_array(len(wanted), format="csc")[:, wanted % 1 > 0]
    columns = sparse.hstack([sums, slacks], "csc")
    costs = np.append(1 - 2 * (values - floors) + _TIE_BREAK * rng.random(count), np.zeros(slacks.shape[1]))

    steps, outcome = _cheapest(_Programme(costs, columns, lacking, np.ones(len(costs))), deadline)
    if outcome != "impossible":
        return Whole(None if steps is None else floors + steps[:count], outcome)

    most = np.concatenate([np.ones(len(costs)), np.full(count, np.inf), floors])
    wider = _Programme(
        np.append(costs, np.ones(2 * count)), sparse.hstack([columns, sums, -sums], "csc"), lacking, most
    )
    steps, outcome = _cheapest(wider, deadline)
    if steps is None:
        return Whole(None, outcome)

    above, below = steps[len(costs) :].reshape(2, count)
    return Whole(floors + steps[:count] + above - below, outcome)


def _cheapest(programme: _Programme, deadline: float) -> Whole:
    """Solve an integer programme, taking in unknowns by their reduced costs until none that is left out could help."""
    from scipy.optimize import linprog

    costs, sums, wanted, most = programme
    bounds = np.column_stack([np.zeros(len(costs)), most])
    relaxed = linprog(costs, A_eq=sums, b_eq=wanted, bounds=bounds, options={"time_limit": _seconds_until(deadline)})
    if relaxed.status != _SOLVED:
        return Whole(None, "impossible" if relaxed.status == _INFEASIBLE else "unfinished")

    rounded = np.rint(relaxed.x)
    is_fraction = np.abs(relaxed.x - rounded) > _WHOLE
    if not is_fraction.any():
        return Whole(rounded, "nearest")

    reduced = np.where(is_fraction, 0, np.abs(relaxed.lower.marginals + relaxed.upper.marginals))
    in_order = np.sort(reduced)
    taken, best = int(_FIRST_TRY * len(wanted)), None
    while True:
        is_taken = reduced <= in_order[min(taken, len(costs)) - 1]
        found, status = _with_the_rest_fixed(programme, is_taken, rounded, deadline)
        if found is not None and (best is None or costs @ found < costs @ best):
            best = found
        if status not in (_SOLVED, _INFEASIBLE):
            return Whole(best, "unfinished")

        if best is None and is_taken.all():
            return Whole(None, "impossible")
        if best is None:
            taken = 2 * int(is_taken.sum())
            continue

        # An unknown can lead to a better table only if its reduced cost is under the gap to the linear programme.
        taken = int((reduced < costs @ best - relaxed.fun - _allowance(programme)).sum())
        if taken <= np.count_nonzero(is_taken):
            return Whole(best, "nearest")


def _with_the_rest_fixed(
    programme: _Programme, is_taken: Mask, fixed: Floats, deadline: float
) -> tuple[Floats | None, int]:
    """Solve for some of the unknowns, with the others held at `fixed`. Return all of them, if found, and a status."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    numbers = np.where(is_taken, 0, fixed)
    left = programme.wanted - programme.sums @ numbers
    costs = programme.costs[is_taken]
    gap = _allowance(programme) / max(
        np.abs(costs).sum(), 1
    )  # SciPy's is relative to the cost, which is at most this sum.
    answer = milp(
        costs,
        constraints=LinearConstraint(programme.sums[:, is_taken], left, left),
        integrality=1,
        bounds=Bounds(0, programme.most[is_taken]),
        options={"time_limit": _seconds_until(deadline), "mip_rel_gap": gap},
    )
    if answer.x is None:
        return None, answer.status

    numbers[is_taken] = np.rint(answer.x)
    return numbers, answer.status


def _allowance(programme: _Programme) -> float:
    """Return by how much a table may cost more than the least."""
    unknowns = len(programme.costs)
    return _NEAR_ENOUGH * unknowns if unknowns > _FEW_UNKNOWNS else 0.0


def _seconds_until(deadline: float) -> float:
    return max(deadline - monotonic(), 0.0)
