"""Whittaker-Henderson smoothing in two dimensions."""

from pathlib import Path

import numpy as np
from scipy.linalg import cholesky_banded

import ipfsurv as ips
from benchmarks.measure import (
    Peer,
    R,
    Section,
    extra_memory,
    in_new_process,
    median,
    timed,
)

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
FILES = [str(FOLDER / f"hmd_uk_{name}_1x1.txt") for name in ("deaths", "exposures")]


def run() -> Section:
    section = Section("Smoothing", "UK males, ages 40-99 × 1980-2019, both penalties by REML, with standard errors.")
    if not all(Path(name).exists() for name in FILES):
        section.facts.append("Not run: the Human Mortality Database's UK files are not in `../shared/data`.")
        return section
    cube = ips.read_hmd(*FILES).sel(sex="Male", age=slice(40, 99), year=slice(1980, 2019))

    def smooth() -> np.ndarray:
        smoothed = ips.smooth(cube, over=["age", "year"])
        assert abs(smoothed.penalty["age"] / 586 - 1) < 0.01 and abs(smoothed.penalty["year"] / 211 - 1) < 0.01
        return smoothed.se.values

    cells = cube.to_dataframe().reset_index()[["age", "year", "deaths", "exposure"]]
    model = "deaths ~ te(age, year, k=c(15, 10)) + offset(log(exposure))"
    with R(cells, ["mgcv"]) as r:
        gam = r.timed(f'g <- gam({model}, quasipoisson, d, method="REML", scale=1)', "0")
        peer = Peer("mgcv `gam`, with `te()` of 150 coefficients to our 2,400", gam, None)
        ours = section.race("ipfsurv", timed(smooth), [peer], rounds=3)
    bands = np.vstack([np.full(2400, 200.0), np.random.default_rng(0).uniform(-1, 1, (80, 2400))])
    one = median(lambda: cholesky_banded(bands[::-1].copy()), 50).seconds
    section.at_most(
        f"Time over one `cholesky_banded` of shape (81, 2400), which took {one * 1e3:.2g} ms", ours.seconds / one, 300
    )
    section.facts.append(f"Extra memory: {extra_memory(smooth):.0f} MB. Nothing is compiled.")
    code = (
        f"import time, ipfsurv as ips; c = ips.read_hmd(*{FILES}); t = time.time(); ips.smooth(c, ['age', 'year']).se"
    )
    (seconds,), peak = in_new_process(code + "; print(time.time() - t)")
    section.facts.append(f"The whole 111 × 73 surface for both sexes, 6.8 times the cells: {seconds:.2g} s.")
    section.at_most("Peak memory of that whole process", peak, 1000, " MB")
    return section
