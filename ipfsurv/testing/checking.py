"""`check_ipf` tries someone's own IPF on one kind of problem after another, from the plainest.

Each kind adds one difficulty to the plainest, so the first that fails tells what the code cannot do.
"""

import warnings
from collections.abc import Callable
from itertools import count
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from ipfsurv.errors import DataError
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.solvers.loglinear.cells import Axes
from ipfsurv.solvers.loglinear.ipf import relative_error
from ipfsurv.testing.assertions import assert_interactions_kept, assert_margins_match
from ipfsurv.testing.raking import (
    SCALES,
    Kind,
    Problem,
    fitting_one_margin,
    margin_of,
    plain_problems,
    with_axes_in_any_order,
    with_targets_times,
)
from ipfsurv.testing.strategies import shapes

Function = Callable[[Floats, dict[Axes, Floats]], Any]

_AMOUNTS = st.sampled_from([1.0, 2.0, 3.0, 5.0, 9.0])
"""The cells of a seed are whole, so that it can be one of integers, and alike enough for IPF to converge briskly."""
_MOST_LEVELS = 4
"""No axis of a problem is longer than this."""
_MOST_SWEEPS = 80
"""A problem is drawn only if plain IPF meets it in this many sweeps, so that a limit of 100 is no fault."""
_MET = 1e-10
"""Plain IPF has met a problem once its relative miss is below this."""
_NEARLY_MET = 1e-3
"""A relative miss below this is more like an unfinished run than a wrong one."""
_MOST_SHRINKS = 200
"""After a failure, so many more problems are tried in the search for a smaller one."""
_WIDTH = 110
"""A failure is wrapped at this many characters."""


class _Case(NamedTuple):
    """This is one kind of problem. Its name completes the sentence "The function fails on ..."."""

    name: str
    problems: st.SearchStrategy[Problem]
    usual_cause: str


class _BrokenError(Exception):
    """This says in a sentence or two which property a function broke, and carries the problem that shows it."""

    def __init__(self, message: str, problem: Problem) -> None:
        super().__init__(message)
        self.problem = problem


class _SmallEnough(BaseException):
    """This ends the shrinking. Hypothesis would take any ordinary exception for another failure."""


def check_ipf(
    function: Function, *, tolerance: float = 1e-6, in_place: bool = False, max_dims: int = 4, examples: int = 30
) -> None:
    """Test an implementation of IPF, and raise an AssertionError with a small example if it is wrong.

    It is tried on matrices and on tables with joint margins; on seeds of integers, with zeros, of a wide range, or that
    already fit one margin; on seeds and targets scaled by 1e-12 to 1e12; on targets that are fractions or zero; and on
    margins whose axes are out of order. Every problem has a solution, which plain IPF reaches in under 100 sweeps. The
    problems are the same in every run.

    Parameters
    ----------
    function : callable
        It is called as `function(seed, margins)`, and gives the raked array. The seed is a NumPy array. The margins are
        a dict from a tuple of axes to an array of targets that has those axes, in that order.
    tolerance : float, default 1e-06
        The relative error allowed in any margin or cell. Code that stops at a relative miss of 1e-8 is well within it.
    in_place : bool, default False
        Allow the function to overwrite its arguments. Its answer is judged against copies either way.
    max_dims : int, default 4
        The most dimensions. With 2, it gets only matrices, with the margins `(0,)` and `(1,)`.
    examples : int, default 30
        How many problems of each kind to try.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> from ipfsurv import testing
    >>> testing.check_ipf(lambda seed, margins: ips.ipf(seed, margins).values, examples=3)
    """
    __tracebackhide__ = True
    if not callable(function):
        raise DataError(f"check_ipf takes a function of a seed and its margins, but found {type(function).__name__}.")
    if max_dims < 2 or examples < 1 or not 0 < tolerance < 1:
        raise DataError("check_ipf needs max_dims of at least 2, at least 1 example, and a tolerance between 0 and 1.")

    def check(problem: Problem) -> None:
        _check(function, problem, tolerance, in_place)

    for place, case in enumerate(_cases(max_dims, _MOST_LEVELS)):
        broken = _smallest_failure(case, examples, check)
        if broken is None:
            continue

        # Hypothesis shrinks a problem's numbers well, but not always its shape, so smaller shapes get another try.
        smaller = (
            _smallest_failure(_cases(max_dims, most)[place], examples, check)
            for most in range(2, max(broken.problem.seed.shape))
        )
        broken = next(filter(None, smaller), broken)
        raise AssertionError(_explained(case, broken)) from broken.__cause__


def _cases(max_dims: int, max_levels: int) -> list[_Case]:
    """List the kinds of problem, from the plainest."""

    def problems(kind: Kind = "interior", dims: tuple[int, int] = (2, min(max_dims, 3)), sparsity: float = 0.0) -> Any:
        drawn = shapes(*dims, 2, max_levels if dims[1] < 4 else min(max_levels, 3)).flatmap(
            lambda shape: plain_problems(kind, shape, _AMOUNTS, 20, sparsity)
        )
        return drawn.filter(_is_brisk)

    def scaled(change: Callable[[Problem, float], Problem]) -> st.SearchStrategy[Problem]:
        return st.builds(change, problems(), st.sampled_from(SCALES[1:]))

    constant = "a fixed small number, added to a sum or used as a tolerance, where a relative one is needed"
    cases = [
        _Case("a plain matrix", problems(dims=(2, 2)), ""),
        _Case(
            "a seed of integers", problems().map(_in_integers), "a copy that keeps the seed's type, and so truncates"
        ),
        _Case("fractional targets", problems().map(_in_tenths), "rounding, or a demand that totals be exactly equal"),
        _Case("a seed with zeros", problems(sparsity=0.25).filter(_has_no_zero_target), "filling the zeros in"),
        _Case("targets of zero", problems("zero targets"), "dividing 0 by 0, or passing over such a target"),
        _Case(
            "a seed that already fits one margin",
            problems().flatmap(fitting_one_margin),
            "a test of convergence that looks at one margin only",
        ),
        _Case("a seed in Fortran order", problems().map(_in_fortran_order), "flattening it in the order of its memory"),
        _Case("a seed of a wide range", problems().map(_with_wide_range), "raising small cells, or taking them for 0"),
        _Case("a tiny or a huge seed", scaled(_with_seed_times), constant),
        _Case("tiny or huge targets", scaled(with_targets_times), constant),
        _Case("a tiny or a huge seed and targets", scaled(_with_both_times), constant),
    ]

    larger = []
    for ndim in range(3, max_dims + 1):
        tables = problems(dims=(ndim, ndim))
        shuffled = tables.flatmap(with_axes_in_any_order).filter(_is_out_of_order)
        larger += [
            _Case(f"a table of {ndim} dimensions", tables, "a sum over the wrong axes, or a margin that is left out"),
            _Case("margins whose axes are out of order", shuffled, "a margin that is reshaped, or wrongly transposed"),
        ]
    return [cases[0], *larger, *cases[1:]]


def _in_integers(problem: Problem) -> Problem:
    margins = {axes: margin.astype(np.int64) for axes, margin in problem.margins.items()}
    return Problem(problem.seed.astype(np.int64), margins)


def _in_tenths(problem: Problem) -> Problem:
    """Divide the targets by 10. Their totals then agree only to the rounding of floats."""
    return Problem(problem.seed, {axes: margin / 10 for axes, margin in problem.margins.items()})


def _in_fortran_order(problem: Problem) -> Problem:
    return Problem(np.asfortranarray(problem.seed), problem.margins)


def _with_wide_range(problem: Problem) -> Problem:
    """Scale up the first level of each axis. Raking takes that out again, so the solution is as it was."""
    firsts = (np.indices(problem.seed.shape) == 0).sum(axis=0)
    return Problem(problem.seed * 1e5**firsts, problem.margins)


def _with_seed_times(problem: Problem, factor: float) -> Problem:
    return Problem(problem.seed * factor, problem.margins)


def _with_both_times(problem: Problem, factor: float) -> Problem:
    return with_targets_times(_with_seed_times(problem, factor), factor)


def _has_no_zero_target(problem: Problem) -> bool:
    return all(margin.all() for margin in problem.margins.values())


def _is_out_of_order(problem: Problem) -> bool:
    return any(list(axes) != sorted(axes) for axes in problem.margins)


def _is_brisk(problem: Problem) -> bool:
    """Say whether plain IPF meets a problem within `_MOST_SWEEPS`."""
    table = problem.seed
    every_axis = range(table.ndim)
    for _ in range(_MOST_SWEEPS):
        miss = 0.0
        for axes, targets in problem.margins.items():
            ratios = divide(targets, margin_of(table, axes))
            table = np.einsum(table, every_axis, ratios, axes, every_axis)
            miss = max(miss, np.abs(ratios - 1).max(initial=0, where=targets > 0))
        if miss < _MET:
            return True
    return False


def _smallest_failure(case: _Case, examples: int, check: Callable[[Problem], None]) -> _BrokenError | None:
    """Try problems of one kind. If any fails, Hypothesis shrinks it, and ends with the smallest."""
    failures: list[_BrokenError] = []
    shrinks = count()

    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate, Phase.shrink],
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
    )
    @given(case.problems)
    def run(problem: Problem) -> None:
        if failures and next(shrinks) > _MOST_SHRINKS:
            raise _SmallEnough
        try:
            check(problem)
        except _BrokenError as broken:
            failures.append(broken)
            raise

    try:
        run()
    except (Exception, _SmallEnough):
        # For a function that fails only now and then, Hypothesis raises an error of its own, but the failure stands.
        if not failures:
            raise
    return failures[-1] if failures else None


def _check(function: Function, problem: Problem, tolerance: float, in_place: bool) -> None:
    """Call the function on a copy of a problem, and raise `_BrokenError` at the first property that fails."""
    seed = problem.seed.copy(order="K")
    margins = {axes: margin.copy() for axes, margin in problem.margins.items()}
    try:
        # A 0 / 0 that the function goes on to mend is no fault, even where warnings are errors.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            answer = function(seed, margins)
    except Exception as error:
        raise _BrokenError(f"It raised {type(error).__name__}: {error}", problem) from error

    table = np.asarray(answer) if hasattr(answer, "__array__") or isinstance(answer, list) else None
    if table is None or table.dtype.kind not in "iuf" or table.shape != seed.shape:
        found = f"a {type(answer).__name__}" if table is None else f"one of {table.dtype}, shaped {table.shape}"
        raise _BrokenError(f"It must return an array of numbers shaped as the seed is, but gave {found}.", problem)

    broken = "The table must be finite and not negative."
    try:
        assert_margins_match(table, {(): np.nan})  # With only a free total, nothing else is asserted.
        broken = "The table must meet every margin."
        assert_margins_match(table, problem.margins, tolerance=tolerance)
        broken = "The table must keep the seed's zeros and odds ratios."
        assert_interactions_kept(table, problem.seed, problem.margins, tolerance=tolerance)
    except AssertionError as error:
        raise _BrokenError(f"{broken} {error}{_if_nearly_met(table, problem, tolerance)}", problem) from None

    overwritten = _overwritten(problem, Problem(seed, margins))
    if overwritten and not in_place:
        raise _BrokenError(
            f"Its answer is right, but it changed {overwritten} in place. It must leave its arguments as they were; "
            "or, if that is meant, give in_place=True.",
            problem,
        )


def _if_nearly_met(table: Floats, problem: Problem, tolerance: float) -> str:
    """Point out a miss of the margins that is small, whatever the kind of problem that showed it."""
    miss = max(relative_error([margin_of(table, axes)], [margin]) for axes, margin in problem.margins.items())
    if tolerance < miss < _NEARLY_MET:
        return " So small a miss most often comes of stopping too early, or of rounding."
    return ""


def _overwritten(before: Problem, after: Problem) -> str:
    """Name the argument that has changed, if one has."""
    if not np.array_equal(before.seed, after.seed):
        return "the caller's seed"
    if not all(np.array_equal(margin, after.margins.get(axes, ())) for axes, margin in before.margins.items()):
        return "the caller's margins"
    return ""


def _explained(case: _Case, broken: _BrokenError) -> str:
    """Put a failure into words, with its problem as code that can be pasted."""
    paragraphs = [f"The function fails on {case.name}.", str(broken)]
    if case.usual_cause:
        paragraphs.append(f"On such a problem, look for {case.usual_cause}.")

    seed, margins = broken.problem
    entries = ", ".join(f"{axes}: {_as_code(margin)}" for axes, margin in margins.items())
    example = f"The smallest example found:\n    seed = {_as_code(seed)}\n    margins = {{{entries}}}"
    return "\n".join([*(fill(text, _WIDTH) for text in paragraphs), example])


def _as_code(values: Floats) -> str:
    """Write an array in Python. One that was scaled is written as plain numbers times its power of 2."""
    scale = min(SCALES, key=lambda scale: abs(np.log2(values.max() / scale)))
    if scale == 1:
        return f"np.array({values.tolist()})"
    return f"np.array({(values / scale).tolist()}) * 2.0**{np.log2(scale):.0f}"
