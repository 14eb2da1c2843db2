"""Records are read by one set of rules, whichever function reads them."""

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from tests.helpers import close, simulated, walked

BREAKS = [0, 2, 5, np.inf]
READERS = {
    "tabulate": lambda rows, **options: ips.tabulate(rows, breaks=BREAKS, by="g", **options),
    "fit on cells": lambda rows, **options: ips.fit(rows, "g", breaks=BREAKS, **options),
    "fit on rows": lambda rows, **options: ips.fit(rows, "g + ns(x, df=2)", breaks=BREAKS, **options),
    "cox": lambda rows, **options: ips.cox(rows, "g + ns(x, df=2)", **options),
    "kaplan_meier": lambda rows, **options: ips.kaplan_meier(rows, by="g", **options),
}
NUMBERS = {"time": "t", "event": "e"}
DATES = {"entry": "diagnosed", "time": "left", "event": "e"}

every_reader = pytest.mark.parametrize("read", READERS.values(), ids=READERS)


def ledger_of(result):
    return result.ledger if hasattr(result, "summary") else ips.ledger(result)


def numbers_of(result):
    if isinstance(result, ips.KaplanMeier):
        return result.table([1, 2]).select_dtypes("number")
    return result.coefficients() if hasattr(result, "summary") else result.to_dataframe()


@pytest.fixture
def rows():
    rows = simulated(np.random.default_rng(3), grain=0.25)
    days = pd.to_timedelta(rows["t"] * 364, "D")
    return rows.assign(diagnosed=pd.Timestamp("2010-03-01"), left=pd.Timestamp("2010-03-01") + days)


@every_reader
@pytest.mark.parametrize("columns", [NUMBERS, DATES], ids=["numbers", "dates"])
def test_a_death_at_time_0_counts(rows, read, columns):
    rows.loc[:4, ["t", "e", "left"]] = [0, 1, pd.Timestamp("2010-03-01")]
    assert ledger_of(read(rows, **columns))["deaths"].iloc[1] == rows["e"].sum()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("closed", ["right", "left"])
def test_a_death_on_the_day_of_entry_is_in_the_first_interval_of_every_clock(rows, compiled, closed):
    rows = rows.assign(born=pd.Timestamp("1950-03-01"))
    sudden = rows.head(3).assign(e=1, left=rows["diagnosed"])
    options = DATES | {"breaks": BREAKS, "scales": {"age": ("born", [50, 60, 61, 90])}, "closed": closed}
    with walked(compiled):
        added = ips.tabulate(pd.concat([rows, sudden]), **options) - ips.tabulate(rows, **options)
    assert added["deaths"].sel(left=0, age=60) == added["deaths"].sum() == 3
    close(added["exposure"], 0)


@every_reader
def test_a_death_at_a_later_entry_had_no_time_at_risk(rows, read):
    rows.loc[0, ["entry", "t", "e"]] = [1, 1, 1]
    with pytest.warns(ips.DataWarning, match="1 death at the moment of entry"):
        ledger = ledger_of(read(rows, **NUMBERS, entry="entry"))
    assert ledger.loc["left out: zero length", "deaths"] == 1


@every_reader
@pytest.mark.parametrize("columns", [NUMBERS, DATES], ids=["numbers", "dates"])
def test_a_row_of_weight_zero_is_in_the_ledger_and_nowhere_else(rows, read, columns):
    nobody = rows.head(4).assign(w=0, g=["a", "new", None, "b"], x=[99, 0, 0, np.nan], e=[1, 1, 0, 7])
    found = read(pd.concat([nobody, rows], ignore_index=True), **columns, weights="w", missing="raise")
    wanted = read(rows, **columns, weights="w")

    pd.testing.assert_frame_equal(numbers_of(found), numbers_of(wanted))
    assert ledger_of(found).loc["left out: zero weight"].tolist() == [4, 0, 0]
    close(ledger_of(found).iloc[:2], np.add(ledger_of(wanted).to_numpy(), [[4, 0, 0], [0, 0, 0]]))


@every_reader
def test_weights_that_are_all_zero_leave_nothing(rows, read):
    with pytest.raises(ips.DataError, match="No rows are left.*zero weight: 150 rows"):
        read(rows.assign(w=0), **NUMBERS, weights="w")
