"""The register as a CSV file: to a frame, to a cube, and through the command."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import csv

import ipfsurv as ips
from benchmarks.measure import Peer, Section, in_new_process, median, timed
from benchmarks.register import MODEL, arrays, in_r, pyears
from benchmarks.workloads import REGISTRY, registry

DATES = ["born", "entered", "ended"]
FLAGS = (
    "--time ended --entry entered --event status --event-values dead --breaks 0:30 --scale age=born@30:115 "
    "--scale year=1995:2025 --window 1995-01-01,2025-01-01 --closed left"
)
STREAM = """
import time, ipfsurv
from benchmarks.workloads import REGISTRY, registry
ipfsurv.tabulate(registry(200_000), **REGISTRY)
started = time.perf_counter()
cube = ipfsurv.tabulate({path!r}, **REGISTRY)
print(time.perf_counter() - started, float(cube.deaths.sum()))
"""


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    days = [(frame[name].astype("datetime64[s]") - pd.Timestamp(0)).dt.days.fillna(0) for name in DATES]
    codes = [pd.factorize(frame[name], sort=True)[0] for name in ("status", "sex", "region", "stage")]
    return np.array([frame["id"], *days, *codes, frame["score"]], float)


def _ten_times(plain: Path) -> Path:
    with (longer := plain.with_name("longer.csv")).open("wb") as out:
        for copy in range(10):
            with plain.open("rb") as source:
                if copy:
                    source.readline()
                shutil.copyfileobj(source, out)
    return longer


def run() -> Section:
    records = registry()
    section = Section("The register as a file", f"The same rows as a CSV file, under pandas {pd.__version__}.")
    with tempfile.TemporaryDirectory() as folder:
        plain, german = Path(folder, "register.csv"), Path(folder, "german.csv")
        records.to_csv(plain, index=False)
        records.to_csv(german, index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
        pandas = timed(lambda: pd.read_csv(plain, parse_dates=DATES), _numbers)
        arrow = timed(lambda: csv.read_csv(plain), lambda table: _numbers(table.to_pandas()))
        peers = [Peer("`pandas.read_csv` with dates", pandas, 0, target=1), Peer("Arrow, to its own table", arrow, 0)]
        section.race("`read_table`", timed(lambda: ips.read_table(plain), _numbers), peers, rounds=9)
        name, ours = "with semicolons, decimal commas and 31.12.2020", timed(lambda: ips.read_table(german), _numbers)
        section.race(name, ours, [Peer("pandas on the plain file", pandas, 0, target=0.5)], rounds=9)
        with in_r(records) as r:
            to_cube = timed(lambda: ips.tabulate(plain, **REGISTRY), arrays)
            section.race("CSV to cube; R's time is without reading", to_cube, [pyears(r, REGISTRY, 4)], rounds=3)
        (short, deaths), _ = in_new_process(STREAM.format(path=str(plain)))
        (long, more_deaths), peak = in_new_process(STREAM.format(path=str(_ten_times(plain))))
        assert more_deaths == 10 * deaths
        section.growth("20 million rows, CSV to cube", short, long)
        section.at_most("Peak memory of that whole process", peak, 1000, " MB")
        command = [sys.executable, "-m", "ipfsurv", "fit", str(plain), "--model", MODEL, *FLAGS.split()]
        whole = median(lambda: subprocess.run(command, capture_output=True, check=True), 3)
        assert b"converged in" in whole.answer.stdout
    section.facts.append(f"`ipfsurv fit register.csv ...`, from start to the printed model: {whole.seconds:.2g} s.")
    return section
