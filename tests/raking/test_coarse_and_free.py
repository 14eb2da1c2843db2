"""Margins on coarser coordinates and with unknown targets: against R, and against linear programmes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from ipfsurv import testing
from ipfsurv.errors import show
from ipfsurv.solvers.loglinear import layouts, raking
from tests.helpers import close, cube_of
from tests.raking.test_verdicts import can_be_positive, rake

R = json.loads((Path(__file__).parents[1] / "oracle" / "raking.json").read_text())
CELLS = pd.DataFrame(R["cells"])
SEED = CELLS.drop(columns="truth")
CHOICES = [["a"], ["b"], ["c"], ["g"], ["h"], ["g", "b"], ["h", "c"], ["a", "b"], ["b", "c"], ["g", "h"], ["g", "c"]]


def sums(*names):
    return CELLS.groupby(list(names))["truth"].sum().astype(float)


@pytest.mark.parametrize("name", R["cases"])
def test_the_table_is_that_of_r(name):
    case = R["cases"][name]
    margins = [sums(*names) for names in case["margins"]]
    for number in case["free"]:
        margins[number - 1].iloc[0] = np.nan
    raked = ips.ipf(SEED, margins, missing="free" if case["free"] else "raise")
    assert raked.status == "converged" and raked.table.dims == ("age", "sex", "region")
    close(raked.table.T.values.ravel(), case["table"])


def random_problem(number):
    """The cells, the seed and the margins. The truth may have cells that the seed lacks."""
    rng = np.random.default_rng(number)
    seed = cube_of(rng.choice([0, 1, 3, 0.2], (4, 2, 2))).deaths.assign_coords(
        g=("a", [0, 0, 1, 1]), h=("a", [1, 0, 1, 2])
    )
    cells = seed.to_dataframe("seed").reset_index()
    cells["truth"] = rng.choice([0, 2, 7.0], len(cells)) * ((cells["seed"] > 0) | (rng.random(len(cells)) < 0.25))
    margins = [cells.groupby(CHOICES[m])["truth"].sum() for m in rng.permutation(len(CHOICES))[: rng.integers(2, 5)]]
    return cells, seed, [margin.mask(rng.random(len(margin)) < rng.choice([0, 0.3])) for margin in margins]


def check_problem(cells, seed, margins):
    cells, rows = cells[cells["seed"] > 0], {}
    for number, margin in enumerate(margins, 1):
        for labels, target in margin.dropna().items():
            pairs = list(zip(margin.index.names, np.atleast_1d(labels), strict=True))
            name = f"({', '.join(f'{dim}={show(label)}' for dim, label in pairs)})"
            rows[number, name] = np.all([cells[dim] == label for dim, label in pairs], axis=0), target
    positive = can_be_positive([*rows.values(), (np.zeros(len(cells)), 0)])
    arrays = [margin.to_xarray() for margin in margins]
    try:
        raked = rake(seed, arrays, missing="free")
    except ips.DataError as error:
        assert positive is None and "every cell under it is zero" in str(error)
        return "refused"
    assert np.isfinite(raked.table).all()
    if positive is None:
        assert raked.status == "infeasible"
        for _, conflict in raked.conflicts.groupby("conflict"):
            named = [rows[int(row.margin.split()[1]), row.cell] for row in conflict.itertuples()]
            under, targets = (np.array(column, float) for column in zip(*named, strict=True))
            assert (conflict["weight"].values @ under < 1e-8).all() and conflict["weight"] @ targets > 0
    else:
        assert raked.status == ("converged" if positive.all() else "boundary")
        assert np.array_equal(raked.forced_zeros, np.argwhere(seed.values > 0)[~positive])
        testing.assert_margins_match(raked.table, arrays, tolerance=1e-10)
        if seed.max() < 10:
            testing.assert_interactions_kept(raked.table, seed, arrays)
    return raked.status


def test_the_verdict_and_its_evidence_are_those_of_a_linear_programme():
    verdicts = {check_problem(*random_problem(number)) for number in range(30)}
    assert verdicts == {"converged", "boundary", "infeasible", "refused"}


@pytest.mark.parametrize("few", [0, 2000])
@pytest.mark.parametrize(("gap", "status"), [(1e-4, "converged"), (0, "boundary"), (-1e-4, "infeasible")])
def test_known_targets_that_leave_little_for_the_free_ones(gap, status, few, monkeypatch):
    monkeypatch.setattr(layouts, "_FEW_TARGETS", few)
    margins = [cube_of([4, 6 - gap, np.nan]).deaths, cube_of([3, 7], dims="b").deaths]
    raked = rake(cube_of([[1, 2], [3, 1], [2, 2]]).deaths, margins, missing="free")
    assert raked.status == status and "1 target" in repr(raked)
    if raked.converged:
        close(raked.table[2].sum(), gap)


def test_cells_that_fall_slowly_among_many_are_found_to_be_forced(monkeypatch):
    monkeypatch.setattr(raking, "_MANY_CELLS", 0)
    seed = cube_of(np.random.default_rng(0).random((30, 30))).deaths
    seed[:10, 10:] = 0
    truth = (seed > 0) * 4.0
    truth[10:, :10] = 0
    margins = [truth.sum(other).where(truth[dim] < 28) for dim, other in ("ab", "ba")]
    raked = rake(seed, margins, missing="free")
    assert raked.status == "boundary" and len(raked.forced_zeros) == 20 * 10


def test_cells_under_no_target_keep_their_seed():
    seed = cube_of([[1, 3], [5, 7]]).deaths
    close(ips.ipf(seed, [cube_of([8, np.nan]).deaths], missing="free").table, [[2, 6], [5, 7]])
    assert ips.ipf(seed, [cube_of([np.nan, np.nan]).deaths], missing="free").table.identical(seed)


def test_groupings_that_disagree_where_their_edges_meet():
    seed = cube_of(np.ones(6)).deaths.assign_coords(g=("a", list("ppqqrr")), h=("a", list("xyyyzz")))
    margins = [
        pd.Series({"p": 2, "q": 3, "r": 5}).rename_axis("g"),
        pd.Series({"x": 1, "y": 5, "z": 4}).rename_axis("h"),
    ]
    with pytest.raises(ips.DataError, match=r"disagree at \(g='r'\): 5 against 4"):
        ips.ipf(seed, margins)
    close(ips.ipf(seed, margins, rescale=True).table, [5 / 6, 7 / 6, 1.5, 1.5, 2.5, 2.5])


@pytest.mark.parametrize(
    "labels",
    [["0-3", "4-7", "8+"], ["<4", "4 to 7", "8-11"], pd.IntervalIndex.from_breaks([-1, 3, 7, 11])],
)
def test_bands_that_are_known_by_their_labels(labels):
    by_band = sums("band").set_axis(pd.Index(labels, name="age"))
    raked = ips.ipf(SEED.drop(columns=["band", "stage"]), [by_band, sums("sex")])
    close(raked.table.T.values.ravel(), R["cases"]["bands"]["table"])


def test_bands_made_by_cut():
    seed = SEED.groupby(["age", "sex"])["seed"].sum().to_xarray()
    seed = seed.assign_coords(band=("age", pd.cut(seed["age"], [-1, 3, 7, 11])))
    by_band = CELLS.groupby(pd.cut(CELLS["age"], [-1, 3, 7, 11]).rename("band"), observed=True)["truth"].sum()
    close(ips.ipf(seed, [by_band]).table.values.reshape(3, -1).sum(axis=1), by_band)


def test_every_form_of_table_gives_the_same():
    series, margins = SEED.groupby(["age", "sex"])["seed"].sum(), [sums("age"), sums("sex")]
    wanted = ips.ipf(series.to_xarray(), [margin.to_xarray() for margin in margins]).table
    for seed in (series, series[series > 0], series.to_frame(), series.unstack(), SEED[["age", "sex", "seed"]]):
        close(ips.ipf(seed, [margins[0][::-1], CELLS[["sex", "truth"]]]).table, wanted)


def test_a_level_with_a_zero_target_need_not_be_in_the_seed():
    by_sex = pd.concat([sums("sex"), pd.Series({"X": 0.0})]).rename_axis("sex")
    assert ips.ipf(SEED, [by_sex]).table.identical(ips.ipf(SEED, [sums("sex")]).table)


def test_absent_rows_are_zero_and_not_free():
    with pytest.warns(ips.DataWarning, match="1 absent row taken as 0"):
        raked = ips.ipf(SEED, [sums("sex", "region")[1:]], missing="free")
    assert raked.table.sel(sex="F", region="n").sum() == 0


@pytest.mark.parametrize(
    ("margin", "message"),
    [
        (pd.Series({"F": 1, "M": 2}), "has no name"),
        (pd.Series({"F": 1, "M": None}).rename_axis("sex"), "missing='free'"),
        (pd.Series({"F": 1, None: 2}).rename_axis("sex"), "must have a label"),
        (pd.Series({"0-3": 1, "4-7": 2}).rename_axis("age"), "no target for age=8"),
        (pd.DataFrame({"n": [1, 2], "sex": ["F", "M"]}), "'sex' must be numbers"),
        (sums("band", "stage").unstack(fill_value=1), r"\(band=0, stage=2\) is positive, but the seed has no such"),
    ],
)
def test_bad_tables(margin, message):
    with pytest.raises(ips.DataError, match=message):
        ips.ipf(SEED, [margin])


@pytest.mark.parametrize("form", [pd.Series.copy, pd.Series.to_xarray])
def test_shares_in_short_floats(form):
    shares = [sums(*names) / CELLS["truth"].sum() for names in R["cases"]["pairs"]["margins"]]
    raked = ips.ipf(SEED, [form(share.astype("float32")) for share in shares])
    close(raked.table, ips.ipf(SEED, shares).table, 1e-5, 0)
    with pytest.raises(ips.DataError, match="disagree"):
        ips.ipf(
            SEED, [form((share * scale).astype("float32")) for share, scale in zip(shares, [1, 1, 1.0001], strict=True)]
        )


def test_short_floats_in_blocks_and_whole_ones():
    seed = xr.DataArray([[1, 0], [2, 0], [0, 1]], dims=["a", "b"])
    margins = [xr.DataArray(np.float32([0.1, 0.6, 0.3]), dims="a"), xr.DataArray(np.float32([0.7, 0.3]), dims="b")]
    assert ips.ipf(seed, margins).status == "converged"
    with pytest.raises(ips.DataError, match="gap of 1"):
        ips.ipf(seed, [margins[0].copy(data=np.float32([1, 1, 9e6])), margins[1].copy(data=np.float32([3, 9e6]))])
