"""Outputs are whole, keep their place and permissions, and run no formula."""

import csv
import os
import re
import stat
import subprocess
import sys

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipfsurv as ips
from ipfsurv.io.write import write_tables
from tests.helpers import cube_of

TABLE = {"table": pd.DataFrame({"a": [1]})}
WRITERS = {
    ".nc": lambda path: ips.save_cube(cube_of([1, 2]), path),
    ".csv": lambda path: write_tables(TABLE, path),
    ".xlsx": lambda path: write_tables(TABLE, path),
    ".html": lambda path: ips.write_report(TABLE["table"], path),
}


@given(st.lists(st.text("a1=+-@＝\r\n\t ,\"'", max_size=5), min_size=2, max_size=4), st.sampled_from([".csv", ".tsv"]))
def test_no_label_starts_a_formula_or_a_row(tmp_path_factory, labels, suffix):
    path = tmp_path_factory.getbasetemp() / f"labels{suffix}"
    write_tables({"table": pd.DataFrame({labels[0]: pd.Categorical(labels), "n": -1})}, path)
    with path.open(newline="", encoding="utf-8-sig") as stream:
        cells = [row[0] for row in csv.reader(stream, delimiter="," if suffix == ".csv" else "\t")]
    for cell, label in zip(cells, [labels[0], *labels], strict=True):
        assert cell in (label, f"'{label}")
        assert not re.match(r"\s*[-=+@＝]", cell) or re.fullmatch("[-+]1+", cell)


def test_a_header_alone_can_need_the_mark_for_excel(tmp_path):
    write_tables({"table": pd.DataFrame({"âge": [1]})}, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")


@pytest.mark.skipif(os.name == "nt", reason="needs modes and links")
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_rewritten_file_keeps_its_permissions_and_its_link(suffix, tmp_path):
    real, link = tmp_path / f"{'x' * 245}{suffix}", tmp_path / f"link{suffix}"
    real.touch(0o640)
    link.symlink_to(real)
    WRITERS[suffix](link)
    assert link.is_symlink() and real.stat().st_size and stat.S_IMODE(real.stat().st_mode) == 0o640
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("name", ["x" * 300, "a\0b", "~$nobody/x", "no/such/folder", ""])
@pytest.mark.parametrize("use", [WRITERS[".nc"], WRITERS[".html"], ips.read_table, ips.open_cube])
def test_a_name_that_cannot_be_used(use, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ips.DataError):
        use(name)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_read_only_file_is_not_replaced(suffix, tmp_path):
    (path := tmp_path / f"final{suffix}").write_text("signed off")
    path.chmod(0o444)
    with pytest.raises(ips.DataError, match="read-only"):
        WRITERS[suffix](path)
    assert path.read_text() == "signed off" and len(list(tmp_path.iterdir())) == 1


@pytest.mark.skipif(os.name == "nt", reason="needs hang-ups")
@pytest.mark.parametrize(("handler", "code", "left"), [("SIG_DFL", -1, []), ("SIG_IGN", 0, ["out"])])
def test_a_hang_up_leaves_no_draft(tmp_path, handler, code, left):
    """Under nohup, where the signal is ignored, the file is finished."""
    script = f"""
import signal
from ipfsurv.io.write import atomically
signal.signal(signal.SIGHUP, signal.{handler})
with atomically("out") as draft:
    signal.raise_signal(signal.SIGHUP)
assert signal.getsignal(signal.SIGHUP) is signal.{handler}
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == code
    assert [path.name for path in tmp_path.iterdir()] == left
