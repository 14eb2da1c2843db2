"""A full disk, a broken compiler cache, or a process that is closing its threads. Each needs a process of its own."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

resource = pytest.importorskip("resource")


def run(arguments, folder, most_bytes=None, **more):
    def fill_the_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": folder} | more
    return subprocess.run([sys.executable, "-B", *arguments], preexec_fn=most_bytes and fill_the_disk, **options)


@pytest.mark.parametrize("output", ["-o o.csv", "-o o.xlsx", "-o o.nc", "--json"])
def test_a_full_disk_is_one_line(output, tmp_path):
    pd.DataFrame({"g": range(3000), "deaths": np.random.default_rng(0).random(3000)}).to_csv(tmp_path / "in.csv")
    with (tmp_path / "printed").open("w") as printed:
        done = run(f"-m ipfsurv tabulate in.csv --by g {output}".split(), tmp_path, 8000, stdout=printed)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "Cannot write" in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "printed"]


def test_a_cache_that_is_full_or_damaged_stops_nothing(tmp_path):
    (tmp_path / "job.py").write_text(
        "from ipfsurv.solvers.kernel import Kernel\ndef twice(x): return 2 * x\nprint(Kernel(twice).compiled(21))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert run(["job.py"], tmp_path, 100, env=environment).stdout == "42\n"
    assert run(["job.py"], tmp_path, env=environment).stdout == "42\n"
    assert [path.write_bytes(path.read_bytes()[:30]) for path in tmp_path.glob("cache/**/*.nb?")]
    assert run(["job.py"], tmp_path, env=environment).stdout == "42\n"


def test_a_thread_that_outlives_the_main_one(tmp_path):
    script = """
import threading, numpy as np, pandas as pd
from ipfsurv import tabulate
def work():
    threading.main_thread().join()
    frame = pd.DataFrame({"t": np.ones(600_000), "d": 1, "g": 0})
    print(int(tabulate(frame, time="t", event="d", breaks=[0, 2], by=["g"]).deaths.sum()))
threading.Thread(target=work).start()
"""
    done = run(["-c", script], tmp_path)
    assert done.stdout == "600000\n", done.stderr
