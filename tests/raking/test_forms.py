"""Seeds and margins in every form that users hold them, against raking by hand."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from scipy import sparse

import ipfsurv as ips
from ipfsurv import testing
from tests.helpers import close
from tests.raking.test_coarse_and_free import random_problem
from tests.raking.test_verdicts import rake

ZONES = ["North", "Centre", "South"]
SEED = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 1]])
ROWS, COLUMNS = np.array([10.0, 20, 30]), np.array([25.0, 15, 20])
MATRIX = pd.DataFrame(SEED, pd.Index(ZONES, name="origin"), pd.Index(ZONES, name="to"))
LEAVE, ARRIVE = pd.Series(ROWS, MATRIX.index), pd.Series(COLUMNS, MATRIX.columns)
LONG = MATRIX.stack().rename("trips").reset_index()
UNNAMED = MATRIX.rename_axis(index=None, columns=None)


def by_hand(seed, margins):
    table, axes = np.array(seed, float), list(range(np.ndim(seed)))
    for _ in range(300):
        for own, targets in margins.items():
            table = np.einsum(table, axes, targets / np.einsum(table, axes, own), own, axes)
    return table


RAKED = by_hand(SEED, {(0,): ROWS, (1,): COLUMNS})


@pytest.mark.parametrize(
    ("seed", "margins"),
    [
        (SEED, [ROWS, COLUMNS]),
        (SEED.astype(int).tolist(), (ROWS.tolist(), COLUMNS.tolist())),
        (np.asfortranarray(SEED), {-1: COLUMNS, (0,): ROWS, (): 60}),
        (SEED, [ROWS[:, None], COLUMNS[None]]),
        (SEED, [LEAVE, ARRIVE]),
        (SEED, [LEAVE.to_dict(), ARRIVE.to_dict()]),
        (sparse.csr_array(SEED), [ROWS, COLUMNS]),
        (pd.DataFrame(SEED), [pd.Series(ROWS), pd.Series(COLUMNS)]),
        (MATRIX, [ROWS, COLUMNS]),
        (MATRIX, [ARRIVE[::-1], LEAVE]),
        (MATRIX, {"columns": COLUMNS, "index": pl.Series(ROWS)}),
        (UNNAMED, {"columns": ARRIVE.to_dict(), "index": LEAVE.to_dict()}),
        (UNNAMED, {1: ARRIVE.rename_axis("zone"), 0: LEAVE.rename_axis("zone")}),
        (UNNAMED.rename_axis("zone"), [LEAVE.rename_axis("zone"), ARRIVE.rename_axis("zone")]),
        (SEED, [LEAVE.rename_axis("zone"), ARRIVE.rename_axis("zone")]),
        (pd.DataFrame(SEED, [1, 2, 3], [*"123"]), [ROWS, COLUMNS]),
        (MATRIX, {"to": ARRIVE.sort_index().to_dict(), "origin": ROWS}),
        (MATRIX.astype({"North": int, "South": "Float64"}), [LEAVE.reset_index(), ARRIVE.to_xarray()]),
        (MATRIX.rename_axis(columns=None), [ARRIVE.rename_axis(None), LEAVE]),
        (MATRIX.rename_axis(columns=None), [ARRIVE, LEAVE]),
        (UNNAMED, [LEAVE.rename_axis(None)[::-1], ARRIVE.rename_axis(None)]),
        (UNNAMED, {"origin": LEAVE.to_dict(), "to": ARRIVE.to_dict()}),
        (UNNAMED.set_axis([*"xyz"], axis=1), [pd.Series(COLUMNS, [*"xyz"]), pd.Series(ROWS, ZONES)]),
        (xr.DataArray(MATRIX), {1: COLUMNS, 0: ROWS}),
        (MATRIX.stack(), [ARRIVE, LEAVE]),
        (MATRIX.T.to_dict(), {0: LEAVE.to_dict(), 1: ARRIVE.to_dict()}),
        (LONG, [ARRIVE, LEAVE]),
        (LONG.iloc[[0, 3, 6, 1, 4, 7, 2, 5, 8]].set_index("origin"), [ARRIVE, LEAVE]),
        (pl.from_pandas(LONG), [ARRIVE, LEAVE]),
    ],
)
def test_every_form_comes_back_in_the_order_that_went_in(seed, margins):
    raked = ips.ipf(seed, margins)
    assert isinstance(raked.values, np.ndarray) and raked.status == "converged"
    close(raked.values, RAKED)
    close(raked.table, RAKED)
    close(pickle.loads(pickle.dumps(raked)).values, RAKED)


@given(testing.raking_problems(arrays=True))
def test_arrays_by_their_axes_and_the_multipliers_that_rake_them(problem):
    seed, margins = problem
    before = seed.copy()
    raked = ips.ipf(seed, margins)
    assert np.array_equal(seed, before) and not np.shares_memory(seed, raked.values)

    product, axes = seed, range(seed.ndim)
    for (own, targets), multipliers in zip(margins.items(), raked.multipliers, strict=True):
        close(np.einsum(raked.values, axes, own), targets, 1e-9, 0)
        product = np.einsum(product, axes, multipliers.values, own, axes)
    close(product, raked.values, 1e-8, 0)


def test_multipliers_of_coarse_free_and_boundary_problems():
    verdicts = set()
    for number in range(30):
        rows, seed, margins = random_problem(number)
        try:
            raked = rake(seed, margins, missing="free")
        except ips.DataError:
            continue

        verdicts.add(raked.status)
        rows = rows.assign(raked=raked.values.ravel(), product=rows["seed"])
        seed.values[:] = 1  # which the result must not notice
        for margin, multipliers in zip(margins, raked.multipliers, strict=True):
            own = multipliers.to_dataframe().reset_index()
            rows["product"] *= rows.merge(own, "left", margin.index.names)["multiplier"].to_numpy()
        if raked.converged:
            close(*rows.loc[rows["raked"] > 0, ["product", "raked"]].T.values, 1e-7)
    assert {"converged", "boundary"} <= verdicts


def test_a_frame_comes_back_as_it_came():
    pd.testing.assert_frame_equal(ips.ipf(MATRIX, [LEAVE, ARRIVE]).to_frame(), MATRIX * 0 + RAKED)

    # One trip is split over two rows, the rows are shuffled, and the numbers are not last.
    rows = pd.concat([LONG, LONG[:1]]).assign(km=lambda rows: rows.index % 4 + 0.5, raked=[*RAKED.flat, 0])
    rows.iloc[[0, -1], [2, 4]] = np.outer([0.25, 0.75], [1, RAKED[0, 0]])
    rows = rows.sample(frac=1, random_state=0)
    raked = ips.ipf(rows.drop(columns="raked"), [LEAVE, ARRIVE.rename("trips").reset_index()], value="trips")

    pd.testing.assert_frame_equal(raked.to_frame(), rows.assign(trips=rows["raked"]).drop(columns="raked"))
    assert raked.table.dims == ("origin", "to") and list(raked.table["to"]) == sorted(ZONES)
    whole = raked.to_frame(integers=True)
    assert whole.groupby("to")["trips"].sum().to_dict() == ARRIVE.to_dict()
    assert (whole["trips"] - rows["raked"]).abs().max() < 1.5 and whole["trips"].dtype.kind == "i"


def test_a_crosstab_with_two_variables_down_its_side():
    seed = np.random.default_rng(0).uniform(1, 2, (2, 3, 2))
    down = pd.MultiIndex.from_product([["M", "F"], ZONES], names=["sex", "origin"])
    table = pd.DataFrame(seed.reshape(6, 2), down, pd.Index(["own", "let"], name="tenure"))
    raked = ips.ipf(table, {"origin": LEAVE, "tenure": {"let": 20, "own": 40}})
    close(raked.values, by_hand(seed, {(1,): ROWS, (2,): np.array([40, 20])}))
    pd.testing.assert_frame_equal(raked.to_frame(), table * 0 + raked.values.reshape(6, 2))


@pytest.mark.parametrize(
    "km", [[0, 1.5, 2.5, 1.5, 0, 3.5, 2.5, 3.5, np.nan], np.arange(9) / 7, [0, 1, 2, 1, 0, 3, 2, 3, 0]]
)
def test_a_distance_describes_each_pair_and_is_no_dimension(km):
    raked = ips.ipf(LONG.assign(km=km)[["origin", "km", "to", "trips"]], [LEAVE, ARRIVE])
    close(raked.values, RAKED)
    assert "'km' is taken to describe the rows" in repr(raked)


def test_a_matrix_whose_labels_were_left_in_a_column():
    frame = pd.read_csv(io.StringIO(MATRIX.to_csv()))
    with pytest.warns(ips.DataWarning, match=r"only 'South' is taken as numbers.*set_index\('origin'\)"):
        ips.ipf(frame, [LEAVE])
    with pytest.warns(ips.DataWarning, match="set_index"), pytest.raises(ips.DataError, match="no dimension 'to'"):
        ips.ipf(frame, [LEAVE, ARRIVE])
    close(ips.ipf(frame.set_index("origin"), [LEAVE]).values, by_hand(SEED, {(0,): ROWS}))


@pytest.mark.parametrize(
    ("seed", "margins", "message"),
    [
        (SEED[:2], [COLUMNS, ROWS[:2]], r"3 targets in margin 1 for axis 0.*\(2, 3\)"),
        (SEED, [ROWS, COLUMNS, ROWS], "3 margins for 2 dimensions"),
        (SEED, [SEED], "does not say which"),
        (SEED, {2: ROWS}, "axis 2, but those of the seed are 0 to 1"),
        (SEED, {(0, 0): SEED}, "twice"),
        (SEED, {0: SEED}, "for 1 dimension, but its targets have 2"),
        (SEED, [[1, 2, "x"]], "array of numbers"),
        ([[1, 2], [3]], [ROWS], "rows of one length"),
        (-SEED, [ROWS], r"is -1 at \(dim_0=0, dim_1=0\)"),
        (SEED, ROWS, "a list of its own"),
        (SEED, [], "at least one margin"),
        (MATRIX, {"origin": ARRIVE}, "key of margin 1 is 'origin', but its targets are by 'to'"),
        (MATRIX, [ROWS], "cannot go by position"),
        (MATRIX.rename_axis(columns="origin"), [LEAVE], "two dimensions of one name"),
        (MATRIX.where(SEED != 5), [LEAVE], r"nan at \(origin='Centre', to='Centre'\)"),
        (MATRIX, [MATRIX.rename_axis(columns="too")], "Did you mean 'to'"),
        (MATRIX, [MATRIX.set_axis([*"xyz"], axis=1).rename_axis(columns="To")], "mean 'to'"),
        (
            LONG.assign(to=[10, 20, 30] * 3),
            [MATRIX.iloc[:, :2].set_axis(pd.Index(["<25", "25+"], name="band"), axis=1)],
            "no dimension 'band'",
        ),
        (LONG, {"origin": ROWS}, "have no labels"),
        (LONG.to_dict("list"), [LEAVE], "DataFrame of a dict of columns"),
        ("trips.csv", [LEAVE], "found str"),
    ],
)
def test_refusals(seed, margins, message):
    with pytest.raises(ips.DataError, match=message):
        ips.ipf(seed, margins)


def with_all(table):
    if isinstance(table, pd.Series):
        return pd.concat([table, pd.Series({"All": table.sum()})]).rename_axis(table.index.name)
    return table.assign(All=table.sum(axis=1)).apply(with_all).rename_axis(columns=table.columns.name)


@pytest.mark.parametrize(
    "form", [pd.DataFrame.copy, xr.DataArray, pd.DataFrame.stack, lambda t: t.stack().reset_index()]
)
def test_totals_are_no_levels(form):
    seed, margins = form(with_all(MATRIX)), [with_all(LEAVE), with_all(ARRIVE)]
    raked = ips.ipf(seed, margins)
    close(raked.values, RAKED)
    assert len(ips.assumptions(raked)) == 4 and "All" not in raked.to_frame().to_string()
    assert ips.ipf(seed, margins, keep_totals=True).values.shape == (4, 4)


def test_the_total_of_a_crosstab_with_two_variables_down_its_side():
    rows = LONG.assign(sex=[*"FMFMFMMMF"])
    down, across = [rows["sex"], rows["origin"]], rows["to"]
    tables = [pd.crosstab(down, across, rows["trips"], aggfunc="sum", margins=m).fillna(0) for m in (False, True)]
    pd.testing.assert_frame_equal(*(ips.ipf(table, [LEAVE, ARRIVE]).to_frame() for table in tables))


def test_a_total_that_the_sums_deny_is_kept_and_a_level_of_that_name_stays():
    with pytest.raises(ips.DataError, match="no level 'All'.*not the sum"), pytest.warns(ips.DataWarning, match="kept"):
        ips.ipf(MATRIX, [with_all(LEAVE).replace(60, 62)])

    answers = pd.DataFrame(SEED, pd.Index(["None", "Some", "All"], name="share"), MATRIX.columns)
    close(ips.ipf(answers, [pd.Series(ROWS, answers.index), ARRIVE]).values, RAKED)


@pytest.mark.parametrize("seed", [MATRIX, xr.DataArray(MATRIX), LONG, SEED])
def test_one_seed_is_spread_over_the_zones_of_its_margins(seed):
    wards = pd.Index(["w2", "w1"], name="ward")
    leave, arrive = (
        pd.DataFrame([ROWS, COLUMNS], wards, MATRIX.index),
        pd.DataFrame([COLUMNS, ROWS], wards, MATRIX.columns),
    )
    margins = [leave, arrive.T.stack()]
    if isinstance(seed, np.ndarray):
        margins = {("ward", 0): leave, ("ward", 1): arrive}

    raked = ips.ipf(seed, margins)
    assert raked.table.dims == ("ward", "origin", "to")
    close(raked.values, [RAKED, by_hand(SEED, {(0,): COLUMNS, (1,): ROWS})])
    close(raked.to_frame().set_index(["ward", "origin", "to"]).iloc[:, 0], raked.table.to_series())


def test_a_dimension_that_one_margin_alone_has_is_warned_of():
    by_ward = pd.DataFrame([ROWS / 2] * 2, pd.Index(["w2", "w1"], name="ward"), MATRIX.index)
    with pytest.warns(ips.DataWarning, match="repeated for each of the 2 levels of 'ward'"):
        close(ips.ipf(MATRIX, [by_ward, ARRIVE]).values, [RAKED / 2] * 2)


def test_rescaling_says_what_it_changed():
    assert ips.ipf(MATRIX, [LEAVE, ARRIVE], rescale=True).notes == []
    raked = ips.ipf(MATRIX, [LEAVE, 2 * ARRIVE], rescale=True)
    assert raked.notes == ["The targets of margin 2 (to) were scaled by 0.5, from 120 to 60 in all."]
    assert "scaled by 0.5" in repr(raked)
    (note,) = ips.ipf(MATRIX, [LEAVE, MATRIX], rescale=True).notes
    assert "9 targets had to be adjusted" in note and "(origin='South', to='North'), from 7 to 13.125" in note


@pytest.mark.parametrize("joint", [False, True])
def test_a_sparse_seed_stays_sparse(joint, tmp_path):
    rng, zones = np.random.default_rng(0), 16_000
    rows = pd.DataFrame({"origin": np.arange(2 * zones).repeat(5) % zones, "to": rng.integers(0, zones, 10 * zones)})
    rows = rows.assign(mode=rng.choice(["bus", "car"], len(rows)), trips=rng.uniform(1, 2, len(rows)))
    planted = rows["trips"] * rng.uniform(1, 2, zones)[rows["origin"]] * np.where(rows["mode"] == "bus", 3, 1)
    planted *= rng.uniform(1, 2, zones)[rows["to"]]
    by = [["origin", "to"], ["mode"]] if joint else [["origin"], ["to"], ["mode"]]
    if joint:  # Only pairs that have both modes tell the two margins apart.
        rows, planted = (
            pd.concat([rows, rows.assign(mode="rail")]),
            pd.concat([planted, planted / np.where(rows["mode"] == "bus", 3, 1)]),
        )
    margins = [planted.groupby([rows[name].to_numpy() for name in names]).sum().rename_axis(names) for names in by]

    tracemalloc.start()
    raked = ips.ipf(rows, margins)
    found = raked.to_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 200e6 and "are listed" in repr(raked)
    close(found["trips"], planted, 1e-7)
    with pytest.raises(ips.SizeError, match="to_frame"):
        raked.table  # noqa: B018


def test_a_list_of_cells_gets_the_verdict_of_the_array(monkeypatch):
    def outcome(rows, margins):
        try:
            raked = rake(rows, margins, missing="free")
        except ips.DataError as error:
            return str(error), 0
        return (raked.status, len(raked.forced_zeros)), raked.values if raked.converged else 0

    for number in range(25):
        rows, _, margins = random_problem(number)
        rows = rows.drop(columns="truth")
        with monkeypatch.context() as patch:
            patch.setattr("ipfsurv.raking.seed.is_sparse", lambda occupied, size: size == 16)
            listed = outcome(rows, margins)
        dense = outcome(rows, margins)
        assert listed[0] == dense[0]
        close(listed[1], dense[1])


COUNTS = pd.DataFrame({"a": [*"xxyyyxyxyy"], "b": [*"uuuvvwwwwv"]})


@pytest.mark.parametrize(
    ("table", "model"),
    [
        (pd.crosstab(COUNTS["a"], COUNTS["b"]), "a + b"),
        (pd.crosstab(COUNTS["a"], COUNTS["b"], margins=True), ["a", "b"]),
        (xr.DataArray(pd.crosstab(COUNTS["a"], COUNTS["b"], margins=True)), [0, 1]),
        (COUNTS.value_counts(), "a + b"),
        (pd.crosstab(COUNTS["a"], COUNTS["b"]).rename_axis(index=None, columns=None), [0, 1]),
        (pd.crosstab(COUNTS["a"], COUNTS["b"]).to_numpy(), [(0,), 1]),
    ],
)
def test_fit_and_its_kin_take_the_same_tables(table, model):
    fit, wanted = ips.fit(table, model), ips.fit(ips.from_counts(COUNTS, by=["a", "b"]), "a + b")
    assert fit.df == 2
    close(fit.expected, np.outer([4, 6], [3, 3, 4]) / 10)
    close(fit.coefficients()["estimate"], wanted.coefficients()["estimate"])
    close(ips.compare(table, "1", model)["g2"].iloc[1], wanted.g2)
    assert ips.select(table, model, direction="forward").fit.df == 2
    assert ips.plot_mosaic(table).collections


def test_an_axis_that_the_table_lacks():
    with pytest.raises(ips.ModelError, match="axis 2, but the axes are 0 to 1"):
        ips.fit(SEED, [(0, 2)])


def test_rows_stay_rows_whatever_their_axes_are_called(leukemia):
    rows = leukemia.rename_axis(index="id", columns="variable")
    assert "placebo" in ips.select(rows, "placebo", time="weeks", event="relapse", breaks=[0, 40]).model
    with pytest.raises(ips.DataError, match="Records need"):
        ips.fit(leukemia.rename_axis("id"), "placebo")


def test_a_name_wins_over_the_number_in_its_key_with_a_warning():
    with pytest.warns(ips.DataWarning, match="although their key stands for"):
        close(ips.ipf(MATRIX, {0: ARRIVE, 1: LEAVE}).values, RAKED)
    assert "'to' is taken as axis 0" in repr(ips.ipf(UNNAMED, [ARRIVE, LEAVE]))


@pytest.mark.parametrize("table", [with_all(MATRIX).drop("South"), with_all(MATRIX).replace({6: 2, 15: 5, 16: 5.3})])
def test_a_total_that_is_far_from_the_sum_is_warned_of(table):
    with pytest.warns(ips.DataWarning, match="'All' of .* is kept as a level"):
        ips.fit(table, [0, 1])


def test_numbers_that_are_not_last_and_a_column_of_comments():
    rows = LONG.assign(comment=["check", *[None] * 8], km=np.arange(9) + 0.5)
    margins = [LEAVE.rename("trips"), ARRIVE.rename("trips")]
    with pytest.warns(ips.DataWarning, match="taken from 'km'.*value='trips'"):
        ips.ipf(rows, margins)
    close(ips.ipf(rows, margins, value="trips").values, RAKED)


@pytest.mark.parametrize("seed", [LONG, xr.DataArray(MATRIX)])
def test_columns_that_name_and_group_the_zones(seed):
    wards = pd.DataFrame({"district": [*"ppq"], "code": ["E3", "E1", "E2"], "name": [*"xyz"]})
    leave, arrive = (wards.merge(own.reset_index(name="n"), "cross") for own in (LEAVE, ARRIVE))
    by_district = arrive.groupby(["district", "to"])["n"].sum()

    raked = ips.ipf(seed, [leave, arrive.drop(columns=["name", "district"]), by_district])
    close(raked.values, [RAKED] * 3)
    assert raked.table["name"].values.tolist() == [*"xyz"] and {*wards} < {*raked.to_frame()}
    with pytest.raises(ips.DataError, match="no dimension 'share'.*only describes the targets"):
        ips.ipf(seed, [leave.assign(share=leave.index % 5)[["share", *leave]], arrive])


def test_a_long_margin_of_numbers_with_row_names_is_no_matrix():
    margin = pd.DataFrame({"age": [1, 2], "n": [30, 50]}, ["first", "second"])
    rows = pd.DataFrame({"age": [1, 2, 2], "n": [1, 1, 4]})
    close(ips.ipf(rows, [margin]).values, [30, 50])
    close(ips.ipf(rows.groupby("age")["n"].sum().to_xarray(), [margin]).values, [30, 50])
    close(ips.rake_weights(rows, [margin]).weights, [30, 25, 25])


def test_one_sum_does_not_make_a_total_of_both():
    sides = pd.Series({"Left": 10, "Right": 10, "Both": 20}).rename_axis("side")
    assert ips.fit(sides, "1").df == 2
    assert ips.fit(pd.DataFrame({"x": sides, "y": 3 * sides}).rename_axis(columns="arm"), "side + arm").df == 1
    close(ips.ipf(sides[:2] / 5, [sides]).values, [10, 10])


@pytest.mark.parametrize("call", [ips.select, ips.plot_mosaic, lambda table: ips.compare(table, "1", "origin")])
def test_a_doubtful_total_is_warned_of_once(call):
    with pytest.warns(ips.DataWarning, match="kept as a level") as caught:
        call(with_all(MATRIX).drop("South"))
    assert len(caught) == 1
