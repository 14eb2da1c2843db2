"""What care costs: the search for totals, the columns that a model does not use, and a line without end."""

import gzip
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import ipfsurv as ips
from benchmarks.measure import Run, Section, alternating, in_new_process, timed, verdict
from benchmarks.workloads import area_counts, gene_records

COLUMNS = {"deaths": "d", "exposure": "e", "by": ["area", "age", "year"]}
REFUSAL = """
import time
from ipfsurv import SizeError, read_table
started = time.perf_counter()
try:
    read_table({path!r})
except SizeError:
    print(time.perf_counter() - started)
"""


def _compare(section: Section, name: str, runs: list[Run], rounds: int, target: float | None) -> None:
    """Add a row for a job beside the lighter one that gives the same answer."""
    alternating(runs, 1)
    heavy, light = alternating(runs, rounds)
    assert np.array_equal(heavy.answer, light.answer)

    ratio = heavy.seconds / light.seconds
    goal = "" if target is None else f"{target:g}×, {verdict(ratio <= target)}"
    section.rows.append(f"| {name} | {heavy.seconds:.3g} | {light.seconds:.3g} | {ratio:.2f}× | {goal} |")


def _totals(section: Section) -> None:
    counts = area_counts()
    for name, table in {
        "": counts,
        ", with areas as text": counts.assign(area="area " + counts.area.astype(str)),
    }.items():
        runs = [
            timed(partial(ips.from_counts, table, **COLUMNS, keep_totals=keep), lambda cube: cube.deaths.values)
            for keep in (False, True)
        ]
        _compare(
            section,
            f"`from_counts` on `area_counts()`{name}; against `keep_totals=True`",
            runs,
            15,
            None if name else 1.5,
        )


def _unused_columns(section: Section, folder: Path) -> None:
    paths = [folder / "wide.csv", folder / "narrow.csv"]
    gene_records().to_csv(paths[0], index=False)
    gene_records()[["gene1", "t", "e"]].to_csv(paths[1], index=False)

    def command(path: Path) -> bytes:
        flags = ["--time", "t", "--event", "e", "--model", "gene1", "--json"]
        return subprocess.run(
            [sys.executable, "-m", "ipfsurv", "cox", path, *flags], capture_output=True, check=True
        ).stdout

    runs = [timed(partial(command, path), lambda output: json.loads(output)["loglik"]) for path in paths]
    _compare(section, "`ipfsurv cox` on 3 columns of 3,000; against a file of those 3", runs, 7, 1.25)

    runs = [timed(partial(ips.read_table, path, columns=["t", "e", "gene1"]), np.asarray) for path in paths]
    _compare(section, "its reading alone, of 4.4 MB against 2.5 kB", runs, 7, None)


def run() -> Section:
    section = Section(
        "The cost of care with files",
        "Each job is set against a lighter one that gives the same answer.",
        header=("", "seconds", "the lighter job", "ratio", "target"),
    )
    _totals(section)
    with tempfile.TemporaryDirectory() as folder:
        _unused_columns(section, Path(folder))

        packed = Path(folder, "line.csv.gz")
        packed.write_bytes(gzip.compress(b"a,b\n1,") + gzip.compress(b"x" * (1 << 20)) * 2000)
        (seconds,), peak = in_new_process(REFUSAL.format(path=str(packed)))
    section.facts.append(
        f"A 2 MB gzip with one line of 2 GB is refused in {seconds:.2g} s, in a process of {peak:.0f} MB."
    )
    return section
