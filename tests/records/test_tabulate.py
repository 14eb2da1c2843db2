from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from ipfsurv.records import binning
from tests.helpers import close, drawn, quiet, records_with_every_column, simulated

OPTIONS = {"time": "t", "event": "e", "breaks": [0, 2, 5, 12]}


@pytest.fixture
def records():
    return simulated(np.random.default_rng(0), 60)


def balanced(cube):
    ledger = ips.ledger(cube)
    close(ledger.iloc[0], ledger.iloc[1:].sum(), 1e-11)
    close(ledger.iloc[1, 1:], [cube.deaths.sum(), cube.exposure.sum()], 1e-11)
    assert (ledger >= 0).all().all() and "left out: selected or changed later" not in ledger.index


def by_splitting(records, clocks, closed):
    """Cut every row at every break. `clocks` are pairs of the readings at time 0 and the breaks."""
    deaths, exposure = np.zeros((2, 3, *(len(breaks) - 1 for _, breaks in clocks)))

    def add(table, i, time, side, amount):
        cell = [np.searchsorted(breaks, origin[i] + time, side) - 1 for origin, breaks in clocks]
        if all(0 <= place < n for place, n in zip(cell, table.shape[1:], strict=True)):
            table[("abc".index(records.g[i]), *cell)] += amount

    for i, row in enumerate(records.itertuples()):
        cuts = {edge - origin[i] for origin, breaks in clocks for edge in breaks}
        for a, b in pairwise(sorted({row.entry, row.t} | {cut for cut in cuts if row.entry < cut < row.t})):
            add(exposure, i, (a + b) / 2, "left", row.w * (b - a))
        if row.e and (row.t > row.entry or row.t == 0):
            add(deaths, i, row.t, "right" if closed == "left" or row.t == 0 else "left", row.w)
    return deaths, exposure


@given(records_with_every_column(min_size=3, max_size=15), st.integers(0, 2), st.data())
@settings(max_examples=150)
def test_equals_row_splitting_and_loses_nothing(records, count, data):
    n = len(records)
    records = records.assign(g=pd.Categorical(records.g, list("abc")), w=data.draw(drawn(n, 1, 0, 0.1, 7.3)))
    records = records.assign(age=data.draw(drawn(n, *np.arange(12) / 2)), year=data.draw(drawn(n, 0, -4, -1, 1, 3)))
    records.loc[:1, "t"], records.loc[2, ["t", "entry"]] = records.entry[:2], 0
    breaks = [np.unique([*edges, 3, 6]) for edges in data.draw(drawn((3, 4), 0, -1, 0, 1, 2, 4, 5, 8, np.inf))]
    closed, entry = data.draw(st.sampled_from(["left", "right"])), data.draw(st.sampled_from([None, "entry"]))
    scales = {f"{name}_now": (name, edges) for name, edges in zip(["age", "year"][:count], breaks[1:], strict=False)}
    clocks = [(np.zeros(n), breaks[0]), *((records[column], edges) for column, edges in scales.values())]
    deaths, exposure = by_splitting(records if entry else records.assign(entry=0), clocks, closed)
    try:
        with quiet():
            cube = ips.tabulate(
                records,
                **OPTIONS | {"breaks": breaks[0]},
                by="g",
                entry=entry,
                weights="w",
                scales=scales,
                closed=closed,
            )
    except ips.DataError as error:
        assert "No rows are left" in str(error) and not exposure.any()
        return
    close(cube.deaths, deaths, 1e-12)
    close(cube.exposure, exposure, 1e-12)
    assert np.array_equal(cube.exposure > 0, exposure > 0)
    balanced(cube)


def test_equals_pyears_and_splitlexis(recorded):
    records, r = recorded
    options = {"time": "time", "event": "event", "breaks": r["breaks"], "by": ["g"]}
    options["scales"] = {"attained": ("age", [0, 50, 60, 75, 3000])}
    for peer, more in (("pyears", {"weights": "w"}), ("lexis", {"entry": "entry"})):
        cube = ips.tabulate(records, **options, **more)
        for name in ("deaths", "exposure"):
            close(cube[name].values.ravel(order="F"), r[peer][name], 1e-10)
            alone = ips.tabulate(records, **options | {"scales": None}, **more)
            close(cube[name].sum("attained"), alone[name], 1e-12)


@pytest.mark.parametrize("closed", ["left", "right"])
def test_evenly_spaced_breaks_in_many_blocks(closed, monkeypatch):
    """The shortcut for even breaks, on times that are the breaks, within rounding of them, and just past that."""
    breaks = np.arange(31) * 0.1
    inner = breaks[1:-1]
    apart = [inner * (1 - 2e-12), inner * (1 + 2e-12)]
    times = np.tile(np.concatenate([inner, np.nextafter(inner, 0), np.nextafter(inner, 9), *apart]), 60)
    meant = np.tile(np.concatenate([inner, inner, inner, *apart]), 60)
    monkeypatch.setattr(binning, "_SUMMED_ROWS", 1100)
    cube = ips.tabulate(pd.DataFrame({"t": times, "e": 1}), time="t", event="e", breaks=breaks, closed=closed)
    assert list(cube.deaths) == list(pd.cut(meant, breaks, right=closed == "right").value_counts())
    balanced(cube)


def test_rounding_invents_no_exposure():
    rows = pd.DataFrame({"t": [0.2, 0.9], "e": [1, 0], "age": [40.1, 40.1], "year": [2000.1, 2000.1]})
    scales = {"a": ("age", [40, 40.3, 42]), "y": ("year", [2000, 2000.3, 2002])}
    cube = ips.tabulate(rows, time="t", event="e", scales=scales)
    assert (cube.exposure > 0).values.tolist() == [[True, False], [False, True]] and cube.deaths[0, 0] == 1


def test_ledger_by_reason():
    rows = [
        (0, 3, 1, "a"),
        (0, 9, 1, "a"),
        (2, 2, 0, "a"),
        (0, 0.5, 1, "a"),
        (0, 2, 1, None),
        (0, np.nan, 0, "a"),
        (7, 8, 0, "a"),
    ]
    records = pd.DataFrame(rows, columns=["entry", "t", "e", "g"])
    options = {"time": "t", "event": "e", "entry": "entry", "breaks": [1, 4, 6], "by": ["g"]}
    with pytest.warns(ips.DataWarning) as caught:
        ledger = ips.ledger(ips.tabulate(records, **options))
    assert "1 row with 't' missing, 1 row with 'g' missing" in str(caught[0].message)
    assert "1 row and 1 death before the first break" in str(caught[1].message)
    assert ledger.T.to_dict("list") == {
        "in": [7, 4, 15.5],
        "in the cube": [2, 1, 7],
        "left out: missing t": [1, 0, 0],
        "left out: missing g": [1, 1, 2],
        "left out: zero length": [1, 0, 0],
        "left out: before the first break": [1, 1, 2.5],
        "left out: after the last break": [1, 1, 4],
    }
    with pytest.raises(ips.DataError, match="'t' is missing in row 5"):
        ips.tabulate(records, **options, missing="raise")


@pytest.mark.parametrize("closed", ["left", "right"])
def test_a_count_of_breaks_shares_out_the_deaths(closed):
    cube = ips.tabulate(simulated(np.random.default_rng(1), 500), time="t", event="e", breaks=5, closed=closed)
    assert np.ptp(cube.deaths.values) <= 1 and len(ips.ledger(cube)) == 2


def test_numbers_at_risk(leukemia):
    cube = ips.tabulate(leukemia, time="weeks", event="relapse", breaks="deaths", by="placebo")
    assert list(cube.exposure[0]) == [21] * 6 + [17, 16, 15, 13, 12, 12, 11, 11, 10, 7, 6]
    assert list(cube.weeks_end[[0, -1]]) == [1, 23] and len(ips.ledger(cube)) == 2
    at_zero = ips.tabulate(pd.DataFrame({"t": [0, 0, 1], "e": [1, 0, 1]}), time="t", event="e", breaks="deaths")
    assert list(at_zero.exposure) == [3, 1]


def test_bands(records):
    with pytest.warns(ips.DataWarning, match="outside the bands of x"):
        cube = ips.tabulate(records, **OPTIONS, bands={"x": [-np.inf, 0, 1], "z": 3})
    close(cube.deaths.sum(["z", "t"]), [records.e[records.x < 0].sum(), records.e[records.x.between(0, 1)].sum()])
    assert ips.ledger(cube).loc["left out: outside the bands of x", "rows"] == (records.x >= 1).sum()


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda d: pl.from_pandas(d).lazy(),
        lambda d: d.convert_dtypes(),
        lambda d: d.astype(object),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_any_frame(records, convert):
    options = OPTIONS | {"by": ["g", "w"], "entry": "entry"}
    xr.testing.assert_identical(ips.tabulate(convert(records), **options), ips.tabulate(records, **options))


@pytest.mark.parametrize(
    "levels", [[-3, 5], [3, 200], [7, 10**12], [0.5, 2.0], [False, True], ["a2", "a10"], ["5-9", "10-14"]]
)
def test_levels_in_their_natural_order(records, levels):
    cube = ips.tabulate(records.assign(k=np.where(records.h == "u", levels[1], levels[0])), **OPTIONS, by="k")
    assert list(cube.k) == levels
    close(cube.exposure[::-1], ips.tabulate(records, **OPTIONS, by="h").exposure)


@pytest.mark.parametrize(
    ("codes", "values"),
    [
        (["no", "Yes"], None),
        ([False, True], None),
        ([0.0, 1.0], None),
        ([1, 2], [2]),
        ([1, 2], "2"),
        (["alive", "dead"], "dead"),
    ],
)
def test_event_codes(records, codes, values):
    coded = records.assign(e=np.array(codes)[records.e])
    close(ips.tabulate(coded, **OPTIONS, event_values=values).deaths, ips.tabulate(records, **OPTIONS).deaths)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(e=d.e + 1), {}, "codes 1, 2.*event_values"),
        (
            lambda d: d.assign(entry=d.entry.mask(d.index.isin([3, 8]), 99)),
            {"entry": "entry"},
            "before the entry 'entry' in rows 3, 8",
        ),
        (lambda d: d.assign(t=d.t.mask(d.index == 4, -1)), {}, "cannot be negative, but has -1 in row 4"),
        (lambda d: d.assign(t=d.t.mask(d.index == 4, np.inf)), {}, "must be finite"),
        (lambda d: d.assign(w=d.w.astype(object).mask(d.index == 2, "two")), {"weights": "w"}, "'two' in row 2"),
        (lambda d: d, {"by": ["gg"]}, "Did you mean 'g'"),
        (lambda d: d, {"breaks": [0, 5, 5]}, "must rise"),
        (lambda d: d, {"breaks": None}, "Give breaks"),
        (lambda d: d, {"by": ["t"]}, "twice"),
        (lambda d: d.assign(exposure=1), {"by": ["exposure"]}, "Rename the column"),
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d.assign(t=np.nan), {"breaks": 3}, "No rows are left to use .missing t"),
        (lambda d: d, {"weights": np.ones(60)}, "given by name"),
        (lambda d: d.to_dict(), {}, "Expected a pandas"),
        (lambda d: d, {"by": ["x", "z", "off", "entry"], "breaks": range(99)}, "limit is 100,000,000.*'x' .60 levels"),
    ],
)
def test_bad_input(records, change, options, message):
    with pytest.raises(ips.IpfsurvError, match=message):
        ips.tabulate(change(records), **OPTIONS | options)


def test_lookalike_levels_and_unmatched_events_are_warned_of(records):
    with pytest.warns(ips.DataWarning, match="differ only by case or spaces"):
        ips.tabulate(records.assign(h=records.h.replace("v", "U ")), **OPTIONS, by="h")
    with pytest.warns(ips.DataWarning, match="No row"):
        ips.tabulate(records, **OPTIONS, event_values=["dead"])
