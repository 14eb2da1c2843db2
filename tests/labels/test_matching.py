"""Every function that matches labels or reads bands does so in the same way."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from ipfsurv.labels.levels import in_order
from ipfsurv.labels.matching import match_labels, match_levels
from tests.helpers import close


@pytest.mark.parametrize(
    ("labels", "among", "places"),
    [
        ([1, 2.0, "03", True], ["3", "2", "1"], [2, 1, 0, 2]),
        ([" men", "WOMEN"], ["Women", "Men"], [1, 0]),
        (["aa", "Aa", "AA"], ["Aa", "aa"], [1, 0, -1]),
        ([1], ["01", "1"], [1]),
    ],
)
def test_exactly_first_and_loosely_only_where_unique(labels, among, places):
    assert list(match_labels(labels, among)) == places
    assert list(match_labels(pd.Index(labels, object), pd.Index(among, object))) == places


@pytest.mark.parametrize(
    ("bands", "numbers", "places"),
    [
        ("≤30|30-60|>60", [-1, 30, 30.5, 60, 60.5], [0, 0, 1, 1, 2]),
        ("<30|30-60|≥60", [29.5, 30, 60], [0, 1, 2]),
        ("<30|30-60|>60", [30, 60], [1, 1]),
        ("≤30|30-60|60-90|>90", [60, 90], [1, 2]),
        ("≤30|30-60|60+", [30, 60], [0, 2]),
        ("≤15|16-60|>60", [15.5, 60, 60.5], [0, 1, 2]),
        ("<=30|>30-60|>60", [30, 31, 60, 61], [0, 1, 1, 2]),
        ("bis 30|über 30 bis 60|über 60", [30, 31, 60, 61], [0, 1, 1, 2]),
        ("up to 30|31-60", [30, 31, 61], [0, 1, -1]),
        ("0-64|over 64", [64, 65], [0, 1]),
        ("0-4|5-9", [4.5, 5, 10], [0, 1, -1]),
        ("Under $25,000|$25,000-$49,999|$50k+", [24_999.5, 25_000, 49_999.5, 50_000], [0, 1, 1, 2]),
        ("0 cars|1 car|2 or more cars", [0, 1, 5], [0, 1, 2]),
        ("<18,5|18,5-24,9|25+", [18.4, 18.5, 24.95, 25], [0, 1, 1, 2]),
        ("[100,200)|[200,300]", [200, 300], [1, 1]),
    ],
)
def test_numbers_in_bands(bands, numbers, places):
    assert list(match_levels(numbers, bands.split("|"), "x")) == places


@pytest.mark.parametrize(
    ("narrow", "wide", "places"),
    [
        ("<5|5-64|65+", "0-64|65+", [0, 0, 1]),
        ("18-39|40-64|65+", "≤64|>64", [0, 0, 1]),
        ("18-39|40-64|65+", "≤65|>65", [0, 0, -1]),
        ("0|1|2+", "≤2|>2", [0, 0, -1]),
        ("≤30|>30", "<30|≥30", [-1, 1]),
    ],
)
def test_bands_in_bands(narrow, wide, places):
    assert list(match_levels(narrow.split("|"), wide.split("|"), "x")) == places


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ([30, 31], [">30", "≤30"]),
        ([1, 2], ["02", "01"]),
        (["men", "WOMEN"], ["Women", "Men"]),
        ([10, 45], ["30-59 minutes", "Under 30 minutes"]),
    ],
)
def test_every_function_matches_alike(ours, theirs):
    targets = pd.Series([30.0, 10.0], pd.Index(theirs, name="x"))
    close(ips.ipf(pd.Series(1.0, pd.Index(ours, name="x")), [targets]).table.sel(x=ours), [10, 30])
    close(ips.rake_weights(pd.DataFrame({"x": ours}), [targets]).weights, [10, 30])

    cube = xr.Dataset({"deaths": ("x", [10, 30]), "exposure": ("x", [1.0, 1])}, {"x": ours})
    close(ips.smr(cube, targets, by="x")["ratio"], 1)


def test_a_join_keeps_apart_the_labels_that_both_tables_do():
    deaths, people = pd.DataFrame({"g": ["Aa", "aa"], "n": [1, 4]}), pd.DataFrame({"g": ["aa", "Aa"], "p": [20, 10]})
    cube = ips.from_counts([deaths, people], deaths="n", exposure="p", by="g")
    close(ips.rates(cube)["rate"].sel(g=["Aa", "aa"]), [0.1, 0.2])


def test_a_join_of_bands_that_are_closed_on_other_sides():
    deaths = pd.DataFrame({"x": ["≤30", "30-60", ">60"], "n": [1, 2, 4]})
    people = pd.DataFrame({"x": ["<30", "30-60", "≥60"], "p": [10, 30, 70]})
    with pytest.warns(ips.DataWarning, match="closed on the right"):
        ips.from_counts([deaths, people], deaths="n", exposure="p", by="x")


def scored(bands):
    rows = pd.DataFrame({"x": bands, "deaths": [10, 20, 40, 80], "years": 1000})
    return ips.fit(ips.from_counts(rows, deaths="deaths", exposure="years", by="x"), "score(x)")


@pytest.mark.parametrize(
    "bands",
    [
        "Under $25,000|$25,000-$49,999|$50,000-$99,999|$100,000+",
        "Under 15 minutes|15-29 minutes|30-59 minutes|60 minutes or more",
        "up to 30|30-60|60-90|over 90",
        "0-18,5|18,5-25|25-30|30+",
        "stage 1|stage 2|stage 3|stage 10",
    ],
)
def test_scores_follow_the_order_of_bands(bands):
    bands = bands.split("|")
    assert in_order(bands[::-1]) == bands
    close(scored(bands).g2, 0)


@pytest.mark.parametrize(
    "bands",
    [
        "<30 min|30-59 min|1-2 hours|>2 hours",
        "<500k|500k-1m|1m-2m|>2m",
        "unter 900|900-1.300|1.300-2.000|2.000 und mehr",
    ],
)
def test_bands_whose_order_cannot_be_read_are_not_scored_in_silence(bands):
    with pytest.warns(ips.DataWarning, match=r"score\(x\) numbers the levels"):
        scored(bands.split("|"))


@pytest.mark.parametrize(
    ("labels", "breaks"),
    [
        ("0-1|1-4|5-9|10+", [0, 1, 5, 10, np.inf]),
        ("97 years|98 years|Open-ended age class", [97, 98, 99, np.inf]),
        ("0-64|over 64", [0, 65, np.inf]),
    ],
)
def test_labels_as_intervals_of_time(labels, breaks):
    labels = labels.split("|")
    rows = pd.DataFrame({"age": labels, "deaths": 3 ** np.arange(len(labels)), "years": 1000})
    cube = ips.from_counts(rows, deaths="deaths", exposure="years", time="age")
    assert [*cube["age"].values, cube["age_end"].values[-1]] == breaks
