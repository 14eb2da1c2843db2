"""What checks.R records, and the tables that it is about."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import ipfsurv as ips

CHECKS = json.loads(Path(__file__).with_name("checks.json").read_text())
ROWS = pd.DataFrame(CHECKS["rows"])


def counts_of(kept):
    levels = kept["levels"]
    counts = np.reshape(kept["counts"], [len(labels) for labels in levels.values()], order="F")
    return xr.DataArray(counts, levels, list(levels))


def table(name):
    return counts_of(CHECKS["tables"][name])


def cube():
    return ips.from_counts(ROWS, deaths="deaths", exposure="years", by=["age", "g", "h"])


def standard():
    return ROWS.groupby("age")["rate"].first().to_xarray()
