"""The ledger balances, survives being stored, and puts its losses into words."""

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from ipfsurv.cube.ledger import Account, Ledger, gaps, report
from tests.helpers import cube_of

LEDGER = Ledger((9, 5, 32), (7, 3, 30), {"zero length": (2, 2, 2)}, seen={"money": 9}, longest=12.0)
CUBE = cube_of([1, 2], [10, 20]).assign_attrs(LEDGER.attrs())


def test_ledgers_add_line_by_line():
    other = Ledger((3, 2, 1), (1, 1, 0), {"totals": (1, 0, 0), "zero length": (1, 1, 1)}, {"money": 3}, 4.0)
    assert LEDGER + other == Ledger((12, 7, 33), (8, 4, 30), {"zero length": (3, 3, 3), "totals": (1, 0, 0)})
    assert ((LEDGER + other).seen, (LEDGER + other).longest) == ({"money": 12}, 12)


def test_a_cube_gives_back_its_ledger_with_any_selection_entered():
    assert Ledger.of(CUBE) == LEDGER

    selected = Ledger.of(CUBE.isel(a=[0]))
    assert selected.kept == (7, 1, 10) and selected.left_out["selected or changed later"] == (0, 2, 20)


def test_numbers_at_risk_are_not_compared_with_time():
    at_risk = (CUBE["exposure"] * 2).assign_attrs(kind="at risk")
    assert Ledger.of(CUBE.assign(exposure=at_risk)) == LEDGER


def test_a_cube_built_by_hand_keeps_all_that_is_not_nan():
    assert Ledger.of(cube_of([1, np.nan], [10, 20])) == Ledger((2, 1, 30), (2, 1, 30))


@pytest.mark.parametrize("text", ["{", "{}", '{"received": [1, 2], "kept": [1, 2, 3], "left_out": {}}', 3])
def test_a_damaged_ledger_is_refused(text):
    with pytest.raises(ips.DataError, match="damaged"):
        ips.ledger(CUBE.assign_attrs(ledger=text))


def test_losses_in_words():
    left_out = {"zero weight": (2, 0, 0), "missing x": (1, 1, 4), "deaths without exposure": (0, 3, 0)}
    harmless = {"totals": (1, 9, 9), "selected or changed later": (0, 9, 9), "after the last break": (0, 0, 9)}
    assert list(Ledger((0, 0, 0), (0, 0, 0), left_out | harmless).losses().values()) == [
        "2 rows of zero weight",
        "1 row and 1 death with 'x' missing",
        "3 deaths without exposure",
    ]


def account_of(missing):
    return Account(pd.RangeIndex(3), np.array([True, True, False]), np.array([np.nan, 2, 4]), missing)


def test_a_row_is_counted_under_its_first_reason():
    account = account_of("drop")
    account.drop("first", np.array([True, False, False]))
    account.drop("second", np.array([True, True, False]))
    assert account.ledger(0, 4) == Ledger((3, 2, 6), (1, 0, 4), {"first": (1, 1, 0), "second": (1, 1, 2)})


def test_a_gap_is_refused_only_in_a_row_that_is_kept():
    account = account_of("raise")
    account.drop("first", np.array([True, False, False]))
    account.drop_missing({"x": np.array([True, False, False]), "y": None})
    with pytest.raises(ips.DataError, match="'z' is missing"):
        account.drop_missing({"z": np.array([False, True, False])})


def test_gaps_are_nan_or_negative_codes():
    assert gaps(np.array([0, -1])).tolist() == gaps(np.array([-1, np.nan])).tolist() == [False, True]
    assert gaps(np.array([0, 1])) is None and gaps(np.array([-1.0])) is None and gaps(np.array([])) is None


@pytest.mark.parametrize(
    ("left_out", "words"),
    [({}, "The table has no rows"), ({"a": (1, 0, 0), "b": (2, 0, 0)}, r"left to use \(a: 1 row; b: 2 rows\)")],
)
def test_no_rows_are_refused(left_out, words):
    with pytest.raises(ips.DataError, match=words):
        report(Ledger((3, 0, 0), (0, 0, 0), left_out))


def test_each_kind_of_loss_has_its_warning():
    left_out = {"zero length": (2, 1, 0), "after the last break": (0, 2, 5), "missing g": (2, 1, 3)}
    with pytest.warns(ips.DataWarning) as caught:
        report(Ledger((9, 9, 9), (4, 3, 0), left_out | {"missing x": (1, 2, 1)}), {"g": ["?"], "x": []})
    assert [str(warning.message).split(". ")[0] for warning in caught] == [
        "Left out 2 rows with 'g' missing ('?'), 1 row with 'x' missing, and so 3 deaths",
        "Left out 2 deaths after the last break",
        "Left out 1 death at the moment of entry, with no time at risk",
    ]
