"""Conditions at the ends of their ranges, and on values that are missing."""

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from ipfsurv.cube.ledger import Account
from ipfsurv.records.conditions import Condition, select_rows

DATES = pd.Series(pd.to_datetime(["2009-12-31 23:00", "2010-01-01 00:00", "2010-12-31 23:00", "2011-01-01 00:00"]))
NUMBERS = pd.Series([1, 2, 3, np.nan])
LABELS = pd.Series(["a", "b", "a,c", None])


@pytest.mark.parametrize(
    ("column", "text", "wanted"),
    [
        (DATES, "2010", [1, 2]),
        (DATES, "2010-01:2010-12-31", [1, 2]),
        (DATES, ":2009,2011:", [0, 3]),
        (NUMBERS, "2:3", [1, 2]),
        (NUMBERS, ":1,3", [0, 2]),
        (LABELS, "a, b", [0, 1]),
        (LABELS, "a,c", [0, 2]),
    ],
)
def test_the_rows_that_meet_a_condition(column, text, wanted):
    assert np.flatnonzero(Condition("x", text).holds(column)).tolist() == wanted


@pytest.mark.parametrize("text", ["low:high", "1:2:3"])
def test_a_range_that_cannot_be_read_is_refused_with_an_example(text):
    with pytest.raises(ips.DataError, match="holds numbers. A range is like 40:99"):
        Condition("x", text).holds(NUMBERS)


def left_out(frame, **conditions):
    account = Account(frame.index, np.ones(len(frame)), np.ones(len(frame)))
    select_rows(frame, [Condition(*pair) for pair in conditions.items()], account)
    return {reason: rows for reason, (rows, _, _) in account.left_out.items()}


def test_a_row_that_fails_one_condition_is_not_missing_for_another():
    frame = pd.DataFrame({"x": [np.nan, np.nan, 1], "g": ["a", "b", "a"]})
    assert left_out(frame, x="1", g="a") == {"outside --where g=a": 1, "missing x": 1}


def test_an_empty_column_is_missing_whatever_the_condition():
    assert left_out(pd.DataFrame({"g": [np.nan, np.nan]}), g="a") == {"missing g": 2}
