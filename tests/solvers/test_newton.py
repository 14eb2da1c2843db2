import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ipfsurv.solvers.newton import Point, maximise
from ipfsurv.solvers.regression.design import Design
from ipfsurv.solvers.regression.eliminated import Diagonal
from ipfsurv.solvers.regression.gram import Gram
from ipfsurv.solvers.regression.information import Information
from ipfsurv.solvers.smoothing.banded import Banded, to_bands
from tests.helpers import close, drawn


def hill(at):
    """−√(1 + x²), on which a full Newton step from beyond 1 overshoots."""
    root = np.sqrt(1 + at**2)
    return Point(at, -root.item(), -at / root, Information.plain(np.diag(root**-3), np.zeros(1)))


def test_steps_are_halved_until_the_objective_rises():
    run = maximise(hill, np.array([5.0]))
    assert run.status == "converged" and run.trace[1].halvings > 0 and abs(run.last.at.item()) < 1e-7
    assert np.all(np.diff([step.value for step in run.trace]) >= 0)


def test_failures_have_their_own_status():
    assert maximise(hill, np.array([5.0]), max_iterations=1).status == "iteration limit"
    assert maximise(lambda at: hill(at) if at == 5 else None, np.array([5.0])).status == "stalled"


@given(st.integers(1, 4), st.sampled_from([3, 90]).flatmap(lambda width: drawn(width, False, False, True)))
def test_information_of_any_rank_with_a_profiled_factor(levels, copies):
    width = len(copies)
    columns = np.random.default_rng(0).normal(size=(200, width))
    factor = np.eye(levels)[np.arange(200) % levels]
    for j in np.flatnonzero(copies):
        columns[:, j] = factor[:, 0] + (columns[:, j - 1] if j else 0)
    x = np.hstack([factor, columns])
    information = Information(
        Diagonal(factor.sum(axis=0)), factor.T @ columns, columns.T @ columns, np.full(width, 1e-8)
    )
    assert np.array_equal(information.keep, ~copies)
    close(x @ information.null_space().toarray(), 0)
    close(information.variance(x), np.diag(x @ np.linalg.pinv(x, 1e-10)))


@given(st.integers(2, 120), st.integers(1, 45))
def test_banded_inverse(n, reach):
    rng = np.random.default_rng(0)
    lower = np.tril(np.triu(rng.normal(size=(n, n)), -reach)) + 20 * np.eye(n)
    matrix, columns = lower @ lower.T, rng.normal(size=(n, 3))
    banded = Banded(to_bands(matrix, reach))
    close(banded.inverse_diagonal(), np.linalg.inv(matrix).diagonal(), 1e-10, 0)
    close(banded.inverse_form(columns), columns.T @ np.linalg.solve(matrix, columns))


def test_an_overflowed_gram_is_told_without_a_warning():
    gram = Gram(Design((2,), 0, ((0,),), absorbs=False))
    assert gram.finite
    gram.corner[0] = np.inf, -np.inf
    assert not gram.finite
