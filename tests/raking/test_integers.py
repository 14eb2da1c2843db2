import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from ipfsurv.cli import main
from ipfsurv.solvers.loglinear import rounding
from ipfsurv.solvers.loglinear.whole import nearest_whole
from tests.helpers import close, cube_of
from tests.raking.test_coarse_and_free import CELLS, SEED, sums


def rounded(raked, seed=0):
    whole = raked.integers(seed)
    assert whole.dtype.kind == "i" and ((whole >= np.floor(raked.table)) & (whole <= np.ceil(raked.table))).all()
    return whole


def gaps(whole, margin):
    return whole.to_dataframe("n").groupby(margin.index.names)["n"].sum() - margin


@pytest.mark.parametrize("digits", [24, 3])
@pytest.mark.parametrize(
    "names",
    [["age"], ["age", "sex"], ["age sex", "region"], ["age sex", "sex region", "sex"], ["band sex", "stage region"]],
)
def test_two_margins_are_kept_exactly(names, digits, monkeypatch):
    monkeypatch.setattr(rounding, "_DIGITS", digits)  # with few, most sums need mending
    margins = [sums(*name.split()) for name in names]
    raked = ips.ipf(SEED, margins)
    for seed in range(3):
        whole = rounded(raked, seed)
        assert not any(gaps(whole, margin).any() for margin in margins) and whole.attrs["misses"] == []
    assert whole.identical(raked.integers(2)) and not whole.equals(raked.integers(1))


def test_the_mean_over_seeds_is_the_table():
    values = np.array([[0.15, 0.6, 0.25], [0.85, 0.1, 0.35], [0.5, 0, 0.7]])
    under, draws = [*np.indices(values.shape).reshape(2, -1)], 150
    rng, wanted = np.random.default_rng(0), [values.sum(axis=1), values.sum(axis=0)]
    mean = np.mean([rounding.round_table(values.ravel(), under, wanted, rng) for _ in range(draws)], axis=0)
    assert (np.abs(mean - values.ravel()) <= 3.5 * np.sqrt(values * (1 - values) / draws).ravel()).all()


def test_many_copies_of_a_table_are_unbiased_and_each_keeps_its_sums():
    seed = cube_of(np.tile([[1.0, 5, 2], [7, 1, 3]], (4000, 1, 1))).deaths
    margins = [cube_of(np.tile([2, 3], (4000, 1))).deaths, cube_of(np.tile([1, 2, 2], (4000, 1)), dims="ac").deaths]
    raked = ips.ipf(seed, margins)
    close(rounded(raked).mean("a"), raked.table[0], 0, 3.5 * 0.5 / np.sqrt(4000))


def test_three_margins_keep_the_first_two_and_report_each_miss():
    margins = [sums("age", "sex"), sums("sex", "region"), sums("age", "region")]
    with pytest.warns(ips.EstimateWarning, match=r"only margin 1 \(age, sex\) and margin 2"):
        whole = rounded(ips.ipf(SEED, margins))
    assert not gaps(whole, margins[0]).any() and not gaps(whole, margins[1]).any()
    wanted = {
        f"margin 3 (age, region) at (age={age}, region={region!r}) is {margins[2][age, region] + gap:.0f} for "
        f"{margins[2][age, region]:.0f}"
        for (age, region), gap in gaps(whole, margins[2]).items()
        if gap
    }
    assert set(whole.attrs["misses"]) == wanted and whole.sum() == CELLS["truth"].sum()


def test_targets_that_are_not_whole_are_rounded_up_or_down():
    margins = [sums(name) / CELLS["truth"].sum() * 100 for name in ("age", "region")]
    raked = ips.ipf(SEED, margins)
    for seed in range(5):
        with pytest.warns(ips.EstimateWarning, match="not whole"):
            whole = rounded(raked, seed)
        assert whole.sum() == 100 and all(gaps(whole, margin).abs().max() < 1 for margin in margins)


def test_known_targets_are_kept_beside_free_ones():
    margins = [sums("age").mask(lambda s: s.index < 3), sums("region").mask(lambda s: s.index == "n")]
    raked = ips.ipf(SEED, margins, missing="free")
    whole = rounded(raked)
    assert not any(gaps(whole, margin).dropna().any() for margin in margins)
    assert abs(whole.sum() - raked.table.sum()) < 1


def test_a_table_that_missed_its_margins_says_so():
    with pytest.warns(ips.ConvergenceWarning):
        raked = ips.ipf(cube_of(np.eye(2)).deaths, [cube_of([1, 9]).deaths, cube_of([5, 5], dims="b").deaths])
    with pytest.warns(ips.EstimateWarning, match="the raked table misses them too"):
        rounded(raked)


def test_the_command_with_bands_an_empty_target_and_whole_numbers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SEED.drop(columns="stage").to_csv("seed.csv", index=False)
    Path("band.csv").write_text("Band,n\n0,300\n1,500\n2,200\n")
    Path("ages.csv").write_text("age,n\n0-3,300\n4-7,500\n8+,200\n")
    Path("region.csv").write_text("region,n\nn,250\ns,\nw,\n")
    assert main(["rake", "seed.csv", "band.csv", "region.csv"]) == 2 and "--missing free" in capsys.readouterr().err
    for bands in ("band.csv", "ages.csv"):
        assert main(["rake", "seed.csv", bands, "region.csv", "--missing", "free", "--integers", "--json"]) == 0
        table = pd.DataFrame(json.loads(capsys.readouterr().out)["table"])
        assert list(table) == ["age", "sex", "region", "band", "seed"] and len(table) == len(SEED)
        assert table.groupby("band")["seed"].sum().tolist() == [300, 500, 200]
        assert table.groupby("region")["seed"].sum()["n"] == 250


def zones(count, shape=(8, 2, 5, 4)):
    """One seed for every zone, and four margins of whole people."""
    rng = np.random.default_rng(1)
    truth = rng.poisson(rng.gamma(2, 1, (count, *shape)))
    seed = np.broadcast_to(rng.gamma(2, 1, shape), truth.shape)
    return seed, {(0, axis): np.einsum(truth, range(5), [0, axis]) for axis in range(1, 5)}


def test_exact_meets_four_margins_in_every_zone():
    seed, margins = zones(6)
    raked = ips.ipf(seed, margins)
    with pytest.warns(ips.EstimateWarning, match="exact=True"):
        raked.integers()

    whole = raked.integers(exact=True)
    assert whole.attrs["misses"] == [] and whole.dtype.kind == "i" and abs(whole - raked.table).max() < 1
    assert all(np.array_equal(np.einsum(whole, range(5), axes), targets) for axes, targets in margins.items())
    assert whole.identical(raked.integers(0, exact=True))


@pytest.mark.parametrize("number", range(5))
def test_exact_moves_the_cells_least_by_brute_force(number):
    rng = np.random.default_rng(number)
    truth = rng.integers(1, 6, (2, 2, 3))
    margins = {axis: np.einsum(truth, range(3), [axis]) for axis in range(3)}
    raked = ips.ipf(rng.uniform(0.1, 2, truth.shape), margins)

    tables = np.floor(raked.values) + np.indices([2] * 12).reshape(12, -1).T.reshape(-1, *truth.shape)
    for axis, targets in margins.items():
        tables = tables[(np.einsum(tables, range(4), [0, axis + 1]) == targets).all(axis=1)]
    close(abs(raked.integers(exact=True) - raked.table).sum(), np.abs(tables - raked.values).sum((1, 2, 3)).min(), 1e-5)


def test_exact_goes_past_the_floor_and_the_ceiling_where_it_must():
    # Only one table meets these sums of four cells, and its third cell is 2.
    under = np.array([[0, 0, 0, 1], [2, 3, 3, 2], [4, 5, 4, 4], [6, 6, 7, 7]])
    found = nearest_whole(
        np.array([0.5, 0.5, 0.5, 0.5]), under, np.array([3.0, 0, 0, 3, 2, 1, 1, 2]), np.random.default_rng(0)
    )
    assert found.outcome == "nearest" and found.numbers.tolist() == [0, 1, 2, 0]


def test_a_zone_without_a_whole_table_is_named_and_the_others_are_exact():
    # Any two of the four cells of the first zone share a target of 1, so each must be a half.
    seed = np.ones((2, 2, 2, 2))
    seed[0] = np.indices((2, 2, 2)).sum(axis=0) % 2
    margins = {(0, axis): np.array([[1, 1], [4, 6]]) for axis in (1, 2, 3)}
    raked = ips.ipf(cube_of(seed).deaths, margins)
    close(raked.values[0], seed[0] / 2)

    with pytest.warns(ips.EstimateWarning, match=r"no table of whole numbers meets the targets in \(a=0\):"):
        found = raked.integers(exact=True)
    assert all("a=0" in miss for miss in found.attrs["misses"]) and found[0].sum() == 2
    assert all(np.array_equal(np.einsum(found[1], range(3), [axis]), [4, 6]) for axis in range(3))


def test_exact_with_coarse_free_and_fractional_targets():
    margins = [sums("band", "sex"), sums("region").mask(lambda s: s.index == "n"), sums("age"), sums("stage", "sex")]
    found = ips.ipf(SEED, margins, missing="free").integers(exact=True)
    assert not any(gaps(found, margin).dropna().any() for margin in margins)

    margins = [sums(name) / CELLS["truth"].sum() * 100 for name in ("age", "region", "sex")]
    with pytest.warns(ips.EstimateWarning, match="not whole"):
        found = ips.ipf(SEED, margins).integers(exact=True)
    assert all(gaps(found, margin).abs().max() < 1 for margin in margins) and found.sum() == 100


def test_taking_unknowns_by_their_reduced_costs_finds_what_taking_all_does(monkeypatch):
    raked = ips.ipf(*zones(8))
    few = raked.integers(exact=True)
    monkeypatch.setattr("ipfsurv.solvers.loglinear.whole._FIRST_TRY", 1000)
    close(abs(few - raked.table).sum(), abs(raked.integers(exact=True) - raked.table).sum(), 1e-7)


@pytest.mark.parametrize(("limit", "message"), [("MOST_SECONDS", "the search stopped"), ("MOST_CELLS", "no search")])
def test_a_search_that_is_cut_short_says_so(limit, message, monkeypatch):
    monkeypatch.setattr(f"ipfsurv.solvers.loglinear.whole.{limit}", 0)
    with pytest.warns(ips.EstimateWarning, match=rf"{message}.* in \(dim_0=0\), \(dim_0=1\)"):
        assert ips.ipf(*zones(2)).integers(exact=True).attrs["misses"]
