"""A register with dates, text labels and three clocks: from a frame to a cube, and on to a model."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

import ipfsurv as ips
from benchmarks.measure import Peer, R, Section, in_new_process, installed, median, timed
from benchmarks.register_by_hand import END, by_duckdb, by_polars
from benchmarks.workloads import REGISTRY, registry

MODEL = "age*sex + year + ended*stage + region"
SPLINES = "ns(age, df=5)*sex + ns(year, df=3) + ns(ended, df=4)*stage + region"
BANDED = REGISTRY | {
    "breaks": [0, 0.5, 1, 2, 5, 10, 20, 30],
    "scales": {"age": ("born", [30, *range(40, 95, 5), 115]), "year": (None, range(1995, 2026, 5))},
}
FIRST_CALL = """
import time, ipfsurv
from benchmarks.workloads import REGISTRY, registry
records = registry()
ipfsurv.tabulate(records[:10], **REGISTRY)
started = time.perf_counter()
ipfsurv.tabulate(records, **REGISTRY)
print(time.perf_counter() - started)
"""


def arrays(cube: xr.Dataset) -> np.ndarray:
    return np.stack([cube["deaths"].values, cube["exposure"].values])


def in_r(records: pd.DataFrame) -> R:
    """With dates already as days and labels as factors, which is work that ipfsurv does on the clock."""
    days = {name: (records[name] - pd.Timestamp(0)).dt.days.fillna(END) for name in ("born", "entered", "ended")}
    codes = {"sex": records.sex == "male", "region": records.region.str[7:].astype(int)}
    codes["stage"] = pd.factorize(records.stage, sort=True)[0]
    setup = "d <- transform(d, sex=factor(sex), region=factor(region), stage=factor(stage))"
    return R(days | codes | {"dead": records.status == "dead"}, ["survival"], setup)


def pyears(r: R, plan: dict[str, Any], target: float) -> Peer:
    """Its years have 365.25 days, so only deaths by group, and time by group and calendar year, are compared."""

    def vector(values: Any) -> str:
        return f"c({', '.join(map(str, values))})"

    (_, ages), (_, years) = plan["scales"].values()
    clocks = (
        f"tcut(0 * entered, {vector(plan['breaks'])} * 365.25) + tcut(entered - born, {vector(ages)} * 365.25) + "
        f"tcut(entered, as.numeric(as.Date(paste0({vector(years)}, '-01-01'))))"
    )
    work = f"p <- pyears(Surv(ended - entered, dead) ~ sex + region + stage + {clocks}, d)"
    run = r.timed(work, "aperm(rowSums(p$event, dims=3)), aperm(apply(p$pyears, c(1:3, 6), sum))")
    return Peer("R `pyears`", run, 1e-5, target, lambda cube: np.append(cube[0].sum((3, 4, 5)), cube[1].sum((3, 4))))


def _other_inputs(records: pd.DataFrame, folder: str) -> dict[str, Any]:
    records.to_parquet(path := Path(folder, "register.parquet"))
    inputs = {"an Arrow table": pa.Table.from_pandas(records), "a Parquet file": path}
    if installed("polars"):
        import polars as pl

        inputs["a Polars frame"] = pl.from_pandas(records)
    if installed("dask"):
        import dask.dataframe as dd

        inputs["a Dask frame in 8 partitions"] = dd.from_pandas(records, npartitions=8).persist()
    return inputs


def _afternoon(cube: xr.Dataset, folder: str) -> str:
    standard = ips.rates(cube, by=["sex", "age", "year"])["rate"].fillna(0)
    jobs = {
        f'`fit(cube, "{MODEL}")`': lambda: ips.fit(cube, MODEL),
        "that fit and its printing": lambda: repr(ips.fit(cube, MODEL)),
        "with splines on all three clocks, and printing": lambda: repr(ips.fit(cube, SPLINES)),
        "`rates` by age and sex": lambda: ips.rates(cube, by=["age", "sex"]),
        "`rates` in every cell": lambda: ips.rates(cube),
        "`smr` by region": lambda: ips.smr(cube, standard, by=["region"]),
        "`save_cube`": lambda: ips.save_cube(cube, Path(folder, "cube.nc")),
    }
    return "On that cube: " + "; ".join(f"{name}, {median(job).seconds:.2g} s" for name, job in jobs.items()) + "."


def run() -> Section:
    records = registry()
    work = "`registry()`: 2 million rows with dates and text labels, on three clocks, to 7.3 million cells."
    section = Section("A register", work)
    with tempfile.TemporaryDirectory() as folder, in_r(records) as r:
        inputs = _other_inputs(records, folder)
        duckdb = timed(lambda: by_duckdb(inputs["an Arrow table"])) if installed("duckdb") else None
        polars = timed(lambda: by_polars(inputs["a Polars frame"])) if installed("polars") else None
        peers = [
            pyears(r, REGISTRY, 10),
            Peer("DuckDB, by hand", duckdb, 1e-12),
            Peer("Polars, by hand", polars, 1e-12),
        ]
        peers += [
            Peer(f"ipfsurv from {name}", timed(lambda data=data: ips.tabulate(data, **REGISTRY), arrays), 1e-12)
            for name, data in inputs.items()
        ]
        section.race("DataFrame to cube", timed(lambda: ips.tabulate(records, **REGISTRY), arrays), peers, rounds=3)
        banded = timed(lambda: ips.tabulate(records, **BANDED), arrays)
        section.race("with banded and uneven breaks", banded, [pyears(r, BANDED, 5)])
        section.facts.append(_afternoon(ips.tabulate(records, **REGISTRY), folder))
        (cold,), (warm,) = (in_new_process(FIRST_CALL, NUMBA_CACHE_DIR=folder)[0] for _ in range(2))
    section.facts.append(
        f"The walk uses numba: {cold:.2g} s the first time ever, {warm:.2g} s first in a later process."
    )
    return section
