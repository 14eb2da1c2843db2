"""Amounts in the cube: against sums worked out row by row, and through everything that is done to a cube."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from ipfsurv.cli import main
from ipfsurv.cube.amounts import AMOUNTS
from ipfsurv.cube.evidence import looks_like_money
from ipfsurv.cube.reshape import margin
from ipfsurv.errors import DataError, DataWarning
from ipfsurv.records.intervals import OnIntervals
from ipfsurv.records.plan import Plan
from ipfsurv.records.tabulate import add_parts


def policies(count=300):
    rng = np.random.default_rng(17)
    issued = pd.Timestamp("2010-01-01") + pd.to_timedelta(rng.integers(0, 2500, count), "D")
    days, start = rng.integers(1, 3000, count), rng.uniform(0, 2, count)
    return pd.DataFrame(
        {
            "issued": issued,
            "ended": issued + pd.to_timedelta(days, "D"),
            "born": issued - pd.to_timedelta(rng.integers(15000, 20000, count), "D"),
            "ill": issued + pd.to_timedelta(rng.integers(0, 4000, count), "D"),
            "start": start,
            "stop": start + days / 365,
            "died": rng.random(count) < 0.4,
            "why": rng.choice(["a", "b"], count),
            "sex": rng.choice(["F", "M"], count),
            "people": rng.integers(1, 4, count),
            "assured": np.round(rng.lognormal(11, 1, count)) * (rng.random(count) < 0.9),
        }
    )


PLAIN = {"time": "stop", "event": "died", "breaks": [0, 2, 5, np.inf], "by": ["sex"]}
DATED = {"time": "ended", "entry": "issued", "event": "died", "by": ["sex"], "cause": "why", "states": {"sick": "ill"}}
DATED |= {"scales": {"age": ("born", range(40, 70, 5)), "year": (None, range(2012, 2020))}}
DATED |= {"window": ("2012-01-01", "2019-01-01")}
DESIGNS = [PLAIN, PLAIN | {"entry": "start", "cause": "why", "window": (1, 7)}, DATED]


def test_one_clock_equals_sums_over_the_rows():
    rows = policies()
    cube = ips.tabulate(rows, **PLAIN, entry="start", weights="people", amounts="assured").sel(sex="F", stop=2)
    rows = rows[rows.sex == "F"]
    time = rows.people * (rows.stop.clip(2, 5) - rows.start.clip(2, 5))
    claims = (rows.people * rows.assured)[rows.died & rows.stop.between(2, 5)].sum()
    expected = [claims, time @ rows.assured, time @ rows.assured**2]
    np.testing.assert_allclose([cube[name].item() for name in AMOUNTS], expected, rtol=1e-12)


@pytest.mark.parametrize("design", DESIGNS)
def test_amounts_are_each_sum_times_the_cube_of_those_who_have_it(design):
    rows = policies().assign(assured=np.resize([0, 20_000, 750_000], 300))
    cube = ips.tabulate(rows, **design, weights="people", amounts="assured")
    assert cube[["deaths", "exposure"]].identical(ips.tabulate(rows, **design, weights="people"))
    lives = ips.tabulate(rows, **design | {"by": ["assured", "sex"]}, weights="people")
    for name, of, power in zip(AMOUNTS, ["deaths", "exposure", "exposure"], [1, 1, 2], strict=True):
        xr.testing.assert_allclose(cube[name], (lives[of] * lives.assured**power).sum("assured"), rtol=1e-11)


@pytest.mark.parametrize("design", DESIGNS)
def test_parts_and_partitions_add_up_to_the_whole(design):
    dask = pytest.importorskip("dask.dataframe")
    rows, design = policies(), design | {"amounts": "assured", "weights": "people", "initial": True}
    whole = ips.tabulate(rows, **design)
    one_kind = (rows.sex == "M") & (rows.why == "b")
    for parts in ([rows[one_kind], rows[~one_kind]], [rows[~one_kind], rows[one_kind]]):
        xr.testing.assert_allclose(add_parts(OnIntervals.read(part, Plan(**design)) for part in parts), whole)
    xr.testing.assert_allclose(ips.tabulate(dask.from_pandas(rows, npartitions=2), **design), whole)


def test_amounts_survive_reshaping_and_storage(tmp_path):
    cube = ips.tabulate(policies(), **DATED, amounts="assured", initial=True)
    merged = ips.collapse(cube, {"age": [40, 50, 65], "why": {"any": ["a", "b"]}})
    for changed, times in [(merged, 1), (margin(cube, ["sex"]), 1), (ips.combine([cube, cube]), 2)]:
        xr.testing.assert_allclose(changed.sum(), cube.sum() * times)
    ips.save_cube(cube, tmp_path / "cube.nc")
    assert ips.open_cube(tmp_path / "cube.nc").identical(cube)


def test_a_cube_with_amounts_does_not_add_to_one_without():
    with pytest.raises(DataError, match="Some of the cubes have amounts"):
        ips.combine([ips.tabulate(policies(), **PLAIN, amounts=name) for name in ("assured", None)])


def test_bad_amounts():
    rows = pd.DataFrame({"t": [1.0, 2, 3], "d": [1, 1, 1], "a": [0, np.nan, 5]})
    design = {"time": "t", "event": "d", "breaks": [0, 5], "amounts": "a"}
    with pytest.warns(DataWarning, match="1 row with 'a' missing, and so 1 death"):
        cube = ips.tabulate(rows, **design)
    assert [values.item() for values in cube.values()] == [2, 4, 5, 15, 75]
    for changed, options, message in [
        (rows, {"missing": "raise"}, "'a' is missing in row 1"),
        (rows.assign(a=[1, -2, 3]), {}, "cannot be negative"),
        (rows.assign(a=["1", "much", "3"]), {}, "must be numbers"),
        (rows, {"weights": "a"}, "both the amounts and the weights"),
        (rows, {"breaks": "deaths"}, "need time at risk"),
    ]:
        with pytest.raises(DataError, match=message):
            ips.tabulate(changed, **design | options)


@pytest.mark.parametrize("shift", [[], ["--nearest", "age"]])
def test_the_commands_long_table_reads_back(tmp_path, shift):
    source, cells, direct, again = (str(tmp_path / name) for name in ("p.csv", "cells.csv", "a.nc", "b.nc"))
    policies().assign(issue_age=np.resize([40, 45], 300)).to_csv(source, index=False)
    shared = ["--by", "issue_age", "--cause", "why"]
    records = ["--time=ended", "--entry=issued", "--event=died", "--scale=age=issue_age@40:56"]
    records += ["--amounts=assured", "--initial"]
    for output in (cells, direct):
        assert main(["tabulate", source, *records, *shift, *shared, "-o", output]) == 0
    assert main(["tabulate", cells, "--time", "age", *shared, "-o", again]) == 0
    direct, again = ips.open_cube(direct), ips.open_cube(again)
    xr.testing.assert_allclose(again, direct)
    assert len(again) == 7
    assert again["age"].attrs.get("shift") == (-0.5 if shift else None)


SIZES = np.random.default_rng(0).lognormal(0, 0.8, 300)


@pytest.mark.parametrize(
    ("name", "values", "is_money"),
    [
        ("sum_assured", SIZES * 900, True),
        ("FaceAmount", np.full(300, 100_000), True),
        ("w", np.ceil(SIZES * 20) * 5000, True),
        ("x", SIZES * 90_000, True),
        ("amount", np.ceil(SIZES), False),
        ("WTMEC2YR", SIZES * 60_000, False),
        ("pension_weight", SIZES * 900, False),
        ("population", np.ceil(SIZES * 200) * 1000, False),
        ("x", np.ceil(SIZES * 2000), False),
    ],
)
def test_what_looks_like_money(name, values, is_money):
    assert looks_like_money(name, values) == is_money


def test_money_as_weights_gets_one_hint():
    dask = pytest.importorskip("dask.dataframe")
    rows, design = policies(), {"time": "stop", "event": "died", "breaks": [0, 2, np.inf], "weights": "assured"}
    for run in (
        lambda: ips.tabulate(rows, **design),
        lambda: ips.tabulate(dask.from_pandas(rows, npartitions=3), **design),
        lambda: ips.fit(rows, "stop + sex", **design),
        lambda: ips.fit(rows, "stop + start", **design),
    ):
        with pytest.warns(DataWarning, match="amounts='assured'") as caught:
            run()
        assert len(caught) == 1
