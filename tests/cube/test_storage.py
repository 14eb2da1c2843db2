from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ipfsurv as ips
from tests.helpers import close, simulated


def test_round_trip_and_plain_xarray(tmp_path):
    records = simulated(np.random.default_rng(0))
    records = records.assign(**{"größe/型": records.g + "é", "big": records.w * 10**12, "flag": records.x > 0})
    cube = ips.tabulate(
        records, time="t", event="e", breaks=[0, 0.5, np.inf], by=["größe/型", "big", "flag"], cause="h"
    )
    ips.save_cube(cube, tmp_path / "cube.nc")
    xr.testing.assert_identical(ips.open_cube(tmp_path / "cube.nc"), cube)
    plain = xr.load_dataset(tmp_path / "cube.nc")
    assert plain.attrs["ipfsurv_format"] == 1
    close(ips.ledger(plain), ips.ledger(cube))


def test_format_1_still_opens():
    """format1.nc: ipfsurv tabulate leukemia --breaks deaths --by placebo --output format1.nc"""
    cube = ips.open_cube(Path(__file__).with_name("format1.nc"))
    close(ips.fit(cube, "weeks + placebo").survival(23)[0], 0.4589, 1e-4)
    assert ips.ledger(cube).loc["in"].tolist() == [42, 30, 541]


def test_an_interrupted_write_leaves_the_old_file(kidney, tmp_path, monkeypatch):
    ips.save_cube(kidney, path := tmp_path / "cube.nc")

    def interrupted(draft, content):
        draft.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(type(path), "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ips.save_cube(kidney, path)
    assert list(tmp_path.iterdir()) == [path] and ips.open_cube(path).identical(kidney)


def test_files_that_cannot_be_opened(kidney, tmp_path):
    kidney.assign_attrs(ipfsurv_format=2).to_netcdf(path := tmp_path / "cube.nc")
    with pytest.raises(ips.DataError, match="format 2.*Upgrade"):
        ips.open_cube(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ips.DataError, match="Check that it is whole"):
        ips.open_cube(path)


def test_hmd(uk, shared_file):
    assert dict(uk.sizes) == {"age": 111, "year": 73, "sex": 2} and list(uk.sex) == ["Female", "Male"]
    assert uk.deaths.sel(age=0, year=1950, sex="Male") == 14770.07 and uk.age_end[-1] == np.inf
    with pytest.raises(ips.DataError, match="given as the deaths file"):
        ips.read_hmd(shared_file("hmd_uk_exposures_1x1.txt"), shared_file("hmd_uk_deaths_1x1.txt"))


def test_hmd_with_age_groups_a_change_of_territory_and_gaps(tmp_path):
    for name in ("Deaths", "Exposure to risk"):
        rows = [
            f"  {year:8} {age:5} {n:8} {'.' if year == '1919' else n:>8} 9.00"
            for n, year in enumerate(["1919", "1920-", "1920+"], 1)
            for age in ("0", "1-4", "5+")
        ]
        (tmp_path / name).write_text(
            "\n".join([f"Utopia, {name} (period 5x1)", "", "  Year  Age  Female  Male  Total", *rows])
        )
    with pytest.warns(ips.DataWarning) as caught:
        cube = ips.read_hmd(tmp_path / "Deaths", tmp_path / "Exposure to risk")
    assert "territory" in str(caught[0].message) and "missing" in str(caught[-1].message)
    assert cube.exposure[0].values.tolist() == [[1, 0], [3, 3]] and list(cube.age_end) == [1, 5, np.inf]


def test_durations_in_a_plain_netcdf_file(tmp_path):
    cube = xr.Dataset({"deaths": ("wait", [3.0, 4.0]), "exposure": ("wait", [50, 40], {"units": "days"})})
    cube = cube.assign_coords(wait=pd.to_timedelta([30, 90], "D"))
    cube.to_netcdf(tmp_path / "cube.nc", engine="h5netcdf")
    assert ips.open_cube(tmp_path / "cube.nc").equals(cube)
