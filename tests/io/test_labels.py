from contextlib import suppress
from math import inf

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from ipfsurv.io.labels import interval_order, parse_intervals


@pytest.mark.parametrize(
    ("labels", "breaks"),
    [
        ("<1|1-4|5-9|10+", [0, 1, 5, 10, inf]),
        ("0|1|2|3+", [0, 1, 2, 3, inf]),
        ("0–1|1–5|5–10", [0, 1, 5, 10]),
        ("Under 1 year|1 year|2 to 24 years|25-29 years|30 and over", [0, 1, 2, 25, 30, inf]),
        ("(0,5]|(5, 10.5]|(10.5,Inf]", [0, 5, 10.5, inf]),
        ("[-1,0)|[0,1e+03)", [-1, 0, 1000]),
        ("≤4|5-9|>9", [0, 5, 10, inf]),
        ("0-<5|5-<10|≥10", [0, 5, 10, inf]),
        ("Age 60-64|Age 65 or older", [60, 65, inf]),
        ("0-0.5|0.5-2", [0, 0.5, 2]),
    ],
)
def test_labels(labels, breaks):
    labels = labels.split("|")
    assert parse_intervals(labels[::-1], "age")[:2] == (breaks[-2::-1], breaks[:0:-1])
    assert interval_order(labels[::-1]) == labels


def test_pandas_intervals():
    assert parse_intervals(list(pd.interval_range(0, 2, closed="left")), "age") == ([0, 1], [1, 2], "left")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("<1|4-Jan|5-9|14-Oct", "'4-Jan', '14-Oct': a spreadsheet"),
        ("0-4|2024-05-09|10+", "spreadsheet"),
        ("0-4|5-10|10-15", "mix the styles"),
        ("0-9|5-14", "overlap"),
        ("0-4|unknown", "not intervals: 'unknown'"),
        ("0-6 days|1-4 years", "mixes the units"),
        ("0-4", "whether upper bounds"),
    ],
)
def test_refusals(labels, message):
    with pytest.raises(ips.DataError, match=message):
        parse_intervals(labels.split("|"), "age")


PIECES = [*"0159.-–+<>≤([,]) e", "10", "to", "years", "days", "and over", "inf", "Oct", "٣"]


@given(
    st.lists(st.lists(st.sampled_from(PIECES), max_size=5).map("".join) | st.text(max_size=6), max_size=4, unique=True)
)
@settings(max_examples=1000)
def test_any_labels_give_intervals_or_our_own_error(labels):
    assert interval_order(labels) is None or sorted(interval_order(labels)) == sorted(labels)
    with suppress(ips.DataError):
        starts, ends, _ = parse_intervals(labels, "age")
        assert all(start < end for start, end in zip(starts, ends, strict=True))
