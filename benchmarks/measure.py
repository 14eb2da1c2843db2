"""Timing, memory, and running R."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


@dataclass
class Timing:
    seconds: float
    answer: Any


def best(work: Callable[[], Any], repeats: int = 7) -> Timing:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - started)
    return Timing(min(times), answer)


def extra_memory(work: Callable[[], Any]) -> float:
    """The peak, in MB, of what Python and NumPy allocate during the work."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def in_new_process(code: str, **environment: str) -> tuple[list[float], float]:
    """The numbers that some code prints, and the peak resident memory of its process in MB (Linux only)."""
    peak = "\nprint(*[line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line])"
    command = [sys.executable, "-W", "ignore", "-c", code + (peak if sys.platform == "linux" else "\nprint('nan')")]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
    *numbers, kilobytes = map(float, done.stdout.split())
    return numbers, kilobytes / 1e3


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def in_r(arrays: Mapping[str, Any], setup: str, timed: str, answer: str, repeats: int = 1) -> Timing | None:
    """Only `timed` is timed. Each array is a vector of that name, and the data frame `d` has them all."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, values in arrays.items():
            np.asarray(values, float).ravel(order="F").tofile(Path(folder, name))
            lines.append(f'{name} <- readBin("{name}", "double", {np.size(values)})')
        lines += [f"d <- data.frame({', '.join(arrays)})", setup, "seconds <- Inf"]
        lines += [f"for (i in 1:{repeats}) seconds <- min(seconds, system.time({{ {timed} }})[['elapsed']])"]
        lines += [f'writeBin(as.double(c(seconds, {answer})), "answer")']
        Path(folder, "job.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "job.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode and "there is no package" in done.stderr:
            return None
        if done.returncode:
            raise RuntimeError(done.stderr)
        found = np.fromfile(Path(folder, "answer"))
    return Timing(found[0], found[1:])


@dataclass
class Section:
    """One workload's part of the page."""

    title: str
    work: str
    rows: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)

    def ours(self, name: str, timing: Timing) -> None:
        self.rows.append(f"| **{name}** | {timing.seconds:.3g} | | | |")

    def peer(
        self, name: str, theirs: Timing | None, ours: Timing, *, within: float | None, target: float | None = None
    ) -> None:
        """Stops the run if the answers differ by more than `within`, relative to the largest."""
        if theirs is None:
            self.rows.append(f"| {name} | not installed | | | |")
            return
        agreement = "another model"
        if within is not None:
            a, b = np.ravel(ours.answer), np.ravel(theirs.answer)
            gap = np.abs(a - b).max() / np.abs(a).max()
            if not gap <= within:
                raise AssertionError(f"{name} differs from ipfsurv by {gap:.1e}")
            agreement = f"{gap:.0e}" if gap else "0"
        ratio = theirs.seconds / ours.seconds
        goal = "" if target is None else f"{target:g}×, {verdict(ratio >= target)}"
        self.rows.append(f"| {name} | {theirs.seconds:.3g} | {ratio:.3g}× | {goal} | {agreement} |")

    def at_most(self, what: str, value: float, limit: float, unit: str = "×") -> None:
        self.facts.append(f"{what}: {value:.3g}{unit} (target at most {limit:g}{unit}, {verdict(value <= limit)}).")

    def growth(self, sizes: str, small: float, large: float) -> None:
        self.facts.append(f"Ten times the size ({sizes}): {large / small:.1f}× the time, {large:.3g} s.")

    def markdown(self) -> str:
        header = [
            "| | seconds | ipfsurv is faster by | target | answers differ by |",
            "| --- | ---: | ---: | --- | --- |",
        ]
        table = "\n".join(header + self.rows)
        return f"## {self.title}\n\n{self.work}\n\n{table}\n\n" + "".join(f"- {fact}\n" for fact in self.facts)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
