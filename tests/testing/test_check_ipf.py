"""`check_ipf` passes plain, correct code, and names what is wrong with each of many planted bugs."""

import re

import numpy as np
import pytest
from hypothesis import find, given, settings

import ipfsurv as ips
from ipfsurv import testing


def home_made(bug=None):
    """Return IPF as someone might write it, with one bug or none."""

    def ipf(seed, margins):
        if bug == "in place":
            table = np.asarray(seed, float)
        else:
            table = seed.copy() if bug == "keeps the type" else seed.astype(float)
        if bug in ("ignores the seed", "ignores it in place"):
            table = seed if bug.endswith("place") else table
            table[...] = 1
        if bug == "fills zeros":
            table[table == 0] = 1e-4 * table.max()
        if bug == "raises small cells":
            table = np.where(table > 0, np.maximum(table, 1e-6 * table.max()), 0)
        if bug == "order of memory":
            table = table.ravel("K").reshape(table.shape)
        if bug == "equal totals":
            assert len({targets.sum() for targets in margins.values()}) == 1
        if bug == "short floats":
            table = table.astype(np.float16)

        for _ in range(3 if bug == "three sweeps" else 100):
            misses = []
            for axes, targets in list(margins.items())[: 2 if bug == "two margins" else None]:
                if bug != "no transposing":
                    targets = targets.transpose(np.argsort(np.argsort(axes) if bug == "inverse order" else axes))
                sums = table.sum(tuple(set(range(seed.ndim)) - set(axes)), keepdims=True)
                targets = targets.reshape(sums.shape)
                if bug == "truncates":
                    targets = targets.astype(int)

                if bug == "0 / 0":
                    ratios = targets / sums
                elif bug == "epsilon":
                    ratios = targets / (sums + 1e-12)
                else:
                    ratios = np.where(targets > 0, targets / sums, float(bug == "skips zeros"))
                table[...] = table * ratios

                scale = 1 if bug == "absolute tolerance" else np.where(targets > 0, targets, 1)
                misses.append(np.max(np.abs(sums - targets) / scale))
            if (misses[0] if bug == "looks at the first" and not _ else max(misses)) < 1e-8:
                return seed.astype(float) if bug == "looks at the first" and not _ else table
        return table

    if bug == "returns nothing":
        return lambda seed, margins: None
    if bug == "empties the margins":
        return lambda seed, margins: (ipf(seed, margins), margins.clear())[0]
    return ipf


@pytest.mark.parametrize(
    ("bug", "message"),
    [
        ("three sweeps", "a plain matrix.*must meet every margin.*stopping too early"),
        ("short floats", "a plain matrix"),
        ("ignores the seed", "a plain matrix.*odds ratios"),
        ("ignores it in place", "a plain matrix.*(odds ratios|changed the caller's seed)"),
        ("in place", "changed the caller's seed in place"),
        ("empties the margins", "changed the caller's margins"),
        ("returns nothing", "must return an array.*NoneType"),
        ("two margins", "a table of . dimensions.*must meet every margin"),
        ("no transposing", "axes are out of order"),
        ("inverse order", "axes are out of order"),
        ("raises small cells", "a wide range"),
        ("order of memory", "Fortran order"),
        ("equal totals", "fractional targets"),
        ("keeps the type", "a seed of integers"),
        ("truncates", "fractional targets"),
        ("fills zeros", "a seed with zeros.*The seed is 0"),
        ("0 / 0", "targets of zero.*finite"),
        ("skips zeros", "targets of zero"),
        ("looks at the first", "must meet every margin"),
        ("epsilon", "tiny or.*huge"),
        ("absolute tolerance", "tiny or.*huge"),
    ],
)
def test_a_planted_bug_is_caught_and_shrunk(bug, message):
    with pytest.raises(AssertionError) as caught:
        testing.check_ipf(home_made(bug), examples=15, max_dims=4 if bug == "inverse order" else 3)
    text = " ".join(str(caught.value).split())
    assert re.search(message, text), text

    example = {"np": np}
    exec(re.sub("(?m)^ +", "", str(caught.value).split("found:")[1]), example)
    assert example["seed"].size <= 16 and all(isinstance(axes, tuple) for axes in example["margins"])


def test_plain_correct_code_passes():
    testing.check_ipf(home_made())
    testing.check_ipf(home_made("in place"), in_place=True, examples=3)
    testing.check_ipf(home_made("no transposing"), max_dims=2, examples=3)


def test_our_own_passes():
    testing.check_ipf(lambda seed, margins: ips.ipf(seed, margins).table, tolerance=1e-9, max_dims=4, examples=8)


def test_an_error_of_the_function_is_the_cause_of_the_failure():
    with pytest.raises(AssertionError, match="It raised KeyError") as caught:
        testing.check_ipf(lambda seed, margins: margins[0])
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("arrays", [False, True])
def test_work_in_place_is_judged_against_the_seed_as_drawn(arrays):
    seed, margins = find(
        testing.raking_problems(max_dims=2, sparsity=0, arrays=arrays),
        lambda problem: problem[0].dtype == float and np.linalg.matrix_rank(problem[0]) > 1,
    )
    values, right = np.asarray(seed), ips.ipf(seed, margins).values
    values[:] = right
    testing.assert_interactions_kept(seed, seed, margins)

    values[:] = np.outer(right.sum(axis=1), right.sum(axis=0)) / right.sum()
    with pytest.raises(AssertionError, match="not the seed times a multiplier"):
        testing.assert_interactions_kept(seed.copy(), seed, margins)
    with pytest.raises(AssertionError, match="one array in memory"):
        testing.assert_interactions_kept(right, right, margins if arrays else [own.values for own in margins])


def fits_one_margin(seed, margins):
    fits = [np.allclose(np.einsum(seed, range(seed.ndim), axes), own, 1e-12, 0) for axes, own in margins.items()]
    return any(fits) and not all(fits)


def test_the_strategy_draws_every_difficulty():
    difficulties = {
        "integers": lambda seed, margins: seed.dtype.kind == "i",
        "tiny seed": lambda seed, margins: seed.max() < 1e-9,
        "huge targets": lambda seed, margins: max(own.max() for own in margins.values()) > 1e9,
        "fractions": lambda seed, margins: any(((own % 1 > 0) & (own > 1)).any() for own in margins.values()),
        "out of order": lambda seed, margins: any(list(axes) != sorted(axes) for axes in margins),
        "fits one": fits_one_margin,
    }
    seen = set()

    @given(testing.raking_problems(arrays=True, max_levels=2))
    @settings(max_examples=150)
    def look(problem):
        seen.update(name for name, has in difficulties.items() if has(*problem))

    look()
    assert seen == set(difficulties)


@given(testing.raking_problems("zero targets", arrays=True))
def test_a_target_of_zero_lies_over_positive_cells_and_forces_no_others(problem):
    raked = ips.ipf(*problem)  # It would warn of any other cell that was forced to zero.
    assert raked.status == "boundary" and any(not margin.all() for margin in problem[1].values())
