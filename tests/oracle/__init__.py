"""R's recorded answers (see record.R), and the records that they are about."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import ipfsurv as ips

R = json.loads(Path(__file__).with_name("answers.json").read_text())


def generated():
    """Invented records, which record.R draws and writes."""
    return pd.read_csv(Path(__file__).with_name("generated.csv"))


def recorded_records(name, shared_file):
    """Times, events and covariates, with entries, weights, strata and clusters made from the row number."""
    if name == "leukemia":
        data = ips.load_dataset("leukemia")
        time, event, x, g = data.weeks, data.relapse, 60 + 10 * np.sin(data.index + 1), data.placebo
    elif name == "generated":
        data = generated()
        time, event, x, g = data.time, data.event, data.x, data.g
    else:
        data = pd.read_csv(shared_file("pharynx.csv"))
        time, event, x, g = data.TIME, data.STATUS, data.AGE, data.T_STAGE
    i = np.arange(1, len(data) + 1)
    made = {"s": i % 2, "w": 1 + i % 3 / 2, "id": i // 3, "off": np.cos(i) / 4}
    made |= {"entry": np.floor(time * (i % 4) / 6), "age": 40 + i * 37 % 400 / 16 + 1 / 64}
    return pd.DataFrame({"time": time, "event": event, "x": np.asarray(x), "g": pd.Categorical(g), **made})
