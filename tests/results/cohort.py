"""The records behind tests/oracle/predictions.R, and a fit of each kind to them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import ipfsurv as ips
from tests.oracle import generated

R = json.loads((Path(__file__).parents[1] / "oracle" / "predictions.json").read_text())
CUTS, AGES = [0, 4, 8, 14, 20, 40, 100], [40, 55, 65, 80, 100, 170]
STANDARD = pd.Series(np.array([2, 3, 4, 6, 8]) / 1000, pd.Index(AGES[:-1], name="age"))
ONE_CLOCK = {"time": "time", "event": "event", "breaks": CUTS}
TWO_CLOCKS = ONE_CLOCK | {"scales": {"age": ("born", AGES)}}


def cohort():
    records = generated()
    i = records.index + 1
    return records.assign(
        g=pd.Categorical(records.g.clip(upper=3)),
        h=pd.Categorical(i % 2),
        born=40 + i * 37 % 400 / 16 + 1 / 64,
        w=1 + i % 3,
        switched=np.where(i % 3 == 0, 5.5 + i % 20, np.nan),
        why=np.where(i % 5 < 2, "a", "b"),
        id=i // 3,
    )


def cube():
    return ips.tabulate(cohort(), **ONE_CLOCK, by=["g", "h"])


def _grouped():
    rows = cube().to_dataframe().reset_index()
    rows["z"] = np.sin(np.searchsorted(CUTS, rows.time) + 1 + 2 * rows.g + rows.h + 1)
    return ips.fit(rows, "time + C(g) + z", deaths="deaths", exposure="exposure", time="time", end="time_end")


@cache
def fitted(kind):
    if kind == "cube":
        return ips.fit(cube(), "ns(time, knots=[10, 25], boundary_knots=[2, 70]) + g*h")
    if kind == "grouped":
        return _grouped()
    model, options = {
        "records": ("time + g + h + ns(x, knots=[55, 65], boundary_knots=[30, 90])", ONE_CLOCK),
        "clocks": (
            "time + ns(age, knots=[75], boundary_knots=[45, 140]) + on*h + x",
            TWO_CLOCKS | {"states": {"on": "switched"}},
        ),
        "causes": ("time + h + why*x", ONE_CLOCK | {"cause": "why"}),
        "clusters": ("time + h + why*x", ONE_CLOCK | {"cause": "why", "cluster": "id"}),
        "standard": ("g + x", TWO_CLOCKS | {"standard": STANDARD}),
        "excess": ("time + h + x", TWO_CLOCKS | {"standard": STANDARD, "risk": "excess"}),
    }[kind]
    return ips.fit(cohort(), model, **options)
