from contextlib import suppress
from math import inf

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from ipfsurv.errors import silenced
from ipfsurv.labels.bands import could_be_interval, interval_order, parse_intervals, unknown_ages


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


@pytest.mark.parametrize(
    "labels",
    [
        "Y_LT1|Y1-4|Y5-9|Y_GE10",
        "Y0|Y1T4|Y5T9|Y_OPEN",
        "AGELT1|AGE1-4|AGE5-9|AGE10PLUS",
        "unter 1 Jahr|1 bis unter 5 Jahre|5 bis unter 10 Jahre|10 Jahre und mehr",
        "0-Jährige|1- bis 4-Jährige|5- bis 9-Jährige|10 Jahre und älter",
        "Menores de un año|De 1 a 4 años|De 5 a 9 años|10 y más años",
        "Moins d'un an|1 à 4 ans|De 5 à 9 ans|10 ans ou plus",
        "0 jaar|1 tot 5 jaar|5 tot 10 jaar|10 jaar of ouder",
        "0 år|1-4 år|5–9 år|10+ år",
        "meno di 1 anno|1-4 anni|da 5 a 9 anni|10 anni e più",
        "Menos de 1 ano|1 - 4 anos|5 - 9 anos|10 e mais anos",
        "poniżej 1 roku|1-4 lata|5-9 lat|10 lat i więcej",
        "alle 1 vuotta|1-4-vuotiaat|5-9 vuotta|10- vuotta",
        "do 1 roku|1-4 roky|5-9 let|10 a více let",
        "κάτω ενός έτους|1-4 ετών|5 έως 9 ετών|10 ετών και άνω",
        "до 1 года|1-4 года|5-9 лет|10 лет и старше",
    ],
)
def test_codes_and_languages(labels):
    labels = labels.split("|")
    assert parse_intervals(labels[::-1], "age")[:2] == ([10, 5, 1, 0], [inf, 10, 5, 1])
    assert interval_order(labels[::-1]) == labels and all(map(could_be_interval, labels))


@pytest.mark.parametrize(
    ("labels", "breaks"),
    [
        ("00_04|5_9|10_", [0, 5, 10, inf]),
        ("0-1m|1-11m|1-4|5+", [0, 1 / 12, 1, 5, inf]),
        ("<28 days|28-364 days|1-4 years", [0, 28 / 365.25, 1, 5]),
        ("0-6 days|1-3 weeks|28 days to under 1 year|1-<2 yr", [0, 7 / 365.25, 28 / 365.25, 1, 2]),
        ("0-27 Tage|1-5 Monate|6 months-4 years|5+", [0, 1 / 12, 0.5, 5, inf]),
        ("0-5|6-11 months|12+ months", [0, 6, 12, inf]),
        ("0-5m|6-11m", [0, 6, 12]),
        ("1 yaşından küçük|1 yaş|2 yaş|3 yaş", [0, 1, 2, 3, 4]),
    ],
)
def test_labels_that_are_read_only_as_time(labels, breaks):
    starts, ends, _ = parse_intervals(labels.split("|"), "age")
    assert starts[1:] == ends[:-1] and [*starts, ends[-1]] == pytest.approx(breaks)


@pytest.mark.parametrize(
    ("labels", "breaks", "guess"),
    [
        ("0-4 yaş|5-9 yaş|10 yaş ve üzeri", [0, 5, 10, inf], "'10 yaş ve üzeri' is taken as 10 and over"),
        ("0 oed|1 oed|2 oed a throsodd", [0, 1, 2, inf], "2 and over"),
        ("Babanod|1-4 oed|5-9 oed", [0, 1, 5, 10], "'Babanod' is taken as 0 to under 1"),
        ("-14|15-19|20-", [0, 15, 20, inf], "'-14' is taken as 0 to under 15"),
        ("Y_UN4|Y5-9|Y10-14", [0, 5, 10, 15], "'Y_UN4' is taken as 0 to under 5"),
    ],
)
def test_guesses_are_said_aloud(labels, breaks, guess):
    with pytest.warns(ips.DataWarning, match=guess):
        assert parse_intervals(labels.split("|"), "age")[:2] == (breaks[:-1], breaks[1:])


@pytest.mark.parametrize(
    "labels",
    ["Ward 1|Ward 2-3", "C10-C14|C15", "V01-V09|V10-V19", "Y10-Y34|Y35", "Q1|Q2", "Y1|Y2", "0-5m|5-9m", "1_2|3_4"],
)
def test_other_labels_are_not_ordered_as_intervals(labels):
    assert interval_order(labels.split("|")) is None


@pytest.mark.parametrize(
    ("labels", "unknown"),
    [
        ("Menores de un año|1 año|2 años|No consta", ["No consta"]),
        ("Infants|Y1|Y2|Y3|Y4|Y_OPEN|UNK", ["UNK"]),
        ("Unknown|1|2", ["Unknown"]),
        ("young|old|85+", []),
    ],
)
def test_unknown_ages(labels, unknown):
    assert unknown_ages(labels.split("|")) == unknown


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
        ("0-4|5,9|10+", "not intervals: '5,9'"),
        ("2020-01-01|2020-02-01", "not intervals"),
        ("0-6 xx|7-27 xx|1-4 yy|5-9 yy", "overlap"),
        ("Y0-4|Y_GE5|Y_OPEN", "end before they start: 'Y_OPEN'"),
        ("0-4", "whether upper bounds"),
    ],
)
def test_refusals(labels, message):
    with pytest.raises(ips.DataError, match=message):
        parse_intervals(labels.split("|"), "age")


PIECES = [
    *"0159.-–+<>≤([,]) e",
    "10",
    "to",
    "years",
    "days",
    "and over",
    "inf",
    "Oct",
    "٣",
    "m",
    "Y_",
    "xx",
    "bis",
    "Y_OPEN",
]


@given(
    st.lists(st.lists(st.sampled_from(PIECES), max_size=5).map("".join) | st.text(max_size=6), max_size=4, unique=True)
)
@settings(max_examples=1000)
def test_any_labels_give_intervals_or_our_own_error(labels):
    assert interval_order(labels) is None or sorted(interval_order(labels)) == sorted(labels)
    with suppress(ips.DataError), silenced():
        starts, ends, _ = parse_intervals(labels, "age")
        assert all(start < end for start, end in zip(starts, ends, strict=True))
