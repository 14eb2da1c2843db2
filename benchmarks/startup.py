"""The kidney command, against the imports that it cannot do without."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import Section, best


def run() -> Section:
    section = Section("The command", '`ipfsurv fit kidney.csv --model "time + match*donor"`, from start to exit.')
    table = Path(__file__).resolve().parents[1] / "ipfsurv" / "datasets" / "kidney.csv"
    command = [sys.executable, "-m", "ipfsurv", "fit", str(table), "--model", "time + match*donor"]
    with tempfile.TemporaryDirectory() as folder:
        runs = [
            [best(lambda c=c: subprocess.run(c, cwd=folder, capture_output=True, check=True), 1) for c in pair]
            for pair in [(command, [sys.executable, "-c", "import xarray, scipy.special"])] * 9
        ]
    ours, floor = (min(timings, key=lambda timing: timing.seconds) for timings in zip(*runs, strict=True))
    assert b"146.44 on 135 df" in ours.answer.stdout
    section.ours("ipfsurv", ours)
    section.rows.append(f'| `python -c "import xarray, scipy.special"` | {floor.seconds:.3g} | | | |')
    section.at_most("The command over those imports", ours.seconds / floor.seconds, 1.6)
    section.at_most("On its first run, which compiles nothing", runs[0][0].seconds / runs[0][1].seconds, 1.6)
    return section
