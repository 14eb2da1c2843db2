"""Records to a cube."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

import ipfsurv as ips
from benchmarks.measure import (
    Peer,
    R,
    Section,
    extra_memory,
    in_new_process,
    installed,
    timed,
)
from benchmarks.workloads import categorical_records

BY = [f"c{i}" for i in range(5)]
OPTIONS = {"time": "t", "event": "e", "breaks": list(range(41)), "by": BY}
SHAPE = (2, 5, 10, 20, 4, 40)


def _ours(records: pd.DataFrame) -> np.ndarray:
    cube = ips.tabulate(records, **OPTIONS)
    return np.stack([cube["deaths"].values, cube["exposure"].values])


def _polars(frame: object) -> np.ndarray:
    """The same idea by hand: group by the last interval, then add the whole intervals before it."""
    import polars as pl

    last = (pl.col("t").ceil() - 1).clip(0, 39)
    sums = (
        frame.lazy()
        .group_by(*BY, last.cast(pl.Int32).alias("last"))
        .agg(pl.col("e").sum(), (pl.col("t") - last).sum().alias("part"), pl.len())
        .collect()
    )
    deaths, exposure, exits = np.zeros((3, *SHAPE))
    cells = tuple(sums[name].to_numpy() for name in (*BY, "last"))
    deaths[cells], exposure[cells], exits[cells] = sums["e"], sums["part"], sums["len"]
    return np.stack([deaths, exposure + np.cumsum(exits[..., ::-1], -1)[..., ::-1] - exits])


def run() -> Section:
    records = categorical_records()
    section = Section(
        "Tabulating integer codes on one clock",
        "`categorical_records()`: 10 million rows to 320,000 cells, from a DataFrame.",
    )
    formula = f"Surv(t, e) ~ {' + '.join(BY)} + tcut(0 * t, 0:40)"
    by_polars = None
    if installed("polars"):
        import polars as pl

        frame = pl.from_pandas(records)
        by_polars = timed(lambda: _polars(frame))
    with R(records, ["survival"]) as r:
        pyears = r.timed(f"p <- pyears({formula}, d, scale=1)", "aperm(p$event), aperm(p$pyears)")
        peers = [
            Peer("R `pyears`", pyears, 1e-10, target=80),
            Peer("a Polars group-by, from a Polars frame", by_polars, 1e-10, target=4),
        ]
        ours = section.race("ipfsurv", timed(lambda: _ours(records)), peers, rounds=3)
    section.facts.append(f"Extra memory: {extra_memory(lambda: _ours(records)):.0f} MB. Nothing is compiled.")
    with tempfile.TemporaryDirectory() as folder:
        table, found = pa.Table.from_pandas(records), []
        for copies in (1, 10):
            with parquet.ParquetWriter(path := Path(folder, "records.parquet"), table.schema) as writer:
                for _ in range(copies):
                    writer.write_table(table)
            code = (
                f"import time; from ipfsurv import tabulate; t = time.time(); c = tabulate({str(path)!r}, **{OPTIONS})"
            )
            (seconds, deaths), peak = in_new_process(code + "; print(time.time() - t, float(c.deaths.sum()))")
            assert deaths == copies * ours.answer[0].sum()
            found.append(seconds)
    section.growth("100 million rows from Parquet", *found)
    section.at_most("Peak memory of that whole process", peak, 1000, " MB")
    return section
