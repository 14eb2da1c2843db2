"""What we write in CSV and Excel, we read back the same."""

from datetime import datetime

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from ipfsurv.io.write import write_tables
from ipfsurv.labels.levels import level_key

AWKWARD = [
    *(
        "+ve",
        "-ve",
        "=1+1",
        "@home",
        "-",
        "+1",
        "'+ve",
        "''=",
        "'s-Hertogenbosch",
        "'90",
        "'",
        "NA",
        "'NA",
        "null",
        ".",
    ),
    *("Suppressed", "unknown", "01", "007", "10.20", "10.2", "1,5", "1e3", "inf", "01/02/2020", "# one", "#12", "---"),
    *("Source: ours", "*", " a", "b ", "c  d", "e\nf", "g;h", "i|j", "k\tl", 'm"n', "o,p", "é", "0-4", "85+", "#N/A"),
]
TEXTS = st.sampled_from(AWKWARD) | st.text("ab1.'+-=@#;|, \"\n", min_size=1, max_size=5)
LABELS = st.lists(TEXTS, min_size=2, max_size=6, unique_by=level_key)
NAMES = st.lists(
    st.sampled_from(
        ["+ve", "-x", "=a", "@b", "'c", "'+d", "# e", "NA", "âge", "f g", "h,i", "j;k", "l|m", 'n"o', "2019"]
    ),
    min_size=3,
    max_size=3,
    unique=True,
)
TIMES = st.datetimes(datetime(1700, 1, 1), datetime(9999, 12, 31))
DATES = st.lists(TIMES | TIMES.map(lambda time: datetime(time.year, time.month, time.day)), min_size=6, max_size=6)


def as_text(column):
    """A file does not say that the labels 1 and 2 are not numbers, so only their spelling can be compared."""
    return [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in column]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
@given(labels=LABELS, names=NAMES, dates=DATES)
@example(["+ve", "-ve"], ["a", "b", "c"], [datetime(1900, 1, 1), datetime(1900, 2, 28, 1, 2, 3, 123456)] * 3)
@example(["g;h", "i|j"], ["j;k", "l|m", "c"], [datetime(2020, 1, 31)] * 6)
@settings(max_examples=40)
def test_labels_dates_and_names_come_back(tmp_path_factory, suffix, labels, names, dates):
    columns = [
        labels,
        pd.Series(dates[: len(labels)], dtype="datetime64[us]"),
        [0.25 + 2**row for row in range(len(labels))],
    ]
    table = pd.DataFrame(dict(zip(names, columns, strict=True)))
    write_tables({"table": table}, path := tmp_path_factory.getbasetemp() / f"round{suffix}")

    found = ips.read_table(path, keep_totals=True)
    assert list(found) == names
    assert as_text(found[names[0]]) == labels or found[names[0]].tolist() == [float(label) for label in labels]
    assert found[names[0]].nunique() == len(labels)
    pd.testing.assert_frame_equal(found[names[1:]], table[names[1:]], check_exact=True)


@pytest.mark.parametrize("options", [{}, {"text": ["test"]}])
def test_only_our_own_apostrophes_are_taken_off(read, options):
    table = read("test,n\n'+ve,1\n's-Gravenhage,2\n'90,5\n''-ve,7\n", **options)
    assert table["test"].tolist() == ["+ve", "'s-Gravenhage", "'90", "'-ve"]


def test_ordinary_labels_and_codes_are_written_as_they_are(tmp_path):
    table = pd.DataFrame({"state": ["01", "36"], "age": ["<1", "85+"], "dose": ["none", "unknown"]})
    write_tables({"table": table}, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == table.to_csv(index=False)


def test_text_that_is_no_unicode_is_spelled_out(tmp_path):
    write_tables({"table": pd.DataFrame({"file": pd.Series(["d\udce9c"], dtype=object), "n": 1})}, tmp_path / "t.xlsx")
    assert ips.read_table(tmp_path / "t.xlsx")["file"].tolist() == ["d\\udce9c"]
