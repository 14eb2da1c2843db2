"""The compiled walk along life lines must give the cells and the ledger of the NumPy one."""

import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from benchmarks.workloads import REGISTRY, registry
from ipfsurv.io.formats import arrow as binary
from ipfsurv.records import walking
from tests.helpers import close, quiet, splitting
from tests.records.test_tabulate import balanced

AWKWARD = ["2016-02-29", "2015-12-31", "2016-01-01", "2017-02-28", "2016-03-31", "2016-01-30", "2018-08-31"]
dates = st.sampled_from(AWKWARD).map(pd.Timestamp) | st.datetimes(pd.Timestamp("2015"), pd.Timestamp("2019")).map(
    lambda moment: pd.Timestamp(moment).floor("6h")
)
lengths = st.sampled_from([0, 1, 28, 29, 30, 31, 365, 366, 730, 731, 1461]) | st.integers(0, 2000)
tenths = st.integers(0, 30).map(lambda count: count * 0.1)


def breaks_among(values):
    return st.lists(st.sampled_from([*values, np.inf]), min_size=2, max_size=8, unique=True).map(sorted)


@st.composite
def cohorts(draw, dated):
    """A few records and a plan, with breaks that they often meet exactly."""
    count = draw(st.integers(1, 12))

    def column(values):
        return pd.Series(draw(st.lists(values, min_size=count, max_size=count)))

    if dated:
        entry = column(dates)
        exit = entry + pd.to_timedelta(column(lengths), "D")
        origin = column(dates) - pd.DateOffset(years=56)
        durations = breaks_among([-1, 0, 1 / 12, 0.1, 0.25, 0.5, 1, 2, 2.3, 4])
        scales = {"age": ("origin", draw(breaks_among([53, 55, 55.5, 56, 56 + 1 / 12, 57, 58, 60])))}
        scales["year"] = (None, draw(breaks_among([2010, 2016, 2016.5, 2017, 2018, 2020])))
        window = st.sampled_from([("2016-02-29", "2018-01-01"), (None, "2017-02-28")])
    else:
        entry, origin = column(tenths), column(tenths)
        exit, durations = entry + column(tenths), breaks_among(np.arange(-2, 40) / 10)
        scales = {"age": ("origin", draw(durations)), "year": ("entry", draw(durations))}
        window = st.sampled_from([(0.3, 2), (None, 1.5)])
    records = pd.DataFrame({"entry": entry, "exit": exit, "origin": origin, "died": column(st.booleans())})
    records = records.assign(w=column(tenths), g=column(st.sampled_from("aab")), why=column(st.sampled_from("xy")))
    return records, {
        "time": "exit",
        "event": "died",
        "entry": "entry" if dated else draw(st.sampled_from(["entry", None])),
        "breaks": draw(durations),
        "scales": dict(list(scales.items())[: draw(st.integers(0 if dated else 1, 2))]),
        "by": draw(st.sampled_from([[], ["g"]])),
        "weights": draw(st.sampled_from([None, "w"])),
        "cause": draw(st.sampled_from([None, "why"])),
        "window": draw(st.none() | window),
        "closed": draw(st.sampled_from(["left", "right"])),
    }


def outcome(records, plan, compiled):
    with splitting(compiled), quiet():
        try:
            return ips.tabulate(records, **plan)
        except ips.DataError as error:
            return str(error)


def same(cube, wanted):
    xr.testing.assert_allclose(cube, wanted, rtol=1e-12, atol=0)
    close(ips.ledger(cube).sort_index(), ips.ledger(wanted).sort_index(), 1e-12)


@pytest.mark.parametrize("dated", [True, False])
@given(data=st.data())
@settings(max_examples=150)
def test_compiled_equals_numpy(dated, data):
    records, plan = data.draw(cohorts(dated))
    found, wanted = (outcome(records, plan, compiled) for compiled in (True, False))
    if isinstance(wanted, str):
        assert found == wanted
    else:
        same(found, wanted)
        assert list(ips.ledger(found).index) == list(ips.ledger(wanted).index)


COARSE = REGISTRY | {"scales": {"age": ("born", [35, 50, 62.5, 80]), "year": (None, range(1995, 2026, 5))}}


@pytest.mark.parametrize("by", [[], ["sex"], ["sex", "region", "stage"]])
@pytest.mark.parametrize("cached_cells", [0, 10**6])
def test_threads_and_batches_share_out_a_register(by, cached_cells, monkeypatch):
    monkeypatch.setattr(walking, "_CACHED_CELLS", cached_cells)
    monkeypatch.setattr(walking, "_COMPILED_ROWS", 700)
    records, plan = registry(3000), COARSE | {"by": by}
    same(found := outcome(records, plan, True), outcome(records, plan, False))
    balanced(found)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("order", [["id"], ["region", "status"], ["status", "stage"]])
def test_parts_add_into_one_cube(compiled, order, tmp_path, monkeypatch):
    """Sorted rows bring new levels late, and parts that lack some or have no deaths."""
    monkeypatch.setattr(binary, "PARQUET_ROWS", 150)
    records = registry(1500).sort_values(order, ascending=False, ignore_index=True)
    records["why"] = np.where(records.score > 0, "heart", "other")
    records.to_parquet(tmp_path / "r.parquet")
    plan = COARSE | {"cause": "why"}
    wanted = outcome(records, plan, False)
    same(outcome(tmp_path / "r.parquet", plan, compiled), wanted)
    same(outcome(dd.from_pandas(records, npartitions=11), plan, compiled), wanted)
    few = plan | {"by": ["sex"]}  # partitions that are larger than their cubes
    same(outcome(dd.from_pandas(records, npartitions=2), few, compiled), outcome(records, few, False))


def test_small_jobs_never_load_the_compiler():
    code = (
        "import sys, ipfsurv; from benchmarks.workloads import *\n"
        "for _ in range(8): ipfsurv.tabulate(registry(15_000), **REGISTRY | {'by': ['sex']})\n"
        "print('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
