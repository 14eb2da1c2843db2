"""Whatever is passed for any argument, the error is the package's own."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import ipfsurv as ips
from tests.helpers import simulated

WRONG = [None, "zz", -1, 2.5, np.nan, [], ["zz", 1], {"zz": 1}, object(), pd.DataFrame({"q": [1, 2]})]
WRONG += [xr.DataArray([1.0, 2.0], dims="q"), np.ones((2, 2))]


def calls():
    """By name: a function, and arguments with which it works."""
    records, columns = simulated(np.random.default_rng(0), 60), {"time": "t", "event": "e"}
    binning = columns | {"breaks": [0, 1, 2, 3, 5, 13]}
    cube = ips.tabulate(records, **binning, by=["h"], keep_counts=True)
    fit, cox, smoothed = ips.fit(cube, "t + h"), ips.cox(records, "x + z", **columns), ips.smooth(cube, penalty=9)
    table, valve, rates = ips.load_dataset("kidney")[:16], ips.load_dataset("valve"), ips.rates(cube, "t")["rate"]
    life = {name: name for name in ("time", "end", "entered", "deaths", "withdrawn")}
    given = {
        ips.tabulate: {"records": records, **binning},
        ips.from_counts: {"table": valve, "deaths": "deaths", "exposure": "exposure"},
        ips.from_life_table: {"table": table, **life},
        ips.fit: {"data": records, "model": "x", **binning},
        ips.cox: {"records": records, "model": "x", **columns},
        ips.select: {"data": cube, "model": "t + h"},
        ips.drop_terms: {"fit": fit},
        ips.collapse: {"cube": cube, "groups": {}},
        ips.combine: {"cubes": [cube]},
        ips.smr: {"cube": cube, "standard": rates},
        ips.smooth: {"cube": cube, "penalty": 9},
        ips.graduation_tests: {"source": fit, "min_expected": 1},
        ips.ipf: {"seed": cube.exposure, "margins": [cube.deaths.sum("t")]},
        ips.load_dataset: {"name": "valve"},
        ips.read_table: {"path": "t.csv"},
        ips.save_cube: {"cube": cube, "path": "c.nc"},
        ips.write_report: {"results": valve, "path": "r.html"},
        ips.plot_schoenfeld: {"fit": cox},
        ips.plot_smoothed: {"smoothed": smoothed},
        fit.hazard_ratio: {"cell": {"h": "u"}, "against": {"h": "v"}},
        fit.quantile: {"q": 0.2},
        fit.restricted_mean: {"horizon": 2},
        cox.curves: {"at": {"x": 0, "z": 0}},
    }
    given |= {function: {"cube": cube} for function in (ips.rates, ips.ledger)}
    given |= {function: {"source": fit} for function in (ips.life_table, ips.follow_up_table)}
    given |= {plot: {"fit": fit} for plot in (ips.plot_survival, ips.plot_ratios, ips.plot_deviates)}
    methods = [fit.coefficients, fit.curves, fit.residuals, fit.summary, smoothed.residuals, smoothed.to_dataset]
    methods += [cox.residuals, cox.proportional_hazards_test, cox.convexity_test, cox.baseline_survival]
    given |= {method: {} for method in methods}
    return {f"{type(getattr(f, '__self__', f)).__name__}.{f.__name__}": (f, usual) for f, usual in given.items()}


CALLS = calls()


@pytest.mark.parametrize("name", CALLS)
def test_every_argument(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("a,b\n1,2\n")
    (function, usual), foreign = CALLS[name], []
    for argument in set(inspect.signature(function).parameters) - {"options"}:
        for value in WRONG:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", ips.IpfsurvWarning)
                    function(**usual | {argument: value})
            except ips.IpfsurvError:
                pass
            except Exception as error:
                foreign.append(f"{argument}={str(value)[:12]}: {type(error).__name__}")
            pyplot.close("all")
    assert not foreign, "\n".join(sorted(foreign))
