"""Clocks find the right interval at the very edges of their breaks."""

import numpy as np
import pandas as pd
import pytest

from ipfsurv.cube.ledger import Account
from ipfsurv.records.clocks import AnniversaryClock, Clock, time_to_interval_end
from ipfsurv.records.follow_up import FollowUp


def days(*dates):
    return np.array(dates, "datetime64[D]").astype(float)


def test_a_time_that_misses_a_break_by_rounding_is_on_it():
    clock = Clock(np.array([0, 0.8, 2]), np.array([0.7]))
    assert clock.interval_from(np.array([0.1])).tolist() == [1]


def test_an_age_changes_on_the_birthday_whatever_the_length_of_the_year():
    born = days("2000-03-01", "2000-03-01", "2003-03-01", "2003-03-01")
    clock = AnniversaryClock.since(np.arange(4.0), born)
    times = days("2001-02-28", "2001-03-01", "2004-02-29", "2004-03-01") + 0.5 * np.array([1, 0, 1, 0])
    assert clock.interval_from(times).tolist() == [0, 1, 0, 1]


def test_the_last_hours_of_a_leap_year_are_in_it():
    clock = AnniversaryClock.calendar(np.array([1972.0, 1973, 1974]))
    assert clock.interval_from(days("1972-12-31", "1973-01-01") + np.array([0.95, 0])).tolist() == [0, 1]


def test_a_break_between_whole_months_lies_in_proportion():
    clock = AnniversaryClock.since(np.array([0, 1 / 24]), days("2001-04-01"))
    assert clock.reaches(1) == days("2001-04-16")


def test_a_whole_age_on_a_leap_day_keeps_its_anniversaries():
    clock = AnniversaryClock.from_ages(np.array([42.0, 45]), days("2000-02-29"), np.array([41.0]))
    assert [clock.reaches(0), clock.reaches(1)] == [days("2001-02-28"), days("2004-02-29")]


def test_a_share_of_a_month_of_age_is_a_share_of_its_days():
    clock = AnniversaryClock.from_ages(np.array([0.0, 1]), days("2001-05-01"), np.array([1 / 24]))
    assert clock.reaches(0) == days("2001-04-16")


@pytest.mark.parametrize(("closed", "wanted"), [("right", [0.5, 0, 2, 0]), ("left", [0.5, 2, 2, 0])])
def test_the_time_to_the_end_of_an_interval(closed, wanted):
    """The exits are inside an interval, on a break, on a break that is also the entry, and in the open interval."""
    entry, exit, died = np.array([0.0, 0, 1, 0]), np.array([0.5, 1, 1, 4]), np.ones(4, bool)
    rows = FollowUp(entry, exit, died, None, Account(pd.RangeIndex(4), died, exit - entry))
    assert time_to_interval_end(Clock(np.array([0, 1, 3, np.inf])), rows, closed).tolist() == wanted
