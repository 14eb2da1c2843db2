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
