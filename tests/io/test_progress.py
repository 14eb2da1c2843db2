import sys
import time

import pytest

from ipfsurv.io import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_only_on_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "_DELAY", 0.001)
    monkeypatch.setattr(progress, "_CLOCK_DELAY", 0)
    with progress.elapsed_time():
        time.sleep(0.3)
        with progress.progress_bar("[b]Reading") as update:
            time.sleep(0.01)
            update(0.5, "")
    out, err = capsys.readouterr()
    assert out == "" and ("Working" in err, "[b]Reading" in err, err != "") == (terminal,) * 3


def test_a_long_command_shows_each_stage_at_once_but_only_one_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_DELAY", 0.2)
    with progress.elapsed_time():
        time.sleep(0.25)
        with progress.progress_bar("Tiny") as update:
            update(1, "")
        with progress.progress_bar("Reading") as outer:
            outer(0.5, "")
            with progress.progress_bar("Binning") as inner:
                inner(0.5, "")
    err = capsys.readouterr().err
    assert "Reading" in err and "Tiny" not in err and "Binning" not in err
