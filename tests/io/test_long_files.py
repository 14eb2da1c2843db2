"""The quick ways of reading a long file must give the values, warnings and errors of reading it line by line."""

import warnings
from contextlib import ExitStack
from datetime import datetime
from unittest import mock

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from benchmarks.workloads import registry
from ipfsurv.io.cleaning import column_types, distinct
from ipfsurv.io.formats import delimited
from ipfsurv.io.formats import delimited as blocks

MOMENTS = st.sampled_from([datetime(2016, 2, 29), datetime(1999, 12, 31, 23, 59)]) | st.datetimes(datetime(1800, 1, 1))
KINDS = {
    "whole": st.integers(-9, 10**19).map(str),
    "point": st.integers(0, 99999).map(lambda n: f"{n / 100:.2f}"),
    "comma": st.integers(-999, 99999).map(lambda n: f"{n / 1000:.3f}".replace(".", ",")),
    "code": st.integers(0, 999).map("{:04}".format),
    "label": st.sampled_from(["Male", "male", "a b", "é", '"x;y"', "P1"]),
    "band": st.sampled_from(["0-4", "5-9", "10+"]),
} | {
    form: MOMENTS.map(lambda moment, form=form: moment.strftime(form))
    for form in ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y")
}
ODD_CELLS = [
    *("", " ", "NA", "nan", "-", "Suppressed", " 7", "0x1F", "1e3", "inf", "−3", "+5", "1.5", "1,5", "x y", "14-Oct"),
    *("2019-02-29", "31.04.2020", "0000-01-01", "2020-01-01 10", "2020-01-01T10:30", "2020-01-01 23:59:60"),
    *("2020-01-01T10:30Z", "2020-01-01 10:30:00.25", '"a\nb"', ' "q"', '""'),
]
ODD_LINES = ["", ";;", "c0;c1;c2", "# a note", "---;---;---", "Some words;;", "short", "Source: a;b;c"]


@st.composite
def files(draw):
    kinds = draw(st.lists(st.sampled_from(list(KINDS)), min_size=3, max_size=3))
    rows = draw(st.lists(st.tuples(*(KINDS[kind] for kind in kinds)).map(list), min_size=2, max_size=5))
    rows = [list(rows[i]) for i in draw(st.lists(st.integers(0, len(rows) - 1), min_size=20, max_size=30))]
    for _ in range(draw(st.integers(0, 2))):
        rows[draw(st.integers(0, 19))][draw(st.integers(0, 2))] = draw(st.sampled_from(ODD_CELLS))
    lines = [";".join(row) for row in rows]
    for line in draw(st.lists(st.sampled_from(ODD_LINES), max_size=2)):
        lines.insert(draw(st.integers(2, len(lines))), line)
    return draw(st.sampled_from(["\n", "\r\n", "\r"])).join(["c0;c1;c2", *lines, ""])


def outcome(path, options, sizes):
    with ExitStack() as stack:
        for module, name, size in sizes:
            stack.enter_context(mock.patch.object(module, name, size))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        try:
            found = ips.read_table(path, **options)
        except ips.DataError as error:
            found = str(error)
    return found, [str(warning.message) for warning in caught]


QUICK = [(blocks, "ARROW_BYTES", 25), (blocks, "_FOOT_BYTES", 40), (column_types, "LONG_COLUMN", 1)]
NO_REPEATS = [(distinct, "_NEARLY_ALL", 0)]


def check_quick_way(path, text, options):
    path.write_bytes(text.encode())
    options = options | {"separator": ";", "header_row": 1}
    (found, said), (wanted, to_say) = outcome(path, options, QUICK), outcome(path, options, NO_REPEATS)
    assert said == to_say and type(found) is type(wanted)
    if isinstance(wanted, str):
        assert found == wanted
    else:
        pd.testing.assert_frame_equal(found, wanted, check_exact=True)


@given(files(), st.sampled_from([{}, {"decimal": ","}, {"day_first": True}, {"text": ["c1"]}, {"na_values": ["7"]}]))
@example("c0;c1\n" + "1;a\n" * 30 + "2; a\n" + "1;a\n" * 30, {"text": ["c1"]})
@settings(max_examples=25)
def test_quick_equals_cell_by_cell(tmp_path_factory, text, options):
    check_quick_way(tmp_path_factory.getbasetemp() / "long.csv", text, options)


@pytest.mark.parametrize("odd", ODD_CELLS)
def test_quick_equals_cell_by_cell_around_an_odd_cell(tmp_path, odd):
    """It stands among whole numbers, decimal commas and dates at once."""
    lines = ["c0;c1;c2", *["12;1,25;2016-02-29"] * 20]
    lines[10] = ";".join([odd] * 3)
    check_quick_way(tmp_path / "long.csv", "\n".join(lines), {})


@pytest.mark.parametrize("odd", ODD_LINES)
def test_quick_equals_cell_by_cell_around_an_odd_line(tmp_path, odd):
    rows = ["a b;1.25;29.02.2016"] * 10
    check_quick_way(tmp_path / "long.csv", "\r\n".join(["c0;c1;c2", *rows, odd, *rows, odd]), {})


@pytest.mark.parametrize(
    "form",
    [{}, {"na_rep": "NA", "quoting": 2}, {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "encoding": "utf-16"}],
)
def test_a_register_comes_back_as_it_was_written(form, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 400_000)
    written = registry(25_000).assign(dose=lambda rows: rows.id / 7)
    written.to_csv(tmp_path / "r.csv", index=False, **form)
    table = ips.read_table(tmp_path / "r.csv")
    dates = dict.fromkeys(["born", "entered", "ended"], "datetime64[us]")
    pd.testing.assert_frame_equal(table, written.astype(dates), check_exact=True)
    table.iloc[0] = table.iloc[1]  # every column is the user's own to change


def test_an_odd_line_sends_only_its_neighbours_the_slow_way(tmp_path):
    lines = registry(60_000).to_csv(index=False).splitlines()
    lines[30_000:30_000] = ["", "# the second half"]
    (tmp_path / "r.csv").write_text("\n".join(lines))
    with mock.patch.object(delimited, "split_at", wraps=delimited.split_at) as split:
        assert list(ips.read_table(tmp_path / "r.csv")["id"]) == list(range(60_000))
    assert sum(call.args[0].count("\n") for call in split.call_args_list) < 6000


def test_ids_in_one_case_still_set_the_spelling_for_later_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 500)
    (tmp_path / "r.csv").write_text("t,e,g\n" + "1,1,AB\n" * 500 + "1,1,ab\n" * 900)
    with pytest.warns(ips.DataWarning, match="'ab' read as 'AB'"):
        cube = ips.tabulate(tmp_path / "r.csv", time="t", event="e", breaks=[0, 2], by="g")
    assert cube.deaths.to_series().to_dict() == {("AB", 0): 1400}
