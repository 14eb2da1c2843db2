"""Files in parts, and a real cluster on loopback: the cube must equal the one-machine cube."""

import json
import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import ipfsurv as ips
from ipfsurv.cli import main
from ipfsurv.io.formats import arrow as binary
from ipfsurv.io.formats import delimited as blocks
from tests.helpers import close, simulated

pytestmark = pytest.mark.filterwarnings("ignore:Left out .* after the last break")

OPTIONS = {"time": "t", "event": "e", "entry": "entry", "breaks": [0, 1, 3, 9], "by": ["g", "k"], "cause": "h"}


@pytest.fixture
def records():
    """Sorted, so that parts hold different levels, and some hold no deaths."""
    table = simulated(np.random.default_rng(0), 3000).sort_values(["g", "e"], ascending=False, ignore_index=True)
    return table.assign(k=table.index // 700)


def same(cube, wanted):
    xr.testing.assert_allclose(cube, wanted, rtol=1e-12)
    close(ips.ledger(cube).sort_index(), ips.ledger(wanted).sort_index(), 1e-12)


@pytest.mark.parametrize("name", ["r.csv", "r.csv.gz", "r.parquet", "folder"])
def test_files_stream(records, name, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(binary, "PARQUET_ROWS", 200)
    if "csv" in name:
        records.to_csv(tmp_path / name, index=False)
    else:
        records.to_parquet(tmp_path / name, partition_cols=["g"] if name == "folder" else None)
    same(ips.tabulate(tmp_path / name, **OPTIONS), ips.tabulate(records, **OPTIONS))


def test_decisions_and_line_numbers_carry_across_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 500)
    lines = ["t;e;g", *["1,5;1;Male"] * 900, *["1,250;0;male"] * 300, *[";0;male"] * 300]
    (path := tmp_path / "r.csv").write_text("\n".join(lines))
    with pytest.warns(ips.DataWarning):
        cube = ips.tabulate(path, time="t", event="e", breaks=[0, 9], by="g")
    assert cube.exposure.values.tolist() == [[1725]] and ips.ledger(cube)["rows"].tolist() == [1500, 1200, 300]
    path.write_text("\n".join([*lines[:900], "-2;1;Male"]))
    with pytest.raises(ips.DataError, match="line 901"):
        ips.tabulate(path, time="t", event="e", breaks=[0, 9])


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_cluster_that_loses_a_worker(records, client, tmp_path, capsys):
    def dying_once(part, marker):
        """Ends its worker's process at the middle of the data. It is local, so that no worker imports this module."""
        if 1500 in part.index and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return part

    wanted, marker = ips.tabulate(records, **OPTIONS), str(tmp_path / "died")
    frame = dd.from_pandas(records, npartitions=10)
    same(ips.tabulate(frame.map_partitions(dying_once, marker, meta=frame), **OPTIONS), wanted)
    assert os.path.exists(marker)
    records.to_csv(tmp_path / "r.csv", index=False)
    frame.to_parquet(tmp_path / "parts")
    for name in ("r.csv", "parts"):
        options = "--time t --event e --entry entry --breaks 0,1,3,9 --by g,k --cause h --json --scheduler"
        assert (
            main(
                [
                    "tabulate",
                    str(tmp_path / name),
                    *options.split(),
                    client.scheduler.address,
                    "-o",
                    str(tmp_path / "c.nc"),
                ]
            )
            == 0
        )
        assert json.loads(capsys.readouterr().out)["ledger"][0]["rows"] == 3000
        same(ips.open_cube(tmp_path / "c.nc"), wanted)


def test_partitions_that_are_empty_or_ordered_by_the_user(records):
    records["g"] = pd.Categorical(records.g, list("cab"))
    frame = dd.from_pandas(records, npartitions=9)
    same(ips.tabulate(frame[frame.k > 1], **OPTIONS), ips.tabulate(records[records.k > 1], **OPTIONS))
    with pytest.raises(ips.DataError, match="list the breaks"):
        ips.tabulate(frame, **OPTIONS | {"breaks": 4})
