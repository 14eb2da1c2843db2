"""The bootstrap of goodness of fit, whose replicates are refitted together."""

import numpy as np
import xarray as xr

import ipfsurv as ips
from benchmarks.measure import Peer, Section, ratio, timed

MODELS = ("time + match*donor", ".^2", "time*score(match) + time*donor")


def _one_by_one(cube: xr.Dataset, model: str) -> list[float]:
    expected = ips.fit(cube, model).expected
    draws = np.random.default_rng(0).poisson(expected, (999, *expected.shape))
    return [ips.fit(cube.assign(deaths=expected.copy(data=deaths)), model).g2 for deaths in draws]


def _race(section: Section, cube: xr.Dataset, model: str) -> None:
    fit = ips.fit(cube, model)
    peer = Peer("the same tables, by `fit`", timed(lambda: _one_by_one(cube, model)), 1e-8)
    section.race(f"`{model}`", timed(fit.bootstrap_test, lambda test: test.simulated["g2"]), [peer], rounds=1)
    section.at_most(f"`{model}`, in single fits", ratio(fit.bootstrap_test, lambda: ips.fit(cube, model)), 150)


def run() -> Section:
    section = Section("Bootstrap", "`bootstrap_test()`, with 999 replicates of the kidney table's 160 cells.")
    columns = {name: name for name in ("time", "end", "entered", "deaths", "withdrawn")}
    cube = ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["donor", "match"])
    for model in MODELS:
        _race(section, cube, model)
    return section
